// SPDX-License-Identifier: GPL-2.0

//! The callback that is running, as a type. It decides how a packet is freed.

use super::bindings as c;
use super::Packet;

/// Why a packet is dropped, as tracing shows it.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
pub enum DropReason {
    /// Something failed, or a filter said so.
    Other,
    /// There is no room.
    Overlimit,
    /// The AQM chose it.
    Congested,
    /// A threshold chose it, and it could not be marked.
    Threshold,
}

impl DropReason {
    fn code(self) -> u32 {
        match self {
            Self::Other => c::RUST_DROP_GENERIC,
            Self::Overlimit => c::RUST_DROP_OVERLIMIT,
            Self::Congested => c::RUST_DROP_CONGESTED,
            Self::Threshold => c::RUST_DROP_THRESHOLD,
        }
    }
}

pub(super) mod sealed {
    use super::{c, DropReason, Packet};

    pub trait Sealed: Copy {
        /// Whether a packet can have been [reserved](Packet::reserve) in this phase.
        const RESERVES: bool = false;

        /// Takes note of a popped packet, and of whether it has left the qdisc empty.
        ///
        /// # Safety
        ///
        /// `self` must belong to the callback that has just popped it.
        #[inline(always)]
        unsafe fn popped(&mut self, _packet: &mut Packet<'_>, _is_last: bool) {}

        /// Frees a packet in the way that suits the callback.
        ///
        /// # Safety
        ///
        /// `self` must belong to a running callback of `sch`, and `skb` must be the caller's.
        unsafe fn free(&mut self, sch: *mut c::Qdisc, skb: *mut c::sk_buff, reason: DropReason);
    }
}

/// The callback that is running, which decides what may be done to the queues.
pub trait Phase: sealed::Sealed {}
/// A phase in which no packet arrives.
pub trait Departure: Phase {}

/// During `enqueue`, the only phase in which packets can be added.
#[derive(Clone, Copy)]
pub struct Arrival {
    /// The kernel's list of packets to free once the lock is dropped.
    pub(super) to_free: *mut *mut c::sk_buff,
    /// What the parents took the packet's length for.
    pub(super) charge: u32,
    pub(super) pushed: bool,
    pub(super) last_drop: DropReason,
}

/// During `dequeue` or `peek`.
#[derive(Clone, Copy)]
pub struct Sending {
    /// Null, or the latest packet to be popped. If that left the qdisc empty, it is reserved.
    pub(super) last: *mut c::sk_buff,
}

/// During a change or reset, with the RTNL held; or during a dump, which may lack it but can drop nothing.
#[derive(Clone, Copy)]
pub struct Maintenance(pub(super) ());

impl Phase for Arrival {}
impl Phase for Sending {}
impl Phase for Maintenance {}
impl Departure for Sending {}
impl Departure for Maintenance {}

impl sealed::Sealed for Arrival {
    #[inline]
    unsafe fn free(&mut self, _: *mut c::Qdisc, skb: *mut c::sk_buff, reason: DropReason) {
        self.last_drop = reason;
        // SAFETY: `skb` is the caller's to give, and `to_free` is valid throughout `enqueue`.
        unsafe {
            c::rust_net_set_drop_reason(skb, reason.code());
            *c::skb_next(skb) = self.to_free.replace(skb);
        }
    }
}

impl sealed::Sealed for Sending {
    const RESERVES: bool = true;

    #[inline(always)]
    unsafe fn popped(&mut self, packet: &mut Packet<'_>, is_last: bool) {
        packet.reserve(is_last);
        self.last = packet.as_ptr();
    }

    unsafe fn free(&mut self, sch: *mut c::Qdisc, skb: *mut c::sk_buff, reason: DropReason) {
        // SAFETY: `skb` is the caller's to give, and the root lock is held during `dequeue`.
        unsafe { c::rust_net_dequeue_drop(sch, skb, reason.code()) };
    }
}

impl sealed::Sealed for Maintenance {
    unsafe fn free(&mut self, _: *mut c::Qdisc, skb: *mut c::sk_buff, _: DropReason) {
        // SAFETY: `skb` is the caller's to give, and the RTNL is held: a dump gets only `&Queues`.
        unsafe { c::rtnl_kfree_skbs(skb, skb) };
    }
}
