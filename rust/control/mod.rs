// SPDX-License-Identifier: GPL-2.0

//! Joins the wire format to the algorithms: requests become settings, and state becomes dumps.
//!
//! A change has two steps. Planning parses, checks and allocates, and may fail; committing runs
//! under the qdisc lock, and cannot. Each is kept out of line, so that their stack frames do not add
//! up: none may be over 1 KB, as a 32-bit kernel has 8 KB in all.

#![forbid(unsafe_code)]

pub mod dualpi2;
mod dualpi2_stages;
pub mod dualpi2_stats;
pub mod ppv;
pub mod ppv_stats;

use crate::aqm::platform::NoMemory;
use crate::aqm::units::{Bytes, Nanos};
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
        Self::for_packets(Values::default().u32(&LIMIT), mtu)
    }

    /// A packet's buffer takes up to twice its length.
    fn for_packets(packets: u32, mtu: Bytes) -> Self {
        Self {
            packets,
            memory: packets.saturating_mul(mtu.0.max(1).saturating_mul(2)),
        }
    }

    /// The limits after a request. A new `limit` brings a `memlimit` to suit, unless one is given.
    fn after(self, request: &Values, mtu: Bytes) -> Self {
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

    fn describe(self, settings: &mut Values) {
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

fn time(settings: &Values, spec: &Spec) -> Nanos {
    Nanos::from_micros(settings.u32(spec))
}

/// Zero has a meaning of its own, which a range cannot express.
fn check_rate(settings: &Values, spec: &Spec, sentence: &'static str) -> Result<(), Refusal> {
    match settings.get(spec) {
        1..MIN_RATE => Err(Refusal::Invalid(sentence)),
        _ => Ok(()),
    }
}

/// Swaps in a prepared part, or swaps out one that is no longer wanted.
fn install<T>(slot: &mut Option<T>, prepared: &mut Option<T>, wanted: bool) {
    if prepared.is_some() || !wanted {
        core::mem::swap(slot, prepared);
    }
}

fn index_of<T: PartialEq>(choices: &[T], chosen: T) -> i64 {
    choices
        .iter()
        .position(|choice| *choice == chosen)
        .unwrap_or(0) as i64
}
