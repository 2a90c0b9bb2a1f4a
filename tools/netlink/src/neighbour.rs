// SPDX-License-Identifier: GPL-2.0

//! The tables of ARP and neighbour discovery.

use crate::Socket;
use anyhow::Result;
use dualpi2_core::uapi::netlink::Attributes;
use libc::{NDA_DST, NDA_LLADDR, NLM_F_DUMP, RTM_GETNEIGH};
use std::net::IpAddr;

/// A `struct ndmsg` that asks for all families and devices.
const HEADER: [u8; 12] = [0; 12];

fn parse(body: &[u8]) -> Option<([u8; 6], IpAddr)> {
    let attributes = body.get(HEADER.len()..)?;
    let payload = |kind| Attributes(attributes).first(kind);
    let address = payload(NDA_DST)?;
    let v4 = <[u8; 4]>::try_from(address).map(IpAddr::from);
    let address = v4.or(<[u8; 16]>::try_from(address).map(IpAddr::from));
    Some((payload(NDA_LLADDR)?.try_into().ok()?, address.ok()?))
}

impl Socket {
    /// The MAC and the address of each Ethernet neighbour.
    pub fn neighbours(&self) -> Result<Vec<([u8; 6], IpAddr)>> {
        let mut neighbours = Vec::new();
        self.exchange(RTM_GETNEIGH, NLM_F_DUMP, HEADER.into(), |body| {
            neighbours.extend(parse(body))
        })??;
        Ok(neighbours)
    }
}
