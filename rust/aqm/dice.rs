// SPDX-License-Identifier: GPL-2.0

//! Cheap sources of chance.

use super::units::Probability;

/// A pseudo-random sequence, good for spreading signals and useless for secrets.
#[derive(Clone, Copy, Debug)]
pub struct Dice(pub u32);

impl Dice {
    /// The next draw, uniform between zero and one.
    #[inline]
    pub fn roll(&mut self) -> Probability {
        self.0 = self.0.wrapping_mul(747_796_405).wrapping_add(2_891_336_453);
        Probability(self.0)
    }
}

/// Turns a probability per packet into signals, spaced about evenly.
///
/// RFC 9332's `recur()` can pick the same flow of a periodic mix every time. Here each packet
/// moves a point round a circle by the golden ratio, and is signalled if the point lands below its
/// probability. Every nth packet then also steps by an irrational amount, so each flow of such a
/// mix covers the circle evenly by itself.
#[derive(Clone, Copy, Debug)]
pub struct Trigger(u32);

impl Trigger {
    /// 2³² over the golden ratio.
    const STEP: u32 = 0x9e37_79b9;

    /// Starts at a point chosen by `seed`.
    pub fn new(seed: u32) -> Self {
        Self(seed)
    }

    /// Whether this packet gets the signal.
    #[inline(always)]
    pub fn fires(&mut self, probability: Probability) -> bool {
        self.0 = self.0.wrapping_add(Self::STEP);
        // The highest point is moved down by one, so that certainty always fires.
        self.0.min(u32::MAX - 1) < probability.0
    }
}
