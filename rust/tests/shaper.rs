// SPDX-License-Identifier: GPL-2.0

use crate::host::{Skb, MTU};
use crate::rig::{request, Rig, ECT_0};
use crate::{any_size, assert_near, for_seeds};
use dualpi2_core::aqm::shaper::{Framing, Link};
use dualpi2_core::aqm::units::Nanos;
use dualpi2_core::uapi::dualpi2::*;

/// Keeps the shaper busy for `count` packets, with each wake-up late by `lateness()`.
fn departures(rig: &mut Rig, count: usize, mut lateness: impl FnMut() -> u64) -> Vec<u64> {
    let mut times = Vec::new();
    rig.send(ECT_0, 2);
    while times.len() < count {
        match rig.take() {
            Some(_) => {
                times.push(rig.now.0);
                rig.send(ECT_0, 1);
            }
            None => {
                rig.now = rig
                    .fifos
                    .wake
                    .expect("it asks to be woken")
                    .plus(Nanos(lateness()))
            }
        }
    }
    times
}

#[test]
fn the_rate_holds_with_late_timers_and_is_never_exceeded() {
    for_seeds(300, |random| {
        let rate = (any_size(random, 36) as i64).clamp(MIN_RATE, MAX_RATE);
        let mut rig = Rig::new(&[(&BANDWIDTH, rate), (&DROP_OVERLOAD, 0)]);
        let times = departures(&mut rig, 2000, || random.u64(..1_000_000));
        let gap = f64::from(MTU.0) * 1e9 / rate as f64;
        for (nth, time) in times.iter().enumerate() {
            let ideal = nth as f64 * gap;
            // Late by the timer's millisecond, and by the 100 µs that a wake-up can be put off.
            assert_near(
                (time - times[0]) as f64,
                ideal + 550_000.0,
                550_001.0 + ideal * 1e-4,
            );
        }
    });
}

#[test]
fn neither_a_stall_nor_idleness_earns_a_burst() {
    // A packet every 100 µs.
    let mut rig = Rig::new(&[(&BANDWIDTH, 15_140_000), (&DROP_OVERLOAD, 0)]);
    let times = departures(&mut rig, 100, || 50_000_000);
    assert_eq!(
        times.chunk_by(|a, b| a == b).map(<[u64]>::len).max(),
        Some(11)
    );

    let mut rig = Rig::new(&[(&BANDWIDTH, 15_140_000)]);
    rig.wait(1_000_000);
    assert!(departures(&mut rig, 10, || 0)
        .windows(2)
        .all(|pair| pair[1] - pair[0] >= 100_000));
}

#[test]
fn it_wakes_at_most_once_in_100_us_and_a_slow_link_keeps_its_pace() {
    for_seeds(100, |random| {
        let rate = (any_size(random, 33) as i64).max(MIN_RATE);
        let mut rig = Rig::new(&[(&BANDWIDTH, rate), (&DROP_OVERLOAD, 0)]);
        let mut times = departures(&mut rig, 3000, || 0);
        times.dedup();
        let gap = (f64::from(MTU.0) * 1e9 / rate as f64).max(100_000.0);
        for pair in times[1..].windows(2) {
            assert_near((pair[1] - pair[0]) as f64, gap, 1.0 + gap * 1e-6);
        }
    });
}

#[test]
fn a_faster_rate_shortens_the_wait_that_has_begun() {
    let mut rig = Rig::new(&[(&BANDWIDTH, 1000)]);
    departures(&mut rig, 1, || 0);
    rig.change(&request(&TABLE, &[(&BANDWIDTH, 1_514_000)]))
        .expect("it is in range");
    assert!(rig.take().is_none());
    assert_near(
        rig.fifos
            .wake
            .expect("it asks to be woken")
            .since(rig.now)
            .0 as f64,
        1e6,
        1000.0,
    );
}

#[test]
fn sizes_on_the_wire_are_those_of_tc_cake() {
    let size = |overhead, mpu, framing, length| {
        Link {
            overhead,
            mpu,
            framing,
            ..Link::UNLIMITED
        }
        .wire_size(&Skb::udp(0, 0, 0, length))
        .0
    };
    assert_eq!(size(None, 0, Framing::Plain, 1514), 1514);
    assert_eq!(size(Some(38), 84, Framing::Plain, 1514), 1538);
    assert_eq!(size(Some(38), 84, Framing::Plain, 54), 84);
    assert_eq!(size(Some(40), 0, Framing::Atm, 1514), 33 * 53);
    assert_eq!(size(Some(30), 0, Framing::Ptm, 1514), 1530 + 24);
    assert_eq!(size(Some(-64), 0, Framing::Plain, 54), 0);
}
