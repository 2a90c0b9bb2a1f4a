// SPDX-License-Identifier: GPL-2.0

//! A qdisc's packets, and the one place where their counts change.

use super::bindings as c;
use super::instance::Instance;
use super::packet::{private, Packet};
use super::size_table::SizeTable;
use core::marker::PhantomData;
use core::ptr::{self, NonNull};

/// One of a qdisc's two FIFOs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fifo {
    /// The first.
    First = 0,
    /// The second, which a qdisc need not use.
    Second = 1,
}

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

/// How much a qdisc may hold.
#[derive(Clone, Copy)]
pub struct Limits {
    /// In packets.
    pub packets: u32,
    /// In bytes of memory.
    pub memory: u32,
}

/// # Invariants
///
/// `head` starts a null-terminated list of `length` packets that meet [`Packet`]'s invariants
/// but for being on it. `tail` is the last of them, if there are any.
pub(super) struct List {
    head: *mut c::sk_buff,
    tail: *mut c::sk_buff,
    length: u32,
    bytes: u32,
}

/// The FIFOs and their memory. All zeroes is an empty ledger.
pub(super) struct Ledger {
    lists: [List; 2],
    memory_used: u32,
    memory_peak: u32,
    memory_limit: u32,
}

/// The length and backlog of a qdisc, or what its parents take them to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) packets: u32,
    pub(super) bytes: u32,
}

impl Totals {
    #[inline(always)]
    pub(super) fn with(self, charge: u32) -> Self {
        Self {
            packets: self.packets.wrapping_add(1),
            bytes: self.bytes.wrapping_add(charge),
        }
    }

    #[inline(always)]
    pub(super) fn without(self, charge: u32) -> Self {
        Self {
            packets: self.packets.wrapping_sub(1),
            bytes: self.bytes.wrapping_sub(charge),
        }
    }
}

pub(super) mod sealed {
    use super::{c, DropReason};

    pub trait Sealed {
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
/// A phase in which packets can be taken out.
pub trait Departure: Phase {}

/// During `enqueue`: packets can only be added.
pub struct Arrival {
    /// The kernel's list of packets to free once the lock is dropped.
    pub(super) to_free: *mut *mut c::sk_buff,
    pub(super) last_drop: DropReason,
}

/// During `dequeue` or `peek`.
pub struct Sending(pub(super) ());
/// During a change, reset or dump, with the RTNL held.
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
    unsafe fn free(&mut self, sch: *mut c::Qdisc, skb: *mut c::sk_buff, reason: DropReason) {
        // SAFETY: `skb` is the caller's to give, and the root lock is held during `dequeue`.
        unsafe { c::rust_net_dequeue_drop(sch, skb, reason.code()) };
    }
}

impl sealed::Sealed for Maintenance {
    unsafe fn free(&mut self, _: *mut c::Qdisc, skb: *mut c::sk_buff, _: DropReason) {
        // SAFETY: `skb` is the caller's to give, and the RTNL is held in this phase.
        unsafe { c::rtnl_kfree_skbs(skb, skb) };
    }
}

/// Adds to a counter that dumps read without the lock.
///
/// # Safety
///
/// `counter` must be valid, and written by nobody else meanwhile.
#[inline(always)]
unsafe fn bump(counter: *mut u32) {
    // SAFETY: The caller vouches for it.
    unsafe { counter.write_volatile((*counter).wrapping_add(1)) };
}

/// Access to a qdisc's packets during one callback.
///
/// Whatever is pushed or popped here is reported to the parents when the callback returns.
///
/// # Invariants
///
/// For `'a`, the callback that `P` names is running for `instance`, and nothing else touches the
/// ledger or writes the qdisc's counters.
pub struct Queues<'a, P: Phase> {
    instance: Instance,
    pub(super) phase: P,
    lifetime: PhantomData<Packet<'a>>,
}

impl<'a, P: Phase> Queues<'a, P> {
    /// # Safety
    ///
    /// The arguments must meet the invariants.
    #[inline(always)]
    pub(super) unsafe fn new(instance: Instance, phase: P) -> Self {
        Self {
            instance,
            phase,
            lifetime: PhantomData,
        }
    }

    #[inline(always)]
    fn ledger(&self) -> &Ledger {
        // SAFETY: By the invariant, the ledger is ours.
        unsafe { &*self.instance.ledger() }
    }

    #[inline(always)]
    fn ledger_mut(&mut self) -> &mut Ledger {
        // SAFETY: By the invariant, the ledger is ours.
        unsafe { &mut *self.instance.ledger() }
    }

    #[inline(always)]
    fn list(&self, fifo: Fifo) -> &List {
        let [first, second] = &self.ledger().lists;
        if fifo == Fifo::First {
            first
        } else {
            second
        }
    }

    #[inline(always)]
    fn list_mut(&mut self, fifo: Fifo) -> &mut List {
        let [first, second] = &mut self.ledger_mut().lists;
        if fifo == Fifo::First {
            first
        } else {
            second
        }
    }

    #[inline(always)]
    pub(super) fn totals(&self) -> Totals {
        let sch = self.instance.sch();
        // SAFETY: By the invariant, the qdisc is valid and nobody else writes its counters.
        unsafe {
            Totals {
                packets: *c::sch_qlen(sch),
                bytes: *c::sch_backlog(sch),
            }
        }
    }

    #[inline(always)]
    pub(super) fn set_totals(&mut self, totals: Totals) {
        let sch = self.instance.sch();
        // SAFETY: As in `totals`. Dumps read these without the lock, so the writes are volatile.
        unsafe {
            c::sch_qlen(sch).write_volatile(totals.packets);
            c::sch_backlog(sch).write_volatile(totals.bytes);
        }
    }

    /// Corrects the parents, which believe that the qdisc now holds `believed`.
    #[inline(always)]
    pub(super) fn settle(&mut self, believed: Totals) {
        let actual = self.totals();
        if actual != believed {
            let packets = believed.packets.wrapping_sub(actual.packets) as i32;
            let bytes = believed.bytes.wrapping_sub(actual.bytes) as i32;
            // SAFETY: Packets come and go only under the root lock, which this needs.
            unsafe { c::qdisc_tree_reduce_backlog(self.instance.sch(), packets, bytes) };
        }
    }

    /// The packets in a FIFO.
    #[inline(always)]
    pub fn length(&self, fifo: Fifo) -> u32 {
        self.list(fifo).length
    }

    /// The bytes in a FIFO.
    #[inline(always)]
    pub fn bytes(&self, fifo: Fifo) -> u32 {
        self.list(fifo).bytes
    }

    /// The time that a FIFO's first packet was queued with.
    #[inline(always)]
    pub fn head_arrival(&self, fifo: Fifo) -> Option<u64> {
        let head = NonNull::new(self.list(fifo).head)?;
        // SAFETY: By the list's invariant, its head is valid and its control block ours.
        Some(unsafe { (*private(head.as_ptr())).arrival })
    }

    /// The bytes in the qdisc, with those of a packet that a parent has peeked at.
    #[inline(always)]
    pub fn backlog(&self) -> u32 {
        self.totals().bytes
    }

    /// The link's largest frame.
    #[inline(always)]
    pub fn mtu(&self) -> u32 {
        self.instance.mtu()
    }

    /// The limits.
    #[inline(always)]
    pub fn limits(&self) -> Limits {
        // SAFETY: By the invariant, the qdisc is valid and nobody else writes to it.
        let packets = unsafe { *c::sch_limit(self.instance.sch()) };
        Limits {
            packets,
            memory: self.ledger().memory_limit,
        }
    }

    /// The memory that the packets in the FIFOs hold, now and at most.
    pub fn memory(&self) -> (u32, u32) {
        (self.ledger().memory_used, self.ledger().memory_peak)
    }

    /// Drops a packet, and counts that.
    #[inline]
    pub fn discard(&mut self, packet: Packet<'a>, reason: DropReason) {
        let sch = self.instance.sch();
        // SAFETY: By the invariant, the counters are ours and `phase` is the running callback's.
        // The packet was owned.
        unsafe {
            bump(c::sch_drops(sch));
            if reason == DropReason::Overlimit {
                bump(c::sch_overlimits(sch));
            }
            self.phase.free(sch, packet.into_raw(), reason);
        }
    }

    /// Has [`Ops::report`](super::Ops::report) called in a second, unless a call is due already.
    pub fn request_report(&self) {
        self.instance.request_report();
    }
}

impl<'a> Queues<'a, Arrival> {
    /// Whether the limits allow one more packet, and the parents' 31-bit backlog can count it.
    #[inline(always)]
    pub fn has_room(&self, packet: &Packet<'a>) -> bool {
        self.has_room_within(self.limits(), packet)
    }

    /// As [`Queues::has_room`], for other limits than the qdisc's.
    #[inline(always)]
    pub fn has_room_within(&self, limits: Limits, packet: &Packet<'a>) -> bool {
        let totals = self.totals();
        let memory = u64::from(self.ledger().memory_used).wrapping_add(packet.memory().into());
        totals.packets < limits.packets
            && memory <= limits.memory.into()
            && totals.bytes.wrapping_add(packet.charge()) as i32 >= 0
    }

    /// Appends a packet, which [`Packet::stamp`] will give `arrival` and `note` back for.
    #[inline(always)]
    pub fn push(&mut self, fifo: Fifo, packet: Packet<'a>, arrival: u64, note: u32) {
        let charge = packet.charge();
        self.set_totals(self.totals().with(charge));
        let ledger = self.ledger_mut();
        ledger.memory_used = ledger.memory_used.wrapping_add(packet.memory());
        if ledger.memory_used > ledger.memory_peak {
            ledger.memory_peak = ledger.memory_used;
        }

        let skb = packet.into_raw();
        let list = self.list_mut(fifo);
        // SAFETY: `skb` was owned, and by the list's invariant `tail` is valid if `head` is set.
        // INVARIANT: `skb` becomes the last of a list that is one longer.
        unsafe {
            (*private(skb)).arrival = arrival;
            (*private(skb)).note = note;
            *c::skb_next(skb) = ptr::null_mut();
            match list.head.is_null() {
                true => list.head = skb,
                false => *c::skb_next(list.tail) = skb,
            }
        }
        list.tail = skb;
        list.length = list.length.wrapping_add(1);
        list.bytes = list.bytes.wrapping_add(charge);
    }

    /// Calls `each` with every segment of an aggregate, or drops it if it cannot be split.
    #[inline]
    pub fn split(&mut self, packet: Packet<'a>, mut each: impl FnMut(Packet<'a>, &mut Self)) {
        let segments = match packet.split() {
            Ok(segments) => segments,
            Err(packet) => return self.discard(packet, DropReason::Other),
        };
        let fresh = segments.fresh;
        // SAFETY: This is `enqueue`, and the table is not kept beyond it.
        let table = unsafe { SizeTable::of(self.instance) };
        for segment in segments {
            if fresh {
                let skb = segment.as_ptr();
                let size = segment.size() as u32;
                // SAFETY: The segment is ours.
                unsafe {
                    *c::skb_pkt_len(skb) = table.as_ref().map_or(size, |table| table.charge(size));
                    c::rust_net_set_pkt_segs(skb, segment.segments());
                }
            }
            each(segment, self);
        }
    }
}

impl<'a, P: Departure> Queues<'a, P> {
    /// Takes a FIFO's first packet.
    #[inline(always)]
    pub fn pop(&mut self, fifo: Fifo) -> Option<Packet<'a>> {
        let list = self.list_mut(fifo);
        let skb = NonNull::new(list.head)?.as_ptr();
        // SAFETY: By the list's invariant, `skb` is a packet but for being on it, which ends here.
        let packet = unsafe {
            list.head = c::skb_next(skb).replace(ptr::null_mut());
            Packet::from_raw(skb)
        };
        let charge = packet.charge();
        list.length = list.length.wrapping_sub(1);
        list.bytes = list.bytes.wrapping_sub(charge);
        let ledger = self.ledger_mut();
        ledger.memory_used = ledger.memory_used.wrapping_sub(packet.memory());
        self.set_totals(self.totals().without(charge));
        Some(packet)
    }

    /// Whether more is held than the limits allow, as after lowering them.
    pub fn over_limit(&self) -> bool {
        let limits = self.limits();
        self.totals().packets > limits.packets || self.ledger().memory_used > limits.memory
    }

    /// Has the qdisc run again at `time`, if [`Control::enable_wakeups`] was called.
    ///
    /// [`Control::enable_wakeups`]: super::Control::enable_wakeups
    #[inline]
    pub fn wake_at(&mut self, time: u64) {
        // SAFETY: By the invariant, we have the access that `watchdog` asks for.
        if let Some(watchdog) = unsafe { self.instance.watchdog() } {
            // SAFETY: An instance's watchdog is initialised, and lives as long as it does.
            unsafe { c::qdisc_watchdog_schedule_range_ns(watchdog, time.min(i64::MAX as u64), 0) };
        }
    }
}

impl<'a> Queues<'a, Sending> {
    /// Ends a `dequeue`, whose callers believe that the qdisc held `before`.
    #[inline(always)]
    pub(super) fn send(mut self, packet: Packet<'a>, before: Totals) -> *mut c::sk_buff {
        self.count_sent(&packet);
        if self.totals().packets != before.packets.wrapping_sub(1) {
            self.settle_holding(&packet, before);
            self.set_totals(self.totals().without(packet.charge()));
        }
        packet.into_raw()
    }

    /// Counts the outgoing packet again before the parents hear of any drops. They would
    /// otherwise take the qdisc for empty, and deactivate a class that they are still serving.
    #[inline(always)]
    fn settle_holding(&mut self, packet: &Packet<'a>, before: Totals) {
        self.set_totals(self.totals().with(packet.charge()));
        self.settle(before);
    }

    /// Ends a `peek`.
    pub(super) fn show(mut self, packet: Packet<'a>, before: Totals) -> *mut c::sk_buff {
        self.count_sent(&packet);
        self.settle_holding(&packet, before);
        let skb = packet.into_raw();
        // SAFETY: The lock is held, and the packet was ours to give.
        unsafe { c::rust_net_put_peeked(self.instance.sch(), skb) };
        skb
    }

    #[inline(always)]
    fn count_sent(&mut self, packet: &Packet<'_>) {
        let stats = c::sch_bstats(self.instance.sch());
        let (bytes, packets) = (packet.charge(), u32::from(packet.segments()));
        if cfg!(target_pointer_width = "64") {
            for (counter, amount) in [
                (c::bstats_bytes(stats), bytes),
                (c::bstats_packets(stats), packets),
            ] {
                // SAFETY: The counters are ours, and a reader sees a 64-bit store whole.
                unsafe { counter.write_volatile((*counter).wrapping_add(amount.into())) };
            }
        } else {
            // SAFETY: The counters are ours.
            unsafe { c::rust_net_bstats_add(stats, bytes, packets) };
        }
    }
}

impl Queues<'_, Maintenance> {
    /// Sets the limits. What is held beyond them stays until it is popped.
    pub fn set_limits(&mut self, limits: Limits) {
        self.ledger_mut().memory_limit = limits.memory;
        // SAFETY: By the invariant, the qdisc is valid and nobody else writes to it.
        unsafe { c::sch_limit(self.instance.sch()).write_volatile(limits.packets) };
    }

    /// Frees every packet, without counting drops.
    pub(super) fn purge(&mut self) {
        while let Some(packet) = self.pop(Fifo::First).or_else(|| self.pop(Fifo::Second)) {
            // SAFETY: The packet was owned, and `phase` is the running callback's.
            unsafe {
                sealed::Sealed::free(
                    &mut self.phase,
                    self.instance.sch(),
                    packet.into_raw(),
                    DropReason::Other,
                )
            };
        }
        self.ledger_mut().memory_peak = 0;
    }
}
