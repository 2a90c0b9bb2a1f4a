// SPDX-License-Identifier: GPL-2.0

//! The shallow buffer that RFC 9956 asks for, which makes it pointless to mark bulk traffic as NQB.
//!
//! The link's rate may be unknown, so the buffer is a time, and what waits longer is dropped.

use super::classify::Route;
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{Bytes, Nanos};

/// How many bytes of L's departures are remembered.
const MEMORY: i32 = 8 << 10;

/// The limit on the delay of NQB packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShallowBuffer {
    /// In nanoseconds, or zero for none.
    limit: u32,
    /// By how many bytes NQB has lately outweighed the rest of L.
    lead: i32,
}

impl ShallowBuffer {
    /// The limit is under 2³² ns. Zero turns it off.
    pub fn new(limit: Nanos) -> Self {
        Self {
            limit: limit.0 as u32,
            lead: 0,
        }
    }

    /// The limit.
    pub fn limit(self) -> Nanos {
        Nanos(self.limit.into())
    }

    /// Takes in a departure, and says whether it is to be dropped. There must be a limit.
    ///
    /// The queue must be NQB's own doing: a call that waits behind L4S flows, or for a single
    /// frame on a slow link, would otherwise lose every packet.
    #[inline(always)]
    pub fn overflows(
        &mut self,
        route: Route,
        length: Bytes,
        delay: Nanos,
        frame: Bytes,
        queues: &impl Queues,
    ) -> bool {
        if route.queue() != Queue::L {
            return false;
        }
        if !route.is_nqb() {
            self.lead = self.lead.saturating_sub_unsigned(length.0).max(-MEMORY);
            return false;
        }
        self.lead = self.lead.saturating_add_unsigned(length.0).min(MEMORY);
        self.lead > MEMORY / 2 && delay > self.limit() && queues.bytes(Queue::L) > frame
    }
}
