// SPDX-License-Identifier: GPL-2.0

//! Brings an interface to a configuration, or says how far it is from it.

use crate::config::Config;
use crate::plan::{settings, Plan};
use crate::state::{Device, State};
use crate::step::Step;
use crate::subscribers::{names, Trees};
use anyhow::{bail, ensure, Result};
use dualpi2_netlink::Socket;
use std::fmt::Display;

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
    ///
    /// A reload of subscribers does not go back. Packets flow after any step, and the next goes on.
    pub fn apply(
        &self,
        config: Option<&Config>,
        mut before: impl FnMut(&dyn Display) -> Result<()>,
    ) -> Result<()> {
        let state = State::read(&self.socket, &self.name)?;
        let mut plan = Plan::new(&self.socket, &state, config)?;
        let service = config.and_then(|config| config.service.as_ref());
        let trees = Trees::plan(&self.socket, &state, service)?;
        if let Some(service) = service {
            plan.carry_out(
                |step| before(step).and_then(|()| step.take(&self.socket)),
                || Ok(()),
            )?;
            let Err(error) = trees.carry_out(&self.socket, &mut before) else {
                trees.publish_names(service);
                return Ok(());
            };
            if trees.are_new {
                return Err(self.stop().err().unwrap_or(error));
            }
            bail!("{error:#}. The steps before it stay; run this again to go on");
        }
        if !trees.is_empty() {
            trees.carry_out(&self.socket, &mut before)?;
            plan = self.plan(config)?;
        }
        if config.is_none() {
            names::forget([&state.name, &state.ifb_name]);
        }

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
        plan.carry_out(take, check)
            .map_err(|error| self.plan(config).err().unwrap_or(error))
    }

    fn stop(&self) -> Result<()> {
        self.apply(None, |_| Ok(()))
    }

    /// What it would take to match a configuration.
    pub fn steps_left(&self, config: Option<&Config>) -> Result<Vec<String>> {
        let state = State::read(&self.socket, &self.name)?;
        let entries = Plan::new(&self.socket, &state, config)?.0.into_iter();
        let needed = entries
            .filter(|entry| entry.is_needed)
            .map(|entry| entry.step.to_string());
        let service = config.and_then(|config| config.service.as_ref());
        let trees = Trees::plan(&self.socket, &state, service)?;
        Ok(match service {
            Some(_) => needed.chain(trees.steps()).collect(),
            None => trees.steps().chain(needed).collect(),
        })
    }

    /// What is applied to the upload, and to the download.
    pub fn describe(&self) -> Result<[String; 2]> {
        let state = State::read(&self.socket, &self.name)?;
        let root = |device: &Device| {
            if device.has_our_tree() {
                let leaves = device
                    .below
                    .iter()
                    .filter(|qdisc| qdisc.kind() == "dualpi2");
                return Some(format!(
                    "{} subscribers and a default class",
                    leaves.count().saturating_sub(1)
                ));
            }
            let place = if device.has_our_mq() {
                "under mq, "
            } else {
                ""
            };
            let settings = settings(device.our_root().or(device.shared().next())?);
            Some(format!("{place}dualpi2 {settings}"))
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
        // What an interface sends is its subscribers' download.
        let faces_subscribers = state.interface.as_ref().is_some_and(Device::has_our_tree);
        let both = if faces_subscribers {
            [download, upload]
        } else {
            [upload, download]
        };
        Ok(both.map(|shown| shown.unwrap_or("untouched".into())))
    }
}
