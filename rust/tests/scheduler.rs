// SPDX-License-Identifier: GPL-2.0

use crate::host::{Skb, MTU};
use crate::rig::{Rig, ECT_0, ECT_1};
use crate::{assert_near, for_seeds};
use dualpi2_core::aqm::dualq::floor::Floor;
use dualpi2_core::aqm::dualq::signal::Coupling;
use dualpi2_core::aqm::queues::{Queue, Queues};
use dualpi2_core::aqm::units::{Bytes, Probability};
use dualpi2_core::uapi::dualpi2::*;

#[test]
fn round_robin_gives_classic_its_share_of_the_bytes() {
    for_seeds(200, |random| {
        let percent = random.i64(0..=100);
        let mut rig = Rig::new(&[(&CLASSIC_PROTECTION, percent)]);
        let largest = [random.u32(64..1515), random.u32(64..1515)];
        let mut bytes = [0.0; 2];
        for _ in 0..5000 {
            for (index, (queue, ecn)) in [(Queue::Classic, ECT_0), (Queue::L, ECT_1)]
                .into_iter()
                .enumerate()
            {
                if rig.fifos.length(queue) < 2 {
                    rig.offer(Skb::udp(ecn, 0, 0, random.u32(64..=largest[index])));
                }
            }
            let skb = rig.take().expect("there is a queue");
            bytes[usize::from(skb.head[15] == ECT_1)] += f64::from(skb.length);
        }
        assert_near(
            bytes[0],
            (bytes[0] + bytes[1]) * percent as f64 / 100.0,
            2.0 * 1514.0,
        );
    });
}

#[test]
fn the_time_shifted_fifo_serves_the_longer_wait_after_the_shift() {
    for_seeds(2000, |random| {
        let (shift, speed) = (random.u32(..5000), random.u32(..3));
        let mut rig = Rig::new(&[
            (&SCHEDULER, SCHEDULER_TSHIFT),
            (&TSHIFT, shift.into()),
            (&TSPEED, speed.into()),
        ]);
        let (lead, l_delay) = (random.u32(..10_000), random.u32(..1000));
        rig.send(ECT_0, 1);
        rig.wait(lead);
        rig.send(ECT_1, 1);
        rig.wait(l_delay);
        assert_eq!(
            rig.take().expect("there is a queue").head[15] == ECT_1,
            (l_delay << speed) + shift >= lead + l_delay
        );
    });
}

#[test]
fn classic_gets_up_to_half_of_a_slow_link_that_l_cannot_be_slowed_on() {
    for (floor, micros_per_frame, share) in [
        (10, 24_000, 0.3..0.5),
        (0, 24_000, 0.09..0.11),
        (10, 100, 0.09..0.11),
    ] {
        let mut rig = Rig::new(&[(&TARGET_FLOOR, floor), (&DROP_OVERLOAD, 0)]);
        let mut classic = 0.0;
        for _ in 0..2000 {
            for (queue, ecn) in [(Queue::Classic, ECT_0), (Queue::L, ECT_1)] {
                rig.send(ecn, 3 - rig.fifos.length(queue) as usize);
            }
            let before = rig.fifos.length(Queue::Classic);
            rig.wait(micros_per_frame);
            rig.take();
            classic += f64::from(before - rig.fifos.length(Queue::Classic));
        }
        assert!(share.contains(&(classic / 2000.0)), "{classic}");
    }
}

#[test]
fn only_bulk_flows_that_cannot_be_slowed_further_pin_l() {
    let (floor, coupling) = (Floor::new(10, MTU), Coupling::new(2000, 100, true));
    let highest = floor.ceiling(Bytes(0), &coupling).0;
    for (length, base, expected) in [
        (758, highest, true),
        (757, highest, false),
        (758, highest - 1, false),
    ] {
        let mut rig = Rig::new(&[]);
        rig.offer(Skb::udp(ECT_1, 0, 0, length));
        assert_eq!(
            floor.pins_l(Probability(base), &coupling, &rig.fifos),
            expected
        );
    }
}

#[test]
fn l_wins_a_tie_and_no_debt_outlasts_an_empty_queue() {
    let time_shift = [(&SCHEDULER, SCHEDULER_TSHIFT), (&TSHIFT, 0)];
    for options in [&[(&CLASSIC_PROTECTION, 50)][..], &time_shift] {
        let mut rig = Rig::new(options);
        for _ in 0..2 {
            rig.send(ECT_0, 1);
            rig.send(ECT_1, 1);
            assert_eq!(rig.drain()[0].head[15], ECT_1);
        }
    }
}
