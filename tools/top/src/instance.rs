// SPDX-License-Identifier: GPL-2.0

//! One of our qdiscs at one moment.

use anyhow::Result;
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, TABLE};
use dualpi2_core::uapi::stats::{Counters, Group, Mainline};
use dualpi2_netlink::{word, Message, Socket, ROOT, TCA_OPTIONS, TCA_XSTATS};
use nix::net::if_::if_indextoname;
use std::collections::HashMap;

const TCA_STATS: u16 = 3;

pub const QUEUES: [(Group, &str); 2] = [(Group::L, "l"), (Group::Classic, "c")];

#[derive(Clone, Debug, Default)]
pub struct Instance {
    /// Any bytes but a slash, a colon and white space.
    pub device: Vec<u8>,
    pub handle: u32,
    pub parent: u32,
    /// Whether it is a `csaqm` or a `pvpie`, which have one queue and none of mainline's statistics.
    pub is_ppv: bool,
    /// The packets that wait.
    pub backlog: u32,
    /// The shaper's rate in bytes a second, or zero.
    pub bandwidth: u64,
    pub mainline: Mainline,
    /// Empty from mainline's module.
    pub extension: Vec<u8>,
}

impl Instance {
    /// Every instance in this network namespace, or on one device.
    pub fn all(socket: &Socket, only: Option<u32>) -> Result<Vec<Self>> {
        let mut names = HashMap::new();
        let mut parse = |qdisc: &Message| {
            let statistics = qdisc.attribute(TCA_XSTATS)?;
            let (is_ppv, (mainline, extension), options) = match qdisc.kind().as_str() {
                "dualpi2" => (
                    false,
                    Mainline::parse(statistics)?,
                    qdisc.attribute(TCA_OPTIONS)?,
                ),
                "csaqm" | "pvpie" => (true, (Mainline::default(), statistics), &[][..]),
                _ => return None,
            };
            // A device can vanish between the dump and the question.
            let device = names
                .entry(qdisc.ifindex)
                .or_insert_with(|| if_indextoname(qdisc.ifindex).ok())
                .clone()?
                .into_bytes();
            Some(Self {
                device,
                handle: qdisc.handle,
                parent: qdisc.parent,
                is_ppv,
                backlog: word(qdisc.attribute(TCA_STATS)?, 28)?,
                bandwidth: TABLE.parse_dump(options).ok()?.get(&BANDWIDTH) as u64,
                mainline,
                extension: extension.to_vec(),
            })
        };
        let mut instances = Vec::new();
        socket.each_qdisc(only, |qdisc| instances.extend(parse(&qdisc)))?;
        instances.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
        instances.dedup_by(|a, b| a.key() == b.key());
        Ok(instances)
    }

    /// Default qdiscs all have handle 0, so the parent is part of the identity.
    pub fn key(&self) -> (&[u8], u32, u32) {
        (&self.device, self.parent, self.handle)
    }

    pub fn group(&self, group: Group) -> Option<Counters<'_>> {
        Counters::find(&self.extension, group)
    }

    /// The device's name with all that is not printable ASCII, and `\` and quotes, escaped.
    pub fn device_name(&self) -> String {
        self.device.escape_ascii().to_string()
    }

    pub fn handle_name(&self) -> String {
        format!("{:x}:", self.handle >> 16)
    }

    pub fn parent_name(&self) -> String {
        match self.parent {
            ROOT => "root".into(),
            parent => format!("{:x}:{:x}", parent >> 16, parent & 0xffff),
        }
    }

    pub fn probability(&self) -> f64 {
        f64::from(self.mainline.prob) / f64::from(u32::MAX)
    }
}
