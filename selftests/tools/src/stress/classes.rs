// SPDX-License-Identifier: GPL-2.0

//! A `dualpi2_tree` whose classes are added, changed, moved and deleted while packets and dumps race through it.

use super::random;
use super::trees::{drain, dump, send};
use crate::qdisc::{batch, fresh_namespace, try_batch};
use anyhow::Result;
use fastrand::Rng;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

const CLASSES: u8 = 8;

fn command(random: &mut Rng) -> String {
    let place = format!(
        "dev d0 parent 1:{} classid 1:{}",
        random.u8(..=CLASSES),
        random.u8(1..=CLASSES)
    );
    match random.u8(..12) {
        0 | 1 => format!("class del dev d0 classid 1:{}", random.u8(1..=CLASSES)),
        2 => "class show dev d0".into(),
        3 => "filter replace dev d0 egress pref 1 dualpi2".into(),
        4 => "filter del dev d0 egress pref 1".into(),
        5..=7 => format!(
            "class replace {place} dualpi2_tree bandwidth {}mbit least {}mbit",
            random.u8(20..),
            random.u8(1..)
        ),
        _ => format!(
            "class replace {place} {}",
            random::options(random, "dualpi2").replacen("dualpi2", "dualpi2_tree", 1)
        ),
    }
}

/// Returns how many commands were carried out, and how many packets sent.
pub fn round(random: &mut Rng) -> Result<[u64; 2]> {
    fresh_namespace(1)?;
    let filter = |minor| {
        format!(
            "filter add dev d0 egress pref 2 u32 match u8 {} 7 at 5 classid 1:{minor}",
            minor - 1
        )
    };
    let trunk = [
        "qdisc add dev d0 root handle 1: dualpi2_tree bandwidth 50mbit".into(),
        "qdisc add dev d0 clsact".into(),
    ];
    batch(
        "tc",
        &Vec::from_iter(trunk.into_iter().chain((1..=CLASSES).map(filter))).join("\n"),
    )?;
    let commands: Vec<_> = (0..200).map(|_| command(random)).collect();
    let done = AtomicBool::new(false);
    let counts = thread::scope(|scope| -> Result<_> {
        let senders =
            [random.fork(), random.fork()].map(|random| scope.spawn(|| send(random, &done)));
        let dumper = scope.spawn(|| dump(&done));
        let halves = commands.chunks(commands.len() / 2).map(|half| {
            // This resets the qdisc.
            batch("ip", "link set d0 down\nlink set d0 up")?;
            anyhow::Ok(
                half.len()
                    - try_batch("tc", &half.join("\n"))?
                        .matches("Command failed")
                        .count(),
            )
        });
        let carried_out: Result<usize> = halves.sum();
        done.store(true, Relaxed);
        dumper.join().expect("the dumper panicked")?;
        let packets: Result<u64> = senders
            .into_iter()
            .map(|sender| sender.join().expect("a sender panicked"))
            .sum();
        Ok([carried_out? as u64, packets?])
    })?;
    drain().map_err(|error| error.context(format!("after:\n{}", commands.join("\n"))))?;
    Ok(counts)
}
