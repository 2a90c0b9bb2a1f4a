// SPDX-License-Identifier: GPL-2.0

//! Keeps the base probability p′, by whichever law was chosen.

use super::curvy_red::CurvyRed;
use super::pi2::Pi2;
use super::signal::Coupling;
use crate::aqm::frame_size::FrameSize;
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{divide, Bytes, Nanos, Pace, Probability};

/// How delay becomes a probability.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Law {
    /// Holds the delay at a target.
    Pi2(Pi2),
    /// Lets the delay grow with the load.
    CurvyRed(CurvyRed),
}

/// What waits in both queues.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// When the oldest packet arrived.
    pub oldest: Option<Nanos>,
    /// The bytes.
    pub bytes: Bytes,
    /// The size of the link's frames.
    pub frame: FrameSize,
}

impl Backlog {
    /// How long so many frames take, at the rate at which it has gathered.
    fn time_for(self, frames: u8, now: Nanos) -> Nanos {
        self.oldest.map_or(Nanos::ZERO, |arrival| {
            let delay = now.since(arrival).times(self.frame.times(frames).into());
            Nanos(divide(delay.0, self.bytes.max(Bytes(1)).into()))
        })
    }
}

/// A law, and the schedule of its updates.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Controller {
    law: Law,
    /// The nanoseconds between updates.
    period: u32,
    due: Nanos,
    probability: Probability,
}

impl Controller {
    /// Starts with no signals. The period is at most 2³² ns.
    pub fn new(law: Law, period: Nanos, now: Nanos) -> Self {
        Self {
            law,
            period: period.0 as u32,
            due: now.plus(period),
            probability: Probability::NEVER,
        }
    }

    /// The time between updates.
    pub fn period(&self) -> Nanos {
        Nanos(self.period.into())
    }

    /// The law, with its settings.
    pub fn law(&self) -> &Law {
        &self.law
    }

    /// The delay that Classic is meant to have. Curvy RED has a few percent of its range.
    pub fn target(&self) -> Nanos {
        match &self.law {
            Law::Pi2(pi2) => pi2.target,
            Law::CurvyRed(red) => red.foot.plus(Nanos(red.slope.range().0 >> 5)),
        }
    }

    /// Whether Classic has all the queue that it needs to keep a link of this pace busy.
    ///
    /// That is from half the target on, so that a flood which is held there leaves p′ at zero. A p′
    /// left over from before it was held counts too: the idleness that follows soon clears it.
    pub fn is_congested(
        &self,
        pace: Pace,
        frame: FrameSize,
        now: Nanos,
        queues: &impl Queues,
    ) -> bool {
        const NOTICEABLE: Probability = Probability(1 << 27);
        let (floor, target) = match &self.law {
            Law::Pi2(pi2) => (frame.times(pi2.floor), pi2.target),
            Law::CurvyRed(_) => (Bytes(0), self.target()),
        };
        let is_slow_link = floor > pace.bytes_in(target.times(2));
        (queues.delay(Queue::Classic, now).times(2) > target && queues.backlog() >= floor)
            || (self.probability > NOTICEABLE && !is_slow_link)
    }

    /// The base probability.
    #[inline]
    pub fn probability(&self) -> Probability {
        self.probability
    }

    /// The base probability that L is coupled to. Only the smoothed one can mean overload.
    #[inline(always)]
    pub fn probability_for_l(
        &self,
        now: Nanos,
        queues: &impl Queues,
        coupling: &Coupling,
    ) -> Probability {
        match &self.law {
            Law::CurvyRed(red)
                if red.couples_instantly && !coupling.is_saturated(self.probability) =>
            {
                let highest = Probability(coupling.saturation().0.saturating_sub(1));
                red.at(queues.delay(Queue::Classic, now)).min(highest)
            }
            _ => self.probability,
        }
    }

    /// When the next update is due.
    pub fn due(&self) -> Nanos {
        self.due
    }

    /// Whether [`Controller::update`] has work to do.
    #[inline]
    pub fn is_due(&self, now: Nanos) -> bool {
        now >= self.due
    }

    /// Makes all due updates, and returns the time that they cover.
    pub fn update(&mut self, now: Nanos, backlog: Backlog, ceiling: Probability) -> Nanos {
        let oldest = backlog.oldest;
        let period = self.period();
        let further = divide(now.since(self.due).0, period.0);
        let count = further.saturating_add(1);
        let elapsed = period.times(count);
        let probability = match &mut self.law {
            Law::Pi2(pi2) => {
                let target = pi2.target.max(backlog.time_for(pi2.floor, now));
                pi2.step(
                    oldest.map_or(Nanos::ZERO, |arrival| self.due.since(arrival)),
                    target,
                    ceiling,
                );
                match oldest {
                    _ if further == 0 => {}
                    Some(_) => pi2.stall(further, period, target, ceiling),
                    None => pi2.coast(further),
                }
                pi2.track_idleness(elapsed, oldest.is_none());
                Probability::from_level(pi2.level)
            }
            Law::CurvyRed(red) => {
                if oldest.is_none() {
                    red.coast(count);
                }
                red.probability()
            }
        };
        self.probability = probability.min(ceiling);
        self.due = self.due.plus(elapsed);
        elapsed
    }

    /// Takes in the delay of a departing packet. The longer of the two queues counts, so that
    /// overload of L alone is seen too.
    #[inline(always)]
    pub fn observe(&mut self, delay: Nanos, now: Nanos, queues: &impl Queues, coupling: &Coupling) {
        if let Law::CurvyRed(red) = &mut self.law {
            let longest = delay
                .max(queues.delay(Queue::Classic, now))
                .max(queues.delay(Queue::L, now));
            self.probability = red.observe(longest).min(coupling.ceiling());
        }
    }

    /// Takes new settings, and carries the state over so that traffic sees no jolt.
    pub fn retune(&mut self, mut law: Law, period: Nanos, now: Nanos, ceiling: Probability) {
        match (&mut law, &self.law) {
            (Law::Pi2(new), Law::Pi2(old)) => {
                (new.level, new.previous, new.idle) = (old.level, old.previous, old.idle)
            }
            (Law::Pi2(new), Law::CurvyRed(old)) => {
                (new.level, new.previous) = (self.probability.level(), old.average)
            }
            (Law::CurvyRed(new), Law::CurvyRed(old)) => new.average = old.average,
            (Law::CurvyRed(new), Law::Pi2(old)) => new.average = old.previous,
        }
        (self.law, self.period) = (law, period.0 as u32);
        self.due = self.due.min(now.plus(period));
        self.probability = self.probability.min(ceiling);
    }

    /// Forgets the past.
    pub fn reset(&mut self) {
        self.probability = Probability::NEVER;
        match &mut self.law {
            Law::Pi2(pi2) => (pi2.level, pi2.previous, pi2.idle) = Default::default(),
            Law::CurvyRed(red) => red.average = Nanos::ZERO,
        }
    }
}
