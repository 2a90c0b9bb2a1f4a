// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM of RFC 9332.
//!
//! A packet is classified, admitted, queued, scheduled, signalled and sent. Each stage is a type
//! in its own file, and `enqueue.rs` and `dequeue.rs` lead the packet through them.

pub mod classify;
mod congestion;
pub mod controller;
pub mod counters;
pub mod curvy_red;
mod dequeue;
mod enqueue;
pub mod floor;
pub mod histogram;
pub mod link_control;
pub mod overload;
pub mod pi2;
pub mod protection;
pub mod scheduler;
mod scores;
pub mod signal;

use super::platform::Platform;
use super::queues::{PerQueue, Queue, Queues};
use super::shaper::Shaper;
use super::units::Nanos;
use classify::Classifier;
use controller::{Controller, Law};
use counters::Counters;
use histogram::Histogram;
use overload::Overload;
use protection::Protection;
use scheduler::Scheduler;
use signal::Signaller;

/// One instance: its settings and state, without its packets.
pub struct DualQ<P: Platform> {
    /// Chooses a packet's queue and kind of signal.
    pub classifier: Classifier,
    /// Keeps the base probability.
    pub controller: Controller,
    /// Chooses the queue to serve.
    pub scheduler: Scheduler,
    /// Decides on marks and drops.
    pub signaller: Signaller,
    /// Whether the controller's signals are given on arrival.
    pub signal_on_arrival: bool,
    /// Whether the host should split aggregated packets first.
    pub split_gso: bool,
    /// Until then packets can take the fast path: the next update, or never if a costly option is on.
    pub fast_until: Nanos,
    /// Present once a rate has been set.
    pub shaper: Option<P::Boxed<Shaper>>,
    /// Present with `qprot`.
    pub protection: Option<P::Boxed<Protection<P>>>,
    /// Present with `histogram`.
    pub histogram: Option<P::Boxed<Histogram<P>>>,
    /// What happened in each queue.
    pub counters: PerQueue<Counters>,
    /// The most packets that an arrival has found waiting.
    pub longest: u32,
    /// What matters only in overload. It lies apart, so that the rest fits a 1 KiB allocation
    /// together with the kernel's part.
    pub overload: P::Boxed<Overload>,
}

impl<P: Platform> DualQ<P> {
    /// Must follow a change of settings or an update. An option that is off then costs not even its test.
    pub fn review_options(&mut self) {
        let is_plain = !self.signal_on_arrival
            && self.classifier.rules().nqb == 0
            && matches!(self.controller.law(), Law::Pi2(_))
            && self.shaper.is_none()
            && self.protection.is_none()
            && self.histogram.is_none();
        self.fast_until = if is_plain {
            self.controller.due()
        } else {
            Nanos::ZERO
        };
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
        let oldest = [Queue::L, Queue::Classic]
            .into_iter()
            .filter_map(|queue| queues.head_arrival(queue))
            .min();
        let (coupling, floor) = (
            &self.signaller.coupling,
            self.controller.floor(queues.mtu()),
        );
        let ceiling = floor.ceiling(queues.backlog(), coupling);
        let elapsed = self.controller.update(now, oldest, ceiling);
        let base = self.controller.probability();
        self.review_options();
        let coupling = &self.signaller.coupling;

        let classic_is_late = queues.delay(Queue::Classic, now) > self.controller.target().times(4);
        self.scheduler
            .share_evenly(classic_is_late && floor.pins_l(base, coupling, queues));
        // Several updates at once mean a stalled link, and all of that time counts.
        if oldest.is_some()
            && coupling.is_saturated(base)
            && self.overload.episodes.record(now, elapsed)
        {
            queues.request_report();
        }
    }

    /// Returns to the state of a new instance with the same settings.
    pub fn reset(&mut self) {
        self.controller.reset();
        self.scheduler.restart();
        self.overload.reset();
        (self.counters, self.longest) = Default::default();
        if let Some(protection) = &mut self.protection {
            protection.reset();
        }
        if let Some(histogram) = &mut self.histogram {
            histogram.reset();
        }
    }
}
