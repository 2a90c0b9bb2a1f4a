// SPDX-License-Identifier: GPL-2.0

//! What `dualpi2-apply follow` makes of a line.

use crate::{load, runtime_folder};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

/// A follower writes them twice a second.
const STALE: Duration = Duration::from_secs(5);

/// One direction's. Rates are in bits a second.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Estimate {
    /// What the shaper is set to.
    pub rate: f64,
    /// What the line has carried on average, in about the last ten seconds that it was busy.
    pub capacity: f64,
    /// The last measure of that.
    pub latest: f64,
    /// The least and the most that the rate may be.
    pub bounds: Option<[f64; 2]>,
    /// Whether a queue has shown that capacity. If not, it is a guess, or the most that has been asked of the line.
    pub is_measured: bool,
    /// A rate that is safe to fix, if the line has been steady.
    pub fixed_rate: Option<f64>,
    /// The queue beyond the shaper, in seconds.
    pub delay: f64,
    /// Whether it is under load, and nothing tells its delay.
    pub is_blind: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Estimates {
    pub upload: Option<Estimate>,
    pub download: Option<Estimate>,
    /// Each with whether it answers.
    #[serde(default)]
    pub reflectors: Vec<(IpAddr, bool)>,
}

impl Estimates {
    pub fn file(interface: &str) -> PathBuf {
        runtime_folder().join(interface).join("estimates")
    }

    /// Those of a follower that is running.
    pub fn current(interface: &str) -> Option<Self> {
        let file = Self::file(interface);
        let age = file
            .metadata()
            .ok()?
            .modified()
            .ok()?
            .elapsed()
            .unwrap_or_default();
        load(&file).filter(|_| age < STALE)
    }

    pub fn directions(&self) -> [(&'static str, Option<Estimate>); 2] {
        [("up", self.upload), ("down", self.download)]
    }
}
