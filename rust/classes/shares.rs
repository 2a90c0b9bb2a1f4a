// SPDX-License-Identifier: GPL-2.0

//! How a node's children share it: start-time fair queueing (Goyal, Vin and Cheng, 1996).
//!
//! Each child has a tag, which grows with what it sends, and the least tag goes next. A round robin
//! would not do: a child that waits for its own rate would lose its place in the round.
//!
//! Tags grow at one speed for all busy children, which is the equal part of their rates. A child with a
//! least rate gets that on top, by a weight of 1 + its least rate over that speed.

use super::heap::{Heap, Item};
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{divide, Bytes, Nanos, Pace};
use crate::sched::tree::Debt;

/// The fractional bits of a tag, which counts bytes, and of a weight.
const TAG_SHIFT: u32 = 12;
const WEIGHT_SHIFT: u32 = 8;
/// No debt is larger. A tag that seems to be further ahead is behind, or has been idle while the clock wrapped.
const MOST_OWED: u64 = 1 << 40;
/// Least rates together get at most so many times as much as is shared equally. Beyond that they are
/// scaled down alike, and a child that has none still gets something.
const LEAST_OVER_EQUAL: u64 = 31;
/// The clock's speed is measured over a quantum, and over at least this.
const SHORTEST_SAMPLE: Nanos = Nanos::from_micros(1000);

/// A child's part.
#[derive(Default)]
pub(super) struct Share {
    /// In bytes a second. It must not change while the child contends.
    pub(super) least: u64,
    /// Where on its parent's clock its next packet starts.
    pub(super) tag: u64,
    pub(super) contends: bool,
}

/// A parent's part.
pub(super) struct Shares<P: Platform> {
    /// The children that may have a packet to send. A key is behind its tag if the child has sent since.
    pub(super) contenders: Heap<P>,
    /// The sum of their least rates.
    least: u64,
    /// The least of their tags.
    clock: u64,
    /// The time that the clock takes for a byte.
    pace: Pace,
    /// The time and the bytes of the last sixteen samples or so.
    sums: (Nanos, u64),
    /// Their ratio in units of 2⁻³² s, which a rate multiplies to a weight.
    weight_per_rate: u64,
    /// When the measurement of that began, and the clock then.
    sample: (Nanos, u64),
}

impl<P: Platform> Shares<P> {
    pub(super) fn new(children: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            contenders: Heap::new(children)?,
            least: 0,
            clock: 0,
            pace: Pace(0),
            sums: (Nanos::ZERO, 0),
            weight_per_rate: 0,
            sample: (Nanos::ZERO, 0),
        })
    }

    pub(super) fn clear(&mut self) {
        self.contenders.clear();
        self.least = 0;
    }

    /// Lets a child contend. It keeps any debt, and gains nothing from having been away.
    #[inline]
    pub(super) fn join(&mut self, id: u16, tag: u64, least: u64) -> u64 {
        let key = if tag.wrapping_sub(self.clock) > MOST_OWED {
            self.clock
        } else {
            tag
        };
        self.contenders.push(Item { key, id });
        self.least = self.least.wrapping_add(least);
        key
    }

    /// Must come with each child that is taken out of the contenders.
    #[inline]
    pub(super) fn left(&mut self, least: u64) {
        self.least = self.least.wrapping_sub(least);
    }

    /// The tag of a child that is new here, and so owes nothing.
    pub(super) fn clock(&self) -> u64 {
        self.clock
    }

    /// Time in which nothing waits says nothing of the clock's speed.
    #[inline]
    pub(super) fn wake(&mut self, now: Nanos) {
        self.sample = (now, self.clock);
    }

    /// Moves the clock to the least tag.
    #[inline]
    pub(super) fn advance(&mut self, tag: u64, quantum: Bytes, now: Nanos) {
        self.clock = tag;
        let (time, bytes) = (
            now.since(self.sample.0),
            tag.wrapping_sub(self.sample.1) >> TAG_SHIFT,
        );
        if time >= SHORTEST_SAMPLE && bytes >= quantum.into() {
            self.pace = Pace((self.pace.0 >> 1).wrapping_add(Pace::measured(time, bytes).0 >> 1));
            // Weights move the clock, so they would swing if they followed it closely.
            let add = |sum: u64, latest| sum.wrapping_sub(sum >> 4).saturating_add(latest);
            self.sums = (Nanos(add(self.sums.0 .0, time.0)), add(self.sums.1, bytes));
            self.weight_per_rate = divide(
                Pace::measured(self.sums.0, self.sums.1)
                    .0
                    .saturating_mul(1 << (32 - Pace::SHIFT)),
                Nanos::SECOND.0,
            );
            self.sample = (now, tag);
        }
    }

    #[inline]
    fn weight(&self, least: u64) -> u64 {
        let most = divide(
            (self.contenders.length() as u64).wrapping_mul(LEAST_OVER_EQUAL << 32),
            self.least.max(least),
        );
        (least.saturating_mul(self.weight_per_rate.min(most)) >> (32 - WEIGHT_SHIFT))
            .wrapping_add(1 << WEIGHT_SHIFT)
    }

    /// By how much a packet moves the tag of a child with this least rate.
    #[inline]
    pub(super) fn cost(&self, length: Bytes, least: u64) -> u64 {
        match least {
            0 => u64::from(length) << TAG_SHIFT,
            _ => divide(
                u64::from(length) << (TAG_SHIFT + WEIGHT_SHIFT),
                self.weight(least),
            ),
        }
    }

    /// How far a contender is ahead of its share. A debt of less than `slack` takes no time.
    #[inline]
    pub(super) fn debt(&self, share: &Share, quantum: Bytes, slack: Bytes) -> Debt {
        let (ahead, cost) = (
            share.tag.wrapping_sub(self.clock).min(MOST_OWED),
            self.cost(quantum, share.least),
        );
        let time = |span: u64| Nanos(self.pace.0.saturating_mul(span) >> (TAG_SHIFT + Pace::SHIFT));
        let bytes =
            Bytes(divide(ahead.wrapping_mul(quantum.into()), cost).min(u32::MAX.into()) as u32);
        Debt {
            bytes,
            time: if bytes < slack {
                Nanos::ZERO
            } else {
                time(ahead)
            },
            round: time(cost),
        }
    }
}
