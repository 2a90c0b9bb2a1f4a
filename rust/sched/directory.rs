// SPDX-License-Identifier: GPL-2.0

//! Finds a node by its key.

use super::tree::{Id, NONE};
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::Probability;

/// A node's entry, which is also one of the hash table's buckets.
#[derive(Clone)]
struct Entry {
    /// In halves, so that the entry needs no padding.
    key: [u32; 2],
    /// The next node in its chain.
    next: Id,
    /// The first node in this bucket's chain.
    first: Id,
}

const UNUSED: Entry = Entry {
    key: [0; 2],
    next: NONE,
    first: NONE,
};

/// A hash table with chains, in which each node has at most one key. Keys are keyed hashes already.
pub(super) struct Directory<P: Platform>(P::Table<Entry>);

fn halves(key: u64) -> [u32; 2] {
    [key as u32, (key >> 32) as u32]
}

impl<P: Platform> Directory<P> {
    /// For the first `count` nodes.
    pub(super) fn new(count: usize) -> Result<Self, NoMemory> {
        P::table(count, UNUSED).map(Self)
    }

    pub(super) fn clear(&mut self) {
        self.0.fill(UNUSED);
    }

    #[inline]
    fn bucket(&self, [low, _]: [u32; 2]) -> usize {
        Probability(low).of(self.0.len().saturating_sub(1) as u32) as usize
    }

    #[inline]
    pub(super) fn find(&self, key: u64) -> Option<Id> {
        let key = halves(key);
        let mut id = self.0.get(self.bucket(key))?.first;
        loop {
            match self.0.get(usize::from(id))? {
                entry if entry.key == key => return Some(id),
                entry => id = entry.next,
            }
        }
    }

    /// Gives a node a key, in place of any that it had.
    pub(super) fn assign(&mut self, id: Id, key: u64) -> Option<()> {
        self.unlink(id);
        let (key, bucket) = (halves(key), self.bucket(halves(key)));
        let next = core::mem::replace(&mut self.0.get_mut(bucket)?.first, id);
        let entry = self.0.get_mut(usize::from(id))?;
        (entry.key, entry.next) = (key, next);
        Some(())
    }

    /// Takes a node out of its chain, if it is in one.
    fn unlink(&mut self, id: Id) -> Option<()> {
        let Entry { key, next, .. } = *self.0.get(usize::from(id))?;
        let bucket = self.bucket(key);
        let mut link = &mut self.0.get_mut(bucket)?.first;
        while *link != id {
            let following = usize::from(*link);
            link = &mut self.0.get_mut(following)?.next;
        }
        *link = next;
        Some(())
    }
}
