// SPDX-License-Identifier: GPL-2.0

//! Gives each flow a leaf and each host a node, within fixed numbers of both.
//!
//! A flow, or without flow queues a host, has a leaf to itself, and so is not reordered. When no leaf is
//! free, the node that has most gives one up, and its packets are dropped. A leaf's parent can be second best:
//!
//! - If the flow's host finds no free node, the leaf joins the [`Kind::Hostless`] of the root or of its tier.
//! - If the flow is new, the leaf joins its parent's [`Kind::NewFlows`].
//!
//! These *overflow* nodes get at most half of their parent's share, so a flood from thousands of ports or
//! addresses leaves others alone. A flow that sends again while it waits is no part of such a flood, and moves out.

use super::directory::Directory;
use super::pool::{Owner, Pool};
use super::rings::{Id, Kind, Nodes, NONE, UNIT_WEIGHT};
use super::tier::Rank;
use super::tree::Tree;
use crate::common::flow::Address;
use crate::common::invariant::or_warn;
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{Nanos, Probability};

/// A host keeps its node until it has been silent for so long, unless another waits for one.
/// A flood from many addresses would otherwise take a call's node between two of its packets.
const HOST_IDLE_TIMEOUT: Nanos = Nanos::SECOND;

/// The numbers of a tree's own nodes: hosts, tiers, the root, an overflow node for each of those, and
/// with hosts the head of the free ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Layout {
    /// The leaf that belongs to no flow, and is not the pool's.
    pub(super) common: Id,
    pub(super) first: Id,
    pub(super) hosts: u16,
    /// The share of each tier, if there are any.
    pub(super) tiers: &'static [u8],
}

impl Layout {
    /// Hosts, tiers and the root.
    fn parents(self) -> Id {
        Id::from(self.hosts)
            .wrapping_add(self.tiers.len() as Id)
            .wrapping_add(1)
    }

    /// How many nodes there are from `first` on.
    pub(super) fn len(self) -> Id {
        (self.parents() << 1) | Id::from(self.hosts != 0)
    }

    #[inline]
    pub(super) fn contains(self, id: Id) -> bool {
        id.wrapping_sub(self.first) < self.len()
    }

    /// Without tiers, this is the root.
    fn tier(self, tier: u8) -> Id {
        self.first
            .wrapping_add(self.hosts.into())
            .wrapping_add(tier.into())
    }

    fn root(self) -> Id {
        self.tier(self.tiers.len() as u8)
    }

    fn overflow_of(self, parent: Id) -> Id {
        parent.wrapping_add(self.parents())
    }
}

/// What is known of a host, since it got its node.
#[derive(Clone, Debug, Default)]
pub(super) struct Host {
    /// The first record has none, and stands for all traffic that has no host's node.
    pub(super) address: Option<Address>,
    /// A host has a node in each tier that it uses.
    pub(super) tier: u8,
    /// When it last had a packet, if ever.
    pub(super) seen: Nanos,
    pub(super) packets: u64,
    pub(super) bytes: u64,
    pub(super) drops: u32,
}

/// Where a leaf was put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Placed {
    BelowItsHost,
    AmongNewFlows,
    AmongHostless,
}

/// The tree, and who has which of its nodes.
pub(super) struct Placement<P: Platform> {
    pub(super) tree: Tree,
    pub(super) layout: Layout,
    /// The record for traffic without a host, and then one for each host's node.
    pub(super) hosts: P::Table<Host>,
    directory: Directory<P>,
    /// The most leaves that the tree may take from the pool.
    max_leaves: u16,
    /// The node that had most children when a leaf last joined one.
    crowded: Id,
}

impl<P: Platform> Placement<P> {
    /// It has no nodes until [`Placement::init`].
    pub(super) fn new(layout: Layout, max_leaves: u16) -> Result<Self, NoMemory> {
        let records = usize::from(layout.hosts).wrapping_add((layout.hosts != 0).into());
        Ok(Self {
            tree: Tree::new(NONE, NONE),
            layout,
            hosts: P::table(records, Host::default())?,
            directory: Directory::new(layout.hosts)?,
            max_leaves,
            crowded: NONE,
        })
    }

    /// Makes the nodes of its layout an empty tree.
    pub(super) fn init(&mut self, nodes: &mut Nodes<P>) {
        let (layout, root) = (self.layout, self.layout.root());
        let free_hosts = layout.overflow_of(root).wrapping_add(1);
        (self.tree, self.crowded) = (Tree::new(root, free_hosts), root);
        self.directory.clear();
        self.hosts.fill(Host::default());
        if layout.hosts != 0 {
            nodes.init(free_hosts, Kind::Fixed, NONE);
        }
        nodes.init(layout.common, Kind::Fixed, NONE);
        for id in layout.first..root.wrapping_add(1) {
            let tier = id.checked_sub(layout.tier(0));
            let (kind, weight, free_list) = match tier.map(|tier| layout.tiers.get(tier as usize)) {
                None => (Kind::Host, UNIT_WEIGHT, free_hosts),
                Some(Some(&share)) => (Kind::Tier, share, NONE),
                Some(None) => (Kind::Fixed, UNIT_WEIGHT, NONE),
            };
            let overflow = match kind != Kind::Host && layout.hosts != 0 {
                true => Kind::Hostless,
                false => Kind::NewFlows,
            };
            nodes.init(id, kind, free_list);
            nodes[id].weight = weight;
            nodes.init(layout.overflow_of(id), overflow, NONE);
        }
    }

    /// Whether the tree may take another leaf.
    #[inline]
    fn may_grow(&self, pool: &Pool<P>) -> bool {
        self.tree.leaves < self.max_leaves && pool.can_spare(self.tree.leaves)
    }

    /// The leaf that a flow has or last had, if it can still use that.
    #[inline]
    pub(super) fn find(&self, pool: &Pool<P>, key: u64) -> Option<Id> {
        let is_usable = |&leaf: &Id| pool.nodes.parent(leaf).is_some() || self.may_grow(pool);
        pool.find(self.tree.root, key).filter(is_usable)
    }

    /// The leaf for a new flow with this key. It may have packets, which must be dropped first. There is
    /// none if other trees have the whole pool.
    ///
    /// An overflow node that has half of the leaves gives one up, so that the free ones stay with their
    /// last flows. The key draws which one goes, or else the last in the round does, so that some new
    /// flows last until they send again.
    pub(super) fn spare_leaf(&self, pool: &Pool<P>, key: u64) -> Option<Id> {
        let (nodes, root, ids) = (&pool.nodes, self.tree.root, pool.ids());
        let most = nodes[self.crowded].children;
        let is_flooded = self.crowded > root && most >= self.max_leaves / 2;
        if !is_flooded && self.may_grow(pool) {
            return nodes.first(nodes.free_leaves);
        }
        let drawn =
            Probability((key >> 32) as u32).of(ids.end.wrapping_sub(ids.start).wrapping_sub(1));
        let drawn = ids.start.wrapping_add(drawn);
        let parent = (nodes.parent(drawn)).filter(|&parent| self.layout.contains(parent));
        match parent.is_some_and(|parent| nodes[parent].children >= most) {
            true => Some(drawn),
            false => (nodes.last_leaf(self.crowded)).or_else(|| nodes.next_leaf(root, root)),
        }
    }

    /// Whether a leaf is in the round where it belongs, and so needs no [`Placement::place`].
    #[inline]
    pub(super) fn is_placed(&self, nodes: &Nodes<P>, leaf: Id) -> bool {
        nodes[leaf].parent <= self.tree.root
    }

    /// Puts a leaf in a round of a tier, below any host with this key and address.
    pub(super) fn place(
        &mut self,
        nodes: &mut Nodes<P>,
        leaf: Id,
        is_new: bool,
        rank: Rank,
        host: Option<(u64, Address)>,
        now: Nanos,
    ) -> (Placed, Owner) {
        let (layout, root, top) = (self.layout, self.tree.root, self.layout.tier(rank.tier));
        let (tier, waits) = (rank.counted_in, nodes[leaf].packets != 0);
        let index = host.and_then(|(key, address)| {
            let known = self.directory.find(key);
            known.or_else(|| self.claim_host(nodes, key, address, tier, waits, now))
        });
        if top != root {
            self.tree.join(nodes, top, root, now);
        }
        let mut parent = index.map_or(top, |index| layout.first.wrapping_add(index.into()));
        nodes[leaf].weight = rank.weight;
        if parent != top {
            (nodes[parent].weight, nodes[leaf].weight) = (rank.weight, UNIT_WEIGHT);
            self.tree.join(nodes, parent, top, now);
        }
        let placed = if host.is_some() && index.is_none() {
            Placed::AmongHostless
        } else if is_new {
            Placed::AmongNewFlows
        } else {
            Placed::BelowItsHost
        };
        if placed != Placed::BelowItsHost {
            self.tree
                .join(nodes, layout.overflow_of(parent), parent, now);
            parent = layout.overflow_of(parent);
        }
        self.tree.join(nodes, leaf, parent, now);
        if leaf != layout.common && nodes[parent].children >= nodes[self.crowded].children {
            self.crowded = parent;
        }
        let host = index.map_or(0, |index| index.wrapping_add(1));
        if let Some(host) = self.hosts.get_mut(usize::from(host)) {
            host.seen = now;
        }
        (placed, Owner { root, host, tier })
    }

    /// The host's node that has been free for longest, if its last host is gone or this one `waits`.
    fn claim_host(
        &mut self,
        nodes: &mut Nodes<P>,
        key: u64,
        address: Address,
        tier: u8,
        waits: bool,
        now: Nanos,
    ) -> Option<u16> {
        // On a quiet link, hosts that fell silent long ago are still in the round.
        for node in self.layout.tier(0)..self.tree.root.wrapping_add(1) {
            self.tree.turn(nodes, node, now);
        }
        let index = nodes
            .first(self.tree.free_hosts)?
            .wrapping_sub(self.layout.first) as u16;
        let host = or_warn!(self.hosts.get_mut(usize::from(index).wrapping_add(1)));
        if !(waits || host.address.is_none() || now.since(host.seen) > HOST_IDLE_TIMEOUT) {
            return None;
        }
        *host = Host {
            address: Some(address),
            tier,
            ..Host::default()
        };
        self.directory.assign(index, key);
        Some(index)
    }

    /// How many hosts have packets, with all that have no node as one.
    pub(super) fn busy_hosts(&self, nodes: &Nodes<P>) -> u16 {
        let (mut hosts, mut rest) = (0u16, nodes[self.tree.root].packets);
        for packets in (self.layout.first..self.layout.tier(0)).map(|id| nodes[id].packets) {
            (hosts, rest) = (
                hosts.wrapping_add((packets != 0).into()),
                rest.wrapping_sub(packets),
            );
        }
        hosts.wrapping_add((rest != 0).into())
    }
}
