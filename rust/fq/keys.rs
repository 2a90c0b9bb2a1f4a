// SPDX-License-Identifier: GPL-2.0

//! The keys by which a packet finds its leaf and its host in the tree.
//!
//! They are 64 bits of a keyed hash, so two flows never share one by chance or by design.

use super::fragments::Fragments;
use super::host::{self, Side};
use super::load::Loads;
use super::tier::Rank;
use crate::common::flow::{Address, Flow, FlowKey};
use crate::common::packet::{Frame, Packet};
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::Conntrack;
use crate::common::units::Nanos;
use crate::uapi::dualpi2::{Per, MARKED_HOSTS};
use core::net::IpAddr;

/// What a hash is of, so that no two kinds can be confused.
const HOST: u64 = 1 << 48;
const HOSTS_LEAF: u64 = 2 << 48;
const DATAGRAM: u64 = 3 << 48;
const NOT_IP: u64 = 4 << 48;

/// What is told apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Isolation {
    /// Which address is a packet's host, if hosts are.
    pub per: Per,
    /// Whether their addresses are looked for behind NAT.
    pub nat: bool,
    /// Flows. Without that, all of a host's packets have one leaf.
    pub flows: bool,
}

/// Makes the keys.
pub struct Keys<P: Platform> {
    /// The settings. [`Per::Busier`] must have been given to [`Keys::new`].
    pub isolation: Isolation,
    secret: P::Secret,
    loads: Option<Loads<P>>,
}

/// The key of the same flow or host at one rank, where it has a node of its own.
#[inline]
pub fn at_rank(key: u64, rank: Rank) -> u64 {
    key.wrapping_add(u16::from_le_bytes([rank.tier, rank.weight]).into())
}

/// The key of a flow below the host that its mark names. A connection from outside gets that mark only with its reply.
#[inline]
pub fn of_marked_host(key: u64, marked: u32) -> u64 {
    key.wrapping_add(u64::from(marked) << u16::BITS)
}

impl<P: Platform> Keys<P> {
    /// With a fresh secret.
    pub fn new(isolation: Isolation) -> Result<Self, NoMemory> {
        let loads = (isolation.per == Per::Busier)
            .then(Loads::new)
            .transpose()?;
        Ok(Self {
            isolation,
            secret: P::secret(),
            loads,
        })
    }

    /// A packet's address at each end that counts, with that of a single one first.
    fn addresses<Q: Conntrack>(
        &self,
        packet: &Q::Packet,
        flow: &Flow,
        queues: &mut Q,
    ) -> [Address; 2] {
        let sides = match self.isolation.per {
            Per::None => [None; 2],
            Per::Source => [Some(Side::Source), None],
            Per::Destination => [Some(Side::Destination), None],
            Per::Pair | Per::Busier => [Some(Side::Source), Some(Side::Destination)],
        };
        sides.map(|side| {
            side.map_or_else(Address::default, |side| {
                host::address(packet, flow, side, self.isolation.nat, queues)
            })
        })
    }

    fn hash(&self, addresses: [Address; 2], transport: u64) -> u64 {
        FlowKey {
            addresses,
            transport,
        }
        .hash::<P>(&self.secret)
    }

    /// The key of the host of the flow whose key is `leaf`, and its address, if hosts are told apart.
    /// Unless it is zero, the `marked` number stands for the host's addresses.
    pub fn host<Q: Conntrack>(
        &mut self,
        packet: &Q::Packet,
        flow: &Flow,
        (leaf, marked): (u64, u32),
        now: Nanos,
        queues: &mut Q,
    ) -> Option<(u64, Address)> {
        let per = Some(self.isolation.per).filter(|&per| per != Per::None)?;
        if marked != 0 {
            let address = IpAddr::V6((MARKED_HOSTS | u128::from(marked)).into()).into();
            return Some((self.hash([address, Address::default()], HOST), address));
        }
        let addresses @ [first, _] = self.addresses(packet, flow, queues);
        if per != Per::Busier {
            return Some((self.hash(addresses, HOST), first));
        }
        let [source, destination] =
            addresses.map(|address| (self.hash([address, Address::default()], HOST), address));
        let loads = self.loads.as_mut()?;
        Some(
            if loads.count(source.0, leaf, now) >= loads.count(destination.0, leaf, now) {
                source
            } else {
                destination
            },
        )
    }

    /// The key of a packet's leaf. What is not IP goes by its EtherType, and with flows by the kernel's hash.
    #[inline]
    pub(super) fn leaf<Q: Conntrack>(
        &self,
        packet: &Q::Packet,
        flow: Option<&Flow>,
        fragments: &mut Fragments,
        queues: &mut Q,
    ) -> u64 {
        let Some(flow) = flow else {
            let inside = if self.isolation.flows {
                packet.hash_raw()
            } else {
                0
            };
            return self.hash(
                Default::default(),
                NOT_IP | (u64::from(inside) << 16) | u64::from(packet.protocol()),
            );
        };
        let key = match self.isolation.flows {
            true => self.of_flow(packet, flow),
            false => self.hash(self.addresses(packet, flow, queues), HOSTS_LEAF),
        };
        let Some(fragment) = flow.fragment else {
            return key;
        };
        let datagram = FlowKey::between(packet, fragment.ip, DATAGRAM | u64::from(fragment.id))
            .hash::<P>(&self.secret);
        if fragment.is_first {
            fragments.remember(datagram, key);
        }
        fragments.recall(datagram).unwrap_or(key)
    }

    /// This machine's WireGuard leaves the hash of the flow that it has encrypted on the packet.
    /// Beyond that a hash is heeded only where we find no ports, as a TCP socket can change its own at any time.
    #[inline]
    fn of_flow(&self, packet: &impl Packet, flow: &Flow) -> u64 {
        let key = flow.key(packet).hash::<P>(&self.secret);
        match flow.is_opaque() || flow.is_wireguard(packet) {
            true => P::hash(&self.secret, &[key, packet.hash_raw().into()]),
            false => key,
        }
    }
}
