// SPDX-License-Identifier: GPL-2.0

//! Memory that the instances under one `mq` share, though each has a lock of its own.

use super::bindings as c;
use super::instance::Instance;
use core::cell::UnsafeCell;
use core::ptr::NonNull;
use kernel::alloc::AllocError;

const WORDS: usize = 31;
const ROOT: u32 = u32::MAX;

/// Atomic words that start as zero. They are relaxed: each stands by itself, and orders nothing.
///
/// The first [`SharedWords::PER_LINE`] share no cache line with the others.
#[repr(C, align(8))]
pub struct SharedWords([UnsafeCell<i64>; WORDS]);

impl SharedWords {
    /// How many fill the largest cache line.
    pub const PER_LINE: usize = 16;

    /// A word's value, or zero if there is no such word.
    #[inline]
    pub fn load(&self, index: usize) -> u64 {
        let Some(word) = self.0.get(index) else {
            return 0;
        };
        // SAFETY: The word is valid and aligned, and is only ever used as an `atomic64_t`.
        unsafe { c::rust_net_atomic_read(word.get()) as u64 }
    }

    /// Sets a word.
    #[inline]
    pub fn store(&self, index: usize, value: u64) {
        if let Some(word) = self.0.get(index) {
            // SAFETY: As in `load`.
            unsafe { c::rust_net_atomic_set(word.get(), value as i64) };
        }
    }

    /// Sets a word if it holds `old`, and returns what it held.
    #[inline]
    pub fn compare_exchange(&self, index: usize, old: u64, new: u64) -> u64 {
        self.0.get(index).map_or(old, |word| {
            // SAFETY: As in `load`.
            unsafe { c::rust_net_atomic_cmpxchg(word.get(), old as i64, new as i64) as u64 }
        })
    }
}

/// `kmalloc` aligns a power of two to its size.
#[repr(C)]
struct Group {
    words: SharedWords,
    /// Under the RTNL.
    members: u64,
}

const _: () = assert!(size_of::<Group>() == 256);

/// An instance's part in a group.
///
/// # Invariants
///
/// The group comes from `kvmalloc`, is initialised, and counts this among its members.
#[repr(transparent)] // So that zeroes are `None` in an `Option`.
pub(super) struct Membership(NonNull<Group>);

impl Membership {
    /// Joins the group of any instance of the same qdisc that is at the top of one of the device's
    /// transmit queues, or else starts one.
    ///
    /// # Safety
    ///
    /// The RTNL must be held.
    pub(super) unsafe fn join(instance: Instance) -> Result<Self, AllocError> {
        // SAFETY: The RTNL is held throughout, and guards `siblings` and `members`. New memory is
        // zeroed before it is used.
        unsafe {
            let found = instance
                .alike()
                .find_map(|other| (*other.common()).siblings.as_ref());
            let group = match found {
                Some(member) => member.0,
                None => {
                    let memory = c::rust_net_alloc(size_of::<Group>()).cast::<Group>();
                    let group = NonNull::new(memory).ok_or(AllocError)?;
                    group.write_bytes(0, 1);
                    group
                }
            };
            let members = &raw mut (*group.as_ptr()).members;
            *members = (*members).wrapping_add(1);
            // INVARIANT: It was just counted.
            Ok(Self(group))
        }
    }

    /// # Safety
    ///
    /// The RTNL must be held.
    pub(super) unsafe fn leave(self) {
        // SAFETY: By the invariant the group is valid. With no member left, nothing can reach it.
        unsafe {
            let members = &raw mut (*self.0.as_ptr()).members;
            *members = (*members).wrapping_sub(1);
            if *members == 0 {
                c::kvfree(self.0.as_ptr().cast());
            }
        }
    }

    #[inline(always)]
    pub(super) fn words(&self) -> &SharedWords {
        // SAFETY: By the invariant the group is valid, and others change the words only atomically.
        unsafe { &(*self.0.as_ptr()).words }
    }
}

impl Instance {
    /// The instances of the same qdisc that head the device's transmit queues. One that heads
    /// several comes once for each.
    ///
    /// # Safety
    ///
    /// The RTNL must be held for as long as the result, or any instance from it, is used.
    pub(super) unsafe fn alike(self) -> impl Iterator<Item = Self> {
        let device = self.device();
        // SAFETY: The device is valid, and its number of queues is fixed.
        let queues = unsafe { *c::dev_tx_queues(device) };
        (0..queues).filter_map(move |queue| {
            // SAFETY: The RTNL keeps each queue's qdisc alive. One that has our operations and has
            // been grafted is a live instance of the same qdisc.
            unsafe {
                let other = c::rust_net_queue_root(device, queue);
                (*c::sch_ops(other) == *c::sch_ops(self.sch())).then(|| Self::new(other))
            }
        })
    }

    /// Whether it is, or is about to be, all that a transmit queue has.
    ///
    /// # Safety
    ///
    /// The RTNL must be held.
    pub(super) unsafe fn heads_a_queue(self) -> bool {
        // SAFETY: The qdisc is valid, and so under the RTNL is its device's root.
        unsafe {
            let (parent, root) = (
                *c::sch_parent(self.sch()),
                c::rust_net_device_root(self.device()),
            );
            parent == ROOT
                || (*c::sch_flags(root) & c::RUST_MQ_ROOT != 0
                    && parent >> 16 == *c::sch_handle(root) >> 16)
        }
    }
}
