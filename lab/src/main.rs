// SPDX-License-Identifier: GPL-2.0

//! The lab: real TCP through real qdiscs, measured from outside.

mod duel;
mod flow;
mod guest;
mod household;
mod qdisc;
mod quantity;
mod report;
mod results;
mod runner;
mod scenario;
mod schedule;
mod table;
#[cfg(test)]
mod tests;
mod trace;
mod trees;

use anyhow::{anyhow, ensure, Context, Result};
use clap::Parser;
use dualpi2_text::read_up_to;
use duel::{senders, Duel};
use flow::Flow;
use qdisc::Qdisc;
use quantity::{Rate, Time};
use results::Results;
use runner::Launcher;
use scenario::{Mix, Scenario};
use std::io::Write;
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::{env, fs};
use trace::Trace;

/// Measures qdiscs with real TCP in a guest on virtual time.
///
/// Give a scenario file, or flows. Beside a file, an option replaces the file's value.
#[derive(Parser)]
#[command(name = "lab", bin_name = "lab", version = include_str!("../../VERSION").trim_ascii(), args_override_self = true, after_help = format!("{}\n\n{}\n\n{}\n{EXAMPLE}", flow::HELP, qdisc::HELP, include_str!("help.txt")))]
struct Arguments {
    /// A scenario in TOML
    scenario: Option<PathBuf>,
    /// The link's rate; repeat for several [default: 40mbit]
    #[arg(long)]
    rate: Vec<Rate>,
    /// The round-trip time without queuing; repeat for several [default: 10ms]
    #[arg(long)]
    rtt: Vec<Time>,
    /// A flow; repeat for several at once [default: prague and cubic]
    #[arg(long)]
    flow: Vec<Flow>,
    /// A qdisc; repeat to compare several [default: dualpi2]
    #[arg(long)]
    qdisc: Vec<Qdisc>,
    /// How long to measure [default: 30s]
    #[arg(long)]
    duration: Option<Time>,
    /// How long to run before measuring [default: 10s]
    #[arg(long)]
    warmup: Option<Time>,
    /// Put a link before the bottleneck that delivers in bursts this far apart
    #[arg(long)]
    burst: Option<Time>,
    /// Hide the senders behind the router's address
    #[arg(long)]
    nat: bool,
    /// Let TCP send aggregates, as with TSO or GRO
    #[arg(long)]
    aggregates: bool,
    /// Replay a line's capacity behind a modem's FIFOs: steady, lte, satellite, a CSV file, or Mahimahi's DOWN,UP files
    #[arg(long)]
    trace: Option<String>,
    /// The MTU of every port, from 1280 to 9216 [default: 1500]
    #[arg(long)]
    mtu: Option<usize>,
    /// Draw links and traffic from --seed, and list where one qdisc is clearly worse than the other. PEER is mainline, cake, fq_codel or any qdisc; --qdisc replaces ours. With cubic, Prague's transfers meet Cubic's instead
    #[arg(long, value_name = "PEER", conflicts_with_all = ["scenario", "report", "rate", "rtt", "flow", "duration", "warmup", "burst", "nat", "aggregates", "mtu", "trace", "runs"])]
    duel: Option<String>,
    /// How many cases the duel draws [default: 30]
    #[arg(long, requires = "duel", value_parser = clap::value_parser!(u32).range(1..=2000))]
    cases: Option<u32>,
    /// Draw so many households from --seed, and list those that `bandwidth auto` serves clearly worse than a shaper that is told the line's capacity
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=2000), conflicts_with_all = ["scenario", "report", "rate", "rtt", "flow", "qdisc", "duration", "warmup", "burst", "nat", "aggregates", "mtu", "trace", "runs", "duel", "capture"])]
    households: Option<u32>,
    /// Draw so many trees of subscribers from --seed, and list where the BNG is off from water-filling or worse than CAKE under HTB
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=2000), conflicts_with_all = ["scenario", "report", "rate", "rtt", "flow", "qdisc", "duration", "warmup", "burst", "nat", "aggregates", "mtu", "trace", "runs", "duel", "capture", "households"])]
    trees: Option<u32>,
    /// Runs of each cell [default: 1]
    #[arg(long)]
    runs: Option<u32>,
    /// The first run's seed, for start times and web load [default: 1]
    #[arg(long)]
    seed: Option<u32>,
    /// The folder for results.json and report.html [default: results/ and the scenario file's name, or results/custom]
    #[arg(long)]
    out: Option<PathBuf>,
    /// Guests at once [default: one for each core]
    #[arg(long)]
    jobs: Option<NonZero<usize>>,
    /// Repeat the runs that are already in the folder
    #[arg(long)]
    fresh: bool,
    /// Show each flow, as is done anyway for a few cells
    #[arg(long)]
    by_flow: bool,
    /// Only check the scenario, and print it as JSON
    #[arg(long)]
    check: bool,
    /// Only make the table and the report again from a results.json
    #[arg(long, value_name = "RESULTS", conflicts_with = "scenario")]
    report: Option<PathBuf>,
    /// For dualpi2-lab on a test machine: use this kernel, in private network namespaces, rather than a guest
    #[arg(long)]
    here: bool,
    /// With --here, leave in.pcap and out.pcap from both sides of the bottleneck in this folder
    #[arg(long, value_name = "FOLDER")]
    capture: Option<String>,
    #[arg(long, hide = true)]
    job: Option<String>,
}

const EXAMPLE: &str =
    "Example: lab --rate 50mbit --rtt 20ms --flow prague --flow cubic --qdisc dualpi2 --qdisc fifo";

impl Arguments {
    fn scenario(&self) -> Result<Scenario> {
        let mut scenario = match &self.scenario {
            Some(path) => read_up_to(path, 1)
                .and_then(|bytes| Scenario::parse(&bytes))
                .with_context(|| path.display().to_string())?,
            None => Scenario::parse(include_bytes!("default.toml"))?,
        };
        fn replace<T: Clone>(list: &mut Vec<T>, given: &[T]) {
            if !given.is_empty() {
                *list = given.to_vec();
            }
        }
        replace(&mut scenario.rates, &self.rate);
        replace(&mut scenario.rtts, &self.rtt);
        replace(&mut scenario.qdiscs, &self.qdisc);
        if !self.flow.is_empty() {
            scenario.mixes = vec![Mix {
                flows: self.flow.clone(),
                ..Mix::default()
            }];
        }
        for mix in &mut scenario.mixes {
            mix.nat |= self.nat;
            mix.aggregates |= self.aggregates;
            mix.mtu = self.mtu.or(mix.mtu);
            let beside = self
                .scenario
                .as_deref()
                .filter(|_| self.trace.is_none())
                .map_or(PathBuf::new(), |file| file.with_file_name(""));
            mix.trace = self
                .trace
                .clone()
                .map(Trace::Named)
                .or(mix.trace.take())
                .map(|trace| trace.load(&beside))
                .transpose()?;
        }
        scenario.duration = self.duration.unwrap_or(scenario.duration);
        scenario.warmup = self.warmup.unwrap_or(scenario.warmup);
        scenario.burst = self.burst.or(scenario.burst);
        scenario.runs = self.runs.unwrap_or(scenario.runs);
        scenario.seed = self.seed.unwrap_or(scenario.seed);
        scenario.check().map_err(|mistake| anyhow!(mistake.cause))?;
        Ok(scenario)
    }

    /// Also makes `folder`, for the journal.
    fn launcher(&self, folder: &Path) -> Result<Launcher> {
        ensure!(
            self.here || self.capture.is_none(),
            "--capture needs --here"
        );
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let launcher = Launcher {
            guest: (!self.here)
                .then(|| env::var("LAB_GUEST"))
                .transpose()
                .context("start the lab with scripts/lab, or give --here")?,
            build: env::var("LAB_BUILD").unwrap_or_default(),
            peers_build: env::var("LAB_PEERS_BUILD").unwrap_or_default(),
            journal: folder.join("journal.jsonl"),
            // One kernel holds one of the two dualpi2 modules at a time.
            workers: if self.here {
                1
            } else {
                self.jobs.map_or(cores, NonZero::get)
            },
            capture: self.capture.clone(),
        };
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
        if self.fresh && launcher.journal.exists() {
            fs::remove_file(&launcher.journal)?;
        }
        Ok(launcher)
    }

    /// Returns what to print.
    fn households(&self, count: u32) -> Result<String> {
        let seed = self.seed.unwrap_or(1);
        let households = household::draw(seed, count);
        if self.check {
            return Ok(serde_json::to_string_pretty(&households)?);
        }
        let usual = format!("results/households-{seed}");
        let folder = self.out.clone().unwrap_or(usual.into());
        let outcome = household::judge(households, &self.launcher(&folder)?)?;
        let json = serde_json::to_string(&outcome)?;
        write_whole(&folder.join("households.json"), &json)?;
        Ok(outcome.to_string())
    }

    /// Returns what to print.
    fn trees(&self, count: u32) -> Result<String> {
        let seed = self.seed.unwrap_or(1);
        let cases = trees::draw(seed, count);
        if self.check {
            return Ok(serde_json::to_string_pretty(&cases)?);
        }
        let usual = format!("results/trees-{seed}");
        let folder = self.out.clone().unwrap_or(usual.into());
        trees::judge(&cases, &self.launcher(&folder)?, &folder)
    }

    /// Returns what to print.
    fn duel(&self, peer: &str) -> Result<String> {
        ensure!(self.qdisc.len() <= 1, "a duel takes one --qdisc at most");
        let (seed, cases) = (self.seed.unwrap_or(1), self.cases.unwrap_or(30));
        let folder = |name| self.out.clone().unwrap_or(Path::new("results").join(name));
        if peer == senders::PEER {
            let duel = senders::Duel::new(self.qdisc.first(), seed, cases)?;
            if self.check {
                return Ok(serde_json::to_string_pretty(&duel.cases)?);
            }
            let folder = folder(format!("duel-{peer}-{seed}"));
            let outcome = duel.fight(&self.launcher(&folder)?)?;
            outcome.save(&folder)?;
            return Ok(outcome.summary(&folder));
        }
        let duel = Duel::new(self.qdisc.first(), peer, seed, cases)?;
        if self.check {
            return Ok(serde_json::to_string_pretty(&duel.cases)?);
        }
        let folder = folder(duel.name());
        let outcome = duel.fight(&self.launcher(&folder)?)?;
        outcome.save(&folder)?;
        Ok(outcome.summary(&folder))
    }

    fn measure(&self, scenario: Scenario, folder: &Path) -> Result<Results> {
        let runs = self.launcher(folder)?.run_all(&scenario.jobs())?;
        let results = Results {
            version: results::VERSION,
            scenario,
            runs,
        };
        write_whole(&folder.join("results.json"), &results.to_json()?)?;
        Ok(results)
    }
}

/// Replaces a file in one step, so that stopping cannot leave half of one.
fn write_whole(path: &Path, text: &str) -> Result<()> {
    let partial = path.with_extension("partial");
    fs::write(&partial, text)
        .and_then(|()| fs::rename(&partial, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn run(arguments: &Arguments) -> Result<()> {
    let mut stdout = std::io::stdout();
    if let Some(job) = &arguments.job {
        if let Ok(trial) = serde_json::from_str(job) {
            let run = guest::home::run(trial)?;
            return Ok(writeln!(stdout, "{}", serde_json::to_string(&run)?)?);
        }
        let run = guest::run(serde_json::from_str(job)?, arguments.capture.as_deref())?;
        return Ok(writeln!(stdout, "{}", serde_json::to_string(&run)?)?);
    }
    if let Some(count) = arguments.households {
        return Ok(writeln!(stdout, "{}", arguments.households(count)?)?);
    }
    if let Some(count) = arguments.trees {
        return Ok(writeln!(stdout, "{}", arguments.trees(count)?)?);
    }
    if let Some(peer) = &arguments.duel {
        return Ok(writeln!(stdout, "{}", arguments.duel(peer)?)?);
    }
    let (results, folder) = match &arguments.report {
        Some(path) => {
            let results = read_up_to(path, 1024)
                .and_then(|bytes| Results::parse(&bytes))
                .with_context(|| path.display().to_string())?;
            (
                results,
                arguments.out.clone().unwrap_or(path.with_file_name("")),
            )
        }
        None if arguments.check => {
            let scenario = arguments.scenario()?;
            for qdisc in &scenario.qdiscs {
                qdisc.check_name().map_err(|cause| anyhow!(cause))?;
            }
            return Ok(writeln!(
                stdout,
                "{}",
                serde_json::to_string_pretty(&scenario)?
            )?);
        }
        None => {
            let name = arguments
                .scenario
                .as_deref()
                .and_then(Path::file_stem)
                .unwrap_or("custom".as_ref());
            let folder = arguments
                .out
                .clone()
                .unwrap_or(Path::new("results").join(name));
            (arguments.measure(arguments.scenario()?, &folder)?, folder)
        }
    };

    let report = folder.join("report.html");
    fs::create_dir_all(&folder)?;
    write_whole(&report, &report::render(&results)?)?;
    writeln!(stdout, "{}", table::summary(&results, arguments.by_flow))?;
    eprintln!("Report: {}", report.display());
    Ok(())
}

fn main() -> std::process::ExitCode {
    run(&Arguments::parse()).map_or_else(
        |error| {
            eprintln!("lab: {error:#}");
            std::process::ExitCode::FAILURE
        },
        |()| std::process::ExitCode::SUCCESS,
    )
}
