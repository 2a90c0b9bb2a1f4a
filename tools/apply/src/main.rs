// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-apply`.

#![forbid(unsafe_code)]

mod config;
mod interface;

use anyhow::{Context, Result};
use clap::Parser;
use config::Config;
use interface::Interface;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Applies an interface's dualpi2 configuration, or undoes it.
#[derive(Parser)]
#[command(name = "dualpi2-apply")]
enum Command {
    /// Apply the configuration, or leave the interface as it was
    Start {
        interface: String,
        /// [default: /etc/dualpi2/INTERFACE.toml]
        file: Option<PathBuf>,
    },
    /// Undo it
    Stop { interface: String },
    /// Check a configuration, and print what it asks for
    Check { file: PathBuf },
}

fn read(file: &Path) -> Result<Config> {
    dualpi2_apply::read_up_to(file, 1)
        .and_then(|bytes| Config::parse(&bytes))
        .with_context(|| file.display().to_string())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Start { interface, file } => {
            let file = file.unwrap_or(format!("/etc/dualpi2/{interface}.toml").into());
            Interface::new(&interface)?.start(&read(&file)?)
        }
        Command::Stop { interface } => Interface::new(&interface)?.stop(),
        Command::Check { file } => {
            let Config {
                upload, download, ..
            } = read(&file)?;
            for (name, options) in [("upload", upload), ("download", download)] {
                println!(
                    "{name}: {}",
                    options.map_or("untouched".into(), |options| format!(
                        "dualpi2 {}",
                        options.words().join(" ")
                    ))
                );
            }
            Ok(())
        }
    }
}

fn main() -> ExitCode {
    run(Command::parse())
        .inspect_err(|error| eprintln!("dualpi2-apply: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
