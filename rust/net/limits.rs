// SPDX-License-Identifier: GPL-2.0

//! How much a qdisc may hold. This file needs no kernel, so that user space can share it.

/// How much a qdisc may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// In packets.
    pub packets: u32,
    /// In bytes of memory.
    pub memory: u32,
}
