// SPDX-License-Identifier: GPL-2.0

//! One rate and one base probability for the instances on a device's transmit queues.
//!
//! They take no common lock. Each books a short slice of the link's time on a common clock, and
//! sends in it, so busy queues take turns and an idle one takes nothing. Each runs its own
//! controller, and all signal with the highest probability: that of the longest queue.
//!
//! At 100 ns to move the clock's cache line, a backlogged queue spends 0.4% of its time booking. Queues
//! that hold one packet at a time book for each, which caps them near ten million packets a second in all.

use crate::common::platform::Words;
use crate::common::queues::Queues;
use crate::common::units::{Bytes, Nanos, NsPerByte, Probability};

/// When the link is booked until. It changes all the time, and so has a cache line to itself.
const CLOCK: usize = 0;
const RATE: usize = 16;
/// The probability, above the [`tick`] at which it lapses.
const PROBABILITY: usize = 17;

/// The link time that is booked at once. A packet waits for one slice of each other busy queue.
const SLICE: Nanos = Nanos::from_micros(25);

/// About a millisecond.
fn tick(time: Nanos) -> u32 {
    (time.0 >> 20) as u32
}

/// The common rate in bytes per second, once one has been set.
#[inline]
pub fn rate(words: &impl Words) -> Option<u64> {
    Some(words.load(RATE)).filter(|&rate| rate != 0)
}

/// Sets the common rate. What is booked stays so, for the time that it takes at the new rate.
pub fn set_rate(words: &impl Words, new: u64, now: Nanos) {
    let old = rate(words).unwrap_or(new);
    words.store(RATE, new);
    let mut clock = words.load(CLOCK);
    while old != new && clock > now.0 {
        let booked =
            NsPerByte::from_rate(new).convert(Nanos(clock).since(now), NsPerByte::from_rate(old));
        match words.compare_exchange(CLOCK, clock, now.plus(booked).0) {
            found if found == clock => return,
            found => clock = found,
        }
    }
}

/// One instance's part in the link.
#[derive(Clone, Debug, Default)]
pub struct SharedLink {
    /// What is left of its slice.
    credit: Nanos,
    /// By how much its last packet overran that.
    overdraft: Nanos,
    /// The bytes of a [`SLICE`].
    slice: Bytes,
    /// The size of the last packet, as the next is likely to have it.
    last_size: Bytes,
    published: u64,
}

impl SharedLink {
    /// Follows a change of rate.
    pub(super) fn convert(&mut self, old: NsPerByte, new: NsPerByte) {
        if old != new {
            self.credit = new.convert(self.credit, old);
            self.overdraft = new.convert(self.overdraft, old);
        }
        self.slice = new.bytes_in(SLICE);
    }

    /// Books the next slice if the last is used up, and returns when it starts.
    #[inline(never)]
    pub(super) fn book(
        &mut self,
        rate: NsPerByte,
        earliest: Nanos,
        queues: &impl Queues,
    ) -> Option<Nanos> {
        let words = queues
            .shared_words()
            .filter(|_| self.credit == Nanos::ZERO)?;
        let bytes = queues.backlog().min(self.slice.max(self.last_size));
        self.credit = rate.time_for(bytes).max(Nanos(1));
        let overdraft = core::mem::take(&mut self.overdraft);
        let mut clock = words.load(CLOCK);
        loop {
            let start = Nanos(clock).plus(overdraft).max(earliest);
            match words.compare_exchange(CLOCK, clock, start.plus(self.credit).0) {
                found if found == clock => return Some(start),
                found => clock = found,
            }
        }
    }

    #[inline]
    pub(super) fn spend(&mut self, time: Nanos, size: Bytes) {
        self.overdraft = self.overdraft.plus(time.since(self.credit));
        (self.credit, self.last_size) = (self.credit.since(time), size);
    }

    /// Follows an update of the instance's `own` probability, which holds for two periods. Returns another
    /// instance's, if that is the highest.
    ///
    /// If two instances publish at once, the higher may be lost until its next update.
    #[inline(never)]
    pub fn exchange(
        &mut self,
        words: &impl Words,
        own: Probability,
        period: Nanos,
        now: Nanos,
    ) -> Probability {
        /// Above two of the longest periods.
        const LONGEST: u32 = 1 << 14;
        let word = words.load(PROBABILITY);
        let holds = word != self.published && (word as u32).wrapping_sub(tick(now)) < LONGEST;
        let theirs = Probability((word >> 32) as u32);
        if holds && theirs > own {
            return theirs;
        }
        self.published = (u64::from(own.0) << 32) | u64::from(tick(now.plus(period.times(2))));
        words.store(PROBABILITY, self.published);
        Probability::NEVER
    }
}
