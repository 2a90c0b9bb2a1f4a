// SPDX-License-Identifier: GPL-2.0

//! What was measured. `docs/lab.md` describes the JSON.

use crate::scenario::{Job, Scenario};
use anyhow::{ensure, Result};
use serde::{Deserialize, Serialize};

pub const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub scenario: Scenario,
    pub runs: Vec<Run>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub job: Job,
    pub kernel: String,
    pub utilisation: f64,
    /// The mean rate of a scalable bulk flow over that of a Classic one.
    pub rate_ratio: Option<f64>,
    pub l4s: Option<Traffic>,
    pub classic: Option<Traffic>,
    /// One for each entry of the mix.
    pub groups: Vec<Group>,
    /// What `tc -s -j` showed of the qdisc at the end.
    pub qdisc: serde_json::Value,
    /// With a trace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<LineFigures>,
}

/// Each pair is of the download and the upload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LineFigures {
    /// TCP's payload as a share of the capacity.
    pub goodput: [f64; 2],
    /// What the queues add to a ping's round trip.
    pub ping_mean_ms: f64,
    pub ping_p95_ms: f64,
    /// For each half second after the warm-up.
    pub capacities_mbps: Vec<[f64; 2]>,
    pub rates_mbps: Vec<[f64; 2]>,
}

impl Run {
    /// As `rate_ratio`, for windows: a flow's rate times its round trip with the queue's delay.
    pub fn window_ratio(&self) -> Option<f64> {
        let window = |l4s: bool| {
            let groups = self.job.mix.flows.iter().zip(&self.groups);
            mean(
                groups
                    .filter(|(flow, _)| flow.is_bulk() && flow.is_l4s() == l4s)
                    .flat_map(|(flow, group)| {
                        let round_trip = flow.rtt.unwrap_or(self.job.rtt).seconds()
                            + group.traffic.mean_ms / 1e3;
                        group.mbps.iter().map(move |rate| rate * round_trip)
                    }),
            )
        };
        Some(window(true)? / window(false)?).filter(|ratio| ratio.is_finite())
    }
}

/// The fate of the packets that reached the bottleneck after the warm-up.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Traffic {
    pub packets: u64,
    pub lost: u64,
    pub marked: u64,
    /// Those that left after a later packet of their flow. Older results lack it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reordered: Option<u64>,
    pub mean_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
    /// Delays, each with the share of packets that waited longer.
    pub ccdf: Vec<(f64, f64)>,
}

impl Traffic {
    pub fn percent(&self, part: u64) -> f64 {
        100.0 * part as f64 / self.packets.max(1) as f64
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Group {
    /// Each flow's rate after the warm-up, in Ethernet frames.
    pub mbps: Vec<f64>,
    /// The 1st and 99th percentiles of the same, over all flows and samples. Older results lack them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mbps_percentiles: Option<(f64, f64)>,
    /// For a download, the rate at which each flow's data arrived. All else is of its ACKs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub download_mbps: Option<Vec<f64>>,
    /// With `bytes`, the time that each transfer took without its pauses, if it ended.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub transfer_seconds: Vec<Option<f64>>,
    pub traffic: Traffic,
    /// For a video, the same of its frames. One is lost if any of its packets is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frames: Option<Traffic>,
    /// The whole group's rate and mean delay in each sample, from the start of the warm-up.
    pub series: Vec<(f64, Option<f64>)>,
    pub completions: Vec<Completions>,
}

impl Group {
    pub fn mean_mbps(&self) -> Option<f64> {
        mean(self.mbps.iter().copied())
    }
}

/// The efficiency, or ideal over actual time, of web transfers within a factor of three in size.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Completions {
    pub from_bytes: u64,
    pub count: usize,
    pub mean: f64,
    pub p1: f64,
    pub p99: f64,
}

pub fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

impl Results {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let json: serde_json::Value =
            serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes))?;
        ensure!(
            json["version"] == VERSION,
            "this lab reads results of version {VERSION}, and these say {}",
            json["version"]
        );
        let results: Self = serde_json::from_value(json)?;
        let whole = results
            .runs
            .iter()
            .all(|run| run.groups.len() == run.job.mix.flows.len());
        ensure!(whole, "a run's groups do not match its flows");
        Ok(results)
    }

    /// The text of `results.json`, which also has each run's window ratio.
    pub fn to_json(&self) -> Result<String> {
        let mut json = serde_json::to_value(self)?;
        for (nth, run) in self.runs.iter().enumerate() {
            json["runs"][nth]["window_ratio"] = run.window_ratio().into();
        }
        Ok(json.to_string())
    }

    /// The runs of each mix, rate and RTT.
    pub fn cases(&self) -> impl Iterator<Item = &[Run]> {
        self.runs.chunk_by(|a, b| {
            (&a.job.mix, a.job.rate, a.job.rtt) == (&b.job.mix, b.job.rate, b.job.rtt)
        })
    }

    pub fn all_cells(&self) -> impl Iterator<Item = &[Run]> {
        self.cases().flat_map(cells)
    }
}

/// A case's runs, by qdisc.
pub fn cells(case: &[Run]) -> impl Iterator<Item = &[Run]> {
    case.chunk_by(|a, b| a.job.qdisc == b.job.qdisc)
}
