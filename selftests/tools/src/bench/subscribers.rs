// SPDX-License-Identifier: GPL-2.0

//! What a BNG costs as its list grows.

use super::instances::kernel_bytes;
use super::{packets, prepare};
use crate::qdisc::batch;
use anyhow::{ensure, Result};
use dualpi2_apply::{Config, Interface};
use dualpi2_netlink::Socket;
use std::fs;
use std::net::Ipv4Addr;
use std::time::Instant;

/// How many of the subscribers get packets. CAKE's leaves are too large for more to be made.
const BUSY: u32 = 500;
const QUEUES: usize = 16;

fn address(nth: u32) -> Ipv4Addr {
    (u32::from(Ipv4Addr::new(198, 18, 0, 0)) + nth).into()
}

/// Applies a list in which each has an address and a prefix. Returns the instructions and the steps.
fn apply(count: u32, first_rate: u32) -> Result<(f64, usize)> {
    let row = |nth| {
        format!(
            "{nth},{},20,{},2001:db8:{nth:x}::/48\n",
            if nth == 0 { first_rate } else { 100 },
            address(nth)
        )
    };
    fs::write(
        "/tmp/list.csv",
        (0..count)
            .map(row)
            .fold("id,down,up,ipv4,ipv6\n".to_owned(), |all, row| all + &row),
    )?;
    fs::write("/tmp/d0.toml", "version = 1\nsubscribers = \"list.csv\"")?;
    let (began, mut steps) = (Instant::now(), 0);
    Interface::new("d0")?.apply(Some(&Config::read("/tmp/d0.toml".as_ref())?), |_| {
        steps += 1;
        Ok(())
    })?;
    Ok((began.elapsed().as_nanos() as f64, steps))
}

/// Puts another qdisc in the place of each leaf, in both directions.
fn replace_leaves(qdisc: &str) -> Result<()> {
    let socket = Socket::open()?;
    let mut lines = String::new();
    for leaf in socket
        .qdiscs()?
        .iter()
        .filter(|leaf| leaf.kind() == "dualpi2")
    {
        let device = socket.link_at(leaf.ifindex)?.unwrap_or_default().name;
        lines += &format!(
            "qdisc replace dev {device} parent {:x}:{:x} {qdisc}\n",
            leaf.parent >> 16,
            leaf.parent & 0xffff
        );
    }
    batch("tc", &lines)
}

pub fn run() -> Result<()> {
    println!("\nA BNG: for each subscriber, instructions to load and to reload, and kernel bytes; instructions per packet in all");
    println!("    load  reload   bytes  packet  subscribers");
    for count in [BUSY, 5000, 50_000] {
        prepare("dualpi2", QUEUES)?;
        batch("tc", "qdisc add dev d0 root pfifo")?;
        let busy = || (0..BUSY).map(|nth| address(nth * (count / BUSY)));
        if count == BUSY {
            println!("{:32.0}  none, through pfifo", packets::to_each(busy())?);
        }
        // The first use loads modules.
        batch("tc", "qdisc del dev d0 root")?;
        apply(1, 100)?;
        Interface::new("d0")?.apply(None, |_| Ok(()))?;

        let before = kernel_bytes()?;
        let each = |total: f64| total / f64::from(count);
        let (load, _) = apply(count, 100)?;
        let bytes = kernel_bytes()? - before;
        let (reload, steps) = apply(count, 50)?;
        ensure!(steps == 2, "changing one rate took {steps} steps");
        let packet = packets::to_each(busy())?;
        println!(
            "{:8.0}{:8.0}{:8.0}{packet:8.0}  {count}",
            each(load),
            each(reload),
            each(bytes)
        );
        if count == BUSY {
            replace_leaves("cake besteffort")?;
            let bytes = each(kernel_bytes()? - before);
            println!(
                "{bytes:24.0}{:8.0}  {count}, with cake besteffort as the leaves",
                packets::to_each(busy())?
            );
        }
    }
    Ok(())
}
