// SPDX-License-Identifier: GPL-2.0

//! The requests that change something. Each is done whole or not at all.

use crate::filter::Filter;
use crate::state::{FIRST_SHARED, HOOK, MQ};
use anyhow::{Context, Result};
use dualpi2_netlink::{Link, Message, Socket, ROOT};
use libc::{
    NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, RTM_DELQDISC, RTM_DELTFILTER, RTM_NEWQDISC,
    RTM_NEWTFILTER,
};
use std::fmt;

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
                write!(out, "redirect the download of {device} to {target}")
            }
            Self::DeleteRedirect(device) => write!(out, "delete the redirect on {device}"),
        }
    }
}

impl Step {
    pub fn take(&self, socket: &Socket) -> Result<()> {
        let index = |name: &str| -> Result<u32> {
            let link = socket.link_named(name)?;
            Ok(link.with_context(|| format!("{name} has gone"))?.index)
        };
        let qdisc = |device, parent, handle, attributes| -> Result<Message> {
            Ok(Message {
                ifindex: index(device)?,
                handle,
                parent,
                info: 0,
                attributes,
            })
        };
        let new = NLM_F_CREATE | NLM_F_EXCL;
        let (kind, flags, message) = match self {
            Self::AddIfb(ifb) => return socket.add_link(ifb),
            Self::SetIfb(ifb) => return socket.set_link(ifb),
            Self::DeleteIfb(name) => return socket.delete_link(index(name)?),
            Self::SetRoot {
                device,
                handle,
                options,
            } => {
                let attributes = Message::attributes_for("dualpi2", options);
                let root = qdisc(device, ROOT, *handle, attributes)?;
                (RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, root)
            }
            Self::DeleteRoot(device) => (RTM_DELQDISC, 0, qdisc(device, ROOT, 0, Vec::new())?),
            Self::SetMq(device) => {
                let root = qdisc(device, ROOT, MQ, Message::attributes_for("mq", &[]))?;
                (RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, root)
            }
            Self::SetQueue {
                device,
                queue,
                options,
            } => {
                let attributes = Message::attributes_for("dualpi2", options);
                let child = qdisc(device, MQ | queue, FIRST_SHARED + (queue << 16), attributes)?;
                (RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, child)
            }
            // Deleting it would leave the queue with no qdisc, which drops everything.
            Self::DeleteQueue(device, queue) => {
                let child = qdisc(device, MQ | queue, 0, Message::attributes_for("pfifo", &[]))?;
                (RTM_NEWQDISC, NLM_F_CREATE | NLM_F_REPLACE, child)
            }
            Self::AddIngress(device, kind) => {
                let kind = Message::attributes_for(kind, &[]);
                (RTM_NEWQDISC, new, qdisc(device, HOOK, 0xffff_0000, kind)?)
            }
            Self::DeleteIngress(device) => (RTM_DELQDISC, 0, qdisc(device, HOOK, 0, Vec::new())?),
            Self::AddRedirect {
                device,
                target,
                cookie,
            } => {
                let filter = Filter::redirect(index(device)?, Some((index(target)?, cookie)));
                (RTM_NEWTFILTER, new, filter)
            }
            Self::DeleteRedirect(device) => {
                (RTM_DELTFILTER, 0, Filter::redirect(index(device)?, None))
            }
        };
        socket.request(kind, flags, &message)??;
        Ok(())
    }
}
