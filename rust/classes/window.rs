// SPDX-License-Identifier: GPL-2.0

//! Shows a class's `DualPi2` its own FIFOs, totals and limits, as if they were the whole qdisc's.

use super::ranges::Range;
use crate::aqm::route::Route;
use crate::common::control::{Limits, Memory};
use crate::common::packet::{Packet, Stamp};
use crate::common::platform::Words;
use crate::common::queues::{Conntrack, Dequeue, Enqueue, Loss, Queue, Queues, Rearrange, RESERVE};
use crate::common::units::{Bytes, Nanos};
use core::net::IpAddr;

/// Where a class's packets are, and how many.
pub(super) struct Account {
    /// Its first two FIFOs, which it keeps for life.
    pub(super) first: Range,
    /// The others, if it tells flows apart.
    pub(super) further: Option<Range>,
    pub(super) limits: Limits,
    pub(super) qlen: u32,
    pub(super) backlog: Bytes,
    /// The bytes in its L queues.
    pub(super) urgent: Bytes,
    memory: u32,
    peak: u32,
}

impl Account {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            first: Range::default(),
            further: None,
            limits,
            qlen: 0,
            backlog: Bytes(0),
            urgent: Bytes(0),
            memory: 0,
            peak: 0,
        }
    }

    pub(super) fn clear(&mut self) {
        (self.qlen, self.backlog, self.urgent, self.memory) = Default::default();
    }

    pub(super) fn memory(&self) -> Memory {
        Memory {
            used: self.memory,
            peak: self.peak,
            limit: self.limits.memory,
        }
    }

    /// The qdisc's number for one of the class's FIFOs.
    #[inline(always)]
    fn fifo(&self, own: usize) -> usize {
        match own.checked_sub(2) {
            None => ((self.first.start as usize) << 1) | own,
            Some(index) => self.further.map_or(usize::MAX, |range| {
                ((range.start as usize) << 1).wrapping_add(index)
            }),
        }
    }

    /// Counts a packet in, or with a `sign` of `u32::MAX` out.
    #[inline(always)]
    fn count(&mut self, packet: &impl Packet, stamp: Stamp, sign: u32) {
        let length = packet.pkt_len().0.wrapping_mul(sign);
        self.qlen = self.qlen.wrapping_add(sign);
        self.backlog.0 = self.backlog.0.wrapping_add(length);
        self.memory = self.memory.wrapping_add(packet.memory().wrapping_mul(sign));
        if Route(stamp.metadata).queue() == Queue::L {
            self.urgent.0 = self.urgent.0.wrapping_add(length);
        }
    }

    #[inline(always)]
    fn has_room(&self, packet: &impl Packet, reserve: u32) -> bool {
        self.qlen < self.limits.packets.saturating_add(reserve)
            && self.memory.saturating_add(packet.memory())
                <= self.limits.memory.saturating_add(reserve << 11)
    }
}

/// For a callback that moves packets.
pub(super) struct Window<'a, Q> {
    account: &'a mut Account,
    queues: &'a mut Q,
    drops: u32,
}

impl<'a, Q> Window<'a, Q> {
    #[inline(always)]
    pub(super) fn new(account: &'a mut Account, queues: &'a mut Q) -> Self {
        Self {
            account,
            queues,
            drops: 0,
        }
    }

    /// The packets that were dropped through it.
    #[inline(always)]
    pub(super) fn close(self) -> u32 {
        self.drops
    }
}

/// For a dump, which moves none.
pub(super) struct View<'a, Q> {
    pub(super) account: &'a Account,
    pub(super) queues: &'a Q,
}

/// The methods of [`Queues`] that only look.
macro_rules! looking {
    () => {
        type Packet = Q::Packet;

        #[inline(always)]
        fn length_of(&self, fifo: usize) -> u32 {
            self.queues.length_of(self.account.fifo(fifo))
        }

        #[inline(always)]
        fn bytes_of(&self, fifo: usize) -> Bytes {
            self.queues.bytes_of(self.account.fifo(fifo))
        }

        #[inline(always)]
        fn head_arrival_of(&self, fifo: usize) -> Option<Nanos> {
            self.queues.head_arrival_of(self.account.fifo(fifo))
        }

        #[inline(always)]
        fn head_metadata_of(&self, fifo: usize) -> Option<u32> {
            self.queues.head_metadata_of(self.account.fifo(fifo))
        }

        #[inline(always)]
        fn qlen(&self) -> u32 {
            self.account.qlen
        }

        #[inline(always)]
        fn backlog(&self) -> Bytes {
            self.account.backlog
        }

        /// A class's overload is seen in its statistics, and is not reported.
        fn request_report(&self) {}

        fn shared_words(&self) -> Option<&impl Words> {
            self.queues.shared_words()
        }
    };
}

impl<Q: Queues> Queues for View<'_, Q> {
    looking!();

    fn pop_from(&mut self, _: usize) -> Option<Q::Packet> {
        None
    }

    fn discard(&mut self, packet: Q::Packet, _: Loss) -> Result<(), Q::Packet> {
        Err(packet)
    }
}

impl<Q: Queues> Queues for Window<'_, Q> {
    looking!();

    #[inline]
    fn pop_from(&mut self, fifo: usize) -> Option<Q::Packet> {
        let packet = self.queues.pop_from(self.account.fifo(fifo))?;
        self.account.count(&packet, packet.stamp(), u32::MAX);
        Some(packet)
    }

    fn discard(&mut self, packet: Q::Packet, loss: Loss) -> Result<(), Q::Packet> {
        let segments = if loss == Loss::Redundant {
            0
        } else {
            packet.segments()
        };
        self.queues.discard(packet, loss)?;
        self.drops = self.drops.wrapping_add(segments);
        Ok(())
    }
}

impl<Q: Enqueue> Enqueue for Window<'_, Q> {
    type Segments = Q::Segments;

    /// A priority names the class, and so cannot name a tier in it.
    fn minor_by_priority(&self, _: &Q::Packet) -> Option<u16> {
        None
    }

    #[inline(always)]
    fn has_room(&self, packet: &Q::Packet) -> bool {
        self.account.has_room(packet, 0) && self.queues.has_room(packet)
    }

    fn could_fit(&self, packet: &Q::Packet) -> bool {
        packet.memory() <= self.account.limits.memory
    }

    fn has_reserve(&self, packet: &Q::Packet) -> bool {
        self.account.has_room(packet, RESERVE) && self.queues.has_reserve(packet)
    }

    #[inline]
    fn push_to(&mut self, fifo: usize, packet: Q::Packet, stamp: Stamp) {
        self.account.count(&packet, stamp, 1);
        self.account.peak = self.account.peak.max(self.account.memory);
        self.queues.push_to(self.account.fifo(fifo), packet, stamp);
    }

    fn split(&mut self, packet: Q::Packet) -> Option<Q::Segments> {
        self.queues.split(packet)
    }
}

impl<Q: Conntrack> Conntrack for Window<'_, Q> {
    fn original_source(&self, packet: &Q::Packet) -> Option<IpAddr> {
        self.queues.original_source(packet)
    }

    fn translated_destination(&mut self, headers: &[u8; 28]) -> Option<IpAddr> {
        self.queues.translated_destination(headers)
    }
}

impl<Q: Dequeue> Dequeue for Window<'_, Q> {
    fn over_limit(&self) -> bool {
        self.account.qlen > self.account.limits.packets
            || self.account.memory > self.account.limits.memory
    }

    fn wake_at(&mut self, time: Nanos) {
        self.queues.wake_at(time);
    }
}

impl<Q: Rearrange> Rearrange for Window<'_, Q> {
    fn splice(&mut self, from: usize, to: usize) {
        self.queues
            .splice(self.account.fifo(from), self.account.fifo(to));
    }
}
