// SPDX-License-Identifier: GPL-2.0

//! Where this DualQ departs from RFC 9332 appendix A. `docs/rfc.md` gives the evidence.
//!
//! 1. The caller can give [`DualQ::update`] a minimum target, and a burst to overlook.
//! 2. An idle link clears p′: [`IdleTime`].
//! 3. `laqm()` exempts a short burst: [`is_short_burst`].
//! 4. p′ does not apply to a queue of under two frames: [`DualQ::p_prime_for`].
//! 5. `recur()` draws the place of each signal: [`Recur`].
//! 6. The caller can add congestion that the two FIFOs do not show, or spare a short queue the drops
//!    of overload: [`External`].
//! 7. `Th_len` is tested as a packet joins L, as A.2 allows, and the caller can make it a number of bytes.
//! 8. Overload's drops from L have a `recur()` of their own.
//!
//! Only options reach the rest: a `minTh` in packets or bytes, a `p_Lmax` below one, overflow in place of
//! overload (4.2.3), other schedulers, p′ applied at enqueue, and L packets that are not scalable or not
//! ECN-capable (2.5.1.1).

use super::DualQ;
use crate::common::fifos::Fifos;
use crate::common::queues::{Queue, Queues};
use crate::common::random::Prng;
use crate::common::skb_cb::SkbCb;
use crate::common::units::{Nanos, Probability};

/// By how many nanoseconds the link has lately been idle for longer than busy. p′ would otherwise take
/// seconds to fall after a flood.
#[derive(Clone, Debug, Default)]
pub(super) struct IdleTime(u32);

impl IdleTime {
    /// Flows that have just backed off leave the link idle for no more than a round trip or so.
    const LONG: Nanos = Nanos::from_micros(250_000);

    /// Takes in a span of time, and says whether p′ should be cleared.
    pub(super) fn is_long(&mut self, was_idle: bool, span: Nanos) -> bool {
        let idle = match was_idle {
            true => Nanos(self.0.into()).plus(span).min(Self::LONG),
            false => Nanos(self.0.into()).since(span),
        };
        self.0 = idle.0 as u32;
        idle == Self::LONG
    }
}

/// A short burst is exempt from `laqm()` up to this sojourn time.
pub const MAX_BURST_DELAY: Nanos = Nanos::from_micros(5000);

/// Whether L holds only the start of a burst. Senders that pace, such as picoquic, still send six
/// packets within 250 µs. On a slow link those take longer than `minTh`, and marking them would starve the flow.
#[inline(always)]
pub fn is_short_burst(now: Nanos, fifos: &Fifos<&impl Queues>) -> bool {
    fifos.len(Queue::L) < 6 && fifos.time(Queue::L, now) < Nanos::from_micros(250)
}

/// What the caller adds to one dequeue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct External {
    /// Takes the place of p′ for a packet of L.
    pub p_prime_for_l: Option<Probability>,
    /// The least p′.
    pub min_p: Probability,
    /// If L was served early, how much longer its packet would have waited.
    pub virtual_delay: Option<Nanos>,
    /// Whether a Classic packet gets a signal for certain.
    pub signals_classic: bool,
    /// Overload drops nothing from a queue of fewer frames.
    pub overload_min_frames: u8,
}

impl External {
    /// Adds nothing.
    pub const NONE: Self = Self {
        p_prime_for_l: None,
        min_p: Probability::NEVER,
        virtual_delay: None,
        signals_classic: false,
        overload_min_frames: 0,
    };

    /// Whether this can cause a signal by itself.
    #[inline]
    pub(super) fn is_congested(&self) -> bool {
        self.p_prime_for_l.is_some()
            || self.min_p != Probability::NEVER
            || self.virtual_delay.is_some()
            || self.signals_classic
    }
}

impl DualQ {
    /// The p′ that applies to a packet of `queue`. With under two frames in the FIFOs it is only `min_p`,
    /// as a signal could then only leave the link idle. RFC 9332 A.1 counts the packet too, and goes by the MTU.
    #[inline(always)]
    pub fn p_prime_for(
        &self,
        queue: Queue,
        external: &External,
        fifos: &Fifos<&impl Queues>,
    ) -> Probability {
        let replaced = external.p_prime_for_l.filter(|_| queue == Queue::L);
        let p_prime = replaced.unwrap_or(self.controller.p_prime());
        match p_prime == Probability::NEVER || fifos.backlog() < self.frame.times(2) {
            true => external.min_p,
            false => p_prime.max(external.min_p),
        }
    }

    /// As [`DualQ::p_prime_for`], for a packet that has just left. The flags say whether overload may drop it.
    #[inline(always)]
    pub(super) fn p_prime_at_dequeue(
        &self,
        queue: Queue,
        cb: SkbCb,
        external: &External,
        fifos: &Fifos<&impl Queues>,
    ) -> (SkbCb, Probability) {
        if external.signals_classic && queue == Queue::Classic {
            (cb.shielded(), Probability::ALWAYS)
        } else if cb.is_tested_at_enqueue() {
            (cb, Probability::NEVER)
        } else if fifos.byt(queue) < self.frame.times(external.overload_min_frames) {
            (cb.shielded(), self.p_prime_for(queue, external, fifos))
        } else {
            (cb, self.p_prime_for(queue, external, fifos))
        }
    }
}

/// `recur()` of figure 4: one signal for each whole unit that the packets' probabilities add up to.
///
/// The RFC signals at the end of each unit, and so can pick the same flow of a periodic mix every
/// time. This signals at a random point of each, so that every packet has exactly its own probability.
#[derive(Clone, Copy, Debug)]
pub struct Recur {
    /// The RFC's `count`: how much of this unit has passed.
    count: u32,
    /// Where this unit's signal is.
    point: u32,
}

impl Recur {
    /// Its first signal is at a point chosen by `seed`.
    pub fn new(seed: u32) -> Self {
        Self {
            count: 0,
            point: seed,
        }
    }

    /// Lets `packets` pass at once, unless one of them is due the signal.
    #[inline]
    pub fn skips(&mut self, probability: Probability, packets: u32) -> bool {
        let mut after = *self;
        let skips = !after.recur(Probability(probability.0.saturating_mul(packets)));
        if skips {
            *self = after;
        }
        skips
    }

    /// Whether this packet gets the signal.
    #[inline(always)]
    pub fn recur(&mut self, probability: Probability) -> bool {
        if probability == Probability::ALWAYS {
            return true;
        }
        let before = self.count;
        self.count = before.wrapping_add(probability.0);
        if self.count >= before {
            return (before..self.count).contains(&self.point);
        }
        // The packet lies in two units. It takes the old one's signal if that is still to come. If not, it
        // takes the new one's with the chance that makes up its probability.
        let mut random = Prng(self.point ^ self.count);
        let (is_owed, early) = (self.point >= before, random.draw().of(before));
        self.point = match !is_owed && early < self.count {
            true => early,
            false => self.count.wrapping_add(random.draw().of(!self.count)),
        };
        is_owed || self.point < self.count
    }
}
