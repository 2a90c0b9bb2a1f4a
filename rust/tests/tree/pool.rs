// SPDX-License-Identifier: GPL-2.0

//! The pool of leaves that the classes of a `dualpi2_tree` share.

use crate::for_seeds;
use crate::support::kernel::Skb;
use crate::support::tree_rig::TreeRig;
use dualpi2_core::common::units::Nanos;
use dualpi2_core::uapi::dualpi2::*;
use std::collections::HashMap;

const POOL: u16 = MAX_FLOWS.max as u16 - 1;
/// A second flow waits for a lone packet, and for one that went ahead as it does.
const FIRST: usize = 2;

fn offer(rig: &mut TreeRig, class: u16, port: u16, id: u16, ecn: u8) {
    let skb = Skb {
        tag: class.into(),
        ..Skb::udp(ecn, port, id, 1000)
    };
    rig.offer(class, skb);
}

/// Where a second flow's packet leaves, among ten of a first flow that came before it.
fn place_of_second_flow(rig: &mut TreeRig, class: u16) -> usize {
    (0..10).for_each(|_| offer(rig, class, 1, 0, 0));
    offer(rig, class, 2, 0, 0);
    let own = std::iter::from_fn(|| rig.send()).filter(|skb| skb.tag == class.into());
    let ports: Vec<_> = own.map(|skb| skb.port()).collect();
    assert_eq!(ports.len(), 11);
    ports.iter().position(|&port| port == 2).unwrap()
}

/// Class 2 can take so many leaves, and has a packet waiting for each of `POOL` flows.
fn beside_a_torrent(max_flows: i64) -> TreeRig {
    let mut rig = TreeRig::new();
    let calm = [(&SPARSE, 1), (&TARGET, 1 << 30), (&LIMIT, 50_000)];
    let torrent = [&calm[..], &[(&MAX_FLOWS, max_flows)]].concat();
    rig.edit(2, 0, 0, &torrent).unwrap();
    rig.edit(3, 0, 0, &calm).unwrap();
    // A second packet takes each flow out of the new ones, which would be evicted first.
    (0..2 * POOL).for_each(|nth| offer(&mut rig, 2, nth / 2, 0, 0));
    rig
}

#[test]
fn a_class_takes_no_more_than_its_max_flows() {
    let mut rig = beside_a_torrent(512);
    assert_eq!(rig.qlen(2), 2 * 511);
    assert!(place_of_second_flow(&mut rig, 3) <= FIRST);
}

#[test]
fn hundreds_of_torrents_leave_a_neighbour_and_their_own_calls_a_leaf() {
    let mut rig = TreeRig::new();
    for class in 2..=300 {
        rig.edit(class, 0, 0, &[(&SPARSE, 1), (&TARGET, 1 << 30)])
            .unwrap();
    }
    for nth in 0..400 {
        (2..300).for_each(|class| offer(&mut rig, class, 10 + nth / 2, 0, 0));
    }
    offer(&mut rig, 2, 3, 0, 0);
    (0..10).for_each(|_| offer(&mut rig, 300, 1, 0, 0));
    offer(&mut rig, 300, 2, 0, 0);
    let sent = Vec::from_iter(std::iter::from_fn(|| rig.send()));
    let place = |class: u16, port| {
        let mut own = sent.iter().filter(|skb| skb.tag == class.into());
        own.position(|skb| skb.port() == port).unwrap()
    };
    assert!(place(300, 2) <= FIRST);
    assert!(place(2, 3) < sent.iter().filter(|skb| skb.tag == 2).count() / 2 + 2);
}

#[test]
fn with_the_pool_empty_a_class_has_one_queue_until_leaves_come_back() {
    let mut rig = beside_a_torrent(MAX_FLOWS.max);
    assert_eq!(place_of_second_flow(&mut rig, 3), 10);
    assert!(rig.fifos.dropped.is_empty());
    assert!(place_of_second_flow(&mut rig, 3) <= FIRST);
}

#[test]
fn idle_classes_hold_no_leaves() {
    let mut rig = TreeRig::new();
    for class in 2..100 {
        rig.edit(class, 0, 0, &[(&SPARSE, 1)]).unwrap();
        (0..800).for_each(|nth| offer(&mut rig, class, nth / 2, 0, 0));
        while rig.send().is_some() {}
    }
    rig.edit(100, 0, 0, &[(&SPARSE, 1)]).unwrap();
    assert!(place_of_second_flow(&mut rig, 100) <= FIRST);
}

/// Each class has the same flows, and the pool is nearly empty, so leaves pass between classes at once.
#[test]
fn classes_that_share_leaves_keep_their_own_packets_in_order() {
    for_seeds(20, |random| {
        let mut rig = beside_a_torrent(MAX_FLOWS.max - 3 * 7);
        rig.edit(2, 0, 0, &[(&BANDWIDTH, MIN_RATE)]).unwrap();
        let (mut qlens, mut latest) = ([0; 6], HashMap::new());
        for class in 3..6 {
            let options = [(&SPARSE, 1), (&MAX_FLOWS, 8), (&PER, random.i64(0..2))];
            rig.edit(class, 0, 0, &options).unwrap();
        }
        rig.fifos.dropped.clear();
        for id in 1..5000 {
            rig.now = rig.now.plus(Nanos(random.u64(..100_000)));
            if random.bool() {
                let (class, port) = (random.u16(3..6), random.u16(..12));
                offer(&mut rig, class, port, id, (port % 2) as u8);
                qlens[usize::from(class)] += 1;
            } else if let Some(skb) = rig.take().filter(|skb| skb.tag != 2) {
                qlens[skb.tag as usize] -= 1;
                assert!(latest.insert((skb.tag, skb.port()), skb.id()) < Some(skb.id()));
            }
            for (skb, _) in rig.fifos.dropped.drain(..).filter(|(skb, _)| skb.tag != 2) {
                qlens[skb.tag as usize] -= 1;
            }
            (3..6).for_each(|class| assert_eq!(rig.qlen(class), qlens[usize::from(class)]));
        }
    });
}

/// The first of each pair skips the flow queues, and joins them when the second arrives.
#[test]
fn pairs_of_packets_after_quiet_spells_all_arrive_in_order() {
    for_seeds(50, |random| {
        let mut rig = TreeRig::new();
        for id in [2, 3] {
            rig.edit(id, 0, 0, &[(&SPARSE, 1)]).unwrap();
        }
        let ecn = random.u8(..3);
        for _ in 0..20 {
            rig.now = rig.now.plus(Nanos::from_micros(random.u32(..5_000_000)));
            (0..random.u8(..3)).for_each(|_| rig.offer(3, Skb::udp(0, 3, 0, 1500)));
            (0..2).for_each(|nth| rig.offer(2, Skb::udp(ecn, 2, nth, 200)));
            let sent = std::iter::from_fn(|| rig.send()).filter(|skb| skb.port() == 2);
            assert!(sent
                .map(|skb| (skb.id(), skb.is_marked()))
                .eq([(0, false), (1, false)]));
        }
        assert!(rig.fifos.dropped.is_empty());
    });
}
