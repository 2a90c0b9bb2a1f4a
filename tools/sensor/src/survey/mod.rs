// SPDX-License-Identifier: GPL-2.0

//! Measures each side of a shaper apart, for each owner of the traffic that passes it.
//!
//! ```text
//!              near leg              far leg
//!   owner  <------------>  shaper  <---------->  the Internet
//! ```
//!
//! A connection has a *leg* on each side. A leg is timed from a packet's departure, after any qdisc, to its answer's
//! arrival, before any. So neither holds the shaper's own queues, nor its drops. A [`Survey`] draws whole connections,
//! since a retransmission shows only beside the packets before it.

mod assembler;
mod legs;
mod ring;
mod sampler;
mod selection;
mod sequence;
mod sighting;
mod tally;
#[cfg(test)]
mod tests;

pub use legs::{Directory, Owner, Place};
pub use sampler::is_close;
pub use sighting::Sighting;
pub use tally::{Losses, Sample, SideTally, Tally};

use anyhow::Result;
use dualpi2_core::uapi::steering::Key;
use legs::Legs;
use nix::time::ClockId;
use ring::Ring;
use selection::{Selection, MAX_PORT_SUMS};
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

/// A draw of connections lasts this long, which must be many round trips.
const ROUND: Duration = Duration::from_secs(5);
/// A round ends early once it has read so many packets, or has taken 1.5% of a core.
const MAX_PACKETS: u32 = 50_000;
const MAX_CPU: Duration = Duration::from_millis(75);
/// A new filter is compiled, and so costs about a millisecond.
const MIN_FILTER_LIFE: Duration = Duration::from_millis(250);

fn cpu_time() -> Result<Duration> {
    Ok(ClockId::CLOCK_THREAD_CPUTIME_ID.now()?.into())
}

/// One draw of connections.
struct Round {
    share: f64,
    salt: u32,
    began: Instant,
    packets: u32,
    cpu: Duration,
    /// How long it took to use its budget up.
    spent_after: Option<Duration>,
}

impl Round {
    fn new(share: f64) -> Self {
        Self {
            share,
            salt: fastrand::u32(..),
            began: Instant::now(),
            packets: 0,
            cpu: Duration::ZERO,
            spent_after: None,
        }
    }

    /// The part of the budget that is gone.
    fn usage(&self) -> f64 {
        let packets = f64::from(self.packets) / f64::from(MAX_PACKETS);
        packets.max(self.cpu.div_duration_f64(MAX_CPU))
    }

    /// It aims at half the budget. One large connection can take all, so the share moves in bounded steps.
    fn next_share(&self) -> f64 {
        let demand = self.usage() * ROUND.div_duration_f64(self.spent_after.unwrap_or(ROUND));
        (self.share * (0.5 / demand).clamp(1.0 / 32.0, 2.0)).clamp(1.0 / 65_536.0, 1.0)
    }
}

/// The owners of whom everything is taken.
struct Watch {
    owners: Vec<Owner>,
    keys: Vec<Key>,
    /// Those of their latest connections. Beyond NAT or a tag, nothing else in a packet tells whose it is.
    port_sums: VecDeque<u32>,
    has_news: bool,
    selected_at: Instant,
}

impl Watch {
    fn learn(&mut self, port_sum: u32) {
        match self.port_sums.iter().position(|&known| known == port_sum) {
            Some(index) => drop(self.port_sums.remove(index)),
            None => self.has_news = true,
        }
        self.port_sums.push_front(port_sum);
        self.port_sums.truncate(MAX_PORT_SUMS);
    }
}

enum Mode {
    Sampling(Round),
    Watching(Watch),
}

/// Takes packets from every device of the network namespace.
pub struct Survey {
    ring: Ring,
    legs: Legs,
    mode: Mode,
    ignored: Vec<u32>,
}

impl Survey {
    fn open(mode: Mode, directory: &impl Directory) -> Result<Self> {
        let mut this = Self {
            ring: Ring::open()?,
            legs: Legs::default(),
            mode,
            ignored: directory.ifbs().into(),
        };
        this.select().map(|()| this)
    }

    /// Draws as many connections as its budget allows.
    pub fn sample(directory: &impl Directory) -> Result<Self> {
        Self::open(Mode::Sampling(Round::new(1.0)), directory)
    }

    /// Takes all packets of some owners, who are matched by these keys.
    pub fn watch(directory: &impl Directory, owners: Vec<Owner>, keys: Vec<Key>) -> Result<Self> {
        let watch = Watch {
            owners,
            keys,
            port_sums: VecDeque::new(),
            has_news: false,
            selected_at: Instant::now(),
        };
        Self::open(Mode::Watching(watch), directory)
    }

    fn select(&mut self) -> Result<()> {
        let selection = match &mut self.mode {
            Mode::Sampling(round) if round.spent_after.is_some() => return self.ring.pause(),
            Mode::Sampling(round) => Selection::Share(round.share, round.salt),
            Mode::Watching(watch) => {
                (watch.has_news, watch.selected_at) = (false, Instant::now());
                Selection::Matches(&watch.keys, watch.port_sums.make_contiguous())
            }
        };
        self.ring.attach(&selection.program(&self.ignored))
    }

    /// Reads the packets that have passed. Call it before 8,192 have gathered.
    pub fn poll(&mut self, directory: &impl Directory) -> Result<()> {
        let (cpu_before, mut packets) = (cpu_time()?, 0);
        let (legs, mode) = (&mut self.legs, &mut self.mode);
        self.ring.drain(|frame| {
            packets += 1;
            if frame.follows_gap {
                legs.forget();
            }
            let Some(sighting) = Sighting::parse(frame) else {
                return;
            };
            let place = directory.place(&sighting);
            if let (Mode::Watching(watch), Place::Near { owner, .. }) = (&mut *mode, place) {
                match sighting.port_sum() {
                    Some(sum) if watch.owners.contains(&owner) => watch.learn(sum),
                    _ => {}
                }
            }
            legs.see(&sighting, place);
        })?;
        let needs_filter = match &mut self.mode {
            Mode::Watching(watch) => {
                watch.has_news && watch.selected_at.elapsed() > MIN_FILTER_LIFE
            }
            Mode::Sampling(round) => {
                round.packets += packets;
                round.cpu += cpu_time()?.saturating_sub(cpu_before);
                if round.began.elapsed() >= ROUND {
                    let was_whole = round.share == 1.0 && round.spent_after.is_none();
                    *round = Round::new(round.next_share());
                    if !was_whole {
                        self.legs.forget();
                    }
                    !(was_whole && round.share == 1.0)
                } else if round.spent_after.is_none() && round.usage() >= 1.0 {
                    round.spent_after = Some(round.began.elapsed());
                    true
                } else {
                    false
                }
            }
        };
        if needs_filter || self.ignored != directory.ifbs() {
            self.ignored = directory.ifbs().into();
            self.select()?;
        }
        Ok(())
    }

    /// What has been seen of each owner since the last call.
    pub fn take(&mut self) -> HashMap<Owner, Tally> {
        let mut tallies = self.legs.take();
        if let Mode::Watching(watch) = &self.mode {
            tallies.retain(|owner, _| watch.owners.contains(owner));
        }
        tallies
    }
}
