// SPDX-License-Identifier: GPL-2.0

//! Reads all that is ours from the kernel.

use crate::host::Host;
use crate::instance::{class_name, Class, Instance};
use crate::labels::{upload_device, Labels, Stores};
use crate::node::{join_copies, Node};
use crate::role::roles;
use crate::tier::Tier;
use anyhow::Result;
use dualpi2_core::uapi::dualpi2::{Settings, TABLE, TIERS};
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::stats::{Counters, Group, Mainline};
use dualpi2_core::uapi::tree;
use dualpi2_device::filter;
use dualpi2_device::state::{filters, HOOK};
use dualpi2_netlink::{Message, Socket, TCA_XSTATS};
use dualpi2_records::Estimates;
use libc::{NLM_F_ECHO, RTM_GETTCLASS};
use nix::net::if_::{if_indextoname, if_nametoindex};
use std::collections::{BTreeSet, HashMap};
use std::ffi::CString;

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
    /// Each `dualpi2_tree`'s device, handle and parent.
    pub trees: Vec<[u32; 3]>,
    /// The devices that can have ingress filters.
    pub hooks: Vec<u32>,
}

/// The IFBs through which a device's filters lead what it receives.
pub fn ifbs_of(socket: &Socket, ifindex: u32) -> Result<Vec<u32>> {
    let (filters, mut ifbs) = (filters(socket, ifindex, filter::INGRESS)?, Vec::new());
    for target in filters.iter().flat_map(filter::Filter::targets) {
        if !ifbs.contains(&target)
            && socket
                .link_at(target)?
                .is_some_and(|link| link.kind == "ifb")
        {
            ifbs.push(target);
        }
    }
    Ok(ifbs)
}

/// An instance's index in its snapshot, and its device.
type Place = (usize, u32);
type Names = HashMap<u32, Option<Vec<u8>>>;

/// A device can vanish between the dump and the question.
fn device_name(ifindex: u32) -> Option<Vec<u8>> {
    if_indextoname(ifindex).ok().map(CString::into_bytes)
}

fn instance(device: &[u8], message: &Message, options: &[u8], reader: Reader) -> Option<Instance> {
    let statistics = message.attribute(TCA_XSTATS)?;
    let is_ppv = matches!(message.kind().as_str(), "csaqm" | "pvpie");
    let (mainline, extension) = if is_ppv {
        (Mainline::default(), statistics)
    } else {
        Mainline::parse(statistics)?
    };
    let values = (reader == Reader::Table && !is_ppv).then(|| TABLE.parse_dump(options).ok());
    let settings = Settings(values.flatten().unwrap_or_default());
    Some(Instance {
        ifindex: message.ifindex,
        device: device.into(),
        handle: message.handle,
        parent: message.parent,
        is_ppv,
        backlog: message.held()?.0,
        bandwidth: settings.bandwidth(),
        per: settings.per(),
        is_ingress: settings.ingress(),
        mainline,
        extension: extension.into(),
        ..Instance::default()
    })
}

/// A class of a tree, whether or not it has children.
fn class_instance(device: &[u8], message: &Message, reader: Reader) -> Option<Instance> {
    let values = tree::TABLE.parse_dump(message.options()).ok()?;
    let options = Attributes(message.options()).first(tree::LEAF)?;
    Some(Instance {
        handle: message.handle & 0xffff_0000,
        parent: message.handle,
        class: Some(Class {
            ifindex: message.ifindex,
            handle: message.handle,
            parent: message.parent,
            cookie: values.get(&tree::COOKIE),
            is_suspended: values.on(&tree::SUSPENDED),
        }),
        ..instance(device, message, options, reader)?
    })
}

/// Reads one class again, unless it has gone or is now another's.
pub fn read_class(socket: &Socket, class: Class) -> Option<Instance> {
    let request = Message {
        ifindex: class.ifindex,
        handle: class.handle,
        ..Message::default()
    };
    let reply = socket
        .request(RTM_GETTCLASS, NLM_F_ECHO, &request)
        .ok()?
        .ok()?
        .pop()?;
    class_instance(&[], &reply, Reader::Table)
        .filter(|it| it.class.is_some_and(|it| it.cookie == class.cookie))
}

impl Snapshot {
    /// Of this network namespace, or of an interface in both directions. It may have gone, or come back with a new index.
    pub fn of_interface(socket: &Socket, name: Option<&str>) -> Result<Self> {
        let Some(name) = name else {
            return Self::take(socket, None, Reader::Table);
        };
        let Ok(ifindex) = if_nametoindex(name) else {
            return Ok(Self::default());
        };
        let mut this = Self::take(socket, Some(ifindex), Reader::Table)?;
        let mut others = BTreeSet::from_iter(ifbs_of(socket, ifindex)?);
        others.extend(upload_device(name).and_then(|it| if_nametoindex(it.as_str()).ok()));
        if others.is_empty() {
            // It may itself be an IFB or an uplink, or the other direction is shaped on the LAN's port.
            let roles = roles(socket, &Self::of_qdiscs(socket, None, Reader::Table)?.0)?;
            let own = roles.get(&ifindex).map(|it| &it.interface.name);
            let same = roles.iter().filter(|it| Some(&it.1.interface.name) == own);
            others.extend(same.map(|it| *it.0).filter(|&it| it != ifindex));
        }
        for other in others {
            let other = Self::take(socket, Some(other), Reader::Table)?;
            this.instances.extend(other.instances);
            this.nodes.extend(other.nodes);
            this.trees.extend(other.trees);
            this.hooks.extend(other.hooks);
        }
        this.instances
            .sort_unstable_by(|a, b| a.key().cmp(&b.key()));
        this.nodes.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
        Ok(this)
    }

    /// Reads no classes. Also gives the devices' names, and the instances that have classes.
    fn of_qdiscs(
        socket: &Socket,
        only: Option<u32>,
        reader: Reader,
    ) -> Result<(Self, Names, Vec<Place>)> {
        let (mut this, mut devices) = (Self::default(), HashMap::new());
        let mut with_classes = Vec::new();
        socket.each_qdisc(only, |qdisc| match qdisc.kind().as_str() {
            _ if qdisc.parent == HOOK => this.hooks.push(qdisc.ifindex),
            "dualpi2_tree" => this.trees.push([qdisc.ifindex, qdisc.handle, qdisc.parent]),
            "dualpi2" | "csaqm" | "pvpie" => {
                let device = devices
                    .entry(qdisc.ifindex)
                    .or_insert_with(|| device_name(qdisc.ifindex));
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
        Ok((this, devices, with_classes))
    }

    /// Of this network namespace, or of one device.
    pub fn take(socket: &Socket, only: Option<u32>, reader: Reader) -> Result<Self> {
        let (mut this, mut devices, with_classes) = Self::of_qdiscs(socket, only, reader)?;
        for (index, ifindex) in with_classes {
            let instance = &mut this.instances[index];
            socket.each_below(RTM_GETTCLASS, ifindex, instance.handle, |class| {
                instance.hosts.extend(Host::parse(&class));
                instance.tiers.extend(Tier::parse(&class));
            })?;
        }
        let mut stores = Stores::default();
        for [ifindex, handle, _] in this.trees.clone() {
            if let Some(device) = devices
                .entry(ifindex)
                .or_insert_with(|| device_name(ifindex))
            {
                let (first, mut hosts) = (this.instances.len(), Vec::new());
                let labels = stores.labels(&String::from_utf8_lossy(device));
                socket.each_below(RTM_GETTCLASS, ifindex, handle, |class| {
                    match Host::parse(&class) {
                        Some(host) => hosts.push(host),
                        None => this
                            .add_class(device, labels.as_ref(), &class, reader)
                            .unwrap_or_default(),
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
        let followed =
            |name: Vec<u8>| Some((Estimates::current(&String::from_utf8_lossy(&name))?, name));
        this.estimates = devices
            .into_values()
            .flatten()
            .filter_map(followed)
            .map(|(estimates, name)| (name, estimates))
            .collect();
        this.drop_repeats();
        Ok(this)
    }

    fn add_class(
        &mut self,
        device: &[u8],
        labels: Option<&Labels<'_>>,
        class: &Message,
        reader: Reader,
    ) -> Option<()> {
        let mut leaf = class_instance(device, class, reader)?;
        let place = leaf.class?;
        let label = labels.and_then(|labels| labels.get(place.cookie, class));
        let has_children = Counters::find(&leaf.extension, Group::Node).is_some();
        if has_children || label.as_ref().is_some_and(|label| label.is_node) {
            let (name, direction) = label.map_or_else(
                || (class_name(class.handle), ""),
                |it| (it.name.id, it.name.direction),
            );
            self.nodes.push(Node {
                device: leaf.device,
                class: place,
                name,
                direction,
                bandwidth: class_instance(device, class, Reader::Table)?.bandwidth,
                backlog: leaf.backlog,
                extension: if has_children {
                    leaf.extension
                } else {
                    Vec::new()
                },
                copies: Vec::new(),
            });
        // Each further transmit queue has a default class that is used only while a tree is built.
        } else if label.is_some() || labels.is_none() || class.counts()?.0 != 0 {
            leaf.usage = label.as_ref().and_then(|label| label.usage);
            leaf.subscriber = label.map(|label| Box::new(label.name));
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
        self.nodes = join_copies(std::mem::take(&mut self.nodes));
    }
}
