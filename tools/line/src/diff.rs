// SPDX-License-Identifier: GPL-2.0

//! The steps from an interface's state to a line's configuration, and back.

use crate::auto::{memory, whole_kilobits, SHARE};
use crate::config::{Config, Options};
use anyhow::{ensure, Result};
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, FRAMING, INGRESS, MPU, OVERHEAD, TABLE};
use dualpi2_core::uapi::options::Values;
use dualpi2_device::preflight::check_root;
use dualpi2_device::state::{Device, State, HANDLES, MQ};
use dualpi2_device::step::Step;
use dualpi2_device::transaction::{Entry, Transaction};
use dualpi2_device::Hook;
use dualpi2_netlink::{encode, Link, Message, Socket};
use dualpi2_tc::{mainline_is_loaded, Settings};

/// What a qdisc is sent. A module of another version may refuse all but the last.
#[derive(Clone, Copy, PartialEq)]
pub enum Ask {
    /// Each setting, so that a qdisc can be changed in place.
    Everything,
    /// Only the file's options, for a new qdisc.
    AsWritten,
    /// Only the rate and the link layer, for a new qdisc.
    Shaping,
}

pub fn settings(qdisc: &Message) -> Settings {
    Settings::from_dump(qdisc.options())
}

fn restore_queue(device: &str, qdisc: &Message) -> Step {
    Step::SetQueue {
        device: device.into(),
        queue: qdisc.parent & 0xffff,
        options: settings(qdisc).encode(),
    }
}

/// The steps that bring a root qdisc of ours back. There are none if it has no such root.
fn restore(device: &Device) -> Vec<Step> {
    let name = &device.link.name;
    if device.has_our_mq() {
        let queues = device.shared().map(|qdisc| restore_queue(name, qdisc));
        return [Step::SetMq(name.clone())]
            .into_iter()
            .chain(queues)
            .collect();
    }
    let root = device.our_root().map(|root| Step::SetRoot {
        device: name.clone(),
        handle: root.handle,
        options: match mainline_is_loaded() {
            true => root.options().into(),
            false => settings(root).encode(),
        },
    });
    root.into_iter().collect()
}

/// The steps that undo a replacement of the root qdisc.
fn take_back(name: &str, device: Option<&Device>) -> Vec<Step> {
    match device.map(|device| (restore(device), device.foreign_root())) {
        // Someone else's cannot be brought back, and ours is better than none.
        Some((_, Some(_))) => Vec::new(),
        Some((steps, _)) if !steps.is_empty() => steps,
        _ => vec![Step::DeleteRoot(name.into())],
    }
}

struct Diff {
    steps: Transaction,
    ask: Ask,
}

/// Without a configuration, the steps remove all that is ours.
pub fn steps(
    socket: &Socket,
    state: &State,
    config: Option<&Config>,
    ask: Ask,
) -> Result<Transaction> {
    let (name, mut diff) = (
        &state.name,
        Diff {
            steps: Transaction::default(),
            ask,
        },
    );
    let upload = config.and_then(|config| config.upload.as_ref());
    let download = config.and_then(|config| config.download.as_ref());
    let [good_upload, good_download] =
        memory::last_good(name).map(|it| Some(whole_kilobits(SHARE * it?)));
    if config.is_some() {
        ensure!(state.interface.is_some(), "there is no interface {name:?}");
        ensure!(
            !state.serves_subscribers(),
            "{name} serves subscribers now; run `dualpi2-apply stop {name}` first"
        );
    }
    if let Some(interface) = &state.interface {
        if let Some(options) = upload {
            diff.set_root(&interface.link, Some(interface), options, good_upload)?;
        } else if let undo @ [_, ..] = &restore(interface)[..] {
            diff.steps
                .push(Step::DeleteRoot(name.clone()), undo.to_vec());
        }
        if let Some(options) = download {
            let queues = if options.is_shared() {
                interface.link.tx_queues
            } else {
                1
            };
            let ifb = diff
                .steps
                .prepare_ifb(socket, state, interface, queues, Hook::Ingress)?;
            diff.set_root(&ifb, state.ifb.as_ref(), options, good_download)?;
            diff.steps.redirect(state, interface, Hook::Ingress);
        } else {
            diff.steps.stop_redirecting(socket, state, interface)?;
        }
    }
    diff.steps
        .delete_ifbs(socket, state, download.is_some(), restore)?;
    Ok(diff.steps)
}

/// A request for a new qdisc, at the rate of the `wanted` settings.
fn for_new_qdisc(options: &Options, wanted: &Settings, ask: Ask) -> Vec<u8> {
    let given = &options.request().values;
    let mut values = given.clone();
    if ask == Ask::Shaping {
        values = Values::default();
        for spec in [&OVERHEAD, &MPU, &FRAMING, &INGRESS] {
            values.assign(spec, given.given(spec));
        }
    }
    values.assign(
        &BANDWIDTH,
        given.given(&BANDWIDTH).map(|_| wanted.get(&BANDWIDTH)),
    );
    encode(|out| TABLE.write(&values, out))
}

impl Diff {
    /// `bandwidth auto` keeps the rate that is in force, or else begins at the `last_good` one.
    fn set_root(
        &mut self,
        link: &Link,
        device: Option<&Device>,
        options: &Options,
        last_good: Option<f64>,
    ) -> Result<()> {
        let (name, ours) = (link.name.as_str(), device.and_then(Device::our_root));
        device.map(check_root).transpose()?;
        let in_force = ours
            .map(|root| 8.0 * settings(root).get(&BANDWIDTH) as f64)
            .filter(|&rate| rate > 0.0);
        let followed = options
            .auto
            .zip(in_force.or(last_good))
            .map(|(bounds, rate)| {
                options
                    .settings()
                    .at_rate((bounds.clamp(rate) / 8.0) as i64)
            });
        let wanted = followed.as_ref().unwrap_or(options.settings());
        options
            .request()
            .check_module()
            .map_err(anyhow::Error::msg)?;
        if options.is_shared() && link.tx_queues > 1 && self.ask == Ask::Everything {
            self.set_queues(link, device, wanted);
            return Ok(());
        }
        // Mainline's module has no way to say "the default", so only a new qdisc forgets an option.
        let is_in_place = self.ask == Ask::Everything && !mainline_is_loaded();
        let (handle, options) = match ours {
            Some(root) if is_in_place => (root.handle, wanted.encode()),
            _ => {
                let is_taken = ours.is_some_and(|root| root.handle == HANDLES[0]);
                (
                    HANDLES[usize::from(is_taken)],
                    for_new_qdisc(options, wanted, self.ask),
                )
            }
        };
        self.steps.entries.push(Entry {
            step: Step::SetRoot {
                device: name.into(),
                handle,
                options,
            },
            undo: take_back(name, device),
            is_needed: ours.is_none_or(|root| !wanted.are_met_by(&settings(root))),
        });
        Ok(())
    }

    fn set_queues(&mut self, link: &Link, device: Option<&Device>, wanted: &Settings) {
        let name = &link.name;
        let mq = device.filter(|device| device.has_our_mq());
        if mq.is_none() {
            self.steps
                .push(Step::SetMq(name.clone()), take_back(name, device));
        }
        for queue in 1..=link.tx_queues {
            let old = mq.and_then(|mq| mq.shared().find(|qdisc| qdisc.parent == MQ | queue));
            let undo = match old {
                Some(qdisc) => Some(restore_queue(name, qdisc)),
                None => mq.map(|_| Step::DeleteQueue(name.clone(), queue)),
            };
            self.steps.entries.push(Entry {
                step: Step::SetQueue {
                    device: name.clone(),
                    queue,
                    options: wanted.encode(),
                },
                undo: undo.into_iter().collect(),
                is_needed: old.is_none_or(|qdisc| !wanted.are_met_by(&settings(qdisc))),
            });
        }
    }
}
