// SPDX-License-Identifier: GPL-2.0

//! Waits for changes to nftables' ruleset.

use crate::word;
use anyhow::{Context, Result};
use netlink_packet_core::NetlinkBuffer;
use netlink_sys::protocols::NETLINK_NETFILTER;
use std::iter::successors;
use std::ops::RangeInclusive;

/// From `NFT_MSG_NEWTABLE` to `NFT_MSG_DELRULE`. The elements of sets, which come later, can change all the time.
const TABLES_CHAINS_AND_RULES: RangeInclusive<u16> = (10 << 8)..=((10 << 8) | 8);

pub struct RulesetChanges(netlink_sys::Socket);

impl RulesetChanges {
    pub fn subscribe() -> Result<Self> {
        let subscribe = || {
            let mut socket = netlink_sys::Socket::new(NETLINK_NETFILTER)?;
            socket.bind_auto()?;
            (socket.add_membership(libc::NFNLGRP_NFTABLES as u32)).map(|()| Self(socket))
        };
        subscribe().context("cannot listen to nftables")
    }

    /// Returns once a table, a chain or a rule has changed since [`Self::forget`], or may have.
    pub fn wait(&self) -> Result<()> {
        loop {
            let batch = match self.0.recv_from_full() {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => return Ok(()),
                received => received?.0,
            };
            let messages = successors(Some(&batch[..]), |rest| {
                rest.get(word(rest)?.next_multiple_of(4) as usize..)
            });
            let mut messages = messages.map_while(|rest| NetlinkBuffer::new_checked(rest).ok());
            if messages.any(|it| TABLES_CHAINS_AND_RULES.contains(&it.message_type())) {
                return Ok(());
            }
        }
    }

    /// Discards the news of all changes so far.
    pub fn forget(&self) {
        let receive = || self.0.recv(&mut &mut [0; 1][..], libc::MSG_DONTWAIT);
        while (receive().err()).is_none_or(|error| error.raw_os_error() == Some(libc::ENOBUFS)) {}
    }
}
