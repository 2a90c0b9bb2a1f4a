// SPDX-License-Identifier: GPL-2.0

//! What `dualpi2-top --listen` costs a BNG, and how soon its pages answer.

use super::subscribers::{address, apply, busy, forget, AMPLE, QUEUES};
use super::{packets, prepare};
use crate::frame::Stream;
use crate::link::Link;
use crate::qdisc::batch;
use anyhow::{ensure, Context, Result};
use dualpi2_sensor::survey::{Directory, Place, Sighting, Survey};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

const SUBSCRIBERS: u32 = 20_000;
/// Twice what the sensor's budget allows, for three of its rounds.
const PACKETS_A_SECOND: u32 = 20_000;
const FLOOD_SECONDS: u32 = 15;
/// Long enough for all classes to be read once more, while pages are asked for.
const BROWSING: Duration = Duration::from_secs(35);
const PAGES: [(&str, &str); 4] = [
    ("The network", "/"),
    ("A search", "/search?q=site"),
    ("A node", "/node?id=ap7&on=d0"),
    ("A subscriber", "/subscriber?id=777&on=d0"),
];

struct Nobody;

impl Directory for Nobody {
    fn place(&self, _: &Sighting) -> Place {
        Place::Ignored
    }

    fn ifbs(&self) -> &[u32] {
        &[]
    }
}

/// The instructions that the filter adds to a packet which it leaves.
fn filter_cost() -> Result<f64> {
    let without = packets::to_each(busy(SUBSCRIBERS))?;
    let _survey = Survey::watch(&Nobody, Vec::new(), Vec::new())?;
    Ok(packets::to_each(busy(SUBSCRIBERS))? - without)
}

/// In milliseconds.
fn get(path: &str) -> Result<f64> {
    let (began, mut answer) = (Instant::now(), String::new());
    let mut server = TcpStream::connect("127.0.0.1:9332")?;
    server.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes())?;
    server.read_to_string(&mut answer)?;
    ensure!(answer.starts_with("HTTP/1.0 200"), "{path}: {answer}");
    Ok(began.elapsed().as_secs_f64() * 1e3)
}

/// The time for which a process's thread has run.
pub fn run_time(process: u32, name: &str) -> Result<Duration> {
    let mut threads = fs::read_dir(format!("/proc/{process}/task"))?
        .flatten()
        .map(|it| it.path());
    let thread =
        threads.find(|it| fs::read_to_string(it.join("comm")).is_ok_and(|it| it.trim() == name));
    let statistics = fs::read_to_string(thread.context("no such thread")?.join("schedstat"))?;
    Ok(Duration::from_nanos(
        statistics.split(' ').next().unwrap_or_default().parse()?,
    ))
}

/// Each subscriber has one connection.
fn flood() -> Result<()> {
    let (mut link, mut frame) = (Link::open("d0")?, "ack".parse::<Stream>()?.frame(0));
    let began = Instant::now();
    for nth in 0..PACKETS_A_SECOND * FLOOD_SECONDS {
        frame.bytes[30..34].copy_from_slice(&address(nth % SUBSCRIBERS).octets());
        frame.bytes[36..38].copy_from_slice(&((nth % SUBSCRIBERS) as u16).to_be_bytes());
        link.send(&frame)?;
        if nth % 100 == 0 {
            thread::sleep(
                (Duration::from_secs(nth.into()) / PACKETS_A_SECOND)
                    .saturating_sub(began.elapsed()),
            );
        }
    }
    Ok(())
}

fn measure(server: u32) -> Result<()> {
    while get("/").is_err() {
        thread::sleep(Duration::from_secs(1));
    }
    let (began, sensor, reader) = (
        Instant::now(),
        run_time(server, "sensor")?,
        run_time(server, "monitor")?,
    );
    let share = |name, before| {
        anyhow::Ok(1e3 * (run_time(server, name)? - before).div_duration_f64(began.elapsed()))
    };
    flood()?;
    let (sensor, end, mut slowest) = (
        share("sensor", sensor)?,
        Instant::now() + BROWSING,
        [0.0; PAGES.len()],
    );
    while Instant::now() < end {
        for (slowest, (_, path)) in slowest.iter_mut().zip(PAGES) {
            *slowest = get(path)?.max(*slowest);
            thread::sleep(Duration::from_millis(500));
        }
    }
    println!(
        "\nThousandths of a core\n{sensor:8.1}        The sensor\n{:8.1}        The reader",
        share("monitor", reader)?
    );
    println!("\nThe slowest answer, in milliseconds");
    for (slowest, (title, _)) in slowest.into_iter().zip(PAGES) {
        println!("{slowest:8.0}        {title}");
    }
    Ok(())
}

pub fn run() -> Result<()> {
    prepare("dualpi2", QUEUES)?;
    batch("ip", "link set lo up")?;
    apply(SUBSCRIBERS, 100, Some(AMPLE))?;
    println!(
        "\nInstructions for a packet on a device\n{:8.0}        The filter",
        filter_cost()?
    );
    let mut server = Command::new("dualpi2-top")
        .args(["--listen", "9332"])
        .spawn()?;
    let outcome = measure(server.id());
    server.kill()?;
    server.wait()?;
    forget().and(outcome)
}
