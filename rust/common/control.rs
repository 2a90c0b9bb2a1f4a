// SPDX-License-Identifier: GPL-2.0

//! What the modules' changes and dumps have in common.
//!
//! A change has two steps. Planning parses, checks and allocates, and may fail; committing runs
//! under the qdisc lock, and cannot. Each is kept out of line, so that their stack frames do not add
//! up: none may be over 1 KB, as a 32-bit kernel has 8 KB in all.

use super::platform::NoMemory;
use super::units::Bytes;
pub use crate::net::Limits;
use crate::uapi::dualpi2::{LIMIT, MEMLIMIT, MIN_RATE};
use crate::uapi::options::{Spec, Values};
use crate::uapi::refusal::Refusal;

impl From<NoMemory> for Refusal {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl Limits {
    /// The limits of a new qdisc.
    pub fn initial(mtu: Bytes) -> Self {
        Self::for_packets(Values::NONE.u32(&LIMIT), mtu)
    }

    /// A packet's buffer takes up to twice its length.
    fn for_packets(packets: u32, mtu: Bytes) -> Self {
        Self {
            packets,
            memory: packets.saturating_mul(mtu.0.max(1).saturating_mul(2)),
        }
    }

    /// The limits after a request. A new `limit` brings a `memlimit` to suit, unless one is given.
    pub fn after(self, request: &Values, mtu: Bytes) -> Self {
        let limits = request
            .given(&LIMIT)
            .map_or(self, |packets| Self::for_packets(packets as u32, mtu));
        Self {
            memory: request
                .given(&MEMLIMIT)
                .map_or(limits.memory, |bytes| bytes as u32),
            ..limits
        }
    }

    /// Puts them among the settings.
    pub fn describe(self, settings: &mut Values) {
        settings.set(&LIMIT, self.packets);
        settings.set(&MEMLIMIT, self.memory);
    }
}

/// The memory that a qdisc's packets take.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// Now.
    pub used: u32,
    /// At most, since the last reset.
    pub peak: u32,
    /// The limit.
    pub limit: u32,
}

/// Zero has a meaning of its own, which a range cannot express.
pub fn check_rate(settings: &Values, spec: &Spec, sentence: &'static str) -> Result<(), Refusal> {
    match settings.get(spec) {
        1..MIN_RATE => Err(Refusal::Invalid(sentence)),
        _ => Ok(()),
    }
}

/// Swaps in a prepared part, or swaps out one that is no longer wanted.
pub fn install<T>(slot: &mut Option<T>, prepared: &mut Option<T>, wanted: bool) {
    if prepared.is_some() || !wanted {
        core::mem::swap(slot, prepared);
    }
}
