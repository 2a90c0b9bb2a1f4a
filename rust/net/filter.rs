// SPDX-License-Identifier: GPL-2.0

//! Finds a packet's class, from its priority or from `tc` filters.

use super::bindings as c;
use super::instance::Instance;
use super::{DropReason, Ops, Packet, Queues};
use core::ptr;
use kernel::ffi::c_ulong;

/// What became of a packet.
pub(super) enum Verdict<'a> {
    /// It is to be queued, in the class with this minor number if any.
    Queue(Packet<'a>, Option<u16>),
    /// It is gone, and `enqueue` returns this.
    Gone(u32),
}

/// The minor number in a packet's priority, if its major is the qdisc's handle and it is at most `max`.
#[inline(always)]
pub(super) fn minor_by_priority(instance: Instance, packet: &Packet<'_>, max: u16) -> Option<u16> {
    // A default qdisc has handle 0, and the ordinary socket priorities are not its classes.
    let minor = packet.priority().wrapping_sub(instance.handle());
    (minor <= max.into() && instance.handle() != 0).then_some(minor as u16)
}

#[inline(always)]
fn chain(instance: Instance) -> *mut c::tcf_proto {
    // SAFETY: The instance is valid. This is `rcu_dereference_bh`: a volatile read.
    unsafe { (&raw const (*instance.common()).filters).read_volatile() }
}

#[inline(always)]
pub(super) fn has_filters(instance: Instance) -> bool {
    !chain(instance).is_null()
}

/// Runs the filters.
///
/// # Safety
///
/// Must be called from `enqueue` of a live instance of `T`, with its `to_free`, while neither the
/// state nor the queues are borrowed.
#[inline(never)]
pub(super) unsafe fn classify<'a, T: Ops>(
    instance: Instance,
    packet: Packet<'a>,
    to_free: *mut *mut c::sk_buff,
) -> Verdict<'a> {
    // SAFETY: The lock is held, and the borrow ends before any filter runs.
    if !unsafe { &*instance.state::<T>() }.consults_filters(&packet) {
        return Verdict::Queue(packet, None);
    }
    let skb = packet.into_raw();
    let mut result = c::tcf_result::default();
    // SAFETY: `skb` is ours, and the chain is null or is kept alive by bottom halves being off.
    let action = unsafe { c::rust_net_classify(skb, chain(instance), &mut result) };
    if action == c::RUST_ACT_CONSUMED as i32 {
        return Verdict::Gone(c::RUST_XMIT_SUCCESS | c::RUST_XMIT_STOLEN);
    }

    // SAFETY: Any other verdict leaves the packet ours, and the caller vouches for the rest.
    let (packet, mut queues) =
        unsafe { (Packet::adopt(skb), Queues::on_arrival(instance, 0, to_free)) };
    match u32::try_from(action) {
        Err(_) => Verdict::Queue(packet, None),
        // Only `ingress` and `clsact` carry out a BPF program's redirect.
        Ok(c::RUST_ACT_SHOT | c::RUST_ACT_REDIRECT) => {
            queues.discard(packet, DropReason::Other);
            Verdict::Gone(c::RUST_XMIT_SUCCESS | c::RUST_XMIT_BYPASS)
        }
        Ok(c::RUST_ACT_STOLEN | c::RUST_ACT_QUEUED | c::RUST_ACT_TRAP) => {
            queues.free(packet, DropReason::Other);
            Verdict::Gone(c::RUST_XMIT_SUCCESS | c::RUST_XMIT_STOLEN)
        }
        Ok(_) => {
            // SAFETY: Every bit of the result was zeroed, and any bits make a `u32`.
            let classid = unsafe { *c::result_classid(&raw mut result) };
            Verdict::Queue(packet, (classid != 0).then_some(classid as u16))
        }
    }
}

/// # Safety
///
/// Must be called as the `tcf_block` of an instance of ours.
pub(super) unsafe extern "C" fn block(
    sch: *mut c::Qdisc,
    class: c_ulong,
    extack: *mut c::netlink_ext_ack,
) -> *mut c::tcf_block {
    if class != 0 {
        return ptr::null_mut();
    }
    // SAFETY: Without `QDISC_CLASS_OPS_DOIT_UNLOCKED` the RTNL is held, which guards `block` and
    // allows sleeping. `filters` stays where it is until `destroy` puts the block. On failure
    // `tcf_block_get` leaves `block` null.
    unsafe {
        let common = Instance::new(sch).common();
        if (*common).block.is_null() {
            c::tcf_block_get(
                &raw mut (*common).block,
                &raw mut (*common).filters,
                sch,
                extack,
            );
        }
        (*common).block
    }
}

/// No class can be changed, given a child or bound to, so none needs a handle.
pub(super) extern "C" fn find(_: *mut c::Qdisc, _: u32) -> c_ulong {
    0
}

pub(super) extern "C" fn bind(_: *mut c::Qdisc, _: c_ulong, _: u32) -> c_ulong {
    0
}

pub(super) extern "C" fn unbind(_: *mut c::Qdisc, _: c_ulong) {}

pub(super) extern "C" fn leaf(_: *mut c::Qdisc, _: c_ulong) -> *mut c::Qdisc {
    ptr::null_mut()
}
