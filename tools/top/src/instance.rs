// SPDX-License-Identifier: GPL-2.0

//! One of our qdiscs at one moment.

use crate::host::Host;
use crate::tier::Tier;
use anyhow::Result;
use dualpi2_apply::subscribers::names::{self, Name};
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, TABLE, TIERS};
use dualpi2_core::uapi::stats::{Counters, Group, Mainline};
use dualpi2_netlink::{Message, Socket, ROOT, TCA_XSTATS};
use nix::net::if_::if_indextoname;
use std::collections::HashMap;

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
    /// Whose leaf it is, in a tree that `dualpi2-apply` has made.
    pub subscriber: Option<Box<Name>>,
    /// With `per`.
    pub hosts: Vec<Host>,
    pub tiers: Vec<Tier>,
}

/// Who reads the instances. Metrics have no use for the set rate or the hosts.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Table,
    Metrics,
}

impl Instance {
    /// Every instance in this network namespace, or on one device.
    pub fn all(socket: &Socket, only: Option<u32>, reader: Reader) -> Result<Vec<Self>> {
        let mut devices = HashMap::new();
        let mut parse = |qdisc: &Message| {
            let statistics = qdisc.attribute(TCA_XSTATS)?;
            let (is_ppv, (mainline, extension), options) = match qdisc.kind().as_str() {
                "dualpi2" => (false, Mainline::parse(statistics)?, qdisc.options()),
                "csaqm" | "pvpie" => (true, (Mainline::default(), statistics), &[][..]),
                _ => return None,
            };
            // A device can vanish between the dump and the question.
            let (device, subscribers) = devices
                .entry(qdisc.ifindex)
                .or_insert_with(|| {
                    let device = if_indextoname(qdisc.ifindex).ok()?;
                    let subscribers = names::read(&device.to_string_lossy());
                    Some((device.into_bytes(), subscribers))
                })
                .as_mut()?;
            Some(Self {
                device: device.clone(),
                handle: qdisc.handle,
                parent: qdisc.parent,
                is_ppv,
                backlog: qdisc.held()?.0,
                bandwidth: match reader {
                    Reader::Table => TABLE.parse_dump(options).ok()?.get(&BANDWIDTH) as u64,
                    Reader::Metrics => 0,
                },
                mainline,
                extension: extension.to_vec(),
                subscriber: subscribers
                    .get(&qdisc.handle)
                    .filter(|_| qdisc.parent & 0xffff == qdisc.handle >> 16)
                    .cloned()
                    .map(Box::new),
                hosts: Vec::new(),
                tiers: Vec::new(),
            })
        };
        let mut instances = Vec::new();
        let mut with_classes = Vec::new();
        socket.each_qdisc(only, |qdisc| {
            if let Some(instance) = parse(&qdisc) {
                // A subscriber's hosts and tiers are their own affair, and there would be too many.
                let has_tiers = || {
                    TABLE
                        .parse_dump(qdisc.options())
                        .is_ok_and(|options| options.on(&TIERS))
                };
                let shows_hosts = reader == Reader::Table && instance.group(Group::Hosts).is_some();
                if instance.subscriber.is_none() && !instance.is_ppv && (shows_hosts || has_tiers())
                {
                    with_classes.push((instances.len(), qdisc.ifindex));
                }
                instances.push(instance);
            }
        })?;
        for (index, ifindex) in with_classes {
            let instance = &mut instances[index];
            socket.each_below(libc::RTM_GETTCLASS, ifindex, instance.handle, |class| {
                instance.hosts.extend(Host::parse(&class));
                instance.tiers.extend(Tier::parse(&class));
            })?;
        }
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

    /// The subscriber, with what a terminal would obey escaped, or else the parent.
    pub fn place_name(&self) -> String {
        let Some(subscriber) = &self.subscriber else {
            return self.parent_name();
        };
        let whole = format!("{} {}", subscriber.id, subscriber.name);
        let escape = |c: char| match c {
            '\'' | '"' => c.to_string(),
            _ => c.escape_debug().to_string(),
        };
        whole.trim().chars().take(24).map(escape).collect()
    }

    pub fn probability(&self) -> f64 {
        f64::from(self.mainline.prob) / f64::from(u32::MAX)
    }
}
