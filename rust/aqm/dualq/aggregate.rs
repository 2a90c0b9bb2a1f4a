// SPDX-License-Identifier: GPL-2.0

//! Decides which aggregates are split into their segments.

use super::{DualQ, Pair, Placement, Stages};
use crate::aqm::packet::Packet;
use crate::aqm::platform::Platform;
use crate::aqm::queues::Queues;
use crate::aqm::units::{Bytes, Nanos};

/// Which aggregates are split.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Splitting {
    /// None.
    Never,
    /// All.
    Always,
    /// Those that would hold L up, and those in which a segment is due for a signal.
    ///
    /// A signal for a whole aggregate would be one event for the sender where the coupling counts
    /// on many packets' chances, and would cost it all the segments.
    Auto,
}

impl<P: Platform> DualQ<P> {
    /// Whether an aggregate is to be admitted as it is, rather than segment by segment.
    #[inline]
    pub fn keeps_whole<Q: Queues>(
        &mut self,
        packet: &Q::Packet,
        placement: &mut Placement,
        now: Nanos,
        queues: &mut Q,
    ) -> bool {
        let stages = &mut self.stages;
        if packet.charge() > stages.largest_whole() {
            return stages.splitting == Splitting::Never;
        }
        let host = self
            .hosts
            .as_mut()
            .and_then(|hosts| hosts.enter(placement.host, queues));
        match host {
            Some((pair, queues)) => stages.judge_whole(pair, packet, placement, now, &queues),
            None => stages.judge_whole(&mut self.pair, packet, placement, now, queues),
        }
    }
}

impl<P: Platform> Stages<P> {
    /// The largest aggregate that [`Splitting::Auto`] can leave whole. Without a rate there is none.
    #[inline(always)]
    pub(super) fn largest_whole(&self) -> Bytes {
        match (self.splitting, &self.shaper) {
            (Splitting::Auto, Some(shaper)) => shaper.harmless(),
            _ => Bytes(0),
        }
    }

    #[inline(always)]
    fn judge_whole(
        &mut self,
        pair: &mut Pair,
        packet: &impl Packet,
        Placement { route, .. }: &mut Placement,
        now: Nanos,
        queues: &impl Queues,
    ) -> bool {
        self.advance(pair, now, queues);
        let base = self.base_probability::<false>(pair, route.queue(), now, queues);
        let passed = self
            .signaller
            .passes(&mut pair.triggers, *route, base, packet.segments());
        *route = route.early(passed);
        passed
    }
}
