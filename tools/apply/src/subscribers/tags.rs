// SPDX-License-Identifier: GPL-2.0

//! A filter that lets `flower` see through the VLAN tags of what a device sends.
//!
//! `flower` looks for a tag at the network header. But a VLAN device on top of another leaves that
//! behind the inner tag, where IP begins. Pushing a tag and popping it again changes nothing on the
//! wire, and moves the network header back by one tag if there is one before it.

use super::steering::{MARK, PREFERENCES, SKIP_HARDWARE};
use crate::filter::{Action, Filter, TC_ACT_UNSPEC};
use dualpi2_netlink::{encode, Message};

pub const PREFERENCE: u32 = *PREFERENCES.start() - 1;

const TCA_U32_SEL: u16 = 5;
const TCA_U32_ACT: u16 = 7;
const TCA_U32_FLAGS: u16 = 11;
const TC_U32_TERMINAL: u8 = 1;
const TCA_VLAN_PARMS: u16 = 2;
const TCA_VLAN_PUSH_VLAN_ID: u16 = 3;
const POP: u32 = 1;
const PUSH: u32 = 2;
const TC_ACT_PIPE: u32 = 3;

/// Whether a kernel of this release moves the network header with a tag, as Linux 6.1 does not.
pub fn works_on(release: &str) -> bool {
    let numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map_while(|number| number.parse::<u32>().ok());
    numbers.ge([6, 12])
}

pub fn encode_filter() -> Vec<u8> {
    let vlan = |operation, verdict| {
        encode(|out| {
            out.put(
                TCA_VLAN_PARMS,
                &[0, 0, verdict, 0, 0, operation]
                    .map(u32::to_ne_bytes)
                    .concat(),
            );
            out.put(TCA_VLAN_PUSH_VLAN_ID, &1u16.to_ne_bytes());
        })
    };
    let (push, pop) = (vlan(PUSH, TC_ACT_PIPE), vlan(POP, TC_ACT_PIPE));
    let last_pop = vlan(POP, TC_ACT_UNSPEC);
    let twice = [&push, &pop, &push, &last_pop].map(|options| ("vlan", &options[..]));

    // One key: 0x8100 or 0x88a8, six bytes before the network header. A MAC address that happens
    // to match costs only time.
    let mut selector = vec![TC_U32_TERMINAL, 0, 1];
    selector.resize(16, 0);
    selector.extend(
        [
            0xf657u32.to_be_bytes(),
            0x8000u32.to_be_bytes(),
            (-8i32).to_ne_bytes(),
            [0; 4],
        ]
        .concat(),
    );
    let options = encode(|out| {
        out.put(TCA_U32_SEL, &selector);
        out.put(TCA_U32_FLAGS, &SKIP_HARDWARE.to_ne_bytes());
        out.nest(TCA_U32_ACT, |out| out.raw(&Action::encode(&twice, MARK)));
    });
    Message::attributes_for("u32", &options)
}

/// Whether what a dump shows at our preference is ours, or is only the table that holds it.
pub fn is_ours(filter: &Filter) -> bool {
    let is_table = filter.0.handle & 0xfff == 0;
    filter.0.kind() == "u32"
        && (is_table
            || filter
                .actions()
                .first()
                .is_some_and(|action| action.cookie() == MARK))
}

#[test]
fn releases_are_compared_by_their_numbers() {
    assert!(works_on("6.12.117+deb13-amd64") && works_on("7.3.4") && works_on("6.12-rc1\n"));
    assert!(!works_on("6.1.0-50-amd64") && !works_on("6.6.120"));
}
