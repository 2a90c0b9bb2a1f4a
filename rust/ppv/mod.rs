// SPDX-License-Identifier: GPL-2.0

//! Per Packet Value: an edge gives each packet a value by the operator's policy, and a bottleneck
//! that knows nothing of flows sheds the lowest values first.
//!
//! The paper has a simulator's packets, and gives its functions as a picture. So the header fields, the
//! coding of values, the built-in functions' numbers, the marker's average and table, and the measuring
//! of capacity are ours. So are these:
//!
//! - An arrival pushes out lower values only if that makes room for all of it.
//! - After an overflow, packets are dropped in place of marked (RFC 7567 4.2.1).
//! - PVPIE's window has 1,024 bins, and its constants are those of PIE in a public ns-3 model.

#![forbid(unsafe_code)]

pub mod carrier;
pub mod control;
pub mod csaqm;
pub mod marker;
pub mod pvpie;
pub mod stats;
pub mod tally;
pub mod tvf;
pub mod unvalued;

use crate::common::header::{set_ce, Ecn, Ip};
use crate::common::packet::{Packet, Stamp};
use crate::common::platform::Platform;
use crate::common::queues::{Dequeue, Enqueue, Loss, Queues};
use crate::common::units::{count, Nanos};
use carrier::Carrier;
use csaqm::Csaqm;
use marker::Marker;
use pvpie::PvPie;
use unvalued::Unvalued;

/// The one FIFO.
pub const FIFO: usize = 0;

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
    /// The value of a packet that has none, or zero to leave that to `unvalued`.
    pub default_value: Value,
    /// What is known of such packets.
    pub unvalued: P::Boxed<Unvalued>,
    /// The queue's discipline.
    pub bottleneck: Bottleneck<P>,
    /// What has happened.
    pub counters: Counters,
}

impl<P: Platform> Node<P> {
    /// Queues or drops a packet, which a filter may have put in a marker's `class`.
    #[inline(always)]
    pub fn enqueue<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        class: Option<u16>,
        now: Nanos,
        queues: &mut Q,
    ) {
        // At a core CSAQM node, most packets have a value and room.
        if let (None, Bottleneck::Csaqm(csaqm), true) =
            (&self.marker, &mut self.bottleneck, queues.has_room(&packet))
        {
            let value = Ip::find_linear(&packet, |ip| self.carrier.read(&packet, ip));
            if let Some(value) =
                value.filter(|&value| csaqm.admit_if_roomy(value, packet.pkt_len()))
            {
                return push(packet, value, now, queues);
            }
        }
        queues.out_of_line(
            #[inline(always)]
            move |queues| self.admit(packet, class, now, queues),
        );
    }

    /// As [`Node::enqueue`], without its fast path.
    #[inline(always)]
    pub fn admit<Q: Enqueue>(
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
            if pie.arrives(value, packet.pkt_len(), now, queues)
                && !(pie.ecn && self.mark(&mut packet))
            {
                return self.discard(packet, Loss::Aqm, queues);
            }
        }
        let has_room = queues.has_room(&packet);
        let admitted = match &mut self.bottleneck {
            Bottleneck::Csaqm(csaqm) if has_room => csaqm.admit(value, packet.pkt_len()),
            Bottleneck::Csaqm(csaqm) => {
                csaqm.overflowed();
                false
            }
            _ => has_room,
        };
        match admitted {
            true => push(packet, value, now, queues),
            false => self.discard(packet, Loss::Limit, queues),
        }
    }

    /// `None` if the packet must not go on: it holds its sender's value and cannot be written to.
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
            return Some(
                carried.unwrap_or_else(|| self.unvalued.value(packet, self.default_value, now)),
            );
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
    pub fn dequeue<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        loop {
            let mut packet = queues.pop_from(FIFO)?;
            let (stamp, length) = (packet.stamp(), packet.pkt_len());
            let value = Value(stamp.metadata as u16);
            if let Bottleneck::Csaqm(csaqm) = &mut self.bottleneck {
                let pushed_out = csaqm.remove(value, length);
                if pushed_out
                    || (value < csaqm.threshold_value(now)
                        && (csaqm.is_overloaded() || !self.mark(&mut packet)))
                {
                    let segments = packet.segments();
                    let (loss, counter) = match pushed_out {
                        true => (Loss::Limit, &mut self.counters.drops_pushout),
                        false => (Loss::Aqm, &mut self.counters.drops_aqm),
                    };
                    let Err(last) = queues.discard(packet, loss) else {
                        count(counter, segments);
                        continue;
                    };
                    packet = last;
                }
            }
            match &mut self.bottleneck {
                Bottleneck::Csaqm(csaqm) => csaqm.sent(now, length, queues.length_of(FIFO) != 0),
                Bottleneck::PvPie(pie) => pie.meter.sent(now, length, queues.length_of(FIFO) != 0),
                Bottleneck::None => {}
            }
            count(&mut self.counters.forwarded_packets, packet.segments());
            count(&mut self.counters.forwarded_bytes, length);
            count(
                &mut self.counters.delay_sum,
                now.since(stamp.arrival)
                    .0
                    .wrapping_mul(packet.segments().into()),
            );
            return Some(packet);
        }
    }

    #[inline(never)]
    fn mark(&mut self, packet: &mut impl Packet) -> bool {
        let marked = Ip::find(packet)
            .is_some_and(|ip| ip.ecn() != Ecn::NOT_ECT && set_ce(packet, ip.offset, ip.v6));
        count(
            &mut self.counters.marks,
            if marked { packet.segments() } else { 0 },
        );
        marked
    }

    fn discard<Q: Queues>(&mut self, packet: Q::Packet, loss: Loss, queues: &mut Q) {
        count(
            if loss == Loss::Limit {
                &mut self.counters.drops_limit
            } else {
                &mut self.counters.drops_aqm
            },
            packet.segments(),
        );
        let _ = queues.discard(packet, loss);
    }

    /// Takes the oldest packet out of the queue and out of the bottleneck's accounts.
    fn withdraw<Q: Dequeue>(&mut self, queues: &mut Q) -> Option<Q::Packet> {
        let packet = queues.pop_from(FIFO)?;
        match &mut self.bottleneck {
            Bottleneck::Csaqm(csaqm) => {
                csaqm.remove(Value(packet.stamp().metadata as u16), packet.pkt_len());
                csaqm.meter.interrupt();
            }
            Bottleneck::PvPie(pie) => pie.meter.interrupt(),
            Bottleneck::None => {}
        }
        Some(packet)
    }

    /// Drops the oldest packets until the limits hold.
    pub fn trim(&mut self, queues: &mut impl Dequeue) {
        while let Some(packet) = queues.over_limit().then(|| self.withdraw(queues)).flatten() {
            self.discard(packet, Loss::Limit, queues);
        }
    }

    /// Frees the packets, and forgets all but the settings and the flows' rates, which age.
    pub fn reset(&mut self, queues: &mut impl Dequeue) {
        while self.withdraw(queues).is_some() {}
        self.counters = Counters::default();
        match &mut self.bottleneck {
            Bottleneck::Csaqm(csaqm) => csaqm.reset(),
            Bottleneck::PvPie(pie) => pie.reset(),
            Bottleneck::None => {}
        }
    }
}

fn push<Q: Enqueue>(packet: Q::Packet, value: Value, now: Nanos, queues: &mut Q) {
    let stamp = Stamp {
        arrival: now,
        metadata: value.0.into(),
    };
    queues.push_to(FIFO, packet, stamp);
}

/// The age of the oldest packet.
fn sojourn(queues: &impl Queues, now: Nanos) -> Nanos {
    now.since(queues.head_arrival_of(FIFO).unwrap_or(now))
}
