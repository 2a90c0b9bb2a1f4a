// SPDX-License-Identifier: GPL-2.0

//! Decides which class sends next, and when.
//!
//! Each parent keeps the children that have a packet and are within their rates in heaps, by their
//! tags (`share.rs`). One that is over its rate waits in a heap of timers, and an idle one is nowhere.
//!
//! A transparent class has no tag of its own. It competes with its least child's, and its clock follows
//! its parent's, so the subscriber who has had least goes next however the nodes are nested. While its own
//! rate holds it back its clock falls behind, and an offset takes up the difference.
//!
//! A class goes ahead of the others' turns while it is under its share. Its L packets and sparse flows
//! do so on credit too, by the rule of `sched/ahead.rs`, and are marked by `virtual_delay.rs`.

use super::hierarchy::{Branch, Hierarchy, Id, Node, Urgent, CATCH_UP, ROOT};
use super::min_heap::{Item, Kind, Places};
use super::spread::Common;
use super::stats::Passed;
use super::tag::Tag;
use super::virtual_delay::Rivals;
use crate::common::invariant::or_warn;
use crate::common::packet::Packet;
use crate::common::platform::{Platform, Words};
use crate::common::units::{divide, Bytes, Nanos, NsPerByte};
use crate::sched::ahead::{add_delays, MAX_QUANTA, SLACK_QUANTA};
use crate::sched::limiter::TICK;
use crate::uapi::tree::MAX_DEPTH;
use core::mem::take;

/// What a class may owe for L. All of it is marked from half of this on, which leaves room to respond.
const MAX_DEBT_QUANTA: u32 = 2 * MAX_QUANTA;

/// The class that is to send.
pub(super) struct Pick {
    pub(super) id: Id,
    /// The wait that it is spared by going ahead, if that counts as a queue.
    pub(super) virtual_delay: Option<Nanos>,
}

/// A class's keys in its parent's heaps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Keys {
    ahead: Option<u64>,
    in_turn: Option<u64>,
}

impl<P: Platform, T> Node<P, T> {
    /// Whether it competes with a tag of its own.
    #[inline]
    fn has_tag(&self) -> bool {
        !self.is_transparent || self.own.packets != 0
    }

    /// Moves its clock as far as its children allow, and no further than its parent's or its copies'.
    #[inline]
    fn advance(&mut self, parent_clock: Tag, words: Option<&impl Words>) -> Tag {
        let branch = or_warn!(self.branch.as_deref_mut());
        let (least, max_lag) = (branch.least_tag(), self.share.steps(SLACK_QUANTA));
        if !self.is_transparent {
            branch.clock = branch.clock.at_least(least.unwrap_or(branch.clock));
            return branch.clock;
        }
        let common = Common::of(self.spread, words);
        let bound = match &common {
            Some(common) => branch.spread.clock(common),
            None => parent_clock.less(branch.offset),
        };
        let clock = (branch.clock).at_least(least.map_or(bound, |least| least.earlier(bound)));
        let next = least.map_or(clock, |least| least.at_least(clock));
        branch.offset = match least {
            Some(_) => next
                .plus(branch.offset)
                .at_least(parent_clock.less(max_lag))
                .less(next),
            None if common.is_some() => parent_clock.less(clock),
            None => branch.offset,
        };
        if common.is_some() {
            branch.spread.limit_lag(next, least.is_some(), max_lag);
        }
        branch.clock = clock;
        clock
    }

    /// When its rate lets it send.
    #[inline]
    fn ready_at(&self, words: Option<&impl Words>) -> Nanos {
        let Some(common) = Common::of(self.spread, words) else {
            return self.limiter.next();
        };
        let by_rank = self.branch.as_deref().and_then(|branch| {
            let (slack, goes_ahead) = (self.share.steps(SLACK_QUANTA), branch.ahead.len() != 0);
            Some((branch.spread).ready_at(&common, branch.least_tag()?, slack, goes_ahead))
        });
        by_rank.unwrap_or_else(|| common.paid_at())
    }

    /// Whether its copies on other transmit queues may be waiting. Any that were would have used the credit.
    #[inline]
    fn has_busy_copies(&self, quantum: Bytes, now: Nanos, words: Option<&impl Words>) -> bool {
        Common::of(self.spread, words).is_some_and(|common| {
            let credit = Bytes(quantum.0.wrapping_mul(MAX_QUANTA));
            common
                .unused_from()
                .plus(self.limiter.ns_per_byte().time_for(credit))
                > now
        })
    }

    /// Lets a pick pass through it, and slows the `pace` to its own. If its copies on other transmit
    /// queues have used its rate meanwhile, it says until when.
    #[inline]
    fn enter(
        &mut self,
        pace: &mut NsPerByte,
        now: Nanos,
        words: Option<&impl Words>,
    ) -> Result<(), Nanos> {
        let common = Common::of(self.spread, words);
        let ready_at = common.as_ref().map_or(now, |_| self.ready_at(words));
        if ready_at > now {
            return Err(ready_at);
        }
        if let Some(branch) = self.branch.as_deref_mut() {
            let mut weight = branch.weight;
            if let Some((common, least)) = common.and_then(|it| Some((it, branch.least_tag()?))) {
                (branch.spread).lead(&common, least, self.share.steps(SLACK_QUANTA), now);
                weight = branch.spread.weight(&common, weight);
            }
            pace.0 = (pace.0).max(self.limiter.ns_per_byte().0.saturating_mul(weight));
            branch.pace = *pace;
        }
        Ok(())
    }

    /// What it would send ahead. A parent with a tag asks for a quantum if any child goes ahead.
    #[inline]
    fn request(&self, quantum: Bytes) -> Urgent {
        match &self.branch {
            Some(branch) if self.own.packets == 0 && branch.ahead.len() != 0 => Urgent {
                l: quantum,
                sparse: Bytes(0),
            },
            _ => self.urgent,
        }
    }

    /// The virtual time from which it may send: its tag, less what it may owe. Only bytes bound a debt,
    /// as a subscriber's share can be so slow that any time would allow it no burst.
    #[inline]
    fn due(&self, quantum: Bytes) -> Tag {
        let Urgent { l, sparse } = self.request(quantum);
        let allowance = |queued: Bytes, quanta: u32| match queued {
            Bytes(0) => queued,
            _ => Bytes(quantum.0.wrapping_mul(quanta)).less(queued),
        };
        let bytes = allowance(l, MAX_DEBT_QUANTA).max(allowance(sparse, SLACK_QUANTA));
        let owed = divide(self.share.step.0.wrapping_mul(bytes.into()), quantum.into());
        self.share.tag.less(Tag(owed))
    }

    /// Its keys, once it has work and is within its rate.
    #[inline]
    fn keys(&self, clock: Tag, quantum: Bytes) -> Keys {
        match self.branch.as_deref().filter(|_| !self.has_tag()) {
            Some(branch) => {
                let key = |first: Item| Tag(first.key).plus(branch.offset).0;
                Keys {
                    ahead: branch.ahead.first().map(key),
                    in_turn: branch.in_turn.first().map(key),
                }
            }
            None => {
                let mut due = self.due(quantum);
                if self.share.min_rate != 0 {
                    // Its minimum rate repays a debt sooner than the clock does, but only when it is looked at.
                    due = due.earlier(clock.plus(self.share.step));
                }
                Keys {
                    ahead: due.precedes(clock).then_some(self.share.tag.0),
                    in_turn: (!due.precedes(clock)).then_some(due.0),
                }
            }
        }
    }

    /// Brings its tag up to date, when it has work and is within its rate. It `was` in these heaps.
    #[inline]
    fn compete(&mut self, was: Places, clock: Tag, pace: NsPerByte, quantum: Bytes, now: Nanos) {
        let rejoins = !was.is_in(Kind::Ahead) && !was.is_in(Kind::InTurn);
        if rejoins {
            // A class that has had nothing that it could send earns no credit.
            self.limiter.hold_until(now.since(CATCH_UP));
        }
        if !self.has_tag() {
            return;
        } else if rejoins {
            self.share.fit_step(quantum);
        }
        let request = self.request(quantum);
        if rejoins || request.l != Bytes(0) {
            let was_idle = rejoins && !was.is_in(Kind::Timers);
            self.share.earn(clock, quantum, pace, was_idle, now);
        }
        let lag = match request == Urgent::default() {
            true => SLACK_QUANTA,
            // Without this memory, L4S shares would start anew at each moment with no queue.
            false => MAX_QUANTA,
        };
        self.share.limit_lag(clock, lag, now);
    }
}

impl<P: Platform, T: Send> Hierarchy<P, T> {
    #[inline]
    fn advance_root(&mut self) -> Tag {
        let root = &mut self.root;
        root.clock = root.clock.at_least(root.least_tag().unwrap_or(root.clock));
        root.clock
    }

    /// Brings the clocks of a parent and its ancestors up to date, from the top down.
    #[inline(never)]
    pub(super) fn advance_to(&mut self, mut at: Id, words: Option<&impl Words>) {
        let (mut path, mut depth) = ([ROOT; MAX_DEPTH as usize], 0);
        while let Some((node, slot)) = self.node(at).zip(path.get_mut(depth)) {
            (*slot, at, depth) = (at, node.parent, depth.wrapping_add(1));
        }
        let mut clock = self.advance_root();
        for &id in or_warn!(path.get(..depth)).iter().rev() {
            clock = or_warn!(self.node_mut(id)).advance(clock, words);
        }
    }

    /// Puts a class and its ancestors in the heaps where they now belong. Their clocks must be up to date.
    #[inline(never)]
    pub(super) fn refresh(&mut self, mut id: Id, now: Nanos, words: Option<&impl Words>) {
        while let Some(parent) = self.node(id).map(|node| node.parent) {
            let &Branch { clock, pace, .. } = or_warn!(self.branch(parent));
            let (was, quantum) = (self.places_of(id), self.quantum);
            let node = or_warn!(self.node_mut(id));
            let has_work = node.own.packets != 0
                || (node.branch.as_ref()).is_some_and(|it| it.ahead.len() | it.in_turn.len() != 0);
            let timer = (has_work.then(|| node.ready_at(words))).filter(|&ready| ready > now);
            let mut keys = Keys::default();
            if has_work && timer.is_none() {
                node.compete(was, clock, pace, quantum, now);
                keys = node.keys(clock, quantum);
            }
            self.list(id, parent, keys, timer);
            id = parent;
        }
    }

    #[inline]
    fn places_of(&self, id: Id) -> Places {
        (self.places.get(usize::from(id)).copied()).unwrap_or(Places::NOWHERE)
    }

    #[inline(always)]
    fn list(&mut self, id: Id, parent: Id, keys: Keys, timer: Option<Nanos>) {
        let branch = match self.nodes.get_mut(usize::from(parent)) {
            Some(Some(node)) => or_warn!(node.branch.as_deref_mut()),
            _ => &mut *self.root,
        };
        branch.ahead.set(id, keys.ahead, &mut self.places);
        branch.in_turn.set(id, keys.in_turn, &mut self.places);
        (self.timers).set(id, timer.map(|time| time.0), &mut self.places);
    }

    /// Takes a class out of its parent's heaps, until any `timer` runs out.
    #[inline(never)]
    pub(super) fn withdraw(
        &mut self,
        id: Id,
        timer: Option<Nanos>,
        now: Nanos,
        words: Option<&impl Words>,
    ) {
        let parent = or_warn!(self.node(id)).parent;
        self.list(id, parent, Keys::default(), timer);
        self.refresh(parent, now, words);
    }

    /// Must follow a change in what a class can send, unless it has just been picked.
    #[inline]
    pub(super) fn update(&mut self, id: Id, now: Nanos, words: Option<&impl Words>) {
        let node = or_warn!(self.node(id));
        let lowest = node.branch.as_ref().map_or(node.parent, |_| id);
        self.advance_to(lowest, words);
        self.refresh(id, now, words);
    }

    /// Whether a packet for this class would be the next to go, and could go now.
    #[inline]
    pub(super) fn is_clear(&self, id: Id, now: Nanos, words: Option<&impl Words>) -> bool {
        let is_ready = |node: &Node<P, T>| {
            node.limiter.next() <= now
                && Common::of(node.spread, words).is_none_or(|common| common.unused_from() <= now)
        };
        self.root.ahead.len() | self.root.in_turn.len() == 0
            && self.timers.first().is_none_or(|timer| timer.key > now.0)
            && self.path(id).all(is_ready)
    }

    /// When to pick again, after a pick has found nothing.
    pub(super) fn next_wake(&self) -> Option<Nanos> {
        Some(Nanos(self.timers.first()?.key).max(self.woken_at.plus(TICK)))
    }

    /// The class to send from. [`Hierarchy::end_turn`] must follow.
    #[inline]
    pub(super) fn pick(&mut self, now: Nanos, words: Option<&impl Words>) -> Option<Pick> {
        while let Some(Item { id, .. }) = self.timers.first().filter(|timer| timer.key <= now.0) {
            self.woken_at = now;
            self.update(id, now, words);
        }
        self.root.least_tag()?;
        let draw = self.random.draw();
        'from_the_root: loop {
            let (mut clock, quantum) = (self.advance_root(), self.quantum);
            let (mut id, mut virtual_delay, mut pace) = (ROOT, None, NsPerByte(0));
            let (mut rivals, mut is_contested) = (Rivals::default(), false);
            loop {
                let Branch { ahead, in_turn, .. } = or_warn!(self.branch(id));
                id = ahead.first().or(in_turn.first())?.id;
                rivals.others = rivals.others.wrapping_add(ahead.len().saturating_sub(1));
                is_contested |= ahead.len() != 0 || in_turn.len() > 1;
                let node = or_warn!(self.node_mut(id));
                if node.has_tag() {
                    node.share.earn(clock, quantum, pace, false, now);
                    if !take(&mut is_contested) {
                        // A class at its greatest debt holds the clock back, though it owes nobody.
                        node.share.tag = node.share.tag.earlier(clock);
                    }
                    if node.request(quantum).l != Bytes(0) {
                        let own = (node.forecast).virtual_delay(
                            &mut node.share,
                            clock,
                            quantum,
                            draw,
                            now,
                        );
                        virtual_delay = add_delays(virtual_delay, own);
                    }
                }
                if node.own.packets != 0 {
                    let shared = rivals.virtual_delay(&node.share, clock, quantum, draw);
                    virtual_delay = add_delays(virtual_delay, shared);
                    return Some(Pick { id, virtual_delay });
                }
                rivals.slowest.0 = rivals.slowest.0.max(node.limiter.ns_per_byte().0);
                is_contested |= node.has_busy_copies(quantum, now, words);
                if let Err(ready_at) = node.enter(&mut pace, now, words) {
                    self.withdraw(id, Some(ready_at), now, words);
                    continue 'from_the_root;
                }
                clock = node.advance(clock, words);
            }
        }
    }

    /// Adds what a picked class has sent to its tag, and to its ancestors'.
    #[inline(never)]
    pub(super) fn end_turn(&mut self, id: Id, sent: Bytes, now: Nanos, words: Option<&impl Words>) {
        let (mut at, mut step, quantum) = (id, Tag::default(), self.quantum);
        while let Some(parent) = self.node(at).map(|node| node.parent) {
            let node = or_warn!(self.node_mut(at));
            if at == id || !node.is_transparent {
                node.share.charge(sent, quantum);
                step = node.share.step;
            }
            (node.share.step, at) = (step, parent);
        }
        self.refresh(id, now, words);
    }

    /// Takes a packet from the rates of a class and its ancestors, and visits their counters.
    #[inline]
    pub(super) fn charge(
        &mut self,
        id: Id,
        packet: &impl Packet,
        now: Nanos,
        words: Option<&impl Words>,
        mut visit: impl FnMut(&mut Passed),
    ) {
        // The token bucket's depth: the most that a sibling can send on credit while a class waits. A
        // smaller bucket would leave the class below its rate.
        let burst_bytes = Bytes(self.quantum.0.wrapping_mul(MAX_DEBT_QUANTA + SLACK_QUANTA));
        let mut at = id;
        while let Some(node) = self.node_mut(at) {
            if let Some(branch) = node.branch.as_mut().filter(|_| at != id) {
                visit(&mut branch.passed);
            }
            let limiter = &mut node.limiter;
            if limiter.ns_per_byte() != NsPerByte(0) {
                let depth = CATCH_UP.plus(limiter.ns_per_byte().time_for(burst_bytes));
                let earliest = now.since(depth);
                let time = limiter.charge(limiter.wire_size(packet), earliest);
                if let Some(common) = Common::of(node.spread, words) {
                    common.charge(time, earliest);
                }
            }
            at = node.parent;
        }
    }
}
