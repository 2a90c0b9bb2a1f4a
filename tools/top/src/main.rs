// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-top`.

use anyhow::{Context, Result};
use clap::Parser;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue, style::Print};
use dualpi2_top::{instance::Instance, prometheus, rtnetlink::Socket, table};
use std::io::{self, stdout, IsTerminal, Write};
use std::time::{Duration, Instant};

/// Shows the rates, delays, marks and drops of every dualpi2 qdisc. Press q to leave.
///
/// The p99 and maximum columns need the qdisc's `histogram` option.
#[derive(Parser)]
struct Arguments {
    /// Show only this device
    device: Option<String>,
    /// Seconds between updates
    #[arg(short, long, default_value = "1", value_parser = interval)]
    interval: Duration,
    /// Print this many updates as plain text, and exit
    #[arg(short = 'n', long)]
    count: Option<u64>,
    /// Print the counters once, in the Prometheus text format
    #[arg(short, long, conflicts_with_all = ["interval", "count"])]
    prometheus: bool,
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
struct Screen;

impl Screen {
    fn enter() -> Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(Self)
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
        while event::poll(deadline.saturating_duration_since(Instant::now()))? {
            if let Event::Key(key) = event::read()? {
                let interrupt =
                    key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL;
                if interrupt || matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let index = |name: &str| {
        nix::net::if_::if_nametoindex(name).with_context(|| format!("there is no device {name:?}"))
    };
    let device = arguments.device.as_deref().map(index).transpose()?;
    let socket = Socket::open()?;
    let (mut before, mut then) = (Instance::all(&socket, device)?, Instant::now());
    if arguments.prometheus {
        return Ok(stdout().write_all(prometheus::render(&before).as_bytes())?);
    }

    let screen = (arguments.count.is_none() && stdout().is_terminal())
        .then(Screen::enter)
        .transpose()?;
    if let Some(screen) = &screen {
        screen.draw(&table::render(&before, &before, arguments.interval))?;
    }
    for _ in 0..arguments.count.unwrap_or(u64::MAX) {
        match &screen {
            Some(screen) if !screen.wait_until(then + arguments.interval)? => break,
            Some(_) => {}
            None => std::thread::sleep(arguments.interval),
        }
        let (after, now) = (Instance::all(&socket, device)?, Instant::now());
        let lines = table::render(&before, &after, now - then);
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
            eprintln!("dualpi2-top: {error:#}");
            std::process::ExitCode::FAILURE
        }
        _ => std::process::ExitCode::SUCCESS,
    }
}
