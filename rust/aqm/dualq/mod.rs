// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM of RFC 9332.
//!
//! A packet is classified, admitted, queued, scheduled, signalled and sent. Each stage is a type
//! in its own file, and `enqueue.rs` and `dequeue.rs` lead the packet through them. `hosts` puts a
//! round robin in front of that, with a pair of queues for each host.

mod aggregate;
pub mod classify;
mod congestion;
pub mod controller;
pub mod counters;
pub mod curvy_red;
mod dequeue;
mod enqueue;
pub mod histogram;
pub mod hosts;
pub mod link_control;
pub mod overload;
pub mod pi2;
pub mod protection;
pub mod scheduler;
mod scores;
pub mod shallow;
pub mod signal;
mod standing;

pub use aggregate::Splitting;
pub use enqueue::Placement;

use super::frame_size::FrameSize;
use super::platform::Platform;
use super::queues::{PerQueue, Queue, Queues};
use super::shaper::Shaper;
use super::units::Nanos;
use classify::Classifier;
use controller::{Backlog, Controller, Law};
use counters::Counters;
use histogram::Histogram;
use hosts::Hosts;
use overload::Overload;
use protection::Protection;
use scheduler::Scheduler;
use signal::{Signaller, Triggers};

/// One instance: its settings and state, without its packets.
pub struct DualQ<P: Platform> {
    /// What serves every packet.
    pub stages: Stages<P>,
    /// What serves the two queues. With `hosts` it is only the pattern for theirs.
    pub pair: Pair,
    /// Present with `per` or `sparse`.
    pub hosts: Option<P::Boxed<Hosts<P>>>,
}

/// What each pair of queues has of its own.
#[derive(Clone, Debug)]
pub struct Pair {
    /// Keeps the base probability.
    pub controller: Controller,
    /// Chooses the queue to serve.
    pub scheduler: Scheduler,
    /// Spaces the signals.
    pub triggers: Triggers,
}

impl Pair {
    fn reset(&mut self) {
        self.controller.reset();
        self.scheduler.restart();
    }
}

/// The stages that all pairs of queues have in common.
pub struct Stages<P: Platform> {
    /// Chooses a packet's queue and kind of signal.
    pub classifier: Classifier,
    /// Decides on marks and drops.
    pub signaller: Signaller,
    /// Whether the controller's signals are given on arrival.
    pub signal_on_arrival: bool,
    /// Which aggregates are split first.
    pub splitting: Splitting,
    /// Whether packets can do without the code for the options.
    pub fast: FastPaths,
    /// Whether `qprot`'s meter is all that the way out has to do. It ignores a packet that is alone.
    pub only_meters: bool,
    /// Present once a rate has been set.
    pub shaper: Option<P::Boxed<Shaper>>,
    /// Present with `qprot`.
    pub protection: Option<P::Boxed<Protection<P>>>,
    /// Present with `histogram`.
    pub histogram: Option<P::Boxed<Histogram<P>>>,
    /// Whether [`Overload::shallow`] has a limit.
    pub is_shallow: bool,
    /// What happened in each queue.
    pub counters: PerQueue<Counters>,
    /// The unit of the floors.
    pub frame: FrameSize,
    /// What matters only in overload. It lies apart, so that the rest fits a 1 KiB allocation
    /// together with the kernel's part.
    pub overload: P::Boxed<Overload>,
}

/// Until when packets can take a fast path: the next update, or never if an option has work there.
#[derive(Clone, Copy, Debug, Default)]
pub struct FastPaths {
    way_in: Nanos,
    way_out: Nanos,
}

impl<P: Platform> DualQ<P> {
    /// Must follow a change of settings. An option that is off then costs not even its test.
    pub fn review_options(&mut self) {
        let stages = &mut self.stages;
        let is_plain = !stages.signal_on_arrival && stages.shaper.is_none() && self.hosts.is_none();
        let is_pi2 = matches!(self.pair.controller.law(), Law::Pi2(_));
        stages.is_shallow = stages.overload.shallow.limit() != Nanos::ZERO;
        let leaves_plainly = is_plain && is_pi2 && !stages.is_shallow && stages.histogram.is_none();
        let is_protected = stages.protection.is_some();
        let until = |is_fast| {
            if is_fast && !is_protected {
                self.pair.controller.due()
            } else {
                Nanos::ZERO
            }
        };
        stages.fast = FastPaths {
            way_in: until(is_plain && stages.classifier.rules().nqb == 0),
            way_out: until(leaves_plainly),
        };
        stages.only_meters = leaves_plainly && is_protected;
    }

    /// Brings every controller up to date, and a shared link's rate.
    pub fn advance(&mut self, now: Nanos, queues: &impl Queues) {
        self.follow_siblings(now, queues);
        match &mut self.hosts {
            Some(hosts) => hosts.advance(&mut self.stages, now, queues),
            None => self.stages.advance(&mut self.pair, now, queues),
        }
    }

    /// Takes over a shared link's rate, if that was changed elsewhere.
    pub fn follow_siblings(&mut self, now: Nanos, queues: &impl Queues) {
        if let Some(shaper) = &mut self.stages.shaper {
            shaper.follow_siblings(now, queues);
        }
    }

    /// Returns to the state of a new instance with the same settings.
    pub fn reset(&mut self) {
        self.pair.reset();
        if let Some(hosts) = &mut self.hosts {
            hosts.reset();
        }
        let stages = &mut self.stages;
        stages.overload.reset();
        (stages.counters, stages.frame) = Default::default();
        if let Some(protection) = &mut stages.protection {
            protection.reset();
        }
        if let Some(histogram) = &mut stages.histogram {
            histogram.reset();
        }
    }
}

impl<P: Platform> Stages<P> {
    /// Makes the updates that a timer would have made by `now`.
    ///
    /// The queues change only in calls that begin with this, so their delay at every missed
    /// update is known, and no timer is needed.
    #[inline(always)]
    fn advance(&mut self, pair: &mut Pair, now: Nanos, queues: &impl Queues) {
        if pair.controller.is_due(now) {
            self.update(pair, now, queues);
        }
    }

    #[cold]
    #[inline(never)]
    fn update(&mut self, pair: &mut Pair, now: Nanos, queues: &impl Queues) {
        let controller = &mut pair.controller;
        let oldest = [Queue::L, Queue::Classic]
            .into_iter()
            .filter_map(|queue| queues.head_arrival(queue))
            .min();
        let coupling = &self.signaller.coupling;
        let backlog = Backlog {
            oldest,
            bytes: queues.backlog(),
            frame: self.frame,
        };
        let elapsed = controller.update(now, backlog, coupling.ceiling());
        let base = controller.probability();
        for until in [&mut self.fast.way_in, &mut self.fast.way_out] {
            if *until != Nanos::ZERO {
                *until = controller.due();
            }
        }
        if let Some(shaper) = &mut self.shaper {
            shaper.share_probability(base, controller.period(), now, queues);
        }

        // Several updates at once mean a stalled link, and all of that time counts.
        if oldest.is_some()
            && coupling.is_saturated(base)
            && self.overload.episodes.record(now, elapsed)
        {
            queues.request_report();
        }
    }
}
