// SPDX-License-Identifier: GPL-2.0

//! Random trees that change while packets and dumps race through them.

use super::random::{self, pick};
use crate::link::Link;
use crate::qdisc::{batch, fresh_namespace, held, try_batch};
use anyhow::{bail, ensure, Result};
use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};
use dualpi2_netlink::{Message, Socket, TCA_KIND, TCA_XSTATS};
use fastrand::Rng;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

const DRAIN_TIME: Duration = Duration::from_secs(30);
const PACKETS_PER_SENDER: u64 = 3000;

/// Each with the options of its classes, and how many children it gets.
const PARENTS: [(&str, &str, u32); 7] = [
    ("htb default 1", "htb rate 30mbit quantum 1514", 2),
    ("hfsc default 1", "hfsc sc rate 20mbit ul rate 40mbit", 2),
    ("drr", "drr", 2),
    ("qfq", "qfq weight 2", 2),
    (
        "prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0",
        "",
        2,
    ),
    ("tbf rate 30mbit burst 20k limit 1m", "", 1),
    ("netem delay 1ms", "", 1),
];

static HAS_EXAMPLE: LazyLock<bool> = LazyLock::new(|| {
    let loaded = Command::new("modprobe").args(["-q", "sch_flows"]).status();
    loaded.is_ok_and(|status| status.success())
});

/// In Linux 6.1, QFQ raises a kernel warning over any shaper below it, and most trees have one.
static QFQ_WARNS: LazyLock<bool> = LazyLock::new(|| super::linux_is("6.1."));

struct Leaf {
    place: String,
    handle: u32,
    kind: &'static str,
}

#[derive(Default)]
struct Tree {
    lines: Vec<String>,
    leaves: Vec<Leaf>,
    handles: u32,
}

impl Tree {
    fn grow(&mut self, random: &mut Rng, place: String, depth: u32, parent: &str) {
        self.handles += 1;
        let handle = self.handles;
        let add = format!("qdisc replace dev d0 {place} handle {handle:x}:");
        if depth == 0 || random.u8(..5) == 0 {
            // The manual's qdisc has no options, and is there only where the tests have built it.
            if *HAS_EXAMPLE && random.u8(..6) == 0 {
                self.lines.push(format!("{add} flows"));
                return self.leaves.push(Leaf {
                    place,
                    handle,
                    kind: "flows",
                });
            }
            let kind = random::kind(random);
            self.lines.extend([
                format!("{add} {kind} limit 300"),
                format!("{add} {}", random::options(random, kind)),
            ]);
            return self.leaves.push(Leaf {
                place,
                handle,
                kind,
            });
        }
        // When the child of a netem refuses a packet, even a pfifo, QFQ above it crashes, and DRR
        // and HFSC sleep until the next arrival.
        let bars_netem = ["qfq", "drr", "hfsc"]
            .iter()
            .any(|it| parent.starts_with(it));
        let parents: Vec<_> = PARENTS
            .into_iter()
            .filter(|(qdisc, ..)| !(bars_netem && qdisc.starts_with("netem")))
            .filter(|(qdisc, ..)| *qdisc != "qfq" || !*QFQ_WARNS)
            .collect();
        let (qdisc, class, children) = pick(random, &parents);
        self.lines.push(format!("{add} {qdisc}"));
        for minor in 1..=children {
            if !class.is_empty() {
                self.lines.push(format!(
                    "class add dev d0 parent {handle:x}: classid {handle:x}:{minor} {class}"
                ));
            }
            if children > 1 {
                let bit = 1 << depth;
                let test = if minor == 1 {
                    format!("match u8 0 {bit} at 5")
                } else {
                    "match u8 0 0".into()
                };
                self.lines.push(format!("filter add dev d0 parent {handle:x}: prio {minor} u32 {test} classid {handle:x}:{minor}"));
            }
            let place = format!("parent {handle:x}:{minor}");
            self.grow(random, place, depth - 1, qdisc);
        }
    }

    /// A leaf that races with its siblings for one rate.
    fn share(&mut self, place: String) {
        self.handles += 1;
        let (handle, kind) = (self.handles, "dualpi2");
        self.lines.push(format!("qdisc replace dev d0 {place} handle {handle:x}: {kind} limit 300 bandwidth 10mbit shared"));
        self.leaves.push(Leaf {
            place,
            handle,
            kind,
        });
    }

    /// A command that disturbs a leaf.
    fn disturb(&mut self, random: &mut Rng) -> String {
        let index = random.usize(..self.leaves.len());
        let leaf = &mut self.leaves[index];
        let filter = format!("dev d0 parent {:x}: prio {}", leaf.handle, random.u8(1..4));
        match random.u8(..20) {
            0..=9 => format!(
                "qdisc change dev d0 {} {}",
                leaf.place,
                random::options(random, leaf.kind)
            ),
            10..=12 => {
                self.handles += 1;
                (leaf.handle, leaf.kind) = (self.handles, random::kind(random));
                let options =
                    random::options(random, leaf.kind).replacen(leaf.kind, "limit 300", 1);
                format!(
                    "qdisc replace dev d0 {} handle {:x}: {} {options}",
                    leaf.place, leaf.handle, leaf.kind
                )
            }
            13 => format!("qdisc del dev d0 {}", leaf.place),
            14..=17 => {
                let action = pick(
                    random,
                    &[
                        "",
                        "",
                        "action drop",
                        "action trap",
                        "action mirred egress mirror dev d1",
                        "action mirred egress redirect dev d1",
                        "action vlan push id 3",
                    ],
                );
                format!(
                    "filter add {filter} u32 match u8 {} 3 at 4 classid {:x}:{} {action}",
                    random.u8(..4),
                    leaf.handle,
                    random.u8(..6)
                )
            }
            18 => format!("filter del {filter}"),
            _ => "class show dev d0".into(),
        }
    }
}

/// Returns the commands that took effect, and the packets sent.
pub fn round(random: &mut Rng, unload: bool, shares: bool) -> Result<[u64; 2]> {
    if unload {
        // This races with the last round's namespace, which is torn down in the background.
        Command::new("rmmod")
            .arg(pick(random, &["sch_dualpi2", "sch_csaqm", "sch_flows"]))
            .output()?;
    }
    let multiqueue = shares || random.u8(..4) == 0;
    fresh_namespace(if multiqueue { 2 } else { 1 })?;
    // With a rule that needs it, connection tracking is loaded and on, where the kernel has it.
    if random.bool() {
        let rule =
            "table ip nat { chain out { type nat hook postrouting priority 100; masquerade; }; }";
        let _ = Command::new("nft").arg(rule).output();
    }
    batch("ip", "link add d1 type dummy\nlink set d1 mtu 9000 up")?;

    let mut tree = Tree::default();
    // A mirror leaves every packet cloned.
    if random.bool() {
        tree.lines
            .push("qdisc add dev d1 root netem delay 5ms".into());
        tree.lines.push("qdisc add dev d0 clsact".into());
        tree.lines
            .push("filter add dev d0 egress matchall action mirred egress mirror dev d1".into());
    }
    if multiqueue {
        tree.lines
            .push("qdisc add dev d0 root handle ff0: mq".into());
        for place in (1..=2).map(|queue| format!("parent ff0:{queue}")) {
            match shares {
                true => tree.share(place),
                false => tree.grow(random, place, 1, "mq"),
            }
        }
    } else {
        tree.grow(random, "root".into(), 2, "");
    }
    let mut commands = tree.lines.join("\n");
    let mut refused = try_batch("tc", &commands)?
        .matches("Command failed")
        .count();
    let changes = (0..60)
        .map(|_| tree.disturb(random))
        .collect::<Vec<_>>()
        .join("\n");
    let links = [
        "mtu 68",
        "mtu 0",
        "mtu 2147483647",
        "mtu 1500",
        "down",
        "txqueuelen 7",
    ];
    let links = (0..random.u8(..3))
        .map(|_| {
            format!(
                "link set d0 {}\nlink set d0 mtu 9000 up\n",
                pick(random, &links)
            )
        })
        .collect::<Vec<_>>()
        .concat();

    let done = AtomicBool::new(false);
    let packets = thread::scope(|scope| -> Result<u64> {
        let senders =
            [random.fork(), random.fork()].map(|random| scope.spawn(|| send(random, &done)));
        let dumper = scope.spawn(|| dump(&done));
        let changer = scope.spawn(|| try_batch("ip", &links));
        let complaints = try_batch("tc", &changes);
        let changed = changer.join().expect("ip panicked");
        done.store(true, Relaxed);
        refused += complaints?.matches("Command failed").count();
        changed?;
        dumper.join().expect("the dumper panicked")?;
        senders
            .into_iter()
            .map(|sender| sender.join().expect("a sender panicked"))
            .sum()
    })?;

    commands = commands + "\n" + &changes;
    // Some namespaces go with their queues full.
    if random.u8(..4) != 0 {
        drain().map_err(|error| error.context(format!("after:\n{commands}\n{links}")))?;
    }
    Ok([(commands.lines().count() - refused) as u64, packets])
}

pub fn send(mut random: Rng, done: &AtomicBool) -> Result<u64> {
    let mut link = Link::open("d0")?;
    let mut sent = 0;
    for nth in 0..PACKETS_PER_SENDER {
        if done.load(Relaxed) && nth > 200 {
            break;
        }
        // The link may be down, and the kernel refuses some of the odder frames.
        sent += u64::from(link.send(&random::frame(&mut random)).is_ok());
        if nth % 50 == 49 {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(sent)
}

pub fn dump(done: &AtomicBool) -> Result<()> {
    let socket = Socket::open()?;
    while !done.load(Relaxed) {
        socket.qdiscs()?;
        thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// The memory that one of our qdiscs says it holds.
fn memory(qdisc: &Message) -> Option<u64> {
    let stats = qdisc.attribute(TCA_XSTATS)?;
    match qdisc.attribute(TCA_KIND)? {
        b"dualpi2\0" => Some(Mainline::parse(stats)?.0.memory_used.into()),
        _ => Counters::find(stats, Group::Queue)?.get(Counter::MemoryUsed),
    }
}

/// Waits, without sending anything, until every level shows that it holds nothing.
pub fn drain() -> Result<()> {
    let (socket, deadline) = (Socket::open()?, Instant::now() + DRAIN_TIME);
    loop {
        let qdiscs = socket.qdiscs()?;
        ensure!(!qdiscs.is_empty(), "the dump is empty");
        if qdiscs
            .iter()
            .all(|qdisc| held(qdisc) == (0, 0) && memory(qdisc).unwrap_or(0) == 0)
        {
            return Ok(());
        }
        if Instant::now() > deadline {
            let shown = Command::new("tc")
                .args(["-s", "qdisc", "show", "dev", "d0"])
                .output()?
                .stdout;
            bail!(
                "the tree did not drain:\n{}",
                String::from_utf8_lossy(&shown)
            );
        }
        thread::sleep(Duration::from_millis(50));
    }
}
