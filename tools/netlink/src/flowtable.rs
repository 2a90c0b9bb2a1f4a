// SPDX-License-Identifier: GPL-2.0

//! The flowtables of nftables, by which the kernel forwards packets without most of its stack.

use crate::{text, Socket};
use dualpi2_core::uapi::netlink::Attributes;
use netlink_sys::protocols::NETLINK_NETFILTER;

/// `NFT_MSG_GETFLOWTABLE` of `NFNL_SUBSYS_NFTABLES`.
const GET_FLOWTABLE: u16 = (10 << 8) | 23;
/// A `struct nfgenmsg` for all families.
const HEADER: [u8; 4] = [0; 4];
const NFTA_FLOWTABLE_HOOK: u16 = 3;
const NFTA_FLOWTABLE_HOOK_DEVS: u16 = 3;

/// The names of the devices in any flowtable. Without nftables, or the right to ask it, there are none.
pub fn offloaded_devices() -> Vec<String> {
    let mut names = Vec::new();
    let visit = |body: &[u8]| {
        let hooks =
            Attributes(body.get(HEADER.len()..).unwrap_or_default()).of_kind(NFTA_FLOWTABLE_HOOK);
        let lists = hooks.flat_map(|hook| Attributes(hook).of_kind(NFTA_FLOWTABLE_HOOK_DEVS));
        names.extend(
            lists
                .flat_map(Attributes)
                .flatten()
                .map(|(_, name)| text(name)),
        );
    };
    let _ = Socket::of(NETLINK_NETFILTER)
        .and_then(|socket| socket.exchange(GET_FLOWTABLE, libc::NLM_F_DUMP, HEADER.into(), visit));
    names
}
