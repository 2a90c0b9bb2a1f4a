// SPDX-License-Identifier: GPL-2.0

//! Declaring a module. `entry.c` has the other half.

use crate::error::Result;
use core::cell::UnsafeCell;
use core::ffi::c_void;

/// `struct module`.
#[repr(transparent)]
pub struct ThisModule(UnsafeCell<[u8; 0]>);

impl ThisModule {
    /// For the `owner` of a table of operations.
    #[inline]
    pub fn as_ptr(&self) -> *mut c_void {
        self.0.get().cast()
    }
}

/// A module's state, which is dropped when it is unloaded.
pub trait Module: Sized + Sync + Send {
    /// Runs when it is loaded.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

#[doc(hidden)]
#[macro_export]
macro_rules! modinfo {
    ($key:expr, $value:literal) => {
        const _: () = {
            const TEXT: &[u8] = concat!($key, "=", $value, "\0").as_bytes();
            // With newer compilers a plain `used` makes a second .modinfo, and only one is read.
            #[used(compiler)]
            #[link_section = ".modinfo"]
            static INFO: [u8; TEXT.len()] = *TEXT.first_chunk().unwrap();
        };
    };
}

/// Declares a module.
#[macro_export]
macro_rules! module {
    (type: $type:ty, name: $name:literal, $(authors: [$($author:literal),*],)? description: $about:literal,
     license: $license:literal $(, alias: [$($alias:literal),* $(,)?])? $(,)?) => {
        #[allow(unsafe_code)]
        const _: () = {
            $($($crate::modinfo!("author", $author);)*)?
            $crate::modinfo!("description", $about);
            $crate::modinfo!("license", $license);
            $($($crate::modinfo!("alias", $alias);)*)?

            static mut MODULE: Option<$type> = None;

            #[no_mangle]
            unsafe extern "C" fn rust_module_init(this: &'static $crate::ThisModule) -> i32 {
                match <$type as $crate::Module>::init(this) {
                    // SAFETY: The kernel calls this once, and before `rust_module_exit`.
                    Ok(module) => unsafe { MODULE = Some(module) },
                    Err(error) => return error.to_errno(),
                }
                0
            }

            #[no_mangle]
            unsafe extern "C" fn rust_module_exit() {
                // SAFETY: The kernel calls this once, after `rust_module_init` has returned.
                unsafe { MODULE = None };
            }
        };
    };
}
