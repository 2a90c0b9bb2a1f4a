// SPDX-License-Identifier: GPL-2.0

//! Makes a qdisc known to the kernel.

use super::bindings as c;
use super::instance::Private;
use super::{classes, control, datapath, dump, filter, Ops};
use core::cell::UnsafeCell;
use core::mem::{offset_of, MaybeUninit};
use core::sync::atomic::{AtomicBool, AtomicPtr, Ordering};
use kernel::error::{code::EEXIST, to_result, Result};
use kernel::ffi::{c_int, c_ulong, c_void};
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
            _classifier: Option<$crate::net::ClassifierRegistration>,
        }

        impl ::kernel::Module for QdiscModule {
            fn init(module: &'static ::kernel::ThisModule) -> ::kernel::error::Result<Self> {
                let _registrations = [$({
                    static VTABLE: $crate::net::Vtable = $crate::net::Vtable::new();
                    VTABLE.register::<$qdisc>(module)?
                }),+];
                let _classifier = None;
                $(
                    static CLASSIFIER: $crate::net::ClassifierVtable = $crate::net::ClassifierVtable::new();
                    #[allow(unsafe_code)]
                    // SAFETY: Nothing can fail after it, and the result is kept.
                    let _classifier = _classifier.or(Some(unsafe { CLASSIFIER.register::<$classifier>(module) }?));
                )?
                Ok(Self { _registrations, _classifier })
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
    ops: UnsafeCell<MaybeUninit<c::Qdisc_ops>>,
    class_ops: UnsafeCell<MaybeUninit<c::Qdisc_class_ops>>,
    notifier: UnsafeCell<MaybeUninit<c::notifier_block>>,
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
    // SAFETY: The block is a field of a static table, whose operations were written before it was
    // registered.
    unsafe {
        (*notifier
            .byte_sub(offset_of!(Vtable, notifier))
            .cast::<Vtable>())
        .open_if_live()
    };
    c::RUST_NOTIFY_DONE as c_int
}

impl Vtable {
    /// An unused table.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            module: AtomicPtr::new(core::ptr::null_mut()),
            ops: UnsafeCell::new(MaybeUninit::uninit()),
            class_ops: UnsafeCell::new(MaybeUninit::uninit()),
            notifier: UnsafeCell::new(MaybeUninit::uninit()),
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
        // The owner is an aligned pointer, of which a lookup in C sees either value.
        unsafe {
            if module.is_null() || c::rust_net_module_is_live(module) {
                let owner = &raw mut (*self.ops.get().cast::<c::Qdisc_ops>()).owner;
                AtomicPtr::from_ptr(owner).store(module, Ordering::Release);
            }
        }
    }

    /// Registers `T`. A table can be used once. No instance can be made until the module is live.
    pub fn register<T: Ops>(&'static self, module: &'static ThisModule) -> Result<Registration> {
        const {
            assert!(T::NAME.count_bytes() < 16);
            assert!(
                size_of::<T>() <= 2048,
                "the state passes over the stack: keep its tables in `Accounted::filled`"
            );
        };
        if self.taken.swap(true, Ordering::Relaxed) {
            return Err(EEXIST);
        }
        let common = c::Qdisc_class_ops {
            leaf: Some(filter::leaf),
            dump_stats: Some(dump::class_stats::<T>),
            ..Default::default()
        };
        let class_ops = match T::EDITS_CLASSES {
            true => c::Qdisc_class_ops {
                find: Some(classes::find::<T>),
                change: Some(classes::change::<T>),
                delete: Some(classes::delete::<T>),
                walk: Some(classes::walk::<T>),
                dump: Some(classes::dump::<T>),
                ..common
            },
            false => c::Qdisc_class_ops {
                find: Some(filter::find),
                tcf_block: Some(filter::block),
                bind_tcf: Some(filter::bind),
                unbind_tcf: Some(filter::unbind),
                walk: Some(dump::walk::<T>),
                dump: Some(dump::class),
                ..common
            },
        };
        let mut ops = c::Qdisc_ops {
            cl_ops: self.class_ops.get().cast(),
            priv_size: size_of::<Private<T>>() as i32,
            static_flags: c::RUST_FLAGS,
            enqueue: Some(datapath::enqueue::<T>),
            dequeue: Some(datapath::dequeue::<T>),
            peek: Some(datapath::peek::<T>),
            init: Some(control::init::<T>),
            change: Some(control::change::<T>),
            reset: Some(control::reset::<T>),
            destroy: Some(control::destroy::<T>),
            dump: Some(dump::options::<T>),
            dump_stats: Some(dump::stats::<T>),
            // SAFETY: It has no preconditions.
            owner: unsafe { c::rust_net_unavailable_module() },
            ..Default::default()
        };
        ops.id
            .iter_mut()
            .zip(T::NAME.to_bytes())
            .for_each(|(to, from)| *to = *from);

        let notifier = c::notifier_block {
            notifier_call: Some(module_changed),
            ..Default::default()
        };
        self.module.store(module.as_ptr().cast(), Ordering::Relaxed);

        // SAFETY: We won `taken`, so the tables are ours to write. They last as long as the
        // module, and hold the callbacks and the private size of one and the same `T`. Adding a
        // notifier fails only if it is there already. Its pointer is derived from the whole table.
        unsafe {
            (*self.class_ops.get()).write(class_ops);
            (*self.ops.get()).write(ops);
            (*self.notifier.get()).write(notifier);
            to_result(c::register_qdisc(self.ops.get().cast()))?;
            c::register_module_notifier(self.notifier());
            self.open_if_live();
        }
        // INVARIANT: Both were just registered.
        Ok(Registration(self))
    }

    fn notifier(&'static self) -> *mut c::notifier_block {
        core::ptr::from_ref(self)
            .wrapping_byte_add(offset_of!(Self, notifier))
            .cast_mut()
            .cast()
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: By the invariant, both are registered.
        unsafe {
            c::unregister_module_notifier(self.0.notifier());
            c::unregister_qdisc(self.0.ops.get().cast());
        }
    }
}
