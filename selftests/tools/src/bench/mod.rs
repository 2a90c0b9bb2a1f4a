// SPDX-License-Identifier: GPL-2.0

//! What each qdisc costs, in instructions and in bytes.

mod follower;
mod instances;
mod monitor;
mod packets;
mod subscribers;

use anyhow::{bail, Result};
use dualpi2_testtool::{choose_dualpi2, unload_dualpi2};
use std::{thread, time::Duration};

pub fn run(workloads: &[String]) -> Result<()> {
    let all = [
        "empty",
        "standing",
        "gso",
        "leaves",
        "shaper",
        "gateway",
        "aggregates",
        "options",
        "ppv",
        "memory",
        "scale",
    ]
    .map(String::from);
    // The boot's own work must not be counted.
    thread::sleep(Duration::from_secs(5));
    for workload in if workloads.is_empty() {
        &all[..]
    } else {
        workloads
    } {
        match workload.as_str() {
            "empty" => packets::empty(),
            "standing" => packets::standing(),
            "gso" => packets::gso(),
            "leaves" => packets::leaves(),
            "shaper" => packets::shaper(),
            "gateway" => packets::gateway(),
            "aggregates" => packets::aggregates(),
            "options" => packets::options(),
            "ppv" => packets::ppv(),
            "memory" => instances::memory(),
            // These take longer than all the others together, and so run only if named.
            "follower" => follower::run(),
            "monitor" => monitor::run(),
            "subscribers" => subscribers::run(),
            "scale" => instances::scale(),
            _ => bail!(
                "the workloads are {}, follower, monitor and subscribers",
                all.join(", ")
            ),
        }?;
    }
    Ok(())
}

/// Starts afresh with the module that `line` needs, and returns the line as `tc` takes it.
fn prepare(line: &str, queues: usize) -> Result<String> {
    crate::qdisc::fresh_namespace(queues)?;
    // Tearing the last namespace down must not be counted, and is over once the module is free.
    thread::sleep(Duration::from_secs(1));
    unload_dualpi2(Duration::from_secs(600))?;
    choose_dualpi2(line.contains("mainline"))?;
    Ok(line.replace("mainline", "dualpi2"))
}
