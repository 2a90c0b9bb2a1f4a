// SPDX-License-Identifier: GPL-2.0

//! Makes a qdisc known to the kernel.

use super::bindings as c;
use super::instance::Private;
use super::{control, datapath, dump, filter, Ops};
use core::cell::UnsafeCell;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::error::{code::EEXIST, to_result, Result};
use kernel::ThisModule;

/// Room for a qdisc's operations, to be declared `static`: instances keep using it after
/// unregistering, and keep only the module alive.
pub struct Vtable {
    taken: AtomicBool,
    ops: UnsafeCell<MaybeUninit<c::Qdisc_ops>>,
    class_ops: UnsafeCell<MaybeUninit<c::Qdisc_class_ops>>,
}

// SAFETY: Only the one caller that wins `taken` writes the tables; after that they are C's.
unsafe impl Sync for Vtable {}

/// Unregisters a qdisc when dropped. Keep it in the module's own structure.
///
/// # Invariants
///
/// The table is registered.
pub struct Registration(&'static Vtable);

impl Vtable {
    /// An unused table.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            taken: AtomicBool::new(false),
            ops: UnsafeCell::new(MaybeUninit::uninit()),
            class_ops: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// Registers `T`. A table can be used once.
    pub fn register<T: Ops>(&'static self, module: &'static ThisModule) -> Result<Registration> {
        const { assert!(T::NAME.count_bytes() < 16 && size_of::<Private<T>>() < 1 << 20) };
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
            owner: module.as_ptr().cast(),
            ..Default::default()
        };
        ops.id
            .iter_mut()
            .zip(T::NAME.to_bytes())
            .for_each(|(to, from)| *to = *from);

        // SAFETY: We won `taken`, so the tables are ours to write. They last as long as the
        // module, and hold the callbacks and the private size of one and the same `T`.
        to_result(unsafe {
            (*self.class_ops.get()).write(class_ops);
            (*self.ops.get()).write(ops);
            c::register_qdisc(self.ops.get().cast())
        })?;
        // INVARIANT: Registering succeeded.
        Ok(Registration(self))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the table is registered.
        unsafe { c::unregister_qdisc(self.0.ops.get().cast()) };
    }
}
