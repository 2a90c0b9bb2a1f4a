// SPDX-License-Identifier: GPL-2.0

//! The order in which leaves are asked whether they may go ahead of their turn, by `sched/ahead.rs`.
//!
//! Two kinds may. One is a leaf with an L packet. The other is a new flow that has some of its
//! quantum left, as in FQ-CoDel (RFC 8290 4.1), though here it passes its ancestors' turns too.

use super::rings::{Id, Kind, Nodes};
use super::tree::Tree;
use crate::common::fifos::Fifos;
use crate::common::platform::Platform;
use crate::common::queues::{Queue, Queues};
use crate::common::units::{count, Nanos};
use crate::sched::ahead::List;
use core::mem::{replace, take};

/// An L packet whose leaf owes a quantum lets others go first for so long, and at least once.
/// That is half of L's usual threshold. With no wait at all, a sender that does not pace would get
/// its ACKs back in one burst, and send its whole window as one again.
const PATIENCE: Nanos = Nanos::from_micros(500);
/// Bounds the work of one pick. The next goes on with the other leaves.
const MAX_PASSED_OVER: u8 = 4;

/// The leaves that may have something to send ahead.
pub(super) struct Borrowers {
    /// Leaves that owe less than a quantum at every level. Served first.
    in_credit: List,
    /// New flows whose host or tier owes a quantum or more. They alternate with all the rest,
    /// which a flood of new flows would otherwise shut out.
    new_in_debt: List,
    /// Leaves with an L packet that owe a quantum or more.
    l_in_debt: List,
    new_went_last: bool,
    /// When a leaf was last picked.
    picked_at: Nanos,
    /// How often a new flow was refused, as an ancestor owed too much.
    pub(super) refused: u64,
}

impl Borrowers {
    pub(super) const NONE: Self = Self {
        in_credit: List::EMPTY,
        l_in_debt: List::EMPTY,
        new_in_debt: List::EMPTY,
        new_went_last: false,
        picked_at: Nanos::ZERO,
        refused: 0,
    };

    /// Has a leaf asked, until it has nothing that may go ahead.
    #[inline]
    pub(super) fn add(&mut self, leaf: Id, nodes: &mut Nodes<impl Platform>) {
        self.in_credit.push(leaf, nodes);
    }

    /// Takes all leaves off the lists.
    pub(super) fn clear(&mut self, nodes: &mut Nodes<impl Platform>) {
        for list in [
            &mut self.in_credit,
            &mut self.l_in_debt,
            &mut self.new_in_debt,
        ] {
            while list.pop(nodes).is_some() {}
        }
    }

    /// The next leaf that may go ahead, and its virtual delay. The leaf moves to the end of its list.
    ///
    /// A listed leaf can since have gone back to the pool and on to another tree, which `is_own` tells by its parent.
    #[inline]
    pub(super) fn try_borrow(
        &mut self,
        tree: &mut Tree,
        nodes: &mut Nodes<impl Platform>,
        is_own: impl Fn(Id) -> bool,
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<(Id, Option<Nanos>)> {
        let patient_since = replace(&mut self.picked_at, now).min(now.since(PATIENCE));
        let new_went_last = take(&mut self.new_went_last);
        let (mut first_passed_over, mut passed_over) = (None, 0);
        loop {
            let (leaf, has_yielded) = match self.in_credit.pop(nodes) {
                Some(leaf) => (leaf, false),
                None if !new_went_last && self.new_in_debt.first().is_some() => {
                    (self.new_in_debt.pop(nodes)?, true)
                }
                None if self.l_in_debt.first() != first_passed_over
                    && passed_over < MAX_PASSED_OVER =>
                {
                    (self.l_in_debt.pop(nodes)?, true)
                }
                None => return None,
            };
            let fifos = Fifos::of(leaf, queues);
            let l_arrival = fifos.head_arrival(Queue::L);
            let (is_l, queued) = match l_arrival {
                Some(_) => (true, fifos.byt(Queue::L)),
                None if fifos.len(Queue::Classic) != 0 && nodes[leaf].deficit > 0 => {
                    (false, fifos.byt(Queue::Classic))
                }
                None => continue,
            };
            // New flows have no credit beyond their common quantum. Each has a queue of one packet,
            // so `Debt::allows` could not tell a flood of them.
            let parent = &nodes[nodes[leaf].parent];
            if !is_own(nodes[leaf].parent) || (parent.kind == Kind::NewFlows && parent.deficit <= 0)
            {
                continue;
            }
            let debt = tree.debt(nodes, leaf, now);
            if !debt.allows(queued, is_l, tree.quantum) {
                count(&mut self.refused, !is_l);
                continue;
            } else if debt.bytes < tree.quantum {
                self.in_credit.push(leaf, nodes);
                return Some((leaf, debt.virtual_delay));
            }
            match is_l {
                true => self.l_in_debt.push(leaf, nodes),
                false => self.new_in_debt.push(leaf, nodes),
            }
            if has_yielded && l_arrival.is_none_or(|arrival| arrival <= patient_since) {
                self.new_went_last = !is_l;
                return Some((leaf, debt.virtual_delay));
            } else if has_yielded {
                first_passed_over = first_passed_over.or(Some(leaf));
                passed_over = passed_over.wrapping_add(1);
            }
        }
    }
}
