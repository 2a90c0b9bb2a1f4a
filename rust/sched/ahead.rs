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

use super::tree::{Id, Tree, NONE};
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{count, Bytes, Nanos};
use core::mem::replace;

/// The quanta that debt and queue together may come to. Counting the queue keeps a flood from
/// borrowing anew whenever its debt has fallen.
const MOST_QUANTA: u32 = 16;
/// A debt of fewer quanta is no queue, as two frames are none to the DualQ.
const SLACK_QUANTA: u32 = 2;
/// An urgent packet whose leaf owes a quantum lets others go first for so long, and at least once.
/// That is half of L's usual threshold. With no wait at all, a sender that does not pace would get
/// its ACKs back in one burst, and send its whole window as one again.
const PATIENCE: Nanos = Nanos::from_micros(500);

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

/// A leaf that may send now, though it is not its turn.
#[derive(Clone, Copy)]
pub struct Pass {
    /// The leaf.
    pub leaf: Id,
    /// How long a wait it is spared, if that counts as a queue.
    pub wait: Nanos,
}

/// The leaves that may have a claim, in the order in which they are asked.
pub struct Ahead<P: Platform> {
    /// For each leaf, the one that follows it.
    next: P::Table<Id>,
    first: Id,
    last: Id,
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
            first: NONE,
            last: NONE,
            refused: 0,
            picked_at: Nanos::ZERO,
        })
    }

    /// Makes it as new.
    pub fn clear(&mut self) {
        self.next.fill(UNLISTED);
        (self.first, self.last, self.refused) = (NONE, NONE, 0);
    }

    /// Has a leaf asked for its claim, until it has none that can be granted.
    #[inline]
    pub fn list(&mut self, leaf: Id) -> Option<()> {
        *self
            .next
            .get_mut(usize::from(leaf))
            .filter(|next| **next == UNLISTED)? = NONE;
        match self.first {
            NONE => self.first = leaf,
            _ => *self.next.get_mut(usize::from(self.last))? = leaf,
        }
        self.last = leaf;
        Some(())
    }

    #[inline]
    fn take_first(&mut self) -> Option<Id> {
        let leaf = self.first;
        self.first = replace(self.next.get_mut(usize::from(leaf))?, UNLISTED);
        Some(leaf)
    }

    /// The next leaf whose claim is granted. It goes to the end of the list.
    #[inline]
    pub fn grant(
        &mut self,
        tree: &mut Tree<P>,
        now: Nanos,
        claim_of: impl Fn(Id) -> Option<Claim>,
    ) -> Option<Pass> {
        let quantum = tree.quantum;
        let quanta = |many: u32| Bytes(quantum.0.wrapping_mul(many));
        let patient_since = replace(&mut self.picked_at, now).min(now.since(PATIENCE));
        let mut first_patient = NONE;
        while self.first != first_patient {
            let leaf = self.take_first()?;
            let Some(claim) = claim_of(leaf)
                .filter(|claim| claim.urgent_since.is_some() || tree.has_deficit(leaf))
            else {
                continue;
            };
            let debt = tree.debt(leaf, quanta(SLACK_QUANTA), now)?;
            // A leaf that is within its own share must not be shut out by its sibling's borrowing.
            let most = quanta(if claim.urgent_since.is_some() {
                MOST_QUANTA
            } else {
                2 * MOST_QUANTA
            });
            if debt.bytes.plus(claim.bytes) > most {
                count(&mut self.refused, claim.urgent_since.is_none());
                continue;
            }
            self.list(leaf);
            if debt.bytes < quantum
                || claim
                    .urgent_since
                    .is_none_or(|arrival| arrival <= patient_since)
            {
                return Some(Pass {
                    leaf,
                    wait: debt.time,
                });
            } else if first_patient == NONE {
                first_patient = leaf;
            }
        }
        None
    }
}
