// SPDX-License-Identifier: GPL-2.0

//! Keeps the base probability p′, by whichever law was chosen.

use super::curvy_red::CurvyRed;
use super::pi2::{Integrator, Pi2};
use crate::common::units::{divide, Nanos, Probability};

/// How much longer the link must have been idle than busy for the past to be forgotten. Flows that
/// have just backed off leave it idle for no more than a round trip or so.
const IDLE_RESET: Nanos = Nanos::from_micros(250_000);

/// How delay becomes a probability.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Law {
    /// Holds the delay at a target (RFC 9332 appendix A).
    Pi2(Pi2),
    /// Lets the delay grow with the load (appendix B).
    CurvyRed(CurvyRed),
}

impl Law {
    /// The delay that Classic is meant to have. Curvy RED has a few percent of its range.
    pub fn target(&self) -> Nanos {
        match self {
            Self::Pi2(pi2) => pi2.target,
            Self::CurvyRed(red) => red.foot.plus(Nanos(red.slope.range().0 >> 5)),
        }
    }
}

/// The state of either law.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Controller {
    /// Curvy RED keeps its average as the `delay` of this, so that a change of law makes no jolt.
    integrator: Integrator,
    probability: Probability,
    /// When the next update is.
    due: Nanos,
    /// By how many nanoseconds the link has lately been idle for longer than busy.
    idle: u32,
    /// Until then a queue is taken for a burst, and reads as none.
    burst_until: Nanos,
}

impl Controller {
    /// Starts with no signals.
    pub fn new(tupdate: Nanos, now: Nanos) -> Self {
        Self {
            integrator: Integrator::default(),
            probability: Probability::NEVER,
            due: now.plus(tupdate),
            idle: 0,
            burst_until: Nanos::ZERO,
        }
    }

    /// The base probability.
    #[inline]
    pub fn probability(&self) -> Probability {
        self.probability
    }

    /// Whether [`Controller::update`] has work to do.
    #[inline]
    pub fn is_due(&self, now: Nanos) -> bool {
        now >= self.due
    }

    /// Overlooks any queue until `end`.
    #[inline]
    pub fn allow_burst(&mut self, end: Nanos) {
        self.burst_until = end;
    }

    /// Makes all due updates, and returns the time that they cover. Through all of them, the
    /// `oldest` packet has been the same one, or there has been none. PI2's target is at least `floor`.
    pub fn update(
        &mut self,
        law: &Law,
        tupdate: Nanos,
        ceiling: Probability,
        oldest: Option<Nanos>,
        floor: Nanos,
        now: Nanos,
    ) -> Nanos {
        let first_due = self.due;
        for (oldest, until) in [(None, self.burst_until.min(now)), (oldest, now)] {
            if self.is_due(until) {
                self.advance(law, tupdate, ceiling, oldest, floor, until);
            }
        }
        self.due.since(first_due)
    }

    #[inline(never)]
    fn advance(
        &mut self,
        law: &Law,
        tupdate: Nanos,
        ceiling: Probability,
        oldest: Option<Nanos>,
        floor: Nanos,
        now: Nanos,
    ) {
        let further = divide(now.since(self.due).0, tupdate.0);
        let elapsed = tupdate.times(further.saturating_add(1));
        let integrator = &mut self.integrator;
        let first = oldest.map_or(Nanos::ZERO, |arrival| self.due.since(arrival));
        let probability = match law {
            Law::Pi2(pi2) => {
                let pi2 = Pi2 {
                    target: pi2.target.max(floor),
                    ..*pi2
                };
                pi2.update(integrator, first, ceiling);
                let idle = Nanos(self.idle.into());
                let idle = match oldest {
                    Some(_) => {
                        pi2.update_stalled(integrator, further, tupdate, ceiling);
                        idle.since(elapsed)
                    }
                    None => {
                        pi2.update_empty(integrator, further);
                        idle.plus(elapsed).min(IDLE_RESET)
                    }
                };
                self.idle = idle.0 as u32;
                if pi2.resets_when_idle && idle == IDLE_RESET {
                    integrator.level = 0;
                }
                Probability::from_level(integrator.level)
            }
            Law::CurvyRed(red) => {
                // No departures bring an empty queue's average down, so each update halves it.
                if oldest.is_none() {
                    integrator.delay.0 = integrator
                        .delay
                        .0
                        .wrapping_shr(further.saturating_add(1).min(63) as u32);
                }
                red.at(integrator.delay)
            }
        };
        self.due = self.due.plus(elapsed);
        self.probability = probability.min(ceiling);
    }

    /// Gives Curvy RED the delay at a departure.
    #[inline(never)]
    pub fn observe(&mut self, red: &CurvyRed, delay: Nanos, ceiling: Probability) {
        self.integrator.delay = red.smooth(self.integrator.delay, delay);
        self.probability = red.at(self.integrator.delay).min(ceiling);
    }

    /// Goes on from where it is, under new settings.
    pub fn retune(&mut self, old_law: &Law, tupdate: Nanos, ceiling: Probability, now: Nanos) {
        if let Law::CurvyRed(_) = old_law {
            self.integrator.level = self.probability.level();
        }
        self.due = self.due.min(now.plus(tupdate));
        self.probability = self.probability.min(ceiling);
    }
}
