// SPDX-License-Identifier: GPL-2.0

//! Thin flows.

use crate::host::{Skb, MTU};
use crate::rig::{Rig, ECT_0, ECT_1, NOT_ECT};
use crate::{assert_near, for_seeds};
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::stats::{Counter, Group};
use std::cell::Cell;
use std::collections::HashMap;

#[test]
fn no_flow_is_ever_reordered() {
    let overtakings = Cell::new(0);
    for_seeds(400, |random| {
        let limit = [20, 300, 10_000][random.usize(..3)];
        let mut rig = Rig::new(&[(&SPARSE, 1), (&PER, random.i64(0..=1)), (&LIMIT, limit)]);
        let (ports, hosts, load) = (1 << random.u16(..12), random.u8(1..5), random.u8(45..60));
        let longest_gap = 1 << random.u32(..12);
        let (mut latest, mut newest) = (HashMap::new(), 0);
        for id in 0..20_000 {
            rig.wait(random.u32(..longest_gap));
            if random.u8(..100) < load {
                let length = if random.u8(..4) == 0 {
                    MTU.0
                } else {
                    random.u32(60..300)
                };
                // A few flows send much, and many send little.
                let port = random.u16(..ports) >> random.u16(..12);
                rig.offer(
                    Skb::udp([NOT_ECT, ECT_0][random.usize(..2)], port, id, length)
                        .sent_by(random.u8(..hosts)),
                );
            } else if let Some(skb) = rig.take() {
                let before = latest.insert((skb.host(), skb.port()), skb.id());
                assert!(
                    before < Some(skb.id()),
                    "{} left after {before:?}",
                    skb.id()
                );
                overtakings.set(overtakings.get() + usize::from(skb.id() < newest));
                newest = newest.max(skb.id());
            } else {
                assert_eq!(rig.fifos.count(), 0, "the queue stalled");
            }
        }
    });
    assert!(
        overtakings.get() > 100_000,
        "flows overtook each other only {overtakings:?} times"
    );
}

/// Twenty frames of a bulk flow wait, and the link takes 1 ms for each.
fn busy() -> Rig {
    let mut rig = Rig::calm(&[(&SPARSE, 1)]);
    rig.wait(1000);
    rig.send(NOT_ECT, 22);
    rig.take();
    rig.take();
    rig
}

/// Has the link send one bulk frame, and returns the milliseconds that any others waited.
fn step(rig: &mut Rig) -> Vec<u64> {
    let mut delays = Vec::new();
    while let Some(skb) = rig.take().filter(|skb| skb.port() != 0) {
        delays.push(rig.now.since(skb.stamp.arrival).0 / 1_000_000);
    }
    rig.send(NOT_ECT, 1);
    rig.wait(1000);
    delays
}

#[test]
fn a_call_that_fell_into_classic_gets_out() {
    let mut rig = busy();
    (0..3).for_each(|_| rig.offer(Skb::udp(NOT_ECT, 7, 0, 1200)));
    let mut delays = Vec::new();
    for nth in 0..400 {
        if nth % 5 == 0 {
            rig.offer(Skb::udp(NOT_ECT, 7, 0, 200));
        }
        delays.extend(step(&mut rig));
    }
    assert!(delays[5] >= 19, "{delays:?}");
    assert!(
        delays[40..].iter().all(|&delay| delay == 0) && delays.len() == 83,
        "{delays:?}"
    );
}

#[test]
fn a_bulk_flow_is_not_thin() {
    let mut rig = busy();
    let before = rig.counter(Group::Sparse, Counter::ForwardedPackets);
    for nth in 0..3000 {
        // A 30th of the link, with never more than one packet waiting.
        if nth % 29 == 0 {
            rig.offer(Skb::udp(NOT_ECT, 7, 0, MTU.0));
        }
        step(&mut rig);
    }
    assert_eq!(
        rig.counter(Group::Sparse, Counter::ForwardedPackets) - before,
        1
    );
}

/// The share of the link that goes first, when each host sends a new flow's packet for each that leaves.
fn share_of_new_flows(hosts: u8, length: u32) -> f64 {
    let mut rig = Rig::calm(&[
        (&SPARSE, 1),
        (&PER, PER_SOURCE),
        (&HOSTS, 1024),
        (&LIMIT, 200),
    ]);
    for port in 0..30_000 {
        rig.wait(5000);
        (0..=hosts).for_each(|nth| {
            rig.offer(
                Skb::udp(NOT_ECT, port ^ (u16::from(nth) << 15), 0, length).sent_by(nth % hosts),
            )
        });
        rig.take();
    }
    rig.counter(Group::Sparse, Counter::ForwardedPackets) as f64 / 30_000.0
}

#[test]
fn thousands_of_thin_flows_get_a_bounded_share() {
    assert_near(share_of_new_flows(1, 100), 1.0 / 3.0, 0.01);
    assert_near(share_of_new_flows(4, 100), 0.5, 0.01);
    assert_near(share_of_new_flows(1, 1500), 1.0 / 32.0, 0.002);
}

#[test]
fn a_flood_of_flows_costs_a_call_nothing() {
    for_seeds(20, |random| {
        let mut rig = Rig::new(&[(&SPARSE, 1), (&PER, PER_SOURCE)]);
        // It may be the flood's own host's, if it began first.
        let host = random.u8(1..=2);
        let mut longest = 0;
        for nth in 0..40_000 {
            rig.wait(50);
            if nth % 100 == 0 {
                rig.offer(Skb::udp(NOT_ECT, 9999, 0, 200).sent_by(host));
            }
            (0..2).for_each(|_| rig.offer(Skb::udp(NOT_ECT, random.u16(..5000), 0, 200)));
            let skb = rig.take().unwrap();
            if skb.port() == 9999 && nth > 1000 {
                longest = longest.max(rig.now.since(skb.stamp.arrival).0);
            }
        }
        assert!(longest <= 200_000, "{longest}");
        assert!(rig.fifos.dropped.iter().all(|(skb, _)| skb.port() != 9999));
    });
}

#[test]
fn a_flow_of_full_frames_is_thin_at_a_70th_of_the_link() {
    let mut rig = busy();
    for nth in 0..3000 {
        if nth % 69 == 0 {
            rig.offer(Skb::udp(NOT_ECT, 7, 0, MTU.0));
        }
        assert!(step(&mut rig).iter().all(|&delay| delay == 0));
    }
}

#[test]
fn a_new_flow_is_thin_while_the_count_of_the_links_bytes_wraps() {
    let mut rig = Rig::calm(&[(&SPARSE, 1)]);
    rig.wait(1000);
    // The last flow starts some 64 KiB before that.
    for (port, length) in [(1, u32::MAX - 300_000), (2, 220_000), (3, 100)] {
        rig.offer(Skb::udp(NOT_ECT, port, 0, 100));
        rig.take();
        rig.offer(Skb {
            length,
            ..Skb::udp(ECT_1, 0, 0, 100)
        });
        rig.drain();
    }
    assert_eq!(rig.counter(Group::Sparse, Counter::ForwardedPackets), 3);
}

#[test]
fn a_flow_that_waited_when_sparse_was_turned_on_is_not_reordered() {
    let mut rig = Rig::calm(&[]);
    rig.send(NOT_ECT, 5);
    rig.wait(1000);
    rig.set(&[(&SPARSE, 1)]);
    rig.wait(1000);
    rig.offer(Skb::udp(NOT_ECT, 0, 1, 100));
    assert_eq!(rig.drain().last().map(Skb::id), Some(1));
}

#[test]
fn a_host_that_fills_the_table_of_flows_must_make_room_for_another() {
    let mut rig = Rig::calm(&[(&SPARSE, 1), (&PER, PER_SOURCE), (&HOSTS, 2)]);
    let mut thin = |host, ports| {
        let before = rig.counter(Group::Sparse, Counter::ForwardedPackets);
        for port in 0..ports {
            rig.wait(10);
            rig.offer(Skb::udp(NOT_ECT, port, 0, 100).sent_by(host));
            rig.drain();
        }
        rig.counter(Group::Sparse, Counter::ForwardedPackets) - before
    };
    // There are 16 sets of 7, and a few flows are taken for others.
    assert!((112..118).contains(&thin(1, 1000)));
    assert_eq!(thin(2, 20), 20);
}

#[test]
fn a_burst_of_new_flows_gets_16_kib_and_one_hosts_a_third_of_that() {
    for (hosts, expected) in [(1, 55), (8, 164)] {
        let mut rig = Rig::calm(&[(&SPARSE, 1), (&PER, PER_SOURCE), (&HOSTS, 1024)]);
        rig.wait(1000);
        rig.send(ECT_1, 1);
        rig.drain();
        for port in 0..400 {
            rig.offer(Skb::udp(NOT_ECT, port, 0, 100).sent_by((port % hosts) as u8));
        }
        rig.drain();
        assert_eq!(
            rig.counter(Group::Sparse, Counter::ForwardedPackets),
            expected
        );
    }
}
