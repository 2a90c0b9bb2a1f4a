// SPDX-License-Identifier: GPL-2.0

//! A packet's way in: it is classified, screened, admitted and queued.

use super::classify::{Class, Route};
use super::hosts::Lane;
use super::protection::{Conditions, Verdict};
use super::{DualQ, Pair, Stages};
use crate::aqm::header::Ip;
use crate::aqm::packet::{Packet, Stamp};
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Conntrack, Enqueue, Loss, Queue};
use crate::aqm::units::{Nanos, Probability};

/// Where a packet goes, or all the segments of an aggregate.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    /// Its queue and its kind of signal.
    pub route: Route,
    pub(super) host: u16,
    pub(super) lane: Option<Lane>,
}

impl<P: Platform> DualQ<P> {
    /// Queues or drops a packet that is no aggregate, and that has been put in `class` or in none.
    #[inline(always)]
    pub fn enqueue<Q: Conntrack>(
        &mut self,
        packet: Q::Packet,
        class: Option<Class>,
        now: Nanos,
        queues: &mut Q,
    ) {
        let stages = &mut self.stages;
        // Most packets need nothing but to be queued by their ECN field.
        if now < stages.fast.way_in && class.is_none() && queues.has_room(&packet) {
            if let Some(route) =
                Ip::find_linear(&packet, |ip| Some(stages.classifier.route_by_ecn(ip)))
            {
                return stages.push(&mut self.pair, packet, route, now, queues);
            }
        }
        queues.out_of_line(
            #[inline(always)]
            move |queues| {
                let ip = Ip::find(&packet);
                let route = self.stages.classifier.route(ip, class);
                match &mut self.hosts {
                    None => self
                        .stages
                        .admit(&mut self.pair, packet, route, now, queues),
                    Some(hosts) => {
                        let placement = hosts.place(&packet, ip, route, class, now, queues);
                        hosts.admit(&mut self.stages, packet, placement, now, queues);
                    }
                }
            },
        );
    }

    /// Classifies an aggregate.
    #[inline(always)]
    pub fn place<Q: Conntrack>(
        &mut self,
        packet: &Q::Packet,
        class: Option<Class>,
        now: Nanos,
        queues: &mut Q,
    ) -> Placement {
        let ip = Ip::find(packet);
        let route = self.stages.classifier.route(ip, class);
        match &mut self.hosts {
            Some(hosts) => hosts.place(packet, ip, route, class, now, queues),
            None => Placement {
                route,
                host: 0,
                lane: None,
            },
        }
    }

    /// Queues or drops an aggregate that has been classified, or one of its segments.
    #[inline(never)]
    pub fn admit<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        placement: Placement,
        now: Nanos,
        queues: &mut Q,
    ) {
        match &mut self.hosts {
            Some(hosts) => hosts.admit(&mut self.stages, packet, placement, now, queues),
            None => self
                .stages
                .admit(&mut self.pair, packet, placement.route, now, queues),
        }
    }
}

impl<P: Platform> Stages<P> {
    #[inline(always)]
    pub(super) fn admit<Q: Enqueue>(
        &mut self,
        pair: &mut Pair,
        mut packet: Q::Packet,
        mut route: Route,
        now: Nanos,
        queues: &mut Q,
    ) {
        self.advance(pair, now, queues);
        if self.protection.is_some() && route.queue() == Queue::L {
            route = match self.screen(pair, &packet, route, now, queues) {
                Verdict::Shield => route.shielded(),
                Verdict::Admit => route,
                Verdict::Redirect => route.redirected(),
                Verdict::Drop => {
                    return self.refuse(packet, route.redirected(), Loss::Overload, queues)
                }
            };
        }
        let is_deep = self
            .shaper
            .as_ref()
            .is_some_and(|shaper| shaper.is_full(self.frame.times(1), queues));
        if !self.admits(&packet, is_deep, now, queues) {
            return self.refuse(packet, route, Loss::Limit, queues);
        }
        if (self.signal_on_arrival || route.is_early()) && !route.has_passed() {
            if let Some(loss) = self.signal_early(pair, &mut packet, &mut route, now, queues) {
                return self.refuse(packet, route, loss, queues);
            }
        }
        if self.only_meters {
            let is_alone = queues.held() == 0 && !route.is_under_threshold();
            self.fast.way_out = if is_alone {
                pair.controller.due()
            } else {
                Nanos::ZERO
            };
        }
        self.note_arrival(&packet, route, now, queues);
        self.push(pair, packet, route, now, queues);
    }

    /// Whether the limits let a packet in. `is_deep` says that the limit in time does not.
    #[inline(always)]
    pub(super) fn admits<Q: Enqueue>(
        &mut self,
        packet: &Q::Packet,
        is_deep: bool,
        now: Nanos,
        queues: &Q,
    ) -> bool {
        (!is_deep && queues.has_room(packet))
            || (queues.has_reserve(packet) && self.overload.link_control.spares(packet, now))
    }

    #[inline(never)]
    fn signal_early<Q: Enqueue>(
        &mut self,
        pair: &mut Pair,
        packet: &mut Q::Packet,
        route: &mut Route,
        now: Nanos,
        queues: &Q,
    ) -> Option<Loss> {
        let base = self.base_probability::<false>(pair, route.queue(), now, queues);
        self.signal(pair, route.queue(), packet, route, base, Probability::NEVER)
            .filter(|_| !self.overload.link_control.spares(packet, now))
    }

    /// Must come before a packet is queued, but on the fast path.
    #[inline(always)]
    pub(super) fn note_arrival<Q: Enqueue>(
        &mut self,
        packet: &Q::Packet,
        route: Route,
        now: Nanos,
        queues: &Q,
    ) {
        if let (Some(shaper), 0) = (&mut self.shaper, queues.held()) {
            shaper.wake(now);
        }
        // An aggregate is queued as one packet.
        if let Some(further @ 1..) = packet.segments().checked_sub(1) {
            self.counters.of_mut(route.queue()).unqueued(further);
        }
    }

    #[inline(always)]
    fn screen<Q: Enqueue>(
        &mut self,
        pair: &Pair,
        packet: &Q::Packet,
        route: Route,
        now: Nanos,
        queues: &Q,
    ) -> Verdict {
        let Some(protection) = &mut self.protection else {
            return Verdict::Admit;
        };
        if queues.length(Queue::L) == 0 && protection.stays_calm(now) {
            return Verdict::Shield;
        }
        let controller = &pair.controller;
        let conditions = Conditions {
            bytes: queues.bytes(Queue::L),
            head_age: queues.delay(Queue::L, now),
            known_pace: self.shaper.as_ref().and_then(|shaper| shaper.pace()),
            threshold: self.signaller.threshold.top(),
            strained: controller.probability().0 >= self.signaller.coupling.saturation().0 >> 1,
        };
        let link_is_wanted = |pace| controller.is_congested(pace, self.frame, now, queues);
        protection.screen(packet, route.is_trusted(), &conditions, link_is_wanted, now)
    }

    #[inline(never)]
    pub(super) fn refuse<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        route: Route,
        loss: Loss,
        queues: &mut Q,
    ) {
        self.counters
            .of_mut(route.queue())
            .unqueued(packet.segments());
        let _ = self.discard(packet, route, loss, queues);
    }

    #[inline(always)]
    fn push<Q: Enqueue>(
        &mut self,
        pair: &mut Pair,
        packet: Q::Packet,
        route: Route,
        now: Nanos,
        queues: &mut Q,
    ) {
        self.frame.observe(&packet);
        let in_l = queues.length(Queue::L);
        match in_l.wrapping_add(queues.length(Queue::Classic)) {
            0 => pair.scheduler.restart(),
            waiting if waiting > self.overload.longest => self.overload.longest = waiting,
            _ => {}
        }
        let stamp = |Route(metadata)| Stamp {
            arrival: now,
            metadata,
        };
        // Each queue is named, so that its addresses are constants.
        if route.queue() == Queue::Classic {
            self.counters.of_mut(Queue::Classic).queued();
            return queues.push(Queue::Classic, packet, stamp(route));
        }
        let head_age = || queues.delay(Queue::L, now);
        let route = self.signaller.threshold.cover(route, in_l, head_age);
        self.counters.of_mut(Queue::L).queued();
        queues.push(Queue::L, packet, stamp(route));
    }
}
