// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-top`.

use anyhow::{Context, Result};
use clap::Parser;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue, style::Print};
use dualpi2_netlink::Socket;
use dualpi2_top::prometheus::Form;
use dualpi2_top::snapshot::{Reader, Snapshot};
use dualpi2_top::table::{self, Choice, Order};
use dualpi2_top::{http, prometheus};
use nix::net::if_::if_nametoindex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use std::io::{self, stdout, BufWriter, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Shows the rates, delays, marks and drops of every dualpi2, csaqm and pvpie. Press q to leave.
///
/// The p99 and maximum columns need the qdisc's `histogram` option.
#[derive(Parser)]
#[command(version = include_str!("../../../VERSION").trim_ascii())]
struct Arguments {
    /// Show only this device
    device: Option<String>,
    /// Seconds between updates
    #[arg(short, long, default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print this many updates as plain text, and exit
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// What comes first
    #[arg(short, long, value_enum, default_value_t)]
    sort: Order,
    /// Show only this many qdiscs, and as many nodes
    #[arg(short, long, value_name = "COUNT")]
    first: Option<usize>,
    /// Print the counters once, in the Prometheus text format
    #[arg(short, long, group = "metrics", conflicts_with_all = ["interval", "count", "sort", "first"])]
    prometheus: bool,
    /// Serve them at /metrics, on [ADDRESS:]PORT; a port alone is on loopback
    #[arg(short, long, value_name = "ADDRESS", value_parser = http::address)]
    #[arg(group = "metrics", conflicts_with_all = ["interval", "count", "sort", "first"])]
    listen: Option<std::net::SocketAddr>,
    /// Give each subscriber only four metrics in each direction
    #[arg(short, long, requires = "metrics")]
    brief: bool,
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

/// Gives the terminal back as it was, however the view ends.
struct Screen {
    signalled: Arc<AtomicBool>,
}

impl Screen {
    fn enter() -> Result<Self> {
        let signalled = Arc::default();
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&signalled))?;
        }
        terminal::enable_raw_mode()?;
        execute!(stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(Self { signalled })
    }

    fn draw(&self, lines: &[String]) -> Result<()> {
        let (columns, rows) = terminal::size()?;
        let mut out = stdout().lock();
        for (row, line) in (0..rows).zip(lines) {
            let line: String = line.chars().take(columns.into()).collect();
            queue!(
                out,
                cursor::MoveTo(0, row),
                Clear(ClearType::CurrentLine),
                Print(line)
            )?;
        }
        if let Some(row) = u16::try_from(lines.len()).ok().filter(|&row| row < rows) {
            queue!(
                out,
                cursor::MoveTo(0, row),
                Clear(ClearType::FromCursorDown)
            )?;
        }
        Ok(out.flush()?)
    }

    /// Waits, and returns whether the user wants to go on.
    fn wait_until(&self, deadline: Instant) -> Result<bool> {
        while !self.signalled.load(Relaxed) {
            let left = deadline.saturating_duration_since(Instant::now());
            // A signal does not end the poll.
            if !event::poll(left.min(Duration::from_millis(200)))? {
                if left.is_zero() {
                    return Ok(true);
                }
            } else if let Event::Key(key) = event::read()? {
                let interrupt =
                    key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
                if interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                    return Ok(false);
                }
            }
        }
        Ok(false)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let socket = Socket::open()?;
    let wants_metrics = arguments.prometheus || arguments.listen.is_some();
    let reader = if wants_metrics {
        Reader::Metrics
    } else {
        Reader::Table
    };
    let form = if arguments.brief {
        Form::Brief
    } else {
        Form::Full
    };
    let mut choice = Choice {
        order: arguments.sort,
        first: arguments.first,
        first_nodes: arguments.first,
    };
    // The name is looked up each time, since a device that comes back has a new index.
    let read = || match arguments.device.as_deref().map(if_nametoindex) {
        Some(Err(_)) => Ok(Snapshot::default()),
        device => Snapshot::take(&socket, device.transpose()?, reader),
    };
    if let Some(name) = arguments.device.as_deref() {
        if_nametoindex(name).with_context(|| format!("there is no device {name:?}"))?;
    }
    if let Some(address) = arguments.listen {
        return http::serve(address, form, read);
    }
    let (mut before, mut then) = (read()?, Instant::now());
    if arguments.prometheus {
        return Ok(prometheus::write(
            &mut BufWriter::new(stdout()),
            &before,
            form,
        )?);
    }

    let screen = (arguments.count.is_none() && stdout().is_terminal())
        .then(Screen::enter)
        .transpose()?;
    if let Some(screen) = &screen {
        // The rest of the screen is for subscribers.
        choice.first_nodes = choice.first.or(Some(usize::from(terminal::size()?.1) / 3));
        screen.draw(&table::render(&before, &before, arguments.interval, choice))?;
    }
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        match &screen {
            Some(screen) if !screen.wait_until(then + arguments.interval)? => break,
            Some(_) => {}
            None => std::thread::sleep(arguments.interval),
        }
        let (after, now) = (read()?, Instant::now());
        let lines = table::render(&before, &after, now - then, choice);
        match &screen {
            Some(screen) => screen.draw(&lines)?,
            None => writeln!(stdout(), "{}", lines.join("\n"))?,
        }
        (before, then) = (after, now);
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    match run(Arguments::parse()) {
        Err(error)
            if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) =>
        {
            dualpi2_records::tell(format!("dualpi2-top: {error:#}"));
            std::process::ExitCode::FAILURE
        }
        _ => std::process::ExitCode::SUCCESS,
    }
}
