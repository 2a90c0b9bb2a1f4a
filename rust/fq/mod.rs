// SPDX-License-Identifier: GPL-2.0

//! Flow queueing: a tree of round robins whose leaves are DualQs. It knows no rate and no class.
//!
//! ```text
//! root ─┬─ host ─┬─ leaf              keys.rs       finds a packet's flow and host, tier.rs its tier
//!       │        ├─ leaf              placement.rs  gives them nodes, and pool.rs a leaf
//!       │        └─ overflow ─ leaf   tree.rs       says whose turn it is
//!       ├─ host ─── leaf              borrowers.rs  lets L and new flows go ahead of it
//!       └─ overflow ─── leaf
//! ```
//!
//! `per` adds the hosts, `sparse` a leaf for each flow in place of one for each host, and `diffserv4`
//! and its kin a level of tiers below the root. The rules for a flow that is alone in its leaf are in
//! `enqueue.rs` and `dequeue.rs`, and reach the DualQ as arguments.
//!
//! # Rules
//!
//! No RFC covers these. After each comes its source, or what happens without it, and then its test:
//! a property in `rust/tests`, or a kselftest.
//!
//! With `sparse`:
//!
//! - A flow's target is 5 ms, and its controller overlooks a new queue for 100 ms. CoDel's target and
//!   interval (RFC 8289); a video loses its key frames. `fq/flows.rs`
//! - Small packets that together fill no frame count as one. RFC 8289 4.1 goes by the MTU too; a call
//!   or an L4S flow gets signals for waiting behind the frames of others. `fq/flows.rs`
//! - A flow's queue of under ten frames is not overloaded. An initial window (RFC 6928); many ECN flows
//!   on a slow link lose packets that CAKE only marks. `dualq/signals.rs`
//! - New flows together get at most half of their host's share, and hosts beyond the table half of the
//!   link's. A flood from many ports or addresses takes the link.
//!   `gateway: a flood hurts only its own host`, `gateway: new flows go first beside seventy of their hosts`
//! - A full table takes a leaf from the node that has most, and flows that sent only once lose theirs
//!   first. Lookups and calls are dropped in place of bulk.
//!   `gateway: a full flow table costs the uploads and not the lookups`
//! - A flow whose ACKs are being filtered does not go ahead. Its host runs into debt, its ACKs come in
//!   bursts, and the download loses 7%. `fq/acks.rs`
//!
//! With `sparse`, `per` or tiers:
//!
//! - L and new flows send on credit, which they must be able to repay in 25 ms. RFC 9332's typical round
//!   trip; they wait for a frame of every busy flow.
//!   `gateway: a game waits for one frame at most beside its own hosts uploads`
//! - The time to repay counts as delay in L. An L4S flow builds a real queue before it is marked.
//!   `gateway: prague keeps its delay and its share among four hosts`
//! - A flow in debt first yields for 0.5 ms. A sender that does not pace gets half of its share.
//!   `gateway: dctcp keeps its share though it does not pace`
//! - A DualQ's `target_floor` is timed at its share of the link, but a flow's only on ingress. CAKE too
//!   scales its target by the number of flows on ingress, where drops waste the line. `fq/flows.rs`
//! - A silent host keeps its node for a second. A flood from many addresses drops a new host's call.
//!   `fq/flows.rs`
//!
//! With `ingress`:
//!
//! - Drops take at most a third of the rate, and 100 ms of them are remembered. CAKE's bound, and CoDel's
//!   interval; a flood stops the link, or fills the provider's queue. `sched/shaper.rs`
//! - A flow's first queue above the target gets one signal at once. Slow start fills the provider's queue.
//!   `gateway: new downloads fill the providers queue no more than under cake`
//! - A flow's gains are a quarter. BBR ignores the drops, which then fill the provider's queue.
//!   `gateway: a call beside twenty bbr downloads waits no longer than under cake`

#![forbid(unsafe_code)]

mod ack;
mod borrowers;
mod dequeue;
mod directory;
mod enqueue;
mod fragments;
mod host;
pub mod keys;
mod load;
pub mod marks;
mod placement;
pub mod pool;
pub mod rings;
pub mod stats;
mod tier;
mod tree;

use crate::aqm::Aqm;
use crate::common::fifos::{fifo, Fifos};
use crate::common::frame_size::FrameSize;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Dequeue, Queue, Queues, Rearrange};
use crate::common::units::{Bytes, Nanos};
use crate::dualq::{DualQ, Params};
use crate::uapi::dualpi2::{AckFilter, Per, Scheme};
use borrowers::Borrowers;
use keys::{Isolation, Keys};
use marks::Masks;
use placement::{Layout, Placement};
use pool::{Leaf, Pool};
use rings::{Id, NONE};
use stats::{Counters, TierCounters};
use tier::Tiers;
use tree::Tree;

/// The settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// What is told apart.
    pub isolation: Isolation,
    /// The most leaves that the tree takes from the pool.
    pub max_leaves: u16,
    /// The nodes for hosts.
    pub hosts: u16,
    /// The tiers.
    pub scheme: Scheme,
    /// Whether the DSCP chooses among them.
    pub heeds_dscp: bool,
    /// The bits of the marks that name a tier or a host.
    pub masks: Masks,
    /// Which ACKs are dropped.
    pub ack_filter: AckFilter,
}

impl Config {
    /// What a tree cannot change while it holds packets.
    pub fn shape(self) -> impl PartialEq {
        let Isolation { per, flows, .. } = self.isolation;
        let switches = [flows, per == Per::Busier, self.ack_filter == AckFilter::Off];
        (self.max_leaves, self.hosts, self.scheme, switches)
    }

    fn layout(&self, common: Id, first: Id) -> Layout {
        Layout {
            common,
            first,
            hosts: self.hosts,
            tiers: self.scheme.shares(),
        }
    }

    /// How many nodes the tree needs besides its leaves.
    pub fn nodes(&self) -> u32 {
        self.layout(NONE, NONE).len()
    }
}

/// One tree, without the pool that its leaves come from.
pub struct Flows<P: Platform> {
    keys: Keys<P>,
    tiers: Tiers,
    masks: Masks,
    ack_filter: AckFilter,
    placement: Placement<P>,
    borrowers: Borrowers,
    /// The leaf of link control.
    common: Leaf,
    counters: Counters,
    tier_counters: P::Table<TierCounters>,
    /// The size of the link's frames.
    frame: FrameSize,
    /// How many leaves have packets.
    busy_leaves: u16,
    /// The bytes in all L queues.
    l_backlog: Bytes,
    /// The packets from before this tree was made. They wait in the common leaf and go first, so that
    /// no flow is reordered.
    inherited: u32,
}

impl<P: Platform> Flows<P> {
    /// A tree that is of no use until [`Fq::attach`].
    #[inline(never)]
    pub fn new(config: &Config, params: &Params) -> Result<P::Boxed<Self>, NoMemory> {
        P::boxed(Self {
            keys: Keys::new(config.isolation)?,
            tiers: Tiers::new(config.scheme),
            masks: config.masks,
            ack_filter: config.ack_filter,
            placement: Placement::new(config.layout(NONE, NONE), config.max_leaves)?,
            borrowers: Borrowers::NONE,
            common: Leaf::new(DualQ::new(params, 0, Nanos::ZERO)),
            counters: Counters::default(),
            tier_counters: P::table_of(config.scheme.shares().len())?,
            frame: FrameSize::default(),
            busy_leaves: 0,
            l_backlog: Bytes(0),
            inherited: 0,
        })
    }

    /// Takes over settings of the same [`Config::shape`].
    pub fn configure(&mut self, config: &Config) {
        (self.keys.isolation, self.masks) = (config.isolation, config.masks);
        self.tiers.heeds_dscp = config.heeds_dscp;
        self.ack_filter = config.ack_filter;
    }

    /// Whether there are tiers.
    pub fn has_tiers(&self) -> bool {
        self.tiers.are_on()
    }

    /// Whether it counts each packet for its tier or its host.
    pub fn counts_parts(&self) -> bool {
        self.has_tiers() || self.placement.layout.hosts != 0
    }

    /// The bytes in all L queues.
    pub fn l_backlog(&self) -> Bytes {
        self.l_backlog
    }

    /// How many leaves have packets.
    pub fn busy_leaves(&self) -> u16 {
        self.busy_leaves
    }

    /// The common leaf, and then those below `top` that have packets.
    fn next_busy_leaf(&self, pool: &Pool<P>, top: Id, after: Option<Id>) -> Option<Id> {
        let common = self.placement.layout.common;
        let mut at = match after {
            None => return Some(common),
            Some(leaf) if leaf == common => top,
            Some(leaf) => leaf,
        };
        loop {
            at = pool.nodes.next_leaf(top, at)?;
            if pool.nodes[at].packets != 0 {
                return Some(at);
            }
        }
    }
}

/// A tree, with all that it works on.
#[allow(missing_docs)]
pub struct Fq<'a, P: Platform> {
    pub flows: &'a mut Flows<P>,
    pub pool: &'a mut Pool<P>,
    pub aqm: &'a mut Aqm<P>,
}

impl<P: Platform> Fq<'_, P> {
    /// Takes over from a single DualQ, whose pair of FIFOs becomes the common leaf. The tree's other
    /// nodes have the numbers from `first` on.
    pub fn attach(&mut self, dualq: DualQ, first: Id, now: Nanos, fifos: &Fifos<&impl Queues>) {
        let placement = &mut self.flows.placement;
        (placement.layout.common, placement.layout.first) = (fifos.pair, first);
        placement.init(&mut self.pool.nodes);
        self.inherit(dualq, now, fifos);
    }

    /// Takes over a single DualQ's state, and the packets that it has put in the common leaf. The tree must have no others.
    pub fn inherit(&mut self, dualq: DualQ, now: Nanos, fifos: &Fifos<&impl Queues>) {
        let (Self { flows, pool, .. }, common) = (self, fifos.pair);
        let placement = &mut flows.placement;
        flows.common.dualq = dualq;
        flows.inherited = fifos.len(Queue::L).wrapping_add(fifos.len(Queue::Classic));
        if flows.inherited != 0 {
            let rank = flows.tiers.top();
            (_, flows.common.owner) =
                placement.place(&mut pool.nodes, common, false, rank, None, now);
            Tree::grow(&mut pool.nodes, common, flows.inherited);
            (flows.busy_leaves, flows.l_backlog) = (1, fifos.byt(Queue::L));
        }
    }

    /// Hands all packets over to a single DualQ, and all leaves back to the pool. The tree is of no use after.
    pub fn detach(&mut self, queues: &mut impl Rearrange) -> DualQ {
        let placement = &self.flows.placement;
        for id in self.pool.ids() {
            if placement.layout.contains(self.pool.nodes[id].parent) {
                self.pool.nodes[id].packets = 0;
                for queue in [Queue::L, Queue::Classic] {
                    queues.splice(fifo(id, queue), fifo(placement.layout.common, queue));
                }
            }
        }
        self.release();
        self.flows.common.dualq.clone()
    }

    /// Gives the leaves of a tree that has no packets back to the pool.
    pub fn release(&mut self) {
        let (tree, nodes) = (&mut self.flows.placement.tree, &mut self.pool.nodes);
        self.flows.borrowers.clear(nodes);
        tree.free(nodes, tree.root);
    }

    /// Forgets all flows, after [`Pool::clear`].
    pub fn reset(&mut self, now: Nanos) {
        let flows = &mut *self.flows;
        flows.placement.init(&mut self.pool.nodes);
        flows.common.reset(&self.aqm.params, now);
        flows.tier_counters.fill_with(TierCounters::default);
        flows.borrowers = Borrowers::NONE;
        (flows.counters, flows.frame, flows.busy_leaves) = Default::default();
        (flows.l_backlog, flows.inherited) = Default::default();
    }

    /// Has each DualQ go on under the settings that have replaced the `old` ones.
    /// A tree that `is_new` has no leaves, and need not search the pool for them.
    pub fn retune(&mut self, old: &Params, is_new: bool, now: Nanos) {
        let retune = |leaf: &mut Leaf| leaf.dualq.retune(old, &self.aqm.params, now);
        retune(&mut self.flows.common);
        if !is_new {
            (self.pool.leaves_of(self.flows.placement.tree.root)).for_each(retune);
        }
    }

    #[inline]
    fn leaf(&mut self, id: Id) -> (&mut Leaf, &mut Aqm<P>) {
        let leaf = self.pool.leaf_mut(id).unwrap_or(&mut self.flows.common);
        (leaf, self.aqm)
    }

    /// Brings a leaf's controller up to date. This must come before any change to its FIFOs.
    #[inline]
    fn update(&mut self, id: Id, now: Nanos, queues: &impl Queues) {
        if self.leaf(id).0.dualq.controller.is_due(now) {
            self.update_now(id, now, queues);
        }
    }

    /// Brings the controllers of all busy leaves up to date.
    pub fn update_all(&mut self, now: Nanos, queues: &impl Queues) {
        let (root, mut at) = (self.flows.placement.tree.root, None);
        while let Some(id) = self.flows.next_busy_leaf(self.pool, root, at) {
            self.update(id, now, queues);
            at = Some(id);
        }
    }

    #[inline(never)]
    fn update_now(&mut self, id: Id, now: Nanos, queues: &impl Queues) {
        let mut min_target = self.aqm.min_target(self.flows.frame, now, queues);
        // A host's leaf is a link of its own, at its share of the rate. So is a flow's on ingress,
        // where each drop wastes the line. On egress a flow is rather held to a short queue.
        if !self.flows.keys.isolation.flows || self.aqm.slow.link.ingress.is_some() {
            // The leaf gets about 1/n of the link. `one_in()` overestimates n by counting idle nodes,
            // and `busy_leaves` by counting other hosts' flows, so take the smaller.
            let n = self
                .pool
                .nodes
                .one_in(id)
                .min(self.flows.busy_leaves.into());
            min_target = min_target.times(n.max(1).into());
        }
        let ((leaf, aqm), fifos) = (self.leaf(id), Fifos::of(id, queues));
        aqm.update(&mut leaf.dualq, min_target, leaf.burst_end, now, &fifos);
    }

    /// Must come with each packet of `length` that leaves a leaf. A packet that `is_sent` is charged.
    #[inline]
    fn count_left(&mut self, id: Id, queue: Queue, length: Bytes, mut is_sent: bool) {
        let (flows, nodes) = (&mut *self.flows, &mut self.pool.nodes);
        if flows.inherited != 0 && id == flows.placement.layout.common {
            (flows.inherited, is_sent) = (flows.inherited.wrapping_sub(1), false);
        }
        if queue == Queue::L {
            flows.l_backlog = flows.l_backlog.less(length);
        }
        let charge = if is_sent { length } else { Bytes(0) };
        flows.placement.tree.shrink(nodes, id, 1, charge);
        flows.busy_leaves = (flows.busy_leaves).wrapping_sub((nodes[id].packets == 0).into());
    }

    /// Drops the oldest packet of a leaf's longer queue, and returns its segments.
    fn push_out(&mut self, id: Id, now: Nanos, queues: &mut impl Queues) -> Option<u32> {
        self.update(id, now, queues);
        let mut fifos = Fifos::of(id, &mut *queues);
        let queue = match fifos.len(Queue::L) > fifos.len(Queue::Classic) {
            true => Queue::L,
            false => Queue::Classic,
        };
        let packet = fifos.dequeue(queue)?;
        let (segments, owner) = (packet.segments(), self.leaf(id).0.owner);
        self.count_left(id, queue, packet.pkt_len(), false);
        self.flows.count_drops(owner, segments);
        self.aqm.push_out(packet, queues);
        Some(segments)
    }

    /// The leaf that pays when there is no room.
    fn fullest(&mut self) -> Option<Id> {
        self.flows.placement.tree.fullest(&mut self.pool.nodes)
    }

    /// Drops packets until the limits hold.
    pub fn trim(&mut self, now: Nanos, queues: &mut impl Dequeue) {
        while queues.over_limit()
            && (self.fullest()).is_some_and(|id| self.push_out(id, now, queues).is_some())
        {}
    }
}
