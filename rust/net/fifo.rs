// SPDX-License-Identifier: GPL-2.0

//! Lists of packets, and the tables that a qdisc with many of them has.

use super::bindings as c;
use super::packet::{private, Packet};
use super::Accounted;
use core::ptr::{self, NonNull};
use kernel::alloc::AllocError;

/// One of the two FIFOs that every qdisc has. Their numbers are 0 and 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fifo {
    /// The first.
    First = 0,
    /// The second, which a qdisc need not use.
    Second = 1,
}

/// How many FIFOs lie in the qdisc itself.
pub(super) const INLINE: usize = 2;

/// # Invariants
///
/// `head` starts a null-terminated list of `length` packets that meet [`Packet`]'s invariants
/// but for being on it. `tail` is the last of them, if there are any. All zeroes is an empty list.
pub(super) struct List {
    head: *mut c::sk_buff,
    tail: *mut c::sk_buff,
    length: u32,
    bytes: u32,
}

impl List {
    pub(super) const EMPTY: Self = Self {
        head: ptr::null_mut(),
        tail: ptr::null_mut(),
        length: 0,
        bytes: 0,
    };

    #[inline(always)]
    pub(super) fn length(&self) -> u32 {
        self.length
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> u32 {
        self.bytes
    }

    #[inline(always)]
    pub(super) fn head_arrival(&self) -> Option<u64> {
        let head = NonNull::new(self.head)?;
        // SAFETY: By the invariant, the head is valid and its control block ours.
        Some(unsafe { (*private(head.as_ptr())).arrival })
    }

    #[inline(always)]
    pub(super) fn head_metadata(&self) -> Option<u32> {
        let head = NonNull::new(self.head)?;
        // SAFETY: By the invariant, the head is valid and its control block ours.
        Some(unsafe { (*private(head.as_ptr())).metadata })
    }

    #[inline(always)]
    pub(super) fn push(&mut self, packet: Packet<'_>) {
        self.length = self.length.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(packet.charge());
        let skb = packet.into_raw();
        // SAFETY: `skb` was owned, and by the invariant `tail` is valid if `head` is set.
        // INVARIANT: `skb` becomes the last of a list that is one longer.
        unsafe {
            *c::skb_next(skb) = ptr::null_mut();
            match self.head.is_null() {
                true => self.head = skb,
                false => *c::skb_next(self.tail) = skb,
            }
        }
        self.tail = skb;
    }

    pub(super) fn append(&mut self, other: Self) {
        if other.head.is_null() {
            return;
        }
        // INVARIANT: The two lists become one, which ends where `other` did.
        match self.head.is_null() {
            true => self.head = other.head,
            // SAFETY: By the invariant, `tail` is valid if `head` is set.
            false => unsafe { *c::skb_next(self.tail) = other.head },
        }
        self.tail = other.tail;
        self.length = self.length.wrapping_add(other.length);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }

    /// A packet and its charge. The caller chooses the lifetime, which must be the running callback's.
    #[inline(always)]
    pub(super) fn pop<'a>(&mut self) -> Option<(Packet<'a>, u32)> {
        let skb = NonNull::new(self.head)?.as_ptr();
        // SAFETY: By the invariant, `skb` is a packet but for being on the list, which ends here.
        let packet = unsafe {
            self.head = c::skb_next(skb).replace(ptr::null_mut());
            Packet::from_raw(skb)
        };
        let charge = packet.charge();
        self.length = self.length.wrapping_sub(1);
        self.bytes = self.bytes.wrapping_sub(charge);
        Some((packet, charge))
    }
}

/// The memory for a number of FIFOs, for [`Queues::replace_fifos`](super::Queues::replace_fifos).
///
/// Outside a qdisc it holds no packets.
pub struct FifoTable(pub(super) Option<Accounted<[List]>>);

impl FifoTable {
    /// Room for `count` FIFOs in all, and at least two. May sleep.
    pub fn new(count: usize) -> Result<Self, AllocError> {
        let further = count.saturating_sub(INLINE);
        (further != 0)
            .then(|| Accounted::from_fn(further, |_| List::EMPTY))
            .transpose()
            .map(Self)
    }

    #[inline(always)]
    pub(super) fn lists(&self) -> &[List] {
        self.0.as_deref().unwrap_or_default()
    }

    #[inline(always)]
    pub(super) fn lists_mut(&mut self) -> &mut [List] {
        self.0.as_deref_mut().unwrap_or_default()
    }
}
