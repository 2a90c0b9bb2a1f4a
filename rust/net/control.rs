// SPDX-License-Identifier: GPL-2.0

//! The callbacks that create, change, reset and destroy a qdisc. All run under the RTNL.

use super::bindings as c;
use super::conntrack::Probe;
use super::instance::Instance;
use super::ledger::Store;
use super::siblings::Membership;
use super::{now, Accounted, FifoTable, Maintenance, Ops, Queues};
use core::ffi::CStr;
use core::fmt::{self, Write};
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::{ptr, slice};
use kernel::error::{code::EINVAL, Error, Result};
use kernel::ffi::c_int;

/// A qdisc that is being changed.
///
/// # Invariants
///
/// For `'a`, `instance` is a live instance of `T` and the RTNL is held.
pub struct Control<'a, T: Ops> {
    instance: Instance,
    requester: Requester<'a>,
    lifetime: PhantomData<&'a mut T>,
}

/// Keeps safe code from implementing `Copy`, as for [`Queues`].
impl<T: Ops> Drop for Control<'_, T> {
    fn drop(&mut self) {}
}

impl<T: Ops> Control<'_, T> {
    /// Runs a change, and returns what its callback must.
    ///
    /// # Safety
    ///
    /// `sch` must be a live instance of `T`, the RTNL held and the qdisc lock not, and `extack` null or the caller's.
    pub(super) unsafe fn run(
        sch: *mut c::Qdisc,
        extack: *mut c::netlink_ext_ack,
        work: impl FnOnce(&mut Control<'_, T>) -> Result,
    ) -> c_int {
        // INVARIANT: The caller vouches for all of it.
        let mut control = Control::<T> {
            // SAFETY: The qdisc is valid.
            instance: unsafe { Instance::new(sch) },
            // SAFETY: `extack` is null or ours.
            requester: unsafe { Requester::new(T::NAME, extack) },
            lifetime: PhantomData,
        };
        if let Err(error) = work(&mut control) {
            return error.to_errno();
        }
        // Packets may be waiting for a time that the old settings chose.
        control.lock(|_, queues| queues.wake_at(now()));
        0
    }

    /// The link's largest frame.
    pub fn mtu(&self) -> u32 {
        self.instance.mtu()
    }

    /// Runs `work` under the qdisc lock. It must not sleep.
    pub fn lock<R>(&mut self, work: impl FnOnce(&mut T, &mut Queues<'_, Maintenance>) -> R) -> R {
        // SAFETY: The invariants are what `locked` needs, and `&mut self` rules out nesting.
        unsafe { self.instance.locked(work) }
    }

    /// Allocates the timer behind [`Queues::wake_at`], if it is not there yet.
    pub fn enable_wakeups(&mut self) -> Result {
        let instance = self.instance;
        // SAFETY: The RTNL is held.
        if unsafe { instance.watchdog() }.is_none() {
            let watchdog = Accounted::new(MaybeUninit::<c::qdisc_watchdog>::zeroed())?;
            // SAFETY: The memory is ours and does not move, and `destroy` cancels the timer
            // before either it or the qdisc is freed.
            unsafe { c::qdisc_watchdog_init(watchdog.as_ptr().cast(), instance.sch()) };
            // SAFETY: Both locks are held.
            self.lock(|_, _| unsafe { (*instance.common()).watchdog = Some(watchdog) });
        }
        Ok(())
    }

    /// Allocates what [`Queues::translated_destination`] needs, if it is not there yet.
    pub fn enable_conntrack(&mut self) -> Result {
        let common = self.instance.common();
        // SAFETY: The RTNL is held.
        if unsafe { (*common).probe.is_none() } {
            let probe = Probe::new()?;
            // SAFETY: Both locks are held.
            self.lock(|_, _| unsafe { (*common).probe = Some(probe) });
        }
        Ok(())
    }

    /// Whether the qdisc is the device's root, or the child of a root such as `mq`.
    pub fn heads_a_queue(&self) -> bool {
        // SAFETY: The RTNL is held.
        unsafe { self.instance.heads_a_queue() }
    }

    /// Gives it [`Queues::shared_words`] for good, in common with the instances that head the
    /// device's transmit queues and have called this too.
    pub fn join_siblings(&mut self) -> Result {
        let common = self.instance.common();
        // SAFETY: The RTNL is held.
        if unsafe { (*common).siblings.is_none() } {
            // SAFETY: The RTNL is held.
            let membership = unsafe { Membership::join(self.instance) }?;
            // SAFETY: Both locks are held.
            self.lock(|_, _| unsafe { (*common).siblings = Some(membership) });
        }
        Ok(())
    }

    /// Has those instances run again, as their packets may wait for a time that has just changed.
    pub fn wake_siblings(&mut self) {
        // SAFETY: The RTNL is held until this returns.
        for sibling in unsafe { self.instance.alike() } {
            // SAFETY: It is a live instance of `T`. The RTNL is held, and `&mut self` shows that no
            // qdisc lock is.
            unsafe { sibling.locked(|_: &mut T, queues| queues.wake_at(now())) };
        }
    }

    /// Gives the requester a reason, cut to what netlink has room for, and returns `EINVAL`.
    pub fn refuse(&mut self, reason: impl fmt::Display) -> Error {
        self.requester.refuse(reason)
    }
}

/// Whoever has asked for a change.
///
/// # Invariants
///
/// For `'a`, `extack` is null or ours.
pub struct Requester<'a> {
    name: &'static CStr,
    extack: *mut c::netlink_ext_ack,
    lifetime: PhantomData<&'a mut ()>,
}

impl Requester<'_> {
    /// # Safety
    ///
    /// `extack` must meet the invariant.
    pub(super) unsafe fn new(name: &'static CStr, extack: *mut c::netlink_ext_ack) -> Self {
        Self {
            name,
            extack,
            lifetime: PhantomData,
        }
    }

    /// Gives them a reason, cut to what netlink has room for, and returns `EINVAL`.
    pub fn refuse(&mut self, reason: impl fmt::Display) -> Error {
        let mut text = [0; c::RUST_EXTACK_ROOM as usize];
        if let (Some((_terminator, room)), false) = (text.split_last_mut(), self.extack.is_null()) {
            let mut message = Message(room.iter_mut());
            // `to_bytes` subtracts, with a check that could panic.
            message.push(
                self.name
                    .to_bytes_with_nul()
                    .split_last()
                    .map_or(&[], |(_, name)| name),
            );
            let _ = write!(message, ": {reason}");
            // SAFETY: By the invariant `extack` is ours. `text` has that many bytes, and ends in zero.
            unsafe { c::rust_net_set_message(self.extack, text.as_ptr()) };
        }
        EINVAL
    }
}

struct Message<'a>(slice::IterMut<'a, u8>);

impl Message<'_> {
    fn push(&mut self, bytes: &[u8]) {
        bytes
            .iter()
            .zip(&mut self.0)
            .for_each(|(from, to)| *to = *from);
    }
}

impl Write for Message<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// # Safety
///
/// Must be called as the `init` of an instance of `T`.
pub(super) unsafe extern "C" fn init<T: Ops>(
    sch: *mut c::Qdisc,
    options: *mut c::nlattr,
    extack: *mut c::netlink_ext_ack,
) -> c_int {
    // SAFETY: The qdisc is valid, and its private area is zeroed.
    let instance = unsafe { Instance::new(sch) };
    // SAFETY: The field has room for a spinlock, and nothing else can reach it yet.
    unsafe { c::rust_net_lock_init((&raw mut (*instance.common()).gate).cast()) };
    let created = T::new(instance.mtu()).and_then(|(state, limits)| {
        let mut fifos = FifoTable::new(T::FIFOS)?;
        // SAFETY: The private area is zeroed and has room for a `T`, the RTNL is held, and nothing
        // else can reach the qdisc before `init` returns.
        unsafe {
            Store::init(&raw mut (*instance.common()).store);
            instance.state::<T>().write(state);
            (*instance.common()).live = true;
            let mut queues = Queues::new(instance, Maintenance(()));
            queues.set_limits(limits);
            queues.replace_fifos(&mut fifos);
            instance.prepare_reports::<T>()
        }
    });
    match created {
        // SAFETY: The instance is now live, and the arguments are those of a change.
        Ok(()) => unsafe { change::<T>(sch, options, extack) },
        Err(error) => error.to_errno(),
    }
}

/// # Safety
///
/// Must be called as the `change` of a live instance of `T`.
pub(super) unsafe extern "C" fn change<T: Ops>(
    sch: *mut c::Qdisc,
    options: *mut c::nlattr,
    extack: *mut c::netlink_ext_ack,
) -> c_int {
    if options.is_null() {
        return 0;
    }
    // SAFETY: These are the arguments of a change, which runs under the RTNL.
    unsafe { Control::run(sch, extack, |qdisc| T::change(qdisc, payload(options))) }
}

/// An attribute's payload, which is empty for a null one.
///
/// # Safety
///
/// `attribute` must be null, or lie in a message that netlink has checked and that nobody writes to for `'a`.
pub(super) unsafe fn payload<'a>(attribute: *const c::nlattr) -> &'a [u8] {
    if attribute.is_null() {
        return &[];
    }
    // SAFETY: Netlink has checked that `nla_len` bytes, header included, lie in the message.
    unsafe {
        let length = usize::from((*attribute).nla_len).saturating_sub(size_of::<c::nlattr>());
        slice::from_raw_parts(attribute.add(1).cast(), length)
    }
}

/// # Safety
///
/// Must be called as the `reset` of an instance of `T`.
pub(super) unsafe extern "C" fn reset<T: Ops>(sch: *mut c::Qdisc) {
    // SAFETY: The kernel resets a qdisc under the RTNL, and either under the qdisc lock or when
    // the data path can no longer reach it. It corrects the parents itself. The gate excludes dumps.
    unsafe {
        let instance = Instance::new(sch);
        if !(*instance.common()).live {
            return;
        }
        instance.gated(|| {
            let mut queues = Queues::new(instance, Maintenance(()));
            (*instance.state::<T>()).reset(&mut queues);
            queues.purge();
        });
        if let Some(watchdog) = instance.watchdog() {
            c::qdisc_watchdog_cancel(watchdog);
        }
    }
}

/// # Safety
///
/// Must be called as the `destroy` of an instance of `T`.
pub(super) unsafe extern "C" fn destroy<T: Ops>(sch: *mut c::Qdisc) {
    // SAFETY: The RTNL is held, sleeping is allowed, and only dumps, the timer and the report can still
    // reach the qdisc; all three are stopped before anything is freed. The FIFOs are empty: either
    // `reset` has just run, or the qdisc never carried a packet. A null block may be put.
    unsafe {
        let instance = Instance::new(sch);
        let common = instance.common();
        let was_live = instance.gated(|| ptr::replace(&raw mut (*common).live, false));
        instance.stop_reports();
        if let Some(watchdog) = (*common).watchdog.take() {
            c::qdisc_watchdog_cancel(watchdog.as_ptr().cast());
        }
        drop((*common).probe.take());
        (*common).conntrack.release();
        if let Some(membership) = (*common).siblings.take() {
            membership.leave();
        }
        c::tcf_block_put((*common).block);
        if was_live {
            ptr::drop_in_place(instance.state::<T>());
            ptr::drop_in_place(&raw mut (*common).store);
        }
    }
}
