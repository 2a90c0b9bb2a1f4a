// SPDX-License-Identifier: GPL-2.0

//! Tells a Classic ECN bottleneck from an L4S one (RFC 9331, section 4.3, item 3).
//!
//! A Classic AQM marks only once a queue has stood for a while, and an L4S one marks before that. Jitter
//! and bursts lengthen most round trips, but not the shortest of many. So the sign is that even the
//! shortest round trips around a mark are long.

/// In microseconds, besides the time of one of our packets. It is CoDel's target, the lowest of theirs.
const STANDING: u64 = 5000;
/// The shortest round trip is sought over two spans, each of a round and at least so many samples.
const SAMPLES: u8 = 8;
/// The score rises with each marked span that has a standing queue, and falls with each that has none.
const CLASSIC_FROM: u8 = 6;
const HIGHEST: u8 = 12;

#[derive(Clone, Copy)]
pub(super) struct Bottleneck {
    /// Of the last span and of this one.
    shortest: [u32; 2],
    samples: u8,
    is_marked: bool,
    score: u8,
}

impl Bottleneck {
    pub(super) fn new() -> Self {
        Self {
            shortest: [0, u32::MAX],
            samples: 0,
            is_marked: false,
            score: 0,
        }
    }

    pub(super) fn is_classic(&self) -> bool {
        self.score >= CLASSIC_FROM
    }

    pub(super) fn sample(&mut self, rtt: u32) {
        (self.shortest[1], self.samples) =
            (self.shortest[1].min(rtt), self.samples.saturating_add(1));
    }

    pub(super) fn end_round(&mut self, is_marked: bool, least_rtt: u32, packet_time: u64) {
        self.is_marked |= is_marked;
        if self.samples < SAMPLES {
            return;
        }
        let [last, this] = self.shortest;
        let stands = u64::from(last.min(this).saturating_sub(least_rtt))
            > STANDING.saturating_add(packet_time);
        let score = match (self.is_marked, stands) {
            (true, true) => self.score.saturating_add(1).min(HIGHEST),
            (true, false) => self.score.saturating_sub(1),
            (false, _) => self.score,
        };
        *self = Self {
            shortest: [this, u32::MAX],
            score,
            ..Self::new()
        };
    }
}
