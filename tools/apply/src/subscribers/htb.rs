// SPDX-License-Identifier: GPL-2.0

//! HTB's attributes.

use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_netlink::{encode, word, Message};

const TCA_HTB_PARMS: u16 = 1;
const TCA_HTB_INIT: u16 = 2;
const TCA_HTB_RATE64: u16 = 6;
const TCA_HTB_CEIL64: u16 = 7;
const VERSION: u32 = 3;
const LINKLAYER_ETHERNET: u8 = 1;
/// HTB counts time in units of 64 ns.
const TICKS_PER_SECOND: u64 = 15_625_000;

/// A qdisc with no default class.
pub fn qdisc() -> Vec<u8> {
    let global = [VERSION, 10, 0, 0, 0].map(u32::to_ne_bytes).concat();
    Message::attributes_for("htb", &encode(|out| out.put(TCA_HTB_INIT, &global)))
}

/// A class that neither lends nor borrows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Class {
    bytes_per_second: u64,
    burst_ticks: u32,
}

impl Class {
    /// A burst reaches the subscriber's line at once and queues there. So it is one frame, and
    /// 250 µs more to make up for late timers.
    pub fn new(bits_per_second: u64, frame: u32) -> Self {
        let bytes_per_second = bits_per_second / 8;
        let ticks =
            u64::from(frame) * TICKS_PER_SECOND / bytes_per_second + TICKS_PER_SECOND / 4000;
        Self {
            bytes_per_second,
            burst_ticks: ticks.try_into().unwrap_or(u32::MAX),
        }
    }

    /// Reads a dump, if its class has the form of ours.
    pub fn parse(class: &Message) -> Option<Self> {
        let option = |kind| Attributes(class.options()).first(kind);
        let parameters = option(TCA_HTB_PARMS)?;
        let rate = |wide, offset| match option(wide) {
            Some(bytes) => bytes.try_into().ok().map(u64::from_ne_bytes),
            None => word(parameters, offset).map(u64::from),
        };
        let (bytes_per_second, burst_ticks) = (rate(TCA_HTB_RATE64, 8)?, word(parameters, 24)?);
        ((rate(TCA_HTB_CEIL64, 20)?, word(parameters, 28)?) == (bytes_per_second, burst_ticks))
            .then_some(Self {
                bytes_per_second,
                burst_ticks,
            })
    }

    pub fn encode(self) -> Vec<u8> {
        let narrow = u32::try_from(self.bytes_per_second).unwrap_or(u32::MAX);
        let rate = [
            &[0, LINKLAYER_ETHERNET, 0, 0, 0, 0, 0, 0][..],
            &narrow.to_ne_bytes(),
        ]
        .concat();
        // The two bursts, the quantum, the level and the priority.
        let rest = [self.burst_ticks, self.burst_ticks, 1514, 0, 0]
            .map(u32::to_ne_bytes)
            .concat();
        let options = encode(|out| {
            out.put(TCA_HTB_PARMS, &[&rate[..], &rate, &rest].concat());
            for wide in [TCA_HTB_RATE64, TCA_HTB_CEIL64] {
                out.put(wide, &self.bytes_per_second.to_ne_bytes());
            }
        });
        Message::attributes_for("htb", &options)
    }
}
