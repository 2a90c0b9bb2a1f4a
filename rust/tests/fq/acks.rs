// SPDX-License-Identifier: GPL-2.0

//! The ACK filter.

use crate::for_seeds;
use crate::support::frames::{ip, TCP};
use crate::support::kernel::Skb;
use crate::support::rig::Rig;
use dualpi2_core::common::queues::Loss;
use dualpi2_core::uapi::dualpi2::*;
use dualpi2_core::uapi::stats::{Counter, Group};
use fastrand::Rng;
use std::cell::Cell;

const ACK: u16 = 0x10;
const AE: u16 = 0x100;
const TIMESTAMP: &[u8] = &[1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2];
const SACK: &[u8] = &[1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 0, 2];
const ACCECN: &[u8] = &[1, 172, 11, 0, 0, 1, 0, 0, 2, 0, 0, 3];

#[derive(Clone, Debug)]
struct Segment {
    port: u8,
    sequence: u8,
    number: u32,
    flags: u16,
    window: u16,
    options: Vec<u8>,
    data: usize,
    ecn: u8,
}

impl Segment {
    fn plain(number: u32) -> Self {
        Self {
            port: 0,
            sequence: 0,
            number,
            flags: ACK,
            window: 100,
            options: TIMESTAMP.into(),
            data: 0,
            ecn: 0,
        }
    }

    fn skb(&self, v6: bool, tag: usize) -> Skb {
        let words = (5 + self.options.len() as u16 / 4) << 12;
        let fixed = [
            &[0, self.port, 0, 9, 0, 0, 0, self.sequence][..],
            &self.number.to_be_bytes(),
            &(words | self.flags).to_be_bytes(),
            &self.window.to_be_bytes(),
            &[0; 4],
        ];
        let tcp = [fixed.concat(), self.options.clone(), vec![0; self.data]].concat();
        Skb {
            tag: tag as u32,
            ..ip(v6, self.ecn, TCP, &tcp)
        }
    }

    fn with_sack(number: u32, blocks: &[[u32; 2]]) -> Self {
        let mut segment = Self::plain(number);
        (segment.options).extend([1, 1, 5, 2 + 8 * blocks.len() as u8]);
        (segment.options).extend(blocks.concat().into_iter().flat_map(u32::to_be_bytes));
        segment
    }

    /// The next of its flow, which now and then has something of its own.
    fn next(&self, odds: u32, random: &mut Rng) -> Self {
        let mut next = Self {
            port: self.port,
            window: self.window,
            ..Self::plain(self.number.wrapping_add(random.u32(1..5000)))
        };
        match random.u32(..odds) {
            0 => next.number = self.number,
            1 => next.number = self.number.wrapping_sub(random.u32(1..5000)),
            2 => next.window = random.u16(..20),
            3 => next.flags ^= 1 << random.u16(..8),
            4 if random.u8(..20) == 0 => next.flags |= AE,
            5 => next.options = [SACK, ACCECN][random.usize(..2)].into(),
            6 => next.options.extend([SACK, ACCECN][random.usize(..2)]),
            7 => next.data = random.usize(1..9),
            8 => next.ecn = random.u8(1..4),
            9 => next.options.clear(),
            10 => next.sequence = 1,
            _ => {}
        }
        next
    }

    fn says_only_its_number(&self) -> bool {
        (self.flags, self.data, self.ecn) == (ACK, 0, 0)
            && [TIMESTAMP, &[]].contains(&&self.options[..])
    }

    fn advances_on(&self, other: &Self) -> bool {
        self.number.wrapping_sub(other.number) as i32 > 0
    }
}

#[test]
fn an_ack_that_carries_anything_of_its_own_is_never_dropped() {
    let filtered = Cell::new(0);
    for_seeds(300, |random| {
        let mut rig = Rig::calm(&[
            (&ACK_FILTER, random.i64(1..=2)),
            (&LIMIT, [8, 10_000][random.usize(..2)]),
        ]);
        let (v6, odds, load) = (random.bool(), 12 << random.u32(..5), random.u8(50..90));
        let mut flows: Vec<_> = (0..3)
            .map(|port| {
                vec![Segment {
                    port,
                    ..Segment::plain(u32::MAX - random.u32(..1 << 20))
                }]
            })
            .collect();
        for _ in 0..1500 {
            if random.u8(..100) >= load {
                rig.take();
            } else {
                let flow = &mut flows[random.usize(..3)];
                let next = flow.last().unwrap().next(odds, random);
                rig.offer(next.skb(v6, flow.len()));
                flow.push(next);
            }
            for (skb, _) in rig
                .fifos
                .dropped
                .drain(..)
                .filter(|(_, loss)| *loss == Loss::Redundant)
            {
                let (flow, nth) = (
                    &flows[usize::from(skb.head[if v6 { 55 } else { 35 }])],
                    skb.tag as usize,
                );
                let [before, ack, after] = [nth - 1, nth, nth + 1].map(|nth| &flow[nth]);
                assert!(
                    ack.says_only_its_number()
                        && ack.sequence == before.sequence
                        && (1..=before.window).contains(&ack.window),
                    "{before:?} {ack:?}"
                );
                assert!(
                    ack.advances_on(before)
                        && after.advances_on(ack)
                        && after.says_only_its_number(),
                    "{before:?} {ack:?} {after:?}"
                );
                assert!(flow[..nth].iter().all(|earlier| earlier.flags & AE == 0));
                filtered.set(filtered.get() + 1);
            }
        }
    });
    assert!(filtered.get() > 10_000, "{filtered:?}");
}

#[test]
fn of_a_run_of_plain_acks_the_last_two_stay_or_the_last_one() {
    for (mode, expected) in [(0, 1..100), (1, 98..100), (2, 99..100)] {
        let mut rig = Rig::calm(&[(&SPARSE, 1), (&ACK_FILTER, mode)]);
        for nth in 0..100 {
            rig.offer(Segment::plain(1000 * nth).skb(false, nth as usize));
            if nth == 0 {
                rig.take();
            }
        }
        assert_eq!(
            rig.drain().iter().map(|skb| skb.tag).collect::<Vec<_>>(),
            Vec::from_iter(expected.clone())
        );
        assert_eq!(
            rig.shown(None, Group::AckFilter, Counter::Dropped)
                .unwrap_or(0),
            99 - expected.len() as u64
        );
        assert_eq!(rig.counter(Group::Classic, Counter::DropsNotEcn), 0);
    }
}

#[test]
fn a_sack_is_dropped_only_between_two_that_differ_in_the_first_blocks_end() {
    let filtered = Cell::new(0);
    for_seeds(200, |random| {
        let mut rig = Rig::calm(&[(&ACK_FILTER, random.i64(1..=2))]);
        let mut sent = vec![(1000, vec![[2000, 3000]])];
        for tag in 0..60 {
            let (mut number, mut blocks) = sent[tag].clone();
            rig.offer(Segment::with_sack(number, &blocks).skb(false, tag));
            let (count, first) = (blocks.len(), blocks[0]);
            match random.u8(..16) {
                0 => number += 1,
                1 => blocks[random.usize(..count)][0] += 1,
                2 => blocks[count - 1][1] -= 1,
                3 => blocks.insert(0, [first[1] + 1000; 2]),
                4 => blocks.truncate(1),
                _ => {}
            }
            blocks.truncate(3);
            blocks[0][1] += 1000 * u32::from(random.u8(..8) != 0);
            sent.push((number, blocks));
        }
        rig.drain();
        for (skb, _) in &rig.fifos.dropped {
            for pair in sent[skb.tag as usize - 1..][..3].windows(2) {
                let mut grown = pair[0].clone();
                grown.1[0][1] = pair[1].1[0][1].max(grown.1[0][1] + 1);
                assert_eq!(grown, pair[1]);
            }
            filtered.set(filtered.get() + 1);
        }
    });
    assert!(filtered.get() > 2000, "{filtered:?}");
}

#[test]
fn a_flow_that_only_the_filter_keeps_short_waits_its_turn() {
    for (acks, goes_ahead) in [(2, true), (10, false)] {
        let mut rig = Rig::calm(&[(&ACK_FILTER, 1)]);
        let ack = |nth: u32| Segment::plain(1000 * nth).skb(false, 1);
        (0..40).for_each(|nth| rig.offer(Skb::udp(0, nth % 4, 0, 1514)));
        (0..8).for_each(|_| assert!(rig.take().is_some()));
        (0..acks).for_each(|nth| rig.offer(ack(nth)));
        while rig.fifos.waiting().any(|skb| skb.tag == 1) {
            rig.take();
        }
        rig.take();
        rig.offer(ack(acks));
        assert_eq!(rig.take().unwrap().tag == 1, goes_ahead);
    }
}

#[test]
fn a_change_of_the_tree_costs_no_flow_its_last_ack() {
    for change in [
        (&TIERS, 2),
        (&MAX_FLOWS, 99),
        (&PER, Per::Source as i64),
        (&LIMIT, 9999),
    ] {
        let mut rig = Rig::calm(&[(&ACK_FILTER, 1)]);
        for number in 1..=4 {
            for port in 0..5 {
                rig.offer(
                    Segment {
                        port,
                        ..Segment::plain(1000 * number)
                    }
                    .skb(false, number as usize),
                );
            }
            if number == 1 {
                rig.drain();
            }
        }
        rig.set(&[change]);
        assert_eq!(rig.drain().iter().filter(|skb| skb.tag == 4).count(), 5);
    }
}
