// SPDX-License-Identifier: GPL-2.0

use crate::support::kernel::{Skb, MTU};
use crate::support::rig::{request, Rig, ECT_0};
use crate::{any_size, assert_near, for_seeds};
use dualpi2_core::common::link_layer::LinkLayer;
use dualpi2_core::common::units::Bytes;
use dualpi2_core::common::units::Nanos;
use dualpi2_core::sched::{limiter::Link, shaper::Shaper};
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
    for per in [0, Per::Source as i64] {
        // A packet every 100 µs.
        let options = [(&BANDWIDTH, 15_140_000), (&DROP_OVERLOAD, 0), (&PER, per)];
        let mut rig = Rig::new(&options);
        let times = departures(&mut rig, 100, || 50_000_000);
        assert_eq!(
            times.chunk_by(|a, b| a == b).map(<[u64]>::len).max(),
            Some(11)
        );

        let mut rig = Rig::new(&options);
        rig.wait(1_000_000);
        assert!(departures(&mut rig, 10, || 0)
            .windows(2)
            .all(|pair| pair[1] - pair[0] >= 100_000));
    }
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
    assert!(rig.take().is_none());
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
        LinkLayer {
            overhead,
            mpu,
            framing,
            raw: false,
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

#[test]
fn each_segment_of_an_aggregate_has_its_own_overhead() {
    let link = LinkLayer {
        overhead: Some(40),
        framing: Framing::Atm,
        ..LinkLayer::default()
    };
    let aggregate = Skb {
        segments: 10,
        ..Skb::udp(0, 0, 0, 10 * MTU.0)
    };
    assert_eq!(link.wire_size(&aggregate).0, 10 * 33 * 53);
}

#[test]
fn fractions_of_a_nanosecond_add_up() {
    // Each packet takes 1.2 ns.
    let (rig, mut shaper) = (Rig::new(&[]), Shaper::default());
    shaper.set_link(
        Link {
            rate: MAX_RATE as u64,
            ..Link::default()
        },
        rig.now,
    );
    shaper.wake(&mut Bytes(0), rig.now);
    let small = Skb::udp(0, 0, 0, 60);
    (0..10_000).for_each(|_| shaper.sent(&small, &mut Bytes(0), rig.now));
    let next = shaper
        .blocked_until(rig.now, &rig.fifos)
        .expect("it is busy");
    assert_near(next.since(rig.now).0 as f64, 12_000.0, 12.0);
}

#[test]
fn asking_again_does_not_put_the_wake_up_off() {
    let mut rig = Rig::new(&[(&BANDWIDTH, 1_514_000)]);
    rig.send(ECT_0, 2);
    assert_eq!(rig.drain().len(), 1);
    let wake = rig.fifos.wake;
    assert!(rig.take().is_none());
    assert_eq!(rig.fifos.wake, wake);
}

#[test]
fn with_ingress_drops_take_a_third_of_the_link_and_100_ms_are_owed_at_most() {
    for (ingress, drops, frames_owed) in
        [(0, 10, 0.0), (1, 10, 10.0), (1, 90, 90.0), (1, 200, 100.0)]
    {
        // A frame takes a millisecond.
        let mut rig = Rig::calm(&[(&BANDWIDTH, 1_514_000), (&INGRESS, ingress), (&LIMIT, 10)]);
        rig.send(ECT_0, 8 + drops);
        let times = departures(&mut rig, 301, || 0);
        assert_near(
            (times[300] - times[0]) as f64 / 1e6,
            300.0 + frames_owed,
            0.01,
        );
        assert!(times.windows(2).all(|pair| pair[1] - pair[0] < 1_501_000));
    }
}

#[test]
fn qprot_lets_no_lone_packet_past_the_shaper() {
    let mut rig = Rig::new(&[(&BANDWIDTH, 1_514_000), (&QPROT, 1)]);
    for leaving in [1, 0] {
        rig.send(ECT_0, 1);
        assert_eq!(rig.drain().len(), leaving);
    }
}
