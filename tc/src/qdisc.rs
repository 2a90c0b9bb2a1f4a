// SPDX-License-Identifier: GPL-2.0

//! Our qdiscs, by name.

use dualpi2_core::ppv::control::Kind;
use dualpi2_core::uapi::{self, table::Table};

/// One of our qdiscs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Qdisc {
    DualPi2,
    /// Its options and its classes' are those of `dualpi2`, and a few more.
    Tree,
    Ppv(Kind),
}

impl Qdisc {
    pub const ALL: [Self; 5] = [
        Self::DualPi2,
        Self::Tree,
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
            Self::Tree => "dualpi2_tree",
            Self::Ppv(Kind::Csaqm) => "csaqm",
            Self::Ppv(Kind::PvPie) => "pvpie",
            Self::Ppv(Kind::PvMark) => "pvmark",
        }
    }

    pub fn table(self) -> &'static Table {
        match self {
            Self::DualPi2 | Self::Tree => &uapi::dualpi2::TABLE,
            Self::Ppv(kind) => kind.table(),
        }
    }
}
