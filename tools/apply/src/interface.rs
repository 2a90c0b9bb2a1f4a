// SPDX-License-Identifier: GPL-2.0

//! Brings an interface to a configuration, or says how far it is from it.

use crate::config::Config;
use crate::plan::{settings, Plan};
use crate::state::{Device, State};
use crate::step::Step;
use anyhow::{ensure, Result};
use dualpi2_netlink::Socket;

pub struct Interface {
    socket: Socket,
    name: String,
}

impl Interface {
    pub fn new(name: &str) -> Result<Self> {
        Ok(Self {
            socket: Socket::open()?,
            name: name.into(),
        })
    }

    fn plan(&self, config: Option<&Config>) -> Result<Plan> {
        let state = State::read(&self.socket, &self.name)?;
        Plan::new(&self.socket, &state, config)
    }

    /// Applies a configuration, or with none removes what is ours; or leaves all as it was.
    /// `before` is told of each step, and can fail it.
    pub fn apply(
        &self,
        config: Option<&Config>,
        mut before: impl FnMut(&Step) -> Result<()>,
    ) -> Result<()> {
        let take = |step: &Step| before(step).and_then(|()| step.take(&self.socket));
        let check = || {
            let left = self.steps_left(config)?.join(", ");
            ensure!(
                left.is_empty(),
                "something else is changing {}; try again, to {left}",
                self.name
            );
            Ok(())
        };
        // The first qdisc may have loaded mainline's module, and a new plan then says so.
        (self.plan(config)?.carry_out(take, check))
            .map_err(|error| self.plan(config).err().unwrap_or(error))
    }

    /// What it would take to match a configuration.
    pub fn steps_left(&self, config: Option<&Config>) -> Result<Vec<String>> {
        let entries = self.plan(config)?.0.into_iter();
        let needed = entries.filter(|entry| entry.is_needed);
        Ok(needed.map(|entry| entry.step.to_string()).collect())
    }

    /// What is applied to the upload, and to the download.
    pub fn describe(&self) -> Result<[String; 2]> {
        let state = State::read(&self.socket, &self.name)?;
        let root = |device: &Device| {
            let settings = settings(device.our_root()?);
            Some(format!("dualpi2 {settings}"))
        };
        let download = state.redirect.map(|redirect| match redirect.target {
            None => "lost, as it is sent to a deleted device".into(),
            Some(ifb) if !ifb.link.is_up => format!("lost, as {} is down", ifb.link.name),
            Some(ifb) => format!(
                "on {}, {}",
                ifb.link.name,
                root(&ifb).unwrap_or("without dualpi2".into())
            ),
        });
        let upload = state.interface.as_ref().and_then(root);
        Ok([upload, download].map(|shown| shown.unwrap_or("untouched".into())))
    }
}
