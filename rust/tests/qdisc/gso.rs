// SPDX-License-Identifier: GPL-2.0

//! `auto_split_gso`.

use crate::assert_near;
use crate::support::kernel::{Skb, MTU};
use crate::support::rig::{Rig, ECT_0, ECT_1};
use dualpi2_core::common::units::Nanos;
use dualpi2_core::uapi::dualpi2::*;

/// Offers an aggregate, and returns whether it stayed whole.
fn offer(rig: &mut Rig, ecn: u8, segments: u32) -> bool {
    let before = rig.fifos.count() as usize + rig.fifos.dropped.len();
    rig.offer(Skb {
        segments,
        ..Skb::udp(ecn, 0, 0, segments * MTU.0)
    });
    rig.fifos.count() as usize + rig.fifos.dropped.len() == before + 1
}

#[test]
fn without_a_rate_all_are_split_whatever_is_left_of_the_link_layer() {
    let mut rig = Rig::new(&[
        (&AUTO_SPLIT_GSO, 1),
        (&BANDWIDTH, MAX_RATE),
        (&OVERHEAD, 22),
        (&INGRESS, 1),
    ]);
    assert!(offer(&mut rig, ECT_1, 10));
    rig.set(&[(&BANDWIDTH, 0)]);
    assert!(!offer(&mut rig, ECT_1, 10));
}

#[test]
fn an_aggregate_stays_whole_if_it_takes_the_link_under_250_us() {
    // Ten frames take 250 µs.
    let mut rig = Rig::new(&[(&AUTO_SPLIT_GSO, 1), (&BANDWIDTH, 60_600_000)]);
    assert!(offer(&mut rig, ECT_1, 10) && !offer(&mut rig, ECT_1, 11));
    let mut rig = Rig::new(&[(&AUTO_SPLIT_GSO, 1), (&BANDWIDTH, 60_560_001)]);
    assert!(offer(&mut rig, ECT_1, 10));
    assert!(!offer(&mut Rig::new(&[(&AUTO_SPLIT_GSO, 1)]), ECT_1, 2));
    assert!(!offer(&mut Rig::new(&[(&BANDWIDTH, MAX_RATE)]), ECT_1, 2));
    assert!(offer(
        &mut Rig::new(&[(&SPLIT_GSO, 0), (&BANDWIDTH, MIN_RATE)]),
        ECT_1,
        40
    ));
}

#[test]
fn each_segment_has_the_chance_of_a_signal_that_a_packet_has() {
    for per in [0, Per::Source as i64] {
        for (ecn, base, chance) in [(ECT_1, 0.001, 0.001), (ECT_0, 0.025, 0.025 * 0.025)] {
            // Curvy RED at a fixed delay has a fixed p′.
            let mut rig = Rig::new(&[
                (&AUTO_SPLIT_GSO, 1),
                (&BANDWIDTH, MAX_RATE),
                (&PER, per),
                (&AQM, 1),
                (&COUPLING, 1),
                (&STEP_TIME, 1_000_000),
                (&RED_RANGE, (1000.0 / base) as i64),
            ]);
            let (mut whole, mut marked) = (0, Vec::new());
            for _ in 0..50_000 {
                whole += usize::from(offer(&mut rig, ecn, 40));
                rig.wait(500);
                while rig.fifos.waiting().next().is_some_and(|head| {
                    rig.now.since(head.stamp.arrival) >= Nanos::from_micros(1000)
                }) {
                    marked.extend(rig.take().filter(Skb::is_marked).map(|skb| skb.segments));
                }
            }
            assert!(marked.iter().all(|&segments| segments == 1));
            assert_near(marked.len() as f64 / 2e6 / chance, 1.0, 0.05);
            assert_near(whole as f64 / 5e4, 1.0 - 40.0 * chance, 0.005);
        }
    }
}

#[test]
fn none_stays_whole_in_overload_however_early_that_begins() {
    // p′ is then 1%, so that one in ten thousand of Classic's packets is due a signal.
    let red = [(&AQM, 1), (&RED_RANGE, 100_000), (&RED_SMOOTHING, 1)];
    let mut rig = Rig::new(
        &[
            &red[..],
            &[(&AUTO_SPLIT_GSO, 1), (&BANDWIDTH, MAX_RATE), (&L_DROP, 1)],
        ]
        .concat(),
    );
    rig.send(ECT_0, 10);
    rig.wait(1000);
    rig.take();
    assert!(!offer(&mut rig, ECT_0, 2));
}
