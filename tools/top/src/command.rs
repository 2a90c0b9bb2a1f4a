// SPDX-License-Identifier: GPL-2.0

//! The command line of `dualpi2-top`.

use crate::instance::escaped;
use crate::monitor::{self, Kind, Monitor, Network, Subject};
use crate::prometheus::{self, Form};
use crate::report::Report;
use crate::screen::Screen;
use crate::server;
use crate::snapshot::{Reader, Snapshot};
use crate::table::{self, Choice, Order};
use anyhow::{bail, Context, Result};
use clap::Parser;
use crossterm::terminal;
use dualpi2_netlink::Socket;
use dualpi2_records::tell;
use nix::net::if_::if_nametoindex;
use std::io::{self, stdout, BufWriter, IsTerminal, Write};
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);
/// That of a subscriber's report which is printed, as it must rest on enough round trips.
const LOOK: Duration = Duration::from_secs(5);
const MAX_CANDIDATES: usize = 10;

/// Shows the rates, delays, marks and drops of every dualpi2, csaqm and pvpie. Press q to leave.
///
/// The p99 and maximum columns need the qdisc's `histogram` option.
#[derive(Parser)]
#[command(version = include_str!("../../../VERSION").trim_ascii())]
struct Arguments {
    /// Show only this interface, in both directions; for metrics, only this device
    device: Option<String>,
    /// Seconds between updates [default: 1, or 5 for a subscriber's report that is printed]
    #[arg(short, long, value_parser = interval)]
    interval: Option<Duration>,
    /// Print this many updates as plain text, and exit
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// What comes first
    #[arg(short, long, value_enum, default_value_t)]
    sort: Order,
    /// Show only this many qdiscs, and as many nodes
    #[arg(short, long, value_name = "COUNT")]
    first: Option<usize>,
    /// Show what limits one subscriber, host, node or line; a name or an address will do
    #[arg(long, value_name = "ID", conflicts_with_all = ["metrics", "sort", "first"])]
    subscriber: Option<String>,
    /// Print that as JSON
    #[arg(long, requires = "subscriber", conflicts_with = "metrics")]
    json: bool,
    /// Print the counters once, in the Prometheus text format
    #[arg(short, long, group = "metrics", conflicts_with_all = ["interval", "count", "sort", "first"])]
    prometheus: bool,
    /// Serve the metrics at /metrics, and the pages, on [ADDRESS:]PORT; a port alone is on loopback
    #[arg(short, long, value_name = "ADDRESS", value_parser = server::address)]
    #[arg(group = "metrics", conflicts_with_all = ["interval", "count", "sort", "first"])]
    listen: Option<SocketAddr>,
    /// Give each subscriber only four metrics in each direction, and two round trips
    #[arg(short, long, requires = "metrics")]
    brief: bool,
    #[command(flatten)]
    serving: Serving,
}

#[derive(clap::Args)]
#[group(requires = "listen", conflicts_with_all = ["prometheus", "subscriber"])]
struct Serving {
    /// Ask for the password in this file; beyond loopback there are no pages without one
    #[cfg(feature = "pages")]
    #[arg(long, value_name = "FILE")]
    password_file: Option<std::path::PathBuf>,
    /// Answer to this name too, besides addresses, localhost and the machine's own
    #[arg(long, value_name = "NAME", value_parser = server::host)]
    host: Vec<String>,
    /// Look at no packets
    #[arg(long)]
    no_round_trips: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.05..=86_400.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("it takes a number of seconds from 0.05 to 86400")
}

impl Arguments {
    fn form(&self) -> Form {
        if self.brief {
            Form::Brief
        } else {
            Form::Full
        }
    }

    /// The device's name is looked up each time, since one that comes back has a new index.
    fn metrics_reader(&self) -> Result<impl Fn() -> Result<Snapshot>> {
        let (socket, device) = (Socket::open()?, self.device.clone());
        Ok(move || match device.as_deref().map(if_nametoindex) {
            Some(Err(_)) => Ok(Snapshot::default()),
            device => Snapshot::take(&socket, device.transpose()?, Reader::Metrics),
        })
    }

    fn is_live(&self) -> bool {
        self.count.is_none() && !self.json && stdout().is_terminal()
    }
}

/// Shows what `update` gives after each interval, on the screen or else as plain text.
fn repeat(
    screen: Option<Screen>,
    count: u64,
    interval: Duration,
    mut update: impl FnMut() -> Result<Vec<String>>,
) -> Result<()> {
    for _ in 0..count {
        match &screen {
            Some(screen) if !screen.wait_until(Instant::now() + interval)? => break,
            Some(screen) => screen.draw(&update()?)?,
            None => {
                thread::sleep(interval);
                writeln!(stdout(), "{}", update()?.join("\n"))?
            }
        }
    }
    Ok(())
}

fn show_table(arguments: &Arguments) -> Result<()> {
    let (socket, interval) = (Socket::open()?, arguments.interval.unwrap_or(INTERVAL));
    let read = || Snapshot::of_interface(&socket, arguments.device.as_deref());
    let mut choice = Choice {
        order: arguments.sort,
        first: arguments.first,
        first_nodes: arguments.first,
    };
    let (mut before, mut then) = (read()?, Instant::now());
    let screen = arguments.is_live().then(Screen::enter).transpose()?;
    if let Some(screen) = &screen {
        // The rest of the screen is for subscribers.
        choice.first_nodes = choice.first.or(Some(usize::from(terminal::size()?.1) / 3));
        screen.draw(&table::render(&before, &before, interval, choice))?;
    }
    repeat(
        screen,
        arguments.count.unwrap_or(u64::MAX),
        interval,
        || {
            let (after, now) = (read()?, Instant::now());
            let lines = table::render(&before, &after, now - then, choice);
            (before, then) = (after, now);
            Ok(lines)
        },
    )
}

fn find_one<'a>(network: &'a Network, text: &str) -> Result<&'a Subject> {
    let describe = |it: &&Subject| {
        let report = Report::of(network, it);
        format!(
            "\n  {}, on {}",
            escaped(&report.title()),
            escaped(&report.identity.interface)
        )
    };
    let list = |subjects: &[&Subject]| {
        String::from_iter(subjects.iter().take(MAX_CANDIDATES).map(describe))
    };
    match network.find(text)[..] {
        [only] => Ok(only),
        [] if network.subjects.is_empty() => bail!("there is no dualpi2 qdisc here"),
        [] => {
            let absence = monitor::absence(text, &network.interfaces());
            match &network.nearest(text)[..] {
                nearest @ [_, ..] if absence.may_be_typo => {
                    bail!("{} The nearest:{}", absence.sentence, list(nearest))
                }
                _ => bail!(absence.sentence),
            }
        }
        ref several => bail!(
            "{} match {text:?}; give an identifier, or the interface too:{}",
            several.len(),
            list(several)
        ),
    }
}

fn show_subscriber(arguments: &Arguments, text: &str) -> Result<()> {
    let is_live = arguments.is_live();
    let interval = arguments
        .interval
        .unwrap_or(if is_live { INTERVAL } else { LOOK });
    let mut monitor = Monitor::start(monitor::Options {
        interface: arguments.device.clone(),
        window: monitor::WINDOW.max(interval),
        senses: true,
        samples: false,
        keeps_history: false,
    })?;
    let identity = find_one(&monitor.network(), text)?.identity.clone();
    monitor.options.samples = !matches!(identity.kind, Kind::Subscriber | Kind::Host);
    let mut update = || {
        monitor
            .network()
            .watch(identity.number(), 2 * interval + monitor::WINDOW);
        monitor.step()?;
        let network = monitor.network();
        let subject = network
            .subjects
            .get(&identity.number())
            .with_context(|| format!("{text:?} has gone"))?;
        let report = Report::in_full(&network, subject).with_plan();
        Ok(match arguments.json {
            true => vec![serde_json::to_string(&report)?],
            false if is_live => report.lines(terminal::size()?.0.into()),
            false => report.lines(usize::MAX),
        })
    };
    let first = update()?;
    let screen = is_live.then(Screen::enter).transpose()?;
    screen.iter().try_for_each(|screen| screen.draw(&first))?;
    repeat(
        screen,
        arguments
            .count
            .unwrap_or(if is_live { u64::MAX } else { 1 }),
        interval,
        update,
    )
}

fn serve(arguments: &Arguments, address: SocketAddr) -> Result<()> {
    let serving = &arguments.serving;
    let options = server::Options {
        form: arguments.form(),
        hosts: serving.host.clone(),
        #[cfg(feature = "pages")]
        password: serving
            .password_file
            .as_deref()
            .map(server::pages::Password::read)
            .transpose()?,
    };
    let listener = server::listen(address)?;
    let monitor = Monitor::start(monitor::Options {
        interface: arguments.device.clone(),
        window: monitor::WINDOW,
        senses: !serving.no_round_trips,
        samples: true,
        keeps_history: cfg!(feature = "pages"),
    })?;
    if let Some(blindness) = monitor
        .network()
        .blindness
        .as_ref()
        .filter(|_| !serving.no_round_trips)
    {
        tell(format!("dualpi2-top: {blindness}"));
    }
    server::serve(
        listener,
        options,
        monitor.spawn()?,
        Box::new(arguments.metrics_reader()?),
    )
}

fn run(arguments: Arguments) -> Result<()> {
    if let Some(name) = arguments.device.as_deref() {
        if_nametoindex(name).with_context(|| format!("there is no device {name:?}"))?;
    }
    match (arguments.listen, &arguments.subscriber) {
        (Some(address), _) => serve(&arguments, address),
        (_, Some(text)) => show_subscriber(&arguments, text),
        _ if arguments.prometheus => {
            let snapshot = arguments.metrics_reader()?()?;
            Ok(prometheus::write(
                &mut BufWriter::new(stdout()),
                &snapshot,
                arguments.form(),
            )?)
        }
        _ => show_table(&arguments),
    }
}

pub fn main() -> std::process::ExitCode {
    match run(Arguments::parse()) {
        Err(error)
            if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) =>
        {
            tell(format!("dualpi2-top: {error:#}"));
            std::process::ExitCode::FAILURE
        }
        _ => std::process::ExitCode::SUCCESS,
    }
}
