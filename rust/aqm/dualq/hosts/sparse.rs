// SPDX-License-Identifier: GPL-2.0

//! Sends the packets of thin Classic flows first, and unsignalled (RFC 9331 5.4.1.1).
//!
//! They have a FIFO of their own with strict priority. In L, the scheduler could let a later
//! Classic packet of the same flow overtake them, and a flood in L would hold them up.
//!
//! A packet may use it if its flow has nothing waiting in Classic, and if its flow, its host and
//! all thin flows together are each within a share of the link.

use super::allowance::{Allowance, LinkClock};
use super::flows::{FlowId, Flows, Moment};
use super::{fifo_of, Host};
use crate::aqm::packet::Packet;
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{count, Bytes, Nanos};

/// How much of an allowance may be in use: some forty small packets.
const BURST: u32 = 16 << 10;
/// A host's thin flows get a third of the link, and those of all hosts half.
const HOST_WEIGHT: u32 = 3;
const TOTAL_WEIGHT: u32 = 2;
const SMALL: Bytes = Bytes(512);
/// Larger packets hold the small ones up, so a host's get a 32nd of the link, and two at once.
const LARGE_WEIGHT: u32 = 32;
const LARGE_BURST: u32 = 3 * BURST;
/// No larger packet or aggregate is thin.
const LARGEST: Bytes = Bytes(2048);
/// What a link that has fallen idle counts as having sent.
const IDLE_CREDIT: u32 = 4096;
const MOST_DEFERRED: Bytes = Bytes(8 << 10);

/// The FIFOs of thin flows, by their numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Is served first.
    Thin = 2,
    /// Is served next, once the packets that were in Classic before it have left.
    ///
    /// A call whose packets come closer together than Classic's delay always has one waiting there.
    /// Having once fallen in, as after a large handshake, it could get out in no other way.
    Deferred = 3,
}

/// One host's allowances, by the size of the packets.
#[derive(Clone, Debug, Default)]
pub(super) struct Shares {
    small: Allowance,
    large: Allowance,
}

/// The one flow that is on its way out of Classic.
#[derive(Clone, Copy, Default)]
struct Escape {
    flow: FlowId,
    host: u16,
    began: Nanos,
    /// Whether it has sent nothing to Classic since.
    is_open: bool,
}

/// What became of Classic packets since the last reset.
#[derive(Clone, Debug, Default)]
pub struct Counters {
    /// Those that were sent first.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Those of thin flows that stayed in Classic, as a share was used up.
    pub over_share: u64,
    /// Those that stayed there because the table of flows was full.
    pub unrecorded: u64,
}

/// The flows and the allowances.
pub struct Sparse<P: Platform> {
    flows: Flows<P>,
    clock: LinkClock,
    total: Allowance,
    escape: Escape,
    /// What has happened.
    pub counters: Counters,
}

/// A flow of small packets may have a third of the link, and one of full frames a sixtieth, so
/// that bulk flows do not pass for thin where there are many.
#[inline(always)]
fn flow_cost(length: Bytes) -> u32 {
    let size = length.min(LARGEST).0 >> 7;
    length
        .0
        .saturating_mul((size.wrapping_mul(size) >> 1).wrapping_add(3))
}

impl<P: Platform> Sparse<P> {
    pub(super) fn new(hosts: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            flows: Flows::new(hosts.max(16).checked_next_power_of_two().ok_or(NoMemory)?)?,
            clock: LinkClock::default(),
            total: Allowance::default(),
            escape: Escape::default(),
            counters: Counters::default(),
        })
    }

    /// Forgets all flows, any of which may have packets from until `now`.
    pub(super) fn clear(&mut self, now: Nanos) {
        self.flows.clear(now);
        (self.total, self.escape, self.counters) = Default::default();
    }

    /// Decides on a Classic packet, whose host may or may not have room in its own share.
    #[inline(always)]
    pub(super) fn lane(
        &mut self,
        (hash, length): (u64, Bytes),
        (place, has_share): (u16, bool),
        hosts: &mut [Host],
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<Lane> {
        if queues.held() == 0 {
            self.clock.0 = self.clock.0.wrapping_add(IDLE_CREDIT);
        }
        let (id, clock, moment) = (self.flows.id(hash, place), self.clock, Moment::of(now));
        let is_deferring = queues.length_of(Lane::Deferred as usize) != 0;
        let is_escaping = is_deferring && self.escape.flow == id;
        let mut lane = None;
        if let Some(flow) = self.flows.entry(id, hosts, clock, now, queues) {
            if flow.allowance.used(clock) <= BURST && length <= LARGEST {
                // Flows that are thin already keep their place when newcomers use the shares up.
                let room = if flow.seen == flow.queued {
                    BURST
                } else {
                    BURST << 1
                };
                let shares = &mut hosts.get_mut(usize::from(place))?.thin;
                let (own, own_room, weight) = match length <= SMALL {
                    true => (&mut shares.small, room, HOST_WEIGHT),
                    false => (&mut shares.large, LARGE_BURST, LARGE_WEIGHT),
                };
                if !has_share || own.used(clock) > own_room || self.total.used(clock) > room << 1 {
                    count(&mut self.counters.over_share, 1u8);
                } else if is_escaping {
                    let has_room = queues.bytes_of(Lane::Deferred as usize) < MOST_DEFERRED;
                    lane = (self.escape.is_open && has_room).then_some(Lane::Deferred);
                } else if !flow.waits(now, queues) {
                    lane = Some(Lane::Thin);
                } else if !is_deferring && flow.queued != moment && length <= SMALL {
                    self.escape = Escape {
                        flow: id,
                        host: place,
                        began: now,
                        is_open: true,
                    };
                    lane = Some(Lane::Deferred);
                }
                if lane.is_some() {
                    own.spend(length.0.wrapping_mul(weight), clock);
                    self.total.spend(length.0.wrapping_mul(TOTAL_WEIGHT), clock);
                }
            }
            flow.allowance.spend(flow_cost(length), clock);
            flow.seen = moment;
            if lane.is_none() {
                flow.queued = moment;
            }
        } else {
            count(&mut self.counters.unrecorded, 1u8);
        }
        self.escape.is_open &= !is_escaping || lane.is_some();
        lane
    }

    /// Takes the next packet of a thin flow, if one may go.
    #[inline(always)]
    pub(super) fn pop<Q: Queues>(&mut self, queues: &mut Q) -> Option<Q::Packet> {
        let Escape { host, began, .. } = self.escape;
        let lane = if queues.length_of(Lane::Thin as usize) != 0 {
            Lane::Thin
        } else if queues.length_of(Lane::Deferred as usize) != 0
            && queues
                .head_arrival_of(fifo_of(host, Queue::Classic))
                .is_none_or(|head| head >= began)
        {
            Lane::Deferred
        } else {
            return None;
        };
        let packet = queues.pop_from(lane as usize)?;
        count(&mut self.counters.packets, packet.segments());
        count(&mut self.counters.bytes, packet.charge());
        Some(packet)
    }

    /// Must follow every packet that is sent, from any queue.
    #[inline(always)]
    pub(super) fn sent(&mut self, length: Bytes) {
        self.clock.0 = self.clock.0.wrapping_add(length.0);
    }
}
