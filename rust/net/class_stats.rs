// SPDX-License-Identifier: GPL-2.0

//! The counters of a class.

/// The counters that `tc -s class` shows for any class.
#[derive(Default)]
#[allow(missing_docs)]
pub struct ClassStats {
    pub sent_bytes: u64,
    pub sent_packets: u64,
    pub length: u32,
    pub backlog: u32,
    pub drops: u32,
    pub overlimits: u32,
}
