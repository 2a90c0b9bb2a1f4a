// SPDX-License-Identifier: GPL-2.0

//! The L queue's own AQM: a step or a ramp, with no smoothing (`laqm()` in RFC 9332).

use super::fifos::Fifos;
use super::route::Route;
use crate::common::queues::{Queue, Queues};
use crate::common::units::{Nanos, Probability, Slope};
use core::ops::Deref;

/// Senders that pace, such as picoquic, still send up to so many packets at a time,
const BURST_PACKETS: u32 = 6;
/// and within so long.
const BURST_SPAN: Nanos = Nanos::from_micros(250);
/// No burst excuses a longer wait.
const BURST_DELAY: Nanos = Nanos::from_micros(5000);

/// What a [`Step`]'s threshold is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// The nanoseconds that a packet has waited.
    Delay,
    /// The packets that it leaves behind.
    Packets,
    /// Their bytes.
    Bytes,
}

/// The settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// Where signals begin.
    pub threshold: u64,
    /// The unit of that.
    pub measure: Measure,
    /// The rise from there, for a threshold in time.
    pub ramp: Slope,
    /// Packets that find fewer than this many ahead of them are spared.
    pub min_qlen: u32,
    /// Whether two more kinds are spared: one that finds L empty (the RFC's `Th_len`), and beyond the
    /// RFC the first packets of a short burst. On a slow link one packet takes longer than the
    /// threshold, and marking for that would starve L4S flows.
    pub floor: bool,
}

impl Step {
    /// Records in the route of a packet that joins L whether the step applies to it.
    #[inline(always)]
    pub fn admit<R: Deref<Target: Queues>>(
        &self,
        route: Route,
        now: Nanos,
        fifos: &Fifos<R>,
    ) -> Route {
        let (ahead, has_floor) = (fifos.qlen(Queue::L), || self.floor && route.is_markable());
        if (ahead == 0 && has_floor()) || ahead < self.min_qlen {
            route
        } else if ahead < BURST_PACKETS && has_floor() && fifos.delay(Queue::L, now) < BURST_SPAN {
            route.with_step().in_burst()
        } else {
            route.with_step()
        }
    }

    /// The probability for a packet that has just left after `delay`, and that was spared a further
    /// `wait` behind others. That counts only if it can be marked, and then whatever the floor says.
    #[inline(always)]
    pub fn probability<R: Deref<Target: Queues>>(
        &self,
        route: Route,
        delay: Nanos,
        wait: Nanos,
        fifos: &Fifos<R>,
    ) -> Probability {
        let queue = route.queue();
        let owes = wait != Nanos::ZERO && queue == Queue::L && route.is_markable();
        if !(route.has_step() || owes) {
            return Probability::NEVER;
        }
        let delay = if owes { delay.plus(wait) } else { delay };
        let level = match self.measure {
            Measure::Delay => delay.0,
            Measure::Packets => fifos.qlen(queue).into(),
            Measure::Bytes => fifos.bytes(queue).into(),
        };
        // A drop is for a queue that still stands, so its floor is tested on leaving.
        if level <= self.threshold || (self.floor && !route.is_markable() && fifos.qlen(queue) == 0)
        {
            Probability::NEVER
        } else if self.measure != Measure::Delay {
            Probability::ALWAYS
        } else if route.is_in_burst() && delay <= BURST_DELAY && !owes {
            Probability::NEVER
        } else {
            self.ramp.at(delay.since(Nanos(self.threshold)))
        }
    }

    /// The delay from which every packet is signalled, if that is set as a time.
    pub fn top(&self) -> Option<Nanos> {
        (self.measure == Measure::Delay).then(|| Nanos(self.threshold).plus(self.ramp.range()))
    }
}
