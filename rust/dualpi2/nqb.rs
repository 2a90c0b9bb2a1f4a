// SPDX-License-Identifier: GPL-2.0

//! The shallow buffer that RFC 9956 asks for, which makes it pointless to mark bulk traffic as NQB.
//!
//! The link's rate may be unknown, so the buffer is a time, and what waits longer is dropped.

use crate::aqm::fifos::Fifos;
use crate::aqm::route::Route;
use crate::aqm::Departure;
use crate::common::packet::Packet;
use crate::common::queues::{Queue, Queues};
use crate::common::units::{Bytes, Nanos};

/// How many bytes of L's departures are remembered.
const MEMORY: i32 = 8 << 10;

/// The limit on the delay of NQB packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShallowBuffer {
    /// In nanoseconds, or zero for none.
    limit: u32,
    /// By how many bytes NQB has lately outweighed the rest of L.
    excess: i32,
}

impl ShallowBuffer {
    /// The limit is under 2³² ns. Zero turns it off.
    pub fn new(limit: Nanos) -> Self {
        Self {
            limit: limit.0 as u32,
            excess: 0,
        }
    }

    /// The limit.
    pub fn limit(self) -> Nanos {
        Nanos(self.limit.into())
    }

    /// Takes in a departure, and says whether it is to be dropped.
    ///
    /// The queue must be NQB's own doing: a call that waits behind L4S flows, or for a single
    /// frame on a slow link, would otherwise lose every packet.
    #[inline]
    pub fn overflows<Q: Queues>(
        &mut self,
        departure: &Departure<Q::Packet>,
        frame: Bytes,
        fifos: &Fifos<&mut Q>,
    ) -> bool {
        if self.limit == 0 || departure.queue != Queue::L {
            return false;
        }
        let length = departure.packet.pkt_len().0;
        if !Route(departure.packet.stamp().metadata).is_nqb() {
            self.excess = self.excess.saturating_sub_unsigned(length).max(-MEMORY);
            return false;
        }
        self.excess = self.excess.saturating_add_unsigned(length).min(MEMORY);
        self.excess > MEMORY / 2 && departure.delay > self.limit() && fifos.bytes(Queue::L) > frame
    }
}
