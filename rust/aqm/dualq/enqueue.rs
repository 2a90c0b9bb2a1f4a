// SPDX-License-Identifier: GPL-2.0

//! A packet's way in: it is classified, screened, admitted and queued.

use super::classify::{Class, Route};
use super::protection::{Conditions, Verdict};
use super::DualQ;
use crate::aqm::header::Ip;
use crate::aqm::packet::{Packet, Stamp};
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Enqueue, Loss, Queue};
use crate::aqm::units::{Nanos, Probability};

impl<P: Platform> DualQ<P> {
    /// Queues or drops a packet that is no aggregate, and that has been put in `class` or in none.
    #[inline(always)]
    pub fn enqueue<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        class: Option<Class>,
        now: Nanos,
        queues: &mut Q,
    ) {
        // Most packets need nothing but to be queued by their ECN field.
        if now < self.fast_until && class.is_none() && queues.has_room(&packet) {
            if let Some(route) =
                Ip::find_linear(&packet, |ip| Some(self.classifier.route_by_ecn(ip)))
            {
                return self.push(packet, route, now, queues);
            }
        }
        queues.out_of_line(
            #[inline(always)]
            move |queues| {
                let route = self.route(&packet, class);
                self.admit(packet, route, now, queues);
            },
        );
    }

    /// Classifies a packet.
    #[inline(always)]
    pub fn route(&self, packet: &impl Packet, class: Option<Class>) -> Route {
        self.classifier.route(Ip::find(packet), class)
    }

    /// Queues or drops a packet or an aggregate that has been classified.
    #[inline(never)]
    pub fn admit<Q: Enqueue>(
        &mut self,
        mut packet: Q::Packet,
        mut route: Route,
        now: Nanos,
        queues: &mut Q,
    ) {
        self.advance(now, queues);
        if self.protection.is_some() && route.queue() == Queue::L {
            route = match self.screen(&packet, route, now, queues) {
                Verdict::Shield => route.shielded(),
                Verdict::Admit => route,
                Verdict::Redirect => route.redirected(),
                Verdict::Drop => {
                    return self.refuse(packet, route.redirected(), Loss::Overload, queues)
                }
            };
        }
        if !(queues.has_room(&packet)
            || (queues.has_reserve(&packet) && self.overload.link_control.spares(&packet, now)))
        {
            return self.refuse(packet, route, Loss::Limit, queues);
        }
        if self.signal_on_arrival {
            let base = self.base_probability(queues);
            if let Some(loss) = self
                .signal(
                    route.queue(),
                    &mut packet,
                    &mut route,
                    base,
                    Probability::NEVER,
                )
                .filter(|&loss| !self.spares(&packet, loss, now, queues))
            {
                return self.refuse(packet, route, loss, queues);
            }
        }
        if let (Some(shaper), true) = (&mut self.shaper, queues.is_empty()) {
            shaper.wake(now);
        }
        // An aggregate is queued as one packet.
        self.counters
            .of_mut(route.queue())
            .unqueued(packet.segments().saturating_sub(1));
        self.push(packet, route, now, queues);
    }

    #[inline(always)]
    fn screen<Q: Enqueue>(
        &mut self,
        packet: &Q::Packet,
        route: Route,
        now: Nanos,
        queues: &Q,
    ) -> Verdict {
        let Some(protection) = &mut self.protection else {
            return Verdict::Admit;
        };
        let conditions = Conditions {
            bytes: queues.bytes(Queue::L),
            head_age: queues.delay(Queue::L, now),
            known_pace: self.shaper.as_ref().and_then(|shaper| shaper.pace()),
            threshold: self.signaller.threshold.top(),
            strained: self.controller.probability().0
                >= self.signaller.coupling.saturation().0 >> 1,
        };
        let link_is_wanted = |pace| self.controller.is_congested(pace, now, queues);
        protection.screen(packet, route.is_trusted(), &conditions, link_is_wanted, now)
    }

    #[inline(always)]
    fn refuse<Q: Enqueue>(&mut self, packet: Q::Packet, route: Route, loss: Loss, queues: &mut Q) {
        self.counters
            .of_mut(route.queue())
            .unqueued(packet.segments());
        let _ = self.discard(packet, route, loss, queues);
    }

    #[inline(always)]
    fn push<Q: Enqueue>(&mut self, packet: Q::Packet, route: Route, now: Nanos, queues: &mut Q) {
        let in_l = queues.length(Queue::L);
        match in_l.wrapping_add(queues.length(Queue::Classic)) {
            0 => self.scheduler.restart(),
            waiting if waiting > self.longest => self.longest = waiting,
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
        let route = match self.signaller.threshold.covers(route, in_l) {
            true => route.under_threshold(),
            false => route,
        };
        self.counters.of_mut(Queue::L).queued();
        queues.push(Queue::L, packet, stamp(route));
    }
}
