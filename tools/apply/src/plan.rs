// SPDX-License-Identifier: GPL-2.0

//! The steps from an interface's state to a configuration, and back.
//!
//! The order keeps packets flowing after any step: an IFB is ready before anything is sent to it,
//! and is deleted last.

use crate::config::{Config, Options};
use crate::filter::{Filter, INGRESS, PREFERENCE};
use crate::state::{senders, Device, State, COOKIE, GROUP, GUEST_COOKIE, HANDLES};
use crate::step::Step;
use anyhow::{bail, ensure, Context, Result};
use dualpi2_netlink::{Link, Message, Socket, TCA_OPTIONS};
use dualpi2_tc::{mainline_is_loaded, Settings};

const TCA_INGRESS_BLOCK: u16 = 13;

pub struct Entry {
    pub step: Step,
    pub undo: Vec<Step>,
    /// Whether it mends a difference. Options are set again even when a dump shows none.
    pub is_needed: bool,
}

#[derive(Default)]
pub struct Plan(pub Vec<Entry>);

pub fn settings(qdisc: &Message) -> Settings {
    Settings::from_dump(qdisc.attribute(TCA_OPTIONS).unwrap_or_default())
}

/// The step that brings a root qdisc of ours back.
fn restore(device: &Device) -> Option<Step> {
    device.our_root().map(|root| Step::SetRoot {
        device: device.link.name.clone(),
        handle: root.handle,
        options: match mainline_is_loaded() {
            true => root.attribute(TCA_OPTIONS).unwrap_or_default().into(),
            false => settings(root).encode(),
        },
    })
}

fn remedy(device: &str, filter: &Filter) -> String {
    let side = match filter.0.parent {
        INGRESS => "ingress",
        _ => "egress",
    };
    let preference = filter.preference();
    format!("remove it with `tc filter del dev {device} {side} pref {preference}`")
}

impl Plan {
    /// Without a configuration, it removes all that is ours.
    pub fn new(socket: &Socket, state: &State, config: Option<&Config>) -> Result<Self> {
        let mut plan = Self::default();
        let upload = config.and_then(|config| config.upload.as_ref());
        let download = config.and_then(|config| config.download.as_ref());
        ensure!(
            config.is_none() || state.interface.is_some(),
            "there is no interface {:?}",
            state.name
        );
        if let Some(interface) = &state.interface {
            match upload {
                Some(options) => plan.set_root(&state.name, Some(interface), options)?,
                None => {
                    if let Some(undo) = restore(interface) {
                        plan.push(Step::DeleteRoot(state.name.clone()), [undo]);
                    }
                }
            }
            match download {
                Some(options) => {
                    check_ingress(state, interface)?;
                    plan.prepare_ifb(socket, state, options)?;
                    plan.redirect(state, interface);
                }
                None => plan.stop_redirecting(state, interface),
            }
        }

        // After a rename, the redirect leads to an IFB of the old name.
        let former = (state.redirect.as_ref())
            .and_then(|redirect| redirect.target.as_ref())
            .filter(|target| target.link.name != state.ifb_name);
        let unwanted = state.ifb.as_ref().filter(|_| download.is_none());
        for ifb in former.into_iter().chain(unwanted) {
            if ifb.is_our_ifb() {
                check_senders(socket, state, &ifb.link, false)?;
                let undo = [Step::AddIfb(ifb.link.clone())].into_iter();
                let name = ifb.link.name.clone();
                plan.push(Step::DeleteIfb(name), undo.chain(restore(ifb)));
            }
        }
        Ok(plan)
    }

    fn push(&mut self, step: Step, undo: impl IntoIterator<Item = Step>) {
        self.0.push(Entry {
            step,
            undo: undo.into_iter().collect(),
            is_needed: true,
        });
    }

    fn set_root(&mut self, name: &str, device: Option<&Device>, options: &Options) -> Result<()> {
        let ours = device.and_then(Device::our_root);
        ensure!(
            ours.is_some() || device.is_none_or(|device| device.root.is_none()),
            "{name} has a qdisc of its own, which stopping could not bring back; \
             remove it with `tc qdisc del dev {name} root`"
        );
        let (request, wanted) = (options.request(), options.settings());
        request.check_module().map_err(anyhow::Error::msg)?;
        let (handle, options) = match ours {
            None => (HANDLES[0], request.encode()),
            // It has no way to say "the default", so only a new qdisc forgets an option.
            Some(root) if mainline_is_loaded() => {
                let other = HANDLES[usize::from(root.handle == HANDLES[0])];
                (other, request.encode())
            }
            Some(root) => (root.handle, wanted.encode()),
        };
        let undo = device.and_then(restore);
        self.0.push(Entry {
            step: Step::SetRoot {
                device: name.into(),
                handle,
                options,
            },
            undo: vec![undo.unwrap_or(Step::DeleteRoot(name.into()))],
            is_needed: ours.is_none_or(|root| !wanted.are_met_by(&settings(root))),
        });
        Ok(())
    }

    fn prepare_ifb(&mut self, socket: &Socket, state: &State, options: &Options) -> Result<()> {
        let name = &state.ifb_name;
        let wanted = Link {
            index: state.ifb.as_ref().map_or(0, |ifb| ifb.link.index),
            name: name.clone(),
            kind: "ifb".into(),
            group: GROUP,
            is_up: true,
        };
        match &state.ifb {
            None => self.push(Step::AddIfb(wanted), [Step::DeleteIfb(name.clone())]),
            Some(ifb) => {
                ensure!(
                    ifb.is_our_ifb(),
                    "{name} exists, and was not made by dualpi2-apply; remove any filter that \
                     redirects to it, and then the device with `ip link del {name}`"
                );
                check_senders(socket, state, &ifb.link, true)?;
                if !ifb.link.is_up {
                    self.push(Step::SetIfb(wanted), [Step::SetIfb(ifb.link.clone())]);
                }
            }
        }
        self.set_root(name, state.ifb.as_ref(), options)
    }

    fn redirect(&mut self, state: &State, interface: &Device) {
        let device = state.name.clone();
        let cookie = match (&state.redirect, &interface.hook) {
            (Some(old), _)
                if old.target.as_ref().map(|ifb| &ifb.link.name) == Some(&state.ifb_name) =>
            {
                return;
            }
            (Some(old), _) if old.cookie == GUEST_COOKIE => GUEST_COOKIE,
            (Some(_), _) => COOKIE,
            (None, Some(_)) => GUEST_COOKIE,
            (None, None) => {
                let undo = Step::DeleteIngress(device.clone());
                self.push(Step::AddIngress(device.clone()), [undo]);
                COOKIE
            }
        };
        self.delete_redirect(state);
        let undo = Step::DeleteRedirect(device.clone());
        let step = Step::AddRedirect {
            device,
            target: state.ifb_name.clone(),
            cookie: cookie.into(),
        };
        self.push(step, [undo]);
    }

    fn delete_redirect(&mut self, state: &State) {
        let Some(redirect) = &state.redirect else {
            return;
        };
        // One to a deleted device cannot be put back, and would only lose packets.
        let undo = redirect.target.as_ref().map(|target| Step::AddRedirect {
            device: state.name.clone(),
            target: target.link.name.clone(),
            cookie: redirect.cookie.clone(),
        });
        self.push(Step::DeleteRedirect(state.name.clone()), undo);
    }

    fn stop_redirecting(&mut self, state: &State, interface: &Device) {
        self.delete_redirect(state);
        let made_it = (state.redirect.as_ref()).is_some_and(|ours| ours.cookie != GUEST_COOKIE);
        let is_ingress = (interface.hook.as_ref()).is_some_and(|hook| hook.kind() == "ingress");
        if made_it && is_ingress && state.filters.is_empty() {
            let undo = Step::AddIngress(state.name.clone());
            self.push(Step::DeleteIngress(state.name.clone()), [undo]);
        }
    }

    /// Takes the steps by means of `take`, then calls `check`, and after any failure goes back.
    pub fn carry_out(
        &self,
        mut take: impl FnMut(&Step) -> Result<()>,
        check: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        let outcome = self.0.iter().try_for_each(|Entry { step, .. }| {
            take(step).with_context(|| format!("cannot {step}"))?;
            done += 1;
            Ok(())
        });
        let Err(error) = outcome.and_then(|()| check()) else {
            return Ok(());
        };
        for step in self.0[..done].iter().rev().flat_map(|entry| &entry.undo) {
            // Going on could delete an IFB that packets are still sent to.
            if let Err(second) = take(step) {
                bail!(
                    "{error:#}. Going back failed too: cannot {step}: {second:#}. \
                     Run `dualpi2-apply stop` to clear the rest"
                );
            }
        }
        Err(error)
    }
}

/// Refuses an interface whose download would not reach our filter.
fn check_ingress(state: &State, interface: &Device) -> Result<()> {
    let name = &state.name;
    let hook = interface.hook.as_ref();
    ensure!(
        hook.is_none_or(|hook| hook.attribute(TCA_INGRESS_BLOCK).is_none()),
        "cannot redirect the download: {name} shares its ingress filters with other devices; \
         give it an ingress qdisc without `ingress_block`"
    );
    let ifb = state.ifb.as_ref().filter(|ifb| ifb.is_our_ifb());
    for filter in state.filters.iter().filter(|it| it.is_in_first_chain()) {
        // Version 1.0.0 made do with anyone's redirect to its IFB.
        let serves_us = ifb.is_some_and(|ifb| filter.sends_to(ifb.link.index));
        let fault = match filter.preference() {
            PREFERENCE => "has the preference that ours needs",
            ..PREFERENCE if filter.takes_everything() && !serves_us => {
                "takes every packet before ours could"
            }
            _ => continue,
        };
        bail!(
            "cannot redirect the download: a {} filter on {name} {fault}; {}",
            filter.0.kind(),
            remedy(name, filter)
        );
    }
    Ok(())
}

/// Refuses an IFB that other devices send to, or that others' filters do unless it `stays`.
fn check_senders(socket: &Socket, state: &State, ifb: &Link, stays: bool) -> Result<()> {
    for (Link { name, .. }, filter) in senders(socket, ifb.index)? {
        match (name == state.name, filter.as_redirect().is_some()) {
            (true, true) => {}
            (true, false) if stays => {}
            (false, true) => bail!(
                "{} now serves {name}, which has been renamed; \
                 run `dualpi2-apply stop {name}` or `dualpi2-apply start {name}` first",
                ifb.name
            ),
            _ => bail!(
                "someone else's filter on {name} sends packets to {}; {}",
                ifb.name,
                remedy(&name, &filter)
            ),
        }
    }
    Ok(())
}
