// SPDX-License-Identifier: GPL-2.0

//! A packet's way into its flow's leaf.

use super::ack::Segment;
use super::keys::{at_rank, of_marked_host};
use super::placement::Placed;
use super::rings::Id;
use super::tier::Rank;
use super::tree::Tree;
use super::Fq;
use crate::aqm::classifier::Class;
use crate::common::fifos::Fifos;
use crate::common::flow::{Address, Flow};
use crate::common::header::Ip;
use crate::common::invariant::or_warn;
use crate::common::link_control::Protocol;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Conntrack, Enqueue, Queue, Queues, RESERVE};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{count, Bytes, Nanos};
use crate::sched::ahead::MIN_QUANTUM;
use crate::uapi::dualpi2::{AckFilter, Per};

/// Keeps sums of quanta in range.
const MAX_QUANTUM: Bytes = Bytes(1 << 16);
/// For so many updates a flow's controller overlooks a new queue. By default that is about 100 ms,
/// CoDel's interval (RFC 8289 4.1).
const BURST_UPDATES: u64 = 6;

impl<P: Platform> Fq<'_, P> {
    /// Queues or drops a packet. A filter may have put it in a `class`, and its `priority` can name a tier.
    #[inline(never)]
    pub fn enqueue<Q: Conntrack>(
        &mut self,
        mut packet: Q::Packet,
        class: Option<Class>,
        priority: Option<u16>,
        now: Nanos,
        queues: &mut Q,
    ) {
        let ip = Ip::find(&packet);
        let mut cb = self.aqm.classifier.classify(ip, class);
        let flow = ip.map(|ip| Flow::dissect(&packet, ip));
        let flows = &mut *self.flows;
        let has_flows = flows.keys.isolation.flows;
        if has_flows && flow.is_none_or(|flow| flow.is_opaque()) {
            packet.compute_hash();
        }
        flows.frame.observe(&packet);
        flows.placement.tree.quantum = flows.frame.times(1).clamp(MIN_QUANTUM, MAX_QUANTUM);

        // ARP, neighbour discovery and PPP's control have a leaf that no flood can take.
        let own = match Protocol::of(&packet, ip) {
            Some(_) => None,
            None => {
                let marks = flows.masks.read(&packet, flow.as_ref(), queues);
                let rank = flows.tiers.choose(marks, priority, ip);
                self.find_leaf(&packet, flow.as_ref(), (rank, marks.host), now, queues)
            }
        };
        let id = own.unwrap_or_else(|| {
            let (common, rank) = (self.flows.placement.layout.common, self.flows.tiers.top());
            self.place(common, false, rank, None, packet.segments(), now);
            common
        });
        self.update(id, now, queues);

        let filters_acks = self.flows.ack_filter != AckFilter::Off && own.is_some();
        let ((leaf, aqm), fifos) = (self.leaf(id), Fifos::of(id, &*queues));
        if has_flows && flow.is_some_and(|flow| flow.is_ipsec(&packet)) {
            // An association must stay in order. L then has only packets that are older than Classic's,
            // and is served first: half of the range is more credit than those can earn Classic.
            leaf.dualq.credit = i32::MIN / 2;
            if fifos.len(Queue::Classic) != 0 {
                cb = cb.in_classic();
            }
        }
        if filters_acks {
            let flow = flow.as_ref().filter(|_| cb.queue() == Queue::Classic);
            cb = leaf.acks.note(Segment::of(&packet, flow), cb);
        }
        if packet.is_gso() && aqm.must_split(&mut leaf.dualq, &packet, &mut cb, now, &fifos) {
            for segment in queues.split(packet).into_iter().flatten() {
                self.admit(id, segment, cb, now, queues);
            }
        } else {
            self.admit(id, packet, cb, now, queues);
        }
    }

    /// The leaf of a packet's flow, which is then in a round.
    #[inline]
    fn find_leaf<Q: Conntrack>(
        &mut self,
        packet: &Q::Packet,
        flow: Option<&Flow>,
        (rank, marked): (Rank, u32),
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Id> {
        let flows = &mut *self.flows;
        let key = (flows.keys).leaf(packet, flow, &mut self.pool.fragments, queues);
        let key = of_marked_host(at_rank(key, rank), marked);
        // Which end is the busier can change, so that is looked at again with each update.
        let is_settled = |id| {
            let is_due =
                || (self.pool.leaf(id)).is_some_and(|leaf| leaf.dualq.controller.is_due(now));
            flows.placement.is_placed(&self.pool.nodes, id)
                && !(flows.keys.isolation.per == Per::Busier && is_due())
        };
        let (id, is_new) = match flows.placement.find(self.pool, key) {
            Some(id) if is_settled(id) => return Some(id),
            Some(id) => (id, false),
            None => (self.claim_leaf(key, now, queues)?, true),
        };
        let host = flow.and_then(|flow| {
            self.flows
                .keys
                .host(packet, flow, (key, marked), now, queues)
        });
        let host = host.map(|(key, address)| (at_rank(key, rank), address));
        self.place(id, is_new, rank, host, packet.segments(), now);
        Some(id)
    }

    #[inline(never)]
    fn place(
        &mut self,
        id: Id,
        is_new: bool,
        rank: Rank,
        host: Option<(u64, Address)>,
        segments: u32,
        now: Nanos,
    ) {
        let (flows, nodes) = (&mut *self.flows, &mut self.pool.nodes);
        let (placed, owner) = flows.placement.place(nodes, id, is_new, rank, host, now);
        match placed {
            Placed::AmongNewFlows if nodes[nodes[id].parent].packets != 0 => {
                count(&mut flows.counters.among_new_flows, segments)
            }
            Placed::BelowItsHost | Placed::AmongNewFlows => {}
            Placed::AmongHostless => count(&mut flows.counters.among_hostless, segments),
        }
        let leaf = self.leaf(id).0;
        (leaf.owner, leaf.is_thinned) = (owner, false);
    }

    /// Gives a new flow a leaf, and drops whatever was in that.
    #[inline(never)]
    fn claim_leaf(&mut self, key: u64, now: Nanos, queues: &mut impl Queues) -> Option<Id> {
        // A fresh controller has no update due, which is where a quiet spell is otherwise noticed.
        self.aqm.note_qlen(queues.qlen(), now);
        let id = self.flows.placement.spare_leaf(self.pool, key)?;
        while !Fifos::of(id, &*queues).is_empty() {
            let segments = or_warn!(self.push_out(id, now, queues));
            count(&mut self.flows.counters.pushed_out, segments);
        }
        let tree = &mut self.flows.placement.tree;
        tree.free(&mut self.pool.nodes, id);
        self.pool.assign(id, tree.root, key);
        let (leaf, aqm) = self.leaf(id);
        leaf.reset(&aqm.params, now);
        Some(id)
    }

    /// Queues or drops a packet that has been classified, or one segment of it.
    #[inline(never)]
    fn admit<Q: Enqueue>(
        &mut self,
        id: Id,
        mut packet: Q::Packet,
        mut cb: SkbCb,
        now: Nanos,
        queues: &mut Q,
    ) {
        let is_alone = self.flows.keys.isolation.flows;
        let mut verdict = Ok(());
        // A flow that is alone in its leaf can hurt no other.
        if !is_alone {
            let (leaf, aqm) = self.leaf(id);
            verdict = aqm.protect(&leaf.dualq, &packet, &mut cb, now, &Fifos::of(id, &*queues));
        }
        if verdict.is_ok() && !queues.has_room(&packet) {
            self.make_room(id, &packet, now, queues);
        }
        let (flows, fifos) = (&mut *self.flows, Fifos::of(id, &*queues));
        let leaf = self.pool.leaf_mut(id).unwrap_or(&mut flows.common);
        let (dualq, owner, segments) = (&mut leaf.dualq, leaf.owner, packet.segments());
        if let Err(loss) =
            verdict.and_then(|()| self.aqm.screen(dualq, &mut packet, &mut cb, now, &fifos))
        {
            leaf.acks.forget();
            flows.count_drops(owner, segments);
            return self.aqm.refuse(packet, cb, loss, queues);
        }
        let (is_first, length) = (fifos.is_empty(), packet.pkt_len());
        let is_sparse = is_first && is_alone && !leaf.is_thinned;
        // Small packets that fill no frame wait only for the frames of others. CoDel too takes them for
        // no queue (RFC 8289 4.1).
        let is_short = is_first || fifos.backlog().plus(length) <= flows.frame.times(1);
        if is_short && is_alone {
            // A queue that flows share averages their bursts, and one flow's own does not.
            leaf.burst_end = now.plus(self.aqm.params.pi2.tupdate.times(BURST_UPDATES));
        }
        self.aqm.accept(
            dualq,
            packet,
            cb,
            is_short && is_alone,
            now,
            &mut Fifos::of(id, queues),
        );

        flows.busy_leaves = flows.busy_leaves.wrapping_add(is_first.into());
        Tree::grow(&mut self.pool.nodes, id, 1);
        if cb.queue() == Queue::L {
            flows.l_backlog = flows.l_backlog.plus(length);
        }
        if cb.queue() == Queue::L || is_sparse {
            flows.borrowers.add(id, &mut self.pool.nodes);
        }
        if let Some(tier) = flows.tier_mut(owner).filter(|_| cb.is_marked_at_enqueue()) {
            count(&mut tier.marks, segments);
        }
    }

    /// Drops from the fullest leaf until a packet fits, unless that leaf is the packet's own. Link
    /// control is not pushed out while it keeps within its reserve.
    #[cold]
    fn make_room<Q: Enqueue>(&mut self, id: Id, packet: &Q::Packet, now: Nanos, queues: &mut Q) {
        let (leaf, aqm) = self.leaf(id);
        if aqm.is_too_deep(&leaf.dualq, &Fifos::of(id, &*queues)) || !queues.could_fit(packet) {
            return;
        }
        let common = self.flows.placement.layout.common;
        while !queues.has_room(packet) {
            let fullest = match self.fullest() {
                Some(fullest)
                    if fullest != id
                        && (fullest != common || self.pool.nodes[common].packets > RESERVE) =>
                {
                    fullest
                }
                _ => return,
            };
            let segments = or_warn!(self.push_out(fullest, now, queues));
            count(&mut self.flows.counters.pushed_out, segments);
        }
    }
}
