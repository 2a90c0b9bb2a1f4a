// SPDX-License-Identifier: GPL-2.0

//! The queue that an L packet is marked for, though it goes ahead and does not wait in it.
//!
//! Beside Classic neighbours that is its class's debt. Where all are L4S nobody waits behind, and it is
//! the packets of the others that go ahead. A random draw makes each threshold a ramp, as flows with
//! small windows swing together under a step. `scripts/lab --trees` measures these rules.

use super::share::Share;
use super::tag::Tag;
use crate::common::units::{divide, Bytes, Nanos, NsPerByte, Probability};
use crate::sched::ahead::{Debt, MAX_QUANTA, SLACK_QUANTA};
use core::mem::replace;

/// A debt is averaged over two of Prague's virtual round trips, the least in which a sender's answer shows.
const SMOOTHING: Nanos = Nanos::from_micros(50_000);
/// Its trend is projected so many times as far, which is about PI2's β / α × `Tupdate`.
const LOOKAHEAD: u32 = 4;
/// All but the most that a class can be behind, which it is only while it stays under its share.
const FAR_BEHIND_QUANTA: u32 = MAX_QUANTA - 1;

/// Where a class's debt is heading.
///
/// A real queue slows its sender's ACKs, and so steadies its rate. A debt does not, and marks for its
/// size alone come so late that the sender swings between debt and lag, and loses a part of its share.
#[derive(Default)]
pub(super) struct Forecast {
    average: Bytes,
    updated_at: Nanos,
}

impl Forecast {
    #[inline]
    fn project(&mut self, debt: Bytes, now: Nanos) -> Bytes {
        let gap = now.since(replace(&mut self.updated_at, now));
        let kept = divide(SMOOTHING.0 << 16, SMOOTHING.plus(gap).0);
        let (debt, before) = (i64::from(debt.0), i64::from(self.average.0));
        let rise = debt.wrapping_sub(before);
        self.average = Bytes(debt.wrapping_sub(rise.wrapping_mul(kept as i64) >> 16) as u32);
        let projected = debt.wrapping_add(rise.wrapping_mul(LOOKAHEAD.into()));
        Bytes(projected.clamp(0, u32::MAX.into()) as u32)
    }

    /// The time to repay the debt to come, if that counts as a queue. Marking rises up to [`MAX_QUANTA`].
    #[inline]
    pub(super) fn virtual_delay(
        &mut self,
        share: &mut Share,
        clock: Tag,
        quantum: Bytes,
        draw: Probability,
        now: Nanos,
    ) -> Option<Nanos> {
        let spared = Bytes(draw.of(quantum.0.wrapping_mul(MAX_QUANTA - SLACK_QUANTA)));
        let bytes = self.project(share.debt(clock, quantum), now).less(spared);
        let round = share.repay_time(clock, quantum, now);
        let mut debt = Debt::default();
        debt.add(bytes, quantum, || {
            Nanos(divide(round.times(bytes.into()).0, quantum.into()))
        });
        debt.virtual_delay
    }
}

/// The other classes that wait to go ahead, along a pick's path.
#[derive(Default)]
pub(super) struct Rivals {
    pub(super) others: u16,
    /// The rate of the slowest class on the path.
    pub(super) slowest: NsPerByte,
}

impl Rivals {
    /// Their packets are a queue, though each is alone in its class. Marking rises with them up to twice
    /// L's threshold, or [`MAX_QUANTA`] if that is more. A class that is far under its share is spared.
    #[inline]
    pub(super) fn virtual_delay(
        &self,
        share: &Share,
        clock: Tag,
        quantum: Bytes,
        draw: Probability,
    ) -> Option<Nanos> {
        let others = u32::from(self.others);
        if others == 0
            || share
                .tag
                .plus(share.steps(FAR_BEHIND_QUANTA))
                .precedes(clock)
        {
            return None;
        } else if others <= draw.of(MAX_QUANTA) {
            return Some(Nanos::ZERO);
        }
        let time = (self.slowest).time_for(Bytes(quantum.0.saturating_mul(others)));
        let divisor = draw.of(2 << 10).wrapping_add(1);
        Some(Nanos(divide(time.times(1 << 10).0, divisor.into())))
    }
}
