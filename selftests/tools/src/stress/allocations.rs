// SPDX-License-Identifier: GPL-2.0

//! Fails each allocation of each operation in turn, through `/proc/thread-self/fail-nth`.

use crate::frame::Stream;
use crate::link::Link;
use crate::qdisc::{self, batch, fresh_namespace, held, must, Target};
use anyhow::{ensure, Context, Result};
use dualpi2_netlink::{Message, ROOT, TCA_OPTIONS};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;

const LINES: [&str; 6] = [
    "dualpi2 limit 99 bandwidth 400gbit qprot histogram 50ms step_thresh 0us no_step_floor",
    "dualpi2 limit 99 bandwidth 400gbit gateway",
    "dualpi2 limit 99 bandwidth 400gbit shared sparse",
    "csaqm limit 99 edge tvf 5 1kbit:9,2kbit:1",
    "pvpie limit 99 edge",
    "pvmark limit 99 flows 77 tvf 1 1kbit:9,2kbit:1",
];

/// Runs `setup`, `operation` and `check` with the first allocation failing, then the second, and
/// so on until none is left to fail. Returns how many did.
fn each_failure<T>(
    setup: impl Fn() -> Result<()>,
    mut operation: impl FnMut() -> T,
    check: impl Fn(T) -> Result<()>,
) -> Result<u64> {
    let control = File::options()
        .read(true)
        .write(true)
        .open("/proc/thread-self/fail-nth")
        .context("this kernel has no fault injection")?;
    for nth in 1..10_000 {
        setup()?;
        let mut left = [0; 16];
        control.write_at(nth.to_string().as_bytes(), 0)?;
        let outcome = operation();
        control.read_at(&mut left, 0)?;
        control.write_at(b"0", 0)?;
        check(outcome).with_context(|| format!("with allocation {nth} failing"))?;
        if left[0] != b'0' {
            return Ok(nth - 1);
        }
    }
    anyhow::bail!("an operation never stopped allocating")
}

pub fn run() -> Result<()> {
    for (file, value) in [
        ("failslab/ignore-gfp-wait", "N"),
        ("failslab/verbose", "0"),
        ("fail_page_alloc/ignore-gfp-wait", "N"),
        ("fail_page_alloc/verbose", "0"),
    ] {
        fs::write(format!("/sys/kernel/debug/{file}"), value)
            .with_context(|| format!("cannot set {file}"))?;
    }
    fresh_namespace(1)?;
    batch("ip", "link add d1 type dummy\nlink set d1 mtu 9000 up")?;
    batch("tc", "qdisc add dev d1 root netem delay 1s limit 5\nqdisc add dev d0 clsact\nfilter add dev d0 egress matchall action mirred egress mirror dev d1")?;
    let mut failed = 0;
    for line in LINES {
        failed += exercise(line).with_context(|| line)?;
    }
    ensure!(failed > 0, "no allocation failed");
    println!("{failed} allocations failed in turn");
    Ok(())
}

fn exercise(line: &str) -> Result<u64> {
    let (kind, options) = qdisc::parse(line)?;
    // A failure can leave a reply unread, so every attempt has a socket of its own.
    let target = || Target::new("d0", ROOT, 0x1_0000);
    let spare = std::cell::RefCell::new(target()?);
    let shown = || -> Result<Option<Vec<u8>>> {
        Ok(target()?
            .show()?
            .and_then(|qdisc| qdisc.attribute(TCA_OPTIONS).map(<[u8]>::to_vec)))
    };
    let start = |options: Option<&[u8]>| -> Result<()> {
        let _ = target()?.delete()?;
        options.map_or(Ok(()), |options| must(target()?.create(kind, options)))?;
        spare.replace(target()?);
        Ok(())
    };
    start(Some(&options))?;
    let whole = shown()?;
    start(Some(&[]))?;
    let plain = shown()?;
    // The kernel may also fail after the change is made, in telling of it.
    let all_or_nothing = |before: &Option<Vec<u8>>| -> Result<()> {
        let after = shown()?;
        ensure!(after == *before || after == whole, "half a change was made");
        Ok(())
    };

    let mut failed = each_failure(
        || start(None),
        || spare.borrow().create(kind, &options),
        |_| all_or_nothing(&None),
    )?;
    failed += each_failure(
        || start(Some(&[])),
        || spare.borrow().change(kind, &options),
        |_| all_or_nothing(&plain),
    )?;
    // Asking for the filters makes the qdisc allocate its block.
    for (request, parent) in [
        (libc::RTM_GETQDISC, 0),
        (libc::RTM_GETTCLASS, 0),
        (libc::RTM_GETTFILTER, 0x1_0000),
    ] {
        let place = Message {
            parent,
            handle: 0,
            ..target()?.place
        };
        let dump = || {
            spare
                .borrow()
                .socket
                .request(request, libc::NLM_F_DUMP, &place)
        };
        failed += each_failure(|| start(Some(&options)), dump, |_| all_or_nothing(&whole))?;
    }
    let mut link = Link::open("d0")?;
    for stream in ["ecn=ect1,gso=5", "ecn=ect1,size=5000,paged,dscp=7"] {
        let frame = stream.parse::<Stream>()?.frame(0);
        let drained = |_| {
            std::thread::sleep(std::time::Duration::from_millis(20));
            ensure!(
                target()?.show()?.as_ref().map(held) == Some((0, 0)),
                "a packet was left in the counts"
            );
            Ok(())
        };
        failed += each_failure(|| Ok(()), || link.send(&frame), drained)?;
    }
    Ok(failed)
}
