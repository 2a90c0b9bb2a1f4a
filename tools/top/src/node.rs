// SPDX-License-Identifier: GPL-2.0

//! A class of a `dualpi2_tree` whose rate other classes share, at one moment.

use dualpi2_core::uapi::stats::{Counters, Group};

#[derive(Clone, Debug, Default)]
pub struct Node {
    pub device: Vec<u8>,
    pub class: u32,
    pub parent: u32,
    /// Its name in the network, or else its class.
    pub name: String,
    /// Empty in a tree that was built by hand.
    pub direction: &'static str,
    /// In bytes a second, or zero.
    pub bandwidth: u64,
    /// The packets that wait below it.
    pub backlog: u32,
    /// Empty while it has no children.
    pub extension: Vec<u8>,
}

impl Node {
    pub fn key(&self) -> (&[u8], u32) {
        (&self.device, self.class)
    }

    pub fn group(&self, group: Group) -> Option<Counters<'_>> {
        Counters::find(&self.extension, group)
    }
}
