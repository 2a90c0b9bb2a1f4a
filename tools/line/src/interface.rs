// SPDX-License-Identifier: GPL-2.0

//! Brings an interface to a line's configuration, or says how far it is from it.

use crate::auto::memory;
use crate::config::Config;
use crate::diff::{self, settings, Ask};
use crate::priorities::Table;
use anyhow::{Context, Result};
use dualpi2_device::lock::Lock;
use dualpi2_device::preflight::warn_of_replaced_roots;
use dualpi2_device::state::{Device, State};
use dualpi2_device::step::{Executor, Step};
use dualpi2_device::{claim, how_to_reload, Shortfalls};
use dualpi2_netlink::{Refused, Socket};
use std::fmt::Display;

pub struct Interface {
    socket: Socket,
    name: String,
}

/// Whether the module has refused options that this program's copy of its parser takes.
fn refuses_options(step: &Step, error: &anyhow::Error) -> bool {
    let errno = error
        .downcast_ref()
        .and_then(|refused: &Refused| refused.error.raw_os_error());
    matches!(step, Step::SetRoot { .. } | Step::SetQueue { .. })
        && matches!(errno, Some(libc::EINVAL | libc::ERANGE | libc::EOPNOTSUPP))
}

fn table<'a>(state: &'a State, config: Option<&'a Config>) -> Table<'a> {
    let priorities = config.and_then(|config| config.priorities.as_ref());
    Table::new(state, priorities, config.is_some_and(Config::faces_lan))
}

impl Interface {
    pub fn new(name: &str) -> Result<Self> {
        Ok(Self {
            socket: Socket::open()?,
            name: name.into(),
        })
    }

    /// Applies a configuration, or with none removes what is ours; or leaves all as it was.
    /// `before` is told of each step, and can fail it.
    pub fn apply(
        &self,
        mut config: Option<&Config>,
        mut before: impl FnMut(&dyn Display) -> Result<()>,
    ) -> Result<Shortfalls> {
        let _lock = Lock::take()?;
        let (mut outcome, mut shortfalls) = (Ok(()), Shortfalls::new());
        if let Some(plain) = config.and_then(|config| config.without_priorities.as_deref()) {
            if let Err(error) = table(&State::read(&self.socket, &self.name)?, config).check() {
                shortfalls.push(format!(
                    "{} is shaped, but without its devices and rules: {error:#}",
                    self.name
                ));
                config = Some(plain);
            }
        }
        for ask in [Ask::Everything, Ask::AsWritten, Ask::Shaping] {
            let state = State::read(&self.socket, &self.name)?;
            if config.is_some() && ask == Ask::Everything {
                warn_of_replaced_roots(&state);
            }
            let (mut executor, mut is_refused) = (Executor::new(&self.socket), false);
            // Planning again also tells if the first qdisc has loaded mainline's module.
            outcome = diff::steps(&self.socket, &state, config, ask)?.carry_out(|step| {
                let outcome = before(step).and_then(|()| executor.take(step));
                outcome.inspect_err(|error| is_refused |= refuses_options(step, error))
            });
            memory::announce_change(&self.name);
            if !is_refused {
                break;
            }
        }
        outcome?;
        let state = State::read(&self.socket, &self.name)?;
        if let Err(error) = table(&state, config).apply() {
            shortfalls.push(format!(
                "cannot change the devices and rules of {}: {error:#}",
                self.name
            ));
        }
        match state
            .interface
            .filter(|device| device.our_root().is_some() || device.has_our_mq())
        {
            Some(device) => claim::make(&self.socket, &device.link),
            None => claim::give_up(&state.name),
        }
        // Going back now would leave the line with no shaper at all.
        let left = self.steps_left(config)?.join(", ");
        let shortfall = format!(
            "{} is shaped, but not quite as its file says: it is left to {left}. Unless something else is changing it, \
             the loaded sch_dualpi2 is probably older than this program; {}",
            self.name,
            how_to_reload("sch_dualpi2")
        );
        if shortfalls.is_empty() && !left.is_empty() {
            shortfalls.push(shortfall);
        }
        Ok(shortfalls)
    }

    /// What it would take to match a configuration.
    pub fn steps_left(&self, config: Option<&Config>) -> Result<Vec<String>> {
        let state = State::read(&self.socket, &self.name)?;
        if config.is_some() {
            warn_of_replaced_roots(&state);
        }
        let steps = diff::steps(&self.socket, &state, config, Ask::Everything)?;
        Ok(steps
            .needed()
            .chain(table(&state, config).step_left())
            .collect())
    }

    /// What each device and rule in force has matched. Fails if the firewall keeps them from working.
    pub fn matches(&self, config: &Config) -> Result<Vec<String>> {
        let state = State::read(&self.socket, &self.name)?;
        let table = table(&state, Some(config));
        (table.check())
            .with_context(|| format!("the devices and rules of {} cannot work", self.name))?;
        Ok(table.matches().unwrap_or_default())
    }

    /// What is applied to the upload, and to the download. `tree` describes a tree of subscribers.
    pub fn describe(&self, tree: impl Fn(&Device) -> Option<String>) -> Result<[String; 2]> {
        let state = State::read(&self.socket, &self.name)?;
        // What an interface sends is its subscribers' download.
        let faces_subscribers = state.serves_subscribers();
        let root = |device: &Device| {
            if device.has_our_tree() {
                return tree(device);
            } else if let Some(other) = device.foreign_root() {
                return Some(format!("{other}, which is not ours"));
            }
            let place = if device.has_our_mq() {
                "under mq, "
            } else {
                ""
            };
            let settings = settings(device.our_root().or(device.shared().next())?);
            Some(format!("{place}dualpi2 {settings}"))
        };
        let received = state.redirect.map(|redirect| match redirect.target {
            None => "lost, as it is sent to a deleted device".into(),
            Some(ifb) if !ifb.link.is_up => format!("lost, as {} is down", ifb.link.name),
            Some(ifb) => format!(
                "on {}, {}",
                ifb.link.name,
                root(&ifb).unwrap_or("without dualpi2".into())
            ),
        });
        let sent = state.interface.as_ref().and_then(root);
        let both = if faces_subscribers {
            [received, sent]
        } else {
            [sent, received]
        };
        Ok(both.map(|shown| shown.unwrap_or("untouched".into())))
    }
}
