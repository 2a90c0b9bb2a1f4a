// SPDX-License-Identifier: GPL-2.0

//! Makes a qdisc known to the kernel.

use super::bindings as c;
use super::datapath;
use super::dump;
use super::filter;
use super::instance::Private;
use super::lifecycle;
use super::netlink::kind;
use super::ops::Ops;
use core::mem::offset_of;
use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};
use kernel::error::{code::EEXIST, to_result, Result};
use kernel::ffi::{c_int, c_ulong, c_void};
use kernel::types::Opaque;
use kernel::ThisModule;

/// Declares a kernel module that offers qdiscs. `classifier: Type` may follow `qdiscs`, and the rest is as for `module!`.
///
/// ```ignore
/// net::module_qdisc! {
///     qdiscs: [Stale],
///     name: "sch_stale",
///     description: "A FIFO that drops stale packets",
///     license: "GPL",
///     alias: ["net-sch-stale"],
/// }
/// ```
#[allow(unused_macros)]
macro_rules! module_qdisc {
    (qdiscs: [$($qdisc:ty),+ $(,)?], classifier: $classifier:ty, $($info:tt)*) => {
        $crate::net::module_qdisc! { @with [$($qdisc),+] [$classifier] $($info)* }
    };
    (qdiscs: [$($qdisc:ty),+ $(,)?], $($info:tt)*) => {
        $crate::net::module_qdisc! { @with [$($qdisc),+] [] $($info)* }
    };
    (@with [$($qdisc:ty),+] [$($classifier:ty)?] $($info:tt)*) => {
        struct QdiscModule {
            _registrations: [$crate::net::Registration; [$(stringify!($qdisc)),+].len()],
            $(_classifier: $crate::net::ClassifierRegistration<$classifier>,)?
        }

        impl ::kernel::Module for QdiscModule {
            fn init(module: &'static ::kernel::ThisModule) -> ::kernel::error::Result<Self> {
                Ok(Self {
                    _registrations: [$({
                        static VTABLE: $crate::net::Vtable = $crate::net::Vtable::new();
                        #[allow(unsafe_code)]
                        // SAFETY: The result is kept in the module's structure, or dropped if `init` fails.
                        unsafe { VTABLE.register::<$qdisc>(module) }?
                    }),+],
                    $(_classifier: {
                        static VTABLE: $crate::net::ClassifierVtable = $crate::net::ClassifierVtable::new();
                        #[allow(unsafe_code)]
                        // SAFETY: Nothing can fail after this, and the result is kept.
                        unsafe { VTABLE.register::<$classifier>(module) }?
                    },)?
                })
            }
        }

        ::kernel::prelude::module! { type: QdiscModule, $($info)* }
    };
}
pub(crate) use module_qdisc;

/// Room for a qdisc's operations, to be declared `static`: instances keep using it after
/// unregistering, and keep only the module alive.
///
/// A module whose `init` fails is freed whoever holds a reference to it. So until it is live, the
/// operations name an owner that no reference can be taken to, and the kernel's lookups fail.
pub struct Vtable {
    taken: AtomicBool,
    module: AtomicPtr<c::module>,
    ops: Opaque<c::Qdisc_ops>,
    class_ops: Opaque<c::Qdisc_class_ops>,
    notifier: Opaque<c::notifier_block>,
}

// SAFETY: Only the one caller that wins `taken` writes the tables. After that they are C's, but for
// the owner, which is stored atomically.
unsafe impl Sync for Vtable {}

/// Unregisters a qdisc when dropped, which may sleep. Keep it in the module's own structure.
///
/// # Invariants
///
/// The table and its notifier are registered.
pub struct Registration(&'static Vtable);

/// # Safety
///
/// Must be called as the notifier of a [`Vtable`].
unsafe extern "C" fn module_changed(
    notifier: *mut c::notifier_block,
    _: c_ulong,
    _: *mut c_void,
) -> c_int {
    let vtable = notifier.wrapping_byte_sub(offset_of!(Vtable, notifier));
    // SAFETY: The block is a field of a static table, and its pointer is derived from the whole.
    let vtable = unsafe { &*vtable.cast::<Vtable>() };
    // SAFETY: The operations were written before the notifier was registered.
    unsafe { vtable.open_if_live() };
    c::RUST_NOTIFY_DONE as c_int
}

impl Vtable {
    /// An unused table.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            module: AtomicPtr::new(ptr::null_mut()),
            ops: Opaque::uninit(),
            class_ops: Opaque::uninit(),
            notifier: Opaque::uninit(),
        }
    }

    /// Lets instances be made, if the module's `init` has succeeded.
    ///
    /// # Safety
    ///
    /// The operations must have been written.
    unsafe fn open_if_live(&self) {
        let module = self.module.load(Ordering::Relaxed);
        // SAFETY: `module` is null if we are built in, and else the module that this code is in.
        if module.is_null() || unsafe { c::rust_net_module_is_live(module) } {
            let owner = offset_of!(c::Qdisc_ops, owner);
            let owner = self.ops.get().wrapping_byte_add(owner).cast();
            // SAFETY: The owner is an aligned pointer, of which a lookup in C sees either value.
            unsafe { AtomicPtr::from_ptr(owner) }.store(module, Ordering::Release);
        }
    }

    /// Registers `T`. A table can be used once. No instance can be made until the module is live.
    ///
    /// # Safety
    ///
    /// `module` must hold this table and `T`'s code, and the result must be dropped before it is freed.
    pub unsafe fn register<T: Ops>(
        &'static self,
        module: &'static ThisModule,
    ) -> Result<Registration> {
        const {
            assert!(T::NAME.count_bytes() < 16);
            assert!(
                cfg!(feature = "tree") || !T::EDITS_CLASSES,
                "editable classes need FEATURES=full"
            );
            assert!(
                size_of::<T>() <= 2048,
                "the state passes over the stack: keep its tables in `Accounted::filled`"
            );
        };
        if self.taken.swap(true, Ordering::Relaxed) {
            return Err(EEXIST);
        }
        let class_ops = c::Qdisc_class_ops {
            leaf: Some(filter::leaf),
            find: Some(filter::find),
            tcf_block: Some(filter::block),
            bind_tcf: Some(filter::bind),
            unbind_tcf: Some(filter::unbind),
            walk: Some(dump::walk::<T>),
            dump: Some(dump::class),
            dump_stats: Some(dump::class_stats::<T>),
            ..Default::default()
        };
        #[cfg(feature = "tree")]
        let class_ops = match T::EDITS_CLASSES {
            true => super::classes::ops::<T>(class_ops),
            false => class_ops,
        };
        let ops = c::Qdisc_ops {
            id: kind(T::NAME),
            cl_ops: self.class_ops.get(),
            priv_size: size_of::<Private<T>>() as i32,
            static_flags: c::RUST_FLAGS,
            enqueue: Some(datapath::enqueue::<T>),
            dequeue: Some(datapath::dequeue::<T>),
            peek: Some(datapath::peek::<T>),
            init: Some(lifecycle::init::<T>),
            change: Some(lifecycle::change::<T>),
            reset: Some(lifecycle::reset::<T>),
            destroy: Some(lifecycle::destroy::<T>),
            dump: Some(dump::options::<T>),
            dump_stats: Some(dump::stats::<T>),
            // SAFETY: This only returns the address of a static.
            owner: unsafe { c::rust_net_unavailable_module() },
            ..Default::default()
        };
        let notifier = c::notifier_block {
            notifier_call: Some(module_changed),
            ..Default::default()
        };
        self.module.store(module.as_ptr().cast(), Ordering::Relaxed);

        // SAFETY: We won `taken`, so the tables are ours to write.
        unsafe { self.class_ops.get().write(class_ops) };
        // SAFETY: As for `class_ops`.
        unsafe { self.ops.get().write(ops) };
        // SAFETY: As for `class_ops`.
        unsafe { self.notifier().write(notifier) };
        // SAFETY: The tables are static, and hold the callbacks and the private size of one `T`.
        to_result(unsafe { c::register_qdisc(self.ops.get()) })?;
        // SAFETY: The block is static. Adding it fails only if it is there already.
        unsafe { c::register_module_notifier(self.notifier()) };
        // SAFETY: The operations are written.
        unsafe { self.open_if_live() };
        // INVARIANT: Both were just registered.
        Ok(Registration(self))
    }

    fn notifier(&'static self) -> *mut c::notifier_block {
        ptr::from_ref(self)
            .wrapping_byte_add(offset_of!(Self, notifier))
            .cast_mut()
            .cast()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the notifier is registered.
        unsafe { c::unregister_module_notifier(self.0.notifier()) };
        // SAFETY: By the invariant, the table is registered.
        unsafe { c::unregister_qdisc(self.0.ops.get()) };
    }
}
