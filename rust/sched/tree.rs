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

/// Keeps the rounds for one packet few, and a sixteenth of a quantum above zero.
pub const LEAST_QUANTUM: Bytes = Bytes(256);
/// Bounds the rounds that one huge packet can take to pay off.
const MOST_QUANTA_OWED: i32 = 256;

/// How much a node may send in each round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    /// A quantum.
    One,
    /// For a pool of new flows: a quantum, as if they were one.
    FlowPool,
    /// For a pool of flows whose hosts have no node: a quantum for each, but no more than all its
    /// siblings together.
    HostPool,
    /// Up to so many sixteenths of a quantum, out of what busy siblings of a higher rank leave, and
    /// at least one. Such siblings have adjoining numbers, which rise with their rank.
    Ranked(u8),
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
    /// The bytes of a turn, and at least [`LEAST_QUANTUM`].
    pub quantum: Bytes,
}

impl<P: Platform> Tree<P> {
    /// So many nodes, none of which has a home yet.
    pub fn new(count: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            nodes: P::table(count, Node::DETACHED)?,
            quantum: LEAST_QUANTUM,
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

    /// The part of the link that a node gets if all in its ancestors' rounds are busy, as one in so many.
    pub fn one_in(&self, id: Id) -> u32 {
        let ancestors = successors(self.parent(id), |&at| self.parent(at));
        ancestors.fold(1, |parts, at| {
            parts.saturating_mul(self.children(at).into())
        })
    }

    /// The packets in it or below it.
    pub fn packets(&self, id: Id) -> u32 {
        self.node(id).map_or(0, |node| node.packets)
    }

    /// Whether it has some of its quantum left, and so has any pool of new flows that it is in.
    #[inline]
    pub fn has_deficit(&self, id: Id) -> bool {
        self.node(id).is_some_and(|node| {
            let is_crowded_out =
                |parent: &Node| parent.weight == Weight::FlowPool && parent.deficit <= 0;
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
            if matches!(
                self.node(parent)?.weight,
                Weight::FlowPool | Weight::HostPool
            ) {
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
        let quantum = self.quantum.0 as i32;
        Some(match node.weight {
            Weight::One | Weight::FlowPool => quantum,
            Weight::HostPool => {
                let siblings = self.children(node.parent).saturating_sub(1);
                quantum.saturating_mul(node.children.min(siblings).max(1).into())
            }
            Weight::Ranked(most) => {
                (quantum >> 4).wrapping_mul(most.min(self.left_by_higher(id)).max(1).into())
            }
        })
    }

    /// The sixteenths that the busy siblings of a higher rank do not take.
    #[inline]
    fn left_by_higher(&self, id: Id) -> u8 {
        let mut left = 16u8;
        for higher in self.nodes.iter().skip(usize::from(id).wrapping_add(1)) {
            match higher.weight {
                Weight::Ranked(_) if higher.packets == 0 => {}
                Weight::Ranked(most) => left = left.saturating_sub(most),
                _ => break,
            }
        }
        left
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
                let round = match node.weight {
                    Weight::One | Weight::FlowPool => Nanos(node.period.into()),
                    _ => Nanos(divide(
                        u64::from(node.period).wrapping_mul(self.quantum.into()),
                        self.quantum_of(at)? as u64,
                    )),
                };
                debt.round = debt.round.max(round);
                if bytes >= slack {
                    debt.time = debt.time.plus(Nanos(divide(
                        round.times(bytes.into()).0,
                        self.quantum.into(),
                    )));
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
