// SPDX-License-Identifier: GPL-2.0

//! What `tc` reads and prints for our qdiscs, without `tc`.

#![forbid(unsafe_code)]

mod dualpi2;
mod parse;
mod ppv;
pub mod show;
mod stats;
pub mod units;

use dualpi2_core::control::ppv::Kind;
use dualpi2_core::uapi::{self, options::Table};
pub use parse::Request;
use show::Shown;

/// One of our qdiscs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qdisc {
    DualPi2,
    Ppv(Kind),
}

impl Qdisc {
    pub const ALL: [Self; 4] = [
        Self::DualPi2,
        Self::Ppv(Kind::Csaqm),
        Self::Ppv(Kind::PvPie),
        Self::Ppv(Kind::PvMark),
    ];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|qdisc| qdisc.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::DualPi2 => "dualpi2",
            Self::Ppv(Kind::Csaqm) => "csaqm",
            Self::Ppv(Kind::PvPie) => "pvpie",
            Self::Ppv(Kind::PvMark) => "pvmark",
        }
    }

    pub fn table(self) -> &'static Table {
        match self {
            Self::DualPi2 => &uapi::dualpi2::TABLE,
            Self::Ppv(kind) => kind.table(),
        }
    }

    /// Reads the words that follow the qdisc's name.
    pub fn parse(self, words: &[&str]) -> Result<Request, String> {
        parse::request(self, words)
    }

    /// Shows the payload of `TCA_OPTIONS`.
    pub fn show_options(self, payload: &[u8]) -> Option<Shown> {
        let values = self.table().parse_dump(payload).ok()?;
        Some(match self {
            Self::DualPi2 => dualpi2::show(&values),
            Self::Ppv(kind) => ppv::show(kind, &values, payload),
        })
    }

    /// Shows the payload of `TCA_XSTATS`.
    pub fn show_stats(self, payload: &[u8]) -> Option<Shown> {
        match self {
            Self::DualPi2 => stats::dualpi2(payload),
            Self::Ppv(_) => Some(stats::ppv(payload)),
        }
    }
}
