// SPDX-License-Identifier: GPL-2.0

//! Gives each flow a leaf and each host a node, from tables of a fixed size.
//!
//! A flow always has a leaf to itself, and so cannot be reordered. When none is free, it gets one
//! from the node that has most, whose packets are dropped. Only where a leaf hangs can be second best:
//!
//! - If its host finds the table full, it hangs in the root's pool.
//! - If it is new, and its parent has many leaves already, it hangs in that parent's pool.
//!
//! A pool gets at most half of its parent's bytes, so a flood from thousands of ports or addresses
//! leaves the other half alone. A flow shows that it is no part of such a flood by sending again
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
const CROWD: u16 = 8;

/// The sizes of the tables, and so which [`Id`] each node has. Leaves come first, and then hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The leaves besides the [`COMMON_LEAF`].
    pub flows: u16,
    /// The nodes for hosts.
    pub hosts: u16,
}

impl Layout {
    /// All the leaves.
    pub fn leaves(self) -> u16 {
        self.flows.wrapping_add(1)
    }

    /// The root follows the hosts.
    pub fn root(self) -> Id {
        self.leaves().wrapping_add(self.hosts)
    }

    /// Then comes a pool for each of these.
    fn pool_of(self, parent: Id) -> Id {
        parent.wrapping_add(self.hosts).wrapping_add(1)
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
    /// When it last had a packet, if ever.
    pub seen: Nanos,
    pub packets: u64,
    pub bytes: u64,
    pub drops: u32,
}

/// Where a leaf was put.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placed {
    /// Where it belongs.
    Home,
    /// In its parent's pool, for being one of too many new flows.
    AmongNewFlows,
    /// In the root's pool, as its host has no node.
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
    /// For each leaf, its index in `hosts`.
    host_of: P::Table<u16>,
    directory: Directory<P>,
    /// The leaf that joined last, of the node that has most.
    in_crowd: Id,
}

impl<P: Platform> Placement<P> {
    /// With every node free.
    pub fn new(layout: Layout) -> Result<Self, NoMemory> {
        let [.., last] = layout.homes();
        let mut this = Self {
            tree: Tree::new(usize::from(last).wrapping_add(1))?,
            layout,
            hosts: P::table(usize::from(layout.hosts).wrapping_add(1), Host::default())?,
            host_of: P::table(layout.leaves().into(), 0)?,
            directory: Directory::new(layout.root().into())?,
            in_crowd: layout.flows,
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
            match id {
                COMMON_LEAF => self.tree.house(id, others, Weight::One),
                _ if id < layout.leaves() => self.tree.house(id, free_leaves, Weight::One),
                _ if id < root => self.tree.house(id, free_hosts, Weight::One),
                _ if id == layout.pool_of(root) && layout.hosts != 0 => {
                    self.tree.house(id, others, Weight::Pool)
                }
                _ => self.tree.house(id, others, Weight::Crowd),
            }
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
        let crowd = self.tree.parent(self.in_crowd);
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
                let is_of_crowd = |leaf: &Id| {
                    (1..=self.layout.flows).contains(leaf) && self.tree.parent(*leaf) == crowd
                };
                [drawn, self.tree.next(self.in_crowd)]
                    .into_iter()
                    .find(is_of_crowd)
                    .unwrap_or(self.in_crowd)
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

    /// Puts a leaf in a round, below any host with this key and address.
    pub fn place(
        &mut self,
        leaf: Id,
        is_new: bool,
        host: Option<(u64, Address)>,
        now: Nanos,
    ) -> Placed {
        let (layout, root) = (self.layout, self.layout.root());
        let waits = self.tree.packets(leaf) != 0;
        let node = host.and_then(|(key, address)| {
            self.directory
                .find(key)
                .or_else(|| self.claim_host(key, address, waits, now))
        });
        let mut parent = node.unwrap_or(root);
        if parent != root {
            self.tree.join(parent, root, now);
        }
        let placed = if host.is_some() && node.is_none() {
            Placed::WithoutHost
        } else if is_new && self.tree.children(parent) >= layout.flows / CROWD {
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
            .parent(self.in_crowd)
            .map_or(0, |crowd| self.tree.children(crowd));
        if leaf != COMMON_LEAF && self.tree.children(parent) >= most {
            self.in_crowd = leaf;
        }
        if let Some(index) = self.host_of.get_mut(usize::from(leaf)) {
            *index = node.map_or(0, |node| node.wrapping_sub(layout.flows));
        }
        if let Some(host) = self.host_mut(leaf) {
            host.seen = now;
        }
        placed
    }

    /// The node that has been free for longest, if its last host is gone or this one `waits`.
    fn claim_host(&mut self, key: u64, address: Address, waits: bool, now: Nanos) -> Option<Id> {
        // On a quiet link, hosts that fell silent long ago are still in the round.
        self.tree.turn(self.layout.root(), now);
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
            ..Host::default()
        };
        self.directory.assign(node, key);
        Some(node)
    }

    /// How many hosts have packets, with all that have no node as one.
    pub fn busy_hosts(&self) -> u16 {
        let (root, mut hosts, mut theirs) = (self.layout.root(), 0u16, 0u32);
        for packets in (self.layout.leaves()..root).map(|node| self.tree.packets(node)) {
            (hosts, theirs) = (
                hosts.wrapping_add((packets != 0).into()),
                theirs.wrapping_add(packets),
            );
        }
        hosts.wrapping_add((self.tree.packets(root) != theirs).into())
    }

    /// The index in `hosts` of the host that a leaf was last placed for.
    #[inline]
    pub fn host_index(&self, leaf: Id) -> u16 {
        self.host_of.get(usize::from(leaf)).copied().unwrap_or(0)
    }

    /// The record of that host.
    #[inline]
    pub fn host_mut(&mut self, leaf: Id) -> Option<&mut Host> {
        let index = usize::from(self.host_index(leaf));
        self.hosts.get_mut(index)
    }
}
