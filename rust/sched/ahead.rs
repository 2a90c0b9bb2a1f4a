// SPDX-License-Identifier: GPL-2.0

//! Lets a leaf send ahead of its turn.
//!
//! A turn can be a frame away for each other busy host and flow, which is too long for a call or for
//! L4S. So these go first, and the tree charges them as ever:
//!
//! - A packet that finds its leaf empty, if the leaf has some of its quantum left. This is FQ-CoDel's
//!   rule for new flows (RFC 8290 4.1), but it passes the ancestors' turns too.
//! - An urgent packet, even if that leaves the leaf in debt. The debt stands for the queue that the
//!   leaf would have had, and the leaf is told how long that is.
//!
//! Nobody gains bandwidth by it, since debts are bounded and are paid from later turns.

use super::tree::{Debt, Id, Tree, NONE};
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{count, Bytes, Nanos};
use core::mem::{replace, take};

/// The quanta that debt and queue together may come to. Counting the queue keeps a flood from
/// borrowing anew whenever its debt has fallen.
pub const MOST_QUANTA: u32 = 16;
/// Beyond the slack, they must also be paid within this time, which so bounds the wait that all
/// borrowers together cost the others. It lets a sender that does not pace borrow a window at a
/// typical round trip (RFC 9332 A.1).
const HORIZON: Nanos = Nanos::from_micros(25_000);
/// A debt of fewer quanta is no queue, as two frames are none to the DualQ.
pub const SLACK_QUANTA: u32 = 2;
/// An urgent packet whose leaf owes a quantum lets others go first for so long, and at least once.
/// That is half of L's usual threshold. With no wait at all, a sender that does not pace would get
/// its ACKs back in one burst, and send its whole window as one again.
const PATIENCE: Nanos = Nanos::from_micros(500);

/// Bounds the work of one pick. The next goes on with the other leaves.
const MOST_PASSED_OVER: u8 = 4;
/// Marks a leaf that is not on the list.
const UNLISTED: Id = NONE - 1;

/// What a leaf would send ahead.
#[derive(Clone, Copy)]
pub struct Claim {
    /// The bytes.
    pub bytes: Bytes,
    /// If they are urgent, when the first of them arrived.
    pub urgent_since: Option<Nanos>,
}

impl Claim {
    /// Whether it can be added to a debt. A leaf within its own quantum may go further by the
    /// slack, lest a sibling's borrowing shut it out.
    #[inline]
    pub fn fits(self, debt: Debt, quantum: Bytes) -> bool {
        let extra = Bytes(if self.urgent_since.is_none() {
            quantum.0.wrapping_mul(SLACK_QUANTA)
        } else {
            0
        });
        let owed = u64::from(debt.bytes.plus(self.bytes).less(extra));
        let is_within = |quanta: u32| owed <= quantum.0.wrapping_mul(quanta).into();
        is_within(SLACK_QUANTA)
            || (is_within(MOST_QUANTA) && debt.round.times(owed) <= HORIZON.times(quantum.into()))
    }
}

/// A leaf that may send now, though it is not its turn.
#[derive(Clone, Copy)]
pub struct Pass {
    /// The leaf.
    pub leaf: Id,
    /// How long a wait it is spared, if that counts as a queue.
    pub wait: Nanos,
}

/// A list of leaves, linked through [`Ahead::next`].
#[derive(Clone, Copy)]
struct List {
    first: Id,
    last: Id,
}

const EMPTY: List = List {
    first: NONE,
    last: NONE,
};

impl List {
    #[inline]
    fn push(&mut self, leaf: Id, next: &mut [Id]) -> Option<()> {
        *next
            .get_mut(usize::from(leaf))
            .filter(|next| **next == UNLISTED)? = NONE;
        match self.first {
            NONE => self.first = leaf,
            _ => *next.get_mut(usize::from(self.last))? = leaf,
        }
        self.last = leaf;
        Some(())
    }

    #[inline]
    fn pop(&mut self, next: &mut [Id]) -> Option<Id> {
        let leaf = self.first;
        self.first = replace(next.get_mut(usize::from(leaf))?, UNLISTED);
        Some(leaf)
    }
}

/// The leaves that may have a claim, in the order in which they are asked.
pub struct Ahead<P: Platform> {
    /// For each leaf, the one that follows it in its list.
    next: P::Table<Id>,
    /// These are asked first.
    low_debt: List,
    /// Then come the urgent ones that were found to owe a quantum, or to have an ancestor that does,
    urgent: List,
    /// and then the other such, which take turns with the round.
    rest: List,
    rest_went_last: bool,
    /// How many claims within a leaf's own quantum were refused, as an ancestor owed too much.
    pub refused: u64,
    /// When a leaf was last picked.
    picked_at: Nanos,
}

impl<P: Platform> Ahead<P> {
    /// For so many leaves.
    pub fn new(leaves: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            next: P::table(leaves, UNLISTED)?,
            low_debt: EMPTY,
            urgent: EMPTY,
            rest: EMPTY,
            rest_went_last: false,
            refused: 0,
            picked_at: Nanos::ZERO,
        })
    }

    /// Makes it as new.
    pub fn clear(&mut self) {
        self.next.fill(UNLISTED);
        (self.low_debt, self.urgent, self.rest, self.refused) = (EMPTY, EMPTY, EMPTY, 0);
    }

    /// Makes a leaf a candidate, until it has no claim that can be granted.
    #[inline]
    pub fn list(&mut self, leaf: Id) {
        self.low_debt.push(leaf, &mut self.next);
    }

    /// The next leaf whose claim is granted. It goes to the end of its list.
    ///
    /// First come those that owe under a quantum, then the urgent ones that have waited for
    /// [`PATIENCE`], and then the rest, each after a turn of the round.
    #[inline]
    pub fn grant(
        &mut self,
        tree: &mut Tree<P>,
        now: Nanos,
        claim_of: impl Fn(Id) -> Option<Claim>,
    ) -> Option<Pass> {
        let patient_since = replace(&mut self.picked_at, now).min(now.since(PATIENCE));
        let (mut first_patient, rest_went_last) = (NONE, take(&mut self.rest_went_last));
        let mut passed_over = 0;
        loop {
            let (leaf, has_yielded) = match self.low_debt.pop(&mut self.next) {
                Some(leaf) => (leaf, false),
                None if self.urgent.first != first_patient && passed_over < MOST_PASSED_OVER => {
                    (self.urgent.pop(&mut self.next)?, true)
                }
                None if rest_went_last => return None,
                None => (self.rest.pop(&mut self.next)?, true),
            };
            let Some(claim) = claim_of(leaf)
                .filter(|claim| claim.urgent_since.is_some() || tree.has_deficit(leaf))
            else {
                continue;
            };
            let debt = tree.debt(leaf, Bytes(tree.quantum.0.wrapping_mul(SLACK_QUANTA)), now)?;
            if !claim.fits(debt, tree.quantum) {
                count(&mut self.refused, claim.urgent_since.is_none());
                continue;
            }
            let pass = Some(Pass {
                leaf,
                wait: debt.time,
            });
            if debt.bytes < tree.quantum {
                self.low_debt.push(leaf, &mut self.next);
                return pass;
            }
            let list = if claim.urgent_since.is_some() {
                &mut self.urgent
            } else {
                &mut self.rest
            };
            list.push(leaf, &mut self.next);
            if has_yielded
                && claim
                    .urgent_since
                    .is_none_or(|arrival| arrival <= patient_since)
            {
                self.rest_went_last = claim.urgent_since.is_none();
                return pass;
            } else if has_yielded {
                first_patient = if passed_over == 0 {
                    leaf
                } else {
                    first_patient
                };
                passed_over = passed_over.wrapping_add(1);
            }
        }
    }
}
