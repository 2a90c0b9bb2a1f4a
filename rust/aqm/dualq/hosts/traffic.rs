// SPDX-License-Identifier: GPL-2.0

//! A packet's way through the hosts' queues.

use super::address::Address;
use super::view::HostQueues;
use super::{Host, Hosts, Lane, POOL};
use crate::aqm::dualq::classify::{Class, Route};
use crate::aqm::dualq::dequeue::Served;
use crate::aqm::dualq::{Placement, Stages};
use crate::aqm::flow::FlowKey;
use crate::aqm::header::Ip;
use crate::aqm::packet::{Frame, Packet, Stamp};
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Conntrack, Dequeue, Enqueue, Loss, Queue, Queues};
use crate::aqm::units::{count, Bytes, Nanos};

/// Roughly the memory of so many packets and bytes.
fn footprint(packets: u32, bytes: Bytes) -> u64 {
    (u64::from(packets) << 9).wrapping_add(bytes.into())
}

fn holding(queues: &impl Queues, place: u16) -> u64 {
    let own = HostQueues::new(queues, place);
    footprint(
        own.length(Queue::L)
            .wrapping_add(own.length(Queue::Classic)),
        own.backlog(),
    )
}

impl Host {
    #[inline(always)]
    fn count_sent(&mut self, packet: &impl Packet) {
        count(&mut self.counters.packets, packet.segments());
        count(&mut self.counters.bytes, packet.charge());
    }

    #[inline(always)]
    fn count_drops(&mut self, packets: u32) {
        self.counters.drops = self.counters.drops.wrapping_add(packets);
    }
}

impl<P: Platform> Hosts<P> {
    /// Finds a packet's host, and whether it is a thin flow's. One in a class stays where that says.
    #[inline(never)]
    pub(in crate::aqm::dualq) fn place<Q: Conntrack>(
        &mut self,
        packet: &Q::Packet,
        ip: Option<Ip>,
        route: Route,
        class: Option<Class>,
        now: Nanos,
        queues: &mut Q,
    ) -> Placement {
        let mut place = POOL;
        if let Some((ip, side)) = ip.zip(self.side) {
            let address = Address::of(packet, ip, side, self.nat, queues);
            place = self
                .directory
                .find(&mut self.table, &self.hasher, address, now, queues);
            count(&mut self.counters.pooled, place == POOL);
        }
        let mut lane = None;
        if let Some(host) = self.table.get_mut(usize::from(place)) {
            host.listing.seen = now;
            if let (Some(sparse), Queue::Classic, None) = (&mut self.sparse, route.queue(), class) {
                // A tunnel counts as one flow, whatever is inside: its peer may not bear reordering.
                let flow = match ip {
                    Some(ip) => self.hasher.flow(&FlowKey::of(packet, ip)),
                    None => self.hasher.words([packet.protocol().into()]),
                };
                let has_share = self.round.allows_thin(&host.turn);
                lane = sparse.lane(
                    (flow, packet.charge()),
                    (place, has_share),
                    &mut self.table,
                    now,
                    queues,
                );
            }
        }
        Placement {
            route: if lane.is_some() { route.thin() } else { route },
            host: place,
            lane,
        }
    }

    /// Queues or drops a packet that has been placed.
    #[inline(never)]
    pub(in crate::aqm::dualq) fn admit<Q: Enqueue>(
        &mut self,
        stages: &mut Stages<P>,
        packet: Q::Packet,
        placement: Placement,
        now: Nanos,
        queues: &mut Q,
    ) {
        if !queues.has_room(&packet) {
            self.make_room(stages, &packet, placement, now, queues);
        }
        let Placement {
            route,
            host: place,
            lane,
        } = placement;
        let Some(host) = self.table.get_mut(usize::from(place)) else {
            return stages.refuse(packet, route, Loss::Limit, queues);
        };
        stages.overload.longest = stages.overload.longest.max(queues.held());
        self.round
            .fit(stages.largest_whole().max(stages.frame.times(1)));
        self.round.join(place, &mut host.turn, now);

        let mut own = HostQueues::new(queues, place);
        match lane {
            None => {
                stages.admit(&mut host.pair, packet, route, now, &mut own);
                if route.queue() == Queue::L {
                    self.round.hurry(place, &mut host.turn);
                }
            }
            Some(lane) if stages.admits(&packet, false, now, &own) => {
                self.round.charge(&mut host.turn, packet.charge());
                host.count_sent(&packet);
                stages.note_arrival(&packet, route, now, &own);
                stages.counters.of_mut(Queue::L).queued();
                own.push_to(
                    lane as usize,
                    packet,
                    Stamp {
                        arrival: now,
                        metadata: route.0,
                    },
                );
            }
            Some(_) => stages.refuse(packet, route, Loss::Limit, &mut own),
        }
        host.count_drops(own.drops);
    }

    /// Drops from the host that holds most, while that is more than the packet's own would hold.
    #[cold]
    #[inline(never)]
    fn make_room<Q: Enqueue>(
        &mut self,
        stages: &mut Stages<P>,
        packet: &Q::Packet,
        placement: Placement,
        now: Nanos,
        queues: &mut Q,
    ) {
        let own = if placement.lane.is_some() {
            0
        } else {
            holding(queues, placement.host)
        };
        let own = own.wrapping_add(footprint(1, packet.charge()));
        while !queues.has_room(packet) {
            let Some(place) = self
                .fullest(queues)
                .filter(|&place| holding(queues, place) > own)
            else {
                return;
            };
            if let Some((pair, theirs)) = self.enter(place, queues) {
                stages.advance(pair, now, &theirs);
            }
            let Some(oldest) = self.take_from(place, queues) else {
                return;
            };
            count(&mut self.counters.pushed_out, oldest.segments());
            stages.push_out(oldest, queues);
        }
    }

    fn fullest(&self, queues: &impl Queues) -> Option<u16> {
        self.round
            .members()
            .max_by_key(|&place| holding(queues, place))
    }

    /// The oldest packet of a host's longer queue, to be dropped.
    fn take_from<Q: Queues>(&mut self, place: u16, queues: &mut Q) -> Option<Q::Packet> {
        let mut own = HostQueues::new(queues, place);
        let queue = match own.length(Queue::L) > own.length(Queue::Classic) {
            true => Queue::L,
            false => Queue::Classic,
        };
        let packet = own.pop(queue)?;
        if let Some(host) = self.table.get_mut(usize::from(place)) {
            host.count_drops(packet.segments());
        }
        Some(packet)
    }

    /// The packet to drop when a limit has been lowered.
    pub(in crate::aqm::dualq) fn give_up<Q: Queues>(
        &mut self,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        self.fullest(queues)
            .and_then(|place| self.take_from(place, queues))
            .or_else(|| queues.pop_from(Lane::Deferred as usize))
            .or_else(|| queues.pop_from(Lane::Thin as usize))
    }

    /// Takes the next packet to send. There is one if any wait.
    #[inline(never)]
    pub(in crate::aqm::dualq) fn dequeue<Q: Dequeue>(
        &mut self,
        stages: &mut Stages<P>,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        let packet = loop {
            // This comes first even for a thin flow, since going round is what pays debts.
            let due = self.round.due(&mut self.table, now, queues);
            if let Some(packet) = self.sparse.as_mut().and_then(|sparse| sparse.pop(queues)) {
                stages.note_departure::<false, Q>(&packet, Queue::L, now, queues);
                break packet;
            }
            let place = self.round.ahead(&mut self.table, queues).or(due)?;
            let host = self.table.get_mut(usize::from(place))?;
            let mut own = HostQueues::new(&mut *queues, place);
            own.lead = self.round.lead(&host.turn);
            stages.advance(&mut host.pair, now, &own);
            let sent = match stages.serve_any(&mut host.pair, now, &mut own) {
                Served::Sent(packet) => Some(packet),
                Served::Condemned(departure, loss) => {
                    stages.drop_or_spare(&mut host.pair, departure, loss, now, &mut own)
                }
                Served::Nothing => return None,
            };
            let Some(packet) = sent else {
                host.count_drops(own.drops);
                continue;
            };
            self.round.charge(&mut host.turn, packet.charge());
            host.count_sent(&packet);
            break packet;
        };
        if let Some(sparse) = &mut self.sparse {
            sparse.sent(packet.charge());
        }
        Some(packet)
    }
}
