// SPDX-License-Identifier: GPL-2.0

//! Tells the sensor whose a packet is, and on which side of the shaper.

use dualpi2_core::uapi::steering::{Key, Words};
use dualpi2_sensor::survey::{self, Owner, Place, Sighting};
use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;

pub fn host_key(address: IpAddr) -> Key {
    Key::Prefix(address, if address.is_ipv4() { 32 } else { 128 })
}

/// Whose each key is, as a classifier would find it.
#[derive(Default)]
pub struct Owners {
    by_key: HashMap<Words, Owner>,
    /// The prefix lengths in use, of IPv4 and of IPv6.
    lengths: [BTreeSet<u8>; 2],
}

impl Owners {
    pub fn insert(&mut self, key: Key, owner: Owner) {
        if let Key::Prefix(address, length) = key {
            self.lengths[usize::from(address.is_ipv6())].insert(length);
        }
        self.by_key.insert(key.words(), owner);
    }

    fn get(&self, key: Key) -> Option<Owner> {
        self.by_key.get(&key.words()).copied()
    }

    /// The longest match.
    pub fn of_address(&self, address: IpAddr) -> Option<Owner> {
        let mut lengths = self.lengths[usize::from(address.is_ipv6())].iter().rev();
        lengths.find_map(|&length| self.get(Key::Prefix(address, length)))
    }

    fn of_packet(&self, sighting: &Sighting) -> Option<Owner> {
        (sighting.link_keys().find_map(|key| self.get(key)))
            .or_else(|| sighting.peers().find_map(|peer| self.of_address(peer)))
            .or_else(|| self.get(Key::Rest))
    }
}

/// What lies beyond a device that has a qdisc of ours.
pub enum Port {
    Subscribers(Owners),
    /// The line's hosts. A packet that is no host's gets this place.
    Hosts(Place),
    /// Of this line.
    Internet(Owner),
}

#[derive(Default)]
pub struct Directory {
    pub ports: HashMap<u32, Port>,
    /// Those of gateways, which may lie beyond any device.
    pub hosts: Owners,
    /// For each of those hosts, the device that leads from its line to the Internet.
    pub uplinks: HashMap<Owner, u32>,
    pub ifbs: Vec<u32>,
    /// By the device and the class of a node, its classes on further transmit queues.
    pub copies: HashMap<(u32, u32), Vec<u32>>,
}

impl Directory {
    fn classifiers(&self) -> impl Iterator<Item = &Owners> {
        let of_subscribers = self.ports.values().filter_map(|port| match port {
            Port::Subscribers(owners) => Some(owners),
            _ => None,
        });
        of_subscribers.chain([&self.hosts])
    }

    /// The subscribers and hosts that have an address.
    pub fn owners_of(&self, address: IpAddr) -> impl Iterator<Item = Owner> + '_ {
        self.classifiers()
            .filter_map(move |owners| owners.of_address(address))
    }

    /// All that an owner is matched by, in order.
    pub fn keys_of(&self, owner: Owner) -> Vec<Key> {
        let entries = self.classifiers().flat_map(|owners| &owners.by_key);
        let keys: BTreeSet<_> = entries
            .filter(|(_, &it)| it == owner)
            .filter_map(|(words, _)| Key::from_words(*words))
            .collect();
        keys.into_iter().collect()
    }
}

impl survey::Directory for Directory {
    fn place(&self, sighting: &Sighting) -> Place {
        let host = || {
            let owner = (sighting.peers()).find_map(|peer| self.hosts.of_address(peer))?;
            let uplink = self.uplinks.get(&owner).copied();
            Some(Place::Near { owner, uplink })
        };
        match self.ports.get(&sighting.ifindex) {
            Some(Port::Subscribers(owners)) => {
                (owners.of_packet(sighting)).map_or(Place::Ignored, |owner| Place::Near {
                    owner,
                    uplink: None,
                })
            }
            Some(Port::Hosts(line)) => host().unwrap_or(*line),
            Some(Port::Internet(line)) => Place::Far(Some(*line)),
            None if self.ifbs.contains(&sighting.ifindex) => Place::Ignored,
            None => host().unwrap_or(Place::Far(None)),
        }
    }

    fn ifbs(&self) -> &[u32] {
        &self.ifbs
    }
}
