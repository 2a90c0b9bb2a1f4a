// SPDX-License-Identifier: GPL-2.0

use crate::host::{Fifos, Skb, MTU};
use crate::rig::request;
use crate::{assert_near, for_seeds};
use dualpi2_core::aqm::ppv::tvf::{code, log2, Curve, BUILT_IN};
use dualpi2_core::aqm::ppv::{Bottleneck, Node, Value};
use dualpi2_core::aqm::queues::Loss;
use dualpi2_core::aqm::units::Nanos;
use dualpi2_core::control::ppv::{create, Change, Kind};
use dualpi2_core::control::Limits;
use dualpi2_core::heap::Heap;
use dualpi2_core::uapi::options::Spec;
use dualpi2_core::uapi::ppv::*;
use std::collections::{BTreeMap, VecDeque};

const CARRIED: u8 = 7 << 2;

fn node(kind: Kind, options: &[(&Spec, i64)]) -> Node<Heap> {
    let mut node = create(kind).expect("there is memory");
    let request = request(kind.table(), options);
    let mut change = Change::default();
    change.begin(&node, Limits::initial(MTU));
    change
        .plan(kind, &request, MTU)
        .expect("the options are valid");
    change.commit(&mut node);
    node
}

fn value(skb: &Skb) -> u16 {
    u16::from_be_bytes([skb.head[18], skb.head[19]])
}

/// Section 3 of the paper, word for word, with plain scans.
#[derive(Default)]
struct Naive {
    queue: VecDeque<(u16, i64, bool)>,
    h_in: BTreeMap<u16, i64>,
    h_drop: BTreeMap<u16, i64>,
    ctv: u32,
    updated: Option<u64>,
    threshold: i64,
    room: i64,
    interval: u64,
}

impl Naive {
    fn arrive(&mut self, v: u16, size: i64, ect: bool) -> bool {
        let mut needed = size - (self.room - self.h_in.values().sum::<i64>());
        if needed > self.h_in.range(..v).map(|(_, bytes)| bytes).sum() {
            return false;
        }
        for (&w, bytes) in self.h_in.range_mut(..v) {
            let moved = needed.clamp(0, *bytes);
            *self.h_drop.entry(w).or_default() += moved;
            (*bytes, needed) = (*bytes - moved, needed - moved);
        }
        *self.h_in.entry(v).or_default() += size;
        self.queue.push_back((v, size, ect));
        true
    }

    /// The value of the packet sent, and whether it is marked.
    fn dequeue(&mut self, now: u64) -> Option<(u16, bool)> {
        loop {
            let (v, size, ect) = self.queue.pop_front()?;
            let (h_in, h_drop) = (
                self.h_in.entry(v).or_default(),
                self.h_drop.entry(v).or_default(),
            );
            if *h_drop > 0 {
                *h_drop -= size;
                *h_in += (*h_drop).min(0);
                *h_drop = (*h_drop).max(0);
                continue;
            }
            *h_in -= size;
            if self.updated.is_none_or(|then| now - then >= self.interval) {
                let mut sum = 0;
                let first_too_much = self.h_in.iter().rev().find(|(_, bytes)| {
                    sum += **bytes;
                    sum > self.threshold
                });
                (self.ctv, self.updated) = (
                    first_too_much.map_or(0, |(&w, _)| u32::from(w) + 1),
                    Some(now),
                );
            }
            // Ours alone: the last packet is never dropped.
            if u32::from(v) >= self.ctv || ect || self.queue.is_empty() {
                return Some((v, u32::from(v) < self.ctv && ect));
            }
        }
    }
}

#[test]
fn csaqm_agrees_with_a_naive_reading_of_the_paper() {
    for_seeds(150, |random| {
        // One byte to the microsecond.
        let (threshold, interval) = (random.i64(1..30_000), random.i64(0..3000));
        let room = threshold + random.i64(2000..30_000);
        let mut node = node(
            Kind::Csaqm,
            &[
                (&CAPACITY, 1_000_000),
                (&THRESHOLD, threshold),
                (&MAX_DELAY, room),
                (&INTERVAL, interval),
            ],
        );
        let mut model = Naive {
            threshold,
            room,
            interval: 1000 * interval as u64,
            ..Naive::default()
        };
        let (mut fifos, mut now, spread) = (Fifos::default(), 0, 1 << random.u8(1..16));
        let lowest = random.u16(..u16::MAX - spread);
        for _ in 0..2000 {
            now += random.u64(..500_000);
            if random.u8(..10) < 6 {
                let (v, size, ect) = (
                    lowest + random.u16(..spread),
                    random.u32(64..1515),
                    random.u8(..4) > 0,
                );
                let before = fifos.count();
                let skb = Skb::udp(CARRIED | u8::from(ect), 0, v, size);
                match random.bool() {
                    true => node.admit(skb, None, Nanos(now), &mut fifos),
                    false => node.enqueue(skb, None, Nanos(now), &mut fifos),
                }
                assert_eq!(fifos.count() > before, model.arrive(v, size.into(), ect));
            } else {
                assert_eq!(
                    fifos
                        .send(|fifos| node.dequeue(Nanos(now), fifos))
                        .map(|skb| (value(&skb), skb.is_marked())),
                    model.dequeue(now)
                );
                let Bottleneck::Csaqm(csaqm) = &node.bottleneck else {
                    unreachable!()
                };
                assert_eq!(u32::from(csaqm.last_threshold_value().0), model.ctv);
            }
        }
    });
}

#[test]
fn the_built_in_classes_share_as_the_paper_says() {
    let [gold, silver, background, voice] = BUILT_IN.map(Curve::through);
    let at = |curve: &Curve, mbps: f64| f64::from(curve.at(log2((mbps * 1e6) as u64)).0);
    assert_near(at(&gold, 10.0), at(&silver, 5.0), 12.0);
    assert_near(at(&gold, 80.0), at(&silver, 20.0), 12.0);
    assert!(at(&silver, 9.9) > at(&gold, 20.1) && at(&silver, 10.1) < at(&gold, 39.9));
    assert!(at(&background, 0.05) > at(&gold, 10.0) && at(&background, 0.2) < at(&gold, 100.0));
    assert_eq!(
        (at(&voice, 0.063), at(&voice, 0.065), code(0)),
        (65_535.0, 0.0, Value(0))
    );
}

/// Sends a packet of 1250 bytes every `gap` from each port, and returns the first port's values.
fn mark(node: &mut Node<Heap>, ports: u16, gap: u64) -> Vec<u16> {
    let (mut fifos, mut values) = (Fifos::default(), Vec::new());
    for (nth, port) in (1000..21_000).flat_map(|nth| (0..ports).map(move |port| (nth, port))) {
        node.enqueue(
            Skb::udp(0, port, 0, 1250),
            Some(1),
            Nanos(nth * gap),
            &mut fifos,
        );
        let skb = fifos
            .send(|fifos| node.dequeue(Nanos(nth * gap), fifos))
            .expect("it was queued");
        assert_eq!((skb.head[15], skb.sum(14, 20)), (CARRIED, 0xffff));
        values.extend((port == 0).then(|| value(&skb)));
    }
    values
}

#[test]
fn the_traffic_up_to_any_rate_gets_at_least_that_rates_value_even_with_a_full_table() {
    for (gap, ports) in [
        (100_000, 1),
        (1_000_000, 1),
        (200_000_000, 1),
        (1_000_000, 20),
    ] {
        let mut node = node(Kind::PvMark, &[(&FLOWS, 4)]);
        // The measured rate takes a few averaging times to rise from zero.
        let values = mark(&mut node, ports, gap).split_off(5000);
        for share in [0.1, 0.5, 0.9] {
            let least = Curve::through(BUILT_IN[0])
                .at(log2((share * 1e13 / gap as f64) as u64))
                .0;
            assert_near(
                values.iter().filter(|&&value| value >= least).count() as f64 / values.len() as f64,
                share,
                0.015,
            );
        }
        assert_eq!(
            node.marker.is_some_and(|marker| marker.pooled > 0),
            ports > 4
        );
    }
}

#[test]
fn pvpie_sheds_the_lowest_values_and_holds_its_target() {
    let (mut node, mut fifos, mut random) = (
        node(Kind::PvPie, &[]),
        Fifos::default(),
        fastrand::Rng::with_seed(1),
    );
    let mut delays = Vec::new();
    // Five arrive for every four that leave.
    for slot in 0..400_000 {
        let now = Nanos(slot * 100_000);
        if slot == 200_000 {
            (fifos.dropped, delays) = Default::default();
        }
        node.enqueue(
            Skb::udp(CARRIED, 0, random.u16(..), 1000),
            None,
            now,
            &mut fifos,
        );
        delays.extend(
            (slot % 5 != 0)
                .then(|| fifos.send(|fifos| node.dequeue(now, fifos)))
                .flatten()
                .map(|skb| now.since(skb.stamp.arrival).0),
        );
    }
    assert!(fifos
        .dropped
        .iter()
        .all(|(skb, loss)| *loss == Loss::Aqm && value(skb) < 20_000));
    assert_near(fifos.dropped.len() as f64 / 200_000.0, 0.2, 0.01);
    assert_near(
        delays.iter().sum::<u64>() as f64 / delays.len() as f64 / 1e6,
        20.0,
        1.0,
    );
}

#[test]
fn a_function_that_is_not_decreasing_is_refused() {
    let accepts = |points: &[(u64, u64)]| Tvf::new(1, points.iter().copied()).is_ok();
    assert!(accepts(&[(1, 9), (1, 5), (7, 0)]));
    for points in [
        &[(1, 5), (2, 6)][..],
        &[(1, 5), (2, 5)],
        &[(2, 5), (1, 4)],
        &[(1, 5)],
        &[(0, 5), (2, 4)],
        &[(1, 1 << 32), (2, 4)],
    ] {
        assert!(!accepts(points), "{points:?}");
    }
}
