// SPDX-License-Identifier: GPL-2.0

//! The proportional-integral controller of RFC 9332 appendix A.

use crate::aqm::units::{divide, Nanos, Probability};

/// How much longer the link must have been idle than busy for the past to be forgotten. Flows that
/// have just backed off leave it idle for no more than a round trip or so.
const IDLE_RESET: Nanos = Nanos::from_micros(250_000);

/// The controller. It integrates without rounding, so many updates can be made at once exactly.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pi2 {
    /// The delay to hold.
    pub target: Nanos,
    /// The integral gain, in 1/256 Hz.
    pub alpha: u32,
    /// The proportional gain, in 1/256 Hz.
    pub beta: u32,
    /// The target is never shorter than the time that this many frames take. TCP keeps two packets
    /// in flight however it is signalled, so a slow link would otherwise seem overloaded for good.
    pub floor: u8,
    /// Whether an idle link clears the probability, which otherwise takes seconds to fall.
    pub resets_when_idle: bool,
    /// By how much the link has lately been idle for longer than busy.
    pub idle: Nanos,
    /// The base probability; see [`Probability::from_level`].
    pub level: u64,
    /// The delay at the last update.
    pub previous: Nanos,
}

impl Pi2 {
    fn change(&self, delay: Nanos, target: Nanos, growth: i64) -> i64 {
        let integral = delay.minus(target).saturating_mul(self.alpha.into());
        integral.saturating_add(growth.saturating_mul(self.beta.into()))
    }

    /// One update.
    pub fn step(&mut self, delay: Nanos, target: Nanos, ceiling: Probability) {
        let change = self.change(delay, target, delay.minus(self.previous));
        self.level = self
            .level
            .saturating_add_signed(change)
            .min(ceiling.level());
        self.previous = delay;
    }

    /// Must follow updates that together cover `span`.
    pub fn track_idleness(&mut self, span: Nanos, empty: bool) {
        self.idle = match empty {
            true => self.idle.plus(span).min(IDLE_RESET),
            false => self.idle.since(span),
        };
        if self.resets_when_idle && self.idle == IDLE_RESET {
            self.level = 0;
        }
    }

    /// `count` further updates, after one that found the queues empty.
    pub fn coast(&mut self, count: u64) {
        let fall = self.change(Nanos::ZERO, self.target, 0).unsigned_abs();
        self.level = self.level.saturating_sub(fall.saturating_mul(count));
    }

    /// `count` further updates, while the same packet stays at the head and ages by `period`.
    ///
    /// The changes grow evenly, so the level first only falls and then only rises, and clamping
    /// each of those two sums equals clamping every term.
    pub fn stall(&mut self, count: u64, period: Nanos, target: Nanos, ceiling: Probability) {
        let change = |nth: u64| {
            self.change(
                self.previous.plus(period.times(nth)),
                target,
                period.minus(Nanos::ZERO),
            )
        };
        let growth = period.times(self.alpha.into()).0;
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
        self.level = self
            .level
            .saturating_sub(fall)
            .saturating_add(rise)
            .min(ceiling.level());
        self.previous = self.previous.plus(period.times(count));
    }
}
