// SPDX-License-Identifier: GPL-2.0

//! What a survey has seen of one owner. It has no address in it.

use super::is_close;

/// One round trip, in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    /// All of it.
    pub round_trip: f32,
    /// The least that it can be, if the answer waited for its sender's pacing.
    pub least: f32,
    /// The part that surely lies above its connection's shortest, and so was spent in a queue.
    pub queue: f32,
    /// The time that it stands for. Long round trips have closer bounds, and so are sampled more often.
    pub span: f32,
}

impl Sample {
    /// Whether the round trip may be much shorter.
    pub fn is_bound(&self) -> bool {
        !is_close(self.least.into(), self.round_trip.into())
    }
}

/// TCP's data in one direction, and the part of it that is sent again for a loss on this side.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Losses {
    pub packets: u64,
    pub bytes: u64,
    pub lost_packets: u64,
    pub lost_bytes: u64,
}

impl Losses {
    pub(super) fn count(&mut self, bytes: u32, is_lost: bool) {
        let (bytes, lost) = (u64::from(bytes), u64::from(is_lost));
        self.add(&Self {
            packets: 1,
            bytes,
            lost_packets: lost,
            lost_bytes: lost * bytes,
        });
    }

    /// Adds another's counts.
    pub fn add(&mut self, other: &Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
        self.lost_packets += other.lost_packets;
        self.lost_bytes += other.lost_bytes;
    }
}

/// One side of the shaper. Each pair has the download first, and then the upload.
#[derive(Clone, Debug, Default)]
pub struct SideTally {
    /// At most 20 a second from each connection.
    pub samples: Vec<Sample>,
    /// By direction.
    pub losses: [Losses; 2],
    /// By direction, the bytes with each ECN codepoint. On the far side only those of TCP and ICMP count.
    pub ecn: [[u64; 4]; 2],
}

/// The near side, and then the far one.
pub type Tally = [SideTally; 2];
