// SPDX-License-Identifier: GPL-2.0

//! Where `dualpi2-apply` keeps what the kernel does not, and its small files.
//!
//! Each interface has a folder under `/run/dualpi2` for what is in force, and one under `/var/lib/dualpi2`
//! for what outlasts a reboot.

#![forbid(unsafe_code)]

mod devices;
mod estimates;

pub use devices::{NamedDevice, NamedDevices};
pub use estimates::{Estimate, Estimates};

use anyhow::{Context, Result};
use serde::{de::DeserializeOwned, Serialize};
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// As systemd names them to a unit.
fn folder(variable: &str, usual: &str) -> PathBuf {
    std::env::var_os(variable).map_or(usual.into(), PathBuf::from)
}

/// Holds a folder for each interface.
pub fn runtime_folder() -> PathBuf {
    folder("RUNTIME_DIRECTORY", "/run/dualpi2")
}

/// Holds a folder for each interface.
pub fn state_folder() -> PathBuf {
    folder("STATE_DIRECTORY", "/var/lib/dualpi2")
}

/// Replaces a file so that a reader sees the old one or the new, and makes its folder if need be.
fn replace(file: &Path, mode: u32, value: &impl Serialize) -> Result<()> {
    let draft = file.with_extension("draft");
    let write = || -> Result<()> {
        file.parent().map(fs::create_dir_all).transpose()?;
        let mut out = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(mode)
            .open(&draft)?;
        out.write_all(&serde_json::to_vec(value)?)?;
        Ok(fs::rename(&draft, file)?)
    };
    write().with_context(|| format!("cannot write {}", file.display()))
}

/// Writes one value, as JSON.
pub fn save(file: &Path, value: &impl Serialize) -> Result<()> {
    replace(file, 0o666, value)
}

/// The same, for the owner's eyes alone.
pub fn save_secret(file: &Path, value: &impl Serialize) -> Result<()> {
    replace(file, 0o600, value)
}

/// Reads it back, if it is there and sound.
pub fn load<T: DeserializeOwned>(file: &Path) -> Option<T> {
    serde_json::from_slice(&fs::read(file).ok()?).ok()
}

/// Writes a line to standard error, which may have been closed.
pub fn tell(line: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "{line}");
}
