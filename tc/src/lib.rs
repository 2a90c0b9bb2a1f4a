// SPDX-License-Identifier: GPL-2.0

//! What `tc` reads and prints for our qdiscs, without `tc`.

#![forbid(unsafe_code)]

mod argument;
mod cake;
mod dualpi2;
mod parse;
mod ppv;
mod qdisc;
mod request;
mod settings;
pub mod show;
mod stats;
mod tree;
pub mod units;

pub use qdisc::Qdisc;
pub use request::{mainline_is_loaded, Request};
pub use settings::Settings;
use show::Shown;
pub use tree::show_entries;

impl Qdisc {
    /// Reads the words that follow the qdisc's name.
    pub fn parse(self, words: &[&str]) -> Result<Request, String> {
        parse::request(self, words)
    }

    /// Shows the payload of `TCA_OPTIONS`.
    pub fn show_options(self, payload: &[u8]) -> Option<Shown> {
        let values = || self.table().parse_dump(payload).ok();
        Some(match self {
            Self::DualPi2 => dualpi2::show(&values()?),
            Self::Tree => tree::show(payload)?,
            Self::Ppv(kind) => ppv::show(kind, &values()?, payload),
        })
    }

    /// Shows the payload of `TCA_XSTATS`.
    pub fn show_stats(self, payload: &[u8]) -> Option<Shown> {
        match self {
            Self::DualPi2 | Self::Tree => stats::dualpi2(payload),
            Self::Ppv(_) => Some(stats::ppv(payload)),
        }
    }
}
