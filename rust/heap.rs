// SPDX-License-Identifier: GPL-2.0

//! What stands in for the kernel's allocator and hash in user space.

extern crate std;

use crate::common::platform::{NoMemory, Platform};
use crate::uapi::netlink::Writer;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::{boxed::Box, vec, vec::Vec};

/// The attributes that `fill` writes, which must take under 8 KiB.
pub fn encode(fill: impl FnOnce(&mut Writer<'_>)) -> Vec<u8> {
    let mut bytes = [0; 8192];
    let mut writer = Writer::new(&mut bytes);
    fill(&mut writer);
    let length = writer.finish().expect("messages are short");
    // A BNG's plan holds half a million of these, so none keeps room to spare.
    bytes.get(..length).unwrap_or_default().into()
}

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

    fn table_of<T: Default + Send>(length: usize) -> Result<Vec<T>, NoMemory> {
        Ok(core::iter::repeat_with(T::default).take(length).collect())
    }

    fn secret() {}

    fn hash((): &(), words: &[u64]) -> u64 {
        let mut hasher = DefaultHasher::new();
        words.hash(&mut hasher);
        hasher.finish()
    }

    fn seed() -> u32 {
        7
    }
}
