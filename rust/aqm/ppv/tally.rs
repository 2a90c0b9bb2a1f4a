// SPDX-License-Identifier: GPL-2.0

//! Bytes by value, with sums over ranges so that no question needs a scan of all values.

use super::Value;
use crate::aqm::host::{NoMemory, Platform};

/// Each level has sixteen entries to each one of the level above. These are where the levels
/// start in the table, and how many bits of a value they leave out.
const LEVELS: [(usize, u32); 4] = [(0, 12), (16, 8), (16 + 256, 4), (LEAVES, 0)];
const LEAVES: usize = 16 + 256 + 4096;
const SIZE: usize = LEAVES + 65_536;

/// A histogram of all 65,536 values. A question reads at most 64 entries.
pub struct Tally<P: Platform> {
    table: P::Table<u32>,
    total: u32,
}

impl<P: Platform> Tally<P> {
    /// An empty one.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self { table: P::table(SIZE, 0)?, total: 0 })
    }

    /// The bytes of all values.
    #[inline]
    pub fn total(&self) -> u32 {
        self.total
    }

    /// The bytes of one value.
    pub fn of(&self, value: Value) -> u32 {
        self.table.get(LEAVES.wrapping_add(value.0.into())).copied().unwrap_or(0)
    }

    /// Adds bytes.
    #[inline(always)]
    pub fn add(&mut self, value: Value, bytes: u32) {
        self.total = self.total.wrapping_add(bytes);
        if let Some(table) = self.table.first_chunk_mut::<SIZE>() {
            for (start, shift) in LEVELS {
                if let Some(sum) = table.get_mut(start.wrapping_add(value.0.wrapping_shr(shift).into())) {
                    *sum = sum.wrapping_add(bytes);
                }
            }
        }
    }

    /// Takes away bytes that were added.
    #[inline(always)]
    pub fn remove(&mut self, value: Value, bytes: u32) {
        self.add(value, bytes.wrapping_neg());
    }

    /// With all bytes in rising order of value, the value of the one at `position`.
    pub fn value_at(&self, mut position: u32) -> Option<Value> {
        let mut prefix = 0usize;
        for (start, _) in LEVELS {
            let sums = self.table.iter().skip(start.wrapping_add(prefix << 4)).take(16);
            let digit = sums.into_iter().position(|&sum| match position.checked_sub(sum) {
                Some(rest) => {
                    position = rest;
                    false
                }
                None => true,
            })?;
            prefix = (prefix << 4) | digit;
        }
        Some(Value(prefix as u16))
    }
}
