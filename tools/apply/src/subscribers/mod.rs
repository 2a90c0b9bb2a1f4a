// SPDX-License-Identifier: GPL-2.0

//! A shaper for each subscriber of a list, in both directions.

mod builder;
mod finder;
mod htb;
mod list;
pub mod names;
mod places;
mod plans;
mod rate;
mod sheet;
mod standing;
mod steering;
mod tags;
#[cfg(test)]
mod tests;
mod tree;

pub use finder::Finder;
pub use list::{List, Subscriber};
pub use plans::Plans;
pub(crate) use tree::Trees;

use crate::document::read_up_to;
use anyhow::{anyhow, Context, Result};
use std::fs;
use std::path::Path;

const MAX_MEBIBYTES: u64 = 256;

/// As the subscriber sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    Down = 0,
    Up = 1,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Down, Self::Up];

    pub fn name(self) -> &'static str {
        ["down", "up"][self as usize]
    }
}

/// All that an interface's subscribers are to get.
pub struct Service {
    pub list: List,
    plans: Plans,
    /// The bits a second of all that belongs to nobody, in each direction.
    default_rate: u64,
}

impl Service {
    pub(crate) fn default_rate(text: Option<&str>) -> Result<u64> {
        rate::parse(text.unwrap_or("1gbit"), '.').map_err(|cause| anyhow!("default_rate: {cause}"))
    }

    /// What the list leaves out, and what this kernel cannot do for it.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut finders = self.list.subscribers.iter().flat_map(|it| &it.finders);
        let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let is_blind =
            !tags::works_on(&release) && finders.any(|it| matches!(it, Finder::VlanPair(..)));
        let warning = is_blind.then(|| {
            "before Linux 6.12, downloads with two VLAN tags may go to the default class".into()
        });
        self.list.remarks.iter().cloned().chain(warning).collect()
    }

    pub(crate) fn read(file: &Path, plans: Plans, default_rate: u64) -> Result<Self> {
        let list = read_up_to(file, MAX_MEBIBYTES).and_then(|bytes| List::parse(&bytes, &plans));
        Ok(Self {
            list: list.with_context(|| file.display().to_string())?,
            plans,
            default_rate,
        })
    }
}
