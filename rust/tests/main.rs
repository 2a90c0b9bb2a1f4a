// SPDX-License-Identifier: GPL-2.0

//! Seeded property tests. A failure names its seed, and `SEED=N` runs that one alone.

mod common {
    mod flow;
    mod header;
    mod meter;
    mod units;
}
mod dualq {
    mod classify;
    mod controller;
    mod drop_early;
    mod scheduler;
    mod signals;
    mod sizes;
}
mod fq {
    mod acks;
    mod flows;
    mod hosts;
    mod round_robin;
    mod tiers;
}
mod ppv {
    mod csaqm;
    mod marker;
    mod options;
    mod pvpie;
}
mod prague;
mod qdisc {
    mod buffers;
    mod changes;
    mod conservation;
    mod gso;
    mod guards;
    mod statistics;
}
mod qprot {
    mod protection;
    mod verdicts;
}
mod sched {
    mod shaper;
    mod shared;
}
mod support;
mod tree {
    mod classes;
    mod memory;
    mod pool;
    mod shares;
    mod steering;
    mod virtual_delay;
}
mod uapi {
    pub mod options;
    mod specification;
}

use fastrand::Rng;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};

fn for_seeds(count: u64, property: impl Fn(&mut Rng)) {
    let only = std::env::var("SEED")
        .ok()
        .map(|seed| seed.parse().expect("SEED is a number"));
    for seed in only.map_or(0..count, |seed| seed..seed + 1) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| property(&mut Rng::with_seed(seed)))) {
            eprintln!("failed with SEED={seed}");
            resume_unwind(panic);
        }
    }
}

/// A number whose size is as random as its digits.
fn any_size(random: &mut Rng, bits: u32) -> u64 {
    let bits = random.u32(1..=bits);
    random.u64(..) >> (64 - bits)
}

#[track_caller]
fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not within {tolerance} of {expected}"
    );
}
