// SPDX-License-Identifier: GPL-2.0

//! Reads qdiscs from the kernel, and presents those that are ours.
//!
//! The `table` and the metrics show a `snapshot`. The `monitor` follows subscribers and hosts over time, with the
//! sensor's round trips, for a `report` in the terminal or on a page of the `server`.

#![forbid(unsafe_code)]

pub mod command;
pub mod host;
pub mod instance;
mod interval;
mod labels;
pub mod monitor;
pub mod node;
pub mod prometheus;
pub mod report;
mod role;
mod screen;
pub mod server;
pub mod snapshot;
pub mod table;
pub mod tier;
mod verdict;

use std::sync::{Mutex, MutexGuard, PoisonError};

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
