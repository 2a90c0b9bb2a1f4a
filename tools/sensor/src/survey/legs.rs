// SPDX-License-Identifier: GPL-2.0

//! A bounded table of the legs that are being timed. It knows each only by a keyed hash.

use super::sampler::Sampler;
use super::sequence::{Sequence, Transmission};
use super::sighting::Sighting;
use super::tally::{Sample, SideTally, Tally};
use crate::connection::Connection;
use crate::packet::{Segment, Transport};
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

const MAX_LEGS: usize = 8192;
/// The table begins anew after so many packets. Each leaves at most 32 bytes in it, which bounds the memory.
const MAX_PACKETS: u32 = 1 << 20;
/// About as many packets as can wait in the shaper, of those that are drawn.
const FINGERPRINTS: usize = 1 << 14;

/// The caller's number for a subscriber or a host.
pub type Owner = u64;

/// What a device is to a packet that passes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    /// It leads to the packet's owner.
    Near {
        /// Whose the packet is.
        owner: Owner,
        /// The device on which the owner's far legs must be timed, as it has a qdisc of ours.
        uplink: Option<u32>,
    },
    /// It may lead to the Internet. If it has an owner, that gets all which came from no other.
    Far(Option<Owner>),
    /// Nothing is to be learnt on it.
    Ignored,
}

/// Knows the shaper's devices, and its subscribers or hosts.
pub trait Directory {
    /// Where a packet is.
    fn place(&self, sighting: &Sighting) -> Place;
    /// The devices that only repeat another's packets.
    fn ifbs(&self) -> &[u32];
}

#[derive(Default)]
struct Leg {
    owner: Owner,
    /// The devices on which it is sent and received. On any other, such as a bridge or a VLAN, a packet is a copy.
    devices: [Option<u32>; 2],
    connection: Connection,
    sampler: Sampler,
    /// Of what is sent, and of what is received.
    sequences: [Sequence; 2],
}

impl Leg {
    /// Only a repeat shows a loss beyond the device that sends, and only a hole one before the device that receives.
    /// The shaper's own drops show as neither.
    fn is_lost(&mut self, segment: &Segment, is_sent: bool, now: f64) -> bool {
        let kind = self.sequences[usize::from(!is_sent)].see(segment.sequence, segment.length, now);
        kind == if is_sent {
            Transmission::Repeated
        } else {
            Transmission::Late
        }
    }

    fn see(&mut self, transport: &Transport, is_sent: bool, now: f64) -> Option<Sample> {
        let trip = match (transport, is_sent) {
            (Transport::Segment(segment), true) => {
                self.connection.send(segment, now);
                return None;
            }
            (Transport::Probe(probe), true) => {
                self.connection.send_probe(probe, now);
                return None;
            }
            (Transport::Segment(segment), false) => self.connection.receive(segment, now),
            (Transport::Probe(probe), false) => self.connection.receive_probe(probe, now),
        };
        let has_data = matches!(transport, Transport::Segment(it) if it.length > 0);
        self.sampler.hear(trip, has_data, now)
    }
}

pub struct Legs {
    secret: RandomState,
    legs: HashMap<u64, Leg>,
    packets: u32,
    /// Packets that came from an owner, by what NAT leaves unchanged. They tell whose a far leg is.
    fingerprints: Vec<(u64, Place)>,
    tallies: HashMap<Owner, Tally>,
}

impl Default for Legs {
    fn default() -> Self {
        Self {
            secret: RandomState::new(),
            legs: HashMap::new(),
            packets: 0,
            fingerprints: vec![(0, Place::Ignored); FINGERPRINTS],
            tallies: HashMap::new(),
        }
    }
}

impl Legs {
    /// For when packets have been missed.
    pub fn forget(&mut self) {
        self.legs.clear();
        self.packets = 0;
    }

    pub fn take(&mut self) -> HashMap<Owner, Tally> {
        std::mem::take(&mut self.tallies)
    }

    fn tally(&mut self, owner: Owner, is_far: bool) -> &mut SideTally {
        &mut self.tallies.entry(owner).or_default()[usize::from(is_far)]
    }

    fn fingerprint(
        &mut self,
        sighting: &Sighting,
        transport: &Transport,
    ) -> (u64, &mut (u64, Place)) {
        let numbers = match *transport {
            Transport::Segment(segment) => (segment.ports[1], segment.sequence),
            Transport::Probe(probe) => (probe.identifier, probe.sequence.into()),
        };
        let hash = self
            .secret
            .hash_one((sighting.packet.addresses[1], numbers));
        (hash, &mut self.fingerprints[hash as usize % FINGERPRINTS])
    }

    /// None for a probe of the other end's, which times nothing on this side.
    fn key(&self, sighting: &Sighting, transport: &Transport, is_far: bool) -> Option<u64> {
        let (mut addresses, is_sent) = (sighting.packet.addresses, sighting.packet.is_sent);
        addresses.rotate_left(usize::from(!is_sent));
        let (ports, is_probe) = match *transport {
            Transport::Segment(segment) if is_sent => (segment.ports, false),
            Transport::Segment(segment) => ([segment.ports[1], segment.ports[0]], false),
            Transport::Probe(probe) if probe.is_reply == is_sent => return None,
            Transport::Probe(probe) => ([probe.identifier, probe.request as u16], true),
        };
        Some(self.secret.hash_one((addresses, ports, is_probe, is_far)))
    }

    pub fn see(&mut self, sighting: &Sighting, place: Place) -> Option<()> {
        let (packet, now) = (&sighting.packet, sighting.time);
        let is_far = matches!(place, Place::Far(_));
        let direction = usize::from(packet.is_sent == is_far);
        let count_ecn = |tally: &mut SideTally| {
            tally.ecn[direction][usize::from(packet.ecn.0)] += packet.length as u64
        };
        if let Place::Near { owner, .. } = place {
            count_ecn(self.tally(owner, false));
        }
        let transport = packet.transport.as_ref()?;
        // The owner of a leg that is sent on, and the device that its answers must come in by.
        let (mut owner, mut uplink, mut fallback) = (None, None, None);
        match (place, packet.is_sent) {
            (Place::Ignored, _) => return None,
            (Place::Near { owner: near, .. }, true) => owner = Some(near),
            (Place::Near { .. }, false) => {
                let (hash, slot) = self.fingerprint(sighting, transport);
                *slot = (hash, place);
            }
            (Place::Far(line), true) => {
                (fallback, uplink) = (line, line.map(|_| sighting.ifindex));
                let (hash, &mut (known, origin)) = self.fingerprint(sighting, transport);
                if let (
                    true,
                    Place::Near {
                        owner: near,
                        uplink,
                    },
                ) = (hash == known, origin)
                {
                    owner = Some(near).filter(|_| uplink.is_none_or(|it| it == sighting.ifindex));
                }
            }
            (Place::Far(_), false) => {}
        }
        let key = self.key(sighting, transport, is_far)?;
        if self.packets >= MAX_PACKETS || self.legs.len() >= MAX_LEGS {
            self.forget();
        }
        self.packets += 1;
        let fresh = |owner| Leg {
            owner,
            devices: [None, uplink],
            ..Leg::default()
        };
        // An answer begins no leg.
        let leg = match owner.or(fallback) {
            Some(owner) => self.legs.entry(key).or_insert_with(|| fresh(owner)),
            None => self.legs.get_mut(&key)?,
        };
        if *leg.devices[usize::from(!packet.is_sent)].get_or_insert(sighting.ifindex)
            != sighting.ifindex
        {
            return None;
        }
        leg.owner = owner.unwrap_or(leg.owner);
        let mut data = None;
        if let Transport::Segment(segment) = transport {
            if packet.is_sent && leg.connection.is_replaced_by(segment) {
                *leg = fresh(leg.owner);
                leg.devices[0] = Some(sighting.ifindex);
            }
            // A keep-alive repeats one byte, and a SYN or a FIN has none.
            data = (segment.length > 1)
                .then(|| (segment.length, leg.is_lost(segment, packet.is_sent, now)));
        }
        let (sample, owner) = (leg.see(transport, packet.is_sent, now), leg.owner);
        let tally = self.tally(owner, is_far);
        tally.samples.extend(sample);
        if let Some((length, is_lost)) = data {
            tally.losses[direction].count(length, is_lost);
        }
        if is_far {
            count_ecn(tally);
        }
        Some(())
    }
}
