// SPDX-License-Identifier: GPL-2.0

//! Random networks of transparent nodes, on one transmit queue and on several, against water-filling.
//!
//! `TREES=5000 cargo test --release -p dualpi2-core tree::shares -- --nocapture` draws more of them.

use crate::for_seeds;
use crate::support::kernel::Skb;
use crate::support::tree_rig::TreeRig;
use dualpi2_core::common::units::Nanos;
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, TARGET};
use dualpi2_core::uapi::tree::{LEAST, SPREAD, TRANSPARENT, WEIGHT};
use fastrand::Rng;
use std::cell::RefCell;
use std::iter::successors;

const MBIT: f64 = 125_000.0;
const FRAME: u32 = 1514;

/// Rates are in bytes a second. A virtual node's is infinite.
#[derive(Debug)]
struct Node {
    parent: Option<usize>,
    rate: f64,
}

#[derive(Debug)]
struct Subscriber {
    node: usize,
    queue: usize,
    plan: f64,
    least: f64,
    weight: f64,
    ecn: u8,
    length: u32,
}

#[derive(Debug)]
struct Network {
    nodes: Vec<Node>,
    subscribers: Vec<Subscriber>,
    queues: usize,
}

impl Network {
    fn draw(random: &mut Rng, queues: usize) -> Self {
        let between = |random: &mut Rng, low: f64, high: f64| low * (high / low).powf(random.f64());
        let top = between(random, 30.0, 120.0) * MBIT;
        let mut nodes = vec![Node {
            parent: None,
            rate: top,
        }];
        for count in 1..random.usize(1..=10) {
            let is_virtual = random.u8(..4) == 0;
            nodes.push(Node {
                parent: Some(random.usize(..count)),
                rate: match is_virtual {
                    true => f64::INFINITY,
                    false => top * between(random, 0.15, 1.0),
                },
            });
        }
        let mut network = Self {
            nodes,
            subscribers: Vec::new(),
            queues,
        };
        let (by_plan, are_alike) = (random.u8(..3) == 0, random.bool());
        for _ in 0..between(random, 2.0, 80.0) as usize {
            let (node, plan) = (
                random.usize(..network.nodes.len()),
                between(random, 2.0, 200.0) * MBIT,
            );
            let spare = (network.path(node))
                .map(|at| 0.9 * network.nodes[at].rate - network.sum_below(at, |_, it| it.least))
                .fold(plan, f64::min);
            let least = spare * random.f64();
            // Only the top node is spread. Any other that has a rate is on one queue, with all below it.
            let has_rate = |&at: &usize| at != 0 && network.nodes[at].rate.is_finite();
            let branch = network.path(node).filter(has_rate).last();
            network.subscribers.push(Subscriber {
                node,
                queue: branch.unwrap_or(random.usize(..queues)) % queues,
                plan,
                least: match random.u8(..4) == 0 && least > 0.1 * MBIT {
                    true => least,
                    false => 0.0,
                },
                weight: if by_plan { (plan / 125.0).floor() } else { 1.0 },
                ecn: random.u8(..2),
                length: match are_alike {
                    true => FRAME,
                    false => random.u32(400..=FRAME),
                },
            });
        }
        network
    }

    fn path(&self, node: usize) -> impl Iterator<Item = usize> + '_ {
        successors(Some(node), |&at| self.nodes[at].parent)
    }

    fn sum_below(&self, node: usize, value: impl Fn(usize, &Subscriber) -> f64) -> f64 {
        (self.subscribers.iter().enumerate())
            .filter(|(_, it)| self.path(it.node).any(|at| at == node))
            .map(|(nth, it)| value(nth, it))
            .sum()
    }

    /// Raises all busy subscribers from their least rates together, until each meets a limit.
    fn water_fill(&self, busy: &[bool]) -> Vec<f64> {
        let all = || self.subscribers.iter().enumerate();
        let mut rates = Vec::from_iter(all().map(|(nth, it)| it.least * f64::from(busy[nth])));
        let mut rises = busy.to_vec();
        while rises.contains(&true) {
            let headroom = |node: usize| {
                let weight = self.sum_below(node, |nth, it| it.weight * f64::from(rises[nth]));
                (self.nodes[node].rate - self.sum_below(node, |nth, _| rates[nth])) / weight
            };
            let limits = Vec::from_iter(all().filter(|&(nth, _)| rises[nth]).map(|(nth, it)| {
                let own = (it.plan - rates[nth]) / it.weight;
                (nth, self.path(it.node).map(headroom).fold(own, f64::min))
            }));
            let rise = limits.iter().map(|it| it.1).fold(f64::INFINITY, f64::min);
            for (nth, limit) in limits {
                rates[nth] += rise * self.subscribers[nth].weight;
                rises[nth] = limit > rise + 1e-9;
            }
        }
        rates
    }
}

/// An instance for each transmit queue, each with a copy of every node.
struct Port {
    rigs: Vec<TreeRig>,
    now: Nanos,
}

fn node_id(node: usize) -> u16 {
    2 + node as u16
}

fn subscriber_id(subscriber: usize) -> u16 {
    100 + subscriber as u16
}

impl Port {
    fn new(network: &Network) -> Self {
        let mut rigs = Vec::from_iter((0..network.queues).map(|_| TreeRig::new()));
        let shared = rigs[0].fifos.shared.clone();
        rigs.iter_mut()
            .for_each(|it| it.fifos.shared = shared.clone());
        let mut port = Self {
            rigs,
            now: Nanos::SECOND,
        };
        (0..network.nodes.len()).for_each(|node| port.set_node(network, node));
        (0..network.subscribers.len()).for_each(|nth| port.set_subscriber(network, nth));
        port
    }

    fn set_node(&mut self, network: &Network, node: usize) {
        let Node { parent, rate } = network.nodes[node];
        let rate = if rate.is_finite() { rate as i64 } else { 0 };
        let spread = i64::from(network.queues > 1 && node == 0);
        for rig in &mut self.rigs {
            let (own, parent) = (
                [(&TRANSPARENT, 1), (&SPREAD, spread)],
                parent.map_or(0, node_id),
            );
            (rig.edit_with(node_id(node), parent, &own, &[(&BANDWIDTH, rate)])).unwrap();
        }
    }

    fn set_subscriber(&mut self, network: &Network, nth: usize) {
        let it = &network.subscribers[nth];
        let own = [(&LEAST, it.least as i64), (&WEIGHT, it.weight as i64)];
        let options = [(&BANDWIDTH, it.plan as i64), (&TARGET, 1 << 30)];
        (self.rigs[it.queue].edit_with(subscriber_id(nth), node_id(it.node), &own, &options))
            .unwrap();
    }

    fn offer(&mut self, network: &Network, nth: usize, length: u32) {
        let it = &network.subscribers[nth];
        let skb = Skb {
            tag: nth as _,
            ..Skb::udp(it.ecn, 1, 0, length)
        };
        let rig = &mut self.rigs[it.queue];
        (rig.now, rig.fifos.wake) = (self.now, Some(self.now));
        rig.offer(subscriber_id(nth), skb);
    }

    /// Runs for a time, in which the `busy` always have more. Timers are a little late.
    fn run(
        &mut self,
        network: &Network,
        busy: &[bool],
        time: Nanos,
        random: &mut Rng,
        mut sent: impl FnMut(&Skb, Nanos),
    ) {
        let fill = |port: &mut Self, nth: usize| {
            let it = &network.subscribers[nth];
            let qlen = port.rigs[it.queue].qlen(subscriber_id(nth));
            (qlen..4 * u32::from(busy[nth])).for_each(|_| port.offer(network, nth, it.length));
        };
        (0..busy.len()).for_each(|nth| fill(self, nth));
        let end = self.now.plus(time);
        while let Some((wake, queue)) = (self.rigs.iter().enumerate())
            .filter_map(|(queue, rig)| Some((rig.fifos.wake?, queue)))
            .min()
            .filter(|&(wake, _)| wake < end)
        {
            self.now = self.now.max(wake);
            self.rigs[queue].now = self.now;
            loop {
                self.rigs[queue].fifos.wake = None;
                let Some(skb) = self.rigs[queue].take() else {
                    break;
                };
                sent(&skb, self.now);
                fill(self, skb.tag as usize);
            }
            let fifos = &mut self.rigs[queue].fifos;
            assert!(fifos.count() == 0 || fifos.wake > Some(self.now));
            fifos.wake = fifos.wake.map(|it| it.plus(Nanos(random.u64(..20_000))));
        }
        self.now = end;
    }
}

fn trees() -> u64 {
    std::env::var("TREES").map_or(50, |count| count.parse().expect("TREES is a number"))
}

/// By what part the worst-served subscriber is off its rate. Who is busy changes twice, each time
/// with edits that change nothing.
fn worst_error(random: &mut Rng, queues: usize) -> f64 {
    const SECONDS: u64 = 3;
    let network = Network::draw(random, queues);
    let (mut port, count) = (Port::new(&network), network.subscribers.len());
    let mut worst = 0f64;
    for _ in 0..3 {
        let part = random.f64().max(0.2);
        let busy = Vec::from_iter((0..count).map(|_| random.f64() < part));
        port.set_node(&network, random.usize(..network.nodes.len()));
        port.set_subscriber(&network, random.usize(..count));
        port.run(&network, &busy, Nanos::SECOND, random, |_, _| ());
        let mut rates = vec![0.0; count];
        port.run(
            &network,
            &busy,
            Nanos::SECOND.times(SECONDS),
            random,
            |skb, _| {
                rates[skb.tag as usize] += f64::from(skb.length) / SECONDS as f64;
            },
        );
        let expected = network.water_fill(&busy);
        for nth in (0..count).filter(|&nth| busy[nth]) {
            // A class may be 32 frames ahead of its share at one end of the run, and two behind at the other.
            let error = (rates[nth] - expected[nth]).abs() - f64::from(34 * FRAME) / SECONDS as f64;
            worst = worst.max(error / expected[nth]);
        }
    }
    worst
}

/// Where least rates leave little over, the debts of the others take seconds to settle.
fn judge(queues: usize) {
    let errors = RefCell::new(Vec::new());
    for_seeds(trees(), |random| {
        errors.borrow_mut().push(worst_error(random, queues))
    });
    let beyond = |bound: f64| errors.borrow().iter().filter(|&&it| it > bound).count() as u64;
    let (loosely, far) = (beyond(0.03), beyond(0.15));
    println!(
        "of {} trees, {loosely} are 3% off and {far} are 15% off",
        trees()
    );
    assert!(loosely * 10 <= trees() && far * 25 <= trees());
}

#[test]
fn subscribers_get_what_water_filling_gives_them() {
    judge(1);
}

#[test]
fn subscribers_get_the_same_when_the_top_node_is_spread() {
    judge(4);
}

#[test]
fn a_subscriber_under_its_share_goes_first() {
    for_seeds(trees(), |random| {
        let queues = random.usize(1..=4);
        let mut network = Network::draw(random, queues);
        let game = &mut network.subscribers[0];
        (game.ecn, game.plan) = (0, 200.0 * MBIT);
        let slowest = (network.path(network.subscribers[0].node))
            .map(|at| network.nodes[at].rate)
            .fold(f64::INFINITY, f64::min);
        let mut busy = vec![true; network.subscribers.len()];
        let share = network.water_fill(&busy)[0];
        busy[0] = false;
        let (mut port, mut waits) = (Port::new(&network), Vec::new());
        port.run(&network, &busy, Nanos::SECOND, random, |_, _| ());
        for _ in 0..20 {
            port.offer(&network, 0, 100);
            let gap = (400.0 / share).max(0.02) * (1.0 + random.f64());
            port.run(
                &network,
                &busy,
                Nanos((gap * 1e9) as u64),
                random,
                |skb, now| {
                    waits.extend(
                        (skb.tag == 0).then(|| now.since(skb.stamp.arrival).0 as f64 / 1e9),
                    );
                },
            );
        }
        assert_eq!(waits.len(), 20);
        let (mean, frame) = (waits.iter().sum::<f64>() / 20.0, f64::from(FRAME) / slowest);
        assert!(mean <= 2.0 * frame, "{mean} s, with frames of {frame}");
    });
}

#[test]
fn copies_with_no_children_share_their_rate_too() {
    let mut network = Network::draw(&mut Rng::with_seed(0), 2);
    network.subscribers.truncate(2);
    (network.subscribers.iter_mut().zip(0..)).for_each(|(it, queue)| it.queue = queue);
    let (mut port, mut bytes) = (Port::new(&network), 0);
    for nth in 0..2 {
        let (own, rate) = ([(&TRANSPARENT, 1), (&SPREAD, 2)], [(&BANDWIDTH, 1_000_000)]);
        port.rigs[nth]
            .edit_with(subscriber_id(nth), 0, &own, &rate)
            .unwrap();
    }
    let count = |skb: &Skb, _| bytes += skb.length;
    port.run(
        &network,
        &[true; 2],
        Nanos::SECOND,
        &mut Rng::with_seed(0),
        count,
    );
    assert!((970_000..1_050_000).contains(&bytes), "{bytes}");
}

/// The first subscriber has a small weight, and its debt for L is many rounds of the others' packets.
/// Copies of a node share it evenly only over some milliseconds, which 300 frames take at these rates.
#[test]
fn a_debt_on_one_transmit_queue_holds_up_nobody_on_another() {
    for_seeds(trees(), |random| {
        let rate = (60.0 + 440.0 * random.f64()) * MBIT;
        let subscriber = |queue| Subscriber {
            node: 0,
            queue,
            plan: rate,
            least: 0.0,
            weight: if queue == 0 { 1.0 } else { 20.0 },
            ecn: u8::from(queue == 0),
            length: FRAME,
        };
        let mut network = Network {
            nodes: vec![Node { parent: None, rate }],
            subscribers: Vec::from_iter((0..4).map(subscriber)),
            queues: 4,
        };
        let time = |frames: u32| Nanos((1e9 * f64::from(frames * FRAME) / rate) as u64);
        let (mut port, mut busy) = (Port::new(&network), [true, true, true, false]);
        port.run(&network, &busy, time(2000), random, |_, _| ());
        network.subscribers[0].ecn = 0;
        let pause = time(random.u32(200..400));
        port.run(&network, &busy, pause, random, |_, _| ());
        busy[3] = true;
        let mut sent = 0;
        port.run(&network, &busy, time(300), random, |skb, _| {
            sent += u32::from(skb.tag == 3)
        });
        assert!(sent > 50, "{sent} frames, of a share of 98");
    });
}
