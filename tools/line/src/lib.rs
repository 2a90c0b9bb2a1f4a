// SPDX-License-Identifier: GPL-2.0

//! Shapes both directions of one line as its file says: reads, compares, applies and checks.

#![forbid(unsafe_code)]

pub mod auto;
mod config;
mod diff;
mod interface;
mod priorities;
mod units;

pub use config::Config;
pub use interface::Interface;
pub use priorities::watch;
