// SPDX-License-Identifier: GPL-2.0

//! What instances cost when there are many.

use super::prepare;
use crate::qdisc::{self, batch, must, Target};
use anyhow::{ensure, Result};
use std::time::{Duration, Instant};
use std::{fs, thread};

/// The kernel's own look-ups grow with the qdiscs on one device, so the instances are spread.
const PER_DEVICE: u32 = 1000;

/// `multiq` leaves a band with no qdisc at all when its child is deleted.
struct Bands(Vec<Target>);

impl Bands {
    fn new(count: u32) -> Result<Self> {
        let device = |nth| {
            batch(
                "ip",
                &format!("link add m{nth} numtxqueues {PER_DEVICE} type dummy"),
            )?;
            batch("tc", &format!("qdisc add dev m{nth} root handle 1: multiq"))?;
            Target::new(&format!("m{nth}"), 0, 0)
        };
        Ok(Self(
            (0..count.div_ceil(PER_DEVICE))
                .map(device)
                .collect::<Result<_>>()?,
        ))
    }

    /// Returns the nanoseconds per band.
    fn each(&mut self, count: u32, act: impl Fn(&Target) -> Result<()>) -> Result<f64> {
        let began = Instant::now();
        for nth in 0..count {
            let (target, band) = (
                &mut self.0[(nth / PER_DEVICE) as usize],
                nth % PER_DEVICE + 1,
            );
            (target.place.parent, target.place.handle) = (0x1_0000 | band, (band + 1) << 16);
            act(target)?;
        }
        Ok(began.elapsed().as_nanos() as f64 / f64::from(count))
    }
}

pub fn kernel_bytes() -> Result<f64> {
    // Freeing waits for RCU.
    thread::sleep(Duration::from_secs(20));
    let numbers = |line: &str| {
        line.split_whitespace()
            .filter_map(|word| word.parse().ok())
            .collect::<Vec<f64>>()
    };
    let slabs: Vec<_> = fs::read_to_string("/proc/slabinfo")?
        .lines()
        .skip(2)
        .map(numbers)
        .collect();
    let objects: f64 = slabs.iter().map(|slab| slab[0] * slab[2]).sum();
    let slab_pages: f64 = slabs.iter().map(|slab| slab[4] * slab[9] * 4096.0).sum();
    let meminfo = fs::read_to_string("/proc/meminfo")?;
    let pages = meminfo.lines().filter(|line| {
        ["Slab:", "VmallocUsed:", "Percpu:"]
            .iter()
            .any(|key| line.starts_with(key))
    });
    // Allocations too large for a slab are in Slab, and not in slabinfo.
    Ok(objects + pages.map(|line| numbers(line)[0] * 1024.0).sum::<f64>() - slab_pages)
}

pub fn memory() -> Result<()> {
    println!("\nBytes per instance");
    for (line, count) in [
        ("mainline tupdate 4s", 5000),
        ("dualpi2", 5000),
        ("dualpi2 bandwidth 1mbit qprot histogram 100ms", 5000),
        ("dualpi2 sparse max_flows 32", 5000),
        ("dualpi2 bandwidth 1mbit gateway", 1000),
        ("cake bandwidth 1mbit besteffort", 1000),
        ("csaqm", 200),
        ("pvpie", 1000),
        ("pvmark", 1000),
    ] {
        let prepared = prepare(line, 1)?;
        let (kind, options) = qdisc::parse(&prepared)?;
        let mut bands = Bands::new(count)?;
        bands.each(count, |target| must(target.create(kind, &options)))?;
        let with = kernel_bytes()?;
        bands.each(count, |target| must(target.delete()))?;
        println!(
            "{:8.0}        {line}",
            (with - kernel_bytes()?) / f64::from(count)
        );
    }
    Ok(())
}

pub fn scale() -> Result<()> {
    println!("\nInstructions per instance above pfifo's\n  create    dump  delete  instances");
    for count in [5000, 50_000] {
        let cost = |kind: &str| -> Result<[f64; 3]> {
            prepare(kind, 1)?;
            let mut bands = Bands::new(count)?;
            let create = bands.each(count, |target| must(target.create(kind, &[])))?;
            let began = Instant::now();
            ensure!(
                bands.0[0].socket.qdiscs()?.len() > count as usize,
                "the dump is short"
            );
            let dump = began.elapsed().as_nanos() as f64 / f64::from(count);
            Ok([
                create,
                dump,
                bands.each(count, |target| must(target.delete()))?,
            ])
        };
        let (base, ours) = (cost("pfifo")?, cost("dualpi2")?);
        println!(
            "{:8.0}{:8.0}{:8.0}  {count}",
            ours[0] - base[0],
            ours[1] - base[1],
            ours[2] - base[2]
        );
    }
    Ok(())
}
