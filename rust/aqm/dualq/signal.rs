// SPDX-License-Identifier: GPL-2.0

//! Decides which packets get a congestion signal.

use super::classify::{Route, Treatment};
use crate::aqm::queues::{Loss, Queue, Queues};
use crate::aqm::random::Trigger;
use crate::aqm::units::{divide, Nanos, Probability, Slope};

/// A congestion signal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// Mark it, or drop it if it cannot be marked.
    Mark(Cause),
    /// Drop it, ECN-capable or not.
    Drop,
}

/// Which probability caused a mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The L queue's own step or ramp.
    Step,
    /// k · p′.
    Coupled,
    /// p′².
    Classic,
}

impl Cause {
    /// The same cause for a packet that had to be dropped.
    pub fn as_loss(self) -> Loss {
        if self == Self::Step {
            Loss::Step
        } else {
            Loss::Aqm
        }
    }
}

/// The coupling factor k, and what happens when k · p′ runs out of room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coupling {
    thousandths: u32,
    /// k in units of 2⁻¹⁶.
    factor: u32,
    inverse: Probability,
    saturation: Probability,
    drop_percent: u8,
    drops: bool,
}

impl Coupling {
    /// With `drops`, overload begins where k · p′ reaches `drop_percent`. Without, p′ stops at
    /// 1/k and the queue is left to overflow.
    pub fn new(thousandths: u32, drop_percent: u8, drops: bool) -> Self {
        let over_k = |percent: u8| {
            Probability::saturating(divide(
                u64::from(percent).wrapping_mul(10 << 32),
                thousandths.into(),
            ))
        };
        Self {
            thousandths,
            factor: divide((u64::from(thousandths) << 16).wrapping_add(999), 1000) as u32,
            inverse: over_k(100),
            saturation: over_k(if drops { drop_percent } else { 100 }),
            drop_percent,
            drops,
        }
    }

    /// The arguments of [`Coupling::new`].
    pub fn settings(&self) -> (u32, u8, bool) {
        (self.thousandths, self.drop_percent, self.drops)
    }

    /// k · p′.
    #[inline]
    pub fn scalable(&self, base: Probability) -> Probability {
        Probability::saturating(u64::from(base.0).wrapping_mul(self.factor.into()) >> 16)
    }

    /// The p′ at which overload begins.
    pub fn saturation(&self) -> Probability {
        self.saturation
    }

    /// Whether p′ is in overload.
    #[inline]
    pub fn is_saturated(&self, base: Probability) -> bool {
        base >= self.saturation
    }

    /// The highest p′.
    #[inline]
    pub fn ceiling(&self) -> Probability {
        if self.drops {
            Probability::ALWAYS
        } else {
            self.saturation
        }
    }
}

/// What a [`Threshold`] is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    /// The nanoseconds that a packet has waited.
    Delay,
    /// The packets that it leaves behind.
    Packets,
    /// Their bytes.
    Bytes,
}

/// The L queue's own AQM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threshold {
    /// Where signals begin.
    pub start: u64,
    /// The unit of that.
    pub measure: Measure,
    /// The rise from there, for a threshold in time.
    pub ramp: Slope,
    /// Packets that find fewer than this many ahead of them are spared.
    pub min_ahead: u32,
    /// Whether so are those that find L empty, or only the start of a short burst. On a slow
    /// link one packet takes longer than the threshold, and marking for that would starve L4S flows.
    pub floor: bool,
}

impl Threshold {
    /// Senders that pace still send up to so many packets at a time,
    const BURST_PACKETS: u32 = 6;
    /// and within so long.
    const BURST_SPAN: Nanos = Nanos::from_micros(250);
    /// No burst excuses a longer wait.
    const BURST_DELAY: Nanos = Nanos::from_micros(5000);

    /// Records how it applies to a packet that joins L behind `ahead` others.
    #[inline(always)]
    pub fn cover(&self, route: Route, ahead: u32, head_age: impl FnOnce() -> Nanos) -> Route {
        let has_floor = self.floor && route.is_markable();
        if (ahead == 0 && has_floor) || ahead < self.min_ahead {
            route
        } else if ahead < Self::BURST_PACKETS && has_floor && head_age() < Self::BURST_SPAN {
            route.under_threshold().in_burst()
        } else {
            route.under_threshold()
        }
    }

    /// The probability for a packet that has just left `queue` after `delay`.
    #[inline(always)]
    pub fn probability(
        &self,
        route: Route,
        delay: Nanos,
        queue: Queue,
        queues: &impl Queues,
    ) -> Probability {
        if !route.is_under_threshold() {
            return Probability::NEVER;
        }
        let level = match self.measure {
            Measure::Delay => delay.0,
            Measure::Packets => queues.length(queue).into(),
            Measure::Bytes => queues.bytes(queue).into(),
        };
        // A drop is for a queue that still stands, so its floor is tested on leaving.
        if level <= self.start || (queues.length(queue) == 0 && self.floor && !route.is_markable())
        {
            Probability::NEVER
        } else if self.measure != Measure::Delay {
            Probability::ALWAYS
        } else if route.is_in_burst() && delay <= Self::BURST_DELAY {
            Probability::NEVER
        } else {
            self.ramp.at(delay.since(Nanos(self.start)))
        }
    }

    /// The delay from which every packet is signalled, if that is set as a time.
    #[inline]
    pub fn top(&self) -> Option<Nanos> {
        (self.measure == Measure::Delay).then(|| Nanos(self.start).plus(self.ramp.range()))
    }
}

/// What spaces the signals of one pair of queues.
#[derive(Clone, Debug)]
pub struct Triggers {
    scalable: Trigger,
    classic: Trigger,
    /// Overload's drops from L. With one trigger for both queues, the sparser one would lose more,
    /// as its packets are judged just after one was spared.
    shed: Trigger,
}

impl Triggers {
    /// `seed` spreads the signals.
    pub fn new(seed: u32) -> Self {
        Self {
            scalable: Trigger::new(seed),
            classic: Trigger::new(!seed),
            shed: Trigger::new(seed.rotate_left(16)),
        }
    }
}

/// Applies the square law.
#[derive(Clone, Debug)]
pub struct Signaller {
    /// The coupling.
    pub coupling: Coupling,
    /// The L queue's own AQM.
    pub threshold: Threshold,
}

impl Signaller {
    /// Judges all the segments of an aggregate by the base probability, if none gets a signal.
    #[inline]
    pub fn passes(
        &self,
        triggers: &mut Triggers,
        route: Route,
        base: Probability,
        segments: u32,
    ) -> bool {
        match route.treatment() {
            Treatment::Exempt => true,
            _ if self.coupling.is_saturated(base) => false,
            Treatment::Scalable => triggers
                .scalable
                .skips(self.coupling.scalable(base), segments),
            Treatment::Classic | Treatment::ClassicInL => {
                triggers.classic.skips(base.squared(), segments)
            }
        }
    }

    /// Judges a packet by the base probability and by the L queue's `native` one, and passes any
    /// signal to `give`.
    #[inline(always)]
    pub fn judge<T>(
        &self,
        triggers: &mut Triggers,
        route: Route,
        base: Probability,
        native: Probability,
        give: impl FnOnce(Signal) -> Option<T>,
    ) -> Option<T> {
        let overloaded =
            self.coupling.drops && self.coupling.is_saturated(base) && !route.is_shielded();
        if overloaded && route.treatment() != Treatment::Exempt {
            let trigger = match route.queue() {
                Queue::L => &mut triggers.shed,
                Queue::Classic => &mut triggers.classic,
            };
            if trigger.fires(base.squared()) {
                return give(Signal::Drop);
            }
        }
        let cause = match route.treatment() {
            Treatment::Scalable => {
                // In overload, a packet that cannot be marked has had its share of drops.
                let coupled = if overloaded && !route.is_markable() {
                    Probability::NEVER
                } else {
                    self.coupling.scalable(base)
                };
                let (probability, cause) = if native >= coupled {
                    (native, Cause::Step)
                } else {
                    (coupled, Cause::Coupled)
                };
                triggers.scalable.fires(probability).then_some(cause)?
            }
            _ if overloaded => return None,
            Treatment::Classic => triggers
                .classic
                .fires(base.squared())
                .then_some(Cause::Classic)?,
            Treatment::ClassicInL => {
                let equivalent = native.and(self.coupling.inverse);
                let cause = if equivalent > base {
                    Cause::Step
                } else {
                    Cause::Classic
                };
                triggers
                    .classic
                    .fires(base.max(equivalent).squared())
                    .then_some(cause)?
            }
            Treatment::Exempt => return None,
        };
        give(Signal::Mark(cause))
    }
}
