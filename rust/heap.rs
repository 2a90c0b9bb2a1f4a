// SPDX-License-Identifier: GPL-2.0

//! What stands in for the kernel's allocator and hash in user space.

extern crate std;

use crate::aqm::flow::FlowKey;
use crate::aqm::platform::{NoMemory, Platform};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::{boxed::Box, vec, vec::Vec};

/// The standard library as a [`Platform`]. It keeps no secrets, so its results repeat.
pub struct Heap;

impl Platform for Heap {
    type Boxed<T: Send> = Box<T>;
    type Table<T: Send> = Vec<T>;
    type Secret = ();

    fn boxed<T: Send>(value: T) -> Result<Box<T>, NoMemory> {
        Ok(Box::new(value))
    }

    fn table<T: Clone + Send>(length: usize, value: T) -> Result<Vec<T>, NoMemory> {
        Ok(vec![value; length])
    }

    fn secret() {}

    fn hash((): &(), flow: &FlowKey) -> u64 {
        let mut hasher = DefaultHasher::new();
        (flow.source, flow.destination, flow.transport).hash(&mut hasher);
        hasher.finish()
    }

    fn seed() -> u32 {
        7
    }
}
