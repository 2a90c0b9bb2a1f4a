// SPDX-License-Identifier: GPL-2.0

//! Qdiscs, classes and filters.

use crate::{emitted, encode, terminated, text, Refused, Socket};
use anyhow::{Context, Result};
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::stats::{Counters, Group, Mainline};
use libc::{NLM_F_DUMP, RTM_GETQDISC};
use netlink_packet_core::Parseable;
use netlink_packet_route::tc::{TcHeader, TcMessageBuffer, TcStats, TcStatsBuffer};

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

    fn stats(&self) -> Option<TcStats> {
        TcStats::parse(&TcStatsBuffer::new_checked(self.attribute(TCA_STATS)?).ok()?).ok()
    }

    /// The packets and bytes that wait in a qdisc or a class.
    pub fn held(&self) -> Option<(u32, u32)> {
        self.stats().map(|stats| (stats.qlen, stats.backlog))
    }

    /// The bytes and packets that it has sent, and the packets that it has dropped. The last two wrap at 32 bits.
    pub fn counts(&self) -> Option<(u64, u32, u32)> {
        self.stats()
            .map(|stats| (stats.bytes, stats.packets, stats.drops))
    }

    /// One group of the counters of one of our qdiscs or classes.
    pub fn counters(&self, group: Group) -> Option<Counters<'_>> {
        Counters::find(Mainline::parse(self.attribute(TCA_XSTATS)?)?.1, group)
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let buffer = TcMessageBuffer::new_checked(body).ok()?;
        let header = TcHeader::parse(&buffer).ok()?;
        Some(Self {
            ifindex: header.index as u32,
            handle: header.handle.into(),
            parent: header.parent.into(),
            info: header.info,
            attributes: buffer.payload().into(),
        })
    }

    fn body(&self) -> Vec<u8> {
        let header = TcHeader {
            index: self.ifindex as i32,
            handle: self.handle.into(),
            parent: self.parent.into(),
            info: self.info,
            ..TcHeader::default()
        };
        [&emitted(&header)[..], &self.attributes].concat()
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
