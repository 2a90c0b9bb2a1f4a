// SPDX-License-Identifier: GPL-2.0

//! What a BNG costs as its list grows.

use super::instances::kernel_bytes;
use super::{packets, prepare};
use crate::qdisc::batch;
use anyhow::{ensure, Result};
use dualpi2_bng::{Interface, StartOptions};
use nix::sys::resource::{getrusage, UsageWho};
use nix::sys::time::TimeValLike;
use std::fs;
use std::net::Ipv4Addr;
use std::process::Command;
use std::time::Instant;

/// How many of the subscribers get packets. CAKE's leaves are too large for more to be made.
const BUSY: u32 = 500;
/// If only so many of those do, each has a queue of its own behind a full node.
const FEW: u32 = 20;
pub(super) const QUEUES: usize = 16;

/// The Mb/s of a site and of each of its access points.
type NodeRates = [u32; 2];
pub(super) const AMPLE: NodeRates = [5000, 5000];
/// The packets arrive at 405 Mb/s, so all of them wait at the site.
const FULL_SITE: NodeRates = [380, 100];

pub(super) fn address(nth: u32) -> Ipv4Addr {
    (u32::from(Ipv4Addr::new(100, 64, 0, 0)) + nth).into()
}

fn instructions(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work().map(|()| began.elapsed().as_nanos() as f64)
}

/// Applies a list in which each has an address and a prefix, and returns the instructions.
/// With `nodes`, 50 share an access point, and ten of those a site.
pub(super) fn apply(count: u32, first_rate: u32, nodes: Option<NodeRates>) -> Result<f64> {
    let [site_rate, access_rate] = nodes.unwrap_or_default();
    let row = |nth| {
        let rate = if nth == 0 { first_rate } else { 100 };
        let parent = nodes.map_or(String::new(), |_| format!("ap{}", nth / 50));
        format!(
            "{nth},{rate},20,{},2001:db8:{:x}:{:x}::/64,{parent}\n",
            address(nth),
            nth >> 16,
            nth & 0xffff,
        )
    };
    fs::write(
        "/tmp/list.csv",
        (0..count)
            .map(row)
            .fold("id,down,up,ipv4,ipv6,parent\n".to_owned(), |all, row| {
                all + &row
            }),
    )?;
    let node = |name: String, rate: u32, children: Vec<String>| {
        format!("{name:?}: {{\"downloadBandwidthMbps\": {rate}, \"uploadBandwidthMbps\": {rate}, \"children\": {{{}}}}}", children.join(","))
    };
    let site = |nth| {
        node(
            format!("site{nth}"),
            site_rate,
            (0..10)
                .map(|ap| node(format!("ap{}", 10 * nth + ap), access_rate, Vec::new()))
                .collect(),
        )
    };
    fs::write(
        "/tmp/network.json",
        format!(
            "{{{}}}",
            Vec::from_iter((0..count.div_ceil(500)).map(site)).join(",")
        ),
    )?;
    let network = if nodes.is_some() {
        "network = 'network.json'"
    } else {
        ""
    };
    fs::write(
        "/tmp/d0.toml",
        format!("version = 1\nsubscribers = 'list.csv'\n{network}"),
    )?;
    instructions(|| {
        Interface::new("d0")?
            .start(
                "/tmp/d0.toml".as_ref(),
                StartOptions::default(),
                &mut |_| Ok(()),
            )
            .map(drop)
    })
}

/// Leaves neither classes nor a store.
pub(super) fn forget() -> Result<()> {
    Interface::new("d0")?.stop(false, &mut |_| Ok(()))?;
    Ok(fs::remove_dir_all(
        dualpi2_records::state_folder().join("d0"),
    )?)
}

/// The instructions of a whole run of the program, without its waiting for the host's files.
fn set_one() -> Result<f64> {
    let used = || {
        getrusage(UsageWho::RUSAGE_CHILDREN)
            .map(|usage| 1e3 * (usage.user_time() + usage.system_time()).num_microseconds() as f64)
    };
    let run = |nth| {
        let (words, before) = (
            format!("subscriber set d0 guest{nth} --down 9 --up 9 --address 192.0.2.{nth}"),
            used()?,
        );
        ensure!(
            Command::new("dualpi2-apply")
                .args(words.split(' '))
                .status()?
                .success(),
            "failed: {words}"
        );
        Ok(used()? - before)
    };
    (1..=3)
        .map(run)
        .try_fold(f64::MAX, |least, cost| Ok(least.min(cost?)))
}

/// The bytes for each subscriber and the instructions for each packet, in the tree that LibreQoS
/// builds. Its BPF program is left out, and the packets name their classes.
fn cake_under_htb(nodes: Option<NodeRates>, sending: u32) -> Result<[f64; 2]> {
    /// The minor number of the site. Those of its access points follow.
    const SITE: u32 = 0x1000;
    prepare("dualpi2", 1)?;
    let before = kernel_bytes()?;
    // A class is sure of half of an equal part of the site, and borrows up to its ceiling.
    let class = |parent: u32, minor: u32, one_in: u32, ceil: u32| {
        let rate = nodes.map_or(1000 * ceil, |[site, _]| 1000 * site / one_in);
        format!("class add dev d0 parent 1:{parent:x} classid 1:{minor:x} htb rate {rate}kbit ceil {ceil}mbit quantum 1514")
    };
    let mut lines = vec!["qdisc add dev d0 root handle 1: htb".to_owned()];
    if let Some([site, access_point]) = nodes {
        lines.push(class(0, SITE, 1, site));
        lines.extend((1..=BUSY / 50).map(|nth| class(SITE, SITE + nth, BUSY / 25, access_point)));
    }
    for minor in 1..=BUSY {
        let parent = nodes.map_or(0, |_| SITE + minor.div_ceil(50));
        lines.push(class(parent, minor, 2 * BUSY, 100));
        lines.push(format!(
            "qdisc add dev d0 parent 1:{minor:x} cake diffserv4"
        ));
    }
    batch("tc", &lines.join("\n"))?;
    // Only one direction was built.
    let bytes = 2.0 * (kernel_bytes()? - before) / f64::from(BUSY);
    let minors = (1..=BUSY).step_by((BUSY / sending) as usize);
    let packet = packets::to_each(minors.map(|nth| (address(nth), 0x1_0000 | nth)))?;
    Ok([bytes, packet])
}

/// The first two are those of [`cake_under_htb`].
const TITLES: [&str; 6] = [
    "Kernel bytes for each subscriber",
    "A subscriber's packet: instructions above pfifo's",
    "Loading: instructions for each subscriber",
    "Reloading: instructions for each subscriber",
    "Setting one subscriber: instructions",
    "Kernel bytes for each transmit queue",
];

pub(super) fn busy(count: u32) -> impl Iterator<Item = (Ipv4Addr, u32)> {
    (0..BUSY).map(move |nth| (address(nth * (count / BUSY)), 0))
}

/// A value for each of the [`TITLES`].
fn ours(count: u32, nodes: Option<NodeRates>) -> Result<Vec<f64>> {
    prepare("dualpi2", QUEUES)?;
    // The first use loads modules.
    apply(1, 100, None)?;
    forget()?;
    // One subscriber on each queue gives each instance its pool of flow queues.
    let before = kernel_bytes()?;
    apply(QUEUES as u32, 100, None)?;
    let fixed = kernel_bytes()? - before;
    forget()?;
    let (before, each) = (kernel_bytes()?, |total: f64| total / f64::from(count));
    let load = each(apply(count, 100, nodes)?);
    let bytes = (kernel_bytes()? - before - fixed) / f64::from(count - QUEUES as u32);
    let reload = each(apply(count, 50, nodes)?);
    let (packet, set) = (packets::to_each(busy(count))?, set_one()?);
    forget()?;
    Ok(vec![
        bytes,
        packet,
        load,
        reload,
        set,
        fixed / QUEUES as f64,
    ])
}

/// As [`cake_under_htb`], and like that on one transmit queue.
fn ours_at_a_full_site(sending: u32) -> Result<[f64; 2]> {
    prepare("dualpi2", 1)?;
    let before = kernel_bytes()?;
    apply(BUSY, 100, Some(FULL_SITE))?;
    let bytes = (kernel_bytes()? - before) / f64::from(BUSY);
    let packet = packets::to_each(busy(BUSY).step_by((BUSY / sending) as usize))?;
    forget().map(|()| [bytes, packet])
}

pub fn run() -> Result<()> {
    prepare("dualpi2", QUEUES)?;
    batch("tc", "qdisc add dev d0 root pfifo")?;
    let pfifo = [0.0, packets::to_each(busy(BUSY))?];
    let trees = [
        (
            "cake diffserv4 under HTB",
            cake_under_htb(None, BUSY)?.to_vec(),
        ),
        (
            "cake diffserv4 under HTB below two levels",
            cake_under_htb(Some(AMPLE), BUSY)?.to_vec(),
        ),
        ("dualpi2_tree of 2000", ours(2000, None)?),
        (
            "dualpi2_tree of 2000 below two levels",
            ours(2000, Some(AMPLE))?,
        ),
        ("dualpi2_tree of 50000", ours(50_000, None)?),
        (
            "cake diffserv4 under HTB at a full site",
            cake_under_htb(Some(FULL_SITE), BUSY)?.to_vec(),
        ),
        (
            "dualpi2_tree at a full site",
            ours_at_a_full_site(BUSY)?.to_vec(),
        ),
        (
            "cake diffserv4 under HTB with long queues",
            cake_under_htb(Some(FULL_SITE), FEW)?.to_vec(),
        ),
        (
            "dualpi2_tree with long queues",
            ours_at_a_full_site(FEW)?.to_vec(),
        ),
    ];
    for (nth, title) in TITLES.into_iter().enumerate() {
        println!("\n{title}");
        for (name, costs) in &trees {
            if let Some(cost) = costs.get(nth) {
                println!(
                    "{:8.0}        {name}",
                    cost - pfifo.get(nth).unwrap_or(&0.0)
                );
            }
        }
    }
    Ok(())
}
