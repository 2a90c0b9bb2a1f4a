// SPDX-License-Identifier: GPL-2.0

//! Nodes that serve their children in deficit round robin (Shreedhar and Varghese, 1996).
//!
//! A node joins the end of its parent's round, and leaves only when its turn finds it with no
//! packets and no debt. So however it times its packets, it gets one quantum in each round.

use super::rings::{Id, Kind, Node, Nodes, NONE, UNIT_WEIGHT};
use crate::common::platform::Platform;
use crate::common::units::{divide, Bytes, Nanos};
use crate::sched::ahead::{Debt, MIN_QUANTUM};
use core::iter::successors;

/// Bounds the rounds that one huge packet can take to pay off.
const MAX_QUANTA_OWED: i32 = 256;

/// One tree among the [`Nodes`].
pub struct Tree {
    pub(super) root: Id,
    /// The head of the list of its free hosts.
    pub(super) free_hosts: Id,
    /// The bytes of a turn.
    pub(super) quantum: Bytes,
    /// How many of the pool's leaves are in it.
    pub(super) leaves: u16,
}

impl Tree {
    pub(super) fn new(root: Id, free_hosts: Id) -> Self {
        Self {
            root,
            free_hosts,
            quantum: MIN_QUANTUM,
            leaves: 0,
        }
    }

    /// The list on which a node waits while it is inactive, after counting a `change` of active nodes.
    fn count_active(&mut self, nodes: &Nodes<impl Platform>, id: Id, change: i16) -> Id {
        match nodes[id].kind {
            Kind::Leaf => {
                self.leaves = self.leaves.wrapping_add_signed(change);
                nodes.free_leaves
            }
            Kind::Host => self.free_hosts,
            _ => NONE,
        }
    }

    /// Puts a node in the round of an active `parent`, with any packets that it has, unless it is there.
    pub(super) fn join(
        &mut self,
        nodes: &mut Nodes<impl Platform>,
        id: Id,
        parent: Id,
        now: Nanos,
    ) {
        let (former, packets) = (nodes[id].parent, nodes[id].packets);
        if former == parent {
            return;
        } else if packets != 0 {
            self.shrink(nodes, id, packets, Bytes(0));
        }
        let ring = match former {
            NONE => self.count_active(nodes, id, 1),
            _ => former,
        };
        nodes.unlink(id, ring);
        nodes.append(id, parent);
        nodes[id].parent = parent;
        if former == NONE {
            let quantum = self.quantum_of(nodes, id);
            let node = &mut nodes[id];
            (node.deficit, node.turn_ended) = (quantum, now.0 as u32);
        } else if packets != 0 {
            Self::grow(nodes, id, packets);
        }
    }

    /// Frees a node that has no packets, and all that is below it. The root stays.
    pub(super) fn free(&mut self, nodes: &mut Nodes<impl Platform>, id: Id) {
        let mut at = id;
        loop {
            while let Some(child) = nodes.first(at) {
                at = child;
            }
            let Some(parent) = nodes.parent(at) else {
                return;
            };
            let free_list = self.count_active(nodes, at, -1);
            nodes.unlink(at, parent);
            nodes.append(at, free_list);
            nodes[at].parent = NONE;
            // A flow that never got a place of its own is the first to lose its leaf.
            if matches!(nodes[parent].kind, Kind::NewFlows | Kind::Hostless) && free_list != NONE {
                nodes[free_list].first = at;
            }
            if at == id {
                return;
            }
            at = parent;
        }
    }

    /// Counts packets that an active leaf has been given.
    #[inline]
    pub(super) fn grow(nodes: &mut Nodes<impl Platform>, mut at: Id, packets: u32) {
        while let Some(node) = nodes.find_mut(at) {
            node.packets = node.packets.wrapping_add(packets);
            let (held, parent) = (node.packets, node.parent);
            let is_passed = |fullest: &Node| fullest.parent != parent || fullest.packets < held;
            match nodes.find(parent).map(|parent| parent.fullest) {
                None => return,
                Some(fullest) if fullest != at && nodes.find(fullest).is_none_or(is_passed) => {
                    nodes[parent].fullest = at
                }
                Some(_) => {}
            }
            at = parent;
        }
    }

    /// Counts packets that have left a leaf, and charges it and its ancestors `length`.
    #[inline]
    pub(super) fn shrink(
        &self,
        nodes: &mut Nodes<impl Platform>,
        mut at: Id,
        packets: u32,
        length: Bytes,
    ) {
        let least = (self.quantum.0 as i32).wrapping_mul(-MAX_QUANTA_OWED);
        while let Some(node) = nodes.find_mut(at) {
            node.packets = node.packets.wrapping_sub(packets);
            node.deficit = node.deficit.saturating_sub_unsigned(length.0).max(least);
            at = node.parent;
        }
    }

    #[inline]
    fn quantum_of(&self, nodes: &Nodes<impl Platform>, id: Id) -> i32 {
        let (node, quantum) = (&nodes[id], self.quantum.0 as i32);
        let siblings = || nodes[node.parent].children.saturating_sub(1);
        match node.kind {
            Kind::NewFlows => quantum.saturating_mul(siblings().max(1).into()),
            Kind::Hostless => quantum.saturating_mul(siblings().min(node.children).max(1).into()),
            Kind::Tier => {
                let (mut left, mut higher) = (UNIT_WEIGHT, id.wrapping_add(1));
                while let Some(&Node {
                    kind: Kind::Tier,
                    weight,
                    packets,
                    ..
                }) = nodes.find(higher)
                {
                    left = left.saturating_sub(if packets == 0 { 0 } else { weight });
                    higher = higher.wrapping_add(1);
                }
                (quantum >> 4).wrapping_mul(node.weight.min(left).max(1).into())
            }
            _ => quantum.wrapping_mul(node.weight.into()) >> 4,
        }
    }

    /// Goes round `parent`'s children until it is the turn of one that has packets.
    #[inline]
    pub(super) fn turn(
        &mut self,
        nodes: &mut Nodes<impl Platform>,
        parent: Id,
        now: Nanos,
    ) -> Option<Id> {
        loop {
            let id = nodes[parent].first;
            let node = nodes.find(id)?;
            if node.deficit <= 0 {
                let quantum = self.quantum_of(nodes, id);
                let node = &mut nodes[id];
                let round = (now.0 as u32).wrapping_sub(node.turn_ended);
                // The gain is that of TCP's round-trip estimate.
                node.period = (node.period.wrapping_sub(node.period >> 3)).wrapping_add(round >> 3);
                (node.deficit, node.turn_ended) =
                    (node.deficit.saturating_add(quantum), now.0 as u32);
                nodes[parent].first = node.next;
            } else if node.packets == 0 {
                self.free(nodes, id);
            } else {
                return Some(id);
            }
        }
    }

    /// The leaf whose turn it is, if any has packets.
    #[inline]
    pub(super) fn due(&mut self, nodes: &mut Nodes<impl Platform>, now: Nanos) -> Option<Id> {
        let mut at = self.root;
        loop {
            at = self.turn(nodes, at, now)?;
            if nodes[at].first == NONE {
                return Some(at);
            }
        }
    }

    /// What is owed from a leaf with packets up to the root.
    ///
    /// Each round is first brought up to date, which forgives any debt that no sibling waits for.
    #[inline]
    pub(super) fn debt(
        &mut self,
        nodes: &mut Nodes<impl Platform>,
        mut at: Id,
        now: Nanos,
    ) -> Debt {
        let (mut debt, quantum) = (Debt::default(), self.quantum);
        while let Some(parent) = nodes.parent(at) {
            if nodes[at].deficit <= 0 {
                self.turn(nodes, parent, now);
            }
            if let Node {
                deficit: deficit @ ..=0,
                period,
                kind,
                weight,
                ..
            } = nodes[at]
            {
                let (bytes, mut round) = (Bytes(deficit.unsigned_abs()), Nanos(period.into()));
                if matches!(kind, Kind::Hostless | Kind::Tier) || weight != UNIT_WEIGHT {
                    round.0 = divide(
                        round.times(quantum.into()).0,
                        self.quantum_of(nodes, at) as u64,
                    );
                }
                debt.round = debt.round.max(round);
                debt.add(bytes, quantum, || {
                    Nanos(divide(round.times(bytes.into()).0, quantum.into()))
                });
            }
            at = parent;
        }
        debt
    }

    /// The leaf that holds most, in the child that holds most for its quantum, and so on from the root.
    ///
    /// Nothing is searched for. A child that hogs the buffer is still sending, and so is known from
    /// [`Tree::grow`]. Each call compares that child with one more of its siblings, which wins a tie.
    pub(super) fn fullest(&self, nodes: &mut Nodes<impl Platform>) -> Option<Id> {
        let mut at = Some(self.root).filter(|&root| nodes[root].packets != 0)?;
        while let Some(first) = nodes.first(at) {
            let node = &nodes[at];
            let child = |id| Some(id).filter(|&id| nodes.parent(id) == Some(at));
            let known = child(node.fullest).filter(|&known| nodes[known].packets != 0);
            let ring = successors(child(node.scan_cursor).or(Some(first)), |&id| {
                Some(nodes[id].next)
            });
            let mut others = ring.skip(1).take(node.children.into());
            let other = others.find(|&id| known.is_some() || nodes[id].packets != 0)?;
            let scaled = |id, by| {
                u64::from(nodes[id].packets).wrapping_mul(self.quantum_of(nodes, by) as u64)
            };
            let fullest = known.filter(|&known| scaled(known, other) > scaled(other, known));
            let node = &mut nodes[at];
            at = fullest.unwrap_or(other);
            (node.fullest, node.scan_cursor) = (at, other);
        }
        Some(at)
    }
}
