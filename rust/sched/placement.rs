// SPDX-License-Identifier: GPL-2.0

//! Gives each flow a leaf and each host a node, from tables of a fixed size.
//!
//! A flow, or without flow queues a host, always has a leaf to itself, and so cannot be reordered.
//! When none is free, it gets one
//! from the node that has most, whose packets are dropped. Only where a leaf hangs can be second best:
//!
//! - If its host finds the table full, it hangs in the pool of the root, or of its tier.
//! - If it is new, and its parent has many leaves already, it hangs in that parent's pool.
//!
//! The first kind of pool gets at most half of its parent's bytes, and the second one flow's share.
//! So a flood from thousands of ports or addresses leaves the others alone. A flow shows that it is no part of such a flood by sending again
//! while it waits, and then moves out.

use super::directory::Directory;
use super::tree::{Id, Tree, Weight};
use crate::common::flow::Address;
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::{Nanos, Probability};

/// The leaf that belongs to no flow, and is never given away.
pub const COMMON_LEAF: Id = 0;
/// A host keeps its node until it has been silent for so long, unless another waits for one.
const TENURE: Nanos = Nanos::SECOND;
/// A node takes new flows as they come until it has one in so many of all the leaves.
const POOL_FROM_ONE_IN: u16 = 8;

/// The sizes of the tables, and so which [`Id`] each node has. Leaves come first, and then hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The leaves besides the [`COMMON_LEAF`].
    pub flows: u16,
    /// The nodes for hosts.
    pub hosts: u16,
    /// The [`Weight::Ranked`] of each tier, if there are any.
    pub tiers: &'static [u8],
}

impl Layout {
    /// All the leaves.
    pub fn leaves(self) -> u16 {
        self.flows.wrapping_add(1)
    }

    /// The tiers follow the hosts. Without any, this is the root.
    pub fn tier(self, tier: u8) -> Id {
        self.leaves()
            .wrapping_add(self.hosts)
            .wrapping_add(tier.into())
    }

    /// The root follows the tiers.
    pub fn root(self) -> Id {
        self.tier(self.tiers.len() as u8)
    }

    /// Then comes a pool for each of these.
    fn pool_of(self, parent: Id) -> Id {
        parent.wrapping_add(self.root().wrapping_sub(self.flows))
    }

    fn is_pool(self, id: Id) -> bool {
        id > self.root()
    }

    /// And last the homes of the free leaves, of the free hosts, and of all else.
    fn homes(self) -> [Id; 3] {
        [1, 2, 3].map(|nth| self.pool_of(self.root()).wrapping_add(nth))
    }
}

/// What is known of a host, since it got its node.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct Host {
    /// The first record has none, and stands for all traffic that has no host's node.
    pub address: Option<Address>,
    /// A host has a node in each tier that it uses.
    pub tier: u8,
    /// When it last had a packet, if ever.
    pub seen: Nanos,
    pub packets: u64,
    pub bytes: u64,
    pub drops: u32,
}

/// Whom a leaf was last placed for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Owner {
    /// The index in [`Placement::hosts`].
    pub host: u16,
    /// The tier.
    pub tier: u8,
}

/// Where a leaf was put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placed {
    /// Where it belongs.
    Home,
    /// In its parent's pool, for being one of too many new flows.
    AmongNewFlows,
    /// In the pool of the root or a tier, as its host has no node.
    WithoutHost,
}

/// The tree, and who has which of its nodes.
pub struct Placement<P: Platform> {
    /// The nodes.
    pub tree: Tree<P>,
    /// Their numbers.
    pub layout: Layout,
    /// The record for traffic without a host, and then one for each host's node.
    pub hosts: P::Table<Host>,
    owners: P::Table<Owner>,
    directory: Directory<P>,
    /// The leaf that joined last, of the node that has most.
    next_to_evict: Id,
}

impl<P: Platform> Placement<P> {
    /// With every node free.
    pub fn new(layout: Layout) -> Result<Self, NoMemory> {
        let [.., last] = layout.homes();
        let mut this = Self {
            tree: Tree::new(usize::from(last).wrapping_add(1))?,
            layout,
            hosts: P::table(usize::from(layout.hosts).wrapping_add(1), Host::default())?,
            owners: P::table(layout.leaves().into(), Owner::default())?,
            directory: Directory::new(layout.tier(0).into())?,
            next_to_evict: layout.flows,
        };
        this.clear();
        Ok(this)
    }

    /// Makes it as new.
    pub fn clear(&mut self) {
        self.tree.clear();
        self.directory.clear();
        self.hosts.fill(Host::default());
        let (layout, root) = (self.layout, self.layout.root());
        let [free_leaves, free_hosts, others] = layout.homes();
        for id in (0..free_leaves).filter(|&id| id != root) {
            let share = layout
                .tiers
                .get(usize::from(id.wrapping_sub(layout.tier(0))));
            let (home, weight) = match (id, share) {
                (COMMON_LEAF, _) => (others, Weight::One),
                (_, Some(&share)) => (others, Weight::Ranked(share)),
                _ if id < layout.leaves() => (free_leaves, Weight::One),
                _ if id < root => (free_hosts, Weight::One),
                _ if id >= layout.pool_of(layout.tier(0)) && layout.hosts != 0 => {
                    (others, Weight::HostPool)
                }
                _ => (others, Weight::FlowPool),
            };
            self.tree.house(id, home, weight);
        }
    }

    /// The leaf that has this key.
    #[inline]
    pub fn find(&self, key: u64) -> Option<Id> {
        self.directory.find(key)
    }

    /// The leaf for a new flow with this key. It may have packets, which must be dropped first.
    ///
    /// A pool that has half of the leaves gives one up, so that the free ones stay with their last
    /// flows. Which one goes is left to the key, so that any flow has a chance to last.
    pub fn spare_leaf(&self, key: u64) -> Id {
        let [free_leaves, ..] = self.layout.homes();
        let crowd = self.tree.parent(self.next_to_evict);
        let is_flooded = crowd.is_some_and(|crowd| {
            self.layout.is_pool(crowd) && self.tree.children(crowd) >= self.layout.flows / 2
        });
        self.tree
            .first(free_leaves)
            .filter(|_| !is_flooded)
            .unwrap_or_else(|| {
                let drawn =
                    (Probability((key >> 32) as u32).of(self.layout.flows.wrapping_sub(1).into())
                        as Id)
                        .wrapping_add(1);
                let siblings = |&leaf: &Id| {
                    let parent = self
                        .tree
                        .parent(leaf)
                        .filter(|_| (1..=self.layout.flows).contains(&leaf));
                    parent.map_or(0, |parent| self.tree.children(parent))
                };
                // The last of equals wins.
                [
                    self.next_to_evict,
                    self.tree.next(self.next_to_evict),
                    drawn,
                ]
                .into_iter()
                .max_by_key(siblings)
                .unwrap_or(drawn)
            })
    }

    /// Gives an empty leaf to the flow with this key.
    pub fn assign(&mut self, leaf: Id, key: u64) {
        self.tree.retire(leaf);
        self.directory.assign(leaf, key);
    }

    /// Whether a leaf is in the round where it belongs, and so needs no [`Placement::place`].
    #[inline]
    pub fn is_placed(&self, leaf: Id) -> bool {
        self.tree
            .parent(leaf)
            .is_some_and(|parent| !self.layout.is_pool(parent))
    }

    /// Puts a leaf in a round of a tier, below any host with this key and address.
    pub fn place(
        &mut self,
        leaf: Id,
        is_new: bool,
        tier: u8,
        host: Option<(u64, Address)>,
        now: Nanos,
    ) -> Placed {
        let (layout, top) = (self.layout, self.layout.tier(tier));
        let waits = self.tree.packets(leaf) != 0;
        let node = host.and_then(|(key, address)| {
            self.directory
                .find(key)
                .or_else(|| self.claim_host(key, address, tier, waits, now))
        });
        if top != layout.root() {
            self.tree.join(top, layout.root(), now);
        }
        let mut parent = node.unwrap_or(top);
        if parent != top {
            self.tree.join(parent, top, now);
        }
        let placed = if host.is_some() && node.is_none() {
            Placed::WithoutHost
        } else if is_new && self.tree.children(parent) >= layout.flows / POOL_FROM_ONE_IN {
            Placed::AmongNewFlows
        } else {
            Placed::Home
        };
        if placed != Placed::Home {
            self.tree.join(layout.pool_of(parent), parent, now);
            parent = layout.pool_of(parent);
        }
        self.tree.join(leaf, parent, now);

        let most = self
            .tree
            .parent(self.next_to_evict)
            .map_or(0, |crowd| self.tree.children(crowd));
        if leaf != COMMON_LEAF && self.tree.children(parent) >= most {
            self.next_to_evict = leaf;
        }
        if let Some(owner) = self.owners.get_mut(usize::from(leaf)) {
            *owner = Owner {
                host: node.map_or(0, |node| node.wrapping_sub(layout.flows)),
                tier,
            };
        }
        if let Some(host) = self.host_mut(leaf) {
            host.seen = now;
        }
        placed
    }

    /// The node that has been free for longest, if its last host is gone or this one `waits`.
    fn claim_host(
        &mut self,
        key: u64,
        address: Address,
        tier: u8,
        waits: bool,
        now: Nanos,
    ) -> Option<Id> {
        // On a quiet link, hosts that fell silent long ago are still in the round.
        for node in self.layout.tier(0)..=self.layout.root() {
            self.tree.turn(node, now);
        }
        let [_, free_hosts, _] = self.layout.homes();
        let node = self.tree.first(free_hosts)?;
        let host = self
            .hosts
            .get_mut(usize::from(node.wrapping_sub(self.layout.flows)))?;
        if !(waits || host.address.is_none() || now.since(host.seen) > TENURE) {
            return None;
        }
        *host = Host {
            address: Some(address),
            tier,
            ..Host::default()
        };
        self.directory.assign(node, key);
        Some(node)
    }

    /// How many hosts have packets, with all that have no node as one.
    pub fn busy_hosts(&self) -> u16 {
        let (root, mut hosts, mut theirs) = (self.layout.root(), 0u16, 0u32);
        for packets in
            (self.layout.leaves()..self.layout.tier(0)).map(|node| self.tree.packets(node))
        {
            (hosts, theirs) = (
                hosts.wrapping_add((packets != 0).into()),
                theirs.wrapping_add(packets),
            );
        }
        hosts.wrapping_add((self.tree.packets(root) != theirs).into())
    }

    /// Whom a leaf was last placed for.
    #[inline]
    pub fn owner(&self, leaf: Id) -> Owner {
        self.owners
            .get(usize::from(leaf))
            .copied()
            .unwrap_or_default()
    }

    /// The record of that host.
    #[inline]
    pub fn host_mut(&mut self, leaf: Id) -> Option<&mut Host> {
        let index = usize::from(self.owner(leaf).host);
        self.hosts.get_mut(index)
    }
}
