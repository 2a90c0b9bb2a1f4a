// SPDX-License-Identifier: GPL-2.0

//! The proportional-integral controller of RFC 9332 appendix A.

use crate::common::units::{divide, Nanos, Probability};

/// The controller's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pi2 {
    /// The delay to hold.
    pub target: Nanos,
    /// The integral gain, in 1/256 Hz.
    pub alpha: u32,
    /// The proportional gain, in 1/256 Hz.
    pub beta: u32,
    /// Whether an idle link clears the probability, which otherwise takes seconds to fall.
    pub resets_when_idle: bool,
}

/// The controller's state. It integrates without rounding, so many updates can be made at once exactly.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Integrator {
    /// The base probability; see [`Probability::from_level`].
    pub level: u64,
    /// The delay at the last update.
    pub delay: Nanos,
}

impl Pi2 {
    /// `alpha * (curq - target) + beta * (curq - prevq)`.
    fn change(&self, delay: Nanos, growth: i64) -> i64 {
        let integral = delay.minus(self.target).saturating_mul(self.alpha.into());
        integral.saturating_add(growth.saturating_mul(self.beta.into()))
    }

    /// One update.
    pub fn update(&self, state: &mut Integrator, delay: Nanos, ceiling: Probability) {
        let change = self.change(delay, delay.minus(state.delay));
        state.level = state
            .level
            .saturating_add_signed(change)
            .min(ceiling.level());
        state.delay = delay;
    }

    /// `count` further updates, after one that found the queues empty.
    pub fn update_empty(&self, state: &mut Integrator, count: u64) {
        let fall = self.change(Nanos::ZERO, 0).unsigned_abs();
        state.level = state.level.saturating_sub(fall.saturating_mul(count));
    }

    /// `count` further updates, while the same packet stays at the head and ages by `tupdate`.
    ///
    /// The changes grow evenly, so the level first only falls and then only rises, and clamping
    /// each of those two sums equals clamping every term.
    pub fn update_stalled(
        &self,
        state: &mut Integrator,
        count: u64,
        tupdate: Nanos,
        ceiling: Probability,
    ) {
        if count == 0 {
            return;
        }
        let change = |nth: u64| {
            self.change(
                state.delay.plus(tupdate.times(nth)),
                tupdate.minus(Nanos::ZERO),
            )
        };
        let growth = tupdate.times(self.alpha.into()).0;
        let series = |least: i64, terms: u64| {
            let steps = terms.saturating_mul(terms.saturating_sub(1)) >> 1;
            least
                .unsigned_abs()
                .saturating_mul(terms)
                .saturating_add(steps.saturating_mul(growth))
        };
        let falling = match change(1) {
            0.. => 0,
            first => divide(first.unsigned_abs().saturating_sub(1), growth)
                .saturating_add(1)
                .min(count),
        };
        let fall = series(change(falling), falling);
        let rise = series(
            change(falling.saturating_add(1)),
            count.saturating_sub(falling),
        );
        state.level = state
            .level
            .saturating_sub(fall)
            .saturating_add(rise)
            .min(ceiling.level());
        state.delay = state.delay.plus(tupdate.times(count));
    }
}
