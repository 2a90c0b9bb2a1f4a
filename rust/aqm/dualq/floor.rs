// SPDX-License-Identifier: GPL-2.0

//! The controller's floor in frames, for links on which the target is only a frame or two.
//!
//! TCP keeps two packets in flight however it is signalled, so there a few flows hold the delay
//! above the target for good. Left alone, p′ would climb into overload and drop calls for nothing.
//! The floor needs no rate: it looks only at the backlog.

use super::signal::Coupling;
use crate::aqm::queues::{Loss, Queue, Queues};
use crate::aqm::units::{divide, Bytes, Probability};

/// The backlog below which there is no overload. Zero turns the floor off.
#[derive(Clone, Copy, Debug)]
pub struct Floor {
    backlog: u64,
    mtu: Bytes,
}

impl Floor {
    /// A floor of so many full frames.
    pub fn new(frames: u8, mtu: Bytes) -> Self {
        Self {
            backlog: u64::from(mtu).wrapping_mul(frames.into()),
            mtu,
        }
    }

    /// Whether `backlog` is below it.
    pub fn is_above(self, backlog: Bytes) -> bool {
        u64::from(backlog) < self.backlog
    }

    /// The highest p′ for a backlog.
    ///
    /// It starts at 7/8 of saturation, more than flows need that can still slow down, so the queue
    /// takes only as much of the floor as it must. It reaches saturation at the floor, and
    /// certainty a fifth beyond.
    pub fn ceiling(self, backlog: Bytes, coupling: &Coupling) -> Probability {
        let saturation = u64::from(coupling.saturation().0);
        let share = |whole: u64, bytes: u64| divide(whole.saturating_mul(bytes), self.backlog);
        let ceiling = match u64::from(backlog).checked_sub(self.backlog) {
            None => divide(
                share(saturation, backlog.into()).wrapping_add(saturation.wrapping_mul(7)),
                8,
            ),
            Some(beyond) => share(
                u64::from(u32::MAX).wrapping_sub(saturation),
                beyond.wrapping_mul(5),
            )
            .saturating_add(saturation),
        };
        Probability::saturating(ceiling).min(coupling.ceiling())
    }

    /// Whether the backlog is within half as much again as the floor, as it is through TCP's swings.
    fn is_near(self, backlog: Bytes) -> bool {
        u64::from(backlog) << 1 < self.backlog.wrapping_mul(3)
    }

    /// Whether a packet that a signal would drop is let through, with `backlog` behind it.
    ///
    /// Overload ends as soon as the queue is below the floor, not at the next update. And near the
    /// floor a small packet is not worth dropping: that would free next to nothing, and it is
    /// likely a call's, a game's or an acknowledgement.
    pub fn spares(self, length: Bytes, loss: Loss, backlog: Bytes) -> bool {
        let small = self.is_near(backlog) && length.0 <= self.mtu.0 >> 2;
        match loss {
            Loss::Aqm => small,
            Loss::Overload => small || self.is_above(backlog.plus(length)),
            Loss::Step | Loss::Limit => false,
        }
    }

    /// Whether L holds bulk flows that `base` has slowed as far as they can go. The coupling then
    /// no longer makes room for Classic, and the scheduler must.
    pub fn pins_l(self, base: Probability, coupling: &Coupling, queues: &impl Queues) -> bool {
        self.is_near(queues.backlog())
            && queues.bytes(Queue::L).0 > self.mtu.0 >> 1
            && base >= self.ceiling(Bytes(0), coupling)
    }
}
