// SPDX-License-Identifier: GPL-2.0

use crate::for_seeds;
use crate::host::Skb;
use dualpi2_core::aqm::flow::FlowKey;
use dualpi2_core::aqm::header::{set_ce, Ip};

fn ipv4() -> Vec<u8> {
    Skb::udp(1, 7, 0, 14 + 50).head[14..64].into()
}

fn find(layers: &[u8], packet: &[u8]) -> Option<usize> {
    Ip::find(&Skb::raw(&[&[0; 12][..], layers, packet].concat()))
        .map(|ip| usize::from(ip.offset) - 12)
}

#[test]
fn depth_is_bounded() {
    let tags = |count| [[0x81, 0, 0, 5].repeat(count), vec![8, 0]].concat();
    let labels = |count: usize| {
        [
            vec![0x88, 0x47],
            [0, 6, 0x40, 64].repeat(count - 1),
            vec![0, 6, 0x41, 64],
        ]
        .concat()
    };
    assert_eq!(
        [tags(4), tags(5), labels(8), labels(9)].map(|layers| find(&layers, &ipv4())),
        [Some(18), None, Some(34), None]
    );
}

#[test]
fn a_pseudowire_is_not_taken_for_ip() {
    for_seeds(20_000, |random| {
        let mut ethernet: Vec<_> = (0..64).map(|_| random.u8(..)).collect();
        ethernet[0] = if random.bool() { 0x45 } else { 0x60 };
        assert_eq!(find(&[0x88, 0x47, 0, 6, 0x41, 64], &ethernet), None);
    });
}

#[test]
fn marking_changes_the_ecn_field_and_keeps_the_checksum_right() {
    for_seeds(70_000, |random| {
        let before = Skb::udp(
            random.u8(..) | (1 << random.u8(..2)),
            0,
            random.u16(..),
            100,
        );
        let mut after = before.clone();
        assert!(set_ce(&mut after, 14, false));
        assert_eq!(
            (after.head[15], after.sum(14, 20)),
            (before.head[15] | 3, 0xffff)
        );
        assert!((0..128).all(|at| after.head[at] == before.head[at] || [15, 24, 25].contains(&at)));
    });
}

#[test]
fn a_flow_is_the_innermost_one() {
    let key = |skb: &Skb| FlowKey::of(skb, Ip::find(skb).expect("it is IP"));
    let plain = Skb::udp(1, 7, 0, 64);
    let mut outer = Skb::udp(0, 0, 0, 84);
    (outer.head[23], outer.head[26]) = (4, 203);
    assert_eq!(
        key(&Skb::raw(&[&outer.head[..34], &ipv4()].concat())),
        key(&plain)
    );
    assert_ne!(key(&Skb::udp(1, 8, 0, 64)), key(&plain));

    let ipv6 = |next: u8, rest: &[u8]| {
        Skb::raw(
            &[
                &[0; 12][..],
                &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, next, 64],
                &[1; 32],
                rest,
            ]
            .concat(),
        )
    };
    assert_eq!(
        key(&ipv6(60, &[17, 0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4])),
        key(&ipv6(17, &[1, 2, 3, 4]))
    );
}
