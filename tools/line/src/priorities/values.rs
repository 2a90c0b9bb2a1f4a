// SPDX-License-Identifier: GPL-2.0

//! The values that devices and rules take.

use dualpi2_core::uapi::dualpi2::CTMARK_TIERS;
use ipnet::IpNet;
use serde::Deserialize;
use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;
use toml::Value;

/// One value, or a list of them.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Value", bound = "T: FromStr<Err: Display>")]
pub struct List<T>(pub Vec<T>);

impl<T: FromStr<Err: Display>> TryFrom<Value> for List<T> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let items = match value {
            Value::Array(items) if items.is_empty() => {
                return Err("an empty list matches nothing; fill it, or leave its key out".into())
            }
            Value::Array(items) => items,
            item => vec![item],
        };
        let parse = |item| {
            let text = match item {
                Value::String(text) => text,
                Value::Integer(number) => number.to_string(),
                other => return Err(format!("a {} is out of place here", other.type_str())),
            };
            text.parse().map_err(|error| format!("{text:?} {error}"))
        };
        items
            .into_iter()
            .map(parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> std::ops::Deref for List<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

impl<T: Display> List<T> {
    /// With a space before it, or nothing if it is empty.
    pub fn show(&self, key: &str) -> String {
        match self.is_empty() {
            true => String::new(),
            false => format!(" {key} {}", joined(&self.0)),
        }
    }
}

/// A place in [`CTMARK_TIERS`], counted from one.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Tier(pub u32);

impl TryFrom<String> for Tier {
    type Error = String;

    /// CAKE writes "Best Effort" and "besteffort".
    fn try_from(text: String) -> Result<Self, String> {
        let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
        let found = (1..)
            .zip(CTMARK_TIERS)
            .find(|(_, name)| plain(name) == plain(&text));
        let unknown = || format!("{text:?} is no tier; there are {}", joined(CTMARK_TIERS));
        found.map(|(number, _)| Self(number)).ok_or_else(unknown)
    }
}

impl Display for Tier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(CTMARK_TIERS[self.0 as usize - 1])
    }
}

#[derive(Clone, Copy, PartialEq)]
pub struct Mac(pub [u8; 6]);

impl FromStr for Mac {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.trim().replace([':', '-', '.'], "");
        let is_hex = digits.len() == 12 && digits.bytes().all(|it| it.is_ascii_hexdigit());
        let number = u64::from_str_radix(&digits, 16).ok().filter(|_| is_hex);
        let [_, _, octets @ ..] = number
            .ok_or("is no MAC address, such as \"02:00:5e:10:00:01\"")?
            .to_be_bytes();
        match octets[0] & 1 {
            0 => Ok(Self(octets)),
            _ => Err("is a multicast address, which no device sends from"),
        }
    }
}

impl Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

#[derive(Clone, Copy)]
pub struct Prefix(IpNet);

impl Prefix {
    /// Its first address and its length.
    pub fn parts(&self) -> (IpAddr, u8) {
        (self.0.network(), self.0.prefix_len())
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.0.contains(&other.0)
    }

    pub fn are_everything(prefixes: &[Self]) -> bool {
        let whole = || prefixes.iter().filter(|it| it.0.prefix_len() == 0);
        whole().any(|it| it.family() == "ip") && whole().any(|it| it.family() == "ip6")
    }

    /// As nftables names it.
    pub fn family(&self) -> &'static str {
        match self.0 {
            IpNet::V4(_) => "ip",
            IpNet::V6(_) => "ip6",
        }
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let address = text.parse::<IpAddr>().map(IpNet::from);
        let prefix =
            (address.or_else(|_| text.parse())).map_err(|_| "is no IP address or prefix")?;
        match prefix == prefix.trunc() {
            true => Ok(Self(prefix)),
            false => Err(format!(
                "is ambiguous; write {} for one address, or {} for the network",
                prefix.addr(),
                prefix.trunc()
            )),
        }
    }
}

impl Display for Prefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.prefix_len() == self.0.max_prefix_len() {
            true => self.0.addr().fmt(out),
            false => self.0.fmt(out),
        }
    }
}

/// The first and the last.
#[derive(Clone, Copy)]
pub struct Ports(u16, u16);

impl Ports {
    pub fn contains(&self, other: &Self) -> bool {
        self.0 <= other.0 && other.1 <= self.1
    }
}

impl FromStr for Ports {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (first, last) = text.split_once(['-', ':']).unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self(first, last)),
            _ => Err("is no port or range; write 443, \"6881-6889\" or [443, \"6881-6889\"]"),
        }
    }
}

impl Display for Ports {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 == self.1 {
            true => write!(out, "{}", self.0),
            false => write!(out, "{}-{}", self.0, self.1),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    Tcp,
    Udp,
    Icmp,
    Esp,
}

impl Protocol {
    pub fn has_ports(self) -> bool {
        matches!(self, Self::Tcp | Self::Udp)
    }

    pub fn numbers(self) -> &'static [i32] {
        match self {
            Self::Tcp => &[libc::IPPROTO_TCP],
            Self::Udp => &[libc::IPPROTO_UDP],
            Self::Icmp => &[libc::IPPROTO_ICMP, libc::IPPROTO_ICMPV6],
            Self::Esp => &[libc::IPPROTO_ESP],
        }
    }
}

impl FromStr for Protocol {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Tcp, Self::Udp, Self::Icmp, Self::Esp].into_iter();
        all.find(|it| it.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or("is none of tcp, udp, icmp and esp")
    }
}

impl Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Icmp => "icmp",
            Self::Esp => "esp",
        })
    }
}
