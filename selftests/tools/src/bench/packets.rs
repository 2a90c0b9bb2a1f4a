// SPDX-License-Identifier: GPL-2.0

//! Instructions per packet.
//!
//! The sender spins on the clock between packets, and every instruction that is not spinning
//! counts: the system call, timers and softirqs. pfifo in the same place shows what of that is
//! not the qdisc's.

use super::prepare;
use crate::frame::{Frame, Stream};
use crate::link::Link;
use crate::qdisc::{batch, held, must, Target};
use anyhow::{ensure, Context, Result};
use dualpi2_core::uapi::stats::Mainline;
use dualpi2_netlink::{Message, Socket, ROOT, TCA_XSTATS};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

/// A longer gap between two readings of the clock was spent elsewhere.
const SPIN: Duration = Duration::from_nanos(400);
const PRIO: &str =
    "qdisc add dev d0 root handle 1: prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0";
/// Holds the base probability at its ceiling, where every L packet and a quarter of the Classic
/// ones are marked, and none is dropped.
const MARKING: &str = "overflow target 1us alpha 10000 beta 0.01 classic_protection 50";
const HOLDING: &str = " no_idle_reset no_target_floor";
/// A frame of 1014 bytes every 50 µs.
const RATE: &str = "162240kbit";

/// The actions of `struct tc_plug_qopt`.
const PLUG: u64 = 0;
const UNPLUG: u64 = 2;

#[derive(Default)]
struct Load {
    frames: Vec<Frame>,
    packets: u64,
    runs: u32,
    /// The least time from one packet to the next.
    gap_ns: u64,
    /// Whether the packets are held back until all are queued, by [`behind_gate`].
    gated: bool,
    /// The time after the last packet for the queue to drain.
    drain_ns: u64,
}

fn frames(streams: impl IntoIterator<Item = String>) -> Result<Vec<Frame>> {
    streams
        .into_iter()
        .map(|stream| Ok(stream.parse::<Stream>()?.frame(0)))
        .collect()
}

/// Adds up the time that does not go on reading the clock.
pub struct Stopwatch {
    pub last: Instant,
    pub busy: Duration,
}

impl Stopwatch {
    pub fn spin_until(&mut self, deadline: Instant) {
        loop {
            let now = Instant::now();
            self.busy += Some(now - self.last)
                .filter(|&gap| gap > SPIN)
                .unwrap_or_default();
            self.last = now;
            if now >= deadline {
                return;
            }
        }
    }
}

impl Load {
    fn unqueued(stream: &str) -> Result<Self> {
        Ok(Self {
            frames: frames([stream.into()])?,
            packets: 4000,
            runs: 5,
            ..Self::default()
        })
    }

    /// Both kinds of ECN by turns, from 16 flows, with packet values spread evenly.
    fn standing() -> Result<Self> {
        let streams = (0..512).map(|nth| {
            format!(
                "ecn=ect{},port={},dscp=7,id={}",
                nth % 2,
                nth % 16,
                nth * 40_503 % 65_536
            )
        });
        Ok(Self {
            frames: frames(streams)?,
            packets: 400,
            runs: 100,
            gated: true,
            drain_ns: 3_000_000,
            ..Self::default()
        })
    }

    /// One run, in instructions per packet.
    fn run(&self, link: &mut Link, frames: &[Frame], pause: Duration) -> Result<f64> {
        let (root, gate) = (Target::new("d0", ROOT, 0)?, Target::new("d0", 0x2_0002, 0)?);
        if self.gated {
            must(gate.change("plug", &PLUG.to_le_bytes()))?;
            link.send(&"priority=2:2".parse::<Stream>()?.frame(0))?;
        }
        let began = Instant::now();
        let mut stopwatch = Stopwatch {
            last: began,
            busy: Duration::ZERO,
        };
        for (nth, frame) in (1..=self.packets).zip(frames.iter().cycle()) {
            link.send(frame)?;
            stopwatch.spin_until(began + Duration::from_nanos(nth * self.gap_ns));
        }
        if self.gated {
            stopwatch.spin_until(Instant::now() + pause);
            must(gate.change("plug", &UNPLUG.to_le_bytes()))?;
        }
        stopwatch.spin_until(Instant::now() + Duration::from_nanos(self.drain_ns));
        ensure!(
            self.drain_ns == 0 || held(&root.show()?.context("no qdisc")?) == (0, 0),
            "the queue did not drain"
        );
        Ok(stopwatch.busy.as_nanos() as f64 / self.packets as f64)
    }

    /// What a queue costs the allocator depends on the heap's past. So behind the gate runs
    /// alternate with those through a pfifo beside the qdisc, and the median difference counts.
    fn cost(&self, commands: &str) -> Result<f64> {
        batch("tc", &prepare(commands, 1)?)?;
        self.cost_in_place(commands.contains(MARKING))
    }

    /// The cost through what `d0` has now.
    fn cost_in_place(&self, must_mark: bool) -> Result<f64> {
        std::thread::sleep(Duration::from_secs(2));
        let mut link = Link::open("d0")?;
        let beside: Vec<_> = self
            .frames
            .iter()
            .map(|frame| Frame {
                priority: 0x1_0002,
                ..frame.clone()
            })
            .collect();
        let steered: Vec<_> = self
            .frames
            .iter()
            .map(|frame| Frame {
                priority: 0x1_0001,
                ..frame.clone()
            })
            .collect();
        let frames = if self.gated { &steered } else { &self.frames };
        // Long enough for the controller to saturate.
        self.run(&mut link, frames, Duration::from_millis(40))?;
        let mut costs = Vec::new();
        for _ in 0..self.runs {
            let base = if self.gated {
                self.run(&mut link, &beside, Duration::ZERO)?
            } else {
                0.0
            };
            costs.push(self.run(&mut link, frames, Duration::ZERO)? - base);
        }

        let marks = |qdisc: &Message| {
            Some(u64::from(
                Mainline::parse(qdisc.attribute(TCA_XSTATS)?)?.0.ecn_mark,
            ))
        };
        let most_marks = || {
            anyhow::Ok(
                Socket::open()?
                    .qdiscs()?
                    .iter()
                    .filter_map(marks)
                    .max()
                    .unwrap_or(0),
            )
        };
        ensure!(
            !must_mark || most_marks()? > self.packets * u64::from(self.runs) / 2,
            "too few packets were marked"
        );
        costs.sort_by(f64::total_cmp);
        Ok(costs[if self.gated { costs.len() / 2 } else { 0 }])
    }

    /// Prints each qdisc's cost above pfifo's, and its share of the first one's.
    fn compare(&self, title: &str, qdiscs: &[&str], tree: impl Fn(&str) -> String) -> Result<()> {
        let base = self.cost(&tree("pfifo limit 10000"))?;
        println!("\n{title}: instructions per packet above pfifo's");
        let mut first = None;
        for qdisc in qdiscs {
            let cost = self.cost(&tree(qdisc))? - base;
            println!(
                "{cost:8.0} {:5.2}  {}",
                cost / *first.get_or_insert(cost),
                qdisc.replace(MARKING, "").replace(HOLDING, "").trim_end()
            );
        }
        Ok(())
    }
}

/// As the root, pfifo would be bypassed when empty.
fn under_prio(qdisc: &str) -> String {
    format!("{PRIO}\nqdisc add dev d0 parent 1:1 {qdisc}")
}

fn under_htb(qdisc: &str) -> String {
    format!(
        "qdisc add dev d0 root handle 1: htb default 1\n\
         class add dev d0 parent 1: classid 1:1 htb rate {RATE} burst 1600 cburst 1600 quantum 1514\n\
         qdisc add dev d0 parent 1:1 {qdisc}"
    )
}

/// A packet in a plug stalls DRR, and so holds a queue with no timer, whose cost would swamp the
/// qdisc's. The HTB between them never limits, and spares the qdisc DRR's peeking.
fn behind_gate(qdisc: &str) -> String {
    format!(
        "qdisc add dev d0 root handle 2: drr\n\
         class add dev d0 parent 2: classid 2:1 drr\n\
         class add dev d0 parent 2: classid 2:2 drr\n\
         filter add dev d0 parent 2: matchall classid 2:1\n\
         qdisc add dev d0 parent 2:2 plug limit 100000\n\
         qdisc add dev d0 parent 2:1 handle 1: htb default 1\n\
         class add dev d0 parent 1: classid 1:1 htb rate 100gbit burst 100m cburst 100m quantum 1514\n\
         class add dev d0 parent 1: classid 1:2 htb rate 100gbit burst 100m cburst 100m quantum 1514\n\
         qdisc add dev d0 parent 1:2 pfifo limit 10000\n\
         qdisc add dev d0 parent 1:1 {qdisc}"
    )
}

fn marking(name: &str) -> String {
    // Ours would otherwise lower the probability between runs, while the queue is empty.
    let ours = if name == "mainline" { "" } else { HOLDING };
    format!("{name} {MARKING}{ours}")
}

pub fn empty() -> Result<()> {
    Load::unqueued("ecn=ect1")?.compare(
        "An empty queue, ECT(1)",
        &["mainline", "dualpi2"],
        under_prio,
    )?;
    Load::unqueued("")?.compare(
        "An empty queue, Not-ECT",
        &["mainline", "dualpi2"],
        under_prio,
    )
}

pub fn standing() -> Result<()> {
    Load::standing()?.compare(
        "A standing queue in both classes, marking",
        &[&marking("mainline"), &marking("dualpi2")],
        behind_gate,
    )
}

pub fn gso() -> Result<()> {
    Load {
        packets: 500,
        ..Load::unqueued("ecn=ect1,udp-gso=10")?
    }
    .compare(
        "GSO packets of ten segments, split",
        &["mainline", "dualpi2"],
        under_prio,
    )
}

pub fn leaves() -> Result<()> {
    let busy = (1..=10_000)
        .step_by(10)
        .map(|leaf| format!("ecn=ect1,priority=1:{leaf:x}"));
    let load = Load {
        frames: frames(busy)?,
        packets: 4000,
        runs: 5,
        gap_ns: 20_000,
        ..Load::default()
    };
    let tree = |qdisc: &str| {
        let leaf = |minor: u32| {
            format!(
                "\nclass add dev d0 parent 1: classid 1:{minor:x} htb rate 1gbit quantum 1514\n\
                 qdisc add dev d0 parent 1:{minor:x} handle {:x}: {qdisc}",
                minor + 1
            )
        };
        let root = "qdisc add dev d0 root handle 1: htb".to_owned();
        (1..=10_000).map(leaf).fold(root, |all, leaf| all + &leaf)
    };
    // Mainline gets a tenth of its timers: 625,000 a second would swamp the emulator.
    load.compare(
        "10,000 HTB leaves, a tenth of them sharing 50,000 packets a second",
        &["mainline tupdate 160ms", "dualpi2"],
        tree,
    )
}

/// The cost of a packet to each of these addresses in turn, each with its priority, through what `d0` has now.
pub fn to_each(addresses: impl Iterator<Item = (Ipv4Addr, u32)>) -> Result<f64> {
    let frame = "ecn=ect1".parse::<Stream>()?.frame(0);
    let addressed = |(address, priority): (Ipv4Addr, u32)| {
        let mut frame = Frame {
            priority,
            ..frame.clone()
        };
        frame.bytes[30..34].copy_from_slice(&address.octets());
        frame
    };
    let load = Load {
        frames: addresses.map(addressed).collect(),
        packets: 4000,
        runs: 3,
        gap_ns: 20_000,
        drain_ns: 20_000_000,
        ..Load::default()
    };
    load.cost_in_place(false)
}

pub fn shaper() -> Result<()> {
    let load = Load {
        packets: 1000,
        runs: 5,
        gated: false,
        drain_ns: 70_000_000,
        ..Load::standing()?
    };
    println!("\nShaping a standing queue: instructions per packet in all");
    for (name, commands) in [
        ("HTB and mainline", under_htb(&marking("mainline"))),
        (
            "cake besteffort",
            at_root(&format!(
                "cake bandwidth {RATE} besteffort rtt 10s memlimit 64m"
            )),
        ),
        (
            "dualpi2 bandwidth",
            at_root(&marking(&format!("dualpi2 bandwidth {RATE}"))),
        ),
    ] {
        println!("{:8.0}        {name}", load.cost(&commands)?);
    }
    Ok(())
}

/// As the root, as a gateway has it.
fn at_root(qdisc: &str) -> String {
    format!("qdisc add dev d0 root {qdisc}")
}

/// Frames of 1514 bytes from 16 flows of 4 hosts, which arrive a little faster than `bits` a second.
fn forwarding(bits: f64, segments: u32, packets: u64) -> Result<Load> {
    let aggregate = if segments > 1 {
        format!(",gso={segments}")
    } else {
        String::new()
    };
    let streams = (0..16).map(|nth| format!("size=1500,host={},port={nth}{aggregate}", nth % 4));
    Ok(Load {
        frames: frames(streams)?,
        packets,
        runs: 3,
        gap_ns: (0.97e9 * f64::from(segments) * 1514.0 * 8.0 / bits) as u64,
        drain_ns: 20_000_000,
        ..Load::default()
    })
}

pub fn gateway() -> Result<()> {
    let lines = [
        "cake bandwidth 1gbit besteffort dual-srchost nat",
        "cake bandwidth 1gbit",
        "dualpi2 bandwidth 1gbit",
        "dualpi2 bandwidth 1gbit shared",
        "dualpi2 bandwidth 1gbit gateway",
    ];
    forwarding(1e9, 1, 4000)?.compare("Shaping to 1 Gb/s", &lines, at_root)?;
    let words = "bandwidth 1gbit diffserv4 dual-srchost nat ack-filter";
    let lines = [&format!("cake {words}"), &format!("dualpi2 {words}")];
    forwarding(1e9, 1, 4000)?.compare(
        "With tiers and the ACK filter",
        &lines.map(String::as_str),
        at_root,
    )?;
    let lines = [
        "cake besteffort dual-srchost nat",
        "dualpi2 gateway",
        "dualpi2 per src",
        "dualpi2 sparse",
    ];
    forwarding(1e9, 1, 4000)?.compare("The same with no shaper", &lines, under_prio)
}

pub fn aggregates() -> Result<()> {
    for gigabits in [2.5, 10.0] {
        let rate = format!("bandwidth {gigabits}gbit");
        let lines = [
            &format!("cake {rate}"),
            &format!("cake {rate} no-split-gso"),
            &format!("cake {rate} no-split-gso besteffort flows"),
            &format!("dualpi2 {rate} gateway"),
        ];
        let title = format!("TCP aggregates of 44 segments at {gigabits} Gb/s");
        forwarding(gigabits * 1e9, 44, 200)?.compare(
            &title,
            &lines.map(String::as_str),
            at_root,
        )?;
    }
    Ok(())
}

pub fn options() -> Result<()> {
    let lines = [
        "mainline",
        "dualpi2",
        "dualpi2 histogram 100ms",
        "dualpi2 qprot",
        "dualpi2 nqb",
        "dualpi2 aqm curvy_red",
    ];
    Load::unqueued("ecn=ect1")?.compare("Options, on an empty queue", &lines, under_prio)
}

pub fn ppv() -> Result<()> {
    let lines = ["dualpi2", "csaqm", "pvpie", "pvmark", "csaqm edge"];
    Load::unqueued("ecn=ect1,dscp=7,id=999")?.compare(
        "Packet values, on an empty queue",
        &lines,
        under_prio,
    )?;
    let lines = [
        &marking("dualpi2"),
        "csaqm capacity 100mbit",
        "pvpie",
        "pvmark",
        "csaqm capacity 100mbit edge",
    ];
    Load::standing()?.compare("Packet values, on a standing queue", &lines, behind_gate)
}
