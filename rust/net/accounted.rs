// SPDX-License-Identifier: GPL-2.0

//! Heap memory that is charged to the caller's control group.
//!
//! An unprivileged user can create qdiscs in a namespace of their own. The `kernel` crate's `KVBox`
//! with `GFP_KERNEL_ACCOUNT` would serve, but Linux 6.12 has neither, nor has the standalone build.

use super::bindings as c;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};
use kernel::alloc::AllocError;

/// An owned value or slice. Creating one may sleep.
///
/// # Invariants
///
/// The pointer comes from `kvmalloc`, points to a valid `T`, and is not shared.
#[repr(transparent)] // So that zeroes are `None` in an `Option`.
pub struct Accounted<T: ?Sized>(NonNull<T>, PhantomData<T>);

// SAFETY: It owns its `T` alone, and the memory may be freed from any thread.
unsafe impl<T: ?Sized + Send> Send for Accounted<T> {}

// SAFETY: A shared reference gives nothing but one to its `T`.
unsafe impl<T: ?Sized + Sync> Sync for Accounted<T> {}

fn allocate<T>(count: usize) -> Result<NonNull<T>, AllocError> {
    // Every architecture's `kmalloc` gives this alignment.
    const { assert!(align_of::<T>() <= 8) };
    let size = size_of::<T>()
        .checked_mul(count)
        .filter(|&size| size <= i32::MAX as usize);
    // SAFETY: `kvmalloc` takes any size up to `INT_MAX`. One of at least a byte gives real memory.
    NonNull::new(unsafe { c::rust_net_alloc(size.ok_or(AllocError)?.max(1)) }.cast())
        .ok_or(AllocError)
}

impl<T> Accounted<T> {
    /// Moves `value` to the heap.
    #[inline]
    pub fn new(value: T) -> Result<Self, AllocError> {
        let memory = allocate::<T>(1)?;
        // SAFETY: `memory` is aligned and has room for one `T`.
        unsafe { memory.write(value) };
        // INVARIANT: It was just allocated and written.
        Ok(Self(memory, PhantomData))
    }
}

impl<T> Accounted<[T]> {
    /// `length` copies of `value`.
    pub fn filled(length: usize, value: T) -> Result<Self, AllocError>
    where
        T: Clone,
    {
        Self::from_fn(length, |_| value.clone())
    }

    /// `length` values, each made from its index.
    pub fn from_fn(length: usize, mut make: impl FnMut(usize) -> T) -> Result<Self, AllocError> {
        let memory = allocate::<T>(length)?;
        for index in 0..length {
            let value = make(index);
            // SAFETY: `memory` is aligned and has room for `length` elements.
            unsafe { memory.add(index).write(value) };
        }
        // INVARIANT: It was just allocated, and every element written.
        Ok(Self(
            NonNull::slice_from_raw_parts(memory, length),
            PhantomData,
        ))
    }
}

impl<T: ?Sized> Accounted<T> {
    /// # Safety
    ///
    /// `pointer` must come from [`Accounted::as_ptr`] of a value that was never dropped, and be used no more.
    pub(super) unsafe fn from_raw(pointer: NonNull<T>) -> Self {
        Self(pointer, PhantomData)
    }

    /// The address, for memory that C keeps pointers into and no reference may cover.
    pub(super) fn as_ptr(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T: ?Sized> Deref for Accounted<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: By the invariant, the value is valid and ours.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for Accounted<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant, the value is valid and ours.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Drop for Accounted<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the value is valid and ours, in memory from `kvmalloc`.
        unsafe {
            ptr::drop_in_place(self.0.as_ptr());
            c::kvfree(self.0.as_ptr().cast());
        }
    }
}

impl Accounted<[u8]> {
    /// Zeroes for the length of one callback, which are charged to nobody. It does not sleep, and nor does dropping them.
    pub(super) fn scratch(length: usize) -> Option<Self> {
        // SAFETY: It has no preconditions.
        let memory = NonNull::new(unsafe { c::rust_net_alloc_atomic(length.max(1)) })?;
        // INVARIANT: It was just allocated and zeroed, and `kvfree` takes what `kmalloc` gave.
        Some(Self(
            NonNull::slice_from_raw_parts(memory.cast(), length),
            PhantomData,
        ))
    }
}
