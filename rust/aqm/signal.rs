// SPDX-License-Identifier: GPL-2.0

//! The square law: which packets get a congestion signal, for a given base probability p′.

use super::route::{Route, Treatment};
use crate::common::queues::{Loss, Queue};
use crate::common::random::Trigger;
use crate::common::units::{divide, Probability};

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
    /// k in units of 2⁻¹⁶.
    factor: u32,
    inverse: Probability,
    saturation: Probability,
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
            factor: divide((u64::from(thousandths) << 16).wrapping_add(999), 1000) as u32,
            inverse: over_k(100),
            saturation: over_k(if drops { drop_percent } else { 100 }),
            drops,
        }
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

/// Spaces the signals of one DualQ.
#[derive(Clone, Debug)]
pub struct Signaller {
    scalable: Trigger,
    classic: Trigger,
    /// Overload's drops from L. With one trigger for both queues, the sparser one would lose more,
    /// as its packets are judged just after one was spared.
    overload_in_l: Trigger,
}

impl Signaller {
    /// `seed` spreads the signals.
    pub fn new(seed: u32) -> Self {
        Self {
            scalable: Trigger::new(seed),
            classic: Trigger::new(!seed),
            overload_in_l: Trigger::new(seed.rotate_left(16)),
        }
    }

    /// Judges a packet by p′, and by the L queue's `native` probability.
    #[inline(always)]
    pub fn judge(
        &mut self,
        coupling: &Coupling,
        route: Route,
        base: Probability,
        native: Probability,
    ) -> Option<Signal> {
        // In overload ECN is no longer trusted, and both queues lose packets alike (RFC 9332 4.2.3).
        let is_overloaded =
            coupling.drops && coupling.is_saturated(base) && !route.skips_overload_drops();
        if is_overloaded {
            let trigger = match route.queue() {
                Queue::L => &mut self.overload_in_l,
                Queue::Classic => &mut self.classic,
            };
            if trigger.fires(base.squared()) {
                return Some(Signal::Drop);
            }
        }
        let (trigger, probability, cause) = match route.treatment() {
            Treatment::Scalable => {
                // In overload, a packet that cannot be marked has had its share of drops.
                let coupled = match is_overloaded && !route.is_markable() {
                    true => Probability::NEVER,
                    false => coupling.scalable(base),
                };
                let cause = if native >= coupled {
                    Cause::Step
                } else {
                    Cause::Coupled
                };
                (&mut self.scalable, native.max(coupled), cause)
            }
            _ if is_overloaded => return None,
            Treatment::Classic => (&mut self.classic, base.squared(), Cause::Classic),
            Treatment::ClassicInL => {
                let equivalent = native.and(coupling.inverse);
                let cause = if equivalent > base {
                    Cause::Step
                } else {
                    Cause::Classic
                };
                (&mut self.classic, base.max(equivalent).squared(), cause)
            }
            Treatment::Exempt => return None,
        };
        trigger.fires(probability).then_some(Signal::Mark(cause))
    }

    /// Judges so many segments by p′ at once, if it is sure that none gets a signal.
    pub fn passes(
        &mut self,
        coupling: &Coupling,
        route: Route,
        base: Probability,
        segments: u32,
    ) -> bool {
        match route.treatment() {
            _ if coupling.is_saturated(base) => false,
            Treatment::Exempt => true,
            Treatment::Scalable => self.scalable.skips(coupling.scalable(base), segments),
            Treatment::Classic | Treatment::ClassicInL => {
                self.classic.skips(base.squared(), segments)
            }
        }
    }
}
