// SPDX-License-Identifier: GPL-2.0

//! Gives each address a place in the table of hosts.
//!
//! A host keeps its place until it has been silent for a while, so a flood of addresses pushes
//! nobody out. Those that find none share the first.

use super::address::Address;
use super::{Host, HostQueues, POOL};
use crate::aqm::hash::FlowHasher;
use crate::aqm::queues::Queues;
use crate::aqm::units::{Nanos, Probability};

const TENURE: Nanos = Nanos::SECOND;
/// How many places a packet of an unknown host looks at. The next one goes on from there.
const TRIES: usize = 8;

/// A host's entry. Places are also the hash table's buckets, and [`POOL`] ends a chain.
#[derive(Clone, Debug, Default)]
pub(super) struct Listing {
    pub(super) address: Address,
    /// When it last had a packet, if ever.
    pub(super) seen: Nanos,
    /// The next in its chain.
    next: u16,
    /// The first in this bucket's chain.
    first: u16,
}

#[derive(Default)]
pub(super) struct Directory {
    /// The last place that was looked at for a newcomer.
    hand: u16,
}

#[inline(always)]
fn bucket(hasher: &FlowHasher, address: Address, hosts: &[Host]) -> usize {
    Probability(hasher.words(address.0) as u32).of(hosts.len().saturating_sub(1) as u32) as usize
}

impl Directory {
    /// The address's place, or [`POOL`].
    #[inline(always)]
    pub(super) fn find(
        &mut self,
        hosts: &mut [Host],
        hasher: &FlowHasher,
        address: Address,
        now: Nanos,
        queues: &impl Queues,
    ) -> u16 {
        let bucket = bucket(hasher, address, hosts);
        let mut place = hosts.get(bucket).map_or(POOL, |host| host.listing.first);
        while let Some(host) = hosts.get(usize::from(place)).filter(|_| place != POOL) {
            if host.listing.address == address {
                return place;
            }
            place = host.listing.next;
        }
        self.claim(hosts, hasher, address, now, queues)
            .unwrap_or(POOL)
    }

    #[inline(never)]
    fn claim(
        &mut self,
        hosts: &mut [Host],
        hasher: &FlowHasher,
        address: Address,
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<u16> {
        let place = (0..TRIES).find_map(|_| {
            let next = self.hand.wrapping_add(1);
            self.hand = if usize::from(next) < hosts.len() {
                next
            } else {
                1
            };
            let host = hosts.get(usize::from(self.hand))?;
            let seen = host.listing.seen;
            let is_free = seen == Nanos::ZERO
                || (now.since(seen) > TENURE && HostQueues::new(queues, self.hand).is_empty());
            is_free.then_some(self.hand)
        })?;
        unlink(hosts, hasher, place);
        let first = &mut hosts.get_mut(bucket(hasher, address, hosts))?.listing.first;
        let next = core::mem::replace(first, place);
        let host = hosts.get_mut(usize::from(place))?;
        (host.listing.address, host.listing.next) = (address, next);
        host.start_afresh();
        Some(place)
    }
}

/// Takes a place out of its chain, if it is in one.
fn unlink(hosts: &mut [Host], hasher: &FlowHasher, place: u16) -> Option<()> {
    let Listing { address, next, .. } = hosts.get(usize::from(place))?.listing;
    let mut link = &mut hosts.get_mut(bucket(hasher, address, hosts))?.listing.first;
    while *link != place {
        let following = Some(*link).filter(|&following| following != POOL)?;
        link = &mut hosts.get_mut(usize::from(following))?.listing.next;
    }
    *link = next;
    Some(())
}
