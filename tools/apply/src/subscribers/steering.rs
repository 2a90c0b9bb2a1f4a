// SPDX-License-Identifier: GPL-2.0

//! The filters that choose a packet's transmit queue and class, before any lock is taken.
//!
//! They are `flower` filters, which cost a hash look-up for each length of prefix in use. One for an
//! address names no protocol, as `tc` would insist on, and so matches behind any tags and in PPPoE.

use super::{Direction, Finder};
use crate::filter::{Action, Filter, EGRESS, ETH_P_ALL, TCA_MATCHALL_ACT};
use dualpi2_core::uapi::netlink::{Attributes, Writer};
use dualpi2_netlink::{encode, word, Message};
use ipnet::IpNet;
use std::net::IpAddr;
use std::ops::RangeInclusive;

/// They come late, so that the operator's own filters see every packet.
pub const PREFERENCES: RangeInclusive<u32> = 64_990..=64_995;

const TCA_FLOWER_ACT: u16 = 3;
const KEY_ETH_TYPE: u16 = 8;
/// Each is followed by its mask, then by the destination and its mask.
const KEY_IPV4_SRC: u16 = 10;
const KEY_IPV6_SRC: u16 = 14;
const TCA_FLOWER_FLAGS: u16 = 22;
const KEY_VLAN_ID: u16 = 23;
const KEY_CVLAN_ID: u16 = 77;
const KEY_NUM_OF_VLANS: u16 = 102;
const KEY_PPPOE_SID: u16 = 103;
const TCA_MATCHALL_FLAGS: u16 = 3;
pub const SKIP_HARDWARE: u32 = 1;
const PPPOE_SESSION: u16 = 0x8864;

const TCA_SKBEDIT_PARMS: u16 = 2;
const TCA_SKBEDIT_PRIORITY: u16 = 3;
const TCA_SKBEDIT_QUEUE_MAPPING: u16 = 4;

/// Begins each of our cookies. The rest stands for the subscriber, so that the kernel itself
/// remembers whose slot is whose.
pub const MARK: &[u8] = b"d2";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Owner([u8; 16]);

impl Owner {
    /// By FNV-1a of 128 bits, as it must be the same in every release.
    pub fn of(id: &str) -> Self {
        let hash = id.bytes().fold(
            0x6c62_272e_07bb_0142_62b8_2175_6295_c58d_u128,
            |hash, byte| (hash ^ u128::from(byte)).wrapping_mul((1 << 88) + 0x13b),
        );
        let mut cookie = hash.to_be_bytes();
        cookie[..MARK.len()].copy_from_slice(MARK);
        Self(cookie)
    }
}

/// Where a filter sends packets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub owner: Owner,
    pub class: u32,
    pub queue: u16,
}

pub fn preference(finder: Finder) -> u32 {
    PREFERENCES.start()
        + match finder {
            Finder::Session(_) => 0,
            Finder::VlanPair(..) => 1,
            Finder::Vlan(_) => 2,
            Finder::Prefix(IpNet::V4(_)) => 3,
            Finder::Prefix(IpNet::V6(_)) => 4,
            Finder::Rest => 5,
        }
}

/// The place of one filter, or with no handle of a new one or of all at that preference.
pub fn place(preference: u32, handle: u32) -> Message {
    Message {
        handle,
        parent: EGRESS,
        info: (preference << 16) | u32::from(ETH_P_ALL.to_be()),
        ..Message::default()
    }
}

fn address_key(v6: bool, direction: Direction) -> u16 {
    let source = if v6 { KEY_IPV6_SRC } else { KEY_IPV4_SRC };
    source + if direction == Direction::Down { 2 } else { 0 }
}

fn write_keys(finder: Finder, direction: Direction, out: &mut Writer<'_>) {
    let mut tags = |tags: &[u16]| {
        out.put(KEY_NUM_OF_VLANS, &[tags.len() as u8]);
        for (key, tag) in [KEY_VLAN_ID, KEY_CVLAN_ID].into_iter().zip(tags) {
            out.put(key, &tag.to_ne_bytes());
        }
    };
    match finder {
        Finder::Vlan(only) => tags(&[only]),
        Finder::VlanPair(outer, inner) => tags(&[outer, inner]),
        Finder::Session(session) => {
            out.put(KEY_ETH_TYPE, &PPPOE_SESSION.to_be_bytes());
            out.put(KEY_PPPOE_SID, &session.to_be_bytes());
        }
        Finder::Prefix(prefix) => {
            let key = address_key(prefix.addr().is_ipv6(), direction);
            for (key, address) in [(key, prefix.addr()), (key + 1, prefix.netmask())] {
                match address {
                    IpAddr::V4(v4) => out.put(key, &v4.octets()),
                    IpAddr::V6(v6) => out.put(key, &v6.octets()),
                }
            }
        }
        Finder::Rest => {}
    }
}

/// The attributes of a filter.
pub fn encode_filter(finder: Finder, direction: Direction, target: Target) -> Vec<u8> {
    let skbedit = encode(|out| {
        // Its verdict is zero: no later filter sees the packet.
        out.put(TCA_SKBEDIT_PARMS, &[0; 20]);
        out.put(TCA_SKBEDIT_PRIORITY, &target.class.to_ne_bytes());
        out.put(TCA_SKBEDIT_QUEUE_MAPPING, &target.queue.to_ne_bytes());
    });
    let (kind, actions, flags) = match finder {
        Finder::Rest => ("matchall", TCA_MATCHALL_ACT, TCA_MATCHALL_FLAGS),
        _ => ("flower", TCA_FLOWER_ACT, TCA_FLOWER_FLAGS),
    };
    let options = encode(|out| {
        write_keys(finder, direction, out);
        out.put(flags, &SKIP_HARDWARE.to_ne_bytes());
        out.nest(actions, |out| {
            out.raw(&Action::encode(&[("skbedit", &skbedit)], &target.owner.0))
        });
    });
    Message::attributes_for(kind, &options)
}

fn read_keys(filter: &Filter, direction: Direction) -> Option<Finder> {
    let key = |kind| Attributes(filter.0.options()).first(kind);
    let short = |kind| key(kind)?.try_into().ok();
    let address = |kind| match key(kind)? {
        &[a, b, c, d] => Some(IpAddr::from([a, b, c, d])),
        long => <[u8; 16]>::try_from(long).ok().map(IpAddr::from),
    };
    let prefix = |v6| {
        let kind = address_key(v6, direction);
        // A dump leaves out what is masked entirely.
        let any = if v6 {
            IpAddr::from([0; 16])
        } else {
            IpAddr::from([0; 4])
        };
        IpNet::with_netmask(
            address(kind).unwrap_or(any),
            address(kind + 1).unwrap_or(any),
        )
        .ok()
    };
    let tag = |kind| short(kind).map(u16::from_ne_bytes);
    Some(
        match filter.preference().checked_sub(*PREFERENCES.start())? {
            0 => Finder::Session(u16::from_be_bytes(short(KEY_PPPOE_SID)?)),
            1 => Finder::VlanPair(tag(KEY_VLAN_ID)?, tag(KEY_CVLAN_ID)?),
            2 => Finder::Vlan(tag(KEY_VLAN_ID)?),
            3 => Finder::Prefix(prefix(false)?),
            4 => Finder::Prefix(prefix(true)?),
            _ => Finder::Rest,
        },
    )
}

/// Reads a dumped filter, if it is ours.
pub fn parse(filter: &Filter, direction: Direction) -> Option<(Finder, Target)> {
    let [action] = &filter.actions()[..] else {
        return None;
    };
    let cookie = Some(action.cookie()).filter(|cookie| cookie.starts_with(MARK))?;
    let target = Target {
        owner: Owner(cookie.try_into().ok()?),
        class: word(action.option(TCA_SKBEDIT_PRIORITY)?, 0)?,
        queue: u16::from_ne_bytes(action.option(TCA_SKBEDIT_QUEUE_MAPPING)?.try_into().ok()?),
    };
    Some((read_keys(filter, direction)?, target))
}
