// SPDX-License-Identifier: GPL-2.0

//! A binary heap of classes, which never allocates.

use crate::common::platform::{NoMemory, Platform};

/// A class and its key. Keys wrap, and those in a heap lie within half of their range.
#[derive(Clone, Copy, Default)]
pub(super) struct Item {
    pub(super) key: u64,
    pub(super) id: u16,
}

impl Item {
    #[inline]
    fn precedes(self, other: Self) -> bool {
        (self.key.wrapping_sub(other.key) as i64) < 0
    }
}

/// The least key comes first.
pub(super) struct Heap<P: Platform> {
    items: P::Table<Item>,
    length: usize,
}

impl<P: Platform> Heap<P> {
    pub(super) fn new(capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            items: P::table(capacity, Item::default())?,
            length: 0,
        })
    }

    pub(super) fn capacity(&self) -> usize {
        self.items.len()
    }

    /// Moves into a larger heap's memory, and leaves its own there.
    pub(super) fn grow_into(&mut self, larger: &mut Self) {
        larger
            .items
            .iter_mut()
            .zip(self.items.iter())
            .for_each(|(to, from)| *to = *from);
        core::mem::swap(&mut self.items, &mut larger.items);
    }

    #[inline]
    pub(super) fn length(&self) -> usize {
        self.length
    }

    pub(super) fn clear(&mut self) {
        self.length = 0;
    }

    #[inline]
    pub(super) fn first(&self) -> Option<Item> {
        self.items.first().copied().filter(|_| self.length != 0)
    }

    /// Adds an item, for which there must be room.
    #[inline]
    pub(super) fn push(&mut self, item: Item) {
        if self.length < self.items.len() {
            self.rise(self.length, item);
            self.length = self.length.wrapping_add(1);
        }
    }

    /// Takes the first item away.
    #[inline]
    pub(super) fn pop(&mut self) -> Option<()> {
        self.length = self.length.checked_sub(1)?;
        self.replace_first(*self.items.get(self.length)?)
    }

    /// Takes a class out, wherever it is.
    pub(super) fn remove(&mut self, id: u16) -> Option<()> {
        let place = self
            .items
            .get(..self.length)?
            .iter()
            .position(|item| item.id == id)?;
        self.rise(
            place,
            Item {
                key: self.first()?.key.wrapping_sub(1),
                id,
            },
        );
        self.pop()
    }

    /// Puts an item in the place of the first, and lets it sink. Among equals it comes last.
    pub(super) fn replace_first(&mut self, item: Item) -> Option<()> {
        let (items, mut hole) = (self.items.get_mut(..self.length)?, 0usize);
        loop {
            let left = hole.wrapping_mul(2).wrapping_add(1);
            let least = match items.get(left..) {
                Some(&[one, other, ..]) if other.precedes(one) => {
                    Some((left.wrapping_add(1), other))
                }
                Some(&[one, ..]) => Some((left, one)),
                _ => None,
            };
            let Some((place, child)) = least.filter(|&(_, child)| !item.precedes(child)) else {
                *items.get_mut(hole)? = item;
                return Some(());
            };
            (*items.get_mut(hole)?, hole) = (child, place);
        }
    }

    fn rise(&mut self, mut hole: usize, item: Item) -> Option<()> {
        while let Some(above) = hole.checked_sub(1).map(|before| before >> 1) {
            let parent = *self.items.get(above)?;
            if !item.precedes(parent) {
                break;
            }
            (*self.items.get_mut(hole)?, hole) = (parent, above);
        }
        *self.items.get_mut(hole)? = item;
        Some(())
    }
}
