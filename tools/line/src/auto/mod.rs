// SPDX-License-Identifier: GPL-2.0

//! What `start` must know of `bandwidth auto`. The crate `dualpi2-follow` keeps the rates.

mod bounds;
pub mod memory;
pub(crate) mod reflectors;

pub use bounds::Bounds;

/// The part of the capacity that the rate rests at. It is the margin that the manual gives a fixed download.
pub const SHARE: f64 = 0.92;

/// `tc` shows any other rate in bits.
pub fn whole_kilobits(bits: f64) -> f64 {
    (bits / 1e3).round() * 1e3
}
