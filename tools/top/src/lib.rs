// SPDX-License-Identifier: GPL-2.0

//! Reads qdiscs from the kernel, and presents those that are `dualpi2`.

#![forbid(unsafe_code)]

pub mod instance;
pub mod prometheus;
pub mod table;
