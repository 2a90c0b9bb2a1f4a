// SPDX-License-Identifier: GPL-2.0

//! The commands for a single line.

use crate::{print_lines, Target};
use anyhow::{bail, ensure, Result};
use dualpi2_device::{warn, Shortfalls};
use dualpi2_follow::{self as follow, Outcome};
use dualpi2_line::{Config, Interface};
use std::path::Path;

pub fn read(file: &Path) -> Result<Config> {
    ensure!(
        !Config::is_for_subscribers(file),
        "{} is for subscribers, whom this build of dualpi2-apply leaves out",
        file.display()
    );
    let config = Config::read(file)?;
    config.warnings().into_iter().for_each(warn);
    Ok(config)
}

pub fn apply(interface: &str, config: Option<&Config>, dry_run: bool) -> Result<Shortfalls> {
    let interface = Interface::new(interface)?;
    if dry_run {
        return print_lines(interface.steps_left(config)?).map(|()| Vec::new());
    }
    interface.apply(config, |_| Ok(()))
}

/// Prints what the devices and rules have matched. If no step is left, prints what the follower knows, and fails unless it is keeping the rates.
pub fn steps_left(target: &Target) -> Result<Vec<String>> {
    let config = read(&target.file())?;
    let interface = Interface::new(&target.interface)?;
    print_lines(interface.matches(&config)?)?;
    let left = interface.steps_left(Some(&config))?;
    if config.is_followed() && left.is_empty() {
        return follow::status(&target.interface, &config);
    }
    Ok(left)
}

pub fn check(file: &Path) -> Result<()> {
    let config = read(file)?;
    let directions = config.directions().map(|(name, options)| match options {
        None => format!("{name}: untouched"),
        Some(options) => format!(
            "{name}: dualpi2 {}\n  in full: {}",
            options.words().join(" "),
            options.settings()
        ),
    });
    let reflectors = config
        .reflectors
        .iter()
        .map(|it| format!("reflector: {it}"));
    print_lines(
        directions
            .into_iter()
            .chain(reflectors)
            .chain(config.describe_priorities()),
    )
}

pub fn follow(target: &Target, if_asked: bool) -> Result<()> {
    let file = target.file();
    let outcome = match Config::is_for_subscribers(&file) {
        true => Outcome::NotAsked,
        false => follow::run(&target.interface, &file)?,
    };
    match outcome {
        Outcome::NotAsked if !if_asked => {
            bail!("{} does not say \"bandwidth auto\"", file.display())
        }
        Outcome::NotStarted if !if_asked => bail!(
            "{0} is not shaped; run `dualpi2-apply start {0}` first",
            target.interface
        ),
        Outcome::FollowedAlready if !if_asked => {
            bail!("{} is being followed already", target.interface)
        }
        _ => Ok(()),
    }
}
