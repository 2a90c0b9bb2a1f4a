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

    pub(crate) fn read(file: &Path, plans: Plans, default_rate: u64) -> Result<Self> {
        let list = read_up_to(file, MAX_MEBIBYTES).and_then(|bytes| List::parse(&bytes, &plans));
        Ok(Self {
            list: list.with_context(|| file.display().to_string())?,
            plans,
            default_rate,
        })
    }
}
