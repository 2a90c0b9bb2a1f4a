// SPDX-License-Identifier: GPL-2.0

//! Random lists and networks, applied under traffic. Some runs fail half way.
//!
//! A few subscribers stay as they are, and must lose no packet and no count. The other addresses pass
//! from one subscriber to another, and so must never reach the default class.

use super::trees::drain;
use crate::frame::Stream;
use crate::link::Link;
use crate::qdisc::{batch, fresh_namespace};
use anyhow::{bail, ensure, Context, Result};
use dualpi2_bng::{Interface, Kind, StartOptions};
use dualpi2_core::uapi::tree::{COOKIE, TABLE};
use dualpi2_netlink::Socket;
use fastrand::Rng;
use serde_json::{json, Value};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use std::{fs, thread};

const STEADY: u8 = 4;
const ADDRESSES: u8 = 16;
const FORCED: StartOptions = StartOptions {
    is_forced: true,
    is_dry_run: false,
    keeps_balance: false,
};
/// With these options a queue drops nothing short of its limit.
const FILE: &str = "version = 1\nsubscribers = 'list.csv'\nnetwork = 'network.json'\noptions = 'overflow target 1000s beta 0.004'\nplans.flows = 'flowblind'";
const FRAME_BYTES: u64 = 214;

/// The steady subscribers hang below `home`, which stays at the top. All else moves, and so do the uploads.
fn write_files(random: &mut Rng, folder: &Path) -> Result<PathBuf> {
    let mut names: Vec<_> = (0..random.u8(..8)).map(|nth| format!("n{nth}")).collect();
    random.shuffle(&mut names);
    names.insert(0, "home".into());
    let (mut network, mut places) = (json!({}), vec![String::new()]);
    for name in &names {
        let place = places[random.usize(..places.len())].clone();
        let node = json!({"downloadBandwidthMbps": random.u8(5..), "uploadBandwidthMbps": 9, "children": {}});
        network
            .pointer_mut(&place)
            .and_then(Value::as_object_mut)
            .map(|children| children.insert(name.clone(), node));
        places.push(format!("{place}/{name}/children"));
    }
    let mut list = String::from("id,down,up,least down,parent,plan,ipv4\n");
    for host in 0..ADDRESSES {
        let (parent, plan) = (
            &names[random.usize(..names.len())],
            ["", "flows"][random.usize(..2)],
        );
        list += &match host < STEADY {
            true => format!("steady{host},2,2,1,home,"),
            false => format!(
                "{host}-{},{},5,{},{parent},{plan}",
                random.u8(..2),
                random.u8(1..9),
                random.u8(..3)
            ),
        };
        list += &format!(",198.51.100.{host}\n");
    }
    let uplink = ["", "\nuplink = 'up0'", "\nuplink = 'up1'"][random.usize(..3)];
    let folder = tempfile::tempdir_in(folder)?.keep();
    for (name, text) in [
        ("network.json", &network.to_string()),
        ("list.csv", &list),
        ("d0.toml", &format!("{FILE}{uplink}")),
    ] {
        fs::write(folder.join(name), text)?;
    }
    Ok(folder.join("d0.toml"))
}

/// Returns how many packets each address got.
fn send(done: &AtomicBool) -> Result<u32> {
    let frames = (0..ADDRESSES).map(|host| {
        Ok(format!("to={host},size=200,ecn=ect{}", host % 2)
            .parse::<Stream>()?
            .frame(0))
    });
    let (frames, mut link, mut rounds) =
        (frames.collect::<Result<Vec<_>>>()?, Link::open("d0")?, 0);
    while !done.load(Relaxed) {
        frames
            .iter()
            .chain(&frames)
            .try_for_each(|frame| link.send(frame))?;
        rounds += 2;
        thread::sleep(Duration::from_millis(15));
    }
    Ok(rounds)
}

fn reload(random: &mut Rng, folder: &Path, mut standing: PathBuf) -> Result<u64> {
    let (interface, mut steps) = (Interface::new("d0")?, 0);
    for _ in 0..6 {
        let (file, failing) = (write_files(random, folder)?, steps + random.u64(1..600));
        let outcome = interface.start(&file, FORCED, &mut |_| {
            steps += 1;
            thread::sleep(Duration::from_millis(1));
            ensure!(steps != failing, "as planned");
            Ok(())
        });
        match outcome {
            Ok(_) => standing = file,
            Err(error) => ensure!(format!("{error:#}").ends_with("as planned"), error),
        }
        let dry_run = StartOptions {
            is_dry_run: true,
            ..FORCED
        };
        interface.start(&standing, dry_run, &mut |step| {
            bail!("it is left to {step}")
        })?;
    }
    Ok(steps)
}

/// Each class's packets and drops, by its cookie.
fn counts() -> Result<HashMap<i64, (u32, u32)>> {
    let (socket, mut counts) = (Socket::open()?, HashMap::new());
    let ifindex = nix::net::if_::if_nametoindex("d0")?;
    socket.each_below(libc::RTM_GETTCLASS, ifindex, 0, |class| {
        let cookie = TABLE
            .parse_dump(class.options())
            .map_or(0, |options| options.get(&COOKIE));
        counts.extend(
            class
                .counts()
                .map(|(_, packets, drops)| (cookie, (packets, drops))),
        );
    })?;
    Ok(counts)
}

/// The bytes that each steady subscriber has got, in whichever classes they have had.
fn usage() -> Result<Vec<u64>> {
    let interface = Interface::new("d0")?;
    interface.account()?;
    let of = |host| {
        let account: Value =
            serde_json::from_str(&interface.show(Some(&format!("steady{host}")))?[0])?;
        account["bytes_down"].as_u64().context("there is no usage")
    };
    (0..STEADY).map(of).collect()
}

/// Returns how many steps were taken, and how many packets sent.
pub fn round(random: &mut Rng) -> Result<[u64; 2]> {
    fresh_namespace(random.usize(1..=4))?;
    // A change of uplink can bring more queues into use, and Linux 6 empties all queues as it grafts one.
    let fewest = if super::linux_is("6.") { 4 } else { 1 };
    let queues = random.usize(1..=4).max(fewest);
    batch("ip", &format!("link add up0 numtxqueues 4 up type dummy\nlink add up1 numtxqueues {queues} up type dummy"))?;
    let (folder, done) = (tempfile::tempdir()?, AtomicBool::new(false));
    let first = write_files(random, folder.path())?;
    Interface::new("d0")?.start(&first, FORCED, &mut |_| Ok(()))?;
    let before = usage()?;
    let (steps, each) = thread::scope(|scope| {
        let sender = scope.spawn(|| send(&done));
        let steps = reload(random, folder.path(), first);
        done.store(true, Relaxed);
        anyhow::Ok((steps?, sender.join().expect("the sender panicked")?))
    })?;
    drain()?;
    for (host, (after, before)) in usage()?.into_iter().zip(before).enumerate() {
        let (sent, got) = (u64::from(each) * FRAME_BYTES, after - before);
        ensure!(got == sent, "of {sent} bytes, steady{host} has got {got}");
    }
    ensure!(
        counts()?[&Kind::Default.cookie("")] == (0, 0),
        "packets reached the default class"
    );
    Interface::new("d0")?.stop(false, &mut |_| Ok(()))?;
    let left = Socket::open()?
        .qdiscs()?
        .into_iter()
        .find(|qdisc| qdisc.handle != 0);
    ensure!(left.is_none(), "stop has left {left:?}");
    Ok([steps, u64::from(each) * u64::from(ADDRESSES)])
}
