// SPDX-License-Identifier: GPL-2.0

//! The leaves, which any number of trees can share. A qdisc has one pool, however many classes it has.
//!
//! A leaf is in a tree only while its flow is active. After that it waits on the free list, and keeps
//! its key and its DualQ's state until it is the one that has been unused for longest.

use super::ack::History;
use super::directory::Directory;
use super::fragments::Fragments;
use super::rings::{Id, Kind, Nodes, NONE};
use crate::common::platform::{NoMemory, Platform};
use crate::common::random::Prng;
use crate::common::units::Nanos;
use crate::dualq::{DualQ, Params};
use core::ops::Range;

/// Beside others, a tree may hold so many times the leaves that are free, so that a thousand full trees
/// still leave two (Choudhury and Hahne's dynamic threshold, 1998).
const HELD_PER_FREE: u32 = 8;

/// Whom a leaf was last placed for.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Owner {
    /// The tree, by its root.
    pub(super) root: Id,
    /// The index of the host's record.
    pub(super) host: u16,
    pub(super) tier: u8,
}

/// A flow's DualQ, and what flow queueing knows of the flow.
#[derive(Clone)]
pub(super) struct Leaf {
    pub(super) dualq: DualQ,
    pub(super) owner: Owner,
    /// Until then the controller takes the leaf's queue for a burst.
    pub(super) burst_end: Nanos,
    /// Whether the flow has had the signal that ends its slow start on ingress.
    pub(super) has_ended_slow_start: bool,
    pub(super) acks: History,
    /// Whether the ACK filter has emptied its queue since it joined the round. It is then no sparse flow.
    pub(super) is_thinned: bool,
}

impl Leaf {
    pub(super) fn new(dualq: DualQ) -> Self {
        Self {
            dualq,
            owner: Owner::default(),
            burst_end: Nanos::ZERO,
            has_ended_slow_start: false,
            acks: History::default(),
            is_thinned: false,
        }
    }

    /// Forgets the last flow.
    pub(super) fn reset(&mut self, params: &Params, now: Nanos) {
        self.dualq.reset(params, now);
        (self.burst_end, self.has_ended_slow_start, self.acks) = Default::default();
    }
}

/// The leaves, and the table of nodes in which the trees lie too.
pub struct Pool<P: Platform> {
    /// The nodes.
    pub nodes: Nodes<P>,
    first: Id,
    leaves: P::Table<Leaf>,
    directory: Directory<P>,
    pub(super) fragments: P::Boxed<Fragments>,
}

impl<P: Platform> Pool<P> {
    /// So many leaves, in a table of `nodes`. They take the numbers from `first` on, and their free list one more.
    #[inline(never)]
    pub fn new(
        first: Id,
        leaves: u16,
        nodes: usize,
        params: &Params,
    ) -> Result<P::Boxed<Self>, NoMemory> {
        let mut seeds = Prng(P::seed());
        let leaf = |seed| Leaf::new(DualQ::new(params, seed, Nanos::ZERO));
        let mut pool = P::boxed(Self {
            nodes: Nodes::new(nodes)?,
            first,
            leaves: P::table(leaves.into(), leaf(0))?,
            directory: Directory::new(leaves)?,
            fragments: P::boxed(Fragments::default())?,
        })?;
        pool.leaves.fill_with(|| leaf(seeds.draw().0));
        pool.clear();
        Ok(pool)
    }

    /// Frees all leaves, whatever they hold. Each tree must be reset next.
    pub fn clear(&mut self) {
        let ids = self.ids();
        self.directory.clear();
        self.nodes.free_leaves = ids.end;
        self.nodes.init(ids.end, Kind::Fixed, NONE);
        for id in ids.clone() {
            self.nodes.init(id, Kind::Leaf, ids.end);
        }
    }

    /// Whether a tree that holds so many leaves may ask for another. One that has few may always.
    #[inline]
    pub(super) fn can_spare(&self, held: u16) -> bool {
        let (held, free) = (
            u32::from(held),
            u32::from(self.nodes[self.nodes.free_leaves].children),
        );
        held < free.max(1).wrapping_mul(HELD_PER_FREE)
            || held.wrapping_add(free) as usize == self.leaves.len()
    }

    /// The leaves' numbers.
    pub(super) fn ids(&self) -> Range<Id> {
        self.first..self.first.wrapping_add(self.leaves.len() as Id)
    }

    #[inline]
    pub(super) fn leaf(&self, id: Id) -> Option<&Leaf> {
        self.leaves.get(id.wrapping_sub(self.first) as usize)
    }

    #[inline]
    pub(super) fn leaf_mut(&mut self, id: Id) -> Option<&mut Leaf> {
        self.leaves.get_mut(id.wrapping_sub(self.first) as usize)
    }

    /// The leaves that were last placed in the tree of this root.
    pub(super) fn leaves_of(&mut self, root: Id) -> impl Iterator<Item = &mut Leaf> {
        (self.leaves.iter_mut()).filter(move |leaf| leaf.owner.root == root)
    }

    /// The leaf of a flow's key in the tree of this root.
    #[inline]
    pub(super) fn find(&self, root: Id, key: u64) -> Option<Id> {
        let index = self.directory.find(in_tree(key, root))?;
        Some(self.first.wrapping_add(index.into()))
    }

    /// Makes [`Pool::find`] lead to a leaf.
    pub(super) fn assign(&mut self, leaf: Id, root: Id, key: u64) {
        let index = leaf.wrapping_sub(self.first) as u16;
        self.directory.assign(index, in_tree(key, root));
    }
}

#[inline]
fn in_tree(key: u64, root: Id) -> u64 {
    key ^ (u64::from(root) << 32)
}
