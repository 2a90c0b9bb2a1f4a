// SPDX-License-Identifier: GPL-2.0

//! What lies in a `struct Qdisc`'s private area, and who may touch which part.

use super::bindings as c;
use super::conntrack::{Hold, Probe};
use super::ledger::{Ledger, Store};
use super::report::Reporter;
use super::siblings::Membership;
use super::{Accounted, Maintenance, Ops, Queues};
use core::mem::MaybeUninit;

/// The part that every qdisc has. The kernel hands it over as zeroes, which is a valid value
/// once `init` has prepared the store.
///
/// No reference ever covers all of it, because C writes `filters` at any time.
pub(super) struct Common {
    pub(super) store: Store,
    /// The head of the filter chain, under RCU.
    pub(super) filters: *mut c::tcf_proto,
    /// Made when first asked for, as it is larger than all the rest. Under the RTNL.
    pub(super) block: *mut c::tcf_block,
    /// Written under both the RTNL and the qdisc lock, or by `destroy`.
    pub(super) watchdog: Option<Accounted<MaybeUninit<c::qdisc_watchdog>>>,
    /// As `watchdog`.
    pub(super) probe: Option<Probe>,
    /// Used under the qdisc lock, or by `destroy`.
    pub(super) conntrack: Hold,
    /// As `watchdog`.
    pub(super) siblings: Option<Membership>,
    /// Written only by `init` and `destroy`.
    pub(super) reporter: Option<Accounted<MaybeUninit<Reporter>>>,
    /// Whether `state` is initialised: `reset` and `destroy` also follow a failed `init`.
    pub(super) live: bool,
}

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
            .wrapping_byte_add(core::mem::offset_of!(Private<T>, state))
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

    /// Runs `work` under the qdisc lock, and then corrects the parents' counts.
    ///
    /// # Safety
    ///
    /// This must be a live instance of `T`. The RTNL must be held, and the qdisc lock must not.
    pub(super) unsafe fn locked<T: Ops, R>(
        self,
        work: impl FnOnce(&mut T, &mut Queues<'_, Maintenance>) -> R,
    ) -> R {
        // SAFETY: The RTNL keeps the root, and so the lock, from changing. If the qdisc is in
        // that root's tree, the lock excludes the data path; if not, the data path cannot reach
        // it. The RTNL excludes every other callback.
        unsafe {
            c::rust_net_tree_lock(self.0);
            let mut queues = Queues::new(self, Maintenance(()));
            let result = work(&mut *self.state(), &mut queues);
            queues.ledger().settle(queues.change);
            c::rust_net_tree_unlock(self.0);
            result
        }
    }
}
