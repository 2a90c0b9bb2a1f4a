// SPDX-License-Identifier: GPL-2.0

//! Mangled requests: each is taken, or refused with a reason and without effect.

use super::random;
use crate::link::Link;
use crate::qdisc::{self, batch, fresh_namespace, held, must, Target};
use anyhow::{ensure, Context, Result};
use dualpi2_netlink::TCA_OPTIONS;
use fastrand::Rng;

/// Returns how many requests were taken, and how many refused.
pub fn round(random: &mut Rng) -> Result<[u64; 2]> {
    fresh_namespace(1)?;
    // The first packet uses up the tokens of the next hour.
    batch("tc", "qdisc add dev d0 root handle 1: htb default 1\nclass add dev d0 parent 1: classid 1:1 htb rate 8bit burst 1 cburst 1 quantum 1514")?;
    let (target, kind) = (Target::new("d0", 0x1_0001, 0)?, random::kind(random));
    must(target.create(kind, &[]))?;
    let mut link = Link::open("d0")?;
    for _ in 0..20 {
        link.send(&"".parse::<crate::frame::Stream>()?.frame(0))?;
    }

    let state = || -> Result<_> {
        let qdisc = target.show()?.context("the qdisc is gone")?;
        Ok((
            qdisc.attribute(TCA_OPTIONS).map(<[u8]>::to_vec),
            held(&qdisc),
        ))
    };
    let mut counts = [0; 2];
    for _ in 0..200 {
        let (_, mut bytes) = qdisc::parse(&random::options(random, kind))?;
        for _ in 0..random.u8(..4) {
            let at = random.usize(..=bytes.len());
            match random.u8(..6) {
                0 => bytes.truncate(at),
                1 => bytes.insert(at, random.u8(..)),
                _ => bytes
                    .iter_mut()
                    .skip(at)
                    .take(1)
                    .for_each(|byte| *byte = random.u8(..) >> random.u8(..8)),
            }
        }
        let before = state()?;
        match target.change(kind, &bytes)? {
            Ok(()) => counts[0] += 1,
            Err(refused) => {
                ensure!(
                    refused.message.starts_with(kind),
                    "{bytes:02x?} was refused without a reason: {refused:?}"
                );
                ensure!(
                    state()? == before,
                    "{bytes:02x?} was refused, and yet changed {kind}"
                );
                counts[1] += 1;
            }
        }
    }
    // Queued packets hold their socket, and so the namespace.
    batch("ip", "link del d0")?;
    Ok(counts)
}
