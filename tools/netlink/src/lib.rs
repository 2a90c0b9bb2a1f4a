// SPDX-License-Identifier: GPL-2.0

//! Requests about links, qdiscs and filters, with attributes as plain bytes.

#![forbid(unsafe_code)]

mod flowtable;
mod link;
mod nat;
mod neighbour;
mod route;
mod ruleset;
mod socket;
mod tc;

pub use flowtable::{flowtables, Flowtable};
pub use link::Link;
pub use nat::translates_sources;
pub use ruleset::RulesetChanges;
pub use socket::{Refused, Socket};
pub use tc::{Message, ROOT, TCA_KIND, TCA_OPTIONS, TCA_XSTATS};

pub use dualpi2_core::heap::encode;

use netlink_packet_core::Emitable;

/// The number in a 32-bit attribute's payload.
pub fn word(payload: &[u8]) -> Option<u32> {
    Some(u32::from_ne_bytes(*payload.first_chunk()?))
}

/// The bytes of one of the kernel's structures.
pub fn emitted(structure: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; structure.buffer_len()];
    structure.emit(&mut bytes);
    bytes
}

/// A string attribute's payload.
pub fn terminated(text: &str) -> Vec<u8> {
    [text.as_bytes(), b"\0"].concat()
}

/// The text of a string attribute.
pub fn text(payload: &[u8]) -> String {
    String::from_utf8_lossy(payload)
        .trim_end_matches('\0')
        .into()
}
