// SPDX-License-Identifier: GPL-2.0

//! Remembers of each Classic flow how much it has sent, and when it last joined a Classic queue.
//!
//! The queues are FIFOs, so a flow has packets waiting only if it joined no earlier than the one
//! at the head. Nothing need be done when they leave.

use super::allowance::{Allowance, LinkClock};
use super::{fifo_of, Host};
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::Nanos;

/// A set fills two cache lines.
const WAYS: usize = 7;
/// A flow keeps its entry for this long after a packet, unless its host has more than its share.
const TENURE: Nanos = Nanos::from_micros(250_000);

/// A time in units of about a microsecond, which wraps after an hour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Moment(u32);

impl Moment {
    #[inline(always)]
    pub(super) fn of(time: Nanos) -> Self {
        Self((time.0 >> 10) as u32)
    }

    /// Whether it is at `time` or later. In doubt it is.
    #[inline(always)]
    fn is_since(self, time: Nanos, now: Nanos) -> bool {
        u64::from(Self::of(now).0.wrapping_sub(self.0)) <= (now.0 >> 10).wrapping_sub(time.0 >> 10)
    }
}

/// Flows of one host whose hashes agree in these bits are taken for one, which is safe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct FlowId {
    set: u16,
    owner: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Flow {
    /// A tag that is never zero, above the host's place.
    owner: u32,
    pub(super) allowance: Allowance,
    /// When it last had a packet.
    pub(super) seen: Moment,
    /// When it last had one for Classic.
    pub(super) queued: Moment,
}

impl Flow {
    /// Whether any of its packets may be in its host's Classic queue.
    #[inline(always)]
    pub(super) fn waits(&self, now: Nanos, queues: &impl Queues) -> bool {
        let head = queues.head_arrival_of(fifo_of(self.owner as u16, Queue::Classic));
        head.is_some_and(|head| self.queued.is_since(head, now))
    }
}

/// A host's part of the table.
#[derive(Clone, Debug, Default)]
pub(super) struct Tenancy {
    entries: u16,
    /// When it last had a Classic packet that no entry remembers.
    pub(super) unrecorded: Nanos,
}

#[derive(Clone, Default)]
struct Set {
    flows: [Flow; WAYS],
    /// As a host's. Such a packet can be a flow's only if both its host and its set say so.
    unrecorded: Nanos,
}

pub(super) struct Flows<P: Platform>(P::Table<Set>);

impl<P: Platform> Flows<P> {
    /// `sets` must be a power of two.
    pub(super) fn new(sets: usize) -> Result<Self, NoMemory> {
        P::table(sets, Set::default()).map(Self)
    }

    /// Forgets all flows, any of which may have packets from until `now`. So must the hosts.
    pub(super) fn clear(&mut self, now: Nanos) {
        self.0.fill(Set {
            unrecorded: now,
            ..Set::default()
        });
    }

    #[inline(always)]
    pub(super) fn id(&self, hash: u64, host: u16) -> FlowId {
        FlowId {
            set: ((hash >> 32) as usize & self.0.len().wrapping_sub(1)) as u16,
            owner: ((hash as u32 | 1) << 16) | u32::from(host),
        }
    }

    /// The flow's entry. If it can have none, its packet must go to Classic.
    #[inline(always)]
    pub(super) fn entry(
        &mut self,
        id: FlowId,
        hosts: &mut [Host],
        clock: LinkClock,
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<&mut Flow> {
        let set = self.0.get_mut(usize::from(id.set))?;
        match set.way_of(|flow| flow.owner == id.owner) {
            Some(way) => set.flows.get_mut(way),
            None => set.claim(id.owner, hosts, clock, now, queues),
        }
    }
}

impl Set {
    /// `position` would do, but where that is not inlined it keeps a check that can panic.
    #[inline(always)]
    fn way_of(&self, is_wanted: impl Fn(&Flow) -> bool) -> Option<usize> {
        (0..WAYS).find(|&way| self.flows.get(way).is_some_and(&is_wanted))
    }

    /// Takes an entry that is no longer used, or else one of the host that has most.
    #[inline(never)]
    fn claim(
        &mut self,
        owner: u32,
        hosts: &mut [Host],
        clock: LinkClock,
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<&mut Flow> {
        let place = |owner: u32| usize::from(owner as u16);
        let entries = |owner| {
            hosts
                .get(place(owner))
                .map_or(0, |host| host.tenancy.entries)
        };
        let is_free = |flow: &Flow| {
            flow.owner == 0
                || !(flow.seen.is_since(now.since(TENURE), now) || flow.waits(now, queues))
        };
        let way = self.way_of(is_free).or_else(|| {
            let (way, most) = self
                .flows
                .iter()
                .map(|flow| entries(flow.owner))
                .enumerate()
                .max_by_key(|&(_, n)| n)?;
            (most > entries(owner).saturating_add(1)).then_some(way)
        });
        let Some(flow) = way.and_then(|way| self.flows.get_mut(way)) else {
            (
                self.unrecorded,
                hosts.get_mut(place(owner))?.tenancy.unrecorded,
            ) = (now, now);
            return None;
        };
        if flow.owner != 0 {
            let former = &mut hosts.get_mut(place(flow.owner))?.tenancy;
            former.entries = former.entries.saturating_sub(1);
            if flow.waits(now, queues) {
                (self.unrecorded, former.unrecorded) = (now, now);
            }
        }
        let tenancy = &mut hosts.get_mut(place(owner))?.tenancy;
        tenancy.entries = tenancy.entries.saturating_add(1);
        let queued = Moment::of(self.unrecorded.min(tenancy.unrecorded));
        *flow = Flow {
            owner,
            allowance: Allowance::unused(clock),
            seen: queued,
            queued,
        };
        Some(flow)
    }
}
