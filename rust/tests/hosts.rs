// SPDX-License-Identifier: GPL-2.0

//! `per`, `hosts` and `nat`.

use crate::host::{Skb, MTU};
use crate::rig::{request, Rig, ECT_1, NOT_ECT};
use crate::{assert_near, for_seeds};
use dualpi2_core::control::dualpi2::settings;
use dualpi2_core::control::dualpi2_stats::next_host;
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::options::Spec;
use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};

fn from(host: u8, ecn: u8) -> Skb {
    Skb::udp(ecn, 0, 0, MTU.0).sent_by(host)
}

/// The addresses of the hosts' classes, with "pool" for the one that has none.
fn listed(rig: &mut Rig) -> Vec<String> {
    let minors: Vec<_> = std::iter::successors(next_host(&rig.dualq, 0), |&after| {
        next_host(&rig.dualq, after)
    })
    .collect();
    let address = |minor| {
        let stats = rig.stats(Some(minor));
        let host = Counters::find(Mainline::parse(&stats).unwrap().1, Group::Host).unwrap();
        host.address()
            .map_or("pool".into(), |address| address.to_string())
    };
    minors.into_iter().map(address).collect()
}

#[test]
fn busy_hosts_get_equal_bytes_whatever_they_send() {
    for_seeds(100, |random| {
        let mut rig = Rig::calm(&[(&PER, PER_SOURCE), (&SPARSE, random.i64(0..=1))]);
        let kinds: Vec<_> = (0..random.u8(2..20))
            .map(|_| (random.u8(..2), random.u32(100..1515), random.u16(1..500)))
            .collect();
        let mut packet = |host: u8| {
            let (ecn, length, ports) = kinds[usize::from(host)];
            Skb::udp(ecn, random.u16(..ports), 0, length).sent_by(host)
        };
        (0..kinds.len() as u8)
            .cycle()
            .take(200 * kinds.len())
            .for_each(|host| rig.offer(packet(host)));
        let mut bytes = vec![0.0; kinds.len()];
        for _ in 0..20_000 {
            rig.wait(100);
            let skb = rig.take().unwrap();
            bytes[usize::from(skb.host())] += f64::from(skb.length);
            rig.offer(packet(skb.host()));
        }
        // A host can be ahead by the sixteen turns that thin flows may borrow.
        let mean = bytes.iter().sum::<f64>() / bytes.len() as f64;
        bytes
            .iter()
            .for_each(|&own| assert_near(own, mean, 18.0 * f64::from(MTU.0)));
    });
}

/// How many of an L flow's packets go at once and how many are marked, if it sends one for every
/// `gap` that the link does, beside three busy hosts.
fn l_beside_three_hosts(gap: f64) -> (usize, usize) {
    let mut rig = Rig::calm(&[(&PER, PER_SOURCE)]);
    (0..30).for_each(|nth| rig.offer(from(nth % 3, NOT_ECT)));
    let (mut at_once, mut marked, mut offered) = (0, 0, 0);
    for nth in 0.. {
        rig.wait(600);
        if f64::from(nth) >= f64::from(offered) * gap {
            rig.offer(from(9, ECT_1));
            offered += 1;
        }
        match rig.take().unwrap() {
            skb if skb.host() == 9 => {
                at_once += usize::from(skb.stamp.arrival == rig.now);
                marked += usize::from(skb.is_marked());
            }
            skb => rig.offer(from(skb.host(), NOT_ECT)),
        }
        if offered == 50 {
            break;
        }
    }
    (at_once, marked)
}

#[test]
fn l_goes_ahead_of_its_turn_and_is_marked_for_its_debt() {
    assert_eq!(l_beside_three_hosts(4.2), (50, 0));
    // Slightly over its share of a quarter, it still waits for nothing, and is told to slow down.
    let (at_once, marked) = l_beside_three_hosts(3.7);
    assert!(
        at_once == 50 && (10..40).contains(&marked),
        "{at_once} {marked}"
    );
    assert!(l_beside_three_hosts(2.0).0 < 15);
}

#[test]
fn a_full_table_pools_newcomers_until_a_host_falls_silent() {
    let mut rig = Rig::calm(&[(&PER, PER_SOURCE), (&HOSTS, 2)]);
    let pass = |rig: &mut Rig, hosts: &[u8]| {
        for &host in hosts {
            rig.offer(from(host, NOT_ECT));
            assert_eq!(rig.take().unwrap().host(), host);
        }
        rig.wait(600_000);
        listed(rig)
    };
    assert_eq!(pass(&mut rig, &[1, 2]), ["192.0.2.1", "192.0.2.2"]);
    assert_eq!(
        pass(&mut rig, &[3, 4, 2]),
        ["pool", "192.0.2.1", "192.0.2.2"]
    );
    assert_eq!(
        pass(&mut rig, &[3, 4, 2]),
        ["pool", "192.0.2.3", "192.0.2.2"]
    );
    assert_eq!(rig.counter(Group::Hosts, Counter::Pooled), 3);
}

#[test]
fn every_place_can_be_used_and_used_again() {
    for_seeds(100, |random| {
        let places = random.usize(1..=8);
        let mut rig = Rig::calm(&[(&PER, PER_SOURCE), (&HOSTS, places as i64)]);
        for round in 0..20 {
            let mut hosts: Vec<u8> = (12 * round..12 * round + 12).collect();
            random.shuffle(&mut hosts);
            for &host in hosts[..places].iter().cycle().take(3 * places) {
                rig.offer(from(host, NOT_ECT));
                rig.take();
            }
            rig.wait(2_000_000);
        }
        assert_eq!(rig.counter(Group::Hosts, Counter::Pooled), 0);
        assert_eq!(listed(&mut rig).len(), places);
    });
}

#[test]
fn the_host_that_holds_most_pays_for_room() {
    let mut rig = Rig::calm(&[(&PER, PER_SOURCE), (&LIMIT, 100)]);
    for (host, ecn, count) in [(1, ECT_1, 500), (2, NOT_ECT, 10), (3, NOT_ECT, 500)] {
        (0..count).for_each(|_| rig.offer(from(host, ecn)));
    }
    let held = |rig: &Rig| {
        [1, 2, 3].map(|host| rig.fifos.waiting().filter(|skb| skb.host() == host).count())
    };
    assert_eq!(held(&rig), [45, 10, 45]);
    rig.change(&request(&TABLE, &[(&LIMIT, 30)])).unwrap();
    assert_eq!(held(&rig), [10, 10, 10]);
}

#[test]
fn one_hosts_overload_is_not_anothers() {
    let mut rig = Rig::new(&[(&PER, PER_SOURCE)]);
    (0..5).for_each(|_| rig.offer(from(2, NOT_ECT)));
    for _ in 0..20_000 {
        rig.wait(100);
        rig.send(NOT_ECT, 2);
        if rig.take().unwrap().host() == 2 {
            rig.offer(from(2, NOT_ECT));
        }
    }
    assert!(
        rig.fifos.dropped.len() > 20_000
            && rig.fifos.dropped.iter().all(|(skb, _)| skb.host() == 1)
    );
}

#[test]
fn nat_asks_for_the_packet_that_would_come_in() {
    for (per, addresses, ports) in [
        (PER_SOURCE, [198, 51, 100, 1, 192, 0, 2, 1], [0, 0, 0, 7]),
        (
            PER_DESTINATION,
            [192, 0, 2, 1, 198, 51, 100, 1],
            [0, 7, 0, 0],
        ),
    ] {
        let mut rig = Rig::new(&[(&PER, per), (&NAT, 1)]);
        let headers = [
            &[0x45, 0, 0, 28, 0, 0, 0, 0, 1, 17, 0, 0][..],
            &addresses,
            &ports,
            &[0; 4],
        ]
        .concat();
        rig.fifos
            .connections
            .insert(headers.try_into().unwrap(), [203, 0, 113, 9].into());
        [7, 8]
            .into_iter()
            .for_each(|port| rig.offer(Skb::udp(0, port, 0, 100)));
        let own = if per == PER_SOURCE {
            "192.0.2.1"
        } else {
            "198.51.100.1"
        };
        assert_eq!(listed(&mut rig), ["203.0.113.9", own]);
    }
}

#[test]
fn gateway_stands_for_what_is_not_given() {
    let shown = |rig: &Rig| {
        [&SPARSE, &PER, &NAT, &AUTO_SPLIT_GSO, &QPROT].map(|spec| settings(&rig.dualq).get(spec))
    };
    let with = |options: &[(&Spec, i64)]| {
        shown(&Rig::new(
            &[&[(&GATEWAY, 0), (&BANDWIDTH, 9999)], options].concat(),
        ))
    };
    assert_eq!(with(&[]), [1, PER_SOURCE, 1, 1, 0]);
    assert_eq!(with(&[(&INGRESS, 1)]), [1, PER_DESTINATION, 1, 1, 0]);
    assert_eq!(
        with(&[(&PER, 0), (&SPLIT_GSO, 0), (&QPROT, 1)]),
        [1, 0, 0, 0, 1]
    );

    let mut rig = Rig::new(&[
        (&BANDWIDTH, 9999),
        (&INGRESS, 1),
        (&QPROT, 1),
        (&SPLIT_GSO, 0),
    ]);
    rig.change(&request(&TABLE, &[(&GATEWAY, 0)])).unwrap();
    assert_eq!(shown(&rig), [1, PER_DESTINATION, 1, 1, 0]);
    let refusal = rig.change(&request(&TABLE, &[(&SHARED, 1)])).unwrap_err();
    assert!(refusal.to_string().starts_with("shared cannot go with per"));
}
