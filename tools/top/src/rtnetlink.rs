// SPDX-License-Identifier: GPL-2.0

//! Requests about qdiscs, with attributes as plain bytes.

use anyhow::{bail, Context, Result};
use dualpi2_core::uapi::netlink::Attributes;
use nix::libc::{NLMSG_DONE, NLMSG_ERROR, NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, RTM_GETQDISC};
use nix::sys::socket::{
    recv, send, socket, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType,
};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

pub const TCA_KIND: u16 = 1;
pub const TCA_OPTIONS: u16 = 2;
pub const TCA_XSTATS: u16 = 4;
pub const ROOT: u32 = u32::MAX;

const HEADER: usize = 16;
const TCMSG: usize = 20;

/// A `struct tcmsg` and its attributes.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub ifindex: u32,
    pub handle: u32,
    pub parent: u32,
    pub attributes: Vec<u8>,
}

impl Message {
    pub fn attribute(&self, kind: u16) -> Option<&[u8]> {
        Attributes(&self.attributes).of_kind(kind).next()
    }
}

/// The kernel's reason for refusing a request.
#[derive(Debug)]
pub struct Refused {
    pub error: io::Error,
    pub message: String,
}

pub struct Socket(OwnedFd);

fn word(bytes: &[u8], offset: usize) -> Result<u32> {
    Ok(u32::from_ne_bytes(
        *bytes
            .get(offset..)
            .and_then(<[u8]>::first_chunk)
            .context("a netlink message is cut short")?,
    ))
}

impl Socket {
    pub fn open() -> Result<Self> {
        let socket = socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkRoute,
        );
        Ok(Self(socket.context("cannot open a netlink socket")?))
    }

    pub fn fd(&self) -> &OwnedFd {
        &self.0
    }

    /// Every qdisc of this network namespace.
    pub fn qdiscs(&self) -> Result<Vec<Message>> {
        match self.request(RTM_GETQDISC, NLM_F_DUMP, &Message::default())? {
            Ok(qdiscs) => Ok(qdiscs),
            Err(refused) => bail!("cannot list the qdiscs: {}", refused.error),
        }
    }

    /// Sends one request, and collects the replies.
    pub fn request(
        &self,
        kind: u16,
        flags: i32,
        message: &Message,
    ) -> Result<Result<Vec<Message>, Refused>> {
        let length = (HEADER + TCMSG + message.attributes.len()) as u32;
        let flags = (flags | NLM_F_REQUEST | NLM_F_ACK) as u16;
        let mut bytes = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
        ]
        .concat();
        bytes.extend(
            [0, 0, 0, message.ifindex, message.handle, message.parent, 0]
                .map(u32::to_ne_bytes)
                .concat(),
        );
        bytes.extend(&message.attributes);
        send(self.0.as_raw_fd(), &bytes, MsgFlags::empty())?;

        let mut replies = Vec::new();
        let mut buffer = vec![0; 1 << 16];
        loop {
            let received = recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
            let mut rest = &buffer[..received];
            while !rest.is_empty() {
                let length = word(rest, 0)? as usize;
                let body = rest
                    .get(HEADER..length)
                    .context("a netlink message is cut short")?;
                if matches!(
                    i32::from(u16::from_ne_bytes([rest[4], rest[5]])),
                    NLMSG_DONE | NLMSG_ERROR
                ) {
                    return Ok(match word(body, 0)? as i32 {
                        0.. => Ok(replies),
                        code => Err(refusal(code, body)),
                    });
                }
                let (ifindex, handle, parent) = (word(body, 4)?, word(body, 8)?, word(body, 12)?);
                replies.push(Message {
                    ifindex,
                    handle,
                    parent,
                    attributes: body.get(TCMSG..).unwrap_or_default().to_vec(),
                });
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}

/// An error holds its code, the request, and then any message if the socket asked for those.
fn refusal(code: i32, body: &[u8]) -> Refused {
    let request = word(body, 4).unwrap_or(0) as usize;
    let text = Attributes(
        body.get(4 + request.next_multiple_of(4)..)
            .unwrap_or_default(),
    )
    .of_kind(1)
    .next();
    let message = String::from_utf8_lossy(text.unwrap_or_default())
        .trim_end_matches('\0')
        .into();
    Refused {
        error: io::Error::from_raw_os_error(-code),
        message,
    }
}
