// SPDX-License-Identifier: GPL-2.0

//! What `dualpi2-apply follow` costs beside a download of 300 Mb/s.
//!
//! Its filter runs on each packet, in others' time. So the same packets pass with it and without, and all
//! instructions count but those of the sender's spinning.

use super::monitor::run_time;
use super::packets::Stopwatch;
use super::prepare;
use crate::frame::Frame;
use crate::link::Link;
use crate::qdisc::batch;
use anyhow::{ensure, Result};
use std::fs;
use std::process::Command;
use std::time::{Duration, Instant};

/// Between two packets of 1500 bytes. Every second one is acknowledged.
const GAP: Duration = Duration::from_micros(40);
const PAYLOAD: u32 = 1448;
const SERVERS: u32 = 4;
const ROUND_TRIP_MS: u32 = 20;
const WINDOW: Duration = Duration::from_secs(2);
const FILE: &str = "/tmp/wan.toml";
/// The first rates are high enough for no packet to wait or be lost, so that both windows carry the same.
const CONFIG: &str = "version = 1
upload = 'bandwidth auto min_bandwidth 40mbit gateway'
download = 'bandwidth auto min_bandwidth 330mbit ingress gateway'";

/// A TCP segment with timestamps. It has another's MAC address, so that no stack answers it.
fn segment(server: u32, is_data: bool, numbers: [u32; 2], timestamps: [u32; 2]) -> Frame {
    let length = if is_data { 52 + PAYLOAD } else { 52 };
    let (mut addresses, mut ports) = ([0xc633_6401 + server, 0xc000_0201], (443 << 16) | 5000u32);
    if !is_data {
        addresses.reverse();
        ports = ports.rotate_left(16);
    }
    let words = [
        &[0x4500_0000 | length, 0x4000, 0x4006_0000][..],
        &addresses,
        &[ports],
        &numbers,
        &[0x8010_ffff, 0, 0x0101_080a],
        &timestamps,
    ];
    let mut bytes = [&[2; 12][..], &[8, 0]].concat();
    bytes.extend(words.concat().into_iter().flat_map(u32::to_be_bytes));
    bytes.resize(14 + length as usize, 0);
    Frame {
        bytes,
        protocol: 0x0800,
        priority: 0,
        offload: [0; 10],
    }
}

struct Download {
    /// The provider's end of the line, and ours.
    links: [Link; 2],
    packets: u32,
}

impl Download {
    /// The part of a core that is busy.
    fn run(&mut self, time: Duration) -> Result<f64> {
        let began = Instant::now();
        let mut stopwatch = Stopwatch {
            last: began,
            busy: Duration::ZERO,
        };
        for nth in 1..=time.div_duration_f64(GAP) as u32 {
            let (server, sent) = (self.packets % SERVERS, self.packets / SERVERS);
            let (sequence, clock) = (
                sent * PAYLOAD,
                1000 + (GAP * self.packets).as_millis() as u32,
            );
            self.links[0].send(&segment(
                server,
                true,
                [sequence, 1],
                [clock, clock - ROUND_TRIP_MS],
            ))?;
            if sent % 2 == 1 {
                self.links[1].send(&segment(server, false, [1, sequence + PAYLOAD], [clock; 2]))?;
            }
            self.packets += 1;
            stopwatch.spin_until(began + GAP * nth);
        }
        ensure!(
            began.elapsed() < time.mul_f64(1.01),
            "the guest cannot keep the rate up"
        );
        Ok(stopwatch.busy.div_duration_f64(began.elapsed()))
    }
}

fn apply(verb: &str) -> Command {
    let mut command = Command::new("dualpi2-apply");
    command
        .args([verb, "wan"])
        .args((verb != "stop").then_some(FILE));
    command
}

fn must(verb: &str) -> Result<()> {
    let output = apply(verb).output()?;
    ensure!(
        output.status.success(),
        "{verb}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

fn measure(download: &mut Download, follower: u32, without: f64) -> Result<()> {
    download.run(WINDOW)?;
    let before = run_time(follower, "dualpi2-apply")?;
    let all = download.run(WINDOW)? - without;
    let own = (run_time(follower, "dualpi2-apply")? - before).div_duration_f64(WINDOW);
    // By now it would be blind, had it timed nothing.
    must("status")?;
    println!(
        "\nThousandths of a core at 300 Mb/s\n{:8.1}        The process\n{:8.1}        In all",
        1e3 * own,
        1e3 * all
    );
    Ok(())
}

pub fn run() -> Result<()> {
    prepare("dualpi2", 1)?;
    batch(
        "ip",
        "link add wan up type veth peer provider\nlink set provider up",
    )?;
    fs::write(FILE, CONFIG)?;
    must("start")?;
    let mut download = Download {
        links: [Link::open("provider")?, Link::open("wan")?],
        packets: 0,
    };
    download.run(WINDOW / 10)?;
    let without = download.run(WINDOW)?;
    let mut follower = apply("follow").spawn()?;
    let outcome = measure(&mut download, follower.id(), without);
    must("stop")?;
    follower.wait()?;
    outcome
}
