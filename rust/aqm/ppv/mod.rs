// SPDX-License-Identifier: GPL-2.0

//! Per Packet Value: an edge gives each packet a value by the operator's policy, and a bottleneck
//! that knows nothing of flows sheds the lowest values first.

pub mod carrier;
pub mod csaqm;
pub mod marker;
pub mod pvpie;
pub mod tally;
pub mod tvf;

use super::header::{set_ce, Ecn, Ip};
use super::host::{Intake, Lane, Loss, Outlet, Packet, Platform, Queues, Stamp};
use super::units::{count, Bytes, Nanos};
use carrier::Carrier;
use csaqm::Csaqm;
use marker::Marker;
use pvpie::PvPie;

/// The one FIFO.
pub const LANE: Lane = Lane::Classic;

/// A packet's value, on the logarithmic scale of [`tvf::code`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Value(pub u16);

/// What a node does with values.
pub enum Bottleneck<P: Platform> {
    /// Only writes them into the packets, for a bottleneck further on.
    None,
    /// CSAQM.
    Csaqm(Csaqm<P>),
    /// PVPIE.
    PvPie(PvPie<P>),
}

/// Counts since the last reset.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct Counters {
    pub forwarded_packets: u64,
    pub forwarded_bytes: u64,
    pub delay_sum: u64,
    pub marks: u64,
    pub drops_limit: u64,
    pub drops_aqm: u64,
    pub drops_pushout: u64,
    /// Packets that came without a value, and got the default.
    pub unmarked: u64,
    /// Packets that had no room for their value.
    pub uncarried: u64,
}

/// An edge, a bottleneck, or both.
pub struct Node<P: Platform> {
    /// Present at an edge.
    pub marker: Option<Marker<P>>,
    /// How values travel between nodes.
    pub carrier: Carrier,
    /// The value of a packet that has none.
    pub default_value: Value,
    /// The queue's discipline.
    pub bottleneck: Bottleneck<P>,
    /// What has happened.
    pub counters: Counters,
}

impl<P: Platform> Node<P> {
    /// The usual arrival at a core CSAQM node, made cheap: a packet that has a value and room.
    /// Returns its note, or else leaves it to [`Node::enqueue`].
    #[inline(always)]
    pub fn wave_through(&mut self, packet: &impl Packet) -> Option<u32> {
        let (None, Bottleneck::Csaqm(csaqm)) = (&self.marker, &mut self.bottleneck) else {
            return None;
        };
        let value = Ip::glance(packet, |ip| self.carrier.read(packet, ip))?;
        csaqm
            .admit_if_roomy(value, packet.charge())
            .then_some(value.0.into())
    }

    /// Queues or drops a packet, which a filter may have put in a marker's `class`.
    #[inline(always)]
    pub fn enqueue<Q: Intake>(
        &mut self,
        mut packet: Q::Packet,
        class: Option<u16>,
        now: Nanos,
        queues: &mut Q,
    ) {
        let ip = Ip::find(&packet);
        let Some(value) = self.value_of(&mut packet, ip, class, now) else {
            return self.discard(packet, Loss::Limit, queues);
        };
        if let Bottleneck::PvPie(pie) = &mut self.bottleneck {
            if pie.arrives(value, packet.charge(), now, queues)
                && !(pie.ecn && self.mark(&mut packet))
            {
                return self.discard(packet, Loss::Aqm, queues);
            }
        }
        let admitted = queues.has_room(&packet)
            && match &mut self.bottleneck {
                Bottleneck::Csaqm(csaqm) => csaqm.admit(value, packet.charge()),
                _ => true,
            };
        match admitted {
            true => queues.push(
                LANE,
                packet,
                Stamp {
                    arrival: now,
                    note: value.0.into(),
                },
            ),
            false => self.discard(packet, Loss::Limit, queues),
        }
    }

    /// `None` if the packet must not go on: it holds its sender's value and cannot be written to.
    #[inline(always)]
    fn value_of(
        &mut self,
        packet: &mut impl Packet,
        ip: Option<Ip>,
        class: Option<u16>,
        now: Nanos,
    ) -> Option<Value> {
        let Some(marker) = &mut self.marker else {
            let carried = ip.and_then(|ip| self.carrier.read(packet, ip));
            count(&mut self.counters.unmarked, carried.is_none());
            return Some(carried.unwrap_or(self.default_value));
        };
        let value = marker.value(packet, ip, class, now);
        let claims_value = ip.is_some_and(|ip| self.carrier.flags(ip));
        if claims_value || matches!(self.bottleneck, Bottleneck::None) {
            let carried = ip.is_some_and(|ip| self.carrier.write(packet, ip, value));
            count(&mut self.counters.uncarried, !carried);
            if !carried && claims_value && !Carrier::erase(packet, ip?) {
                return None;
            }
        }
        Some(value)
    }

    /// Takes the next packet to send. A node that has packets always yields one.
    #[inline(always)]
    pub fn dequeue<Q: Outlet>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        loop {
            let mut packet = queues.pop(LANE)?;
            let (stamp, length) = (packet.stamp(), packet.charge());
            let value = Value(stamp.note as u16);
            if let Bottleneck::Csaqm(csaqm) = &mut self.bottleneck {
                if csaqm.remove(value, length) && !queues.is_empty() {
                    count(&mut self.counters.drops_pushout, 1u8);
                    queues.discard(packet, Loss::Limit);
                    continue;
                }
                if value < csaqm.threshold_value(now)
                    && !self.mark(&mut packet)
                    && !queues.is_empty()
                {
                    self.discard(packet, Loss::Aqm, queues);
                    continue;
                }
            }
            match &mut self.bottleneck {
                Bottleneck::Csaqm(csaqm) => csaqm.sent(now, length, !queues.is_empty()),
                Bottleneck::PvPie(pie) => pie.meter.sent(now, length, !queues.is_empty()),
                Bottleneck::None => {}
            }
            count(&mut self.counters.forwarded_packets, 1u8);
            count(&mut self.counters.forwarded_bytes, length);
            count(&mut self.counters.delay_sum, now.since(stamp.arrival).0);
            return Some(packet);
        }
    }

    #[inline(never)]
    fn mark(&mut self, packet: &mut impl Packet) -> bool {
        let marked = Ip::find(packet)
            .is_some_and(|ip| ip.ecn() != Ecn::NOT_ECT && set_ce(packet, ip.offset, ip.v6));
        count(&mut self.counters.marks, marked);
        marked
    }

    #[inline(always)]
    fn discard<Q: Queues>(&mut self, packet: Q::Packet, loss: Loss, queues: &mut Q) {
        count(
            if loss == Loss::Limit {
                &mut self.counters.drops_limit
            } else {
                &mut self.counters.drops_aqm
            },
            1u8,
        );
        queues.discard(packet, loss);
    }

    /// Takes the oldest packet out of the queue and out of the bottleneck's accounts.
    fn withdraw<Q: Outlet>(&mut self, queues: &mut Q) -> Option<Q::Packet> {
        let packet = queues.pop(LANE)?;
        match &mut self.bottleneck {
            Bottleneck::Csaqm(csaqm) => {
                csaqm.remove(Value(packet.stamp().note as u16), packet.charge());
                csaqm.meter.interrupt();
            }
            Bottleneck::PvPie(pie) => pie.meter.interrupt(),
            Bottleneck::None => {}
        }
        Some(packet)
    }

    /// Drops the oldest packets until the limits hold.
    pub fn trim(&mut self, queues: &mut impl Outlet) {
        while let Some(packet) = queues.over_limit().then(|| self.withdraw(queues)).flatten() {
            self.discard(packet, Loss::Limit, queues);
        }
    }

    /// Frees the packets, and forgets all but the settings and the flows' rates, which age.
    pub fn reset(&mut self, queues: &mut impl Outlet) {
        while self.withdraw(queues).is_some() {}
        self.counters = Counters::default();
        match &mut self.bottleneck {
            Bottleneck::Csaqm(csaqm) => csaqm.reset(),
            Bottleneck::PvPie(pie) => pie.reset(),
            Bottleneck::None => {}
        }
    }
}

/// The bytes in the one FIFO.
fn waiting(queues: &impl Queues) -> Bytes {
    queues.bytes(LANE)
}
