// SPDX-License-Identifier: GPL-2.0

//! Requests about links, qdiscs and filters, with attributes as plain bytes.

#![forbid(unsafe_code)]

mod link;
mod socket;
mod tc;

pub use link::Link;
pub use socket::{Refused, Socket};
pub use tc::{Message, ROOT, TCA_KIND, TCA_OPTIONS, TCA_XSTATS};

pub use dualpi2_core::heap::encode;

/// The 32-bit number at an offset.
pub fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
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
