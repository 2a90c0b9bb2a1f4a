// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM of RFC 9332.
//!
//! A packet is classified, admitted, queued, scheduled, signalled and sent. Each stage is a type
//! in its own file, and this one leads the packet through them.

pub mod classify;
pub mod controller;
pub mod counters;
pub mod curvy_red;
pub mod histogram;
pub mod overload;
pub mod pi2;
pub mod protection;
pub mod scheduler;
pub mod signal;

use super::flow::FlowKey;
use super::header::{set_ce, Ip};
use super::host::{Intake, Lane, Loss, Outlet, Packet, PerLane, Platform, Queues, Stamp};
use super::shaper::Shaper;
use super::units::{Bytes, Nanos, Probability};
use classify::{Classifier, Route};
use controller::Controller;
use counters::Counters;
use histogram::Histogram;
use overload::Episodes;
use protection::Protection;
use scheduler::Scheduler;
use signal::{Signal, Signaller};

/// One instance: its settings and state, without its packets.
pub struct DualQ<P: Platform> {
    /// Chooses a packet's lane and kind of signal.
    pub classifier: Classifier,
    /// Keeps the base probability.
    pub controller: Controller,
    /// Chooses the lane to serve.
    pub scheduler: Scheduler,
    /// Decides on marks and drops.
    pub signaller: Signaller,
    /// Whether the controller's signals are given on arrival.
    pub signal_on_arrival: bool,
    /// Whether the host should split aggregated packets first.
    pub split_gso: bool,
    /// Present once a rate has been set.
    pub shaper: Option<P::Boxed<Shaper>>,
    /// Present with `qprot`.
    pub protection: Option<P::Boxed<Protection<P>>>,
    /// Present with `histogram`.
    pub histogram: Option<P::Boxed<Histogram>>,
    /// What happened in each lane.
    pub counters: PerLane<Counters>,
    /// The most packets that an arrival has found waiting.
    pub longest: u32,
    /// The record of overload.
    pub episodes: Episodes,
}

impl<P: Platform> DualQ<P> {
    /// Classifies a packet that its host has put in `class`, or in none.
    #[inline(always)]
    pub fn route(&self, packet: &impl Packet, class: Option<classify::Class>) -> Route {
        self.classifier.route(Ip::find(packet), class)
    }

    /// Makes the updates that a timer would have made by `now`.
    ///
    /// The queues change only in calls that begin with this, so their delay at every missed
    /// update is known, and no timer is needed.
    #[inline(always)]
    pub fn advance(&mut self, now: Nanos, queues: &impl Queues) {
        if self.controller.is_due(now) {
            let oldest = [Lane::L, Lane::Classic].into_iter().filter_map(|lane| queues.head_arrival(lane)).min();
            if self.update(now, oldest) {
                queues.request_report();
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn update(&mut self, now: Nanos, oldest: Option<Nanos>) -> bool {
        let coupling = &self.signaller.coupling;
        let was_saturated = coupling.is_saturated(self.controller.probability());
        let elapsed = self.controller.update(now, oldest, coupling.ceiling());
        let overloaded = oldest.is_some() && coupling.is_saturated(self.controller.probability());
        overloaded && self.episodes.note(now, if was_saturated { elapsed } else { self.controller.period })
    }

    /// Queues or drops a packet.
    #[inline(always)]
    pub fn enqueue<Q: Intake>(&mut self, mut packet: Q::Packet, mut route: Route, now: Nanos, queues: &mut Q) {
        self.advance(now, queues);
        if self.protection.is_some() && route.lane() == Lane::L {
            route = self.protect(&packet, route, now, queues);
        }
        if !queues.has_room(&packet) {
            return self.discard(packet, route, Loss::Limit, queues);
        }
        if self.signal_on_arrival {
            let signal = self.signaller.judge(route, self.base_probability(queues), Probability::NEVER);
            if let Err(loss) = self.apply(signal, &mut packet, &mut route) {
                return self.discard(packet, route, loss, queues);
            }
        }
        let lane = route.lane();
        let in_l = queues.length(Lane::L);
        let waiting = in_l.wrapping_add(queues.length(Lane::Classic));
        if waiting == 0 {
            self.scheduler.restart();
            if let Some(shaper) = &mut self.shaper {
                shaper.wake(now);
            }
        } else if waiting > self.longest {
            self.longest = waiting;
        }
        if lane == Lane::L && self.signaller.threshold.covers(route, in_l) {
            route = route.under_threshold();
        }
        self.counters.of_mut(lane).queued();
        queues.push(lane, packet, Stamp { arrival: now, note: route.0 });
    }

    #[inline(always)]
    fn protect<Q: Intake>(&mut self, packet: &Q::Packet, route: Route, now: Nanos, queues: &Q) -> Route {
        let Some(protection) = &mut self.protection else {
            return route;
        };
        let lane = protection::LaneState {
            bytes: queues.bytes(Lane::L),
            head_age: queues.delay(Lane::L, now),
            known_pace: self.shaper.as_ref().and_then(|shaper| shaper.pace()),
            threshold: self.signaller.threshold.top(),
        };
        let flow = || Ip::find(packet).map(|ip| FlowKey::of(packet, ip)).unwrap_or_default();
        match protection.sanctions(&lane, packet.charge(), now, flow) {
            true => route.redirected(),
            false => route,
        }
    }

    /// Takes the next packet to send.
    ///
    /// Unless the shaper holds it back, a qdisc that has packets always yields one: parents
    /// stall when a child that they know to be busy gives them nothing.
    #[inline(always)]
    pub fn dequeue<Q: Outlet>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        if let Some(time) = self.shaper.as_ref().and_then(|shaper| shaper.blocked_until(now)) {
            queues.wake_at(time);
            return None;
        }
        self.advance(now, queues);
        loop {
            let contended = queues.length(Lane::L) != 0 && queues.length(Lane::Classic) != 0;
            let lane = match contended {
                true => self.scheduler.choose(now, queues),
                false if queues.length(Lane::L) != 0 => Lane::L,
                false => Lane::Classic,
            };
            let mut packet = queues.pop(lane)?;
            let stamp = packet.stamp();
            // The clock is monotonic.
            let delay = Nanos(now.0.wrapping_sub(stamp.arrival.0));
            let mut route = Route(stamp.note);
            self.controller.observe(delay, now, queues, &self.signaller.coupling);

            let native = self.signaller.threshold.probability(route, delay, queues.length(Lane::L));
            let base = if self.signal_on_arrival { Probability::NEVER } else { self.base_probability(queues) };
            if (native.0 | base.0) != 0 {
                let signal = self.signaller.judge(route, base, native);
                if let Err(loss) = self.apply(signal, &mut packet, &mut route) {
                    if !queues.is_empty() {
                        self.discard(packet, route, loss, queues);
                        continue;
                    }
                }
            }

            if contended {
                self.scheduler.charge(lane, packet.charge());
            }
            self.counters.of_mut(lane).forwarded(packet.charge(), delay);
            if let Some(shaper) = &mut self.shaper {
                shaper.sent(&packet, now);
            }
            if let Some(protection) = &mut self.protection {
                protection.meter.sent(now, packet.charge(), !queues.is_empty());
            }
            if let Some(histogram) = &mut self.histogram {
                histogram.record(lane, delay);
            }
            return Some(packet);
        }
    }

    /// With under two full frames waiting, a signal could only leave the link idle.
    #[inline(always)]
    fn base_probability(&self, queues: &impl Queues) -> Probability {
        let base = self.controller.probability();
        if base == Probability::NEVER || Bytes(queues.backlog().0 >> 1) < queues.mtu() {
            return Probability::NEVER;
        }
        base
    }

    #[inline(always)]
    fn apply(&mut self, signal: Signal, packet: &mut impl Packet, route: &mut Route) -> Result<(), Loss> {
        match signal {
            Signal::Pass => Ok(()),
            Signal::Drop => Err(Loss::Overload),
            Signal::Mark(_) if route.was_marked() => Ok(()),
            Signal::Mark(cause) if route.is_markable() && set_ce(packet, route.ip_offset(), route.is_v6()) => {
                self.counters.of_mut(route.lane()).marked(cause);
                *route = route.marked();
                Ok(())
            }
            Signal::Mark(cause) => Err(cause.as_loss()),
        }
    }

    #[inline(always)]
    fn discard<Q: Queues>(&mut self, packet: Q::Packet, route: Route, loss: Loss, queues: &mut Q) {
        self.counters.of_mut(route.lane()).dropped(packet.charge(), loss, route.is_markable());
        if let Some(shaper) = &mut self.shaper {
            shaper.dropped(&packet);
        }
        queues.discard(packet, loss);
    }

    /// Drops the oldest packets, Classic first, until the limits hold.
    pub fn trim(&mut self, queues: &mut impl Outlet) {
        while queues.over_limit() {
            let Some(packet) = queues.pop(Lane::Classic).or_else(|| queues.pop(Lane::L)) else {
                break;
            };
            let route = Route(packet.stamp().note);
            self.discard(packet, route, Loss::Limit, queues);
            if let Some(protection) = &mut self.protection {
                protection.meter.interrupt();
            }
        }
    }

    /// Returns to the state of a new instance with the same settings.
    pub fn reset(&mut self) {
        self.controller.reset();
        self.scheduler.restart();
        (self.counters, self.longest, self.episodes) = Default::default();
        if let Some(protection) = &mut self.protection {
            protection.reset();
        }
        if let Some(histogram) = &mut self.histogram {
            histogram.reset();
        }
    }
}
