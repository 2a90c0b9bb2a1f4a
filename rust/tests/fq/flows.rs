// SPDX-License-Identifier: GPL-2.0

//! A leaf for each flow: order, isolation, and full tables.

use crate::support::frames::{ethernet, ip, UDP};
use crate::support::kernel::{Skb, MTU};
use crate::support::link::{run, Fate, FRAME};
use crate::support::rig::{Rig, ECT_0, ECT_1, NOT_ECT};
use crate::{assert_near, for_seeds};
use dualpi2_core::aqm::classifier::Class;
use dualpi2_core::common::units::Nanos;
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::options::Spec;
use dualpi2_core::uapi::stats::{Counter, Group};
use std::cell::Cell;
use std::collections::HashMap;

const GATEWAY_LINE: [(&Spec, i64); 1] = [(&GATEWAY, 0)];
/// 80 kb/s of the link's 20 Mb/s.
const CALL_SHARE: f64 = 0.004;

fn call(host: u16) -> impl Fn(u32) -> Skb {
    move |_| Skb::udp(NOT_ECT, 9999, 0, 200).sent_by(host)
}

#[track_caller]
fn assert_unharmed(fate: &Fate, frames: u64) {
    assert!(
        fate.sent > 0 && fate.lost == 0 && fate.longest <= FRAME.times(frames),
        "{fate:?}"
    );
}

#[test]
fn no_flow_is_ever_reordered_within_a_codepoint() {
    let (overtakings, evictions) = (Cell::new(0), Cell::new(0));
    for_seeds(400, |random| {
        let (per, sparse) =
            [(0, 1), (random.i64(1..=4), 1), (random.i64(1..=4), 0)][random.usize(..3)];
        let mut options = vec![
            (&SPARSE, sparse),
            (&PER, per),
            (&LIMIT, [20, 300, 10_000][random.usize(..3)]),
        ];
        options.extend((sparse == 1).then(|| (&MAX_FLOWS, 8 << random.u8(..7))));
        options.extend((per != 0).then(|| (&HOSTS, 1 << random.u8(..7))));
        options.push((&TIERS, random.i64(0..=4)));
        let mut rig = Rig::new(&options);
        let (ports, hosts, load) = (
            1 << random.u16(..12),
            1 << random.u16(..9),
            random.u8(35..55),
        );
        let longest_gap = 1 << random.u32(..12);
        let (mut flows, mut latest, mut newest) = (Vec::new(), HashMap::new(), 0);
        for id in 0..20_000 {
            rig.wait(random.u32(..longest_gap));
            if random.u8(..100) < load {
                // A few flows send much, and many send little.
                let flow = (
                    random.u16(..hosts) >> random.u16(..9),
                    random.u16(..ports) >> random.u16(..12),
                    random.u8(..3) | [0, 8 << 2, 46 << 2][random.usize(..3)],
                );
                let (host, port, ecn) = flow;
                let length = if random.u8(..4) == 0 {
                    MTU.0
                } else {
                    random.u32(60..300)
                };
                let fragments = match random.u8(..8) {
                    0 => vec![
                        (port, 0x2000),
                        (random.u16(..), 0x2000 + 185),
                        (random.u16(..), 370),
                    ],
                    _ => vec![(port, 0x4000)],
                };
                for (payload, position) in fragments {
                    rig.offer(Skb {
                        tag: flows.len() as u32,
                        ..Skb::udp(ecn, payload, id, length)
                            .sent_by(host)
                            .fragment(position)
                    });
                    flows.push(flow);
                }
            } else if let Some(skb) = rig.take() {
                let before = latest.insert(flows[skb.tag as usize], skb.tag);
                assert!(before < Some(skb.tag), "{} left after {before:?}", skb.tag);
                overtakings.set(overtakings.get() + usize::from(skb.tag < newest));
                newest = newest.max(skb.tag);
            } else {
                assert_eq!(rig.fifos.count(), 0, "the queue stalled");
            }
        }
        if rig.limits.packets == 10_000 {
            evictions.set(
                evictions.get()
                    + rig
                        .shown(None, Group::Sparse, Counter::DropsPushout)
                        .unwrap_or(0),
            );
        }
    });
    assert!(
        overtakings.get() > 100_000 && evictions.get() > 1000,
        "{overtakings:?} {evictions:?}"
    );
}

#[test]
fn a_flow_under_its_share_loses_nothing_beside_its_own_hosts_flood() {
    for ecn in [NOT_ECT, ECT_0, ECT_1] {
        let flood = |_| Skb::udp(ecn, 1, 0, MTU.0);
        let video = |_| Skb::udp(NOT_ECT, 2, 0, 1200);
        let fates = run(
            &mut Rig::new(&GATEWAY_LINE),
            &[(2.0, &flood), (CALL_SHARE, &call(1)), (0.4, &video)],
        );
        // The frame on the link, and at most one of each other flow.
        assert_unharmed(&fates[1], 3);
        assert_unharmed(&fates[2], 3);
        assert!(
            fates[0].longest < Nanos::from_micros(50_000),
            "{:?}",
            fates[0]
        );
    }
}

#[test]
fn a_flood_from_thousands_of_ports_gets_its_hosts_share_and_spares_a_call() {
    for length in [100, MTU.0] {
        let flood = |nth: u32| Skb::udp(NOT_ECT, (nth % 5000) as u16, 0, length);
        let other = |_| Skb::udp(NOT_ECT, 1, 0, MTU.0).sent_by(2);
        let streams = [
            (2.0, &flood as _),
            (1.0, &other as _),
            (CALL_SHARE, &call(1) as _),
            (CALL_SHARE, &call(3) as _),
        ];
        let fates = run(&mut Rig::new(&GATEWAY_LINE), &streams);
        assert_near(fates[1].share, 0.5, 0.01);
        assert_eq!(fates[2].lost, 0, "{length}");
        assert_unharmed(&fates[3], 3);
    }
}

#[test]
fn a_newcomers_call_and_link_control_get_through_a_flood_from_any_number_of_addresses() {
    for (addresses, is_random) in [(100u32, false), (2000, false), (5000, true), (60_000, true)] {
        for (length, limit) in [(MTU.0, 10_000), (MTU.0, 100), (300, 10_000)] {
            let flood = |nth: u32| {
                let nth = if is_random {
                    fastrand::Rng::with_seed(nth.into()).u32(..)
                } else {
                    nth
                };
                Skb::udp(NOT_ECT, 1, 0, length).sent_by(10 + (nth % addresses) as u16)
            };
            let arp = |_| ethernet(&[&[0x08, 0x06], &[0; 46]]);
            // The tables are full by the time that the call starts.
            let mut rig = Rig::new(&[(&GATEWAY, 0), (&LIMIT, limit)]);
            run(&mut rig, &[(2.0, &flood)]);
            let fates = run(
                &mut rig,
                &[(2.0, &flood), (CALL_SHARE, &call(1)), (0.0002, &arp)],
            );
            assert!(
                fates[1].lost * 50 <= fates[1].sent && fates[2].lost == 0,
                "{addresses} {length} {limit}: {fates:?}"
            );
        }
    }
}

#[test]
fn more_flows_than_leaves_all_get_through() {
    let mut rig = Rig::new(&[(&SPARSE, 1), (&MAX_FLOWS, 32)]);
    let makers: Vec<_> = (0..50)
        .map(|port| move |_| Skb::udp(NOT_ECT, port, 0, MTU.0))
        .collect();
    let streams: Vec<_> = makers
        .iter()
        .zip(0..)
        .map(|(make, nth)| (0.022 + 0.0001 * f64::from(nth), make as _))
        .collect();
    let fates = run(&mut rig, &streams);
    assert!(fates.iter().all(|fate| fate.share > 0.01), "{fates:?}");
}

#[test]
fn no_class_queues_for_long_above_its_share() {
    let nqb = [(&GATEWAY, 0), (&NQB, 1 << 45), (&QPROT, 1)];
    for (options, traffic_class, class) in [
        (&nqb[..], 45 << 2, None),
        (&GATEWAY_LINE, 0, Some(Class::Exempt)),
        (&[(&PER, Per::Source as i64)], 0, Some(Class::Exempt)),
    ] {
        let (mut rig, mut longest) = (Rig::new(options), Nanos::ZERO);
        for _ in 0..20_000 {
            rig.offer_in(Skb::udp(traffic_class, 1, 0, MTU.0), class);
            rig.offer(Skb::udp(NOT_ECT, 1, 0, MTU.0).sent_by(2));
            rig.wait(600);
            longest = longest.max(rig.now.since(rig.take().unwrap().stamp.arrival));
        }
        assert!(longest < Nanos::from_micros(400_000), "{longest:?}");
    }
}

#[test]
fn a_burst_that_drains_within_a_round_trip_is_not_signalled() {
    for (options, frames, is_signalled) in [
        (&[(&SPARSE, 1)], 150, false),
        (&[(&SPARSE, 1)], 600, true),
        (&[(&TARGET, 5000)], 150, true),
    ] {
        let mut rig = Rig::new(options);
        rig.send(ECT_0, frames);
        let sent = std::iter::from_fn(|| {
            rig.wait(600);
            rig.take()
        });
        assert_eq!(
            sent.filter(Skb::is_marked).count() != 0,
            is_signalled,
            "{frames}"
        );
    }
}

/// On 500 kb/s, the call's share is a fifth more than it sends, and a round takes 100 ms.
#[test]
fn a_call_that_waits_for_the_frames_of_others_loses_nothing() {
    let mut rig = Rig::new(&[(&SPARSE, 1)]);
    let mut free_at = 0;
    for ms in 0..60_000 {
        if ms % 20 == 0 {
            rig.offer(Skb::udp(NOT_ECT, 9999, 0, 214));
        }
        for port in 0..4 {
            if rig.fifos.waiting().filter(|skb| skb.port() == port).count() < 2 {
                rig.offer(Skb::udp(ECT_0, port, 0, MTU.0));
            }
        }
        if ms >= free_at {
            free_at = ms + rig.take().unwrap().length / 62;
        }
        rig.wait(1000);
    }
    assert!(rig.fifos.dropped.iter().all(|(skb, _)| skb.port() != 9999));
}

/// The stream sends twice its share, in packets of which 130 make up ten full frames.
#[test]
fn small_packets_over_their_share_queue_no_longer_beside_full_frames() {
    let small = |_| Skb::udp(ECT_0, 9999, 0, 114);
    let bulk = |nth: u32| Skb::udp(NOT_ECT, (nth % 199) as u16, 0, MTU.0);
    let fates = run(
        &mut Rig::new(&[(&SPARSE, 1)]),
        &[(0.01, &small), (1.2, &bulk)],
    );
    assert!(
        fates[0].lost > 0 && fates[0].longest < FRAME.times(5 * 200),
        "{fates:?}"
    );
}

/// Three L4S flows with jumbo frames keep a burst of small packets waiting for over a millisecond.
#[test]
fn small_l_packets_are_not_marked_for_the_frames_of_others() {
    let mut rig = Rig::calm(&[(&SPARSE, 1)]);
    (0..6).for_each(|nth| rig.offer(Skb::udp(ECT_1, nth % 3, 0, 9000)));
    (0..20).for_each(|_| rig.offer(Skb::udp(ECT_1, 9999, 0, 300)));
    rig.wait(6000);
    let (small, jumbo): (Vec<_>, _) = rig.drain().into_iter().partition(|skb| skb.port() == 9999);
    assert!(jumbo.iter().any(Skb::is_marked) && !small.iter().any(Skb::is_marked));
}

#[test]
fn aggregates_that_may_stay_whole_do_not_lengthen_a_turn() {
    let mut rig = Rig::calm(&[(&GATEWAY, 0), (&BANDWIDTH, 125_000_000)]);
    (0..80).for_each(|nth| rig.offer(Skb::udp(NOT_ECT, nth / 40, 0, MTU.0)));
    let ports = Vec::from_iter((0..60).map(|_| {
        rig.wait(20);
        rig.take().unwrap().port()
    }));
    assert!(
        ports.chunk_by(|a, b| a == b).all(|turn| turn.len() <= 2),
        "{ports:?}"
    );
}

/// Host 1's L4S flow has run up a debt, and host 2's has a backlog that it may send on credit.
#[test]
fn a_new_flow_of_a_host_in_debt_goes_before_the_l_packets_of_others() {
    let mut rig = Rig::calm(&GATEWAY_LINE);
    (0..40).for_each(|_| rig.offer(Skb::udp(NOT_ECT, 3, 0, MTU.0).sent_by(3)));
    (0..16).for_each(|nth| rig.offer(Skb::udp(ECT_1, 1, 0, MTU.0).sent_by(1 + nth % 2)));
    rig.wait(600);
    (0..8).for_each(|_| assert!(rig.take().is_some()));
    rig.offer(Skb::udp(NOT_ECT, 53, 0, 100).sent_by(1));
    assert!(rig.drain()[..2].iter().any(|skb| skb.port() == 53));
}

#[test]
fn a_flow_with_an_initial_window_queued_is_no_overload() {
    for (frames, episodes) in [(10, 0), (11, 1)] {
        let mut rig = Rig::new(&[(&SPARSE, 1)]);
        rig.send(ECT_0, frames);
        rig.wait(900_000);
        assert_eq!(rig.probability(), 1.0);
        assert_eq!(rig.counter(Group::Overload, Counter::Episodes), episodes);
    }
}

#[test]
fn tiers_bring_flows_unless_the_line_says_otherwise() {
    let shown = |rig: &Rig| rig.dumped().given(&SPARSE);
    let mut rig = Rig::new(&[(&TIERS, 2)]);
    assert_eq!(shown(&rig), Some(1));
    rig.set(&[(&PER, 1)]);
    assert_eq!(shown(&rig), Some(1));
    assert_eq!(shown(&Rig::new(&[(&TIERS, 2), (&SPARSE, 0)])), Some(0));
    assert_eq!(shown(&Rig::new(&[(&TIERS, 2), (&PER, 1)])), None);
}

#[test]
fn one_flow_with_both_kinds_is_coupled() {
    let stream = |ecn| move |_| Skb::udp(ecn, 1, 0, MTU.0);
    let fates = run(
        &mut Rig::new(&GATEWAY_LINE),
        &[(0.3, &stream(ECT_1)), (0.73, &stream(NOT_ECT))],
    );
    let (marks, losses) = (
        f64::from(fates[0].marked) / f64::from(fates[0].sent),
        f64::from(fates[1].lost) / f64::from(fates[1].sent + fates[1].lost),
    );
    assert_near(marks, 2.0 * losses.sqrt(), 0.03);
    assert_unharmed(&fates[0], 2);
}

#[test]
fn only_wireguards_packets_are_parted_by_their_hash() {
    for (first_byte, is_parted) in [(4, true), (5, false)] {
        let tunnelled = |hash| {
            let mut skb = Skb {
                hash,
                ..Skb::udp(NOT_ECT, 1, 0, MTU.0)
            };
            (skb.head[42], skb.head[46], skb.head[58]) = (first_byte, 7, 7);
            skb
        };
        let mut rig = Rig::calm(&GATEWAY_LINE);
        (0..20).for_each(|nth| rig.offer(tunnelled(1 + nth / 19)));
        assert_eq!(rig.drain()[..3].iter().any(|skb| skb.hash == 2), is_parted);
    }
}

#[test]
fn a_video_whose_frames_drain_in_time_is_not_caught_by_its_key_frames() {
    let mut rig = Rig::new(&GATEWAY_LINE);
    let mut offered = 0;
    // A frame takes 24 of its 33 ms, and a key frame four times as long.
    for tick in 0..33_000 {
        if tick % 55 == 0 {
            let packets = if tick % 3300 == 0 { 160 } else { 40 };
            rig.send(NOT_ECT, packets);
            offered += packets;
        }
        rig.wait(600);
        rig.take();
    }
    assert!(
        rig.fifos.dropped.len() * 100 < offered,
        "{} of {offered}",
        rig.fifos.dropped.len()
    );
}

#[test]
fn another_hosts_flood_does_not_raise_a_downloads_floor() {
    let flood = |nth: u32| Skb::udp(NOT_ECT, (nth % 5000) as u16, 0, MTU.0);
    let other = |_| Skb::udp(NOT_ECT, 1, 0, MTU.0).sent_by(2);
    let fates = run(
        &mut Rig::new(&[
            (&GATEWAY, 0),
            (&INGRESS, 1),
            (&PER, Per::Source as i64),
            (&BANDWIDTH, MAX_RATE),
            // With a download's gains, the stream's start would still show.
            (&ALPHA, 41),
            (&BETA, 819),
        ]),
        &[(2.0, &flood), (0.6, &other)],
    );
    assert!(
        fates[1].longest < Nanos::from_micros(100_000),
        "{:?}",
        fates[1]
    );
}

#[test]
fn on_ingress_a_flows_first_queue_gets_one_signal_at_once() {
    for (ingress, expected) in [(0, 0), (1, 1)] {
        let mut rig = Rig::new(&[(&SPARSE, 1), (&BANDWIDTH, MAX_RATE), (&INGRESS, ingress)]);
        rig.send(ECT_0, 40);
        let sent = std::iter::from_fn(|| {
            rig.wait(600);
            rig.take()
        });
        assert_eq!(sent.filter(Skb::is_marked).count(), expected);
    }
}

#[test]
fn a_change_of_the_tree_reorders_no_flow() {
    let mut rig = Rig::calm(&[]);
    let changes: [&[(&Spec, i64)]; 5] = [
        &GATEWAY_LINE,
        &[(&MAX_FLOWS, 99)],
        &[(&TIERS, 2)],
        &[(&ACK_FILTER, 1)],
        &[(&PER, 0), (&SPARSE, 0), (&TIERS, 0)],
    ];
    let mut ids = 0..;
    let mut sent = Vec::new();
    for change in changes {
        ids.by_ref()
            .take(20)
            .for_each(|id| rig.offer(Skb::udp(NOT_ECT, 1, id, MTU.0)));
        sent.extend((0..5).filter_map(|_| rig.take()));
        rig.set(change);
    }
    sent.extend(rig.drain());
    assert!(sent.iter().map(Skb::id).eq(0..100));
}

#[test]
fn a_full_table_takes_from_the_host_that_has_most_whoever_took_a_leaf_last() {
    for_seeds(50, |random| {
        let mut rig = Rig::calm(&[(&GATEWAY, 0), (&MAX_FLOWS, 256)]);
        let mut lost = 0;
        for _ in 0..3000 {
            let port = random.u16(..300);
            let host = if port < 4 { 2 } else { 1 };
            rig.offer(Skb::udp(NOT_ECT, port, 0, 200).sent_by(host));
            if random.u8(..4) == 0 {
                rig.take();
            }
            lost += rig
                .fifos
                .dropped
                .drain(..)
                .filter(|(skb, _)| skb.host() == 2)
                .count();
        }
        assert_eq!(lost, 0);
    });
}

#[test]
fn a_quiet_spell_does_not_keep_the_next_flow_from_its_signals() {
    let first_mark = |quiet_micros| {
        let mut rig = Rig::new(&GATEWAY_LINE);
        rig.offer(Skb::udp(NOT_ECT, 7, 0, 100));
        rig.drain();
        rig.wait(quiet_micros);
        rig.send(ECT_0, 600);
        let mut sent = std::iter::from_fn(|| {
            rig.wait(600);
            rig.take()
        });
        sent.position(|skb| skb.is_marked())
    };
    for quiet in [0, 3_000_000, 30_000_000] {
        assert!(
            first_mark(quiet).is_some_and(|nth| nth < 250),
            "{quiet}: {:?}",
            first_mark(quiet)
        );
    }
}

#[test]
fn an_ipsec_association_stays_in_order_whatever_its_ecn_fields() {
    const ESP: u8 = 50;
    let in_l = Cell::new(0);
    for_seeds(200, |random| {
        let scheduler = [
            (&SCHEDULER, 1),
            (&SCHEDULER, 2),
            (&CLASSIC_PROTECTION, random.i64(0..=100)),
        ][random.usize(..3)];
        let mut rig = Rig::new(&[(&GATEWAY, 0), scheduler]);
        let (protocol, header) = [
            (ESP, [0, 0, 0, 7]),
            (UDP, [0x11, 0x94, 9, 9]),
            (UDP, [9, 9, 0x11, 0x94]),
        ][random.usize(..3)];
        let (v6, classic_odds, mut latest) = (random.bool(), 2 << random.u32(..7), 0);
        for tag in 1..3000 {
            rig.wait(random.u32(..200));
            if random.bool() {
                let ecn = if random.u32(..classic_odds) == 0 {
                    NOT_ECT
                } else {
                    ECT_1
                };
                rig.offer(Skb {
                    tag,
                    length: MTU.0,
                    ..ip(v6, ecn, protocol, &header)
                });
            } else if let Some(skb) = rig.take() {
                assert!(std::mem::replace(&mut latest, skb.tag) < skb.tag);
            }
        }
        in_l.set(in_l.get() + rig.counter(Group::L, Counter::ForwardedPackets));
    });
    assert!(in_l.get() > 10_000, "{in_l:?}");
}

#[test]
fn flows_in_a_protocol_that_we_do_not_parse_are_parted_by_the_kernels_hash() {
    const L2TP_V3: u8 = 115;
    for frame in [
        ethernet(&[&[0x43, 0x05], &[0; 100]]),
        ip(false, 0, L2TP_V3, &[0; 80]),
    ] {
        let mut rig = Rig::calm(&GATEWAY_LINE);
        (0..20).for_each(|nth| {
            rig.offer(Skb {
                hash: 1 + nth / 19,
                length: MTU.0,
                ..frame.clone()
            })
        });
        assert!(rig.drain()[..3].iter().any(|skb| skb.hash == 2));
    }
}

#[test]
fn a_burst_of_new_flows_goes_ahead_however_many_busy_ones_their_host_has() {
    for busy in [20, 70, 400] {
        let mut rig = Rig::calm(&GATEWAY_LINE);
        let mut ports = 1000..;
        (0..3 * busy).for_each(|nth| rig.offer(Skb::udp(NOT_ECT, nth / 3, 0, MTU.0)));
        for tick in 0..6000 {
            // Twenty within 40 ms, once the busy flows are no longer new.
            if tick >= 2000 && tick % 1000 < 60 && tick % 3 == 0 {
                rig.offer(Skb::udp(NOT_ECT, ports.next().unwrap(), 0, 1242));
            }
            rig.wait(600);
            let skb = rig.take().unwrap();
            match skb.port() {
                1000.. => assert!(rig.now.since(skb.stamp.arrival) <= FRAME, "{busy} {tick}"),
                port => rig.offer(Skb::udp(NOT_ECT, port, 0, MTU.0)),
            }
        }
        assert!(rig.fifos.dropped.is_empty());
    }
}

#[test]
fn a_full_table_costs_the_bulk_flows_and_not_their_hosts_lookups() {
    for (max_flows, busy) in [(64, 100), (512, 600)] {
        let bulk = |nth: u32| {
            let port = fastrand::Rng::with_seed((nth / 2).into()).u16(..busy);
            Skb::udp(NOT_ECT, port, 0, MTU.0)
        };
        let lookup = |nth: u32| Skb::udp(NOT_ECT, 1000 + nth as u16, 0, 100);
        let mut rig = Rig::calm(&[(&GATEWAY, 0), (&MAX_FLOWS, max_flows)]);
        let fates = run(&mut rig, &[(2.0, &bulk), (0.001, &lookup)]);
        assert!(rig.counter(Group::Sparse, Counter::DropsPushout) > 1000);
        assert!(fates[1].sent > 200 && fates[1].lost < 3, "{fates:?}");
    }
}
