// SPDX-License-Identifier: GPL-2.0

//! The `dualpi2_tree` qdisc: `tc` classes that share their parents' rates, each with a `dualpi2` of its own.
//!
//! ```text
//! classifier (steering.rs)     before any lock: which transmit queue, and which class on it
//! root ─┬─ site ─┬─ access point ─┬─ subscriber     hierarchy.rs says which class sends, and when
//!       │        │                └─ subscriber     its `DualPi2` says which packet, and signals
//!       │        └─ subscriber
//!       └─ the default class
//! ```
//!
//! A class's `DualPi2` sees the qdisc's FIFOs through a `Window`, and so takes itself for a whole qdisc.

#![forbid(unsafe_code)]

pub mod edit;
mod finder;
mod heap;
mod hierarchy;
mod limiter;
mod ranges;
mod shares;
pub mod stats;
pub mod steering;
mod structure;
mod window;

use crate::aqm::route::Route;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Conntrack, Dequeue, PerQueue};
use crate::common::units::{count, Bytes, Nanos};
use crate::dualpi2::{settings, DualPi2};
use crate::uapi::tree::DEFAULT_CLASS;
use hierarchy::{Hierarchy, Id, Node, ROOT};
use ranges::Ranges;
use window::{Account, Window};

/// What has left the classes below one, from one kind of queue.
#[derive(Clone, Debug, Default)]
struct Forwarded {
    packets: u64,
    bytes: u64,
    /// In nanoseconds.
    delay_sum: u64,
    marks: u64,
}

/// All of a class that is not scheduling.
struct Class<P: Platform> {
    leaf: P::Boxed<DualPi2<P>>,
    account: Account,
    cookie: i64,
    is_suspended: bool,
    /// These two count for the classes below it.
    forwarded: PerQueue<Forwarded>,
    drops: u64,
}

impl<P: Platform> Class<P> {
    /// A leaf and a node do not fit one stack frame.
    #[inline(never)]
    fn new_leaf(mtu: Bytes, now: Nanos) -> Result<P::Boxed<DualPi2<P>>, NoMemory> {
        DualPi2::new(mtu, now).and_then(P::boxed)
    }

    #[inline(never)]
    fn boxed(mtu: Bytes, now: Nanos) -> Result<P::Boxed<Node<P, Self>>, NoMemory> {
        let leaf = Self::new_leaf(mtu, now)?;
        P::boxed(Node::new(Self {
            account: Account::new(settings::limits(leaf.settings())),
            leaf,
            cookie: 0,
            is_suspended: false,
            forwarded: PerQueue::default(),
            drops: 0,
        }))
    }
}

/// One instance, without its packets.
pub struct Classes<P: Platform> {
    hierarchy: Hierarchy<P, Class<P>>,
    ranges: Ranges<P>,
}

impl<P: Platform> Classes<P> {
    /// With only the default class, which has the first two FIFOs.
    pub fn new(mtu: Bytes, now: Nanos) -> Result<Self, NoMemory> {
        let mut hierarchy = Hierarchy::new()?;
        hierarchy.insert(DEFAULT_CLASS, Class::<P>::boxed(mtu, now)?);
        hierarchy.attach(DEFAULT_CLASS, ROOT);
        Ok(Self {
            hierarchy,
            ranges: Ranges::new()?,
        })
    }

    /// Whether there is such a class.
    pub fn has(&self, id: Id) -> bool {
        self.hierarchy.node(id).is_some()
    }

    /// Queues or drops a packet in the class that it names, or in the default one if that is no leaf.
    #[inline]
    pub fn enqueue<Q: Conntrack>(
        &mut self,
        packet: Q::Packet,
        id: Option<Id>,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<()> {
        let id = id
            .filter(|&id| self.hierarchy.is_leaf(id))
            .unwrap_or(DEFAULT_CLASS);
        self.hierarchy.fit_quantum(&packet);
        let Class { leaf, account, .. } = &mut self.hierarchy.node_mut(id)?.class;
        let (urgent, mut window) = (account.urgent, Window::new(account, queues));
        leaf.enqueue(packet, None, now, &mut window);
        let drops = window.close();
        let is_urgent = account.urgent > urgent;
        self.settle(id, drops, now);
        if is_urgent {
            self.hierarchy.list_urgent(id);
        }
        Some(())
    }

    /// Takes the next packet to send, or asks to be woken when one may go.
    #[inline]
    pub fn dequeue<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        loop {
            let Some(pick) = self.hierarchy.pick(now, |class| class.account.urgent) else {
                queues.wake_at(self.hierarchy.next_wake()?);
                return None;
            };
            let Class { leaf, account, .. } = &mut self.hierarchy.node_mut(pick.id)?.class;
            let (marks, held, mut window) =
                (leaf.marks(), account.qlen, Window::new(account, queues));
            let packet = leaf.dequeue_early(pick.wait, now, &mut window);
            let (drops, marks) = (window.close(), leaf.marks().wrapping_sub(marks));
            // Picking it again would never end.
            (account.qlen != held).then_some(())?;
            let is_urgent = account.urgent != Bytes(0);
            self.settle(pick.id, drops, now);
            if let Some(packet) = &packet {
                let stamp = packet.stamp();
                let (queue, segments) = (Route(stamp.metadata).queue(), packet.segments());
                self.hierarchy.charge(pick.id, packet, now, |ancestor| {
                    let forwarded = ancestor.forwarded.of_mut(queue);
                    count(&mut forwarded.packets, segments);
                    count(&mut forwarded.bytes, packet.pkt_len());
                    count(
                        &mut forwarded.delay_sum,
                        now.since(stamp.arrival).0.wrapping_mul(segments.into()),
                    );
                    count(&mut forwarded.marks, marks);
                });
            }
            self.hierarchy.relist(pick.id, is_urgent);
            if packet.is_some() {
                return packet;
            }
        }
    }

    /// Tells the hierarchy what a class holds now, and its ancestors what it has dropped.
    #[inline]
    fn settle(&mut self, id: Id, drops: u32, now: Nanos) -> Option<()> {
        let held = self.hierarchy.node(id)?.class.account.qlen;
        self.hierarchy.set_held(id, held, now);
        if drops != 0 {
            self.count_drops(id, drops);
        }
        Some(())
    }

    fn count_drops(&mut self, mut id: Id, drops: u32) -> Option<()> {
        loop {
            id = self.hierarchy.node(id)?.parent;
            count(&mut self.hierarchy.node_mut(id)?.class.drops, drops);
        }
    }

    /// Forgets all packets, which are freed next. Counters stay, as usage is billed from them.
    pub fn reset(&mut self, now: Nanos) {
        self.hierarchy.reset(|class| {
            class.leaf.flush(now);
            class.account.clear();
        });
    }
}
