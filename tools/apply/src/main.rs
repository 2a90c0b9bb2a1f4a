// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-apply`: the same commands for a single line and for a BNG, which a build can leave out.

#![forbid(unsafe_code)]

#[cfg(feature = "bng")]
mod bng;
mod line;
#[cfg(feature = "bng")]
mod subscriber;

use anyhow::{bail, ensure, Result};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Parser};
use dualpi2_device::{bypass, how_to_reload, Shortfalls};
use dualpi2_records::tell;
use std::convert::Infallible;
use std::io::{stdout, BufWriter, Write};
use std::path::PathBuf;
use std::process::ExitCode;

const VERSION: &str = include_str!("../../../VERSION").trim_ascii();
const STEPS_SHOWN: usize = 10;
/// The status of a command that has done what it could. The unit stays active after it.
const FELL_SHORT: u8 = 3;

/// Applies an interface's dualpi2 configuration, or undoes it.
#[derive(Parser)]
#[command(name = "dualpi2-apply", version = VERSION)]
enum Command {
    /// Apply the configuration, or leave the interface as it was
    Start {
        #[command(flatten)]
        target: Target,
        /// Only print the steps that it would take
        #[arg(long)]
        dry_run: bool,
        /// Apply a list even if it removes more than max_removals, and set a damaged store aside
        #[arg(long)]
        force: bool,
    },
    /// Undo it
    Stop {
        #[arg(value_parser = interface_name)]
        interface: String,
        /// Only print the steps that it would take
        #[arg(long)]
        dry_run: bool,
    },
    /// Print what is applied, and fail unless it matches the configuration
    Status(Target),
    /// Keep the rates of an applied interface whose file says "bandwidth auto"
    Follow {
        #[command(flatten)]
        target: Target,
        /// Succeed at once if it does not, or if another process keeps them
        #[arg(long)]
        if_asked: bool,
    },
    /// Keep the devices and rules of an applied interface loaded while the firewall changes
    Watch {
        #[arg(value_parser = interface_name)]
        interface: String,
    },
    /// Record subscribers' usage every 30 seconds, and take RADIUS accounting
    #[cfg(feature = "bng")]
    Account {
        #[command(flatten)]
        target: Target,
        /// Succeed at once if the file is not for subscribers
        #[arg(long)]
        if_asked: bool,
        /// Record the usage once, and end
        #[arg(long)]
        once: bool,
    },
    /// Check a configuration, and print what it asks for
    Check {
        /// A file, or the name of the interface whose file it is
        #[arg(value_parser = PathBufValueParser::new().map(file_or_interface))]
        file: PathBuf,
    },
    /// Change or show one subscriber
    #[cfg(feature = "bng")]
    #[command(subcommand)]
    Subscriber(subscriber::Command),
}

#[derive(Args)]
struct Target {
    #[arg(value_parser = interface_name)]
    interface: String,
    /// [default: /etc/dualpi2/INTERFACE.toml]
    file: Option<PathBuf>,
}

impl Target {
    fn file(&self) -> PathBuf {
        self.file.clone().unwrap_or(file_of(&self.interface))
    }
}

fn file_of(interface: &str) -> PathBuf {
    format!("/etc/dualpi2/{interface}.toml").into()
}

/// The other commands take an interface, so `check` does too.
fn file_or_interface(path: PathBuf) -> PathBuf {
    let is_name = |word: &&str| !word.contains('/') && !word.ends_with(".toml") && !path.is_file();
    let file = path.to_str().filter(is_name).map(file_of);
    file.unwrap_or(path)
}

/// systemd turns the hyphens of `dualpi2@br-lan` into slashes, which no interface's name has.
fn interface_name(text: &str) -> Result<String, Infallible> {
    Ok(text.replace('/', "-"))
}

fn print_lines(lines: impl IntoIterator<Item = impl std::fmt::Display>) -> Result<()> {
    let mut out = BufWriter::new(stdout());
    lines
        .into_iter()
        .try_for_each(|line| writeln!(out, "{line}"))?;
    Ok(out.flush()?)
}

fn start(target: &Target, dry_run: bool, _force: bool) -> Result<Shortfalls> {
    let start = || -> Result<Shortfalls> {
        #[cfg(feature = "bng")]
        if bng::is_for(target)? {
            return bng::start(target, dry_run, _force);
        }
        let shortfalls = line::apply(
            &target.interface,
            Some(&line::read(&target.file())?),
            dry_run,
        )?;
        #[cfg(feature = "bng")]
        if !dry_run {
            bng::retire(&target.interface);
        }
        Ok(shortfalls)
    };
    Ok(start()?
        .into_iter()
        .chain(bypass(&target.interface)?)
        .collect())
}

fn stop(interface: &str, dry_run: bool) -> Result<Shortfalls> {
    #[cfg(feature = "bng")]
    if let Some(shortfalls) = bng::stop(interface, dry_run)? {
        return Ok(shortfalls);
    }
    line::apply(interface, None, dry_run)
}

/// A module of another release has other defaults and options, which `start` cannot change.
fn other_release() -> Option<String> {
    let version = std::fs::read_to_string("/sys/module/sch_dualpi2/version").ok()?;
    let loaded = version.trim().strip_prefix("rust-")?;
    (loaded != VERSION).then(|| {
        let remedy = how_to_reload("sch_dualpi2");
        format!(". The cause may be that the loaded module is {loaded} and this program {VERSION}; {remedy}")
    })
}

fn status(target: &Target) -> Result<()> {
    let (interface, file) = (
        dualpi2_line::Interface::new(&target.interface)?,
        target.file(),
    );
    #[cfg(feature = "bng")]
    let [upload, download] = bng::describe(target, &interface)?;
    #[cfg(not(feature = "bng"))]
    let [upload, download] = interface.describe(|_| Some("subscribers".into()))?;
    writeln!(stdout(), "upload: {upload}\ndownload: {download}")?;
    let steps_left = || {
        #[cfg(feature = "bng")]
        if bng::is_for(target)? {
            return bng::steps_left(target);
        }
        line::steps_left(target)
    };
    let mut left = steps_left()?;
    if let Some(more @ 1..) = left.len().checked_sub(STEPS_SHOWN) {
        left.splice(STEPS_SHOWN.., [format!("and take {more} more steps")]);
    }
    ensure!(
        left.is_empty(),
        "this differs from {}; `start` would {}{}",
        file.display(),
        left.join(", "),
        other_release().unwrap_or_default()
    );
    if let Some(bypass) = bypass(&target.interface)? {
        bail!(bypass);
    }
    Ok(writeln!(stdout(), "This matches {}.", file.display())?)
}

fn run(command: Command) -> Result<Shortfalls> {
    match command {
        Command::Start {
            target,
            dry_run,
            force,
        } => return start(&target, dry_run, force),
        Command::Stop { interface, dry_run } => return stop(&interface, dry_run),
        Command::Status(target) => status(&target)?,
        #[cfg(feature = "bng")]
        Command::Follow {
            target,
            if_asked: true,
        } if bng::is_for(&target)? => {}
        Command::Follow { target, if_asked } => line::follow(&target, if_asked)?,
        Command::Watch { interface } => dualpi2_line::watch(&interface)?,
        #[cfg(feature = "bng")]
        Command::Check { file } if dualpi2_line::Config::is_for_subscribers(&file) => {
            bng::check(&file)?
        }
        Command::Check { file } => line::check(&file)?,
        #[cfg(feature = "bng")]
        Command::Account {
            target,
            if_asked,
            once,
        } => return bng::account(&target, if_asked, once),
        #[cfg(feature = "bng")]
        Command::Subscriber(command) => return command.run(),
    }
    Ok(Vec::new())
}

fn main() -> ExitCode {
    #[cfg(feature = "top")]
    if (std::env::args_os().next()).is_some_and(|name| PathBuf::from(name).ends_with("dualpi2-top"))
    {
        return dualpi2_top::command::main();
    }
    let (messages, code) = match run(Command::parse()) {
        Ok(shortfalls) if shortfalls.is_empty() => (shortfalls, ExitCode::SUCCESS),
        Ok(shortfalls) => (shortfalls, FELL_SHORT.into()),
        Err(error) => (vec![format!("{error:#}")], ExitCode::FAILURE),
    };
    messages
        .iter()
        .for_each(|message| tell(format!("dualpi2-apply: {message}")));
    code
}
