// SPDX-License-Identifier: GPL-2.0

//! As much of the `kernel` crate as a qdisc on `rust/net` uses, under the same names.

#![no_std]

pub mod error;
mod module;

pub use macros;
pub use module::{Module, ThisModule};

/// C's types as the kernel has them: `char` is unsigned, and `long` is as wide as a pointer.
#[allow(non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{
        c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void,
    };
    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// Allocation.
pub mod alloc {
    pub use crate::error::AllocError;
}

/// What nearly every module needs.
pub mod prelude {
    pub use crate::error::{code::*, Error, Result};
    pub use crate::{module, ThisModule};
}

/// LTO removes this from a module that cannot panic.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    extern "C" {
        // Not `-> !`: objtool would not know that, and would warn of a fall through.
        fn rust_module_panic();
    }
    loop {
        // SAFETY: It has no preconditions.
        unsafe { rust_module_panic() }
    }
}
