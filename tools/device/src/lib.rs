// SPDX-License-Identifier: GPL-2.0

//! What is on an interface and its IFB, and the steps that change it. A single line and a BNG both build on this.

#![forbid(unsafe_code)]

pub mod claim;
pub mod filter;
mod ifb;
pub mod lock;
mod offload;
mod options;
pub mod preflight;
pub mod state;
pub mod step;
pub mod transaction;

pub use ifb::Hook;
pub use offload::bypass;
pub use options::parse_options;

use std::fmt::Display;

/// Is told of each step before it is taken, and can fail it. Tests use that.
pub type Observer<'a> = &'a mut dyn FnMut(&dyn Display) -> anyhow::Result<()>;

/// What is still amiss once a command has left the interface shaped, each in a sentence.
pub type Shortfalls = Vec<String>;

/// What to do about a loaded module that is not of this release.
pub fn how_to_reload(module: &str) -> String {
    format!("reboot, or stop each interface and run `rmmod {module}`")
}

/// Tells the user of something that does not stop the run.
pub fn warn(warning: impl Display) {
    dualpi2_records::tell(format!("dualpi2-apply: warning: {warning}"));
}
