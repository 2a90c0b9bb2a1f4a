// SPDX-License-Identifier: GPL-2.0

//! The round robin between hosts.

use crate::host::{Skb, MTU};
use crate::hosts::from;
use crate::rig::{Rig, ECT_1, NOT_ECT};
use crate::{assert_near, for_seeds};
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::options::Spec;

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

fn three_busy_hosts(options: &[(&Spec, i64)]) -> Rig {
    let mut rig = Rig::calm(&[&[(&PER, PER_SOURCE)], options].concat());
    (0..60).for_each(|nth| rig.offer(from(nth % 3, NOT_ECT)));
    rig
}

/// How many of an L flow's packets go at once and how many are marked, if it sends one for every
/// `gap` that the link does, beside three busy hosts.
fn l_beside_three_hosts(options: &[(&Spec, i64)], class: u8, gap: f64) -> (usize, usize) {
    let mut rig = three_busy_hosts(options);
    let (mut at_once, mut marked, mut offered) = (0, 0, 0);
    for nth in 0.. {
        rig.wait(600);
        if f64::from(nth) >= f64::from(offered) * gap {
            rig.offer(from(9, class));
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
    assert_eq!(l_beside_three_hosts(&[], ECT_1, 4.2), (50, 0));
    // Slightly over its share of a quarter, it still waits for nothing, and is told to slow down.
    let (at_once, marked) = l_beside_three_hosts(&[], ECT_1, 3.7);
    assert!(
        at_once == 50 && (10..40).contains(&marked),
        "{at_once} {marked}"
    );
    assert!(l_beside_three_hosts(&[], ECT_1, 2.0).0 < 15);
}

#[test]
fn a_debt_counts_as_the_time_that_it_takes_to_pay_and_drops_nothing() {
    // A round takes 2.4 ms, and the debt reaches four.
    assert_eq!(
        l_beside_three_hosts(&[(&STEP_TIME, 12_000)], ECT_1, 3.7),
        (50, 0)
    );
    let nqb = [(&NQB, 1 << 45), (&STEP_FLOOR, 0)];
    assert_eq!(l_beside_three_hosts(&nqb, 45 << 2, 3.7), (50, 0));
}

#[test]
fn hosts_take_turns_of_a_frame() {
    let hosts: Vec<_> = three_busy_hosts(&[])
        .drain()
        .iter()
        .map(Skb::host)
        .collect();
    assert_eq!(hosts, [0, 1, 2].repeat(20));
}

#[test]
fn a_burst_in_l_waits_its_turns_until_eight_frames_are_left() {
    for (frames, others_first) in [(8, 0), (9, 3), (12, 12)] {
        let mut rig = three_busy_hosts(&[(&STEP_TIME, 1_000_000)]);
        (0..frames).for_each(|_| rig.offer(from(9, ECT_1)));
        let last = rig.drain().iter().rposition(|skb| skb.host() == 9);
        assert_eq!(last, Some(others_first + frames - 1), "{frames}");
    }
}

#[test]
fn thin_flows_get_no_more_than_their_hosts_share_and_sixteen_turns() {
    let mut rig = Rig::calm(&[(&PER, PER_SOURCE), (&SPARSE, 1), (&HOSTS, 1024)]);
    (0..38).for_each(|nth| rig.offer(from(nth % 19, NOT_ECT)));
    let (mut thin, mut others) = (0, 0);
    for port in 0..2000 {
        rig.wait(1000);
        rig.offer(Skb::udp(NOT_ECT, port, 0, 200).sent_by(99));
        let mut skb = rig.take().unwrap();
        while skb.host() == 99 {
            thin += skb.length;
            skb = rig.take().unwrap();
        }
        others += skb.length;
        rig.offer(from(skb.host(), NOT_ECT));
    }
    assert_near(f64::from(thin - others / 19) / f64::from(MTU.0), 16.0, 2.0);
}
