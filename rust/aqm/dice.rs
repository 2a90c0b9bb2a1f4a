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

/// Turns a probability per packet into signals.
///
/// Like RFC 9332's `recur()`, it adds up the probabilities and fires once for each whole unit.
/// `recur()`'s units are all alike, so it can pick the same flow of a periodic mix every time.
/// Here their length varies around one, at the cost of one draw per signal.
#[derive(Clone, Copy, Debug)]
pub struct Trigger {
    until_next: i64,
    dice: Dice,
}

impl Trigger {
    /// Starts at a point chosen by `seed`.
    pub fn new(seed: u32) -> Self {
        Self {
            until_next: seed.into(),
            dice: Dice(seed),
        }
    }

    /// Whether this packet gets the signal.
    #[inline(always)]
    pub fn fires(&mut self, probability: Probability) -> bool {
        if probability == Probability::NEVER || probability == Probability::ALWAYS {
            return probability == Probability::ALWAYS;
        }
        self.until_next = self.until_next.wrapping_sub(probability.0.into());
        if self.until_next >= 0 {
            return false;
        }
        // Within ±(1 − p) / 2, no unit is so short that one packet owes two signals.
        let jitter =
            i64::from(self.dice.roll().0 as i32).wrapping_mul((!probability.0).into()) >> 32;
        self.until_next = self.until_next.wrapping_add(1 << 32).wrapping_add(jitter);
        true
    }
}
