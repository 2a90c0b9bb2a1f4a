// SPDX-License-Identifier: GPL-2.0

//! Curvy RED, from RFC 9332 appendix B.

use crate::common::units::{Nanos, Probability, Slope};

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
}

impl CurvyRed {
    /// The average after one more delay.
    pub fn smooth(&self, average: Nanos, delay: Nanos) -> Nanos {
        let step = delay.minus(average).wrapping_shr(self.smoothing.into());
        Nanos(average.0.saturating_add_signed(step))
    }

    /// The base probability that L is coupled to. Only the `smoothed` one can mean overload.
    #[inline(never)]
    pub fn for_l(
        &self,
        smoothed: Probability,
        classic_delay: Nanos,
        saturation: Probability,
    ) -> Probability {
        match self.couples_instantly && smoothed < saturation {
            true => self
                .at(classic_delay)
                .min(Probability(saturation.0.saturating_sub(1))),
            false => smoothed,
        }
    }

    /// The curve at some delay.
    pub fn at(&self, delay: Nanos) -> Probability {
        let linear = self.slope.at(delay.since(self.foot));
        (1..self.curviness).fold(linear, |power, _| power.and(linear))
    }
}
