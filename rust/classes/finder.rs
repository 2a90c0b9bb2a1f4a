// SPDX-License-Identifier: GPL-2.0

//! Reads from a frame all that a subscriber can be found by.

use crate::common::header::{payload, Ip, PPPOE_SESSION};
use crate::common::packet::Frame;
use crate::uapi::steering::Key;

const FIRST_TAG: usize = 14;
const TAG_ID: u16 = 0xfff;

/// Its PPPoE session, if it has one.
pub(super) fn session(frame: &impl Frame) -> Option<Key> {
    let (PPPOE_SESSION, offset) = payload(frame)? else {
        return None;
    };
    frame
        .read(offset.wrapping_add(2))
        .map(|id| Key::Session(u16::from_be_bytes(id)))
}

/// Its VLAN, if it has one tag or two. The `outer` tag is one that is held outside the frame.
pub(super) fn vlan(frame: &impl Frame, outer: Option<u16>) -> Option<Key> {
    let inside = match payload(frame)? {
        (protocol, offset) if protocol != frame.protocol() => offset.saturating_sub(FIRST_TAG) / 4,
        _ => 0,
    };
    let tag = |nth: usize| {
        frame
            .read(FIRST_TAG.wrapping_add(nth << 2))
            .map(|tag| u16::from_be_bytes(tag) & TAG_ID)
    };
    Some(match (outer.map(|tag| tag & TAG_ID), inside) {
        (Some(only), 0) => Key::Vlan(only),
        (None, 1) => Key::Vlan(tag(0)?),
        (Some(outer), 1) => Key::VlanPair(outer, tag(0)?),
        (None, 2) => Key::VlanPair(tag(0)?, tag(1)?),
        _ => return None,
    })
}

/// Whether it is IPv6, and its source or destination as words.
///
/// Behind MPLS any header will do that looks like IP, or a wrong checksum would be a way around one's rate.
#[inline]
pub(super) fn address(frame: &impl Frame, is_source: bool) -> Option<(bool, [u32; 4])> {
    let ip = Ip::find(frame).or_else(|| Ip::guess_behind_labels(frame))?;
    let word = |at: usize| {
        frame
            .read(usize::from(ip.offset).wrapping_add(at))
            .map(u32::from_be_bytes)
    };
    let address = match (ip.v6, is_source) {
        (false, true) => [word(12)?, 0, 0, 0],
        (false, false) => [word(16)?, 0, 0, 0],
        (true, true) => [word(8)?, word(12)?, word(16)?, word(20)?],
        (true, false) => [word(24)?, word(28)?, word(32)?, word(36)?],
    };
    Some((ip.v6, address))
}
