// SPDX-License-Identifier: GPL-2.0

//! Hands out the qdisc's FIFOs, in runs of pairs whose length is a power of two.

use super::structure::grown;
use crate::common::platform::{NoMemory, Platform};

/// Ends a list. The first pair is the default class's for good.
const END: u32 = 0;
/// There are lengths for the most leaves that a class can have.
const ORDERS: usize = 16;

/// A run of pairs of FIFOs.
#[derive(Clone, Copy, Default)]
pub(super) struct Range {
    pub(super) start: u32,
    /// The logarithm of its length.
    order: u8,
}

/// What is free, apart from the links of the lists.
#[derive(Clone, Copy, Default)]
pub(super) struct Stock {
    /// For each length, the first run that has been given back.
    free: [u32; ORDERS],
    /// From here on no pair has been used.
    end: u32,
    capacity: usize,
}

fn order(pairs: u32) -> u8 {
    pairs
        .checked_next_power_of_two()
        .map_or(0, u32::trailing_zeros) as u8
}

impl Stock {
    /// The pairs that there must be in all for runs of these lengths to be taken, if that is more than now.
    pub(super) fn needs(&self, runs: [u32; 2]) -> Option<usize> {
        let mut free = self.free;
        let unmet = |&pairs: &u32| {
            free.get_mut(usize::from(order(pairs)))
                .is_none_or(|first| core::mem::take(first) == END)
        };
        let lengths = runs
            .into_iter()
            .filter(|&pairs| pairs != 0)
            .filter(unmet)
            .map(|pairs| 1u32.wrapping_shl(order(pairs).into()));
        grown(
            self.capacity,
            lengths
                .fold(self.end, u32::saturating_add)
                .saturating_sub(1) as usize,
        )
    }
}

pub(super) struct Ranges<P: Platform> {
    pub(super) stock: Stock,
    /// For a run that is free, the next of its length.
    links: P::Table<u32>,
}

impl<P: Platform> Ranges<P> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            stock: Stock {
                end: 1,
                capacity: 1,
                ..Stock::default()
            },
            links: P::table(1, END)?,
        })
    }

    /// Moves into a larger table, and leaves its own there.
    pub(super) fn grow_into(&mut self, links: &mut P::Table<u32>) {
        links
            .iter_mut()
            .zip(self.links.iter())
            .for_each(|(to, from)| *to = *from);
        core::mem::swap(&mut self.links, links);
        self.stock.capacity = self.links.len();
    }

    /// A run of at least so many pairs, for which [`Stock::needs`] has been met.
    pub(super) fn take(&mut self, pairs: u32) -> Option<Range> {
        let order = (pairs != 0).then(|| order(pairs))?;
        let first = self.stock.free.get_mut(usize::from(order))?;
        let start = match *first {
            END => {
                let end = self
                    .stock
                    .end
                    .saturating_add(1u32.wrapping_shl(order.into()));
                core::mem::replace(&mut self.stock.end, end)
            }
            start => core::mem::replace(first, *self.links.get(start as usize)?),
        };
        Some(Range { start, order })
    }

    /// Takes back a run whose FIFOs are empty.
    pub(super) fn give_back(&mut self, range: Option<Range>) -> Option<()> {
        let Range { start, order } = range?;
        *self.links.get_mut(start as usize)? =
            core::mem::replace(self.stock.free.get_mut(usize::from(order))?, start);
        Some(())
    }
}
