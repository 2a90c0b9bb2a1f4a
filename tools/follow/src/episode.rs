// SPDX-License-Identifier: GPL-2.0

//! A time in which the modem has a queue: the rate that drains it, and what it shows of the capacity.
//! Times are in seconds, and rates in bits a second.

use crate::capacity::Capacity;
use crate::meter::{Meter, Span, SHORTEST};
use crate::split::Delay;
use crate::{BRIM, LOW, PATIENCE, SHARE, STEP, SUSTAINED};

/// A queue is drained in this time, which is CoDel's interval (RFC 8289, section 4.2).
const DRAIN_TIME: f64 = 0.1;
/// A little deeper than Reno's half, which on recorded LTE traces drains the queue of an outage too slowly.
const DEEPEST_CUT: f64 = 0.4;

pub struct Episode {
    /// When the first packet that reported it joined the queue. The modem has been busy since.
    began: f64,
    /// Whether the direction carried about its rate until then.
    pub began_busy: bool,
    longest_delay: f64,
    /// The least delay since the delay last grew, and how often it has. A longer path makes it grow only once.
    trough: f64,
    rises: u32,
    is_rising: bool,
    /// The lowest rate that the last report allows. Once a reflector has spoken, or hosts have kept agreeing, there is none.
    floor: f64,
    agreed_for: f64,
    /// If the rate follows what is delivered rather than the known capacity: when it began to, or the delay last grew.
    cut_at: Option<f64>,
    delivered: Option<Span>,
}

impl Episode {
    pub fn new(began: f64, began_busy: bool) -> Self {
        Self {
            began,
            began_busy,
            longest_delay: 0.0,
            trough: 0.0,
            rises: 0,
            is_rising: false,
            floor: f64::MAX,
            agreed_for: 0.0,
            cut_at: None,
            delivered: None,
        }
    }

    /// Takes in a report. A change of less than `noise` is no rise.
    pub fn note(&mut self, delay: Delay, noise: f64) {
        self.is_rising = delay.least > self.trough + noise;
        self.trough = if self.is_rising {
            delay.most
        } else {
            self.trough.min(delay.most)
        };
        self.rises += u32::from(self.is_rising);
        self.longest_delay = self.longest_delay.max(delay.least);
    }

    /// Slow hosts' own queues often agree for a moment, and the line's agree for as long as they last.
    pub fn set_floor(&mut self, floor: f64, is_seconded: bool) {
        self.agreed_for += if is_seconded { STEP } else { 0.0 };
        let is_lifted = self.floor == 0.0 || self.agreed_for > SUSTAINED;
        self.floor = if is_lifted { 0.0 } else { floor };
    }

    /// The rate that is to follow `rate`, given the queue's delay and what the modem delivers.
    pub fn drain(
        &mut self,
        now: f64,
        queue: f64,
        rate: f64,
        capacity: &Capacity,
        meter: &Meter,
    ) -> f64 {
        // A steady line that still delivers its capacity needs only its margin twice over.
        let gentle = LOW * capacity.latest;
        // A line that is known to vary is followed at once. It was busy before the queue, so that time counts too.
        let (is_quick, busy_for) = (self.began_busy && !capacity.is_steady(), now - self.began);
        let Some(delivered) = meter.latest(if is_quick { f64::MAX } else { busy_for }) else {
            return rate.min(gentle);
        };
        // A steady line is measured until the queue stops growing, as the last reports may come after it has emptied.
        let is_precise = self.delivered.is_some_and(|it| it.error() < 1.0 - SHARE);
        if self.is_rising || !is_precise || !capacity.is_steady() {
            self.delivered = meter.within(busy_for);
        }
        let cut = delivered * (1.0 - queue / DRAIN_TIME).clamp(DEEPEST_CUT, 1.0);
        let cut = cut.max(self.floor.min(gentle));
        // One rise may be a longer path. It takes a second, and two readings of the meter.
        let is_growing = self.rises > 1 && busy_for > 2.0 * SHORTEST;
        let has_fallen = delivered < gentle || !capacity.is_steady();
        let is_due = match self.cut_at {
            Some(_) => self.is_rising,
            None => is_quick || (self.is_rising && is_growing && has_fallen),
        };
        self.cut_at = is_due.then_some(now).or(self.cut_at);
        self.cut_at.map_or(rate.min(gentle), |_| cut)
    }

    /// Whether a report proves the queue shorter than it was. A lower bound alone also falls when answers are sparse.
    pub fn has_shrunk(&self, delay: Delay) -> bool {
        delay.most < self.longest_delay
    }

    /// How long the next report may take, as it must cross the queue.
    pub fn patience(&self) -> f64 {
        PATIENCE + self.longest_delay.min(PATIENCE)
    }

    /// Whether the queue should have gone by now. One that has grown without a cut has not been put to the test.
    pub fn has_outlasted(&self, now: f64) -> bool {
        let since = self.cut_at.or((self.rises == 1).then_some(self.began));
        since.is_some_and(|then| now - then > PATIENCE + self.longest_delay / (1.0 - DEEPEST_CUT))
    }

    /// What the line delivered, if that shows its capacity. `rate` is the last that was set.
    pub fn measure(&self, rate: f64) -> Option<Span> {
        // Without a cut, the line must have delivered more than we let in, or the queue may have been another's.
        let least = if self.cut_at.is_some() {
            self.floor
        } else {
            f64::MAX
        };
        self.delivered
            .filter(|span| span.rate() >= least.min(rate / BRIM))
    }
}
