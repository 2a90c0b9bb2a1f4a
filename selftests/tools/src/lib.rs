// SPDX-License-Identifier: GPL-2.0

//! Swaps the modules that the lab and the benchmark compare.

use anyhow::{ensure, Context, Result};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

fn run(program: &str, argument: &str) -> Result<()> {
    let output = Command::new(program)
        .arg(argument)
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", complaint.trim());
    Ok(())
}

/// Loads a module from the folder that `DUALPI2_MODULES` names.
fn insert_module(file: &str) -> Result<()> {
    let folder = env::var("DUALPI2_MODULES")
        .with_context(|| format!("set DUALPI2_MODULES to the folder that holds {file}"))?;
    run("insmod", &format!("{folder}/{file}"))
}

/// Makes `dualpi2` mean mainline's qdisc, or ours, which `tc` loads by itself.
pub fn choose_dualpi2(mainline: bool) -> Result<()> {
    if let Ok(version) = fs::read_to_string("/sys/module/sch_dualpi2/version") {
        if version.starts_with("rust-") != mainline {
            return Ok(());
        }
        unload_dualpi2(Duration::from_secs(10))?;
    }
    if mainline {
        insert_module("mainline/sch_dualpi2.ko")?;
    }
    Ok(())
}

/// Namespaces go in the background, and hold the module until then.
pub fn unload_dualpi2(patience: Duration) -> Result<()> {
    let start = Instant::now();
    while start.elapsed() < patience {
        match fs::read_to_string("/sys/module/sch_dualpi2/refcnt") {
            Err(_) => return Ok(()),
            Ok(users) if users.trim() == "0" => break,
            Ok(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
    run("rmmod", "sch_dualpi2")
}
