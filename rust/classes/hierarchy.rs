// SPDX-License-Identifier: GPL-2.0

//! Decides which class sends next, and when. It knows bytes and times, and nothing of ECN.
//!
//! From the root down, each node picks among the children that have a packet and are within their
//! rates (`shares.rs`). One that is over its rate waits in a heap of timers, and an idle one is nowhere.
//!
//! An urgent packet goes ahead of its turn at each level, by the rule of `sched/ahead.rs`: its class
//! runs into a bounded debt, and is told how long a queue that stands for.

use super::heap::{Heap, Item};
use super::limiter::Limiter;
use super::shares::{Share, Shares};
use crate::common::frame_size::FrameSize;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{Bytes, Nanos};
use crate::sched::ahead::{Claim, MOST_QUANTA, SLACK_QUANTA};
use crate::sched::shaper::TICK;
use crate::sched::tree::{Debt, LEAST_QUANTUM};
use crate::uapi::tree::MAX_DEPTH;

/// A class's minor number.
pub(super) type Id = u16;
/// The parent of the top-level classes. It is no class, and so also ends a list.
pub(super) const ROOT: Id = 0;
const UNLISTED: Id = Id::MAX;

/// By minor number.
pub(super) type Nodes<P, T> = <P as Platform>::Table<Option<<P as Platform>::Boxed<Node<P, T>>>>;

/// A class of type `T`, and its place in the hierarchy.
pub(super) struct Node<P: Platform, T> {
    pub(super) parent: Id,
    /// What follows it among its parent's urgent children.
    next_urgent: Id,
    /// Whether it is in the heap of timers.
    is_timed: bool,
    /// The packets of its own. A class that has children gets no more, and sends these first.
    pub(super) own: u32,
    /// Those, and all below it.
    pub(super) packets: u32,
    pub(super) share: Share,
    pub(super) limiter: Limiter,
    /// It has one once it has had a child.
    pub(super) branch: Option<P::Boxed<Branch<P>>>,
    pub(super) class: T,
}

impl<P: Platform, T> Node<P, T> {
    #[inline(always)]
    pub(super) fn new(class: T) -> Self {
        Self {
            parent: ROOT,
            next_urgent: UNLISTED,
            is_timed: false,
            own: 0,
            packets: 0,
            share: Share::default(),
            limiter: Limiter::UNLIMITED,
            branch: None,
            class,
        }
    }

    pub(super) fn children(&self) -> u16 {
        self.branch.as_ref().map_or(0, |branch| branch.children)
    }

    /// Whether anything in it or below it may be able to send.
    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.own != 0
            || self
                .branch
                .as_ref()
                .is_some_and(|branch| branch.shares.contenders.length() != 0)
    }

    /// The bytes that it would send ahead, if its own urgent ones are so many. Those below it count as a quantum.
    #[inline]
    fn claim(&self, own: Bytes, quantum: Bytes) -> Bytes {
        match &self.branch {
            Some(branch) if self.own == 0 && branch.first_urgent != ROOT => quantum,
            _ => own,
        }
    }
}

/// What a parent keeps of its children.
pub(super) struct Branch<P: Platform> {
    pub(super) shares: Shares<P>,
    /// The children that may have an urgent packet, in the order in which they are asked.
    first_urgent: Id,
    last_urgent: Id,
    pub(super) children: u16,
    /// How many of them have each number of levels below them.
    pub(super) heights: [u16; MAX_DEPTH as usize],
}

impl<P: Platform> Branch<P> {
    pub(super) fn new(capacity: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            shares: Shares::new(capacity)?,
            first_urgent: ROOT,
            last_urgent: ROOT,
            children: 0,
            heights: [0; MAX_DEPTH as usize],
        })
    }

    fn clear(&mut self) {
        self.shares.clear();
        self.first_urgent = ROOT;
    }
}

/// The class that is to send.
pub(super) struct Pick {
    pub(super) id: Id,
    /// How long a wait it is spared, if that counts as a queue.
    pub(super) wait: Nanos,
}

/// `structure.rs` adds, moves and removes its classes.
pub(super) struct Hierarchy<P: Platform, T: Send> {
    pub(super) root: Branch<P>,
    pub(super) nodes: Nodes<P, T>,
    pub(super) count: usize,
    /// No class has a lower number that is free.
    pub(super) lowest_free: Id,
    /// When each class that is over its rate may send again.
    pub(super) timers: Heap<P>,
    /// When a timer last ran out.
    woken_at: Nanos,
    frame: FrameSize,
    quantum: Bytes,
}

impl<P: Platform, T: Send> Hierarchy<P, T> {
    /// With room for the class 1.
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            root: Branch::new(1)?,
            nodes: P::table_of(2)?,
            count: 0,
            lowest_free: 1,
            timers: Heap::new(1)?,
            woken_at: Nanos::ZERO,
            frame: FrameSize::default(),
            quantum: LEAST_QUANTUM,
        })
    }

    #[inline]
    pub(super) fn node(&self, id: Id) -> Option<&Node<P, T>> {
        self.nodes.get(usize::from(id))?.as_deref()
    }

    #[inline]
    pub(super) fn node_mut(&mut self, id: Id) -> Option<&mut Node<P, T>> {
        self.nodes.get_mut(usize::from(id))?.as_deref_mut()
    }

    #[inline]
    pub(super) fn branch(&self, id: Id) -> Option<&Branch<P>> {
        match id {
            ROOT => Some(&self.root),
            _ => self.node(id)?.branch.as_deref(),
        }
    }

    #[inline]
    pub(super) fn branch_mut(&mut self, id: Id) -> Option<&mut Branch<P>> {
        match id {
            ROOT => Some(&mut self.root),
            _ => self.node_mut(id)?.branch.as_deref_mut(),
        }
    }

    #[inline]
    pub(super) fn is_leaf(&self, id: Id) -> bool {
        self.node(id).is_some_and(|node| node.children() == 0)
    }

    /// Debts are bounded in quanta, and a quantum is a frame.
    #[inline]
    pub(super) fn fit_quantum(&mut self, packet: &impl Packet) {
        self.frame.observe(packet);
        self.quantum = self.frame.times(1).max(LEAST_QUANTUM);
    }

    /// What a class may make up for. While it waits for its own rate, its siblings' debts lapse and they borrow anew.
    #[inline]
    fn displaced(&self) -> Bytes {
        Bytes(self.quantum.0.wrapping_mul(MOST_QUANTA + SLACK_QUANTA))
    }

    /// Must follow any change in the packets that a class holds.
    #[inline]
    pub(super) fn set_held(&mut self, id: Id, held: u32, now: Nanos) -> Option<()> {
        let before = core::mem::replace(&mut self.node_mut(id)?.own, held);
        self.count_packets(id, held.wrapping_sub(before), now);
        if before == 0 && held != 0 {
            self.contend(id, now);
        }
        Some(())
    }

    /// Adds to the packets of a class and its ancestors. `change` wraps if it is negative.
    #[inline]
    pub(super) fn count_packets(&mut self, id: Id, change: u32, now: Nanos) {
        let mut at = id;
        while let Some(node) = self.node_mut(at) {
            if node.packets == 0 {
                node.limiter.wake(now);
                if let Some(branch) = &mut node.branch {
                    branch.shares.wake(now);
                }
            }
            (node.packets, at) = (node.packets.wrapping_add(change), node.parent);
        }
    }

    /// Makes a class and its ancestors contenders, up to one that is that already or that waits for its timer.
    #[inline]
    pub(super) fn contend(&mut self, mut id: Id, now: Nanos) -> Option<()> {
        loop {
            let node = self
                .node(id)
                .filter(|node| !node.share.contends && !node.is_timed)?;
            let (parent, tag, least) = (node.parent, node.share.tag, node.share.least);
            let tag = self.branch_mut(parent)?.shares.join(id, tag, least);
            let Node { share, limiter, .. } = self.node_mut(id)?;
            limiter.begin_to_wait(now);
            (share.tag, share.contends, id) = (tag, true, parent);
        }
    }

    #[inline]
    fn push_urgent(&mut self, id: Id) -> Option<()> {
        let node = self
            .node_mut(id)
            .filter(|node| node.next_urgent == UNLISTED)?;
        node.next_urgent = ROOT;
        let parent = node.parent;
        let branch = self.branch_mut(parent)?;
        let last = core::mem::replace(&mut branch.last_urgent, id);
        match branch.first_urgent {
            ROOT => branch.first_urgent = id,
            _ => self.node_mut(last)?.next_urgent = id,
        }
        Some(())
    }

    #[inline]
    fn pop_urgent(&mut self, parent: Id) -> Option<Id> {
        let id = self.branch(parent)?.first_urgent;
        let next = core::mem::replace(&mut self.node_mut(id)?.next_urgent, UNLISTED);
        self.branch_mut(parent)?.first_urgent = next;
        Some(id)
    }

    /// Has a class's urgent packets go ahead, if their debts allow.
    #[inline]
    pub(super) fn list_urgent(&mut self, id: Id) {
        self.relist(id, true);
    }

    /// Must follow each pick, which takes a class and its ancestors off the lists of the urgent.
    #[inline]
    pub(super) fn relist(&mut self, mut id: Id, mut is_urgent: bool) -> Option<()> {
        loop {
            if is_urgent {
                self.push_urgent(id);
            }
            id = self.node(id)?.parent;
            is_urgent = self.node(id)?.branch.as_ref()?.first_urgent != ROOT;
        }
    }

    /// Takes a class out of its parent's heap and list, and out of the timers. This searches them.
    pub(super) fn withdraw(&mut self, id: Id) -> Option<()> {
        let node = self.node_mut(id)?;
        let (parent, least, is_listed) =
            (node.parent, node.share.least, node.next_urgent != UNLISTED);
        let (contended, was_timed) = (
            core::mem::take(&mut node.share.contends),
            core::mem::take(&mut node.is_timed),
        );
        if was_timed {
            self.timers.remove(id);
        }
        let branch = self.branch_mut(parent)?;
        if contended {
            branch.shares.contenders.remove(id);
            branch.shares.left(least);
        }
        while let Some(other) = is_listed
            .then(|| self.pop_urgent(parent))
            .flatten()
            .filter(|&other| other != id)
        {
            self.push_urgent(other);
        }
        Some(())
    }

    fn set_timer(&mut self, id: Id) -> Option<()> {
        let node = self.node_mut(id).filter(|node| !node.is_timed)?;
        node.is_timed = true;
        let key = node.limiter.next().0;
        self.timers.push(Item { key, id });
        Some(())
    }

    /// When to pick again, after a pick has found nothing.
    pub(super) fn next_wake(&self) -> Option<Nanos> {
        Some(Nanos(self.timers.first()?.key).max(self.woken_at.plus(TICK)))
    }

    /// The class to send from, given the urgent bytes of each.
    #[inline]
    pub(super) fn pick(&mut self, now: Nanos, urgent: impl Fn(&T) -> Bytes) -> Option<Pick> {
        while let Some(Item { id, .. }) = self.timers.first().filter(|timer| timer.key <= now.0) {
            self.timers.pop();
            let quantum = self.quantum;
            let node = self.node_mut(id)?;
            node.is_timed = false;
            let is_urgent = node.claim(urgent(&node.class), quantum) != Bytes(0);
            self.woken_at = now;
            self.contend(id, now);
            if is_urgent {
                self.list_urgent(id);
            }
        }
        let (mut at, mut wait, mut is_ahead) = (ROOT, Nanos::ZERO, false);
        while self.node(at).is_none_or(|node| node.own == 0) {
            let due = self.due(at, now);
            match (self.grant(at, now, &urgent), due) {
                (Some(pass), _) => (at, wait, is_ahead) = (pass.id, wait.plus(pass.wait), true),
                (None, Some(due)) if !is_ahead => at = due,
                _ if at == ROOT => return None,
                // What made it a choice has come to nothing, so its parent will not choose it again.
                _ => {
                    self.relist(at, false);
                    (at, wait, is_ahead) = (ROOT, Nanos::ZERO, false);
                }
            }
        }
        Some(Pick { id: at, wait })
    }

    /// The child whose turn it is. On the way, those that cannot send stop contending.
    #[inline]
    fn due(&mut self, parent: Id, now: Nanos) -> Option<Id> {
        loop {
            let Item { key, id } = self.branch(parent)?.shares.contenders.first()?;
            let quantum = self.quantum;
            let node = self.node_mut(id)?;
            let (has_work, tag, least) = (node.has_work(), node.share.tag, node.share.least);
            if has_work && key != tag {
                self.branch_mut(parent)?
                    .shares
                    .contenders
                    .replace_first(Item { key: tag, id });
            } else if has_work && node.limiter.next() <= now {
                self.branch_mut(parent)?.shares.advance(tag, quantum, now);
                return Some(id);
            } else {
                node.share.contends = false;
                let shares = &mut self.branch_mut(parent)?.shares;
                shares.contenders.pop();
                shares.left(least);
                if has_work {
                    self.set_timer(id);
                }
            }
        }
    }

    /// The next urgent child that is within its rate, and whose debt allows it to go ahead.
    #[inline]
    fn grant(&mut self, parent: Id, now: Nanos, urgent: &impl Fn(&T) -> Bytes) -> Option<Pick> {
        loop {
            let id = self.pop_urgent(parent)?;
            let (node, branch) = (self.node(id)?, self.branch(parent)?);
            let claim = Claim {
                bytes: node.claim(urgent(&node.class), self.quantum),
                urgent_since: Some(now),
            };
            if claim.bytes == Bytes(0) || !node.share.contends {
                continue;
            } else if node.limiter.next() > now {
                self.set_timer(id);
                continue;
            }
            let debt = branch.shares.debt(
                &node.share,
                self.quantum,
                Bytes(self.quantum.0.wrapping_mul(SLACK_QUANTA)),
            );
            // Only bytes bound it. A subscriber's share can be so slow that any time would allow it no burst.
            let bytes_only = Debt {
                round: Nanos::ZERO,
                ..debt
            };
            if claim.fits(bytes_only, self.quantum) {
                // Urgent packets that wait for each other are a queue, though each is alone in its class.
                let crowd = Nanos((branch.first_urgent != ROOT).into());
                return Some(Pick {
                    id,
                    wait: debt.time.max(crowd),
                });
            }
        }
    }

    /// Accounts for a packet that a class has sent, and visits the class's ancestors.
    #[inline]
    pub(super) fn charge(
        &mut self,
        id: Id,
        packet: &impl Packet,
        now: Nanos,
        mut visit: impl FnMut(&mut T),
    ) -> Option<()> {
        let (mut at, displaced) = (id, self.displaced());
        loop {
            let node = self.node(at)?;
            let cost = self
                .branch(node.parent)?
                .shares
                .cost(packet.pkt_len(), node.share.least);
            let node = self.node_mut(at)?;
            node.share.tag = node.share.tag.wrapping_add(cost);
            node.limiter.charge(packet, displaced, now);
            if at != id {
                visit(&mut node.class);
            }
            at = node.parent;
        }
    }

    /// Forgets all packets, and visits every class.
    pub(super) fn reset(&mut self, mut visit: impl FnMut(&mut T)) {
        self.root.clear();
        self.timers.clear();
        for node in self.nodes.iter_mut().flatten() {
            (node.next_urgent, node.is_timed, node.own, node.packets) = (UNLISTED, false, 0, 0);
            node.share.contends = false;
            if let Some(branch) = &mut node.branch {
                branch.clear();
            }
            visit(&mut node.class);
        }
    }
}
