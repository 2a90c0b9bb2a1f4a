// SPDX-License-Identifier: GPL-2.0

//! Adds, changes, moves or deletes one class: whole or not at all, and with no loss to any other.

use super::hierarchy::{Id, Node, ROOT};
use super::id_allocator::FreeLists;
use super::structure::{Prealloc, Sizes};
use super::{Class, Classes};
use crate::common::control::{check_rate, Limits};
use crate::common::invariant::or_warn;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{PerQueue, Queue, Rearrange};
use crate::common::units::{count, Bytes, Nanos};
use crate::fq::pool::Pool;
use crate::fq::rings::Nodes;
use crate::queueing::change::Change;
use crate::queueing::{config, settings, Leaves};
use crate::uapi::netlink::Attributes;
use crate::uapi::options::Values;
use crate::uapi::refusal::Refusal;
use crate::uapi::tree::*;
use core::mem::swap;

/// The leaves that all classes share: as many as `max_flows` can give one of them.
const POOL_LEAVES: u16 = crate::uapi::dualpi2::MAX_FLOWS.max as u16 - 1;
/// Their free list takes a number too.
const POOL_IDS: u32 = POOL_LEAVES as u32 + 1;

/// With these, only link control gets in, by its reserve.
const NO_ROOM: Limits = Limits {
    packets: 0,
    memory: 0,
};

/// A class's own options, as far as a request gives them.
#[derive(Default)]
struct Request {
    min_rate: Option<u64>,
    weight: Option<u32>,
    is_transparent: Option<bool>,
    spread: Option<u8>,
    total_memlimit: Option<u32>,
    is_suspended: Option<bool>,
    cookie: Option<i64>,
    carry: PerQueue<u64>,
}

impl Request {
    #[inline(never)]
    fn parse(attributes: &[u8]) -> Result<Self, Refusal> {
        let mut values = Values::default();
        TABLE.parse_into(attributes, &mut values)?;
        check_rate(&values, &LEAST, "least must be at least 8kbit")?;
        Ok(Self {
            min_rate: values.read(&LEAST),
            weight: values.read(&WEIGHT),
            is_transparent: values.read(&TRANSPARENT),
            spread: values.read(&SPREAD),
            total_memlimit: values.read(&TOTAL_MEMLIMIT),
            is_suspended: values.read(&SUSPENDED),
            cookie: values.given(&COOKIE),
            carry: PerQueue([values.read(&CARRY_CLASSIC), values.read(&CARRY_L)]),
        })
    }

    /// Gives a class all but its rate.
    fn apply<P: Platform>(&self, node: &mut Node<P, Class<P>>, limits: Limits) {
        let Node { class, share, .. } = node;
        share.min_rate = self.min_rate.unwrap_or(share.min_rate);
        share.weight = self.weight.unwrap_or(share.weight);
        node.is_transparent = self.is_transparent.unwrap_or(node.is_transparent);
        node.spread = self.spread.unwrap_or(node.spread);
        node.memlimit = limits.memory;
        class.cookie = self.cookie.unwrap_or(class.cookie);
        class.is_suspended = self.is_suspended.unwrap_or(class.is_suspended);
        class.account.limits = match class.is_suspended {
            true => NO_ROOM,
            false => limits,
        };
        for queue in [Queue::L, Queue::Classic] {
            let counters = class.queueing.single.aqm.counters.of_mut(queue);
            count(&mut counters.forwarded_bytes, *self.carry.of(queue));
        }
    }
}

/// An edit, with the memory it needs. Once committed, it holds the memory to free.
///
/// [`Edit::begin`] and [`Edit::commit`] run under the qdisc lock, and [`Edit::plan`] between them.
pub struct Edit<P: Platform> {
    id: Id,
    parent: Id,
    mtu: Bytes,
    is_new: bool,
    was_transparent: bool,
    old_spread: u8,
    is_below_spread: bool,
    is_above_spread: bool,
    has_pool: bool,
    sizes: Sizes,
    free: FreeLists,
    request: Request,
    queueing: Change<P>,
    packed: Option<P::Table<u32>>,
    node: Option<P::Boxed<Node<P, Class<P>>>>,
    prealloc: Option<Prealloc<P, Class<P>>>,
    /// These two are larger tables, if more numbers are needed.
    links: Option<P::Table<u32>>,
    nodes: Option<Nodes<P>>,
    leaves: Leaves<P>,
}

impl<P: Platform> Edit<P> {
    /// Of the class with this minor number, on a link whose largest frame is `mtu`.
    #[inline(never)]
    pub fn new(id: Id, mtu: Bytes) -> Result<P::Boxed<Self>, NoMemory> {
        P::boxed(Self {
            id,
            parent: ROOT,
            mtu,
            is_new: true,
            was_transparent: false,
            old_spread: 0,
            is_below_spread: false,
            is_above_spread: false,
            has_pool: false,
            sizes: Sizes::default(),
            free: FreeLists::default(),
            request: Request::default(),
            queueing: Change::new(mtu)?,
            packed: None,
            node: None,
            prealloc: None,
            links: None,
            nodes: None,
            leaves: None,
        })
    }

    /// Starts from the class as it is. With no `parent` it stays where it is, or is new at the top. Zero is the top too.
    #[inline(never)]
    pub fn begin(&mut self, classes: &Classes<P>, parent: Option<Id>) -> Result<(), Refusal> {
        const { assert!(LAST_CLASS == 0xefff) };
        if !(1..=LAST_CLASS).contains(&self.id) {
            return Err(Refusal::Invalid(
                "a classid's minor number must be 1 to efff",
            ));
        }
        if let Some(node) = classes.hierarchy.node(self.id) {
            self.queueing.settings.0.unpack(&node.class.settings);
            (self.parent, self.is_new) = (node.parent, false);
            (self.was_transparent, self.old_spread) = (node.is_transparent, node.spread);
            self.is_above_spread = node.spread_below() != 0;
        }
        self.parent = parent.unwrap_or(self.parent);
        if self.parent == DEFAULT_CLASS {
            return Err(Refusal::Invalid(
                "class :1 is the default class, and cannot have children",
            ));
        }
        self.sizes = classes.hierarchy.needs(self.id, self.parent)?;
        self.is_below_spread = (classes.hierarchy.path(self.parent)).any(|node| node.spread != 0);
        (self.free, self.has_pool) = (classes.ids.free, classes.leaves.is_some());
        Ok(())
    }

    /// Reads a request, and finds the memory. After a refusal the edit must not be committed.
    #[inline(never)]
    pub fn plan(&mut self, attributes: &[u8], now: Nanos) -> Result<(), Refusal> {
        self.request = Request::parse(attributes)?;
        (self.queueing).plan(Attributes(attributes).first(LEAF).unwrap_or_default())?;
        let link = config::link(&self.queueing.settings).unwrap_or_default();
        if link.ingress || link.shared || link.limit_time.is_some() {
            return Err(Refusal::Invalid(
                "a class takes no ingress, shared or limit_time",
            ));
        }
        if self.spreads() && !self.request.is_transparent.unwrap_or(self.was_transparent) {
            return Err(Refusal::Invalid(
                "a class that is spread must be transparent",
            ));
        } else if matches!(
            [self.is_below_spread, self.spreads(), self.is_above_spread],
            [true, true, _] | [true, _, true] | [_, true, true]
        ) {
            return Err(Refusal::Invalid(
                "a class that is spread cannot be below another",
            ));
        } else if self.request.total_memlimit.is_some_and(|limit| limit != 0)
            && self.id != DEFAULT_CLASS
        {
            return Err(Refusal::Invalid(
                "total_memlimit is for the qdisc, and not a class",
            ));
        }
        if self.is_new {
            self.node = Some(Class::<P>::boxed(self.mtu, now)?);
        }
        self.packed = Some(Class::<P>::pack(&self.queueing.settings)?);
        self.prealloc = Some(Prealloc::new(self.sizes)?);
        Ok(self.plan_ids()?)
    }

    /// The nodes of the class's new tree of flows, if it gets one.
    fn tree_nodes(&self) -> Option<u32> {
        let fq = config::fq(&self.queueing.settings).filter(|_| self.queueing.rearranges);
        fq.map(|fq| fq.nodes())
    }

    #[inline(never)]
    fn plan_ids(&mut self) -> Result<(), NoMemory> {
        let pool_ids = (self.tree_nodes().is_some() && !self.has_pool).then_some(POOL_IDS);
        let larger = (self.free).needs([pool_ids, self.is_new.then_some(1), self.tree_nodes()]);
        self.links = larger.map(|count| P::table(count, 0)).transpose()?;
        self.nodes = (larger.filter(|_| self.has_pool).map(Nodes::new)).transpose()?;
        if pool_ids.is_some() {
            // No other run is so long, so the pool's comes from the end.
            let params = config::params(&self.queueing.settings, self.mtu);
            let nodes = larger.unwrap_or(self.free.capacity);
            self.leaves = Some(Pool::<P>::new(self.free.end, POOL_LEAVES, nodes, &params)?);
        }
        Ok(())
    }

    /// How many FIFOs the qdisc must have before this is committed, if that is more than now.
    pub fn fifos(&self) -> Option<usize> {
        self.links.as_ref().map(|links| links.len() << 1)
    }

    /// Whether the class has copies on other transmit queues.
    pub fn spreads(&self) -> bool {
        self.request.spread.unwrap_or(self.old_spread) != 0
    }

    /// Whether the class will ask connection tracking.
    pub fn tracks(&self) -> bool {
        config::uses_conntrack(&self.queueing.settings)
    }

    /// Puts the edit in force.
    #[inline(never)]
    pub fn commit(&mut self, classes: &mut Classes<P>, now: Nanos, queues: &mut impl Rearrange) {
        classes.list_unlisted(now, queues);
        let Classes {
            hierarchy,
            leaves,
            ids,
            ..
        } = classes;
        hierarchy.grow(self.parent, or_warn!(self.prealloc.as_mut()));
        if let Some(links) = &mut self.links {
            ids.grow_into(links);
        }
        if let Some((pool, nodes)) = leaves.as_mut().zip(self.nodes.as_mut()) {
            pool.nodes.grow_into(nodes);
        }
        if self.leaves.is_some() {
            ids.take(POOL_IDS);
            swap(leaves, &mut self.leaves);
        }
        match self.node.take() {
            Some(mut node) => {
                node.class.pair = ids.take(1);
                hierarchy.insert(self.id, node);
            }
            None => hierarchy.detach(self.id, now, queues.shared_words()),
        }

        let node = or_warn!(hierarchy.node_mut(self.id));
        let Node { class, limiter, .. } = node;
        limiter.set_link(
            config::link(&self.queueing.settings).unwrap_or_default(),
            now,
        );
        let (tree_nodes, change) = (self.tree_nodes(), &mut self.queueing);
        if change.rearranges {
            class.with_fifos(queues, |queueing, mut fifos| {
                change.detach_flows(queueing, leaves, now, &mut fifos)
            });
            class.nodes.into_iter().for_each(|old| ids.give_back(old));
            class.nodes = tree_nodes.map(|count| ids.take(count));
        }
        let first = class
            .nodes
            .filter(|_| change.rearranges)
            .map(|nodes| nodes.start);
        class.with_fifos(queues, |queueing, fifos| {
            if let Some(first) = first {
                change.attach_flows(queueing, leaves, first, now, &fifos.as_ref());
            }
            change.commit(queueing, leaves, now, &fifos.as_ref());
        });
        swap(&mut class.settings, or_warn!(self.packed.as_mut()));
        self.request.apply(node, settings::limits(&change.settings));
        if let (Some(limit), DEFAULT_CLASS) = (self.request.total_memlimit, self.id) {
            hierarchy.memlimit = limit;
        }
        hierarchy.attach(self.id, self.parent, now, queues.shared_words());
        classes.trim(self.id, now, queues);
    }
}

/// A class that has been deleted, to be freed once the lock is let go.
pub struct Deleted<P: Platform> {
    _node: Option<P::Boxed<Node<P, Class<P>>>>,
}

impl<P: Platform> Classes<P> {
    /// Drops a class's packets until its limits hold.
    fn trim(&mut self, id: Id, now: Nanos, queues: &mut impl Rearrange) {
        let class = &mut or_warn!(self.hierarchy.node_mut(id)).class;
        class.with_fifos(queues, |queueing, mut fifos| {
            queueing.trim(&mut self.leaves, now, &mut fifos)
        });
        self.review(id, now, queues);
        self.hierarchy.update(id, now, queues.shared_words());
    }

    /// Deletes a class, and drops its packets.
    pub fn delete(
        &mut self,
        id: Id,
        now: Nanos,
        queues: &mut impl Rearrange,
    ) -> Result<Deleted<P>, Refusal> {
        self.list_unlisted(now, queues);
        let node = self
            .hierarchy
            .node_mut(id)
            .ok_or(Refusal::Invalid("there is no such class"))?;
        if id == DEFAULT_CLASS {
            return Err(Refusal::Invalid(
                "class :1 is the default class, and cannot be deleted",
            ));
        } else if node.children() != 0 {
            return Err(Refusal::Invalid(
                "the class has children; move or delete them first",
            ));
        }
        node.class.account.limits = NO_ROOM;
        let ranges = [Some(node.class.pair), node.class.nodes];
        self.trim(id, now, queues);
        ranges
            .into_iter()
            .flatten()
            .for_each(|it| self.ids.give_back(it));
        self.hierarchy.detach(id, now, queues.shared_words());
        Ok(Deleted {
            _node: self.hierarchy.remove(id),
        })
    }
}
