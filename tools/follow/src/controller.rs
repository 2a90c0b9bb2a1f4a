// SPDX-License-Identifier: GPL-2.0

//! Chooses one direction's rate. Times are in seconds, and rates in bits a second.
//!
//! The rate rests at [`SHARE`] of the capacity. To probe, it stays a little above what is delivered, until the
//! modem has a queue. That [`Episode`] measures the capacity again.

use crate::capacity::Capacity;
use crate::episode::Episode;
use crate::meter::{Meter, Span, PRECISE, SHORTEST};
use crate::split::Delay;
use crate::{EXPIRY, FULL, LOW, MEMORY, PACKET, PATIENCE, RECENT, SHARE, SUSTAINED, TARGET};
use dualpi2_line::auto::Bounds;

/// The part by which a probe exceeds what is delivered: from the least that can be measured, to what still counts as full.
const MIN_HEADROOM: f64 = 1.0 / PRECISE;
const MAX_HEADROOM: f64 = 1.0 / FULL - 1.0;

/// Jitter counts up to the 15 ms of RFC 9332's Classic target (appendix A.1). A longer wait is a queue, whatever its cause.
const MAX_JITTER: f64 = 0.015;
/// A direction is blind once it has been under load with no round trip for as long as a SYN and its first retry take (RFC 6298).
const BLIND_AFTER: f64 = 3.0 * PATIENCE;

/// What is known of the modem's queue at a step.
#[derive(Clone, Copy, Debug)]
pub enum News {
    None,
    /// The rate is not to be cut below `floor` on this word.
    Delay {
        delay: Delay,
        floor: f64,
        is_seconded: bool,
    },
    /// The round trip has a queue, which has been put down to the other direction.
    Suspicion,
}

pub struct Reading<'a> {
    /// What we have let through to the modem, or received from it.
    pub load: f64,
    /// What has come out of the modem's queue.
    pub delivered: &'a Meter,
    /// A rate that the line has been seen to keep up.
    pub proven: Option<f64>,
    pub news: News,
}

pub struct Controller {
    pub bounds: Bounds,
    pub capacity: Capacity,
    rate: f64,
    headroom: f64,
    /// The part of the target that the last delay left.
    room: f64,
    jitter: f64,
    /// The last two delays.
    delays: [f64; 2],
    episode: Option<Episode>,
    /// For how long it has been under load with no word of its delay, and probed so.
    unseen: f64,
    unseen_probe: f64,
    heard_at: f64,
    /// When `unseen` last grew.
    loaded_at: f64,
    /// When it last carried about its rate, and about what the line can.
    busy_at: f64,
    full_at: f64,
    now: f64,
}

/// What a step has found.
#[derive(Debug, PartialEq)]
pub enum Finding {
    Nothing,
    /// A delay has outlasted the cut, and so is no queue.
    LongerPath,
}

impl Controller {
    pub fn new(bounds: Bounds, capacity: Capacity, now: f64) -> Self {
        Self {
            bounds,
            capacity,
            rate: bounds.clamp(SHARE * capacity.latest),
            headroom: if capacity.is_measured {
                MIN_HEADROOM
            } else {
                MAX_HEADROOM
            },
            room: 1.0,
            jitter: 0.0,
            delays: [0.0; 2],
            episode: None,
            unseen: 0.0,
            unseen_probe: 0.0,
            heard_at: now,
            loaded_at: f64::MIN,
            busy_at: f64::MIN,
            full_at: f64::MIN,
            now,
        }
    }

    pub fn rate(&self) -> f64 {
        self.rate
    }

    pub fn delay(&self) -> f64 {
        self.delays[1]
    }

    pub fn has_queue(&self) -> bool {
        self.episode.is_some()
    }

    /// Whether it carried about what the line can just before a queue of this delay began.
    pub fn was_full(&self, delay: f64) -> bool {
        self.now - self.full_at < SUSTAINED + delay
    }

    pub fn is_blind(&self) -> bool {
        self.unseen > BLIND_AFTER && self.now - self.loaded_at < MEMORY
    }

    /// The delay that is let be. Jitter that is spread evenly reaches twice its mean.
    pub fn target(&self) -> f64 {
        TARGET + PACKET / self.rate + 2.0 * self.jitter
    }

    pub fn step(&mut self, now: f64, reading: &Reading) -> Finding {
        let elapsed = (now - std::mem::replace(&mut self.now, now)).min(PATIENCE);
        let is_busy = reading.load > FULL * self.rate.min(self.capacity.latest);
        if is_busy {
            self.busy_at = now;
        }
        // A line that has never been measured may be full at far less than its rate.
        let part = if self.capacity.is_measured {
            LOW
        } else {
            1.0 - FULL
        };
        if reading.load > part * self.rate.min(self.capacity.latest) {
            (self.unseen, self.loaded_at) = (self.unseen + elapsed, now);
        }
        if reading.load > FULL * self.rate.min(self.capacity.lowest) {
            self.full_at = now;
        }
        if is_busy || self.has_queue() {
            self.capacity.age(elapsed);
        }
        reading
            .proven
            .into_iter()
            .for_each(|rate| self.capacity.raise(rate));
        self.hear(reading, elapsed);
        let mut finding = Finding::Nothing;
        match &self.episode {
            Some(episode) if now - self.heard_at > episode.patience() => {
                self.episode = None;
                self.rest();
            }
            Some(episode) if episode.has_outlasted(now) => {
                (self.episode, finding) = (None, Finding::LongerPath);
                self.rest();
            }
            Some(_) => {}
            None => self.probe(reading, elapsed),
        }
        self.rate = self.bounds.clamp(self.rate);
        finding
    }

    fn rest(&mut self) {
        (self.rate, self.unseen_probe) = (SHARE * self.capacity.latest, 0.0);
    }

    fn hear(&mut self, reading: &Reading, elapsed: f64) {
        // A queue ends at half the delay at which it began, so that noise does not end it and begin another.
        let target = self.target();
        let threshold = if self.has_queue() {
            target / 2.0
        } else {
            target
        };
        let has_shrunk = |delay| self.episode.as_ref().is_none_or(|it| it.has_shrunk(delay));
        match reading.news {
            News::Delay {
                delay,
                floor,
                is_seconded,
            } if delay.least > threshold => {
                self.note_jitter(delay.most, elapsed);
                self.drain(delay, floor, is_seconded, reading.delivered);
            }
            News::Delay { delay, .. }
                if delay.most < target || (delay.least > 0.0 && has_shrunk(delay)) =>
            {
                self.note_jitter(delay.most, elapsed);
                self.end_episode();
                self.room = (1.0 - delay.most / target).max(0.0);
            }
            // A cut is taken back only to a rate that is known to be safe.
            News::Suspicion if !self.has_queue() || self.capacity.is_steady() => {
                if self.episode.take().is_some() {
                    self.rest();
                }
                if self.rate > self.capacity.latest {
                    self.capacity.give_up();
                    self.rest();
                }
                self.room = 0.0;
            }
            _ => return,
        }
        (self.heard_at, self.unseen) = (self.now, 0.0);
    }

    /// A queue rises and falls smoothly, and jitter zigzags.
    fn note_jitter(&mut self, delay: f64, elapsed: f64) {
        let [before, last] = self.delays;
        let (one, other) = (last - before, delay - last);
        let zigzag = if one * other < 0.0 {
            one.abs().min(other.abs())
        } else {
            0.0
        };
        self.jitter += (zigzag.min(MAX_JITTER) - self.jitter) * elapsed / EXPIRY;
        self.delays = [last, delay];
    }

    fn drain(&mut self, delay: Delay, floor: f64, is_seconded: bool, meter: &Meter) {
        let (began, noise) = (self.now - delay.least, self.target() / 2.0);
        let episode = self
            .episode
            .get_or_insert(Episode::new(began, began - self.busy_at < SHORTEST));
        episode.note(delay, noise);
        episode.set_floor(floor, is_seconded);
        self.rate = episode.drain(
            self.now,
            delay.least - self.jitter,
            self.rate,
            &self.capacity,
            meter,
        );
    }

    fn end_episode(&mut self) {
        let Some(episode) = self.episode.take() else {
            return;
        };
        let before = self.capacity.latest;
        match episode.measure(self.rate) {
            Some(span) => self.capacity.measure(Span {
                bits: span.bits.max(self.bounds.least * span.seconds),
                ..span
            }),
            None if episode.began_busy => self.capacity.give_up(),
            None => {}
        }
        // The next probe is as bold as the last measures have been surprising: their geometric mean, or half the last.
        let surprise = (self.capacity.latest - before).abs() / self.capacity.latest.max(before);
        self.headroom = (self.headroom * surprise)
            .sqrt()
            .max(surprise / 2.0)
            .clamp(MIN_HEADROOM, MAX_HEADROOM);
        self.rest();
    }

    fn probe(&mut self, reading: &Reading, elapsed: f64) {
        if self.now - self.heard_at.min(self.busy_at) > EXPIRY {
            self.capacity.expire();
            self.room = 1.0;
            self.rate = self.rate.max(SHARE * self.capacity.latest);
        }
        if self.now - self.busy_at > PATIENCE {
            self.rate = SHARE * self.capacity.usual.min(self.capacity.latest);
        }
        if !self.capacity.may_probe() || self.now - self.busy_at > SUSTAINED {
            return;
        }
        // With no word of the delay, a probe ends when what is delivered stops growing. A load that is taken over
        // `RECENT` is unseen once most of that time is.
        let is_above = self.rate.min(reading.load / FULL) > self.capacity.latest;
        if is_above && self.now - self.heard_at > RECENT / 2.0 {
            self.unseen_probe += elapsed;
        }
        self.unseen_probe = self.unseen_probe.min(self.capacity.steady_for());
        if self.unseen_probe > PATIENCE {
            self.capacity.give_up_blind();
            self.headroom = 1.0 - SHARE;
            return self.rest();
        }
        let delivered = if self.capacity.is_steady() {
            reading.delivered.precise()
        } else {
            reading.delivered.latest(f64::MAX)
        };
        let Some(delivered) = delivered.filter(|_| reading.proven.is_some()) else {
            return;
        };
        if reading.load > FULL * self.rate {
            // The headroom doubles as senders answer, as in slow start. What is delivered beyond the last capacity counts at once.
            let surprise = delivered / self.capacity.tested - 1.0;
            self.headroom = (self.headroom * (elapsed / PATIENCE).exp2())
                .max(surprise)
                .min(MAX_HEADROOM);
        }
        self.rate = self.rate.max(delivered * (1.0 + self.headroom * self.room));
    }
}
