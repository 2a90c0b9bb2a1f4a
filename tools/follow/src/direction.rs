// SPDX-License-Identifier: GPL-2.0

//! One direction of the line: how much it carries, and so whether a reported queue can be its own.

use crate::controller::{Controller, Finding, News, Reading};
use crate::hosts::{Record, Testimony};
use crate::meter::Meter;
use crate::split::Delay;
use crate::{BRIM, SHARE, SUSTAINED};
use dualpi2_records::Estimate;

pub struct Direction {
    pub controller: Controller,
    /// What has passed our side of the modem: sent to it, or received from it.
    pub passed: Meter,
    /// For the upload, what is known to have come out at the far side.
    crossed: Meter,
    /// The highest rate that the upload has kept up with no queue.
    carried: f64,
}

impl Direction {
    pub fn new(controller: Controller) -> Self {
        Self {
            controller,
            passed: Meter::default(),
            crossed: Meter::default(),
            carried: 0.0,
        }
    }

    pub fn add_bits(&mut self, bits: f64, now: f64) {
        self.passed.note(now, self.passed.total() + bits);
    }

    pub fn estimate(&self) -> Estimate {
        let (controller, capacity) = (&self.controller, &self.controller.capacity);
        Estimate {
            rate: controller.rate(),
            capacity: capacity.usual,
            latest: capacity.latest,
            bounds: Some([controller.bounds.least, controller.bounds.most]),
            is_measured: capacity.is_measured,
            fixed_rate: (capacity.is_proven() && !controller.is_blind())
                .then_some(SHARE * capacity.usual.min(capacity.latest)),
            delay: controller.delay(),
            is_blind: controller.is_blind(),
        }
    }

    fn load(&self) -> f64 {
        self.passed.latest(f64::MAX).unwrap_or(0.0)
    }

    /// The part of the capacity that is in use.
    pub fn fullness(&self) -> f64 {
        self.passed.recent() / self.controller.capacity.lowest
    }

    /// Whether the download arrives at the line's rate, as it does while the modem has a queue.
    pub fn is_brimming(&self) -> bool {
        self.load() > BRIM * self.controller.capacity.latest
    }

    /// Whether the upload sends as much as the line is known to carry, and so may be building a queue.
    pub fn is_overrun(&self) -> bool {
        let capacity = &self.controller.capacity;
        let known = match capacity.is_measured {
            true => capacity.latest,
            false => self.carried,
        };
        let is_probing = capacity.is_measured && self.controller.rate().min(self.load()) > known;
        is_probing || self.passed.recent() > BRIM * known
    }

    /// Whether the reported queue is the line's in this direction. A refuted witness is never believed. Otherwise it
    /// takes two of a clean witness, a full direction and a second host; or a line that may be at its capacity.
    pub fn believes(&self, way: usize, testimony: &Testimony) -> bool {
        let (capacity, witness) = (&self.controller.capacity, testimony.witness);
        let grounds = [
            witness.record == Record::Clean,
            self.controller.was_full(testimony.delay.least),
            testimony.is_seconded,
        ];
        // A line that is not known to be steady may be full at any load, and then by the host that has most of it.
        let may_fill = witness.has_filled[way] || !capacity.is_steady();
        let may_be_at_capacity = (witness.shares[way] > 0.5 && may_fill)
            || self.passed.recent() > BRIM * capacity.latest;
        witness.record != Record::Refuted
            && (may_be_at_capacity || grounds.into_iter().filter(|&holds| holds).count() >= 2)
    }

    /// Hosts' word takes nothing from the other traffic, to which flow queueing gives up to half of the rate.
    /// That half has the margin, for bursts.
    pub fn news(&self, way: usize, delay: Delay, testimony: &Testimony) -> News {
        let others = (1.0 - testimony.support[way]).max(0.0) * self.passed.recent();
        News::Delay {
            delay,
            floor: 2.0 * others / SHARE,
            is_seconded: testimony.is_seconded,
        }
    }

    /// `sent_at` is when the packet that the news is of was sent, if this is the upload.
    pub fn step(&mut self, now: f64, news: News, sent_at: Option<f64>) -> Finding {
        let (proven, delivered) = match sent_at {
            Some(sent_at) => (self.note_crossing(news, sent_at), &self.crossed),
            None => (Some(self.passed.proven()), &self.passed),
        };
        let reading = Reading {
            load: self.load(),
            delivered,
            proven,
            news,
        };
        self.controller.step(now, &reading)
    }

    /// The modem's queue is first in, first out: all that was sent before a packet has crossed before it.
    /// If the news times the packet, returns the rate that it proves, which is zero behind a queue.
    fn note_crossing(&mut self, news: News, sent_at: f64) -> Option<f64> {
        let News::Delay { delay, .. } = news else {
            return None;
        };
        let target = self.controller.target();
        let is_clear = delay.most < target;
        let bits = self.passed.count_at(sent_at);
        let bits = bits.filter(|_| is_clear || delay.least > 0.0)?;
        self.crossed.note(sent_at + delay.most, bits);
        // Of what was sent, up to the target's worth may still be in the modem.
        let least_crossed = self.passed.proven() * (1.0 - target / SUSTAINED);
        let proven = match is_clear {
            true => self.crossed.proven().min(least_crossed),
            false => 0.0,
        };
        self.carried = self.carried.max(proven);
        Some(proven)
    }
}
