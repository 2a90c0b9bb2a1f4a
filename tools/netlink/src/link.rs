// SPDX-License-Identifier: GPL-2.0

//! Network devices.

use crate::{encode, terminated, text, word, Socket};
use anyhow::Result;
use dualpi2_core::uapi::netlink::Attributes;
use libc::{NLM_F_CREATE, NLM_F_EXCL, RTM_DELLINK, RTM_GETLINK, RTM_NEWLINK};

const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFLA_LINKINFO: u16 = 18;
const IFLA_GROUP: u16 = 27;
const IFLA_NUM_TX_QUEUES: u16 = 31;
const IFLA_INFO_KIND: u16 = 1;
const IFF_UP: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Empty for hardware.
    pub kind: String,
    pub group: u32,
    pub is_up: bool,
    pub mtu: u32,
    /// The transmit queues that it has room for, not all of which need be in use.
    pub tx_queues: u32,
}

impl Link {
    fn parse(body: &[u8]) -> Option<Self> {
        let attributes = body.get(16..)?;
        let find = |within, kind| Attributes(within).first(kind);
        let kind = find(attributes, IFLA_LINKINFO).and_then(|info| find(info, IFLA_INFO_KIND));
        Some(Self {
            index: word(body, 4)?,
            name: text(find(attributes, IFLA_IFNAME)?),
            kind: text(kind.unwrap_or_default()),
            group: word(find(attributes, IFLA_GROUP)?, 0)?,
            is_up: word(body, 8)? & IFF_UP != 0,
            mtu: word(find(attributes, IFLA_MTU)?, 0)?,
            tx_queues: word(find(attributes, IFLA_NUM_TX_QUEUES)?, 0)?,
        })
    }
}

/// A `struct ifinfomsg`, and attributes.
fn body(index: u32, up: Option<bool>, attributes: &[u8]) -> Vec<u8> {
    let fixed = [0, index, (up == Some(true)).into(), up.is_some().into()];
    [&fixed.map(u32::to_ne_bytes).concat()[..], attributes].concat()
}

impl Socket {
    /// The device with this name, or with this alternative name.
    pub fn link_named(&self, name: &str) -> Result<Option<Link>> {
        let name = encode(|out| out.put(IFLA_IFNAME, &terminated(name)));
        self.find_link(body(0, None, &name))
    }

    pub fn link_at(&self, index: u32) -> Result<Option<Link>> {
        match index {
            0 => Ok(None),
            _ => self.find_link(body(index, None, &[])),
        }
    }

    fn find_link(&self, request: Vec<u8>) -> Result<Option<Link>> {
        let mut link = None;
        match self.exchange(RTM_GETLINK, 0, request, |body| link = Link::parse(body))? {
            Err(refused) if refused.error.raw_os_error() != Some(libc::ENODEV) => {
                Err(refused.into())
            }
            _ => Ok(link),
        }
    }

    /// Makes a device. The kernel chooses its index.
    pub fn add_link(&self, link: &Link) -> Result<()> {
        let attributes = encode(|out| {
            out.put(IFLA_IFNAME, &terminated(&link.name));
            out.put(IFLA_GROUP, &link.group.to_ne_bytes());
            out.put(IFLA_NUM_TX_QUEUES, &link.tx_queues.max(1).to_ne_bytes());
            out.nest(IFLA_LINKINFO, |out| {
                out.put(IFLA_INFO_KIND, &terminated(&link.kind));
            });
        });
        let request = body(0, Some(link.is_up), &attributes);
        Ok(self.exchange(RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, request, |_| {})??)
    }

    /// Sets a device's group, and brings it up or down.
    pub fn set_link(&self, link: &Link) -> Result<()> {
        let group = encode(|out| out.put(IFLA_GROUP, &link.group.to_ne_bytes()));
        let request = body(link.index, Some(link.is_up), &group);
        Ok(self.exchange(RTM_NEWLINK, 0, request, |_| {})??)
    }

    pub fn delete_link(&self, index: u32) -> Result<()> {
        Ok(self.exchange(RTM_DELLINK, 0, body(index, None, &[]), |_| {})??)
    }
}
