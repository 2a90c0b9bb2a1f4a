// SPDX-License-Identifier: GPL-2.0

//! One tier of an instance, at one moment.

use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};
use dualpi2_netlink::{Message, TCA_XSTATS};

#[derive(Clone, Debug)]
pub struct Tier {
    /// What follows mainline's structure in its class's statistics.
    pub extension: Vec<u8>,
}

impl Tier {
    pub fn parse(class: &Message) -> Option<Self> {
        let (_, ours) = Mainline::parse(class.attribute(TCA_XSTATS)?)?;
        Counters::find(ours, Group::Tier).map(|_| Self {
            extension: ours.into(),
        })
    }

    pub fn counters(&self) -> Option<Counters<'_>> {
        Counters::find(&self.extension, Group::Tier)
    }

    /// From one, as a firewall mark or a priority names it.
    pub fn number(&self) -> u64 {
        self.counters()
            .and_then(|tier| tier.get(Counter::Tier))
            .unwrap_or(0)
    }

    /// What it is for, if it is one of `count`.
    pub fn name(&self, count: usize) -> String {
        match (self.number(), count) {
            (1, 3 | 4) => "bulk".into(),
            (2, 3 | 4) => "best-effort".into(),
            (3, 4) => "video".into(),
            (3, 3) | (4, 4) => "voice".into(),
            (number, _) => format!("tier-{number}"),
        }
    }
}
