// SPDX-License-Identifier: GPL-2.0

//! The marks of L packets that go ahead of their turn.

use crate::support::kernel::Skb;
use crate::support::tree_rig::TreeRig;
use dualpi2_core::common::units::Nanos;
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, STEP_TIME, TARGET};
use dualpi2_core::uapi::tree::WEIGHT;

const FRAME: u32 = 1514;
const CLASSIC: u16 = 3;
const L4S: u16 = 4;

/// A node that sends a frame in each millisecond, with a Classic class and an L4S one.
fn node(min_frames_per_second: u64) -> TreeRig {
    let mut rig = TreeRig::new();
    rig.edit(2, 0, 0, &[(&BANDWIDTH, 1000 * i64::from(FRAME))])
        .unwrap();
    for (id, min_rate) in [
        (CLASSIC, 0),
        (L4S, min_frames_per_second * u64::from(FRAME)),
    ] {
        rig.edit(id, 2, min_rate, &[(&TARGET, 1 << 30), (&STEP_TIME, 3000)])
            .unwrap();
    }
    rig
}

/// Sends so many of every 100 frames for the L4S class, for a time. Returns which were marked.
fn share(rig: &mut TreeRig, percent: u32, frames: u32) -> Vec<bool> {
    let mut marks = Vec::new();
    for nth in 0..frames {
        (rig.qlen(CLASSIC)..4).for_each(|_| rig.offer(CLASSIC, Skb::udp(0, 1, 0, FRAME)));
        if nth * percent % 100 < percent {
            rig.offer(L4S, Skb::udp(1, 2, 0, FRAME));
        }
        let skb = rig.send().unwrap();
        marks.extend((skb.port() == 2).then(|| skb.is_marked()));
    }
    marks
}

fn part(marks: &[bool]) -> f64 {
    marks.iter().filter(|&&it| it).count() as f64 / marks.len() as f64
}

#[test]
fn marks_rise_with_the_debt_and_go_before_it_is_repaid() {
    let mut rig = node(0);
    assert_eq!(part(&share(&mut rig, 45, 500)), 0.0);
    // That has left it 16 frames behind. Now it gains one in 50, up to a debt of 10.
    assert_eq!(part(&share(&mut rig, 51, 500)), 0.0);
    share(&mut rig, 51, 800);
    let steady = part(&share(&mut rig, 50, 1000)[100..]);
    assert!((0.3..0.8).contains(&steady), "{steady}");
    let falling = part(&share(&mut rig, 46, 100)[15..]);
    let rising = part(&share(&mut rig, 54, 100)[25..]);
    assert!(falling < 0.1 && rising > 0.8, "{falling} {rising}");
}

/// The class's share is 90% of the node.
#[test]
fn a_debt_counts_the_frames_beyond_the_minimum_rate_and_the_share() {
    let mut rig = node(800);
    assert_eq!(part(&share(&mut rig, 88, 1000)), 0.0);
    // It gains one in ten on the Classic class.
    let marks = share(&mut rig, 95, 250);
    assert!(part(&marks[200..]) > 0.9 && rig.qlen(L4S) <= 1);
    share(&mut rig, 0, 20);
    assert_eq!(part(&share(&mut rig, 88, 200)), 0.0);
}

#[test]
fn a_class_keeps_its_minimum_rate_while_it_owes_too_much_to_go_ahead() {
    let mut rig = node(800);
    // The clock now takes 20 ms for a frame of the L4S class.
    rig.edit_with(CLASSIC, 2, &[(&WEIGHT, 20)], &[]).unwrap();
    share(&mut rig, 95, 150);
    (0..100).for_each(|_| rig.offer(L4S, Skb::udp(1, 2, 0, FRAME)));
    let sent = share(&mut rig, 0, 100).len();
    assert!(sent >= 45, "{sent}");
}

#[test]
fn going_ahead_gains_nothing_where_minimum_rates_are_scaled_down() {
    let mut rig = node(800);
    rig.edit(CLASSIC, 2, 800 * u64::from(FRAME), &[]).unwrap();
    let marks = share(&mut rig, 60, 5000);
    assert!((2400..2650).contains(&marks.len()), "{}", marks.len());
}

#[test]
fn a_class_owes_nothing_once_nobody_waits() {
    let mut rig = node(0);
    share(&mut rig, 100, 200);
    while rig.send().is_some() {}
    let marks = Vec::from_iter((0..500).flat_map(|_| {
        // The second of a pair is not lone.
        (0..2).for_each(|_| rig.offer(L4S, Skb::udp(1, 2, 0, FRAME)));
        let marks = [(); 2].map(|()| rig.send().unwrap().is_marked());
        rig.now = rig.now.plus(Nanos::from_micros(2000));
        marks
    }));
    assert_eq!(part(&marks[100..]), 0.0);
}
