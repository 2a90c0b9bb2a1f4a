// SPDX-License-Identifier: GPL-2.0

//! What tells a subscriber's packets from others'.

use ipnet::IpNet;
use std::fmt;
use std::net::IpAddr;

/// In the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Finder {
    Session(u16),
    /// The outer tag and the inner one.
    VlanPair(u16, u16),
    /// A frame's only tag.
    Vlan(u16),
    Prefix(IpNet),
    /// Whatever is left.
    Rest,
}

impl Finder {
    /// An address, or a prefix with no bits set beyond its length.
    pub fn prefix(text: &str) -> Result<Self, String> {
        let parsed = text
            .parse::<IpNet>()
            .or(text.parse::<IpAddr>().map(IpNet::from));
        match parsed.map_err(|_| format!("{text:?} is not an address or a prefix"))? {
            prefix if prefix == prefix.trunc() => Ok(Self::Prefix(prefix)),
            prefix => Err(format!(
                "{text} is ambiguous; write {} or {}",
                prefix.addr(),
                prefix.trunc()
            )),
        }
    }

    /// Whether it finds all that `other` does.
    pub fn covers(self, other: Self) -> bool {
        match (self, other) {
            (Self::Prefix(wide), Self::Prefix(narrow)) => wide.contains(&narrow),
            _ => self == other,
        }
    }
}

impl fmt::Display for Finder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Session(session) => write!(out, "PPPoE session {session}"),
            Self::VlanPair(outer, inner) => write!(out, "VLAN {outer}.{inner}"),
            Self::Vlan(tag) => write!(out, "VLAN {tag}"),
            Self::Prefix(host) if host.prefix_len() == host.max_prefix_len() => {
                host.addr().fmt(out)
            }
            Self::Prefix(prefix) => prefix.fmt(out),
            Self::Rest => out.write_str("all the rest"),
        }
    }
}
