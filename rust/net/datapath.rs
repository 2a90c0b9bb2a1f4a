// SPDX-License-Identifier: GPL-2.0

//! The callbacks that move packets. The kernel calls them with the root qdisc's lock held.

use super::bindings as c;
use super::filter::{self, Verdict};
use super::instance::Instance;
use super::queues::Totals;
use super::{now, Arrival, DropReason, Ops, Packet, Queues, Sending};
use core::ptr;
use kernel::ffi::c_int;

/// # Safety
///
/// Must be called as the `enqueue` of a live instance of `T`.
pub(super) unsafe extern "C" fn enqueue<T: Ops>(
    skb: *mut c::sk_buff,
    sch: *mut c::Qdisc,
    to_free: *mut *mut c::sk_buff,
) -> c_int {
    // With the only call made first, the shortcut needs nothing saved on the stack.
    let now = now();
    // SAFETY: `enqueue` is given a valid qdisc and a packet to own. The lock is held, which makes
    // the queues and the state ours.
    let (instance, packet, mut queues, state) = unsafe {
        let instance = Instance::new(sch);
        let queues = Queues::new(
            instance,
            Arrival {
                to_free,
                last_drop: DropReason::Other,
            },
        );
        (
            instance,
            Packet::adopt(skb),
            queues,
            &mut *instance.state::<T>(),
        )
    };
    if packet.segments() == 1
        && !filter::has_filters(instance)
        && filter::class_by_priority::<T>(instance, &packet).is_none()
        && queues.has_room(&packet)
    {
        if let Some((fifo, note)) = state.wave_through(&packet, now, &queues) {
            queues.push(fifo, packet, now, note);
            return c::RUST_XMIT_SUCCESS as c_int;
        }
    }
    // SAFETY: The arguments are this callback's own, and the borrows above have ended.
    unsafe { enqueue_in_full::<T>(packet.into_raw(), sch, to_free, now) }
}

/// # Safety
///
/// As for [`enqueue`], which has adopted the packet.
#[inline(never)]
unsafe fn enqueue_in_full<T: Ops>(
    skb: *mut c::sk_buff,
    sch: *mut c::Qdisc,
    to_free: *mut *mut c::sk_buff,
    mut now: u64,
) -> c_int {
    // SAFETY: The caller vouches for both.
    let (instance, mut packet) = unsafe { (Instance::new(sch), Packet::from_raw(skb)) };
    // The parents noted this already, and a filter's action may change it.
    let charge = packet.charge();

    let mut class = filter::class_by_priority::<T>(instance, &packet);
    if class.is_none() && filter::has_filters(instance) {
        // An action can run any code, so nothing is borrowed yet.
        // SAFETY: This is `enqueue` of a live instance of `T`, and `to_free` is its own.
        match unsafe { filter::classify::<T>(instance, packet, to_free) } {
            Verdict::Queue(classified, minor) => (packet, class) = (classified, minor),
            Verdict::Gone(code) => return code as c_int,
        }
        now = super::now();
    }

    // SAFETY: The lock is held, which makes the queues and the state ours.
    let (mut queues, state) = unsafe {
        (
            Queues::new(
                instance,
                Arrival {
                    to_free,
                    last_drop: DropReason::Other,
                },
            ),
            &mut *instance.state::<T>(),
        )
    };
    let before = queues.totals();
    state.enqueue(packet, class, now, &mut queues);

    let code = if queues.totals().packets != before.packets {
        // On success the parents add one packet of the original length, whatever was queued.
        queues.settle(before.with(charge));
        c::RUST_XMIT_SUCCESS
    } else if queues.phase.last_drop == DropReason::Congested {
        // A local sender must not learn of an AQM's drop sooner than a remote one would.
        c::RUST_XMIT_SUCCESS | c::RUST_XMIT_BYPASS
    } else {
        c::RUST_XMIT_DROP
    };
    code as c_int
}

/// Takes the next packet to send.
///
/// # Safety
///
/// Must be called from `dequeue` of a live instance of `T`.
#[inline(never)]
unsafe fn next<T: Ops>(instance: Instance) -> *mut c::sk_buff {
    let now = now();
    // SAFETY: The lock is held, which makes the queues and the state ours.
    let (mut queues, state) = unsafe {
        (
            Queues::new(instance, Sending(())),
            &mut *instance.state::<T>(),
        )
    };
    let before = queues.totals();
    match state.dequeue_quickly(now, &mut queues) {
        Some(packet) => queues.send(packet, before),
        // SAFETY: The caller vouches for it, and the borrows above have ended.
        None => unsafe { next_in_full::<T>(instance, now, before, false) },
    }
}

/// `before` is what the parents believe that the qdisc holds.
///
/// # Safety
///
/// Must be called from `dequeue` or `peek` of a live instance of `T`.
#[inline(never)]
unsafe fn next_in_full<T: Ops>(
    instance: Instance,
    now: u64,
    before: Totals,
    peek: bool,
) -> *mut c::sk_buff {
    // SAFETY: The lock is held, which makes the queues and the state ours.
    let (mut queues, state) = unsafe {
        (
            Queues::new(instance, Sending(())),
            &mut *instance.state::<T>(),
        )
    };
    match state.dequeue(now, &mut queues) {
        Some(packet) if peek => queues.show(packet, before),
        Some(packet) => queues.send(packet, before),
        None => {
            queues.settle(before);
            ptr::null_mut()
        }
    }
}

/// # Safety
///
/// Must be called as the `dequeue` of a live instance of `T`.
pub(super) unsafe extern "C" fn dequeue<T: Ops>(sch: *mut c::Qdisc) -> *mut c::sk_buff {
    // SAFETY: The qdisc is valid and its lock is held, which is all that any of this needs.
    unsafe {
        if *c::sch_qlen(sch) == 0 {
            ptr::null_mut()
        } else if *c::sch_peeked(sch) != 0 {
            take_peeked(Instance::new(sch))
        } else {
            next::<T>(Instance::new(sch))
        }
    }
}

/// Serves a parent that peeked and then called `dequeue` rather than `qdisc_dequeue_peeked`.
///
/// # Safety
///
/// Must be called from `dequeue`, with a packet on the peek list.
#[cold]
#[inline(never)]
unsafe fn take_peeked(instance: Instance) -> *mut c::sk_buff {
    // SAFETY: The lock is held, and the list is not empty, so `skb` is valid.
    unsafe {
        let skb = c::rust_net_take_peeked(instance.sch());
        let mut queues = Queues::new(instance, Sending(()));
        queues.set_totals(queues.totals().without(*c::skb_pkt_len(skb)));
        skb
    }
}

/// # Safety
///
/// Must be called as the `peek` of a live instance of `T`.
pub(super) unsafe extern "C" fn peek<T: Ops>(sch: *mut c::Qdisc) -> *mut c::sk_buff {
    // SAFETY: The qdisc is valid and its lock is held, which is all that any of this needs.
    unsafe {
        if *c::sch_qlen(sch) == 0 {
            ptr::null_mut()
        } else if *c::sch_peeked(sch) != 0 {
            c::rust_net_peeked(sch)
        } else {
            let instance = Instance::new(sch);
            next_in_full::<T>(
                instance,
                now(),
                Queues::new(instance, Sending(())).totals(),
                true,
            )
        }
    }
}
