// SPDX-License-Identifier: GPL-2.0

//! The algorithms, in integers and without a kernel.
//!
//! Time is an argument, and packets and queues are traits, so the same code runs in the module
//! and in host tests.

#![forbid(unsafe_code)]

pub mod dualq;
pub mod flow;
pub mod frame_size;
pub mod hash;
pub mod header;
pub mod meter;
pub mod packet;
pub mod platform;
pub mod ppv;
pub mod queues;
pub mod random;
pub mod shaper;
pub mod shared_link;
pub mod units;
