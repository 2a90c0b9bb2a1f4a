// SPDX-License-Identifier: GPL-2.0

//! Which direction of which interface each device shapes.

use crate::labels::interface_of;
use crate::snapshot::{ifbs_of, Snapshot};
use anyhow::Result;
use dualpi2_core::uapi::dualpi2::Per;
use dualpi2_netlink::{Link, Socket};
use std::collections::{BTreeMap, BTreeSet, HashMap};

pub const DOWN: usize = 0;
const UP: usize = 1;

/// What a device with a qdisc of ours shapes.
#[derive(Clone)]
pub struct Role {
    pub interface: Link,
    pub way: usize,
    /// Whether the interface faces subscribers or hosts.
    pub faces_inward: bool,
    pub is_ifb: bool,
}

/// By device.
pub fn roles(socket: &Socket, snapshot: &Snapshot) -> Result<BTreeMap<u32, Role>> {
    let mut interfaces = HashMap::new();
    for &hook in &snapshot.hooks {
        interfaces.extend(ifbs_of(socket, hook)?.into_iter().map(|ifb| (ifb, hook)));
    }
    let trees: BTreeSet<_> = snapshot.trees.iter().map(|tree| tree[0]).collect();
    let mut is_download = BTreeMap::from_iter(trees.iter().map(|&ifindex| (ifindex, false)));
    for it in snapshot
        .instances
        .iter()
        .filter(|it| !it.is_ppv && !trees.contains(&it.ifindex))
    {
        is_download.insert(it.ifindex, it.is_ingress || it.per == Per::Destination);
    }
    let mut roles = BTreeMap::new();
    for (ifindex, is_download) in is_download {
        let Some(device) = socket.link_at(ifindex)? else {
            continue;
        };
        let interface = match interfaces.get(&ifindex) {
            Some(&index) => socket.link_at(index)?,
            None if trees.contains(&ifindex) => socket.link_named(&interface_of(&device.name))?,
            None => None,
        };
        let is_ifb = device.kind == "ifb";
        let interface = interface.unwrap_or(device);
        // An IFB or an uplink shapes what its interface receives.
        let shapes_ingress = is_ifb || interface.index != ifindex;
        let faces_inward = trees.contains(&ifindex) || (is_download && !shapes_ingress);
        let way = if shapes_ingress == faces_inward {
            UP
        } else {
            DOWN
        };
        roles.insert(
            ifindex,
            Role {
                interface,
                way,
                faces_inward,
                is_ifb,
            },
        );
    }
    // A gateway may shape its upload on one port, and its download on the LAN's.
    let lines = |way| {
        Vec::from_iter(
            roles
                .iter()
                .filter(|(it, role)| !trees.contains(it) && role.way == way)
                .map(|it| *it.0),
        )
    };
    if let ([down], [up]) = (&lines(DOWN)[..], &lines(UP)[..]) {
        let name = roles[up].interface.name.clone();
        roles
            .entry(*down)
            .and_modify(|role| role.interface.name = name);
    }
    Ok(roles)
}
