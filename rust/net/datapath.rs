// SPDX-License-Identifier: GPL-2.0

//! The callbacks that move packets, and what each owes the parent qdisc when it returns.
//!
//! The kernel calls them with the root qdisc's lock held.

use super::bindings as c;
use super::filter::{self, Verdict};
use super::instance::Instance;
use super::{now, DropReason, Ops, Packet, Queues, Sending};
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
    // With this call made first, little has to be saved on the stack.
    let now = now();
    // SAFETY: `enqueue` is given a valid qdisc and a packet to own, and these are its arguments.
    unsafe {
        let instance = Instance::new(sch);
        let Some(packet) = Packet::adopt_whole(skb) else {
            return classify_and_enqueue::<T>(instance, skb, to_free);
        };
        if filter::has_filters(instance)
            || filter::minor_by_priority(instance, &packet, T::MAX_MINOR).is_some()
        {
            return classify_and_enqueue::<T>(instance, packet.into_raw(), to_free);
        }
        let charge = packet.charge();
        offer::<T>(instance, packet, None, charge, to_free, now)
    }
}

/// Keeps aggregates and classes out of the code that most packets run.
///
/// # Safety
///
/// Must be called from `enqueue` of a live instance of `T`, with its arguments.
#[inline(never)]
unsafe fn classify_and_enqueue<T: Ops>(
    instance: Instance,
    skb: *mut c::sk_buff,
    to_free: *mut *mut c::sk_buff,
) -> c_int {
    // SAFETY: The caller vouches for it.
    let mut packet = unsafe { Packet::adopt(skb) };
    // The parents noted this already, and a filter's action may change it.
    let charge = packet.charge();
    // SAFETY: The lock is held, which makes the state ours, and the borrow ends with this statement.
    let heeds_priority = unsafe { &*instance.state::<T>() }.takes_class_from_priority();
    let mut class =
        filter::minor_by_priority(instance, &packet, T::MAX_MINOR).filter(|_| heeds_priority);
    if class.is_none() && filter::has_filters(instance) {
        // An action can run any code, so nothing is borrowed yet.
        // SAFETY: This is `enqueue` of a live instance of `T`, and `to_free` is its own.
        match unsafe { filter::classify::<T>(instance, packet, to_free) } {
            Verdict::Queue(classified, minor) => (packet, class) = (classified, minor),
            Verdict::Gone(code) => return code as c_int,
        }
    }
    // SAFETY: The caller vouches for it.
    unsafe { offer::<T>(instance, packet, class, charge, to_free, now()) }
}

/// Hands a packet to the qdisc, and returns what `enqueue` must.
///
/// # Safety
///
/// Must be called from `enqueue` of a live instance of `T`, with its `to_free`.
#[inline(always)]
unsafe fn offer<T: Ops>(
    instance: Instance,
    packet: Packet<'_>,
    class: Option<u16>,
    charge: u32,
    to_free: *mut *mut c::sk_buff,
    now: u64,
) -> c_int {
    // SAFETY: The lock is held, which makes the queues and the state ours.
    let (mut queues, state) = unsafe {
        (
            Queues::on_arrival(instance, charge, to_free),
            &mut *instance.state::<T>(),
        )
    };
    state.enqueue(packet, class, now, &mut queues);

    let (mut ledger, phase, change) = (queues.ledger(), queues.phase, queues.change);
    if change.packets as i32 > 0 {
        // On success the parents add one packet of the original length, whatever was queued.
        ledger.settle(change.without(phase.charge));
        return c::RUST_XMIT_SUCCESS as c_int;
    }
    // A packet that took another's place is no success either. The parents would have to be told of
    // the drop before they count the packet, and one that saw its queue empty would deactivate it.
    ledger.settle(change);
    // A local sender must not learn of another's drop, nor of an AQM's sooner than a remote one would.
    match phase.pushed || phase.last_drop == DropReason::Congested {
        true => (c::RUST_XMIT_SUCCESS | c::RUST_XMIT_BYPASS) as c_int,
        false => c::RUST_XMIT_DROP as c_int,
    }
}

/// Takes the next packet to send, or null, and tells the parents of any drops on the way.
///
/// # Safety
///
/// Must be called from `dequeue` or `peek` of a live instance of `T`, with no packet peeked at.
#[inline(never)]
unsafe fn next<T: Ops>(instance: Instance) -> *mut c::sk_buff {
    let now = now();
    // SAFETY: The lock is held, which makes the queues and the state ours.
    let (mut queues, state) = unsafe {
        let phase = Sending {
            last: ptr::null_mut(),
        };
        (Queues::new(instance, phase), &mut *instance.state::<T>())
    };
    let packet = state.dequeue(now, &mut queues);
    match packet {
        // Only one packet was popped, so if one is reserved, it is this.
        Some(packet) if queues.change.packets as i32 == -1 => {
            queues.ledger().count_sent(&packet);
            packet.into_raw()
        }
        packet => queues.out_of_line(move |queues| queues.finish(packet)),
    }
}

impl<'a> Queues<'a, Sending> {
    /// Ends a `dequeue` that has dropped packets or yields none.
    fn finish(&mut self, packet: Option<Packet<'a>>) -> *mut c::sk_buff {
        let mut outgoing = packet.map_or(ptr::null_mut(), Packet::into_raw);
        let last = match self.ledger().totals().packets {
            0 => self.phase.last,
            _ => ptr::null_mut(),
        };
        if outgoing.is_null() {
            outgoing = last;
        } else if !last.is_null() && last != outgoing {
            // SAFETY: Being reserved, it was not freed. The qdisc's method has returned and can
            // keep no packet, so it is ours again.
            let last = unsafe { Packet::adopt(last) };
            self.discard(last, DropReason::Other);
        }

        let mut ledger = self.ledger();
        if outgoing.is_null() {
            ledger.settle(self.change);
            return outgoing;
        }
        // SAFETY: It is the packet that the qdisc returned, or as above the reserved one.
        let packet = unsafe { Packet::from_raw(outgoing) };
        ledger.count_sent(&packet);
        // The outgoing packet counts again while the parents hear of the drops. They would
        // otherwise take the qdisc for empty, and deactivate a class that they are still serving.
        let held = ledger.totals();
        ledger.set_totals(held.with(packet.charge()));
        ledger.settle(self.change.with(packet.charge()));
        ledger.set_totals(held);
        packet.into_raw()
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
        let mut ledger = instance.ledger();
        ledger.set_totals(ledger.totals().without(*c::skb_pkt_len(skb)));
        skb
    }
}

/// # Safety
///
/// Must be called as the `peek` of a live instance of `T`.
pub(super) unsafe extern "C" fn peek<T: Ops>(sch: *mut c::Qdisc) -> *mut c::sk_buff {
    // SAFETY: The qdisc is valid and its lock is held, which is all that any of this needs. A
    // packet that `next` returns is valid and ours.
    unsafe {
        if *c::sch_qlen(sch) == 0 {
            return ptr::null_mut();
        } else if *c::sch_peeked(sch) != 0 {
            return c::rust_net_peeked(sch);
        }
        let instance = Instance::new(sch);
        let skb = next::<T>(instance);
        if !skb.is_null() {
            // It counts as held until the parent takes it.
            let mut ledger = instance.ledger();
            ledger.set_totals(ledger.totals().with(*c::skb_pkt_len(skb)));
            c::rust_net_put_peeked(sch, skb);
        }
        skb
    }
}
