// SPDX-License-Identifier: GPL-2.0

//! A binary heap of classes whose keys can change. It never allocates.

use crate::common::invariant::or_warn;
use crate::common::platform::{grow_into, NoMemory, Platform};
use core::mem::replace;

/// The heaps that one class can be in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// Its parent's, of the children that go ahead of their turn.
    Ahead,
    /// Its parent's, of the other children that can send.
    InTurn,
    /// That of the classes that wait for their rates.
    Timers,
}

const ABSENT: u16 = u16::MAX;

/// Where a class is in the heap of each [`Kind`].
#[derive(Clone, Copy)]
pub(super) struct Places([u16; 3]);

impl Places {
    pub(super) const NOWHERE: Self = Self([ABSENT; 3]);

    #[inline]
    fn at(places: &mut [Self], id: u16, kind: Kind) -> Option<&mut u16> {
        places.get_mut(usize::from(id))?.0.get_mut(kind as usize)
    }

    #[inline]
    pub(super) fn is_in(self, kind: Kind) -> bool {
        self.0.get(kind as usize) != Some(&ABSENT)
    }
}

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
pub(super) struct MinHeap<P: Platform> {
    items: P::Table<Item>,
    len: u16,
    kind: Kind,
}

impl<P: Platform> MinHeap<P> {
    pub(super) fn new(kind: Kind, capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            items: P::table(capacity, Item::default())?,
            len: 0,
            kind,
        })
    }

    pub(super) fn capacity(&self) -> usize {
        self.items.len()
    }

    /// Moves into a larger heap's memory, and leaves its own there.
    pub(super) fn grow_into(&mut self, larger: &mut Self) {
        grow_into(&mut self.items, &mut larger.items);
    }

    #[inline]
    pub(super) fn len(&self) -> u16 {
        self.len
    }

    /// The classes' [`Places`] must be cleared too.
    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    #[inline]
    pub(super) fn first(&self) -> Option<Item> {
        self.items.first().copied().filter(|_| self.len != 0)
    }

    /// Adds a class or changes its key, or with no key takes it out.
    #[inline(always)]
    pub(super) fn set(&mut self, id: u16, key: Option<u64>, places: &mut [Places]) {
        let place = or_warn!(Places::at(places, id, self.kind));
        let (hole, item) = match (*place, key) {
            (ABSENT, None) => return,
            (ABSENT, Some(key)) => {
                let len = self.len.wrapping_add(1);
                (replace(&mut self.len, len), Item { key, id })
            }
            (hole, Some(key)) if or_warn!(self.items.get(usize::from(hole))).key == key => return,
            (hole, Some(key)) => (hole, Item { key, id }),
            (hole, None) => {
                (*place, self.len) = (ABSENT, self.len.wrapping_sub(1));
                if hole == self.len {
                    return;
                }
                (hole, *or_warn!(self.items.get(usize::from(self.len))))
            }
        };
        or_warn!(self.fill(hole.into(), item, places));
    }

    /// Moves a hole up or down to where an item belongs. Among equals that comes last.
    #[inline(never)]
    fn fill(&mut self, mut hole: usize, item: Item, places: &mut [Places]) -> Option<()> {
        let items = self.items.get_mut(..self.len.into())?;
        let mut put = |items: &mut [Item], at: usize, item: Item| {
            *items.get_mut(at)? = item;
            Places::at(places, item.id, self.kind).map(|place| *place = at as u16)
        };
        let above = |at: usize| at.wrapping_sub(1) >> 1;
        while let Some(&parent) = items.get(above(hole)).filter(|&&it| item.precedes(it)) {
            put(items, hole, parent)?;
            hole = above(hole);
        }
        loop {
            let left = (hole << 1) | 1;
            let (at, child) = match items.get(left..) {
                Some(&[one, other, ..]) if other.precedes(one) => (left.wrapping_add(1), other),
                Some(&[one, ..]) => (left, one),
                _ => break,
            };
            if item.precedes(child) {
                break;
            }
            put(items, replace(&mut hole, at), child)?;
        }
        put(items, hole, item)
    }
}
