// SPDX-License-Identifier: GPL-2.0

//! What one group of counters has counted between two moments.

use dualpi2_core::uapi::histogram::{quantile, upper_edge};
use dualpi2_core::uapi::stats::{Counter, Counter::HistogramRange, Counters};

pub(crate) struct Interval<'a> {
    earlier: Option<Counters<'a>>,
    now: Counters<'a>,
}

impl<'a> Interval<'a> {
    /// If `growing` has gone backwards the counters were reset, and then all that they hold is new.
    pub(crate) fn new(earlier: Option<Counters<'a>>, now: Counters<'a>, growing: Counter) -> Self {
        Self {
            earlier: earlier.filter(|then| then.get(growing) <= now.get(growing)),
            now,
        }
    }

    pub(crate) fn sum(&self, counters: &[Counter]) -> u64 {
        let earlier = |counter| {
            self.earlier
                .and_then(|earlier| earlier.get(counter))
                .unwrap_or(0)
        };
        counters
            .iter()
            .map(|&counter| {
                self.now
                    .get(counter)
                    .unwrap_or(0)
                    .saturating_sub(earlier(counter))
            })
            .sum()
    }

    /// The upper edge of the quantile's bin, in milliseconds.
    pub(crate) fn delay(&self, permille: u64) -> String {
        let range = self.now.get(HistogramRange);
        let earlier = self
            .earlier
            .filter(|earlier| earlier.get(HistogramRange) == range);
        let earlier = earlier
            .into_iter()
            .flat_map(Counters::histogram)
            .chain(std::iter::repeat(0));
        let bins: Vec<_> = self
            .now
            .histogram()
            .zip(earlier)
            .map(|(now, then)| now.saturating_sub(then))
            .collect();
        match range.zip(quantile(&bins, permille)) {
            None => "-".into(),
            Some((range, bin)) => upper_edge(bin, range)
                .map_or(format!(">{}", range as f64 / 1e6), |edge| {
                    format!("{:.2}", edge as f64 / 1e6)
                }),
        }
    }
}
