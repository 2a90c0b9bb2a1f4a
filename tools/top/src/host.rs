// SPDX-License-Identifier: GPL-2.0

//! One host of an instance that has `per`, at one moment.

use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};
use dualpi2_netlink::{Message, TCA_XSTATS};
use std::net::IpAddr;

#[derive(Clone, Debug, Default)]
pub struct Host {
    /// Its place in the instance's table.
    pub class: u32,
    /// None for all that has no place of its own.
    pub address: Option<IpAddr>,
    /// A host is listed once for each tier that it uses.
    pub tier: Option<u64>,
    pub bytes: u64,
    /// These two wrap.
    pub packets: u32,
    pub drops: u32,
    /// The age of its oldest packet.
    pub delay_ns: u64,
}

impl Host {
    pub fn parse(class: &Message) -> Option<Self> {
        let (_, ours) = Mainline::parse(class.attribute(TCA_XSTATS)?)?;
        let (host, (bytes, packets, drops)) = (Counters::find(ours, Group::Host)?, class.counts()?);
        let delay_ns = host
            .get(Counter::DelayL)
            .max(host.get(Counter::DelayClassic))?;
        Some(Self {
            class: class.handle,
            address: host.address(),
            tier: host.get(Counter::Tier),
            bytes,
            packets,
            drops,
            delay_ns,
        })
    }

    /// What it has done since it was among `earlier`.
    pub fn since(&self, earlier: &[Self]) -> Self {
        // If any of its counters went backwards, it has lost its place and got it again.
        let has_grown = |now: u32, then: u32| now.wrapping_sub(then) < 1 << 31;
        let then = earlier
            .iter()
            .find(|then| (then.class, then.address) == (self.class, self.address));
        let then = then.filter(|then| {
            then.bytes <= self.bytes
                && has_grown(self.packets, then.packets)
                && has_grown(self.drops, then.drops)
        });
        let then = then.cloned().unwrap_or_default();
        Self {
            bytes: self.bytes - then.bytes,
            packets: self.packets.wrapping_sub(then.packets),
            drops: self.drops.wrapping_sub(then.drops),
            ..self.clone()
        }
    }
}
