// SPDX-License-Identifier: GPL-2.0

//! Seeded attempts to break the qdiscs. The kernel's own checkers judge the rest.

mod allocations;
mod apply;
mod classes;
mod netlink;
pub mod random;
mod subscribers;
mod tcp;
mod trees;
mod week;

use anyhow::{Context, Result};
use fastrand::Rng;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// Random trees that change under odd packets and dumps
    Trees,
    /// Random edits of a `dualpi2_tree` under odd packets and dumps
    Classes,
    /// Random lists under traffic, of which those who stay must lose nothing
    Subscribers,
    /// A BNG's random week of edits, logins and mishaps, against a model
    Week,
    /// Connections that take Prague up and give it up, on a path that loses and marks
    Tcp,
    /// Mangled netlink attributes
    Netlink,
    /// Each allocation failing in turn
    Allocations,
    /// `dualpi2-apply` after mishaps, with each step failing in turn
    Apply,
}

#[derive(clap::Args)]
pub struct Arguments {
    part: Part,
    /// The first round's seed
    #[arg(long, default_value = "1")]
    seed: u64,
    #[arg(long, default_value = "1000000")]
    rounds: u64,
    /// No round starts after this long
    #[arg(long, default_value = "60")]
    seconds: u64,
    /// The events in a week
    #[arg(long, default_value = "250")]
    events: u64,
    /// Also unload the modules at random
    #[arg(long)]
    unload: bool,
}

/// Whether the kernel's release begins so.
fn linux_is(prefix: &str) -> bool {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").is_ok_and(|it| it.starts_with(prefix))
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(arguments.seconds);
    let seeds = (arguments.seed..)
        .take(arguments.rounds as usize)
        .take_while(|_| Instant::now() < deadline);
    let (mut rounds, mut totals) = (0, [0; 2]);
    for seed in seeds {
        // A crash leaves only the console to tell which round it was.
        std::fs::write(
            "/dev/kmsg",
            format!("<4>stress: round with --seed {seed}\n"),
        )
        .context("cannot write to the kernel's log")?;
        let mut random = Rng::with_seed(seed);
        let counts = match arguments.part {
            // However short the run, some rounds race `shared`.
            Part::Trees => trees::round(&mut random, arguments.unload, seed % 4 == 2),
            Part::Classes => classes::round(&mut random),
            Part::Subscribers => subscribers::round(&mut random),
            Part::Week => week::round(&mut random, arguments.events),
            Part::Tcp => tcp::round(&mut random),
            Part::Netlink => netlink::round(&mut random),
            Part::Apply => apply::round(&mut random),
            Part::Allocations => return allocations::run(),
        };
        let counts = counts.with_context(|| format!("in the round with --seed {seed}"))?;
        (rounds, totals) = (rounds + 1, [totals[0] + counts[0], totals[1] + counts[1]]);
    }
    let names = match arguments.part {
        Part::Trees | Part::Classes | Part::Subscribers => ["commands carried out", "packets"],
        Part::Week => ["events", "packets"],
        Part::Tcp => ["connections", "kilobytes"],
        _ => ["requests taken", "refused"],
    };
    anyhow::ensure!(totals.iter().all(|&total| total > 0), "nothing was tested");
    println!(
        "{rounds} rounds from seed {}: {} {}, {} {}",
        arguments.seed, totals[0], names[0], totals[1], names[1]
    );
    Ok(())
}
