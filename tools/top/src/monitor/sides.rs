// SPDX-License-Identifier: GPL-2.0

//! The figures of the two sides of the shaper, from the sensor's latest tallies.

use dualpi2_sensor::survey::{is_close, Losses, Sample, SideTally, Tally};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// A figure that has too few samples in the window reaches back this far for more.
const MAX_AGE: Duration = Duration::from_secs(300);
/// With fewer, a figure is unknown. One sample in 20 lies above a p95.
const MIN_FOR_MEDIAN: usize = 5;
const MIN_FOR_P95: usize = 20;
const MIN_PACKETS: usize = 100;
/// A tally is thinned to so many, which bounds the memory.
const MAX_SAMPLES: usize = 256;
/// A subscriber who is watched has far more samples than the others, and must not outweigh them in a node.
const MAX_SAMPLES_UPWARD: usize = 8;

/// In seconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct RoundTrip {
    pub median: f64,
    pub p95: Option<f64>,
    /// The median of what lies above each connection's shortest.
    pub queue: f64,
    /// Whether all its samples lie in the window.
    pub is_fresh: bool,
    /// Whether the median may be much shorter. There is then no p95.
    pub is_bound: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Loss {
    pub counts: Losses,
    pub is_fresh: bool,
}

impl Loss {
    pub fn share(&self) -> f64 {
        self.counts.lost_bytes as f64 / self.counts.bytes as f64
    }
}

/// Each pair is by direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Side {
    /// It may be only a bound. [`Self::measured`] is for showing.
    pub round_trip: Option<RoundTrip>,
    pub losses: [Option<Loss>; 2],
    /// The part of the bytes that has each ECN codepoint.
    pub ecn: [Option<[f64; 4]>; 2],
}

impl Side {
    pub fn measured(&self) -> Option<RoundTrip> {
        self.round_trip.filter(|it| !it.is_bound)
    }
}

fn thinned(samples: &[Sample], most: usize) -> impl Iterator<Item = Sample> + '_ {
    let count = samples.len().min(most);
    (0..count).map(move |nth| samples[nth * samples.len() / count])
}

/// Adds a tally to that of a node above.
pub fn add_upward(node: &mut Tally, below: &Tally) {
    for (sum, side) in node.iter_mut().zip(below) {
        sum.samples
            .extend(thinned(&side.samples, MAX_SAMPLES_UPWARD));
        for way in 0..2 {
            sum.losses[way].add(&side.losses[way]);
            sum.ecn[way] = [0, 1, 2, 3].map(|ecn| sum.ecn[way][ecn] + side.ecn[way][ecn]);
        }
    }
}

/// The least figure that is not exceeded for this share of the time.
fn quantile(samples: &mut [Sample], figure: fn(&Sample) -> f32, share: f64) -> Option<f64> {
    samples.sort_unstable_by(|one, other| figure(one).total_cmp(&figure(other)));
    let mut left = share * samples.iter().map(|it| f64::from(it.span)).sum::<f64>();
    let sample = samples.iter().find(|it| {
        left -= f64::from(it.span);
        left <= 0.0
    })?;
    Some(figure(sample).into())
}

/// The newest comes first. Each has the time at which it ended.
#[derive(Default)]
pub struct Tallies(VecDeque<(Instant, Tally)>);

impl Tallies {
    pub fn push(&mut self, mut tally: Tally, now: Instant) {
        for side in &mut tally {
            side.samples = thinned(&side.samples, MAX_SAMPLES).collect();
        }
        self.0.push_front((now, tally));
    }

    pub fn expire(&mut self, now: Instant) {
        self.0
            .truncate(self.0.partition_point(|(then, _)| now - *then < MAX_AGE));
        self.0.shrink_to(2 * self.0.len());
    }

    /// Those of the window, and older ones until their `size` adds up to `wanted`. Tells whether the window had enough.
    fn latest(
        &self,
        side: usize,
        since: Instant,
        wanted: usize,
        size: impl Fn(&SideTally) -> usize,
    ) -> Option<(impl Iterator<Item = &SideTally>, bool)> {
        let fresh = self.0.partition_point(|(then, _)| *then > since);
        let mut sum = 0;
        let last = self.0.iter().position(|(_, tally)| {
            sum += size(&tally[side]);
            sum >= wanted
        })?;
        let tallies = self.0.iter().take(fresh.max(last + 1));
        Some((tallies.map(move |(_, tally)| &tally[side]), last < fresh))
    }

    fn round_trip(&self, side: usize, since: Instant) -> Option<RoundTrip> {
        let (tallies, is_fresh) =
            self.latest(side, since, MIN_FOR_MEDIAN, |it| it.samples.len())?;
        let mut samples = Vec::from_iter(tallies.flat_map(|tally| &tally.samples).copied());
        // Bounds count towards the median, which would otherwise lack the short round trips. A p95 might be one of them.
        let mut median_of = |figure: fn(&Sample) -> f32| quantile(&mut samples, figure, 0.5);
        let (least, median) = (median_of(|it| it.least)?, median_of(|it| it.round_trip)?);
        let queue = median_of(|it| it.queue)?;
        samples.retain(|it| !it.is_bound());
        let is_bound = samples.len() < MIN_FOR_MEDIAN || !is_close(least, median);
        let has_p95 = !is_bound && samples.len() >= MIN_FOR_P95;
        let p95 = has_p95.then(|| quantile(&mut samples, |it| it.round_trip, 0.95));
        Some(RoundTrip {
            median,
            p95: p95.flatten(),
            queue,
            is_fresh,
            is_bound,
        })
    }

    fn loss(&self, side: usize, way: usize, since: Instant) -> Option<Loss> {
        let (tallies, is_fresh) = self.latest(side, since, MIN_PACKETS, |it| {
            it.losses[way].packets as usize
        })?;
        let mut counts = Losses::default();
        tallies.for_each(|tally| counts.add(&tally.losses[way]));
        Some(Loss { counts, is_fresh })
    }

    fn ecn(&self, side: usize, way: usize, since: Instant) -> Option<[f64; 4]> {
        // As many bytes as the smallest packets of TCP would have.
        let (tallies, _) = self.latest(side, since, 40 * MIN_PACKETS, |it| {
            it.ecn[way].iter().sum::<u64>() as usize
        })?;
        let bytes = tallies.fold([0; 4], |sum, it| {
            [0, 1, 2, 3].map(|ecn| sum[ecn] + it.ecn[way][ecn])
        });
        Some(bytes.map(|part| part as f64 / bytes.iter().sum::<u64>() as f64))
    }

    /// The near side and the far one, in the window that began at `since`.
    pub fn sides(&self, since: Instant) -> [Side; 2] {
        [0, 1].map(|side| Side {
            round_trip: self.round_trip(side, since),
            losses: [0, 1].map(|way| self.loss(side, way, since)),
            ecn: [0, 1].map(|way| self.ecn(side, way, since)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_with_too_few_samples_is_unknown_or_reaches_back() {
        let (start, mut tallies) = (Instant::now(), Tallies::default());
        let mut add = |count: u8, second| {
            let mut tally = Tally::default();
            let sample = |nth| Sample {
                round_trip: f32::from(nth),
                least: f32::from(nth),
                queue: 0.0,
                span: 1.0,
            };
            tally[0].samples = (1..=count).map(sample).collect();
            let now = start + Duration::from_secs(second);
            tallies.push(tally, now);
            tallies.expire(now);
            let trip = tallies.sides(now - Duration::from_secs(10))[0].round_trip;
            trip.map(|it| (it.median, it.p95, it.is_fresh))
        };
        assert_eq!(add(4, 10), None);
        assert_eq!(add(1, 100), Some((2.0, None, false)));
        assert_eq!(add(100, 200), Some((50.0, Some(95.0), true)));
        assert_eq!(add(1, 600), None);
    }

    /// The median and the p95 that are shown, of so many samples with each pair of bounds and each span.
    fn shown(kinds: &[(usize, [f32; 2], f32)]) -> Option<(f64, Option<f64>)> {
        let (now, mut tallies, mut tally) = (Instant::now(), Tallies::default(), Tally::default());
        for &(count, [least, round_trip], span) in kinds {
            let sample = Sample {
                round_trip,
                least,
                queue: 0.0,
                span,
            };
            tally[0].samples.extend(vec![sample; count]);
        }
        tallies.push(tally, now);
        let trip = tallies.sides(now)[0].measured()?;
        Some((trip.median, trip.p95))
    }

    #[test]
    fn a_median_goes_by_time() {
        let kinds = [(10, [9.0; 2], 0.05), (5, [8.0; 2], 0.2)];
        assert_eq!(shown(&kinds), Some((8.0, None)));
    }

    #[test]
    fn a_median_is_unknown_if_bounds_could_move_it() {
        let beside = |count, bounds| shown(&[(30, [5.0; 2], 1.0), (count, bounds, 1.0)]);
        assert_eq!(beside(20, [1.0, 9.0]), Some((5.0, Some(5.0))));
        assert_eq!(beside(40, [1.0, 9.0]), None);
        assert_eq!(beside(40, [1.0, 4.0]), None);
        let ramp = [
            (20, [5.0; 2], 1.0),
            (20, [7.0; 2], 1.0),
            (10, [1.0, 9.0], 1.0),
        ];
        assert_eq!(shown(&ramp), None);
    }
}
