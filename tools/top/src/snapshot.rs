// SPDX-License-Identifier: GPL-2.0

//! Reads all that is ours from the kernel.

use crate::host::Host;
use crate::instance::{class_name, Instance, Name};
use crate::node::Node;
use crate::tier::Tier;
use anyhow::Result;
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, TABLE, TIERS};
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::stats::{Counters, Group, Mainline};
use dualpi2_core::uapi::tree;
use dualpi2_netlink::{Message, Socket, TCA_XSTATS};
use dualpi2_records::{is_ifb, members, Estimates, Kind, Label};
use libc::RTM_GETTCLASS;
use nix::net::if_::if_indextoname;
use std::collections::HashMap;

/// Who reads it. Metrics have no use for an instance's set rate or its hosts.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Table,
    Metrics,
}

/// Each list is in the order of its keys.
#[derive(Default)]
pub struct Snapshot {
    pub instances: Vec<Instance>,
    pub nodes: Vec<Node>,
    /// The devices whose rates are being followed.
    pub estimates: Vec<(Vec<u8>, Estimates)>,
}

struct Device {
    name: Vec<u8>,
    /// By cookie, if `dualpi2-apply` has made its tree.
    labels: HashMap<i64, Label>,
    direction: &'static str,
}

impl Device {
    /// It can vanish between the dump and the question.
    fn read(ifindex: u32) -> Option<Self> {
        let name = if_indextoname(ifindex).ok()?;
        let text = name.to_string_lossy();
        let (labels, direction) = (
            members(&text).all().collect(),
            if is_ifb(&text) { "up" } else { "down" },
        );
        Some(Self {
            name: name.into_bytes(),
            labels,
            direction,
        })
    }
}

fn bandwidth(options: &[u8]) -> u64 {
    TABLE
        .parse_dump(options)
        .map_or(0, |values| values.get(&BANDWIDTH) as u64)
}

fn instance(
    device: &Device,
    message: &Message,
    options: &[u8],
    reader: Reader,
) -> Option<Instance> {
    let statistics = message.attribute(TCA_XSTATS)?;
    let is_ppv = matches!(message.kind().as_str(), "csaqm" | "pvpie");
    let (mainline, extension) = if is_ppv {
        (Mainline::default(), statistics)
    } else {
        Mainline::parse(statistics)?
    };
    Some(Instance {
        device: device.name.clone(),
        handle: message.handle,
        parent: message.parent,
        is_ppv,
        backlog: message.held()?.0,
        bandwidth: if reader == Reader::Table && !is_ppv {
            bandwidth(options)
        } else {
            0
        },
        mainline,
        extension: extension.into(),
        ..Instance::default()
    })
}

impl Snapshot {
    /// Of this network namespace, or of one device.
    pub fn take(socket: &Socket, only: Option<u32>, reader: Reader) -> Result<Self> {
        let (mut this, mut devices) = (Self::default(), HashMap::new());
        let (mut with_classes, mut trees) = (Vec::new(), Vec::new());
        socket.each_qdisc(only, |qdisc| match qdisc.kind().as_str() {
            "dualpi2_tree" => trees.push((qdisc.ifindex, qdisc.handle)),
            "dualpi2" | "csaqm" | "pvpie" => {
                let device = devices
                    .entry(qdisc.ifindex)
                    .or_insert_with(|| Device::read(qdisc.ifindex));
                if let Some(instance) = device
                    .as_ref()
                    .and_then(|device| instance(device, &qdisc, qdisc.options(), reader))
                {
                    let has_tiers = || {
                        TABLE
                            .parse_dump(qdisc.options())
                            .is_ok_and(|options| options.on(&TIERS))
                    };
                    let shows_hosts =
                        reader == Reader::Table && instance.group(Group::Hosts).is_some();
                    if !instance.is_ppv && (shows_hosts || has_tiers()) {
                        with_classes.push((this.instances.len(), qdisc.ifindex));
                    }
                    this.instances.push(instance);
                }
            }
            _ => {}
        })?;
        for (index, ifindex) in with_classes {
            let instance = &mut this.instances[index];
            socket.each_below(RTM_GETTCLASS, ifindex, instance.handle, |class| {
                instance.hosts.extend(Host::parse(&class));
                instance.tiers.extend(Tier::parse(&class));
            })?;
        }
        for (ifindex, handle) in trees {
            if let Some(device) = devices
                .entry(ifindex)
                .or_insert_with(|| Device::read(ifindex))
            {
                let (first, mut hosts) = (this.instances.len(), Vec::new());
                socket.each_below(RTM_GETTCLASS, ifindex, handle, |class| {
                    match Host::parse(&class) {
                        Some(host) => hosts.push(host),
                        None => this.add_class(device, &class, reader).unwrap_or_default(),
                    }
                })?;
                // The default class is listed first, and only its hosts are.
                if let Some(default) = this
                    .instances
                    .get_mut(first)
                    .filter(|it| it.parent as u16 == tree::DEFAULT_CLASS)
                {
                    default.hosts = hosts;
                }
            }
        }
        let followed = |device: Device| {
            Some((
                Estimates::current(&String::from_utf8_lossy(&device.name))?,
                device.name,
            ))
        };
        this.estimates = devices
            .into_values()
            .flatten()
            .filter_map(followed)
            .map(|(estimates, name)| (name, estimates))
            .collect();
        this.drop_repeats();
        Ok(this)
    }

    fn add_class(&mut self, device: &Device, class: &Message, reader: Reader) -> Option<()> {
        let options = Attributes(class.options()).first(tree::LEAF)?;
        let label = device.labels.get(
            &tree::TABLE
                .parse_dump(class.options())
                .ok()?
                .get(&tree::COOKIE),
        );
        let mut leaf = instance(device, class, options, reader)?;
        let has_children = Counters::find(&leaf.extension, Group::Node).is_some();
        if has_children || label.is_some_and(|label| label.kind == Kind::Node) {
            self.nodes.push(Node {
                device: leaf.device,
                class: class.handle,
                parent: class.parent,
                name: label.map_or_else(|| class_name(class.handle), |label| label.id.clone()),
                direction: label.map_or("", |_| device.direction),
                bandwidth: bandwidth(options),
                backlog: leaf.backlog,
                extension: if has_children {
                    leaf.extension
                } else {
                    Vec::new()
                },
            });
        // Each further transmit queue has a default class that is used only while a tree is built.
        } else if label.is_some() || device.labels.is_empty() || class.counts()?.0 != 0 {
            (leaf.handle, leaf.parent) = (class.handle & 0xffff_0000, class.handle);
            leaf.subscriber = label.map(|label| {
                Box::new(Name {
                    id: label.id.clone(),
                    name: label.name.clone(),
                    direction: device.direction,
                })
            });
            self.instances.push(leaf);
        }
        Some(())
    }

    /// The kernel resumes a dump by counting, and so can list one twice. A member that moves has two classes for a moment.
    fn drop_repeats(&mut self) {
        self.instances
            .sort_unstable_by(|a, b| (&a.device, &a.subscriber).cmp(&(&b.device, &b.subscriber)));
        self.instances.dedup_by(|a, b| {
            a.subscriber.is_some() && (&a.device, &a.subscriber) == (&b.device, &b.subscriber)
        });
        self.instances
            .sort_unstable_by(|a, b| a.key().cmp(&b.key()));
        self.instances.dedup_by(|a, b| a.key() == b.key());
        self.nodes
            .sort_unstable_by(|a, b| (&a.device, &a.name).cmp(&(&b.device, &b.name)));
        self.nodes
            .dedup_by(|a, b| (&a.device, &a.name) == (&b.device, &b.name));
        self.nodes.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
    }
}
