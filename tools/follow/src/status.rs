// SPDX-License-Identifier: GPL-2.0

//! What `dualpi2-apply status` says of a line with `bandwidth auto`.

use crate::{MEMORY, SHARE};
use anyhow::{bail, Context, Result};
use dualpi2_line::auto::memory;
use dualpi2_line::Config;
use dualpi2_records::{Estimate, Estimates};
use std::io::{stdout, Write};
use std::path::PathBuf;

/// What to do about a direction that is blind.
pub fn remedy(direction: &str, config: &Config) -> String {
    let help = match config.reflectors.is_empty() {
        true => "add `reflectors` to the file: hosts beyond the line that answer ping",
        false => "none of the `reflectors` answers across this interface, so list others that answer ping",
    };
    format!("the rate {direction} is a guess, as its traffic shows no round trips; {help}")
}

fn describe(direction: &str, estimate: &Estimate) -> String {
    let [latest, usual] = [estimate.latest, estimate.capacity].map(|it| it / 1e6);
    if !estimate.is_measured {
        return format!("The capacity {direction} is unknown, as the line has not been seen to fill. The rate is {:.2} Mb/s.", estimate.rate / 1e6);
    }
    let mean = match latest.min(usual) < SHARE * latest.max(usual) {
        true => format!(" ({usual:.2} over the last {MEMORY} s of load)"),
        false => String::new(),
    };
    let carried = format!("The line last carried {latest:.2} Mb/s {direction}{mean}");
    let queues = format!("{carried}, and queues {:.0} ms", estimate.delay * 1e3);
    match estimate.fixed_rate {
        _ if estimate.is_blind => format!("{carried}. Its queue is unknown, so no fixed rate is safe."),
        Some(rate) => format!("{queues}. A safe fixed rate is \"bandwidth {:.0}kbit\".", (rate / 1e3).floor()),
        None => format!("{queues}. It has not been seen to stay steady under load, so no fixed rate is safe yet."),
    }
}

/// What the follower goes by that the file does not say. The qdiscs show none of it.
fn differences(estimates: &Estimates, config: &Config) -> Vec<&'static str> {
    let reflectors = estimates.reflectors.iter().map(|it| &it.0);
    let followed = estimates.directions().map(|(_, it)| it?.bounds);
    let asked = config
        .directions()
        .map(|(_, it)| it?.auto.map(|it| [it.least, it.most]));
    let differences = [
        (!reflectors.eq(&config.reflectors)).then_some("its reflectors"),
        (followed != asked).then_some("the bounds of its rates"),
    ];
    differences.into_iter().flatten().collect()
}

/// Prints the follower's estimates, and returns what `start` would change in it. Fails if there is no follower, or if it is blind.
pub fn status(interface: &str, config: &Config) -> Result<Vec<String>> {
    let estimates = Estimates::current(interface).with_context(|| {
        format!("the rates stand still, as `dualpi2-apply follow {interface}` is not running")
    })?;
    // For one step after a `start`, the follower has yet to read the file.
    let modified = |file: PathBuf| file.metadata().and_then(|it| it.modified()).ok();
    if modified(Estimates::file(interface)) > modified(memory::follower_file(interface)) {
        if let differences @ [_, ..] = &differences(&estimates, config)[..] {
            return Ok(vec![format!(
                "give the follower {}",
                differences.join(" and ")
            )]);
        }
    }
    let mut blind = Vec::new();
    for (direction, estimate) in estimates.directions() {
        if let Some(estimate) = estimate {
            writeln!(stdout(), "{}", describe(direction, &estimate))?;
            blind.extend(estimate.is_blind.then_some(direction));
        }
    }
    for (address, answers) in estimates.reflectors {
        let verb = if answers {
            "answers"
        } else {
            "does not answer"
        };
        writeln!(
            stdout(),
            "The reflector {address} {verb} across {interface}."
        )?;
    }
    if !blind.is_empty() {
        bail!(remedy(&blind.join(" and "), config));
    }
    Ok(Vec::new())
}

#[test]
fn a_fall_shows_at_once_and_a_guess_is_no_capacity() {
    let fallen = Estimate {
        latest: 2e6,
        capacity: 3.4e6,
        is_measured: true,
        ..Estimate::default()
    };
    assert!(describe("up", &fallen).contains("last carried 2.00 Mb/s up (3.40 over the last 10 s"));
    let guess = Estimate {
        rate: 5e6,
        latest: 5.43e6,
        capacity: 5.43e6,
        ..Estimate::default()
    };
    assert!(!describe("up", &guess).contains("5.43"));
}
