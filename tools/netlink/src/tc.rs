// SPDX-License-Identifier: GPL-2.0

//! Qdiscs, classes and filters.

use crate::{encode, terminated, text, word, Refused, Socket};
use anyhow::{Context, Result};
use dualpi2_core::uapi::netlink::Attributes;
use libc::{NLM_F_DUMP, RTM_GETQDISC};

pub const TCA_KIND: u16 = 1;
pub const TCA_OPTIONS: u16 = 2;
const TCA_STATS: u16 = 3;
pub const TCA_XSTATS: u16 = 4;
pub const ROOT: u32 = u32::MAX;

/// A `struct tcmsg` and its attributes.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub ifindex: u32,
    pub handle: u32,
    pub parent: u32,
    /// A filter's preference and protocol.
    pub info: u32,
    pub attributes: Vec<u8>,
}

impl Message {
    pub fn attribute(&self, kind: u16) -> Option<&[u8]> {
        Attributes(&self.attributes).first(kind)
    }

    pub fn kind(&self) -> String {
        text(self.attribute(TCA_KIND).unwrap_or_default())
    }

    pub fn options(&self) -> &[u8] {
        self.attribute(TCA_OPTIONS).unwrap_or_default()
    }

    /// The attributes that make something of this kind.
    pub fn attributes_for(kind: &str, options: &[u8]) -> Vec<u8> {
        encode(|out| {
            out.put(TCA_KIND, &terminated(kind));
            if !options.is_empty() {
                out.put(TCA_OPTIONS | libc::NLA_F_NESTED as u16, options);
            }
        })
    }

    /// The packets and bytes that wait in a qdisc or a class.
    pub fn held(&self) -> Option<(u32, u32)> {
        let stats = self.attribute(TCA_STATS)?;
        word(stats, 28).zip(word(stats, 32))
    }

    /// The bytes and packets that it has sent, and the packets that it has dropped. The last two wrap at 32 bits.
    pub fn counts(&self) -> Option<(u64, u32, u32)> {
        let stats = self.attribute(TCA_STATS)?;
        Some((
            u64::from_ne_bytes(*stats.first_chunk()?),
            word(stats, 8)?,
            word(stats, 12)?,
        ))
    }

    fn parse(body: &[u8]) -> Option<Self> {
        Some(Self {
            ifindex: word(body, 4)?,
            handle: word(body, 8)?,
            parent: word(body, 12)?,
            info: word(body, 16)?,
            attributes: body.get(20..)?.into(),
        })
    }

    fn body(&self) -> Vec<u8> {
        let fixed = [0, self.ifindex, self.handle, self.parent, self.info];
        [&fixed.map(u32::to_ne_bytes).concat()[..], &self.attributes].concat()
    }
}

impl Socket {
    /// Visits the qdiscs of this network namespace, or of one device.
    ///
    /// The kernel resumes a dump by counting, so while qdiscs come and go one can be seen twice.
    pub fn each_qdisc(&self, only: Option<u32>, mut visit: impl FnMut(Message)) -> Result<()> {
        let device = Message {
            ifindex: only.unwrap_or(0),
            ..Message::default()
        };
        self.exchange(RTM_GETQDISC, NLM_F_DUMP, device.body(), |body| {
            // Older kernels ignore the device.
            let wanted = |qdisc: &Message| only.is_none_or(|only| only == qdisc.ifindex);
            if let Some(qdisc) = Message::parse(body).filter(wanted) {
                visit(qdisc);
            }
        })?
        .context("cannot list the qdiscs")
    }

    /// Visits the classes of a qdisc, or the filters of a hook, which is then the parent.
    pub fn each_below(
        &self,
        kind: u16,
        ifindex: u32,
        parent: u32,
        mut visit: impl FnMut(Message),
    ) -> Result<()> {
        let place = Message {
            ifindex,
            parent,
            ..Message::default()
        };
        Ok(self.exchange(kind, NLM_F_DUMP, place.body(), |body| {
            Message::parse(body).into_iter().for_each(&mut visit)
        })??)
    }

    /// Every qdisc of this network namespace.
    pub fn qdiscs(&self) -> Result<Vec<Message>> {
        let mut qdiscs = Vec::new();
        self.each_qdisc(None, |qdisc| qdiscs.push(qdisc))?;
        Ok(qdiscs)
    }

    /// Sends one request, and collects the replies.
    pub fn request(
        &self,
        kind: u16,
        flags: i32,
        message: &Message,
    ) -> Result<Result<Vec<Message>, Refused>> {
        let mut replies = Vec::new();
        let outcome = self.exchange(kind, flags, message.body(), |body| {
            replies.extend(Message::parse(body));
        })?;
        Ok(outcome.map(|()| replies))
    }
}
