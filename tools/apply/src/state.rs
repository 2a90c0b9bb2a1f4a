// SPDX-License-Identifier: GPL-2.0

//! What is on an interface now, and which of it is ours.

use crate::filter::{Filter, EGRESS, INGRESS};
use anyhow::{ensure, Result};
use dualpi2_netlink::{Link, Message, Socket, ROOT};
use libc::{NLM_F_DUMP, RTM_GETTFILTER};

/// The mark of our root qdiscs. There are two, so that a new one can replace an old one.
pub const HANDLES: [u32; 2] = [0x0d2a_0000, 0x0d2b_0000];
/// The mark of our IFBs. Unlike an alias, a group is set by the request that makes the device.
pub const GROUP: u32 = 0xd2a;
/// The marks of our filter, which also say whose the ingress qdisc is.
pub const COOKIE: &[u8] = b"dualpi2";
pub const GUEST_COOKIE: &[u8] = b"dualpi2 guest";
/// The parent of `ingress` and `clsact`.
pub const HOOK: u32 = 0xffff_fff1;

pub fn is_ours(qdisc: &Message) -> bool {
    HANDLES.contains(&qdisc.handle) && qdisc.kind() == "dualpi2"
}

#[derive(Clone, Debug)]
pub struct Device {
    pub link: Link,
    /// Not the kernel's default.
    pub root: Option<Message>,
    pub hook: Option<Message>,
}

impl Device {
    fn read(socket: &Socket, link: Option<Link>) -> Result<Option<Self>> {
        let Some(link) = link else { return Ok(None) };
        let (mut root, mut hook) = (None, None);
        socket.each_qdisc(Some(link.index), |qdisc| match qdisc.parent {
            ROOT if qdisc.handle != 0 => root = Some(qdisc),
            HOOK if qdisc.handle != 0 => hook = Some(qdisc),
            _ => {}
        })?;
        Ok(Some(Self { link, root, hook }))
    }

    pub fn our_root(&self) -> Option<&Message> {
        self.root.as_ref().filter(|root| is_ours(root))
    }

    /// Version 1.0.0 marked only the qdisc.
    pub fn is_our_ifb(&self) -> bool {
        self.link.kind == "ifb" && (self.link.group == GROUP || self.our_root().is_some())
    }
}

/// Our filter.
pub struct Redirect {
    /// Nothing if it has been deleted, and then all that comes in is lost.
    pub target: Option<Device>,
    pub cookie: Vec<u8>,
}

pub struct State {
    pub name: String,
    pub interface: Option<Device>,
    pub ifb_name: String,
    /// Whatever has that name.
    pub ifb: Option<Device>,
    pub redirect: Option<Redirect>,
    /// The ingress filters but ours.
    pub filters: Vec<Filter>,
}

impl State {
    pub fn read(socket: &Socket, name: &str) -> Result<Self> {
        let valid = (1..16).contains(&name.len())
            && !name.contains(|c: char| c.is_whitespace() || "/:\0".contains(c));
        ensure!(valid, "{name:?} is not the name of an interface");
        let interface = Device::read(socket, socket.link_named(name)?)?;
        let name = interface.as_ref().map_or(name, |found| &found.link.name);
        let ifb_name = ifb_name(name);
        let mut state = Self {
            name: name.into(),
            ifb: Device::read(socket, socket.link_named(&ifb_name)?)?,
            ifb_name,
            redirect: None,
            filters: Vec::new(),
            interface: interface.clone(),
        };
        if let Some(hook) = interface.and_then(|interface| interface.hook) {
            for filter in filters(socket, hook.ifindex, INGRESS)? {
                match recognise(socket, &filter)? {
                    Some(ours) => state.redirect = Some(ours),
                    None => state.filters.push(filter),
                }
            }
        }
        if state.redirect.is_some() {
            // A dump lists each preference once by itself, before its filters.
            let ours = Filter::redirect(0, None).info;
            (state.filters).retain(|other| other.0.info != ours || !other.is_in_first_chain());
        }
        Ok(state)
    }
}

fn recognise(socket: &Socket, filter: &Filter) -> Result<Option<Redirect>> {
    let Some((target, cookie)) = filter.as_redirect() else {
        return Ok(None);
    };
    let target = Device::read(socket, socket.link_at(target)?)?;
    // Version 1.0.0 set no cookie.
    let is_unmarked = cookie.is_empty() && target.as_ref().is_none_or(Device::is_our_ifb);
    Ok((cookie.starts_with(COOKIE) || is_unmarked).then_some(Redirect { target, cookie }))
}

fn filters(socket: &Socket, ifindex: u32, parent: u32) -> Result<Vec<Filter>> {
    let place = Message {
        ifindex,
        parent,
        ..Message::default()
    };
    let filters = socket.request(RTM_GETTFILTER, NLM_F_DUMP, &place)??;
    Ok(filters.into_iter().map(Filter).collect())
}

/// The filters in this namespace that send packets to a device, each with its own device.
pub fn senders(socket: &Socket, target: u32) -> Result<Vec<(Link, Filter)>> {
    let mut hooks = Vec::new();
    socket.each_qdisc(None, |qdisc| {
        hooks.extend((qdisc.parent == HOOK).then_some(qdisc))
    })?;
    let mut senders = Vec::new();
    for hook in hooks {
        let mut all = filters(socket, hook.ifindex, INGRESS)?;
        if hook.kind() == "clsact" {
            all.extend(filters(socket, hook.ifindex, EGRESS)?);
        }
        for filter in all.into_iter().filter(|filter| filter.sends_to(target)) {
            senders.extend(socket.link_at(hook.ifindex)?.map(|link| (link, filter)));
        }
    }
    Ok(senders)
}

fn ifb_name(interface: &str) -> String {
    // FNV-1a, as the name must be the same in every release.
    let hash = interface.bytes().fold(0x811c_9dc5_u32, |hash, byte| {
        (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
    });
    match interface.len() {
        ..=11 => format!("ifb-{interface}"),
        _ => format!("ifb+{hash:08x}"),
    }
}
