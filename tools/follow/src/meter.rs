// SPDX-License-Identifier: GPL-2.0

//! Rates from a count of bits that grows. Times are in seconds.

use crate::{MEMORY, PACKET, PATIENCE, RECENT, SHARE, STEP, SUSTAINED};
use std::collections::VecDeque;

/// The least time over which a rate is taken: two steps, with half of one to spare for a late timer.
pub const SHORTEST: f64 = 1.5 * STEP;
/// The fewest packets that give a rate well enough to tell a [full](crate::FULL) direction: to within a quarter.
pub const ROUGH: f64 = 4.0;
/// So many packets give a rate to within a quarter of the margin.
pub const PRECISE: f64 = ROUGH / (1.0 - SHARE);

/// What has passed in a time.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub bits: f64,
    pub seconds: f64,
}

impl Span {
    pub fn rate(self) -> f64 {
        self.bits / self.seconds
    }

    /// The part by which the rate may be wrong, as packets are counted whole.
    pub fn error(self) -> f64 {
        PACKET / self.bits
    }
}

/// Times, each with the count by then.
#[derive(Default)]
pub struct Meter(VecDeque<(f64, f64)>);

impl Meter {
    /// A point that is not later than the last is left out.
    pub fn note(&mut self, time: f64, bits: f64) {
        if self
            .0
            .back()
            .is_none_or(|&(last, count)| time > last && bits >= count)
        {
            self.0.push_back((time, bits));
        }
        let expired = self.0.partition_point(|point| time - point.0 > MEMORY);
        self.0.drain(..expired);
    }

    pub fn total(&self) -> f64 {
        self.0.back().map_or(0.0, |point| point.1)
    }

    /// The count at a time between two points.
    pub fn count_at(&self, time: f64) -> Option<f64> {
        let next = self.0.partition_point(|point| point.0 < time);
        let (before, after) = (self.0.get(next.checked_sub(1)?)?, self.0.get(next)?);
        Some(before.1 + (after.1 - before.1) * (time - before.0) / (after.0 - before.0))
    }

    /// From each earlier point to the last, the shortest first.
    fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        let (now, total) = self.0.back().copied().unwrap_or_default();
        self.0.iter().rev().skip(1).map(move |(then, count)| Span {
            bits: total - count,
            seconds: now - then,
        })
    }

    /// The shortest span that has so many seconds and packets, or that is `longest` for want of them.
    fn shortest(&self, seconds: f64, packets: f64, longest: f64) -> Option<Span> {
        self.spans().find(|span| {
            span.seconds
                >= if span.bits < packets * PACKET {
                    longest
                } else {
                    seconds
                }
        })
    }

    /// The latest rate, [roughly](ROUGH). If packets are few, it is taken over `longest` or [`SUSTAINED`].
    pub fn latest(&self, longest: f64) -> Option<f64> {
        self.shortest(SHORTEST, ROUGH, longest.clamp(SHORTEST, SUSTAINED))
            .map(Span::rate)
    }

    /// The latest rate, to within the margin.
    pub fn precise(&self) -> Option<f64> {
        self.shortest(SHORTEST, (1.0 - SHARE).recip(), SUSTAINED)
            .map(Span::rate)
    }

    /// A rate that has been kept up for longer than a link's burst allowance explains. A burst counts less the margin.
    pub fn proven(&self) -> f64 {
        let over = |seconds| {
            self.shortest(seconds, PRECISE, PATIENCE)
                .map_or(0.0, Span::rate)
        };
        over(SUSTAINED).max(SHARE * over(2.0 * SHORTEST))
    }

    /// The rate over [`RECENT`].
    pub fn recent(&self) -> f64 {
        self.within(RECENT).map_or(0.0, Span::rate)
    }

    /// The longest span within so many seconds.
    pub fn within(&self, seconds: f64) -> Option<Span> {
        self.spans()
            .take_while(|span| span.seconds <= seconds)
            .last()
    }
}
