// SPDX-License-Identifier: GPL-2.0

//! The keys by which a packet finds its leaf and its host in the tree.
//!
//! They are 64 bits of a keyed hash, so two flows never share one by chance or by design.

use super::fragments::Fragments;
use super::host::{self, Side};
use crate::common::flow::{Address, Flow, FlowKey};
use crate::common::packet::Frame;
use crate::common::platform::Platform;
use crate::common::queues::Conntrack;

/// What a hash is of, so that no two kinds can be confused.
const HOST: u64 = 1 << 48;
const HOSTS_LEAF: u64 = 2 << 48;
const DATAGRAM: u64 = 3 << 48;
const NOT_IP: u64 = 4 << 48;

/// What is told apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Isolation {
    /// Hosts, by the address at this end.
    pub hosts: Option<Side>,
    /// Whether that address is looked for behind NAT.
    pub nat: bool,
    /// Flows. Without that, all of a host's packets have one leaf.
    pub flows: bool,
}

/// Makes the keys.
pub struct Keys<P: Platform> {
    /// The settings.
    pub isolation: Isolation,
    secret: P::Secret,
    fragments: Fragments,
}

impl<P: Platform> Keys<P> {
    /// With a fresh secret.
    pub fn new(isolation: Isolation) -> Self {
        Self {
            isolation,
            secret: P::secret(),
            fragments: Fragments::default(),
        }
    }

    /// The address of a packet's host, if hosts are told apart.
    pub fn address<Q: Conntrack>(
        &self,
        packet: &Q::Packet,
        flow: &Flow,
        queues: &mut Q,
    ) -> Option<Address> {
        Some(host::address(
            packet,
            flow,
            self.isolation.hosts?,
            self.isolation.nat,
            queues,
        ))
    }

    /// The key of a host's node.
    pub fn host(&self, address: Address) -> u64 {
        self.of_address(address, HOST)
    }

    fn of_address(&self, address: Address, transport: u64) -> u64 {
        FlowKey {
            addresses: [address, Address::default()],
            transport,
        }
        .hash::<P>(&self.secret)
    }

    /// The key of a packet's leaf. What is not IP goes by its EtherType.
    #[inline]
    pub fn leaf<Q: Conntrack>(
        &mut self,
        packet: &Q::Packet,
        flow: Option<&Flow>,
        queues: &mut Q,
    ) -> u64 {
        let Some(flow) = flow else {
            return self.of_address(Address::default(), NOT_IP | u64::from(packet.protocol()));
        };
        let key = match self.isolation.flows {
            true => flow.key(packet).hash::<P>(&self.secret),
            false => self.of_address(
                self.address(packet, flow, queues).unwrap_or_default(),
                HOSTS_LEAF,
            ),
        };
        let Some(fragment) = flow.fragment else {
            return key;
        };
        let datagram = FlowKey::between(packet, fragment.ip, DATAGRAM | u64::from(fragment.id))
            .hash::<P>(&self.secret);
        if fragment.is_first {
            self.fragments.remember(datagram, key);
        }
        self.fragments.recall(datagram).unwrap_or(key)
    }
}
