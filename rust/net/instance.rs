// SPDX-License-Identifier: GPL-2.0

//! What lies in a `struct Qdisc`'s private area, and who may touch which part.

use super::bindings as c;
use super::conntrack::{Hold, Probe};
use super::ledger::{Ledger, Store};
use super::report::Reporter;
use super::siblings::Membership;
use super::{Accounted, Maintenance, Ops, Queues};
use core::mem::{offset_of, MaybeUninit};
use kernel::ffi::c_void;

/// The part that every qdisc has. The kernel hands it over as zeroes, which is a valid value
/// once `init` has prepared the store.
///
/// No reference ever covers all of it, because C writes `filters` at any time.
#[repr(C)] // The gate follows the pointers for their alignment, and shares a word with the flags.
pub(super) struct Common {
    pub(super) store: Store,
    /// The head of the filter chain, under RCU.
    pub(super) filters: *mut c::tcf_proto,
    /// Made when first asked for, as it is larger than all the rest. Under the RTNL.
    pub(super) block: *mut c::tcf_block,
    /// Written under both the RTNL and the qdisc lock, or by `destroy` once it has cleared `live`.
    pub(super) watchdog: Option<Accounted<MaybeUninit<c::qdisc_watchdog>>>,
    /// As `watchdog`.
    pub(super) probe: Option<Probe>,
    /// As `watchdog`.
    pub(super) siblings: Option<Membership>,
    /// Written only by `init`, and by `destroy` once it has cleared `live`.
    pub(super) reporter: Option<Accounted<MaybeUninit<Reporter>>>,
    /// A spinlock for all but the data path, taken after the qdisc lock. Dumps may come without the RTNL,
    /// and neither `reset` nor `destroy` can take the qdisc lock.
    pub(super) gate: [u8; c::RUST_LOCK_SIZE as usize],
    /// Used under the qdisc lock, or by `destroy` once it has cleared `live`.
    pub(super) conntrack: Hold,
    /// Whether `state` is initialised: `reset` and `destroy` also follow a failed `init`.
    /// It is cleared under the gate.
    pub(super) live: bool,
}

const _: () = assert!(offset_of!(Common, gate) % c::RUST_LOCK_ALIGN as usize == 0);

#[repr(C)]
pub(super) struct Private<T> {
    common: Common,
    state: MaybeUninit<T>,
}

/// A qdisc of ours.
///
/// # Invariants
///
/// The pointer is to a valid `Qdisc`, whose private area starts with a [`Common`].
#[derive(Clone, Copy)]
pub(super) struct Instance(*mut c::Qdisc);

impl Instance {
    /// # Safety
    ///
    /// `sch` must meet the invariant for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn new(sch: *mut c::Qdisc) -> Self {
        Self(sch)
    }

    #[inline(always)]
    pub(super) fn sch(self) -> *mut c::Qdisc {
        self.0
    }

    #[inline(always)]
    pub(super) fn common(self) -> *mut Common {
        self.0
            .wrapping_byte_add(c::RUST_OFFSET_PRIVDATA as usize)
            .cast()
    }

    /// # Safety
    ///
    /// The instance must be live, and the result used only as [`Ledger`]'s invariants allow.
    #[inline(always)]
    pub(super) unsafe fn ledger(self) -> Ledger {
        // SAFETY: By the invariant the field lies within the allocation, and the caller vouches for
        // the rest.
        unsafe { Ledger::new(self.0, &raw mut (*self.common()).store) }
    }

    /// Where the state lies, if this is an instance of `T`.
    #[inline(always)]
    pub(super) fn state<T>(self) -> *mut T {
        // The private area is aligned to a cache line, but `kmalloc` promises no more than this.
        const { assert!(align_of::<T>() <= 8) };
        self.common()
            .wrapping_byte_add(offset_of!(Private<T>, state))
            .cast()
    }

    #[inline(always)]
    pub(super) fn handle(self) -> u32 {
        // SAFETY: The qdisc is valid, and its handle is fixed before `init`.
        unsafe { *c::sch_handle(self.0) }
    }

    #[inline(always)]
    pub(super) fn device(self) -> *mut c::net_device {
        // SAFETY: A qdisc holds a reference to its device, which its queue is part of.
        unsafe { *c::queue_dev(*c::sch_dev_queue(self.0)) }
    }

    /// The link's largest frame, capped at what arithmetic on it can bear. It may be zero.
    #[inline(always)]
    pub(super) fn mtu(self) -> u32 {
        let device = self.device();
        // SAFETY: The device is valid. Its MTU changes without our lock, so the read is volatile.
        let (mtu, header) = unsafe {
            (
                c::dev_mtu(device).read_volatile(),
                *c::dev_hard_header_len(device),
            )
        };
        mtu.wrapping_add(header.into()).min(1 << 20)
    }

    /// # Safety
    ///
    /// The RTNL or the qdisc lock must be held.
    #[inline(always)]
    pub(super) unsafe fn watchdog(self) -> Option<*mut c::qdisc_watchdog> {
        // SAFETY: Either lock keeps the field from being written.
        unsafe { (*self.common()).watchdog.as_ref() }.map(|watchdog| watchdog.as_ptr().cast())
    }

    /// Runs `work` under the gate.
    ///
    /// # Safety
    ///
    /// `init` must have begun, and the gate must not be held.
    pub(super) unsafe fn gated<R>(self, work: impl FnOnce() -> R) -> R {
        // SAFETY: `init` begins by making this a spinlock.
        unsafe {
            let gate = (&raw mut (*self.common()).gate).cast();
            c::rust_net_lock(gate);
            let result = work();
            c::rust_net_unlock(gate);
            result
        }
    }

    /// Takes the qdisc lock, which is that of the transmit queue's root, and returns it.
    ///
    /// A root is replaced only once the data path has left it. So if the qdisc is
    /// in this root's tree the lock excludes the data path, and if not the data path cannot reach it.
    ///
    /// # Safety
    ///
    /// The RTNL or the RCU read lock must be held until the lock is let go, and the lock must not be.
    #[inline(never)]
    unsafe fn lock(self) -> *mut c_void {
        // SAFETY: Either keeps a root from being freed.
        unsafe {
            loop {
                let root = c::rust_net_lock_owner(self.0);
                let lock = root.byte_add(c::RUST_OFFSET_LOCK as usize).cast();
                c::rust_net_lock(lock);
                if c::rust_net_lock_owner(self.0) == root {
                    return lock;
                }
                c::rust_net_unlock(lock);
            }
        }
    }

    /// Runs `work` under the qdisc lock, and then corrects the parents' counts.
    ///
    /// # Safety
    ///
    /// This must be a live instance of `T`. The RTNL must be held, and the qdisc lock must not.
    pub(super) unsafe fn locked<T: Ops, R>(
        self,
        work: impl FnOnce(&mut T, &mut Queues<'_, Maintenance>) -> R,
    ) -> R {
        // SAFETY: The lock excludes the data path, and the gate every other callback.
        unsafe {
            let (lock, mut queues) = (self.lock(), Queues::new(self, Maintenance(())));
            let result = self.gated(|| work(&mut *self.state(), &mut queues));
            queues.ledger().settle(queues.change);
            c::rust_net_unlock(lock);
            result
        }
    }

    /// As [`Instance::locked`] for a dump, which moves no packet. There is nothing to see once `destroy` has begun.
    ///
    /// # Safety
    ///
    /// This must be or have been a live instance of `T`. The RTNL or the RCU read lock must be held, and the qdisc lock must not.
    pub(super) unsafe fn inspected<T: Ops, R>(
        self,
        work: impl FnOnce(&mut T, &Queues<'_, Maintenance>) -> R,
    ) -> Option<R> {
        // SAFETY: As in `locked`. The private area is freed only a grace period after `destroy`.
        unsafe {
            let lock = self.lock();
            let result = self.gated(|| {
                (*self.common())
                    .live
                    .then(|| work(&mut *self.state(), &Queues::new(self, Maintenance(()))))
            });
            c::rust_net_unlock(lock);
            result
        }
    }
}
