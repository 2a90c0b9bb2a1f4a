// SPDX-License-Identifier: GPL-2.0

//! What a class has had of its parent. Its tag grows with what it sends, and the least tag goes next.
//!
//! All busy classes' tags grow at one speed, so their rates follow their weights. A minimum rate comes
//! on top: it earns credit, which repays any debt, and then pays for a part of each packet in place of the tag.

use super::tag::Tag;
use crate::common::units::{divide, Bytes, Nanos, NsPerByte};
use core::mem::replace;

/// Credit is kept for so many rounds of all the weights, and no more is earned in one step of the clock. Minimum rates can therefore take 32 times as
/// much as the weights do, or 97%, and beyond that are scaled down alike.
const CREDIT_ROUNDS: u64 = 32;
/// Stands in for a round where no ancestor has a rate. Credit is then kept for a second.
const UNKNOWN_ROUND: Nanos = Nanos(Nanos::SECOND.0 / CREDIT_ROUNDS);
/// A round is timed over at least this, which is many of the timer's ticks.
const MIN_SAMPLE: Nanos = Nanos::from_micros(1000);

pub(super) struct Share {
    pub(super) weight: u32,
    /// In bytes a second.
    pub(super) min_rate: u64,
    /// Where on its parent's clock its next packet starts.
    pub(super) tag: Tag,
    /// What a quantum adds to the tag with no credit. A transparent class has that of its last sender.
    pub(super) step: Tag,
    /// The bytes that the minimum rate has earned, up to `credited_at`.
    credit: u32,
    credited_at: Nanos,
    /// What it earns in [`CREDIT_ROUNDS`].
    max_credit: u32,
    /// What it may still earn. Each step of the clock, up to `budgeted_to`, adds `max_credit`.
    budget: u32,
    budgeted_to: Tag,
    /// The time that the parent's clock takes for a step.
    round: Nanos,
    /// When the timing of that began, and the clock then.
    sample: (Nanos, Tag),
}

impl Share {
    pub(super) fn new() -> Self {
        Self {
            weight: 1,
            min_rate: 0,
            tag: Tag::default(),
            step: Tag::default(),
            credit: 0,
            credited_at: Nanos::ZERO,
            max_credit: 0,
            budget: u32::MAX,
            budgeted_to: Tag::default(),
            round: Nanos::ZERO,
            sample: Default::default(),
        }
    }

    /// Starts again with no debt, at a parent's clock.
    pub(super) fn restart(&mut self, clock: Tag, now: Nanos) {
        (self.tag, self.sample, self.credit) = (clock, (now, clock), 0);
    }

    /// What so many quanta add to the tag.
    #[inline]
    pub(super) fn steps(&self, quanta: u32) -> Tag {
        Tag(self.step.0.wrapping_mul(quanta.into()))
    }

    /// Leaves it at most so many quanta behind a clock. One that was briefly away keeps its place.
    #[inline]
    pub(super) fn limit_lag(&mut self, clock: Tag, quanta: u32, now: Nanos) {
        let floor = clock.less(self.steps(quanta));
        self.tag = self.tag.at_least(floor);
        // A clock that stood still while the class was away says nothing of a round.
        if self.tag == floor {
            self.sample = (now, clock);
        }
    }

    /// Must follow any change of the quantum or the weight, before the tag is used.
    #[inline]
    pub(super) fn fit_step(&mut self, quantum: Bytes) {
        self.step = self.cost(u64::from(quantum) << Tag::SHIFT);
    }

    /// The cost of bytes that have [`Tag::SHIFT`] fractional bits.
    #[inline]
    fn cost(&self, bytes: u64) -> Tag {
        Tag(divide(bytes, self.weight.into()).max(1))
    }

    /// Adds what the minimum rate has earned. `pace` is the longest that a byte of weight 1 can take,
    /// if that is known.
    #[inline]
    pub(super) fn earn(
        &mut self,
        clock: Tag,
        quantum: Bytes,
        pace: NsPerByte,
        was_idle: bool,
        now: Nanos,
    ) {
        if self.min_rate == 0 {
            return;
        }
        let round = match pace {
            NsPerByte(0) => UNKNOWN_ROUND,
            _ => NsPerByte(divide(pace.0, self.weight.into())).time_for(quantum),
        };
        let bytes_in = |time: Nanos| divide(self.min_rate.saturating_mul(time.0), Nanos::SECOND.0);
        let (old, a_round) = (u64::from(self.credit), bytes_in(round));
        self.max_credit = a_round.saturating_mul(CREDIT_ROUNDS).min(u32::MAX.into()) as u32;
        let (most, moved) = (
            u64::from(self.max_credit),
            clock.less(replace(&mut self.budgeted_to, clock)),
        );
        let more = divide(moved.0.min(self.step.0).saturating_mul(most), self.step.0);
        let budget = more.wrapping_add(self.budget.into()).min(most);
        let earned = bytes_in(now.since(replace(&mut self.credited_at, now)));
        let credit = old.wrapping_add(earned.min(budget));
        let repaid = credit.min(self.debt(clock, quantum).into());
        self.tag = self.tag.less(self.cost(repaid << Tag::SHIFT));
        let mut credit = credit.wrapping_sub(repaid).min(most);
        if was_idle {
            // An idle class saves up a start at its minimum rate: the credit whose boost is a round's
            // earnings, rounded up to a power of two.
            let bits = (a_round.saturating_mul(quantum.into()) | 1).ilog2();
            credit = credit.min(old.max(2 << (bits >> 1)));
        }
        let used = credit.wrapping_add(repaid).saturating_sub(old);
        (self.credit, self.budget) = (credit as u32, budget.saturating_sub(used) as u32);
    }

    /// Accounts for a packet.
    #[inline]
    pub(super) fn charge(&mut self, length: Bytes, quantum: Bytes) {
        let part = match self.credit {
            0 => 1 << Tag::SHIFT,
            _ => self.spend(length, quantum),
        };
        self.tag = self.tag.plus(self.cost(part.wrapping_mul(length.into())));
        self.fit_step(quantum);
    }

    /// Pays for a packet from the credit, and returns the part of each byte that is left to the tag.
    ///
    /// The credit settles where it is spent as fast as it is earned, however `boost` grows with it.
    /// The linear term spends no more than there is, and the square settles quickly at high rates.
    #[inline]
    fn spend(&mut self, length: Bytes, quantum: Bytes) -> u64 {
        let (credit, quantum) = (u64::from(self.credit), u64::from(quantum));
        let boost = divide(credit.wrapping_mul(credit), quantum).wrapping_add(credit);
        let boost = boost.min(self.max_credit.into());
        let part = divide(quantum << Tag::SHIFT, quantum.wrapping_add(boost));
        let left = (part.wrapping_mul(length.into()) >> Tag::SHIFT) as u32;
        self.credit = self.credit.saturating_sub(length.0.wrapping_sub(left));
        part
    }

    /// The bytes by which it is ahead of its share.
    #[inline]
    pub(super) fn debt(&self, clock: Tag, quantum: Bytes) -> Bytes {
        let lead = self.tag.lead_over(clock).0;
        Bytes(divide(lead.wrapping_mul(quantum.into()), self.step.0).min(u32::MAX.into()) as u32)
    }

    /// The time in which the class repays a quantum, by the clock or by its minimum rate.
    #[inline]
    pub(super) fn repay_time(&mut self, clock: Tag, quantum: Bytes, now: Nanos) -> Nanos {
        let round = self.round(clock, now);
        match self.min_rate {
            0 => round,
            rate => round.min(Nanos(divide(Nanos::SECOND.times(quantum.into()).0, rate))),
        }
    }

    /// The time that the clock takes for a step. This must be asked as the clock moves.
    #[inline]
    fn round(&mut self, clock: Tag, now: Nanos) -> Nanos {
        let (time, moved) = (now.since(self.sample.0), clock.less(self.sample.1));
        if time >= MIN_SAMPLE {
            let timed = divide(time.0.saturating_mul(self.step.0), moved.0.max(self.step.0));
            if moved.0 < self.step.0 {
                return self.round.max(Nanos(timed));
            }
            (self.round, self.sample) = (Nanos(timed), (now, clock));
        }
        self.round
    }
}
