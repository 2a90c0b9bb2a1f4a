// SPDX-License-Identifier: GPL-2.0

//! Dumps the root qdisc of `d0` many times as it is loaded, with the RCU read lock and without the RTNL.
//! Loading fails unless it has met one of ours.

#![allow(unsafe_code)]

use kernel::prelude::*;

#[allow(dead_code, unreachable_pub, unused_macros)]
mod c {
    include!("../../rust/net/field.rs");
}

const DUMPS: u32 = 5000;

module! {
    type: Dumper,
    name: "rcu_dumps",
    description: "Dumps a qdisc under RCU, for tests",
    license: "GPL",
}

struct Dumper;

/// Returns whether there was a qdisc of ours, and both dumps succeeded.
fn dump_once() -> bool {
    let mut stats = [0usize; c::RUST_DUMP_WORDS as usize];
    let stats = stats.as_mut_ptr().cast();
    // SAFETY: The message is ours, and `stats` has room for a dump. The device and its qdisc are found and used under the RCU read lock.
    unsafe {
        let message = c::rust_rcu_message();
        if message.is_null() {
            return false;
        }
        c::rust_rcu_begin(message);
        c::rust_rcu_lock();
        let root = Some(c::rust_rcu_device())
            .filter(|device| !device.is_null())
            .map(|device| c::rust_rcu_queue_root(device));
        let is_dumped = root.is_some_and(|root| {
            c::rust_rcu_is_ours(root)
                && c::rust_rcu_dump(root, message) == 0
                && c::rust_rcu_begin_stats(message, stats) == 0
                && c::rust_rcu_dump_stats(root, stats) == 0
                && c::rust_rcu_end_stats(stats) == 0
        });
        c::rust_rcu_unlock();
        c::rust_rcu_free(message);
        is_dumped
    }
}

impl kernel::Module for Dumper {
    fn init(_: &'static ThisModule) -> Result<Self> {
        (0..DUMPS)
            .fold(false, |any, _| any | dump_once())
            .then_some(Self)
            .ok_or(ENODEV)
    }
}
