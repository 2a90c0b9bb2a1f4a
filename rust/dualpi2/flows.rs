// SPDX-License-Identifier: GPL-2.0

//! What a qdisc has only while it tells flows or hosts apart: the tree, and a DualQ for each leaf.

use crate::aqm::fifos::Fifos;
use crate::aqm::{DualQ, Parameters};
use crate::classify::keys::{Isolation, Keys};
use crate::common::flow::Flow;
use crate::common::frame_size::FrameSize;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Conntrack, Queue, Queues};
use crate::common::random::Prng;
use crate::common::units::{count, Bytes, Nanos};
use crate::sched::ahead::{Ahead, Claim};
use crate::sched::placement::{Layout, Placed, Placement};
use crate::sched::tree::Id;

/// The quantum is a frame, within bounds that keep rounds few and sums of quanta in range.
const QUANTA: (Bytes, Bytes) = (Bytes(256), Bytes(1 << 16));

/// What has happened in the tree since the last reset.
#[derive(Clone, Debug, Default)]
pub(super) struct Counters {
    /// Classic packets that were sent ahead of their turn, and their bytes.
    pub(super) ahead_packets: u64,
    pub(super) ahead_bytes: u64,
    /// Packets that waited in a pool, as one of too many new flows.
    pub(super) pooled_flows: u64,
    /// Packets that waited in a pool, as their host had no node.
    pub(super) pooled_hosts: u64,
    /// Packets that were dropped to make room for another flow's.
    pub(super) pushed_out: u64,
}

/// The leaf that is to send.
#[derive(Clone, Copy)]
pub(super) struct Pick {
    pub(super) leaf: Id,
    /// If it goes ahead of its turn, the wait that it is spared.
    pub(super) ahead: Option<Nanos>,
}

pub(super) struct Flows<P: Platform> {
    pub(super) keys: Keys<P>,
    pub(super) placement: Placement<P>,
    pub(super) ahead: Ahead<P>,
    /// Those of the leaves from 1 on.
    pub(super) dualqs: P::Table<DualQ>,
    pub(super) counters: Counters,
    /// The size of the link's frames.
    pub(super) frame: FrameSize,
    /// How many leaves have packets.
    pub(super) busy_leaves: u16,
}

impl<P: Platform> Flows<P> {
    #[inline(never)]
    pub(super) fn new(
        layout: Layout,
        isolation: Isolation,
        parameters: &Parameters,
    ) -> Result<P::Boxed<Self>, NoMemory> {
        let mut dualqs = P::table(layout.flows.into(), DualQ::new(parameters, 0, Nanos::ZERO))?;
        let mut seeds = Prng(P::seed());
        dualqs.fill_with(|| DualQ::new(parameters, seeds.draw().0, Nanos::ZERO));
        P::boxed(Self {
            keys: Keys::new(isolation),
            placement: Placement::new(layout)?,
            ahead: Ahead::new(layout.leaves().into())?,
            dualqs,
            counters: Counters::default(),
            frame: FrameSize::default(),
            busy_leaves: 0,
        })
    }

    /// Forgets all flows. A DualQ starts afresh when its leaf is next given to one.
    pub(super) fn reset(&mut self) {
        self.placement.clear();
        self.ahead.clear();
        (self.counters, self.frame, self.busy_leaves) = Default::default();
    }

    pub(super) fn dualq(&self, leaf: Id) -> Option<&DualQ> {
        self.dualqs.get(usize::from(leaf).wrapping_sub(1))
    }

    #[inline]
    pub(super) fn dualq_mut(&mut self, leaf: Id) -> Option<&mut DualQ> {
        self.dualqs.get_mut(usize::from(leaf).wrapping_sub(1))
    }

    /// Makes the quantum fit a packet, and any aggregate of up to `whole` bytes.
    #[inline]
    pub(super) fn fit_quantum(&mut self, packet: &impl Packet, whole: Bytes) {
        self.frame.observe(packet);
        self.placement.tree.quantum = self.frame.times(1).max(whole).clamp(QUANTA.0, QUANTA.1);
    }

    /// Puts a packet's leaf in the round where it belongs. Only now is its host looked up.
    pub(super) fn place<Q: Conntrack>(
        &mut self,
        leaf: Id,
        is_new: bool,
        packet: &Q::Packet,
        flow: Option<&Flow>,
        now: Nanos,
        queues: &mut Q,
    ) {
        let address = flow.and_then(|flow| self.keys.address(packet, flow, queues));
        let host = address.map(|address| (self.keys.host(address), address));
        match self.placement.place(leaf, is_new, host, now) {
            Placed::Home => {}
            Placed::AmongNewFlows => count(&mut self.counters.pooled_flows, packet.segments()),
            Placed::WithoutHost => count(&mut self.counters.pooled_hosts, packet.segments()),
        }
    }

    /// Must come with each packet that joins one of a leaf's queues.
    #[inline]
    pub(super) fn count_queued(&mut self, leaf: Id, queue: Queue) {
        let is_first = self.placement.tree.packets(leaf) == 0;
        self.busy_leaves = self.busy_leaves.wrapping_add(is_first.into());
        self.placement.tree.grow(leaf, 1);
        if queue == Queue::L || (is_first && self.keys.isolation.flows) {
            self.ahead.list(leaf);
        }
    }

    /// The leaf to send from. L's packets are the urgent ones.
    #[inline]
    pub(super) fn pick(&mut self, now: Nanos, queues: &impl Queues) -> Option<Pick> {
        let claim_of = |leaf| {
            let fifos = Fifos::of(leaf, queues);
            let urgent_since = fifos.head_arrival(Queue::L);
            let queue = if urgent_since.is_some() {
                Queue::L
            } else {
                Queue::Classic
            };
            (fifos.qlen(queue) != 0).then(|| Claim {
                bytes: fifos.bytes(queue),
                urgent_since,
            })
        };
        let Placement { tree, layout, .. } = &mut self.placement;
        Some(match self.ahead.grant(tree, now, claim_of) {
            Some(pass) => Pick {
                leaf: pass.leaf,
                ahead: Some(pass.wait),
            },
            None => Pick {
                leaf: tree.due(layout.root(), now)?,
                ahead: None,
            },
        })
    }

    /// Must come with each packet that leaves a leaf, which with its ancestors is charged `length`.
    #[inline]
    pub(super) fn count_left(&mut self, leaf: Id, length: Bytes) {
        self.placement.tree.shrink(leaf, 1, length);
        self.busy_leaves = self
            .busy_leaves
            .wrapping_sub((self.placement.tree.packets(leaf) == 0).into());
    }

    /// Accounts for a packet that is sent.
    #[inline]
    pub(super) fn count_sent(
        &mut self,
        pick: Pick,
        queue: Queue,
        packet: &impl Packet,
        now: Nanos,
    ) {
        let (segments, length) = (packet.segments(), packet.pkt_len());
        self.count_left(pick.leaf, length);
        if let Some(host) = self.placement.host_mut(pick.leaf) {
            count(&mut host.packets, segments);
            count(&mut host.bytes, length);
            host.seen = now;
        }
        if pick.ahead.is_some() && queue == Queue::Classic {
            count(&mut self.counters.ahead_packets, segments);
            count(&mut self.counters.ahead_bytes, length);
        }
    }

    pub(super) fn count_drops(&mut self, leaf: Id, segments: u32) {
        if let Some(host) = self.placement.host_mut(leaf) {
            host.drops = host.drops.wrapping_add(segments);
        }
    }

    /// The leaf that pays when there is no room.
    pub(super) fn fullest(&mut self) -> Option<Id> {
        self.placement.tree.fullest(self.placement.layout.root())
    }
}
