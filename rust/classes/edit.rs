// SPDX-License-Identifier: GPL-2.0

//! Adds, changes, moves or deletes one class: whole or not at all, and with no loss to any other.

use super::hierarchy::{Id, Node, ROOT};
use super::ranges::Stock;
use super::structure::{Needs, Room};
use super::window::Window;
use super::{Class, Classes};
use crate::common::control::{check_rate, Limits};
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{PerQueue, Rearrange};
use crate::common::units::{Bytes, Nanos};
use crate::dualpi2::change::Change;
use crate::uapi::netlink::Attributes;
use crate::uapi::options::Values;
use crate::uapi::refusal::Refusal;
use crate::uapi::tree::*;

/// With these, only link control gets in, by its reserve.
const NO_ROOM: Limits = Limits {
    packets: 0,
    memory: 0,
};

/// A class's own options, as far as a request gives them.
#[derive(Default)]
struct Request {
    least: Option<u64>,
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
            least: values.read(&LEAST),
            is_suspended: values.read(&SUSPENDED),
            cookie: values.given(&COOKIE),
            carry: PerQueue([values.read(&CARRY_CLASSIC), values.read(&CARRY_L)]),
        })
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
    needs: Needs,
    stock: Stock,
    request: Request,
    leaf: Change<P>,
    node: Option<P::Boxed<Node<P, Class<P>>>>,
    room: Option<Room<P, Class<P>>>,
    links: Option<P::Table<u32>>,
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
            needs: Needs::default(),
            stock: Stock::default(),
            request: Request::default(),
            leaf: Change::new(mtu)?.of_class(),
            node: None,
            room: None,
            links: None,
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
            self.leaf.begin(&node.class.leaf);
            (self.parent, self.is_new) = (node.parent, false);
        }
        self.parent = parent.unwrap_or(self.parent);
        if self.parent == DEFAULT_CLASS {
            return Err(Refusal::Invalid(
                "class :1 is the default class, and cannot have children",
            ));
        }
        (self.needs, self.stock) = (
            classes.hierarchy.needs(self.id, self.parent)?,
            classes.ranges.stock,
        );
        Ok(())
    }

    /// Reads a request, and finds the memory. After a refusal the edit must not be committed.
    #[inline(never)]
    pub fn plan(&mut self, attributes: &[u8], now: Nanos) -> Result<(), Refusal> {
        self.request = Request::parse(attributes)?;
        self.leaf
            .plan(Attributes(attributes).first(LEAF).unwrap_or_default())?;
        if self
            .leaf
            .link()
            .is_some_and(|link| link.ingress || link.shared || link.buffer != Nanos::ZERO)
        {
            return Err(Refusal::Invalid(
                "a class takes no ingress, shared or limit_time",
            ));
        }
        self.node = self
            .is_new
            .then(|| Class::<P>::boxed(self.mtu, now))
            .transpose()?;
        self.room = Some(Room::new(self.needs)?);
        let pairs = self
            .stock
            .needs([self.is_new.into(), self.further_pairs().unwrap_or(0)]);
        self.links = pairs.map(|pairs| P::table(pairs, 0)).transpose()?;
        Ok(())
    }

    /// The pairs of FIFOs that the class needs besides its first, if that changes.
    fn further_pairs(&self) -> Option<u32> {
        self.leaf
            .fifos()
            .map(|fifos| (fifos as u32 >> 1).saturating_sub(1))
    }

    /// How many FIFOs the qdisc must have before this is committed, if that is more than now.
    pub fn fifos(&self) -> Option<usize> {
        self.links.as_ref().map(|links| links.len() << 1)
    }

    /// Whether the class will ask connection tracking.
    pub fn tracks(&self) -> bool {
        self.leaf.tracks()
    }

    /// Puts the edit in force.
    #[inline(never)]
    pub fn commit(
        &mut self,
        classes: &mut Classes<P>,
        now: Nanos,
        queues: &mut impl Rearrange,
    ) -> Option<()> {
        let Classes { hierarchy, ranges } = classes;
        hierarchy.grow(self.parent, self.room.as_mut()?);
        if let Some(links) = &mut self.links {
            ranges.grow_into(links);
        }
        match self.node.take() {
            Some(mut node) => {
                node.class.account.first = ranges.take(1)?;
                hierarchy.insert(self.id, node)
            }
            None => hierarchy.detach(self.id),
        };
        let Node {
            class,
            share,
            limiter,
            ..
        } = hierarchy.node_mut(self.id)?;
        share.least = self.request.least.unwrap_or(share.least);
        limiter.set_link(self.leaf.link(), now);
        class.cookie = self.request.cookie.unwrap_or(class.cookie);
        class.is_suspended = self.request.is_suspended.unwrap_or(class.is_suspended);
        class.leaf.carry(&self.request.carry);
        class.account.limits = if class.is_suspended {
            NO_ROOM
        } else {
            self.leaf.limits()
        };
        let further = self.further_pairs();
        // A new tree of flows starts with all packets in the first pair.
        self.leaf.commit(
            &mut class.leaf,
            now,
            &mut Window::new(&mut class.account, queues),
        );
        if let Some(pairs) = further {
            ranges.give_back(class.account.further);
            class.account.further = ranges.take(pairs);
        }
        hierarchy.attach(self.id, self.parent);
        classes.trim(self.id, now, queues)
    }
}

/// A class that has been deleted, to be freed once the lock is let go.
pub struct Deleted<P: Platform> {
    _node: Option<P::Boxed<Node<P, Class<P>>>>,
}

impl<P: Platform> Classes<P> {
    /// Drops a class's packets until its limits hold.
    fn trim(&mut self, id: Id, now: Nanos, queues: &mut impl Rearrange) -> Option<()> {
        let Class { leaf, account, .. } = &mut self.hierarchy.node_mut(id)?.class;
        let mut window = Window::new(account, queues);
        leaf.trim(now, &mut window);
        let drops = window.close();
        self.settle(id, drops, now)
    }

    /// Deletes a class, and drops its packets.
    pub fn delete(
        &mut self,
        id: Id,
        now: Nanos,
        queues: &mut impl Rearrange,
    ) -> Result<Deleted<P>, Refusal> {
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
        let account = &mut node.class.account;
        account.limits = NO_ROOM;
        let ranges = [Some(account.first), account.further];
        self.trim(id, now, queues);
        for range in ranges {
            self.ranges.give_back(range);
        }
        self.hierarchy.detach(id);
        Ok(Deleted {
            _node: self.hierarchy.remove(id),
        })
    }
}
