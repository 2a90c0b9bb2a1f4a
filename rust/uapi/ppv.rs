// SPDX-License-Identifier: GPL-2.0

//! The options of `pvmark`, `csaqm` and `pvpie`. `tc-csaqm(8)` describes each.

#![allow(missing_docs)]

use super::dualpi2::{self, MAX_RATE};
use super::netlink::{words, Writer};
use super::options::{options, Spec, Unit::*, Values};
use super::refusal::Refusal;
use super::table::Table;

options! {{
    // These two come first, as for `dualpi2`, so that `Limits` finds them in the values of either.
    LIMIT = dualpi2::LIMIT;
    MEMLIMIT = dualpi2::MEMLIMIT;
    DSCP = Spec::number(3, "dscp", Count, 1, 63).initially(7);
    DEFAULT_VALUE = Spec::number(4, "default_value", Count, 0, 65_535).initially(0).unless(edge);
    EDGE = Spec::switch(5, "edge", &["core", "edge"]);

    // The marker.

    PER = Spec::choice(6, "per", &["flow", "src", "dst"]).unless(core);
    FLOWS = Spec::number(7, "flows", Count, 4, 1 << 20).initially(1024).unless(core);
    AVERAGE = Spec::number(8, "average", Micros, 1000, 1_000_000).initially(100_000).unless(core);
    CLASS = Spec { min: 1, ..Spec::choice(9, "class", CLASS_NAMES) }.initially(2).unless(core);
    // `csaqm`.

    THRESHOLD = Spec::number(11, "threshold", Micros, 1, 4_000_000).initially(20_000);
    MAX_DELAY = Spec::number(12, "max_delay", Micros, 1, 4_000_000).initially(200_000);
    INTERVAL = Spec::number(13, "interval", Micros, 0, 1_000_000).initially(1000);
    CAPACITY = Spec::number(14, "capacity", Rate("auto"), 0, MAX_RATE).initially(0);

    // `pvpie`.

    TARGET = Spec::number(15, "target", Micros, 1, 4_000_000).initially(20_000);
    TUPDATE = Spec::number(16, "tupdate", Micros, 1000, 1_000_000).initially(30_000);
    ALPHA = Spec::number(17, "alpha", Gain, 1, 1 << 20).initially(32);
    BETA = Spec::number(18, "beta", Gain, 1, 1 << 20).initially(320);
    MAX_BURST = Spec::number(19, "max_burst", Micros, 0, 4_000_000).initially(100_000);
    ECN = Spec::switch(20, "ecn", &["noecn", "ecn"]).initially(1);
}}

/// Repeatable: a class as a 64-bit word, then each point's bits per second and value likewise.
pub const TVF: u16 = 10;

pub const CLASS_NAMES: &[&str] = &[
    "",
    "gold",
    "silver",
    "background",
    "voice",
    "5",
    "6",
    "7",
    "8",
];
pub const CLASSES: usize = 8;
pub const MAX_POINTS: usize = 8;

pub const PVMARK: Table = Table {
    specs: &[&LIMIT, &MEMLIMIT, &DSCP, &PER, &FLOWS, &AVERAGE, &CLASS],
    opaque: Some(TVF),
};

pub const CSAQM: Table = Table {
    specs: &[
        &LIMIT,
        &MEMLIMIT,
        &THRESHOLD,
        &MAX_DELAY,
        &INTERVAL,
        &CAPACITY,
        &DSCP,
        &DEFAULT_VALUE,
        &EDGE,
        &PER,
        &FLOWS,
        &AVERAGE,
        &CLASS,
    ],
    opaque: Some(TVF),
};

pub const PVPIE: Table = Table {
    specs: &[
        &LIMIT,
        &MEMLIMIT,
        &TARGET,
        &TUPDATE,
        &ALPHA,
        &BETA,
        &MAX_BURST,
        &ECN,
        &DSCP,
        &DEFAULT_VALUE,
        &EDGE,
        &PER,
        &FLOWS,
        &AVERAGE,
        &CLASS,
    ],
    opaque: Some(TVF),
};

fn core(values: &Values) -> Option<&'static str> {
    (!values.on(&EDGE)).then_some("core")
}

fn edge(values: &Values) -> Option<&'static str> {
    values.on(&EDGE).then_some("edge")
}

/// A class's throughput-value function as `(bits per second, value)` points.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tvf {
    pub class: usize,
    points: [(u64, u32); MAX_POINTS],
    count: usize,
}

impl Tvf {
    /// Checks that the points describe a decreasing function.
    pub fn new(class: u64, given: impl Iterator<Item = (u64, u64)>) -> Result<Self, Refusal> {
        const COUNT: Refusal = Refusal::Invalid("tvf needs 2 to 8 points");
        let class = usize::try_from(class)
            .ok()
            .filter(|class| (1..=CLASSES).contains(class));
        let mut tvf = Self {
            class: class.ok_or(Refusal::Invalid("tvf class must be 1 to 8"))?,
            points: [(0, 0); MAX_POINTS],
            count: 0,
        };
        for (rate, value) in given {
            let value = u32::try_from(value)
                .map_err(|_| Refusal::Invalid("tvf values must be 0 to 4294967295"))?;
            if !(1..=1_000_000_000_000).contains(&rate) {
                return Err(Refusal::Invalid("tvf rates must be 1bit to 1Tbit"));
            }
            if tvf
                .points()
                .last()
                .is_some_and(|last| rate < last.0 || value >= last.1)
            {
                return Err(Refusal::Invalid(
                    "tvf must be decreasing: rates may not fall, and values must",
                ));
            }
            *tvf.points.get_mut(tvf.count).ok_or(COUNT)? = (rate, value);
            tvf.count = tvf.count.saturating_add(1);
        }
        (tvf.count >= 2).then_some(tvf).ok_or(COUNT)
    }

    pub fn parse(payload: &[u8]) -> Result<Self, Refusal> {
        if payload.len() & 15 != 8 {
            return Err(Refusal::Invalid("tvf must hold a class and whole points"));
        }
        let mut words = words(payload);
        let class = words.next().unwrap_or(0);
        Self::new(
            class,
            core::iter::from_fn(|| words.next().zip(words.next())),
        )
    }

    pub fn points(&self) -> &[(u64, u32)] {
        self.points.get(..self.count).unwrap_or_default()
    }

    pub fn write(class: usize, points: &[(u64, u32)], out: &mut Writer<'_>) {
        out.put_with(TVF, |out| {
            out.raw(&(class as u64).to_ne_bytes());
            for &(rate, value) in points {
                out.raw(&rate.to_ne_bytes());
                out.raw(&u64::from(value).to_ne_bytes());
            }
        });
    }
}
