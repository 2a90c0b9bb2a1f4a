// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM of RFC 9332.
//!
//! A packet is classified, admitted, queued, scheduled, signalled and sent. Each stage is a type
//! in its own file, and this one leads the packet through them.

pub mod classify;
pub mod controller;
pub mod counters;
pub mod curvy_red;
pub mod floor;
pub mod histogram;
pub mod link_control;
pub mod overload;
pub mod pi2;
pub mod protection;
pub mod scheduler;
mod scores;
pub mod signal;

use super::header::{set_ce, Ip};
use super::host::{Intake, Lane, Loss, Outlet, Packet, PerLane, Platform, Queues, Stamp};
use super::shaper::Shaper;
use super::units::{Bytes, Nanos, Probability};
use classify::{Classifier, Route};
use controller::{Controller, Law};
use counters::Counters;
use histogram::Histogram;
use link_control::LinkControl;
use overload::Episodes;
use protection::{Conditions, Protection, Verdict};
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
    /// Spares what holds the link up.
    pub link_control: LinkControl,
    /// Whether the controller's signals are given on arrival.
    pub signal_on_arrival: bool,
    /// Whether the host should split aggregated packets first.
    pub split_gso: bool,
    /// Whether no option that costs time per packet is on; see [`DualQ::review_options`].
    pub plain: bool,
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
    /// Must follow a change of settings. An option that is off then costs not even its test.
    pub fn review_options(&mut self) {
        self.plain = !self.signal_on_arrival
            && self.classifier.rules().nqb == 0
            && matches!(self.controller.law(), Law::Pi2(_))
            && self.shaper.is_none()
            && self.protection.is_none()
            && self.histogram.is_none();
    }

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
            self.update(now, queues);
        }
    }

    #[cold]
    #[inline(never)]
    fn update(&mut self, now: Nanos, queues: &impl Queues) {
        let oldest = [Lane::L, Lane::Classic]
            .into_iter()
            .filter_map(|lane| queues.head_arrival(lane))
            .min();
        let (coupling, floor) = (
            &self.signaller.coupling,
            self.controller.floor(queues.mtu()),
        );
        let ceiling = floor.ceiling(queues.backlog(), coupling);
        let elapsed = self.controller.update(now, oldest, ceiling);
        let base = self.controller.probability();

        let classic_is_late = queues.delay(Lane::Classic, now) > self.controller.target().times(4);
        self.scheduler
            .share_evenly(classic_is_late && floor.pins_l(base, coupling, queues));
        // Several updates at once mean a stalled link, and all of that time counts.
        if oldest.is_some() && coupling.is_saturated(base) && self.episodes.note(now, elapsed) {
            queues.request_report();
        }
    }

    /// The usual arrival, made cheap: a packet that has room and no class, and needs nothing but
    /// to be queued. Returns its lane and note, or else leaves it to [`DualQ::enqueue`].
    #[inline(always)]
    pub fn wave_through(
        &mut self,
        packet: &impl Packet,
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<(Lane, u32)> {
        if !self.plain || self.controller.is_due(now) {
            return None;
        }
        let route = Ip::glance(packet, |ip| Some(self.classifier.route_by_ecn(ip)))?;
        Some(self.accept(route, queues))
    }

    #[inline(always)]
    fn accept(&mut self, route: Route, queues: &impl Queues) -> (Lane, u32) {
        let in_l = queues.length(Lane::L);
        match in_l.wrapping_add(queues.length(Lane::Classic)) {
            0 => self.scheduler.restart(),
            waiting if waiting > self.longest => self.longest = waiting,
            _ => {}
        }
        if route.lane() == Lane::Classic {
            self.counters.of_mut(Lane::Classic).queued();
            return (Lane::Classic, route.0);
        }
        self.counters.of_mut(Lane::L).queued();
        (
            Lane::L,
            if self.signaller.threshold.covers(route, in_l) {
                route.under_threshold()
            } else {
                route
            }
            .0,
        )
    }

    /// Queues or drops a packet.
    #[inline(always)]
    pub fn enqueue<Q: Intake>(
        &mut self,
        mut packet: Q::Packet,
        mut route: Route,
        now: Nanos,
        queues: &mut Q,
    ) {
        self.advance(now, queues);
        if self.protection.is_some() && route.lane() == Lane::L {
            route = match self.screen(&packet, route, now, queues) {
                Verdict::Shield => route.shielded(),
                Verdict::Admit => route,
                Verdict::Redirect => route.redirected(),
                Verdict::Drop => {
                    return self.discard(packet, route.redirected(), Loss::Overload, queues)
                }
            };
        }
        if !queues.has_room(&packet)
            && !(queues.has_reserve(&packet) && self.link_control.spares(&packet, now))
        {
            return self.discard(packet, route, Loss::Limit, queues);
        }
        if self.signal_on_arrival {
            let base = self.base_probability(queues);
            if let Some(loss) = self
                .signal(
                    route.lane(),
                    &mut packet,
                    &mut route,
                    base,
                    Probability::NEVER,
                )
                .filter(|&loss| !self.spares(&packet, loss, now, queues))
            {
                return self.discard(packet, route, loss, queues);
            }
        }
        if let (Some(shaper), true) = (&mut self.shaper, queues.is_empty()) {
            shaper.wake(now);
        }
        let (lane, note) = self.accept(route, queues);
        queues.push(lane, packet, Stamp { arrival: now, note });
    }

    #[inline(always)]
    fn screen<Q: Intake>(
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
            bytes: queues.bytes(Lane::L),
            head_age: queues.delay(Lane::L, now),
            known_pace: self.shaper.as_ref().and_then(|shaper| shaper.pace()),
            threshold: self.signaller.threshold.top(),
            strained: self.controller.probability().0
                >= self.signaller.coupling.saturation().0 >> 1,
        };
        let link_is_wanted = |pace| self.controller.is_congested(pace, now, queues);
        protection.screen(packet, route.is_trusted(), &conditions, link_is_wanted, now)
    }

    /// Whether a packet that a signal would drop is let through after all.
    #[inline(always)]
    fn spares<Q: Queues>(
        &mut self,
        packet: &Q::Packet,
        loss: Loss,
        now: Nanos,
        queues: &Q,
    ) -> bool {
        let floor = self.controller.floor(queues.mtu());
        floor.spares(packet.charge(), loss, queues.backlog())
            || self.link_control.spares(packet, now)
    }

    /// Takes the next packet to send.
    ///
    /// Unless the shaper holds it back, a qdisc that has packets always yields one: parents
    /// stall when a child that they know to be busy gives them nothing.
    #[inline(always)]
    pub fn dequeue<Q: Outlet>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        if let Some(time) = self
            .shaper
            .as_ref()
            .and_then(|shaper| shaper.blocked_until(now))
        {
            queues.wake_at(time);
            return None;
        }
        self.advance(now, queues);
        while !queues.is_empty() {
            let contended = queues.length(Lane::L) != 0 && queues.length(Lane::Classic) != 0;
            let lane = match contended {
                true => self.scheduler.choose(now, queues),
                false if queues.length(Lane::L) != 0 => Lane::L,
                false => Lane::Classic,
            };
            if let Some(packet) = self.serve::<false, Q>(lane, contended, now, queues) {
                return Some(packet);
            }
        }
        None
    }

    /// The usual departure, made cheap by compiling it for each lane and without the options.
    /// After `None`, [`DualQ::dequeue`] must follow.
    #[inline(always)]
    pub fn dequeue_quickly<Q: Outlet>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        if !self.plain || self.controller.is_due(now) {
            None
        } else if queues.length(Lane::L) == 0 {
            self.serve::<true, Q>(Lane::Classic, false, now, queues)
        } else if queues.length(Lane::Classic) == 0 {
            self.serve::<true, Q>(Lane::L, false, now, queues)
        } else if self.scheduler.choose(now, queues) == Lane::L {
            self.serve::<true, Q>(Lane::L, true, now, queues)
        } else {
            self.serve::<true, Q>(Lane::Classic, true, now, queues)
        }
    }

    /// Takes a lane's first packet, and returns it unless it is dropped.
    #[inline(always)]
    fn serve<const PLAIN: bool, Q: Outlet>(
        &mut self,
        lane: Lane,
        contended: bool,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        let mut packet = queues.pop(lane)?;
        let (stamp, length) = (packet.stamp(), packet.charge());
        // The clock is monotonic.
        let delay = Nanos(now.0.wrapping_sub(stamp.arrival.0));
        let mut route = Route(stamp.note);
        if !PLAIN {
            self.controller
                .observe(delay, now, queues, &self.signaller.coupling);
        }

        let native = match lane {
            // Only queue protection puts packets in Classic that the threshold applies to.
            Lane::Classic if PLAIN => Probability::NEVER,
            _ => self
                .signaller
                .threshold
                .probability(route, delay, queues.length(lane)),
        };
        let base = if !PLAIN && self.signal_on_arrival {
            Probability::NEVER
        } else {
            self.base_probability(queues)
        };
        if (native.0 | base.0) != 0 {
            if let Some(loss) = self
                .signal(lane, &mut packet, &mut route, base, native)
                .filter(|&loss| !queues.is_empty() && !self.spares(&packet, loss, now, queues))
            {
                self.discard(packet, route, loss, queues);
                return None;
            }
        }

        if contended {
            self.scheduler.charge(lane, length);
        }
        self.counters.of_mut(lane).forwarded(length, delay);
        if !PLAIN {
            if let Some(shaper) = &mut self.shaper {
                shaper.sent(&packet, now);
            }
            if let Some(protection) = &mut self.protection {
                protection.meter.sent(now, length, !queues.is_empty());
            }
            if let Some(histogram) = &mut self.histogram {
                histogram.record(lane, delay);
            }
        }
        Some(packet)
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

    /// Marks the packet if that is due, or says why it must be dropped.
    #[inline(always)]
    fn signal(
        &mut self,
        lane: Lane,
        packet: &mut impl Packet,
        route: &mut Route,
        base: Probability,
        native: Probability,
    ) -> Option<Loss> {
        let counters = self.counters.of_mut(lane);
        self.signaller.judge(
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
                    counters.marked(cause);
                    *route = route.marked();
                    None
                }
                Signal::Mark(cause) => Some(cause.as_loss()),
            },
        )
    }

    #[inline(always)]
    fn discard<Q: Queues>(&mut self, packet: Q::Packet, route: Route, loss: Loss, queues: &mut Q) {
        self.counters
            .of_mut(route.lane())
            .dropped(packet.charge(), loss, route.is_markable());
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
        self.link_control.reset();
        (self.counters, self.longest, self.episodes) = Default::default();
        if let Some(protection) = &mut self.protection {
            protection.reset();
        }
        if let Some(histogram) = &mut self.histogram {
            histogram.reset();
        }
    }
}
