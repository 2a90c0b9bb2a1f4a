// SPDX-License-Identifier: GPL-2.0

//! A DualQ for each host, with thin flows before them all.
//!
//! L4S expects a scheduler between customers and a DualQ within each, and a household is the same
//! at small scale. A flood or a hundred connections then hurt only the host that they belong to.
//! With `sparse` alone, all traffic is one host's.

mod address;
mod allowance;
mod directory;
mod flows;
mod round;
pub mod sparse;
mod traffic;
mod view;

pub use address::{Address, Side};
pub use sparse::Lane;
pub use view::HostQueues;

use super::signal::Triggers;
use super::{Pair, Stages};
use crate::aqm::hash::FlowHasher;
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::{Queue, Queues, Rearrange};
use crate::aqm::random::Prng;
use crate::aqm::units::Nanos;
use directory::{Directory, Listing};
use flows::Tenancy;
use round::{Round, Turn};
use sparse::{Shares, Sparse};

/// The place of all that has no address, or that finds the table full. It has the first two FIFOs.
pub const POOL: u16 = 0;

/// The FIFO of a host's queue. The two [`Lane`]s lie between the pool's and the next host's.
#[inline(always)]
fn fifo_of(place: u16, queue: Queue) -> usize {
    let pair = usize::from(place).wrapping_add((place != POOL).into());
    (pair << 1) | queue as usize
}

/// How large the tables are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The hosts that can be told apart.
    pub hosts: u16,
    /// Whether thin flows go first.
    pub sparse: bool,
}

impl Layout {
    /// How many FIFOs it takes.
    pub fn fifos(self) -> usize {
        usize::from(self.hosts).wrapping_add(2) << 1
    }
}

/// One host.
#[derive(Clone, Debug)]
pub struct Host {
    /// What serves its queues.
    pub pair: Pair,
    /// What it has sent and lost since it took its place.
    pub counters: HostCounters,
    listing: Listing,
    turn: Turn,
    thin: Shares,
    tenancy: Tenancy,
}

// The default table, with the pool, then fits 16 KiB.
const _: () = assert!(size_of::<Host>() <= 252);

/// A host's counts. A thin flow's packets count as sent once they are queued.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct HostCounters {
    pub packets: u64,
    pub bytes: u64,
    pub drops: u32,
}

impl Host {
    fn new(pair: Pair) -> Self {
        Self {
            pair,
            counters: HostCounters::default(),
            listing: Listing::default(),
            turn: Turn::default(),
            thin: Shares::default(),
            tenancy: Tenancy::default(),
        }
    }

    /// Its address, which the pool lacks.
    pub fn address(&self) -> Option<Address> {
        Some(self.listing.address).filter(|&address| address != Address::default())
    }

    /// Whether it has ever had a packet.
    pub fn is_known(&self) -> bool {
        self.listing.seen != Nanos::ZERO
    }

    fn start_afresh(&mut self) {
        self.pair.reset();
        self.counters = HostCounters::default();
    }
}

/// What has happened to the table since the last reset.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Packets whose host found it full.
    pub pooled: u64,
    /// Packets dropped from the host that held most, to make room.
    pub pushed_out: u64,
}

/// The hosts, and what chooses between them.
pub struct Hosts<P: Platform> {
    /// Which address tells them apart, if any.
    pub side: Option<Side>,
    /// Whether that is looked for behind NAT.
    pub nat: bool,
    /// The pool, and then the places.
    pub table: P::Table<Host>,
    /// Present with `sparse`.
    pub sparse: Option<Sparse<P>>,
    /// What has happened.
    pub counters: Counters,
    hasher: FlowHasher,
    directory: Directory,
    round: Round<P>,
}

impl<P: Platform> Hosts<P> {
    /// Each host gets a copy of `pattern`. [`Hosts::take_over`] must follow.
    #[inline(never)]
    pub fn new(layout: Layout, pattern: &Pair) -> Result<Self, NoMemory> {
        let places = usize::from(layout.hosts).wrapping_add(1);
        let mut table = P::table(places, Host::new(pattern.clone()))?;
        let mut seeds = Prng(P::seed());
        for host in table.iter_mut() {
            host.pair.triggers = Triggers::new(seeds.draw().0);
        }
        Ok(Self {
            side: None,
            nat: false,
            table,
            sparse: layout
                .sparse
                .then(|| Sparse::new(layout.hosts.into()))
                .transpose()?,
            counters: Counters::default(),
            hasher: FlowHasher::new::<P>(),
            directory: Directory::default(),
            round: Round::new(places)?,
        })
    }

    /// The size of the tables.
    pub fn layout(&self) -> Layout {
        Layout {
            hosts: self.table.len().saturating_sub(1) as u16,
            sparse: self.sparse.is_some(),
        }
    }

    /// Gives the pool the packets in the first two FIFOs, and the state of `pair` that goes with them.
    pub fn take_over(&mut self, pair: &Pair, now: Nanos) {
        for host in self.table.iter_mut() {
            (host.pair.controller, host.pair.scheduler) = (pair.controller.clone(), pair.scheduler);
            host.pair.reset();
        }
        if let Some(pool) = self.table.first_mut() {
            (pool.pair, pool.tenancy.unrecorded) = (pair.clone(), now);
            self.round.join(POOL, &mut pool.turn, now);
        }
        if let Some(sparse) = &mut self.sparse {
            sparse.clear(now);
        }
    }

    /// Moves all packets to the first two FIFOs, and the pool's state to `pair`.
    pub fn hand_back(&self, pair: &mut Pair, queues: &mut impl Rearrange) {
        for lane in [Lane::Thin, Lane::Deferred] {
            queues.splice(lane as usize, Queue::L as usize);
        }
        for place in self.round.members().filter(|&place| place != POOL) {
            for queue in [Queue::L, Queue::Classic] {
                queues.splice(fifo_of(place, queue), queue as usize);
            }
        }
        if let Some(pool) = self.table.first() {
            pair.clone_from(&pool.pair);
        }
    }

    /// The queues of the hosts that may have packets.
    pub fn busy<'q, Q>(
        &self,
        queues: &'q Q,
    ) -> impl Iterator<Item = (&Host, HostQueues<&'q Q>)> + use<'_, 'q, P, Q> {
        self.round
            .members()
            .filter_map(move |place| self.look_at(place, queues))
    }

    /// A host, and its queues to look at.
    pub fn look_at<'q, Q>(&self, place: u16, queues: &'q Q) -> Option<(&Host, HostQueues<&'q Q>)> {
        Some((
            self.table.get(usize::from(place))?,
            HostQueues::new(queues, place),
        ))
    }

    /// What serves a host's queues, and those.
    #[inline(always)]
    pub(super) fn enter<'q, Q>(
        &mut self,
        place: u16,
        queues: &'q mut Q,
    ) -> Option<(&mut Pair, HostQueues<&'q mut Q>)> {
        Some((
            &mut self.table.get_mut(usize::from(place))?.pair,
            HostQueues::new(queues, place),
        ))
    }

    /// Brings every host's controller up to date.
    pub(super) fn advance(&mut self, stages: &mut Stages<P>, now: Nanos, queues: &impl Queues) {
        for (place, host) in (0..=u16::MAX).zip(self.table.iter_mut()) {
            if host.is_known() || place == POOL {
                stages.advance(&mut host.pair, now, &HostQueues::new(queues, place));
            }
        }
    }

    pub(super) fn reset(&mut self) {
        for host in self.table.iter_mut() {
            *host = Host::new(host.pair.clone());
            host.pair.reset();
        }
        self.round.clear();
        (self.counters, self.directory) = Default::default();
        if let Some(sparse) = &mut self.sparse {
            sparse.clear(Nanos::ZERO);
        }
    }
}
