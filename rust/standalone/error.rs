// SPDX-License-Identifier: GPL-2.0

//! Error numbers.

use core::num::NonZeroI32;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// A negative error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(NonZeroI32);

/// The result of most kernel functions.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

/// Numbers below 35 are the same on every architecture.
#[allow(missing_docs)]
pub mod code {
    use super::{Error, NonZeroI32};

    macro_rules! codes {
        ($($name:ident = $number:literal),*) => {
            $(pub const $name: Error = Error(NonZeroI32::new(-$number).unwrap());)*
        };
    }

    codes!(
        EPERM = 1,
        ENOENT = 2,
        E2BIG = 7,
        ENOMEM = 12,
        EBUSY = 16,
        EEXIST = 17,
        ENODEV = 19,
        EINVAL = 22,
        ENOSPC = 28,
        ERANGE = 34
    );
}

impl Error {
    /// What a C caller expects.
    #[inline]
    pub fn to_errno(self) -> i32 {
        self.0.get()
    }
}

impl From<AllocError> for Error {
    #[inline]
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

/// A C function's status as a result.
#[inline]
pub fn to_result(status: i32) -> Result {
    NonZeroI32::new(status.min(0)).map_or(Ok(()), |errno| Err(Error(errno)))
}
