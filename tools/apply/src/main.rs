// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-apply`.

#![forbid(unsafe_code)]

use anyhow::{ensure, Context, Result};
use clap::{Args, Parser};
use dualpi2_apply::{Config, Interface};
use std::convert::Infallible;
use std::io::{stdout, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Applies an interface's dualpi2 configuration, or undoes it.
#[derive(Parser)]
#[command(name = "dualpi2-apply", version = include_str!("../../../VERSION").trim_ascii())]
enum Command {
    /// Apply the configuration, or leave the interface as it was
    Start(Target),
    /// Undo it
    Stop {
        #[arg(value_parser = interface_name)]
        interface: String,
    },
    /// Print what is applied, and fail unless it matches the configuration
    Status(Target),
    /// Check a configuration, and print what it asks for
    Check { file: PathBuf },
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
        let usual = format!("/etc/dualpi2/{}.toml", self.interface);
        self.file.clone().unwrap_or(usual.into())
    }
}

/// systemd turns the hyphens of `dualpi2@br-lan` into slashes, which no interface's name has.
fn interface_name(text: &str) -> Result<String, Infallible> {
    Ok(text.replace('/', "-"))
}

fn read(file: &Path) -> Result<Config> {
    let config = dualpi2_apply::read_up_to(file, 1)
        .and_then(|bytes| Config::parse(&bytes))
        .with_context(|| file.display().to_string())?;
    for warning in config.warnings() {
        eprintln!("dualpi2-apply: warning: {warning}");
    }
    Ok(config)
}

fn status(target: &Target) -> Result<()> {
    let (interface, file) = (Interface::new(&target.interface)?, target.file());
    let [upload, download] = interface.describe()?;
    writeln!(stdout(), "upload: {upload}\ndownload: {download}")?;
    let left = interface.steps_left(Some(&read(&file)?))?.join(", ");
    let file = file.display();
    ensure!(
        left.is_empty(),
        "this differs from {file}; `start` would {left}"
    );
    Ok(writeln!(stdout(), "This matches {file}.")?)
}

fn check(file: &Path) -> Result<()> {
    for (name, options) in read(file)?.directions() {
        match options {
            None => writeln!(stdout(), "{name}: untouched")?,
            Some(options) => {
                let (words, settings) = (options.words().join(" "), options.settings());
                writeln!(stdout(), "{name}: dualpi2 {words}\n  in full: {settings}")?;
            }
        }
    }
    Ok(())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Start(target) => {
            Interface::new(&target.interface)?.apply(Some(&read(&target.file())?), |_| Ok(()))
        }
        Command::Stop { interface } => Interface::new(&interface)?.apply(None, |_| Ok(())),
        Command::Status(target) => status(&target),
        Command::Check { file } => check(&file),
    }
}

fn main() -> ExitCode {
    run(Command::parse())
        .inspect_err(|error| eprintln!("dualpi2-apply: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
