// SPDX-License-Identifier: GPL-2.0

//! Dumps the root qdisc of `d0` and its classes many times as it is loaded, with the RCU read lock and without the RTNL.
//! Loading fails unless it has met one of ours.

#![allow(unsafe_code)]

use kernel::ffi::{c_int, c_ulong};
use kernel::prelude::*;

#[allow(dead_code, unreachable_pub, unused_macros)]
mod c {
    include!("../../rust/net/field.rs");
}

const DUMPS: u32 = 200;

module! {
    type: Dumper,
    name: "rcu_dumps",
    description: "Dumps a qdisc under RCU, for tests",
    license: "GPL",
}

struct Dumper;

#[repr(C)]
struct Walk {
    walker: c::qdisc_walker,
    message: *mut c::sk_buff,
}

/// # Safety
///
/// Must be called as the function of a [`Walk`], under the RCU read lock.
unsafe extern "C" fn dump_class(
    sch: *mut c::Qdisc,
    class: c_ulong,
    walker: *mut c::qdisc_walker,
) -> c_int {
    let mut stats = [0usize; c::RUST_DUMP_WORDS as usize];
    let stats = stats.as_mut_ptr().cast();
    // SAFETY: The walker is the first field of a `Walk`, whose message has begun. `stats` has room for a dump.
    let is_dumped = unsafe {
        let message = (*walker.cast::<Walk>()).message;
        c::rust_rcu_dump_class(sch, class, message) == 0
            && c::rust_rcu_begin_stats(message, stats) == 0
            && c::rust_rcu_dump_class_stats(sch, class, stats) == 0
            && c::rust_rcu_end_stats(stats) == 0
    };
    match is_dumped {
        true => 0,
        false => -1,
    }
}

/// Returns whether there was a qdisc of ours, and it and a class of it were dumped.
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
        let walker = c::qdisc_walker {
            fn_: Some(dump_class),
            ..Default::default()
        };
        let mut walk = Walk { walker, message };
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
                && {
                    c::rust_rcu_walk(root, (&raw mut walk).cast());
                    walk.walker.count > 0
                }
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
