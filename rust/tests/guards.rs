// SPDX-License-Identifier: GPL-2.0

//! Queue protection, overload reports and the histogram.

use crate::host::{Skb, MTU};
use crate::rig::{Rig, ECT_0, ECT_1};
use crate::{any_size, assert_near, for_seeds};
use dualpi2_core::aqm::dualq::histogram::Histogram;
use dualpi2_core::aqm::dualq::overload::Event;
use dualpi2_core::aqm::host::Lane;
use dualpi2_core::aqm::units::Nanos;
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::histogram::upper_edge;

#[test]
fn protection_redirects_the_flood_and_not_its_neighbour() {
    let mut rig = Rig::new(&[(&QPROT, 1)]);
    let mut longest = Nanos::ZERO;
    // A packet leaves every 300 µs, and the flood sends two.
    for slot in 0..20_000 {
        rig.send(ECT_1, 2);
        if slot % 50 == 0 && slot > 1000 {
            rig.offer(Skb::udp(ECT_1, 99, 0, 200));
            assert_eq!(
                rig.fifos.lanes.of(Lane::L).back().map(|skb| skb.length),
                Some(200)
            );
        }
        if let Some(skb) = rig.take().filter(|skb| skb.length < MTU.0) {
            longest = longest.max(rig.now.since(skb.stamp.arrival));
        } else {
            rig.wait(300);
        }
    }
    assert!(
        longest > Nanos::ZERO && longest < Nanos::from_micros(2000),
        "{longest:?}"
    );
    assert!(rig
        .dualq
        .protection
        .as_ref()
        .is_some_and(|protection| protection.redirected > 1000));
}

#[test]
fn flapping_overload_is_one_episode_with_two_reports() {
    let mut rig = Rig::new(&[(&ALPHA, 100_000), (&TUPDATE, 10_000)]);
    let mut events = Vec::new();
    for step in 0..600 {
        match step % 20 {
            0 if step < 300 => rig.send(ECT_0, 1),
            10 => drop(rig.take()),
            _ => {}
        }
        rig.wait(10_000);
        rig.dualq.advance(rig.now, &rig.fifos);
        if step % 100 == 99 {
            events.extend(rig.dualq.episodes.poll(rig.now));
        }
    }
    assert_eq!(
        (events, rig.dualq.episodes.count, rig.fifos.reports.get()),
        (vec![Event::Began, Event::Ended], 1, 1)
    );
    // Fifteen spells of 100 ms, less the time to reach overload.
    assert_near(rig.dualq.episodes.total.0 as f64 / 1e9, 1.35, 0.1);
}

#[test]
fn a_delay_lands_in_the_bin_whose_edges_a_reader_derives() {
    for_seeds(20_000, |random| {
        let (range, delay) = (1000 * random.u64(1..=4_000_000), any_size(random, 33));
        let mut histogram = Histogram::new(Nanos(range));
        histogram.record(Lane::L, Nanos(delay));
        let bin = histogram
            .bins
            .of(Lane::L)
            .iter()
            .position(|&count| count == 1)
            .expect("it is counted");
        let start = bin
            .checked_sub(1)
            .and_then(|below| upper_edge(below, range))
            .unwrap_or(0);
        assert!(
            start <= delay
                && upper_edge(bin, range).is_none_or(|end| delay <= end + end / 100_000 + 1)
        );
    });
}

#[test]
fn the_fullest_dump_fits() {
    assert!(
        Rig::new(&[(&HISTOGRAM, 1000), (&QPROT, 1)])
            .stats(None)
            .len()
            > 1000
    );
}
