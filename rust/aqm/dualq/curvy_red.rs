// SPDX-License-Identifier: GPL-2.0

//! Curvy RED, from RFC 9332 appendix B.

use crate::aqm::units::{Nanos, Probability, Slope};

/// A probability that is a power of the smoothed delay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CurvyRed {
    /// The delay below which there are no signals.
    pub foot: Nanos,
    /// The rise from there to certainty.
    pub slope: Slope,
    /// The average spans two to this power packets.
    pub smoothing: u8,
    /// The exponent.
    pub curviness: u8,
    /// Whether L follows the delay that Classic has now, as in the RFC's 2017 draft.
    pub couples_instantly: bool,
    /// The smoothed delay.
    pub average: Nanos,
}

impl CurvyRed {
    /// Takes in one delay, and returns the base probability.
    pub fn observe(&mut self, delay: Nanos) -> Probability {
        let step = delay
            .minus(self.average)
            .wrapping_shr(self.smoothing.into());
        self.average = Nanos(self.average.0.saturating_add_signed(step));
        self.probability()
    }

    /// Halves the average for each idle period, as no departures bring it down.
    pub fn coast(&mut self, periods: u64) {
        self.average = Nanos(self.average.0.wrapping_shr(periods.min(63) as u32));
    }

    /// The base probability.
    pub fn probability(&self) -> Probability {
        self.at(self.average)
    }

    /// The curve at some delay.
    pub fn at(&self, delay: Nanos) -> Probability {
        let linear = self.slope.at(delay.since(self.foot));
        (1..self.curviness).fold(linear, |power, _| power.and(linear))
    }
}
