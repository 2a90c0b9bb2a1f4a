// SPDX-License-Identifier: GPL-2.0

//! Finds the subjects in the kernel, and joins the two directions of each.

use super::counts::Counts;
use super::directory::{host_key, Directory, Owners, Port};
use super::subject::{Identity, Kind, Reading};
use crate::host::Host;
use crate::instance::{class_name, Class, Instance};
use crate::role::{roles, Role, DOWN};
use crate::snapshot::Snapshot;
use anyhow::Result;
use dualpi2_core::uapi::dualpi2::Per;
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::steering::{self, Key, Target, SET};
use dualpi2_core::uapi::tree::DEFAULT_CLASS;
use dualpi2_device::filter::EGRESS;
use dualpi2_device::state::filters;
use dualpi2_netlink::{Socket, ROOT};
use dualpi2_records::NamedDevices;
use dualpi2_sensor::survey::{Owner, Place};
use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

/// The rate that `dualpi2-apply` gives to what has no limit, in bits a second.
const UNLIMITED: f64 = 400e9;
/// The names of a tree's two classes that are nobody's.
pub const UNLISTED: &str = "(unlisted)";
const EXEMPT: &str = "(exempt)";

pub struct Entry {
    pub identity: Identity,
    pub name: String,
    pub parent: Option<Owner>,
    /// By direction.
    pub readings: [Option<Reading>; 2],
}

fn reading(extension: &[u8], bandwidth: u64, class: Option<Class>, at: Instant) -> Reading {
    let limit = Some(8.0 * bandwidth as f64).filter(|&rate| rate > 0.0 && rate < UNLIMITED);
    Reading {
        at,
        counts: Counts::of(extension),
        limit: if class.is_some_and(|it| it.is_suspended) {
            Some(0.0)
        } else {
            limit
        },
        class,
    }
}

pub fn reading_of(instance: &Instance, at: Instant) -> Reading {
    reading(&instance.extension, instance.bandwidth, instance.class, at)
}

/// The kernel lists a named device by its number, so its addresses come from its record and the neighbour tables.
struct Households {
    records: Vec<NamedDevices>,
    neighbours: Vec<([u8; 6], IpAddr)>,
}

impl Households {
    fn read(socket: &Socket) -> Result<Self> {
        let records = Vec::from_iter(NamedDevices::of_all_lines());
        let mut devices = records.iter().flat_map(|it| &it.devices);
        let neighbours = match devices.any(|it| !it.macs.is_empty()) {
            true => socket.neighbours()?,
            false => Vec::new(),
        };
        Ok(Self {
            records,
            neighbours,
        })
    }
}

#[derive(Default)]
pub struct Census {
    pub entries: HashMap<Owner, Entry>,
    pub directory: Directory,
}

impl Census {
    /// Of this network namespace, or of one interface.
    pub fn take(socket: &Socket, interface: Option<&str>) -> Result<Self> {
        let began = Instant::now();
        let snapshot = Snapshot::of_interface(socket, interface)?;
        let (at, mut this) = (began + began.elapsed() / 2, Self::default());
        let (roles, households) = (roles(socket, &snapshot)?, Households::read(socket)?);
        for (&ifindex, role) in &roles {
            if role.is_ifb && role.interface.index != ifindex {
                this.directory.ifbs.push(ifindex);
            }
            if snapshot.trees.iter().any(|tree| tree[0] == ifindex) {
                this.add_tree(socket, &snapshot, ifindex, role, at)?;
            } else {
                let is_uplink =
                    |it: &&Role| !it.faces_inward && it.interface.name == role.interface.name;
                let uplink = roles.values().find(is_uplink).map(|it| it.interface.index);
                for instance in snapshot
                    .instances
                    .iter()
                    .filter(|it| it.ifindex == ifindex && !it.is_ppv)
                {
                    this.add_line(&households, instance, role, uplink, at);
                }
            }
        }
        Ok(this)
    }

    /// What is listed more than once, as under `mq` or in several tiers, is added up.
    fn add(
        &mut self,
        role: &Role,
        kind: Kind,
        [id, name]: [&str; 2],
        parent: Option<Owner>,
        reading: Reading,
    ) -> Owner {
        let identity = Identity {
            kind,
            interface: role.interface.name.clone(),
            id: id.into(),
        };
        let number = identity.number();
        let entry = self.entries.entry(number).or_insert_with(|| Entry {
            identity,
            name: name.into(),
            parent,
            readings: [None; 2],
        });
        match &mut entry.readings[role.way] {
            Some(sum) => {
                sum.counts = sum.counts.plus(reading.counts);
                (sum.class, sum.limit) = (None, sum.limit.filter(|_| sum.limit == reading.limit));
            }
            empty => *empty = Some(reading),
        }
        number
    }

    /// With `per pair` or `per busier` a host may be a remote one, and so none is listed.
    fn add_hosts(
        &mut self,
        instance: &Instance,
        role: &Role,
        devices: &NamedDevices,
        parent: Owner,
        at: Instant,
    ) -> Vec<(IpAddr, Owner)> {
        let are_ours = instance.per == [Per::Destination, Per::Source][role.way];
        let add = |host: &Host| {
            let address = host
                .address
                .filter(|it| are_ours && !it.is_unspecified() && !it.is_multicast())?;
            let reading = Reading {
                at,
                counts: Counts::of_host(host),
                limit: None,
                class: None,
            };
            let device = devices.listed_as(address);
            let id = device.map_or(address.to_string(), |it| it.name.clone());
            let owner = self.add(role, Kind::Host, [&id, ""], Some(parent), reading);
            Some((address, owner))
        };
        instance.hosts.iter().filter_map(add).collect()
    }

    fn add_hosts_of_line(
        &mut self,
        households: &Households,
        instance: &Instance,
        role: &Role,
        line: Owner,
        at: Instant,
    ) -> Vec<Owner> {
        let (mut records, neighbours) = (households.records.iter(), &households.neighbours);
        let empty = NamedDevices::default();
        let record = records.find(|it| it.is_of(&role.interface.name));
        let record = record.unwrap_or(&empty);
        let hosts = self.add_hosts(instance, role, record, line, at);
        let owners = &mut self.directory.hosts;
        for &(address, owner) in &hosts {
            let Some(device) = record.listed_as(address) else {
                continue;
            };
            for &(address, length) in &device.prefixes {
                owners.insert(Key::Prefix(address, length), owner);
            }
            for (_, address) in neighbours.iter().filter(|it| device.macs.contains(&it.0)) {
                owners.insert(host_key(*address), owner);
            }
        }
        // An address that has since been given to a device may still be listed alone.
        for &(address, owner) in hosts.iter().filter(|it| record.listed_as(it.0).is_none()) {
            if owners.of_address(address).is_none() {
                owners.insert(host_key(address), owner);
            }
        }
        Vec::from_iter(hosts.into_iter().map(|it| it.1))
    }

    fn add_line(
        &mut self,
        households: &Households,
        instance: &Instance,
        role: &Role,
        uplink: Option<u32>,
        at: Instant,
    ) {
        let line = self.add(
            role,
            Kind::Line,
            [&role.interface.name, ""],
            None,
            reading_of(instance, at),
        );
        for tier in &instance.tiers {
            let name = tier.name(instance.tiers.len());
            self.add(
                role,
                Kind::Tier,
                [&name, ""],
                Some(line),
                reading(&tier.extension, 0, None, at),
            );
        }
        for host in self.add_hosts_of_line(households, instance, role, line, at) {
            self.directory.uplinks.extend(uplink.map(|it| (host, it)));
        }
        let port = match role.faces_inward {
            true => Port::Hosts(Place::Near {
                owner: line,
                uplink,
            }),
            false => Port::Internet(line),
        };
        self.directory
            .ports
            .entry(role.interface.index)
            .or_insert(port);
    }

    fn add_tree(
        &mut self,
        socket: &Socket,
        snapshot: &Snapshot,
        ifindex: u32,
        role: &Role,
        at: Instant,
    ) -> Result<()> {
        let nodes = || {
            snapshot
                .nodes
                .iter()
                .filter(|node| node.class.ifindex == ifindex)
        };
        let number = |id: &String| {
            Identity {
                kind: Kind::Node,
                interface: role.interface.name.clone(),
                id: id.clone(),
            }
            .number()
        };
        let mut by_class = HashMap::new();
        for node in nodes() {
            let classes = node.copies.iter().chain([&node.class.handle]);
            by_class.extend(classes.map(|&class| (class, number(&node.name))));
            if !node.copies.is_empty() {
                let copies = &mut self.directory.copies;
                copies.insert((ifindex, node.class.handle), node.copies.clone());
            }
        }
        for node in nodes() {
            let reading = reading(&node.extension, node.bandwidth, Some(node.class), at);
            self.add(
                role,
                Kind::Node,
                [&node.name, ""],
                by_class.get(&node.class.parent).copied(),
                reading,
            );
        }
        let mut unmatched = Vec::new();
        for (leaf, class) in snapshot
            .instances
            .iter()
            .filter_map(|it| Some((it, it.class.filter(|it| it.ifindex == ifindex)?)))
        {
            let (kind, id, name) = match leaf.subscriber.as_deref() {
                _ if class.handle as u16 == DEFAULT_CLASS => (Kind::Node, UNLISTED.into(), ""),
                Some(it) if it.id.is_empty() => (Kind::Node, EXEMPT.into(), ""),
                Some(it) => (Kind::Subscriber, it.id.clone(), it.name.as_str()),
                None => (Kind::Subscriber, class_name(class.handle), ""),
            };
            let owner = self.add(
                role,
                kind,
                [&id, name],
                by_class.get(&class.parent).copied(),
                reading_of(leaf, at),
            );
            by_class.insert(class.handle, owner);
            if kind == Kind::Node {
                unmatched.extend(self.add_hosts(leaf, role, &NamedDevices::default(), owner, at));
            }
        }
        if role.way == DOWN {
            let mut owners = Owners::default();
            for (key, class) in classifier(socket, snapshot, ifindex)? {
                by_class
                    .get(&class)
                    .into_iter()
                    .for_each(|&owner| owners.insert(key, owner));
            }
            // The default class still lists an address that has since been given to a subscriber.
            unmatched.retain(|&(address, _)| owners.of_address(address).is_none());
            for (address, host) in unmatched {
                owners.insert(host_key(address), host);
            }
            self.directory
                .ports
                .insert(ifindex, Port::Subscribers(owners));
        }
        Ok(())
    }
}

/// The keys of a device's classifier, each with the class that it leads to.
fn classifier(socket: &Socket, snapshot: &Snapshot, ifindex: u32) -> Result<Vec<(Key, u32)>> {
    // `mq` counts its queues from one.
    let queue = |parent: u32| {
        if parent == ROOT {
            0
        } else {
            (parent as u16).wrapping_sub(1)
        }
    };
    let trees = snapshot.trees.iter().filter(|tree| tree[0] == ifindex);
    let handles: HashMap<_, _> = trees
        .map(|&[_, handle, parent]| (queue(parent), handle))
        .collect();
    let class = |entry: steering::Entry| {
        let target = Target::from(entry.value);
        let handle = handles
            .get(&target.queue)
            .filter(|_| !matches!(entry.key, Key::Stray | Key::Rate(_)))?;
        Some((entry.key, handle | u32::from(target.class)))
    };
    let pages = filters(socket, ifindex, EGRESS)?;
    let ours = pages.iter().filter(|page| page.0.kind() == "dualpi2");
    let entries = ours.flat_map(|page| {
        Attributes(page.0.options())
            .of_kind(SET)
            .filter_map(steering::Entry::parse)
    });
    Ok(entries.filter_map(class).collect())
}
