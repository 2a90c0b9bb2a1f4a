// SPDX-License-Identifier: GPL-2.0

//! The numbers in a tree of subscribers.
//!
//! A subscriber has one slot, which is both the minor number of their class and the major number
//! of its leaf. The kernel finds a qdisc by its handle in one of 16 lists, and looks a leaf's parent
//! up for each drop. So the HTBs get one list to themselves, and the leaves the other fifteen.

use crate::state::TREE;

pub const MAX_SUBSCRIBERS: usize = 60_000;

/// The kernel's `hash_32`, to four bits.
fn list_of(handle: u32) -> u32 {
    handle.wrapping_mul(0x61c8_8647) >> 28
}

fn majors() -> impl Iterator<Item = u16> {
    1..0xffff
}

/// The first is the default class's.
pub fn slots() -> impl Iterator<Item = u16> {
    majors().filter(|&major| list_of(leaf_handle(major)) != list_of(TREE))
}

pub fn leaf_handle(slot: u16) -> u32 {
    u32::from(slot) << 16
}

/// The handles of the HTBs on a device's transmit queues. Without `mq` the one HTB is the root.
pub fn htb_handles(has_mq: bool, queues: u32) -> Vec<u32> {
    let handles = majors()
        .map(leaf_handle)
        .filter(|&handle| list_of(handle) == list_of(TREE) && handle != TREE);
    match has_mq {
        true => handles.take(queues as usize).collect(),
        false => vec![TREE],
    }
}
