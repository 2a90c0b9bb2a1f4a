// SPDX-License-Identifier: GPL-2.0

//! The one place where a qdisc's length, backlog and memory change, and where its parents hear of it.

use super::bindings as c;
use super::fifo::{FifoTable, List, INLINE};
use super::{Limits, Packet};
use core::mem::{replace, swap};

/// The length and backlog of a qdisc, or a change in them, which wraps if it is negative.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) packets: u32,
    pub(super) bytes: u32,
}

impl Totals {
    pub(super) const NONE: Self = Self {
        packets: 0,
        bytes: 0,
    };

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

/// The FIFOs and the memory that their packets take, as they lie in a qdisc's private area.
pub(super) struct Store {
    inline: [List; INLINE],
    further: FifoTable,
    memory_used: u32,
    memory_peak: u32,
    memory_limit: u32,
}

impl Store {
    /// Makes the zeroes that the kernel hands over an empty store.
    ///
    /// # Safety
    ///
    /// `store` must be valid for writing, and zeroed.
    pub(super) unsafe fn init(store: *mut Self) {
        // SAFETY: The caller vouches for it. Zeroes are a valid value of every other field.
        unsafe { (&raw mut (*store).further).write(FifoTable(None)) };
    }

    #[inline(always)]
    fn list_mut(&mut self, fifo: usize) -> Option<&mut List> {
        match fifo.checked_sub(INLINE) {
            None => self.inline.get_mut(fifo),
            Some(index) => self.further.lists_mut().get_mut(index),
        }
    }
}

/// A qdisc's [`Store`] together with the counts in its `struct Qdisc`.
///
/// # Invariants
///
/// `store` is the initialised store of the valid qdisc `sch`. While this is in use, nothing else
/// touches the store or writes the qdisc's counters, and if the data path can reach the qdisc, the
/// root lock is held. The one exception is that `qdisc_reset` may zero the counters beside a dump
/// that lacks the RTNL, which then shows either value.
pub(super) struct Ledger {
    sch: *mut c::Qdisc,
    store: *mut Store,
}

impl Ledger {
    /// # Safety
    ///
    /// The arguments must meet the invariants.
    #[inline(always)]
    pub(super) unsafe fn new(sch: *mut c::Qdisc, store: *mut Store) -> Self {
        // SAFETY: The caller vouches for the store. Saying so spares a test at each use.
        unsafe { core::hint::assert_unchecked(!store.is_null()) };
        Self { sch, store }
    }

    #[inline(always)]
    fn store(&self) -> &Store {
        // SAFETY: By the invariant, the store is ours.
        unsafe { &*self.store }
    }

    #[inline(always)]
    fn store_mut(&mut self) -> &mut Store {
        // SAFETY: By the invariant, the store is ours.
        unsafe { &mut *self.store }
    }

    pub(super) fn fifos(&self) -> usize {
        self.store().further.lists().len().wrapping_add(INLINE)
    }

    #[inline(always)]
    pub(super) fn list(&self, fifo: usize) -> Option<&List> {
        match fifo.checked_sub(INLINE) {
            None => self.store().inline.get(fifo),
            Some(index) => self.store().further.lists().get(index),
        }
    }

    #[inline(always)]
    pub(super) fn totals(&self) -> Totals {
        // SAFETY: By the invariant, the qdisc is valid and its counters are ours to read.
        unsafe {
            Totals {
                packets: *c::sch_qlen(self.sch),
                bytes: *c::sch_backlog(self.sch),
            }
        }
    }

    #[inline(always)]
    pub(super) fn set_totals(&mut self, totals: Totals) {
        // SAFETY: As in `totals`. Dumps read these without the lock, so the writes are volatile.
        unsafe {
            c::sch_qlen(self.sch).write_volatile(totals.packets);
            c::sch_backlog(self.sch).write_volatile(totals.bytes);
        }
    }

    /// Tells the parents of a change that they do not know of.
    #[inline(always)]
    pub(super) fn settle(&mut self, change: Totals) {
        if change != Totals::NONE {
            let [packets, bytes] = [change.packets, change.bytes].map(|n| n.wrapping_neg() as i32);
            // SAFETY: By the invariant, the root lock is held if any parent can have packets of ours.
            unsafe { c::qdisc_tree_reduce_backlog(self.sch, packets, bytes) };
        }
    }

    #[inline(always)]
    pub(super) fn limits(&self) -> Limits {
        Limits {
            // SAFETY: By the invariant, the qdisc is valid and nobody else writes to it.
            packets: unsafe { *c::sch_limit(self.sch) },
            memory: self.store().memory_limit,
        }
    }

    pub(super) fn set_limits(&mut self, limits: Limits) {
        self.store_mut().memory_limit = limits.memory;
        // SAFETY: By the invariant, the qdisc is valid and nobody else writes to it.
        unsafe { c::sch_limit(self.sch).write_volatile(limits.packets) };
    }

    /// What is used now, and what was at most.
    #[inline(always)]
    pub(super) fn memory(&self) -> (u32, u32) {
        (self.store().memory_used, self.store().memory_peak)
    }

    pub(super) fn forget_peak(&mut self) {
        self.store_mut().memory_peak = 0;
    }

    /// Appends a packet and returns its charge, or gives it back if there is no such FIFO.
    #[inline(always)]
    pub(super) fn push<'a>(&mut self, fifo: usize, packet: Packet<'a>) -> Result<u32, Packet<'a>> {
        let (charge, memory) = (packet.charge(), packet.memory());
        let store = self.store_mut();
        match store.list_mut(fifo) {
            Some(list) => list.push(packet),
            None => return Err(packet),
        }
        store.memory_used = store.memory_used.wrapping_add(memory);
        if store.memory_used > store.memory_peak {
            store.memory_peak = store.memory_used;
        }
        self.set_totals(self.totals().with(charge));
        Ok(charge)
    }

    /// A packet, its charge, and whether the qdisc is now empty. The caller chooses the lifetime,
    /// which must be the running callback's.
    #[inline(always)]
    pub(super) fn pop<'a>(&mut self, fifo: usize) -> Option<(Packet<'a>, u32, bool)> {
        let store = self.store_mut();
        let (packet, charge) = store.list_mut(fifo)?.pop()?;
        store.memory_used = store.memory_used.wrapping_sub(packet.memory());
        let left = self.totals().without(charge);
        self.set_totals(left);
        Some((packet, charge, left.packets == 0))
    }

    pub(super) fn splice(&mut self, from: usize, to: usize) {
        if to < self.fifos() {
            let store = self.store_mut();
            let moved = store.list_mut(from).map(|list| replace(list, List::EMPTY));
            if let Some((moved, list)) = moved.zip(store.list_mut(to)) {
                list.append(moved);
            }
        }
    }

    /// Swaps tables, and keeps the packets of the FIFOs that both have. The others must be empty.
    pub(super) fn swap_table(&mut self, table: &mut FifoTable) {
        let ours = &mut self.store_mut().further;
        for (old, new) in ours.lists_mut().iter_mut().zip(table.lists_mut()) {
            swap(old, new);
        }
        swap(ours, table);
    }

    #[inline(always)]
    pub(super) fn count_drop(&mut self, over_limit: bool) {
        let bump = |counter: *mut u32| {
            // SAFETY: By the invariant, the counters are ours. Dumps read them without the lock.
            unsafe { counter.write_volatile((*counter).wrapping_add(1)) }
        };
        bump(c::sch_drops(self.sch));
        if over_limit {
            bump(c::sch_overlimits(self.sch));
        }
    }

    #[inline(always)]
    pub(super) fn count_sent(&mut self, packet: &Packet<'_>) {
        let stats = c::sch_bstats(self.sch);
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
