// SPDX-License-Identifier: GPL-2.0

//! What each qdisc costs, in instructions and in bytes.

mod instances;
mod packets;

use anyhow::{bail, ensure, Context, Result};
use std::process::Command;
use std::{env, fs, thread, time::Duration};

pub fn run(workloads: &[String]) -> Result<()> {
    let all = [
        "empty", "standing", "gso", "leaves", "shaper", "options", "ppv", "memory", "scale",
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
            "options" => packets::options(),
            "ppv" => packets::ppv(),
            "memory" => instances::memory(),
            "scale" => instances::scale(),
            _ => bail!("the workloads are {}", all.join(", ")),
        }?;
    }
    Ok(())
}

/// Starts afresh with the module that `line` needs, and returns the line as `tc` takes it.
fn prepare(line: &str, queues: usize) -> Result<String> {
    crate::qdisc::fresh_namespace(queues)?;
    // The last namespace goes in the background, and holds the module until then.
    for _ in 0..600 {
        thread::sleep(Duration::from_secs(1));
        if !fs::exists("/sys/module/sch_dualpi2")?
            || Command::new("rmmod")
                .arg("sch_dualpi2")
                .output()?
                .status
                .success()
        {
            break;
        }
    }
    if line.contains("mainline") {
        let module = env::var("DUALPI2_MODULES").context("DUALPI2_MODULES is not set")?
            + "/mainline/sch_dualpi2.ko";
        ensure!(
            Command::new("insmod").arg(module).status()?.success(),
            "cannot load mainline's module"
        );
    }
    Ok(line.replace("mainline", "dualpi2"))
}
