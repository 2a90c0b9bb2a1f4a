// SPDX-License-Identifier: GPL-2.0

//! Tiers: who goes where, what each gets, and `wash`.

use crate::support::frames::{ip, TRANSPORT, UDP};
use crate::support::kernel::{Skb, MTU};
use crate::support::link::{run, Fate, FRAME};
use crate::support::rig::{Rig, ECT_1, NOT_ECT};
use crate::{assert_near, for_seeds};
use dualpi2_core::common::header::Ip;
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::options::Spec;
use dualpi2_core::uapi::stats::{Counter, Group};

const DIFFSERV3: i64 = 1;
const DIFFSERV4: i64 = 2;
const DIFFSERV8: i64 = 3;
const PRECEDENCE: i64 = 4;
/// A DSCP for each of four tiers.
const FOUR: [u8; 4] = [8, 0, 34, 46];

/// The number of the tier that a packet is sent from.
fn tier_of(rig: &mut Rig, skb: Skb) -> u16 {
    let sent = |rig: &Rig| {
        (0..8)
            .map(|nth| {
                rig.qdisc
                    .class_stats(CLASS_FIRST_TIER + nth, rig.now, &rig.fifos)
                    .sent_packets
            })
            .collect::<Vec<_>>()
    };
    let before = sent(rig);
    rig.offer(skb);
    rig.take().unwrap();
    (1..)
        .zip(sent(rig).iter().zip(before))
        .find(|(_, (now, before))| *now > before)
        .unwrap()
        .0
}

#[test]
fn each_dscp_has_the_tier_that_cake_gives_it() {
    for (scheme, default, named) in [
        (
            DIFFSERV3,
            2,
            &[(1, &[1, 8][..]), (3, &[4, 44, 46, 48, 56])][..],
        ),
        (
            DIFFSERV4,
            2,
            &[
                (1, &[1, 8][..]),
                (3, &[4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38]),
                (4, &[32, 40, 44, 46, 48, 56]),
            ],
        ),
        (
            DIFFSERV8,
            3,
            &[
                (1, &[1][..]),
                (2, &[2, 8, 10, 12, 14]),
                (4, &[24, 26, 28, 30, 34, 36, 38]),
                (5, &[4, 18, 20, 22]),
                (6, &[16]),
                (7, &[32, 40, 44, 46]),
                (8, &[48, 56]),
            ],
        ),
        (PRECEDENCE, 0, &[]),
    ] {
        let mut rig = Rig::new(&[(&TIERS, scheme)]);
        for dscp in 0..64u8 {
            let listed = named.iter().find(|(_, dscps)| dscps.contains(&dscp));
            let expected = if scheme == PRECEDENCE {
                u16::from(dscp / 8) + 1
            } else {
                listed.map_or(default, |tier| tier.0)
            };
            assert_eq!(
                tier_of(&mut rig, ip(dscp % 2 == 0, dscp << 2, UDP, TRANSPORT)),
                expected,
                "DSCP {dscp} in scheme {scheme}"
            );
        }
    }
}

#[test]
fn the_mark_comes_before_the_priority_and_that_before_the_dscp() {
    let mut rig = Rig::new(&[(&TIERS, DIFFSERV4), (&FWMARK, 0xf0)]);
    for (mark, priority, expected) in [
        (0, None, 4),
        (0, Some(1), 1),
        (0x30, Some(1), 3),
        (0xf03, Some(2), 2),
        (0x50, Some(5), 4),
        (0, Some(0), 4),
        (0, Some(0x101), 4),
    ] {
        assert_eq!(
            tier_of(
                &mut rig,
                Skb {
                    mark,
                    priority,
                    ..Skb::udp(46 << 2, 1, 0, 100)
                }
            ),
            expected,
            "{mark:x} {priority:?}"
        );
    }
}

#[test]
fn a_connections_mark_comes_after_the_packets_and_before_the_dscp() {
    for (dscp, mark, connection, expected) in [
        (1, 0, 0, 4),
        (0, 0, 0, 2),
        (1, 0, 0x0900_0000, 1),
        (0, 0, 0xfb00_0000, 3),
        (1, 0, 0x0700_0000, 4),
        (1, 0, 0x0100_0030, 3),
        (1, 0x20, 0x0100_0030, 2),
    ] {
        let masks = [(&FWMARK, 0xf0), (&CTMARK, 0xff00_0000)];
        let mut rig = Rig::new(&[(&TIERS, DIFFSERV4), (&DSCP, dscp), masks[0], masks[1]]);
        let skb = Skb {
            mark,
            connection_mark: Some(connection),
            ..Skb::udp(46 << 2, 1, 0, 100)
        };
        assert_eq!(tier_of(&mut rig, skb), expected, "{connection:x}");
    }
}

/// The fates of streams with these traffic classes and loads, each from a host of its own.
fn fates(scheme: i64, streams: &[(u8, f64)]) -> Vec<Fate> {
    let makers: Vec<_> = (0..)
        .zip(streams)
        .map(|(host, &(class, _))| move |_| Skb::udp(class, 1, 0, MTU.0).sent_by(host))
        .collect();
    let streams: Vec<_> = streams
        .iter()
        .zip(&makers)
        .map(|(stream, make)| (stream.1, make as _))
        .collect();
    run(&mut Rig::new(&[(&GATEWAY, 0), (&TIERS, scheme)]), &streams)
}

#[test]
fn busy_tiers_share_the_link_by_their_thresholds() {
    let [bulk, best, video, voice] = FOUR;
    for shares in [
        &[(bulk, 1.0 / 17.0), (best, 16.0 / 17.0)][..],
        &[(best, 0.75), (voice, 0.25)],
        &[(best, 0.5), (video, 0.5)],
        &[(best, 0.25), (video, 0.5), (voice, 0.25)],
        &[(bulk, 1.0)],
    ] {
        let streams: Vec<_> = shares.iter().map(|&(dscp, _)| (dscp << 2, 1.5)).collect();
        for (fate, (_, share)) in fates(DIFFSERV4, &streams).iter().zip(shares) {
            assert_near(fate.share, *share, 0.01);
        }
    }
}

#[test]
fn no_tier_is_ever_starved() {
    for_seeds(20, |random| {
        let streams: Vec<_> = (0..8)
            .filter(|&tier| tier == 0 || random.bool())
            .map(|tier| (tier << 5, 1.2))
            .collect();
        let fates = fates(PRECEDENCE, &streams);
        assert!(
            fates.iter().all(|fate| fate.share > 0.04),
            "{streams:?} {fates:?}"
        );
    });
}

#[test]
fn a_marked_call_above_its_hosts_share_gets_through_whole() {
    let streams = [(34 << 2, 0.37), (0, 1.0), (0, 1.0), (0, 1.0)];
    let call = &fates(DIFFSERV4, &streams)[0];
    assert!(call.lost == 0 && call.longest <= FRAME.times(3), "{call:?}");
    assert_near(fates(0, &streams)[0].share, 0.25, 0.01);
}

#[test]
fn l_keeps_its_delay_in_every_tier() {
    for (dscp, load) in FOUR.into_iter().zip([0.025, 0.1, 0.2, 0.1]) {
        let floods = FOUR.map(|dscp| (dscp << 2, 1.0));
        let l = &fates(
            DIFFSERV4,
            &[&[((dscp << 2) | ECT_1, load)][..], &floods].concat(),
        )[0];
        assert!(
            l.lost == 0 && l.marked == 0 && l.longest <= FRAME.times(3),
            "{dscp}: {l:?}"
        );
    }
}

/// The same, with the tier that each stream's connection names, from one up, or zero.
fn named_fates(options: &[(&Spec, i64)], streams: &[(u32, u8, f64)]) -> Vec<Fate> {
    let make = |host, name, class| Skb {
        connection_mark: Some(name),
        ..Skb::udp(class, 1, 0, MTU.0).sent_by(host)
    };
    let makers = (0..)
        .zip(streams)
        .map(|(host, it)| move |_| make(host, it.0, it.1));
    let makers = Vec::from_iter(makers);
    let streams = streams
        .iter()
        .zip(&makers)
        .map(|(it, make)| (it.2, make as _));
    let options = [options, &[(&TIERS, DIFFSERV4), (&CTMARK, 0xff)]].concat();
    run(&mut Rig::new(&options), &Vec::from_iter(streams))
}

#[test]
fn named_tiers_share_the_link_by_the_weight_of_each_host() {
    const WEIGHTS: [f64; 5] = [1.0, 1.0 / 16.0, 1.0, 4.0, 8.0];
    for_seeds(12, |random| {
        let (busy, thin) = (random.usize(2..9), random.usize(..6));
        let load = |nth| if nth < busy { 1.1 } else { 0.0005 };
        let streams = Vec::from_iter((0..busy + thin).map(|nth| (random.u32(..5), 0, load(nth))));
        let weight = |nth: usize| WEIGHTS[streams[nth].0 as usize];
        let total: f64 = (0..busy).map(weight).sum();
        let isolation = if random.bool() {
            (&GATEWAY, 0)
        } else {
            (&SPARSE, 1)
        };
        for (nth, fate) in named_fates(&[isolation], &streams)[..busy]
            .iter()
            .enumerate()
        {
            assert_near(fate.share * total / weight(nth), 1.0, 0.03);
        }
    });
}

#[test]
fn a_host_that_is_named_higher_never_gets_less_whatever_the_dscps() {
    for_seeds(12, |random| {
        let hosts = 0..random.usize(2..7);
        let mut streams =
            Vec::from_iter(hosts.map(|_| (random.u32(..5), FOUR[random.usize(..4)] << 2, 1.1)));
        let shares = [0, 3, 4].map(|name| {
            streams[0].0 = name;
            let fates = named_fates(&[(&GATEWAY, 0)], &streams);
            assert!(fates.iter().all(|fate| fate.sent != 0), "{streams:?}");
            fates[0].share
        });
        assert!(
            shares.is_sorted_by(|low, high| *low < high + 0.001),
            "{streams:?} {shares:?}"
        );
    });
}

#[test]
fn l_keeps_its_delay_in_every_named_tier() {
    for (name, load) in (1..).zip([0.003, 0.05, 0.2, 0.35]) {
        let floods = [1, 2, 3, 4].map(|name| (name, 0, 1.0));
        let streams = [&[(name, ECT_1, load)][..], &floods].concat();
        let l = &named_fates(&[(&GATEWAY, 0)], &streams)[0];
        assert!(
            l.lost == 0 && l.marked == 0 && l.longest <= FRAME.times(3),
            "{name}: {l:?}"
        );
    }
}

#[test]
fn wash_clears_the_dscp_after_it_is_read_and_nothing_else() {
    let mut rig = Rig::new(&[(&WASH, 1), (&TIERS, DIFFSERV3)]);
    let mut plain = Rig::new(&[(&WASH, 1)]);
    for (class, v6) in (0..=255).flat_map(|class| [(class, false), (class, true)]) {
        for rig in [&mut rig, &mut plain] {
            rig.offer(ip(v6, class, UDP, TRANSPORT));
            let sent = rig.take().unwrap();
            assert_eq!(sent.head, ip(v6, class & 3, UDP, TRANSPORT).head);
            assert_eq!(Ip::find(&sent).unwrap().dscp(), 0);
        }
    }
    assert_eq!(
        rig.shown(
            Some(CLASS_FIRST_TIER + 2),
            Group::Tier,
            Counter::ForwardedPackets
        ),
        Some(5 * 8)
    );
}

#[test]
fn tiers_are_listed_before_hosts_and_a_host_is_in_each_that_it_uses() {
    let mut rig = Rig::new(&[(&GATEWAY, 0), (&TIERS, DIFFSERV3)]);
    for class in [NOT_ECT, (46 << 2) | ECT_1] {
        rig.offer(Skb::udp(class, 1, 0, 100));
    }
    rig.drain();
    let minors: Vec<_> = std::iter::successors(rig.qdisc.next_class(3), |&after| {
        rig.qdisc.next_class(after)
    })
    .collect();
    assert_eq!(minors, [0x101, 0x102, 0x103, 0x1001, 0x1002]);
    assert_eq!(
        [0x1001, 0x1002].map(|minor| rig.shown(Some(minor), Group::Host, Counter::Tier)),
        [Some(2), Some(3)]
    );
    assert_eq!(
        [0x102, 0x103].map(|minor| rig.shown(Some(minor), Group::Tier, Counter::PacketsL)),
        [Some(0), Some(1)]
    );
}
