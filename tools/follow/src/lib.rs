// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-apply follow`: keeps the rates of a line whose capacity varies.
//!
//! ```text
//! the tap ─ hosts.rs, split.rs ── queues ─ line.rs ─┐
//!                                                   ├─ controller.rs, episode.rs, capacity.rs ─ a rate ─ shaper.rs
//! shaper.rs ─ meter.rs ── loads ─ direction.rs ─────┘
//! ```
//!
//! This file has the loop, and the numbers that the parts share. Times are in seconds, and sizes in bits.

#![forbid(unsafe_code)]

mod capacity;
mod controller;
mod direction;
mod episode;
mod follower;
mod hosts;
mod line;
mod meter;
mod reflectors;
mod shaper;
mod split;
mod status;
#[cfg(test)]
mod tests;

pub use status::status;

use anyhow::{Context, Result};
use dualpi2_device::lock::Lock;
use dualpi2_device::state::State;
use dualpi2_device::warn;
use dualpi2_line::auto::{memory, SHARE};
use dualpi2_line::Config;
use dualpi2_netlink::Socket;
use dualpi2_records::{save, tell, Estimates};
use follower::Follower;
use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

/// The rates are set once in RFC 9332's typical round trip (appendix A.1). No news comes faster.
const STEP: f64 = 0.025;
/// The queue that is let be, which is CoDel's target (RFC 8289, section 4.3).
const TARGET: f64 = 0.005;
/// A full-sized packet.
const PACKET: f64 = 12_000.0;
/// Senders have answered a change within TCP's least retransmission timeout (RFC 6298, section 2.4).
const PATIENCE: f64 = 1.0;
/// The longest wait for a report, which must cross a queue of up to [`PATIENCE`]. A cut outlasts its evidence by this.
const EXPIRY: f64 = 2.0 * PATIENCE;
/// What is learnt of a path holds for this long, as does BBR's least round trip.
const MEMORY: f64 = 10.0;
/// What is learnt of a capacity holds for this long. A probe queues for under half a second, which is then under 1% of the time.
const LONG_MEMORY: f64 = 60.0;
/// A direction is full at this part of a rate, as Cubic alone falls no lower (RFC 9438, section 4.6).
const FULL: f64 = 0.7;
/// The margin taken twice. A queue drains at this part of the capacity, and a line that delivers less has fallen.
const LOW: f64 = SHARE * SHARE;
/// Halfway from [`SHARE`] to the capacity. A direction that carries more is not at rest.
const BRIM: f64 = (1.0 + SHARE) / 2.0;
/// A load, and a host's part of it, are taken over this time. At 1 Mb/s that is 20 packets, which tell [`BRIM`] from rest.
const RECENT: f64 = 0.25;
/// Two such times tell a burst from a rate that is kept up, and a gap in the traffic from its end.
const SUSTAINED: f64 = 2.0 * RECENT;

/// In steps: how often the estimates are published, and how often the last good rates are kept.
const PUBLISH: u64 = (SUSTAINED / STEP) as u64;
const KEEP: u64 = (LONG_MEMORY / STEP) as u64;

/// Publishes the estimates, and says when a direction first becomes blind.
fn publish(
    interface: &str,
    config: &Config,
    estimates: &Estimates,
    has_told: &mut [bool; 2],
) -> Result<()> {
    for ((direction, estimate), has_told) in estimates.directions().into_iter().zip(has_told) {
        if estimate.is_some_and(|it| it.is_blind) && !std::mem::replace(has_told, true) {
            tell(format!(
                "dualpi2-apply: {interface}: {}",
                status::remedy(direction, config)
            ));
        }
    }
    save(&Estimates::file(interface), estimates)
}

/// Fails only if the file cannot be written. It gives none if another process follows.
fn become_the_follower(interface: &str) -> Result<Option<Flock<File>>> {
    let path = memory::follower_file(interface);
    let open = || {
        File::options()
            .create(true)
            .append(true)
            .mode(0o600)
            .open(&path)
    };
    let file = fs::create_dir_all(path.with_file_name(""))
        .and_then(|()| open())
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(Flock::lock(file, FlockArg::LockExclusiveNonblock).ok())
}

/// Why [`run`] has returned.
pub enum Outcome {
    /// The interface was stopped, or a reload took `bandwidth auto` away.
    Ended,
    NotAsked,
    NotStarted,
    FollowedAlready,
}

/// The follower that an interface and its file call for, or why there is none.
fn prepare(
    socket: &Socket,
    interface: &str,
    file: &Path,
    now: f64,
) -> Result<Result<(Follower, Config), Outcome>> {
    let state = State::read(socket, interface)?;
    if !state
        .interface
        .iter()
        .chain(&state.ifb)
        .any(|device| device.our_root().is_some())
    {
        return Ok(Err(Outcome::NotStarted));
    }
    let config = Config::read(file)?;
    if !config.is_followed() {
        return Ok(Err(Outcome::NotAsked));
    }
    Ok(Ok((Follower::new(socket, &state, &config, now)?, config)))
}

pub fn run(interface: &str, file: &Path) -> Result<Outcome> {
    let (socket, began, mut has_told) = (Socket::open()?, Instant::now(), [false; 2]);
    let now = || began.elapsed().as_secs_f64();
    let (mut follower, mut config) = match prepare(&socket, interface, file, now())? {
        Ok(prepared) => prepared,
        Err(outcome) => return Ok(outcome),
    };
    let Some(marker) = become_the_follower(interface)? else {
        return Ok(Outcome::FollowedAlready);
    };
    let mut changed_at = marker.metadata()?.modified()?;
    for step in 0.. {
        std::thread::sleep(Duration::from_secs_f64(STEP));
        // A `start` or a `stop` is never under way during a step.
        let _lock = Lock::take()?;
        if std::mem::replace(&mut changed_at, marker.metadata()?.modified()?) != changed_at {
            match prepare(&socket, interface, file, now())? {
                Ok(prepared) => (follower, config) = prepared,
                Err(_) => break,
            }
            publish(interface, &config, &follower.estimates(), &mut has_told)?;
            continue;
        }
        follower.step(&socket, now()).with_context(|| format!("cannot keep the rates of {interface}; `dualpi2-apply status {interface}` says what has changed"))?;
        if step % PUBLISH == 0 {
            publish(interface, &config, &follower.estimates(), &mut has_told)?;
        }
        if step % KEEP == 0 {
            memory::keep(interface, &follower.estimates())
                .unwrap_or_else(|error| warn(format!("{error:#}")));
        }
    }
    let _ = (
        memory::keep(interface, &follower.estimates()),
        fs::remove_file(Estimates::file(interface)),
    );
    Ok(Outcome::Ended)
}
