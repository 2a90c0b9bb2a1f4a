// SPDX-License-Identifier: GPL-2.0

//! What makes packets one flow, and the hash of that.

use crate::frames::*;
use crate::host::Skb;
use dualpi2_core::aqm::flow::FlowKey;
use dualpi2_core::aqm::hash::FlowHasher;
use dualpi2_core::aqm::header::Ip;
use dualpi2_core::heap::Heap;
use std::collections::HashSet;

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const ESP: u8 = 50;
const AH: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;

fn key(skb: &Skb) -> FlowKey {
    let ip = Ip::find(skb).expect("it is IP");
    assert_eq!(FlowKey::of(skb, ip), FlowKey::search(skb, ip));
    FlowKey::of(skb, ip)
}

#[test]
fn addresses_protocol_and_ports_part_flows_and_nothing_else_does() {
    for (v6, addresses, protocol_at) in [(false, 12..20, 9), (true, 8..40, 6)] {
        let mut keys = Vec::new();
        for (protocol, ports) in [
            (TCP, 0..4),
            (UDP, 0..4),
            (ESP, 0..4),
            (AH, 4..8),
            (ICMP, 0..0),
        ] {
            let plain = ip(v6, 0, protocol, TRANSPORT);
            // Bytes 6 and 7 would make a fragment.
            for at in (1..addresses.end + 8).filter(|at| v6 || ![6, 7].contains(at)) {
                let mut other = plain.clone();
                other.head[14 + at] ^= 0x80;
                let is_port = at >= addresses.end && ports.contains(&(at - addresses.end));
                assert_eq!(
                    key(&other) != key(&plain),
                    at == protocol_at || addresses.contains(&at) || is_port,
                    "byte {at} with protocol {protocol}"
                );
            }
            assert!(!keys.contains(&key(&plain)));
            keys.push(key(&plain));
        }
    }
}

#[test]
fn a_flow_is_the_innermost_one() {
    for (v6, protocol) in [(false, IPV4_IN_IP), (true, IPV6_IN_IP)] {
        let plain = ip(v6, 0, UDP, TRANSPORT);
        for outer_is_v6 in [false, true] {
            let mut tunnel = ip(
                outer_is_v6,
                0,
                protocol,
                &plain.head[14..plain.length as usize],
            );
            tunnel.head[14 + 12] = 203;
            assert_eq!(key(&tunnel), key(&plain));
        }
    }
}

#[test]
fn options_and_extension_headers_are_stepped_over() {
    let extended = [&[UDP, 1][..], &[0; 14], TRANSPORT].concat();
    let with_extension = |v6| key(&ip(v6, 0, DESTINATION_OPTIONS, &extended));
    assert_eq!(with_extension(true), key(&ip(true, 0, UDP, TRANSPORT)));
    assert_eq!(
        with_extension(false),
        key(&ip(false, 0, DESTINATION_OPTIONS, &[]))
    );

    let mut with_options = ip(false, 0, UDP, &[&[1; 4], TRANSPORT].concat());
    with_options.head[14] = 0x46;
    assert_eq!(key(&with_options), key(&ip(false, 0, UDP, TRANSPORT)));
}

#[test]
fn the_fragments_of_a_packet_are_one_flow() {
    let fragment = |flags_and_offset: [u8; 2], payload| {
        let mut skb = ip(false, 0, UDP, payload);
        skb.head[20..22].copy_from_slice(&flags_and_offset);
        key(&skb)
    };
    assert_eq!(fragment([0x20, 0], TRANSPORT), fragment([0, 1], &[9; 8]));
    assert_eq!(fragment([0, 0], TRANSPORT), fragment([0x40, 0], TRANSPORT));
}

#[test]
fn every_bit_of_a_packets_own_hash_parts_flows() {
    let plain = ip(false, 0, UDP, TRANSPORT);
    let ip = Ip::find(&plain).unwrap();
    let hashes = (0..32).map(|bit| 1 << bit).chain([0]);
    let transports: HashSet<_> = hashes
        .map(|hash| {
            FlowKey::of_packet(
                &Skb {
                    hash,
                    ..plain.clone()
                },
                ip,
            )
            .transport
        })
        .collect();
    assert_eq!(transports.len(), 33);
}

#[test]
fn every_bit_of_the_hash_depends_on_every_bit_of_the_flow() {
    let (hasher, mut random) = (FlowHasher::new::<Heap>(), fastrand::Rng::with_seed(1));
    let hash = |[a, b, c, d, transport]: [u64; 5]| {
        hasher.flow(&FlowKey {
            source: [a, b],
            destination: [c, d],
            transport,
        })
    };
    for bit in 0..320 {
        let mut flips = [0; 64];
        for _ in 0..1000 {
            let mut words = [(); 5].map(|()| random.u64(..));
            let before = hash(words);
            words[bit / 64] ^= 1 << (bit % 64);
            let changed = before ^ hash(words);
            (0..64).for_each(|at| flips[at] += (changed >> at) & 1);
        }
        assert!(
            flips.iter().all(|count| (400..600).contains(count)),
            "{bit}: {flips:?}"
        );
    }
}

#[test]
fn different_flows_have_different_hashes() {
    let (hasher, mut random) = (FlowHasher::new::<Heap>(), fastrand::Rng::with_seed(1));
    let flows = (0..20_000).map(|_| FlowKey {
        transport: random.u64(..),
        ..FlowKey::default()
    });
    let hashes: std::collections::HashSet<_> = flows.map(|flow| hasher.flow(&flow)).collect();
    assert_eq!(hashes.len(), 20_000);
}
