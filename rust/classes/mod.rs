// SPDX-License-Identifier: GPL-2.0

//! The `dualpi2_tree` qdisc: `tc` classes that share their parents' rates, each with queues of its own.
//!
//! ```text
//! classifier (steering.rs)     before any lock: which transmit queue, and which class on it
//! root ─┬─ site ─┬─ access point ─┬─ subscriber     schedule.rs says which class sends, and when
//!       │        │                └─ subscriber     its `Queueing` says which packet, and signals
//!       │        └─ subscriber
//!       └─ the default class
//! ```
//!
//! The ledger keeps each class's account. Classes that tell flows apart share one pool of leaves.

#![forbid(unsafe_code)]

mod datapath;
pub mod edit;
mod hierarchy;
mod id_allocator;
mod match_key;
mod min_heap;
mod schedule;
mod share;
mod spread;
pub mod stats;
pub mod steering;
mod structure;
mod tag;
mod virtual_delay;

use crate::common::fifos::Fifos;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::Queues;
use crate::common::units::{Bytes, Nanos};
use crate::net::Account;
use crate::queueing::{settings, Leaves, Queueing};
use crate::uapi::dualpi2::Settings;
use crate::uapi::tree::DEFAULT_CLASS;
use hierarchy::{Hierarchy, Id, Node, ROOT};
use id_allocator::{IdAllocator, Range};

/// All of a class that is not scheduling.
struct Class<P: Platform> {
    queueing: P::Boxed<Queueing<P>>,
    account: Account,
    /// The number of its own pair of FIFOs.
    pair: Range,
    /// Those of the nodes of its tree of flows, if it has one.
    nodes: Option<Range>,
    /// Packed, as a provider has many classes.
    settings: P::Table<u32>,
    cookie: i64,
    is_suspended: bool,
}

impl<P: Platform> Class<P> {
    /// The queues and a node do not fit one stack frame.
    #[inline(never)]
    fn new_queueing(
        settings: &Settings,
        mtu: Bytes,
        now: Nanos,
    ) -> Result<P::Boxed<Queueing<P>>, NoMemory> {
        Queueing::new(settings, mtu, now).and_then(P::boxed)
    }

    fn pack(settings: &Settings) -> Result<P::Table<u32>, NoMemory> {
        let count = (settings.0.packed()).fold(0, |count: usize, _| count.wrapping_add(1));
        let (mut table, mut words) = (P::table(count, 0)?, settings.0.packed());
        table.fill_with(|| words.next().unwrap_or(0));
        Ok(table)
    }

    #[inline(never)]
    fn boxed(mtu: Bytes, now: Nanos) -> Result<P::Boxed<Node<P, Self>>, NoMemory> {
        let settings = settings::initial::<P>(mtu)?;
        P::boxed(Node::new(Self {
            queueing: Self::new_queueing(&settings, mtu, now)?,
            account: Account::new(settings::limits(&settings)),
            pair: Range::default(),
            nodes: None,
            settings: Self::pack(&settings)?,
            cookie: 0,
            is_suspended: false,
        }))
    }

    /// Runs `work` on its queues, within its account.
    #[inline(always)]
    fn with_fifos<Q: Queues, R>(
        &mut self,
        queues: &mut Q,
        work: impl FnOnce(&mut Queueing<P>, Fifos<&mut Q>) -> R,
    ) -> R {
        let (queueing, pair) = (&mut *self.queueing, self.pair.start);
        queues.in_class(&mut self.account, move |queues| {
            work(queueing, Fifos::of(pair, queues))
        })
    }

    #[inline]
    fn busy_flows(&self, queues: &impl Queues) -> u16 {
        (self.queueing).busy_flows(&Fifos::of(self.pair.start, queues))
    }
}

/// One instance, without its packets.
pub struct Classes<P: Platform> {
    hierarchy: Hierarchy<P, Class<P>>,
    leaves: Leaves<P>,
    ids: IdAllocator<P>,
    /// The class of the packet that is to go next, if it has skipped the heaps (`datapath.rs`).
    unlisted: Option<Id>,
}

impl<P: Platform> Classes<P> {
    /// With only the default class, which has the first two FIFOs.
    pub fn new(mtu: Bytes, now: Nanos) -> Result<Self, NoMemory> {
        let mut hierarchy = Hierarchy::new()?;
        hierarchy.insert(DEFAULT_CLASS, Class::<P>::boxed(mtu, now)?);
        hierarchy.adopt(DEFAULT_CLASS, ROOT, now);
        Ok(Self {
            hierarchy,
            leaves: None,
            ids: IdAllocator::new()?,
            unlisted: None,
        })
    }

    /// Whether there is such a class.
    pub fn has(&self, id: Id) -> bool {
        self.hierarchy.node(id).is_some()
    }

    /// Forgets all packets, which are freed next. Counters stay, as usage is billed from them.
    pub fn reset(&mut self, now: Nanos) {
        self.unlisted = None;
        self.leaves.iter_mut().for_each(|pool| pool.clear());
        self.hierarchy.reset(|class| {
            class.queueing.reset(&mut self.leaves, now);
            class.account.clear();
        });
    }
}
