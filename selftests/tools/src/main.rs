// SPDX-License-Identifier: GPL-2.0

//! What the kselftests, `make stress` and `make bench` cannot do in shell.

mod bench;
mod capture;
mod frame;
mod link;
mod qdisc;
mod stress;
mod tcp;

use anyhow::{bail, Result};
use clap::Parser;
use dualpi2_netlink::ROOT;
use frame::Stream;
use std::time::Duration;

#[derive(Parser)]
enum Command {
    /// Sends streams of crafted frames, one after another
    #[command(after_help = frame::HELP)]
    Send {
        device: String,
        streams: Vec<Stream>,
        /// Take one frame from each stream in turn
        #[arg(long)]
        mix: bool,
        /// Microseconds to wait after each frame
        #[arg(long, default_value = "0")]
        gap: u64,
    },
    /// Sends the odd frames of the stress tests
    SendOdd {
        device: String,
        seed: u64,
        count: u32,
    },
    /// Writes a BPF object whose section `tc` wraps IPv4 in IPv4, and so zeroes `gso_segs`
    Encapsulator { file: std::path::PathBuf },
    /// Runs a command, and prints as JSON the crafted frames that a device receives
    Capture {
        /// Print every frame, in hexadecimal
        #[arg(long)]
        raw: bool,
        device: String,
        #[arg(trailing_var_arg = true)]
        command: Vec<String>,
    },
    /// Changes a root qdisc with raw attributes, each [x]NUMBER=WIDTH:VALUE; x is for extensions
    Change {
        device: String,
        kind: String,
        attributes: Vec<String>,
    },
    /// The two ends of TCP connections
    #[command(subcommand)]
    Tcp(tcp::End),
    /// Tries to break the qdiscs
    Stress(stress::Arguments),
    /// Measures cost, in a guest whose nanosecond is one instruction
    Bench { workloads: Vec<String> },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Send {
            device,
            streams,
            mix,
            gap,
        } => {
            let mut link = link::Link::open(&device)?;
            let mut order: Vec<_> = streams
                .iter()
                .flat_map(|stream| (0..stream.count).map(move |nth| (nth, stream)))
                .collect();
            if mix {
                order.sort_by_key(|&(nth, _)| nth);
            }
            for (nth, stream) in order {
                link.send(&stream.frame(nth))?;
                if gap > 0 {
                    std::thread::sleep(Duration::from_micros(gap));
                }
            }
            Ok(())
        }
        Command::SendOdd {
            device,
            seed,
            count,
        } => {
            let (mut link, mut random) =
                (link::Link::open(&device)?, fastrand::Rng::with_seed(seed));
            // The kernel refuses some of them.
            let sent =
                (0..count).filter(|_| link.send(&stress::random::frame(&mut random)).is_ok());
            anyhow::ensure!(sent.count() > 0, "no frame could be sent");
            Ok(())
        }
        Command::Encapsulator { file } => Ok(std::fs::write(
            file,
            include_bytes!(concat!(env!("OUT_DIR"), "/ipip.bpf.o")),
        )?),
        Command::Capture {
            raw,
            device,
            command,
        } => capture::run(&device, &command, raw),
        Command::Change {
            device,
            kind,
            attributes,
        } => {
            let target = qdisc::Target::new(&device, ROOT, 0)?;
            match target.change(&kind, &qdisc::raw_attributes(&attributes)?)? {
                Ok(()) => Ok(()),
                Err(refused) => bail!("{}: {}", refused.error.kind(), refused.message),
            }
        }
        Command::Tcp(end) => end.run(),
        Command::Stress(arguments) => stress::run(&arguments),
        Command::Bench { workloads } => bench::run(&workloads),
    }
}
