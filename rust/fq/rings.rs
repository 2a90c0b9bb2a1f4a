// SPDX-License-Identifier: GPL-2.0

//! The table of nodes, and the rings that link a node's children.

use crate::common::platform::{NoMemory, Platform};
use crate::sched::ahead::{Entries, Next};
use core::iter::successors;
use core::ops::{Index, IndexMut};

/// A node's place in the table. A leaf's is also the number of its pair of FIFOs.
pub type Id = u32;
/// No node has this.
pub const NONE: Id = Id::MAX;
/// The weight of a node that gets one quantum in each round.
pub const UNIT_WEIGHT: u8 = 16;

/// What a node is, and so how much it may send in each round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A leaf from the pool. It gets its weight.
    Leaf,
    /// A host. It gets its weight.
    Host,
    /// The root, the common leaf, or the head of a free list. It gets a quantum.
    Fixed,
    /// Flows that have sent only once. Together they get as much as all their parent's other children.
    NewFlows,
    /// Flows whose hosts have no node. Each gets a quantum, but together no more than all their parent's other children.
    Hostless,
    /// Gets up to its weight, out of what busy higher tiers leave of a quantum, and at least
    /// a sixteenth. Tiers have adjoining numbers, which rise with their rank.
    Tier,
}

/// A leaf, or a scheduler of other nodes.
#[derive(Clone, Debug)]
pub struct Node {
    pub(super) kind: Kind,
    /// In sixteenths of a quantum.
    pub(super) weight: u8,
    /// The node whose round this one is in, or [`NONE`] while it is inactive.
    pub(super) parent: Id,
    /// Its neighbours in that round, or in a free list.
    pub(super) next: Id,
    previous: Id,
    /// The child whose turn it is. Of a free list, the node that has been unused for longest.
    pub(super) first: Id,
    pub(super) children: u16,
    /// The child that held most when any last grew.
    pub(super) fullest: Id,
    /// Cursor for `fullest()`, which compares one more child with the current maximum at each call.
    pub(super) scan_cursor: Id,
    next_borrower: Next,
    /// The packets in it or below it.
    pub(super) packets: u32,
    /// The bytes that it may still send in this round, or below zero those that it owes.
    pub(super) deficit: i32,
    /// When its last turn ended, in nanoseconds that wrap.
    pub(super) turn_ended: u32,
    /// The smoothed nanoseconds from one turn to the next.
    pub(super) period: u32,
}

impl Node {
    const INACTIVE: Self = Self {
        kind: Kind::Fixed,
        weight: UNIT_WEIGHT,
        parent: NONE,
        next: NONE,
        previous: NONE,
        first: NONE,
        children: 0,
        fullest: NONE,
        scan_cursor: NONE,
        next_borrower: Next::UNLISTED,
        packets: 0,
        deficit: 0,
        turn_ended: 0,
        period: 0,
    };
}

/// The nodes. Indexing is for a node that must exist: any other warns once, and reads as inactive.
pub struct Nodes<P: Platform> {
    table: P::Table<Node>,
    /// The head of the list of free leaves.
    pub(super) free_leaves: Id,
    /// Takes the writes to a node that does not exist.
    scratch: Node,
}

impl<P: Platform> Index<Id> for Nodes<P> {
    type Output = Node;

    #[inline]
    fn index(&self, id: Id) -> &Node {
        self.find(id).unwrap_or_else(|| {
            crate::net::warn_once();
            &Node::INACTIVE
        })
    }
}

impl<P: Platform> IndexMut<Id> for Nodes<P> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut Node {
        self.table.get_mut(id as usize).unwrap_or_else(|| {
            crate::net::warn_once();
            &mut self.scratch
        })
    }
}

impl<P: Platform> Entries for Nodes<P> {
    #[inline]
    fn next_mut(&mut self, id: Id) -> Option<&mut Next> {
        Some(&mut self.find_mut(id)?.next_borrower)
    }
}

impl<P: Platform> Nodes<P> {
    /// So many inactive nodes.
    pub fn new(count: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            table: P::table(count, Node::INACTIVE)?,
            free_leaves: NONE,
            scratch: Node::INACTIVE,
        })
    }

    /// Moves into a larger table's memory, and leaves its own there.
    pub fn grow_into(&mut self, larger: &mut Self) {
        crate::common::platform::grow_into(&mut self.table, &mut larger.table);
    }

    #[inline]
    pub(super) fn find(&self, id: Id) -> Option<&Node> {
        self.table.get(id as usize)
    }

    #[inline]
    pub(super) fn find_mut(&mut self, id: Id) -> Option<&mut Node> {
        self.table.get_mut(id as usize)
    }

    /// Initialises a node, and puts it on a free list unless that is [`NONE`].
    pub(super) fn init(&mut self, id: Id, kind: Kind, free_list: Id) {
        self[id] = Node {
            kind,
            ..Node::INACTIVE
        };
        self.append(id, free_list);
    }

    /// The node in whose round `id` is, if it exists and is active.
    #[inline]
    pub(super) fn parent(&self, id: Id) -> Option<Id> {
        Some(self.find(id)?.parent).filter(|&parent| parent != NONE)
    }

    /// The first of a ring.
    #[inline]
    pub(super) fn first(&self, head: Id) -> Option<Id> {
        Some(self[head].first).filter(|&first| first != NONE)
    }

    /// The last leaf in a ring. Beside leaves, that may hold an overflow node and the common leaf.
    pub(super) fn last_leaf(&self, head: Id) -> Option<Id> {
        let mut at = self.first(head)?;
        (0..3).find_map(|_| {
            at = self[at].previous;
            (self[at].kind == Kind::Leaf).then_some(at)
        })
    }

    /// Takes a node out of the ring of `head`, unless that is [`NONE`].
    pub(super) fn unlink(&mut self, id: Id, head: Id) {
        let Node { next, previous, .. } = self[id];
        if let Some(head) = self.find_mut(head) {
            head.children = head.children.wrapping_sub(1);
            if head.first == id {
                head.first = if next == id { NONE } else { next };
            }
            self[previous].next = next;
            self[next].previous = previous;
        }
    }

    /// Puts a node at the end of the ring of `head`, unless that is [`NONE`].
    pub(super) fn append(&mut self, id: Id, head: Id) {
        if let Some(head) = self.find_mut(head) {
            head.children = head.children.wrapping_add(1);
            let (next, previous) = match head.first {
                NONE => {
                    head.first = id;
                    (id, id)
                }
                first => (first, core::mem::replace(&mut self[first].previous, id)),
            };
            self[previous].next = id;
            let node = &mut self[id];
            (node.next, node.previous) = (next, previous);
        }
    }

    /// The part of the link that a node gets if all in its ancestors' rounds are busy, as one in so many.
    pub(super) fn one_in(&self, id: Id) -> u32 {
        let ancestors = successors(self.parent(id), |&at| self.parent(at));
        ancestors.fold(1, |parts, at| {
            parts.saturating_mul(self[at].children.into())
        })
    }

    /// The active leaf from the pool that follows `at` in a walk of all below `top`, which starts there.
    pub(super) fn next_leaf(&self, top: Id, mut at: Id) -> Option<Id> {
        loop {
            if let Some(child) = self.first(at) {
                at = child;
            } else {
                while self[at].next == self[self.parent(at).filter(|_| at != top)?].first {
                    at = self[at].parent;
                }
                at = self[at].next;
            }
            if self.find(at)?.kind == Kind::Leaf {
                return Some(at);
            }
        }
    }
}
