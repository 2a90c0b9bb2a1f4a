// SPDX-License-Identifier: GPL-2.0

//! The requests that change something. Each is done whole or not at all.

use crate::filter::Filter;
use crate::state::{queue_handle, HOOK, MQ};
use anyhow::{Context, Result};
use dualpi2_netlink::{Link, Message, Refused, Socket, ROOT};
use libc::{
    NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, RTM_DELQDISC, RTM_DELTFILTER, RTM_NEWQDISC,
    RTM_NEWTFILTER,
};
use std::collections::HashMap;
use std::fmt;

/// The flags that make something, or change it if it is there.
pub const PUT: i32 = NLM_F_CREATE | NLM_F_REPLACE;
/// The flags that only make it.
pub const NEW: i32 = NLM_F_CREATE | NLM_F_EXCL;

/// Devices go by name, as an IFB has no index until an earlier step has made it.
#[derive(Clone, Debug)]
pub enum Step {
    AddIfb(Link),
    SetIfb(Link),
    DeleteIfb(String),
    /// Changes the root qdisc if it has this handle, and otherwise replaces it.
    SetRoot {
        device: String,
        handle: u32,
        options: Vec<u8>,
    },
    /// Replaces the root qdisc by our `mq`.
    SetMq(String),
    /// Sets what lies below that on one transmit queue, counted from one.
    SetQueue {
        device: String,
        queue: u32,
        options: Vec<u8>,
    },
    DeleteQueue(String, u32),
    DeleteRoot(String),
    /// With the qdisc's kind: `ingress` or `clsact`.
    AddIngress(String, String),
    DeleteIngress(String),
    AddRedirect {
        device: String,
        target: String,
        cookie: Vec<u8>,
    },
    DeleteRedirect(String),
    /// Any other request about a device's qdiscs or filters.
    Request {
        device: String,
        kind: u16,
        flags: i32,
        message: Message,
        /// What it does, in words.
        text: String,
    },
}

impl fmt::Display for Step {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AddIfb(ifb) => write!(out, "make the IFB {}", ifb.name),
            Self::SetIfb(ifb) if ifb.is_up => write!(out, "bring {} up", ifb.name),
            Self::SetIfb(ifb) => write!(out, "take {} down", ifb.name),
            Self::DeleteIfb(name) => write!(out, "delete {name}"),
            Self::SetRoot { device, .. } => write!(out, "set dualpi2 on {device}"),
            Self::DeleteRoot(device) => write!(out, "take dualpi2 off {device}"),
            Self::Request { text, .. } => out.write_str(text),
            Self::SetMq(device) => write!(out, "put mq on {device}"),
            Self::SetQueue { device, queue, .. } => {
                write!(out, "set dualpi2 on queue {queue} of {device}")
            }
            Self::DeleteQueue(device, queue) => {
                write!(out, "take dualpi2 off queue {queue} of {device}")
            }
            Self::AddIngress(device, _) => write!(out, "add an ingress qdisc to {device}"),
            Self::DeleteIngress(device) => write!(out, "delete the ingress qdisc of {device}"),
            Self::AddRedirect { device, target, .. } => {
                write!(out, "redirect what arrives on {device} to {target}")
            }
            Self::DeleteRedirect(device) => write!(out, "delete the redirect on {device}"),
        }
    }
}

/// Takes steps.
pub struct Executor<'a> {
    socket: &'a Socket,
    indices: HashMap<String, u32>,
}

/// The kernel module whose absence would explain a step's refusal.
fn missing_module(step: &Step, refused: &Refused) -> Option<&'static str> {
    let is_unknown = matches!(
        refused.error.raw_os_error(),
        Some(libc::ENOENT | libc::EOPNOTSUPP)
    );
    is_unknown.then_some(match step {
        Step::AddIfb(_) => "ifb",
        Step::SetRoot { .. } | Step::SetQueue { .. } => "sch_dualpi2",
        Step::Request { message, .. } if message.kind().starts_with("dualpi2") => {
            "sch_dualpi2_tree"
        }
        Step::AddIngress(..) => "sch_ingress",
        Step::AddRedirect { .. } if refused.message.contains("action") => "act_mirred",
        Step::AddRedirect { .. } => "cls_matchall",
        _ => return None,
    })
}

impl<'a> Executor<'a> {
    pub fn new(socket: &'a Socket) -> Self {
        Self {
            socket,
            indices: HashMap::new(),
        }
    }

    fn index(&mut self, device: &str) -> Result<u32> {
        if let Some(&index) = self.indices.get(device) {
            return Ok(index);
        }
        let index = self
            .socket
            .link_named(device)?
            .with_context(|| format!("{device} has gone"))?
            .index;
        self.indices.insert(device.into(), index);
        Ok(index)
    }

    /// Sends a request about a device, and returns the replies.
    pub fn request(
        &mut self,
        device: &str,
        kind: u16,
        flags: i32,
        message: Message,
    ) -> Result<Vec<Message>> {
        Ok(self.socket.request(
            kind,
            flags,
            &Message {
                ifindex: self.index(device)?,
                ..message
            },
        )??)
    }

    pub fn take(&mut self, step: &Step) -> Result<()> {
        self.send(step).map_err(|error| {
            match error
                .downcast_ref()
                .and_then(|refused| missing_module(step, refused))
            {
                Some(module) => error.context(format!("the kernel module {module} is missing")),
                None => error,
            }
        })
    }

    fn send(&mut self, step: &Step) -> Result<()> {
        let qdisc = |parent, handle, attributes| Message {
            handle,
            parent,
            attributes,
            ..Message::default()
        };
        let of_kind = Message::attributes_for;
        let (device, kind, flags, message) = match step {
            Step::AddIfb(ifb) => return self.socket.add_link(ifb),
            Step::SetIfb(ifb) => return self.socket.set_link(ifb),
            Step::DeleteIfb(name) => {
                let index = self.index(name)?;
                self.indices.remove(name);
                return self.socket.delete_link(index);
            }
            Step::SetRoot {
                device,
                handle,
                options,
            } => (
                device,
                RTM_NEWQDISC,
                PUT,
                qdisc(ROOT, *handle, of_kind("dualpi2", options)),
            ),
            Step::DeleteRoot(device) => (device, RTM_DELQDISC, 0, qdisc(ROOT, 0, Vec::new())),
            Step::SetMq(device) => (
                device,
                RTM_NEWQDISC,
                PUT,
                qdisc(ROOT, MQ, of_kind("mq", &[])),
            ),
            Step::SetQueue {
                device,
                queue,
                options,
            } => (
                device,
                RTM_NEWQDISC,
                PUT,
                qdisc(
                    MQ | queue,
                    queue_handle(*queue),
                    of_kind("dualpi2", options),
                ),
            ),
            // Deleting it would leave the queue with no qdisc, which drops everything.
            Step::DeleteQueue(device, queue) => (
                device,
                RTM_NEWQDISC,
                PUT,
                qdisc(MQ | queue, 0, of_kind("pfifo", &[])),
            ),
            Step::AddIngress(device, kind) => (
                device,
                RTM_NEWQDISC,
                NEW,
                qdisc(HOOK, 0xffff_0000, of_kind(kind, &[])),
            ),
            Step::DeleteIngress(device) => (device, RTM_DELQDISC, 0, qdisc(HOOK, 0, Vec::new())),
            Step::AddRedirect {
                device,
                target,
                cookie,
            } => (
                device,
                RTM_NEWTFILTER,
                NEW,
                Filter::redirect(0, Some((self.index(target)?, cookie))),
            ),
            Step::DeleteRedirect(device) => (device, RTM_DELTFILTER, 0, Filter::redirect(0, None)),
            Step::Request {
                device,
                kind,
                flags,
                message,
                ..
            } => (device, *kind, *flags, message.clone()),
        };
        self.request(device, kind, flags, message).map(drop)
    }
}
