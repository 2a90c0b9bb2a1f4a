// SPDX-License-Identifier: GPL-2.0

//! A safe API for a `tc` classifier whose one filter is a table, which packets read without a lock.
//!
//! It can be put only on `clsact` or `ingress`: below a qdisc it is too late to choose a transmit queue.
//!
//! C header: `include/net/sch_generic.h`, `struct tcf_proto_ops`.

use super::bindings as c;
use super::control::payload;
use super::dump::{put, FAILED, ROOM};
use super::{Accounted, Passing, Requester};
use core::cell::UnsafeCell;
use core::ffi::CStr;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};
use kernel::error::code::{EEXIST, EINVAL, ENOENT};
use kernel::error::{to_result, Result};
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::ThisModule;

/// What a classifier makes of a packet.
pub enum Decision {
    /// The next filter gets it.
    Pass,
    /// It belongs to this class, on this transmit queue. The queue does not count on ingress.
    Class {
        /// The class's minor number.
        minor: u16,
        /// From zero.
        queue: u16,
    },
    /// It is dropped.
    Drop,
}

/// A classifier's table.
pub trait Classifier: Sized + Send + Sync + 'static {
    /// The name that `tc` uses, of at most 15 bytes.
    const NAME: &'static CStr;

    /// An empty table. May sleep.
    fn new() -> Result<Self>;

    /// Runs on any CPU, also during a change. It must not sleep.
    fn classify(&self, packet: &Passing<'_>) -> Decision;

    /// Applies the attributes of `TCA_OPTIONS`, in place or by returning a table to replace this one.
    /// Changes and dumps run one at a time, and may sleep.
    fn change(&self, attributes: &[u8], requester: &mut Requester<'_>) -> Result<Option<Self>>;

    /// How many messages a dump has.
    fn pages(&self) -> usize;

    /// Writes the attributes of one, and returns their length if they fit.
    fn dump(&self, page: usize, out: &mut [u8]) -> Option<usize>;
}

/// Room for a classifier's operations, to be declared `static`.
pub struct ClassifierVtable {
    taken: AtomicBool,
    ops: UnsafeCell<MaybeUninit<c::tcf_proto_ops>>,
}

// SAFETY: Only the one caller that wins `taken` writes the table. After that it is C's.
unsafe impl Sync for ClassifierVtable {}

/// Unregisters a classifier when dropped, which may sleep.
///
/// # Invariants
///
/// The table is registered.
pub struct ClassifierRegistration(&'static ClassifierVtable);

impl ClassifierVtable {
    /// An unused table.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            ops: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// Registers `T`. A table can be used once. `module_qdisc!` calls this.
    ///
    /// # Safety
    ///
    /// If this succeeds, the module's `init` must too, and must keep the result. A module whose
    /// `init` fails is freed even if a filter has a reference to it.
    pub unsafe fn register<T: Classifier>(
        &'static self,
        module: &'static ThisModule,
    ) -> Result<ClassifierRegistration> {
        const { assert!(T::NAME.count_bytes() < 16) };
        if self.taken.swap(true, Ordering::Relaxed) {
            return Err(EEXIST);
        }
        // Without `TCF_PROTO_OPS_DOIT_UNLOCKED`, the RTNL is held for changes and dumps.
        let mut ops = c::tcf_proto_ops {
            classify: Some(classify::<T>),
            init: Some(init::<T>),
            destroy: Some(destroy::<T>),
            get: Some(get),
            change: Some(change::<T>),
            delete: Some(delete),
            walk: Some(walk::<T>),
            dump: Some(dump::<T>),
            owner: module.as_ptr().cast(),
            ..Default::default()
        };
        ops.kind
            .iter_mut()
            .zip(T::NAME.to_bytes())
            .for_each(|(to, from)| *to = *from);
        // SAFETY: We won `taken`, so the table is ours to write. It lasts as long as the module.
        to_result(unsafe { c::register_tcf_proto_ops((*self.ops.get()).write(ops)) })?;
        // INVARIANT: It was just registered.
        Ok(ClassifierRegistration(self))
    }
}

impl Drop for ClassifierRegistration {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it is registered.
        unsafe { c::unregister_tcf_proto_ops(self.0.ops.get().cast()) };
    }
}

/// A table, with what it takes to free it later. The work item comes first, and so has its address.
#[repr(C)]
struct Held<T> {
    work: UnsafeCell<MaybeUninit<c::rcu_work>>,
    table: T,
}

impl<T> Held<T> {
    fn new(table: T) -> Result<Accounted<Self>> {
        Ok(Accounted::new(Self {
            work: UnsafeCell::new(MaybeUninit::uninit()),
            table,
        })?)
    }
}

/// The filter's `root`. From `init` to `destroy` it points to a table from [`Held::new`], which is
/// freed only a grace period after it was replaced.
///
/// # Safety
///
/// `filter` must be valid for `'a`, and be one of `T`.
#[inline(always)]
unsafe fn root<'a, T>(filter: *const c::tcf_proto) -> &'a AtomicPtr<Held<T>> {
    // SAFETY: The field is an aligned pointer that only this file touches, and only atomically.
    unsafe { AtomicPtr::from_ptr(c::filter_root(filter.cast_mut()).cast()) }
}

/// # Safety
///
/// Must be called once, as the work of a [`Held`] that nobody uses any more.
unsafe extern "C" fn free<T>(work: *mut c::work_struct) {
    if let Some(held) = ptr::NonNull::new(work.cast::<Held<T>>()) {
        // SAFETY: An `rcu_work` begins with its work, so this is the pointer that `Held::new` gave.
        drop(unsafe { Accounted::from_raw(held) });
    }
}

/// Gives a filter another table, or none, and has the old one freed once no packet can be reading it.
///
/// # Safety
///
/// As for [`root`]. No other change or dump may be running, and no reference to the old table be kept.
unsafe fn replace<T>(filter: *mut c::tcf_proto, table: Option<Accounted<Held<T>>>) {
    let new = table.map_or(ptr::null_mut(), |table| ManuallyDrop::new(table).as_ptr());
    // SAFETY: The caller vouches for the filter.
    let old = unsafe { root(filter) }.swap(new, Ordering::AcqRel);
    if !old.is_null() {
        // SAFETY: The work item is unused. It runs after a grace period, and unregistering waits for it.
        unsafe { c::tcf_queue_work(old.cast(), Some(free::<T>)) };
    }
}

/// # Safety
///
/// Must be called as the `classify` of a filter of `T`.
unsafe extern "C" fn classify<T: Classifier>(
    skb: *mut c::sk_buff,
    filter: *const c::tcf_proto,
    result: *mut c::tcf_result,
) -> c_int {
    // SAFETY: Bottom halves are off, which keeps the filter and any table that it has alive.
    let table = unsafe { root::<T>(filter).load(Ordering::Acquire).as_ref() };
    // SAFETY: The packet is the caller's, who waits for us.
    let packet = unsafe { Passing::new(skb) };
    match table.map_or(Decision::Pass, |held| held.table.classify(&packet)) {
        Decision::Pass => -1,
        Decision::Drop => c::RUST_ACT_SHOT as c_int,
        Decision::Class { minor, queue } => {
            packet.set_queue(queue);
            // SAFETY: The result is ours to write. A classful qdisc takes a `class` of zero for none, and looks the number up.
            unsafe { (*c::result_class(result), *c::result_classid(result)) = (0, minor.into()) };
            c::RUST_ACT_OK as c_int
        }
    }
}

/// # Safety
///
/// Must be called as the `init` of a filter of `T`.
unsafe extern "C" fn init<T: Classifier>(filter: *mut c::tcf_proto) -> c_int {
    // SAFETY: The filter is valid, and has its chain.
    if !unsafe { c::rust_net_filter_is_on_hook(filter) } {
        return EINVAL.to_errno();
    }
    match T::new().and_then(Held::new) {
        // SAFETY: The filter is new and zeroed, and nobody else has it.
        Ok(table) => unsafe { replace(filter, Some(table)) },
        Err(error) => return error.to_errno(),
    }
    0
}

/// # Safety
///
/// Must be called as the `destroy` of a filter of `T`.
unsafe extern "C" fn destroy<T: Classifier>(
    filter: *mut c::tcf_proto,
    _: bool,
    _: *mut c::netlink_ext_ack,
) {
    // SAFETY: The last reference is gone, so no change or dump runs.
    unsafe { replace::<T>(filter, None) };
}

/// No part of a table has a handle, so every request is a change of the whole, or deletes the whole.
extern "C" fn get(_: *mut c::tcf_proto, _: u32) -> *mut c_void {
    ptr::null_mut()
}

extern "C" fn delete(
    _: *mut c::tcf_proto,
    _: *mut c_void,
    _: *mut bool,
    _: bool,
    _: *mut c::netlink_ext_ack,
) -> c_int {
    ENOENT.to_errno()
}

/// # Safety
///
/// Must be called as the `change` of a filter of `T`.
unsafe extern "C" fn change<T: Classifier>(
    _: *mut c::net,
    _: *mut c::sk_buff,
    filter: *mut c::tcf_proto,
    _: c_ulong,
    _: u32,
    attributes: *mut *mut c::nlattr,
    _: *mut *mut c_void,
    _: u32,
    extack: *mut c::netlink_ext_ack,
) -> c_int {
    // SAFETY: The kernel passes an array with a place for each `TCA_*`, parsed from the request.
    let options = unsafe { payload(*attributes.add(c::RUST_TCA_OPTIONS as usize)) };
    // SAFETY: `extack` is the request's.
    let mut requester = unsafe { Requester::new(T::NAME, extack) };
    // SAFETY: The caller's reference keeps the filter from being destroyed, and the RTNL its table from being replaced.
    let outcome = unsafe { &(*root::<T>(filter).load(Ordering::Acquire)).table }
        .change(options, &mut requester);
    match outcome.and_then(|table| table.map(Held::new).transpose()) {
        // SAFETY: The RTNL is held, and the borrow of the old table has ended.
        Ok(table @ Some(_)) => unsafe { replace(filter, table) },
        Ok(None) => {}
        Err(error) => return error.to_errno(),
    }
    0
}

/// Visits the pages of a dump, each as its number plus one.
///
/// # Safety
///
/// Must be called as the `walk` of a filter of `T`.
unsafe extern "C" fn walk<T: Classifier>(
    filter: *mut c::tcf_proto,
    walker: *mut c::tcf_walker,
    _: bool,
) {
    // SAFETY: As in `change`.
    let pages = unsafe { &(*root::<T>(filter).load(Ordering::Acquire)).table }.pages();
    // SAFETY: The walker is valid and ours, and its function takes whatever our `dump` does.
    unsafe {
        let c::tcf_walker {
            stop: 0,
            skip,
            fn_: Some(visit),
            ..
        } = *walker
        else {
            return;
        };
        (*walker).count = skip;
        for page in skip as usize..pages {
            if visit(filter, page.wrapping_add(1) as *mut c_void, walker) < 0 {
                (*walker).stop = 1;
                return;
            }
            (*walker).count = (*walker).count.wrapping_add(1);
        }
    }
}

/// # Safety
///
/// Must be called as the `dump` of a filter of `T`.
unsafe extern "C" fn dump<T: Classifier>(
    _: *mut c::net,
    filter: *mut c::tcf_proto,
    page: *mut c_void,
    message: *mut c::sk_buff,
    header: *mut c::tcmsg,
    _: bool,
) -> c_int {
    let Ok(mut buffer) = Accounted::filled(ROOM, 0) else {
        return FAILED;
    };
    // SAFETY: The header is that of the message being built.
    unsafe { (*header).tcm_handle = page as u32 };
    // SAFETY: As in `change`.
    let length = unsafe { &(*root::<T>(filter).load(Ordering::Acquire)).table }
        .dump((page as usize).wrapping_sub(1), &mut buffer);
    match length.and_then(|length| buffer.get(..length)) {
        // SAFETY: The message is being built.
        Some(bytes) => unsafe { put(message, c::RUST_TCA_OPTIONS, bytes) },
        None => FAILED,
    }
}
