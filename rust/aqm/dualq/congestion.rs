// SPDX-License-Identifier: GPL-2.0

//! Marking and dropping, which a packet can meet on its way in or out.

use super::classify::Route;
use super::signal::Signal;
use super::{Pair, Stages};
use crate::aqm::header::set_ce;
use crate::aqm::packet::Packet;
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Loss, Queue, Queues};
use crate::aqm::units::{Nanos, Probability};

impl<P: Platform> Stages<P> {
    /// With under two full frames waiting, a signal could only leave the link idle, unless the
    /// queue is in another instance.
    #[inline(always)]
    pub(super) fn base_probability<const FAST: bool>(
        &self,
        pair: &Pair,
        queue: Queue,
        now: Nanos,
        queues: &impl Queues,
    ) -> Probability {
        let base = match queue {
            Queue::L if !FAST => {
                pair.controller
                    .probability_for_l(now, queues, &self.signaller.coupling)
            }
            _ => pair.controller.probability(),
        };
        if let (false, Some(shaper)) = (FAST, &self.shaper) {
            if shaper.borrowed_probability() > base {
                return shaper.borrowed_probability();
            }
        }
        if base == Probability::NEVER || queues.backlog() < self.frame.times(2) {
            return Probability::NEVER;
        }
        base
    }

    /// Marks the packet if that is due, or says why it must be dropped.
    #[inline(always)]
    pub(super) fn signal(
        &mut self,
        pair: &mut Pair,
        queue: Queue,
        packet: &mut impl Packet,
        route: &mut Route,
        base: Probability,
        native: Probability,
    ) -> Option<Loss> {
        let counters = self.counters.of_mut(queue);
        self.signaller.judge(
            &mut pair.triggers,
            *route,
            base,
            native,
            #[inline(always)]
            |signal| match signal {
                Signal::Drop => Some(Loss::Overload),
                Signal::Mark(_) if route.was_marked() => None,
                Signal::Mark(cause)
                    if route.is_markable() && set_ce(packet, route.ip_offset(), route.is_v6()) =>
                {
                    counters.marked(cause, packet.segments());
                    *route = route.marked();
                    None
                }
                Signal::Mark(cause) => Some(cause.as_loss()),
            },
        )
    }

    /// Drops a packet and counts that, unless the queues give it back.
    #[inline(always)]
    pub(super) fn discard<Q: Queues>(
        &mut self,
        packet: Q::Packet,
        route: Route,
        loss: Loss,
        queues: &mut Q,
    ) -> Result<(), Q::Packet> {
        let (length, segments) = (packet.charge(), packet.segments());
        let wire_size = self
            .shaper
            .as_ref()
            .map(|shaper| shaper.link().wire_size(&packet));
        queues.discard(packet, loss)?;
        self.counters
            .of_mut(route.queue())
            .dropped(length, segments, loss, route.is_markable());
        if let Some((shaper, wire_size)) = self.shaper.as_mut().zip(wire_size) {
            shaper.dropped(wire_size);
        }
        Ok(())
    }
}
