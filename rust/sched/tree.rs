// SPDX-License-Identifier: GPL-2.0

//! Nodes that serve their children in deficit round robin (Shreedhar and Varghese, 1996).
//!
//! A node joins the end of its parent's round, and leaves only when its turn finds it with no
//! packets and no debt. So however it times its packets, it gets one quantum in each round.

use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{divide, Bytes, Nanos};
use core::iter::successors;

/// A node's place in the table.
pub type Id = u16;
/// No node has this, so looking it up finds nothing.
pub const NONE: Id = Id::MAX;

/// Bounds the rounds that one huge packet can take to pay off.
const MOST_QUANTA_OWED: i32 = 256;

/// How much a node may send in each round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// A quantum.
    One,
    /// A quantum, which it shares out among whoever found no better place.
    Crowd,
    /// A quantum for each of its children, but no more than all its siblings together.
    Pool,
}

/// A leaf, or a scheduler of other nodes.
#[derive(Clone, Debug)]
pub struct Node {
    /// The node whose round it is in. Each round is a ring, linked by `next` and `previous`.
    parent: Id,
    next: Id,
    previous: Id,
    /// Its parent while it is inactive: a node outside the tree, whose ring is in order of disuse.
    home: Id,
    /// The child whose turn it is.
    first: Id,
    children: u16,
    /// The child that held most when any last grew.
    fullest: Id,
    /// The child that it was last held against.
    rival: Id,
    weight: Weight,
    /// The packets in it or below it.
    packets: u32,
    /// The bytes that it may still send in this round, or below zero those that it owes.
    deficit: i32,
    /// When its last turn ended, in nanoseconds that wrap.
    turn_ended: u32,
    /// The smoothed nanoseconds from one turn to the next.
    period: u32,
}

impl Node {
    const DETACHED: Self = Self {
        parent: NONE,
        next: NONE,
        previous: NONE,
        home: NONE,
        first: NONE,
        children: 0,
        fullest: NONE,
        rival: NONE,
        weight: Weight::One,
        packets: 0,
        deficit: 0,
        turn_ended: 0,
        period: 0,
    };
}

/// What a leaf and its ancestors owe for what was sent ahead of their turns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Debt {
    /// The most bytes that any of them owes.
    pub bytes: Bytes,
    /// How long they will take to pay, leaving out debts of less than `slack`.
    pub time: Nanos,
    /// The longest that any of them takes to pay off a quantum.
    pub round: Nanos,
}

/// The nodes.
pub struct Tree<P: Platform> {
    nodes: P::Table<Node>,
    /// The bytes of a turn.
    pub quantum: Bytes,
}

impl<P: Platform> Tree<P> {
    /// So many nodes, none of which has a home yet.
    pub fn new(count: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            nodes: P::table(count, Node::DETACHED)?,
            quantum: Bytes(1),
        })
    }

    /// Makes it as new.
    pub fn clear(&mut self) {
        self.nodes.fill(Node::DETACHED);
    }

    #[inline]
    fn node(&self, id: Id) -> Option<&Node> {
        self.nodes.get(usize::from(id))
    }

    #[inline]
    fn node_mut(&mut self, id: Id) -> Option<&mut Node> {
        self.nodes.get_mut(usize::from(id))
    }

    /// Gives a new node its weight, and the home where it waits to be used.
    pub fn house(&mut self, id: Id, home: Id, weight: Weight) {
        if let Some(node) = self.node_mut(id) {
            (node.home, node.weight) = (home, weight);
        }
        self.move_to(id, home);
    }

    /// The node in whose round it is, unless it is inactive.
    #[inline]
    pub fn parent(&self, id: Id) -> Option<Id> {
        self.node(id)
            .filter(|node| node.parent != node.home)
            .map(|node| node.parent)
    }

    /// The child whose turn it is, or of a home the one that has been unused for longest.
    pub fn first(&self, id: Id) -> Option<Id> {
        self.node(id)
            .map(|node| node.first)
            .filter(|&first| first != NONE)
    }

    /// The node whose turn follows its own.
    pub fn next(&self, id: Id) -> Id {
        self.node(id).map_or(NONE, |node| node.next)
    }

    /// How many nodes are in its round.
    pub fn children(&self, id: Id) -> u16 {
        self.node(id).map_or(0, |node| node.children)
    }

    /// The packets in it or below it.
    pub fn packets(&self, id: Id) -> u32 {
        self.node(id).map_or(0, |node| node.packets)
    }

    /// Whether it has some of its quantum left, and so has any crowd that it is in.
    #[inline]
    pub fn has_deficit(&self, id: Id) -> bool {
        self.node(id).is_some_and(|node| {
            let is_crowded_out =
                |parent: &Node| parent.weight == Weight::Crowd && parent.deficit <= 0;
            node.deficit > 0 && !self.node(node.parent).is_some_and(is_crowded_out)
        })
    }

    /// Takes a node out of its ring, and puts it at the end of `parent`'s.
    fn move_to(&mut self, id: Id, parent: Id) -> Option<()> {
        let Node {
            parent: former,
            next,
            previous,
            ..
        } = *self.node(id)?;
        if let Some(former) = self.node_mut(former) {
            former.children = former.children.wrapping_sub(1);
            if former.first == id {
                former.first = if next == id { NONE } else { next };
            }
            self.node_mut(previous)?.next = next;
            self.node_mut(next)?.previous = previous;
        }
        let ring = self.node_mut(parent)?;
        ring.children = ring.children.wrapping_add(1);
        let (next, previous) = match ring.first {
            NONE => {
                ring.first = id;
                (id, id)
            }
            first => (
                first,
                core::mem::replace(&mut self.node_mut(first)?.previous, id),
            ),
        };
        self.node_mut(previous)?.next = id;
        let node = self.node_mut(id)?;
        (node.parent, node.next, node.previous) = (parent, next, previous);
        Some(())
    }

    /// Puts a node in the round of an active `parent`, with any packets that it has, unless it is there.
    pub fn join(&mut self, id: Id, parent: Id, now: Nanos) -> Option<()> {
        let node = self.node(id).filter(|node| node.parent != parent)?;
        let (packets, was_active) = (node.packets, node.parent != node.home);
        if packets != 0 {
            self.shrink(id, packets, Bytes(0));
        }
        self.move_to(id, parent);
        if packets != 0 {
            self.grow(id, packets);
        }
        if !was_active {
            let quantum = self.quantum_of(id)?;
            let node = self.node_mut(id)?;
            (node.deficit, node.turn_ended) = (quantum, now.0 as u32);
        }
        Some(())
    }

    /// Sends a node with no packets home, and all that is below it.
    pub fn retire(&mut self, id: Id) -> Option<()> {
        let mut at = id;
        loop {
            let Node {
                first,
                parent,
                home,
                ..
            } = *self.node(at)?;
            if first != NONE {
                at = first;
                continue;
            }
            self.move_to(at, home);
            // What never got out of a pool is the first to be used again.
            if self.node(parent)?.weight != Weight::One {
                self.node_mut(home)?.first = at;
            }
            if at == id {
                return Some(());
            }
            at = parent;
        }
    }

    /// Counts packets that an active leaf has been given.
    #[inline]
    pub fn grow(&mut self, leaf: Id, packets: u32) -> Option<()> {
        let mut at = leaf;
        loop {
            let node = self.node_mut(at)?;
            node.packets = node.packets.wrapping_add(packets);
            let (held, parent) = (node.packets, node.parent);
            let rival = self.node(parent)?.fullest;
            if rival != at
                && self
                    .node(rival)
                    .is_none_or(|rival| rival.parent != parent || rival.packets < held)
            {
                self.node_mut(parent)?.fullest = at;
            }
            at = parent;
        }
    }

    /// Counts packets that have left a leaf, and charges it and its ancestors `length`.
    #[inline]
    pub fn shrink(&mut self, leaf: Id, packets: u32, length: Bytes) {
        let least = (self.quantum.0 as i32).wrapping_mul(-MOST_QUANTA_OWED);
        let mut at = leaf;
        while let Some(node) = self.node_mut(at) {
            node.packets = node.packets.wrapping_sub(packets);
            node.deficit = node.deficit.saturating_sub_unsigned(length.0).max(least);
            at = node.parent;
        }
    }

    #[inline]
    fn quantum_of(&self, id: Id) -> Option<i32> {
        let node = self.node(id)?;
        let quanta = match node.weight {
            Weight::One | Weight::Crowd => 1,
            Weight::Pool => node
                .children
                .min(self.children(node.parent).saturating_sub(1))
                .max(1),
        };
        Some((self.quantum.0 as i32).saturating_mul(quanta.into()))
    }

    /// Goes round `parent`'s children until it is the turn of one that has packets.
    #[inline]
    pub fn turn(&mut self, parent: Id, now: Nanos) -> Option<Id> {
        loop {
            let id = self.node(parent)?.first;
            let node = self.node(id)?;
            if node.deficit <= 0 {
                self.end_turn(id, now);
            } else if node.packets == 0 {
                self.retire(id);
            } else {
                return Some(id);
            }
        }
    }

    fn end_turn(&mut self, id: Id, now: Nanos) -> Option<()> {
        let quantum = self.quantum_of(id)?;
        let node = self.node_mut(id)?;
        let round = (now.0 as u32).wrapping_sub(node.turn_ended);
        // The gain is that of TCP's round-trip estimate.
        node.period = node
            .period
            .wrapping_sub(node.period >> 3)
            .wrapping_add(round >> 3);
        (node.deficit, node.turn_ended) = (node.deficit.saturating_add(quantum), now.0 as u32);
        let (parent, next) = (node.parent, node.next);
        self.node_mut(parent)?.first = next;
        Some(())
    }

    /// The leaf whose turn it is below `root`, if any has packets.
    #[inline]
    pub fn due(&mut self, root: Id, now: Nanos) -> Option<Id> {
        let mut at = self.turn(root, now)?;
        while self.node(at)?.first != NONE {
            at = self.turn(at, now)?;
        }
        Some(at)
    }

    /// What is owed from a leaf with packets up to the root.
    ///
    /// Each round is first brought up to date, which forgives any debt that no sibling waits for.
    #[inline]
    pub fn debt(&mut self, leaf: Id, slack: Bytes, now: Nanos) -> Option<Debt> {
        let (mut debt, mut at) = (Debt::default(), leaf);
        while let Some(parent) = self.parent(at) {
            if self.node(at)?.deficit <= 0 {
                self.turn(parent, now);
            }
            let node = self.node(at)?;
            if node.deficit <= 0 {
                let bytes = Bytes(node.deficit.unsigned_abs());
                debt.bytes = debt.bytes.max(bytes);
                debt.round = debt.round.max(Nanos(node.period.into()));
                if bytes >= slack {
                    let time = divide(
                        u64::from(node.period).wrapping_mul(bytes.into()),
                        self.quantum_of(at)? as u64,
                    );
                    debt.time = debt.time.plus(Nanos(time));
                }
            }
            at = parent;
        }
        Some(debt)
    }

    /// Whether one node holds more than another, for their weights.
    fn holds_more(&self, one: Id, other: Id) -> bool {
        let scaled = |id, by| {
            u64::from(self.packets(id)).wrapping_mul(self.quantum_of(by).unwrap_or(1) as u64)
        };
        scaled(one, other) > scaled(other, one)
    }

    /// The leaf that holds most, in the child that holds most, and so on from `root`.
    ///
    /// Nothing is searched for. A child that hogs the buffer is still sending, and so is known from
    /// [`Tree::grow`]. Each call holds it against one more of its siblings, which wins a tie.
    pub fn fullest(&mut self, root: Id) -> Option<Id> {
        let mut at = Some(root).filter(|&root| self.packets(root) != 0)?;
        while let Some(first) = self.first(at) {
            let is_child = |id: &Id| self.parent(*id) == Some(at);
            let Node {
                fullest,
                rival,
                children,
                ..
            } = *self.node(at)?;
            let known = Some(fullest).filter(|known| is_child(known) && self.packets(*known) != 0);
            let ring = successors(Some(Some(rival).filter(is_child).unwrap_or(first)), |&id| {
                Some(self.next(id))
            });
            let rival = ring
                .skip(1)
                .take(children.into())
                .find(|&id| known.is_some() || self.packets(id) != 0)?;
            let fullest = known
                .filter(|&known| self.holds_more(known, rival))
                .unwrap_or(rival);
            let node = self.node_mut(at)?;
            (node.fullest, node.rival, at) = (fullest, rival, fullest);
        }
        Some(at)
    }
}
