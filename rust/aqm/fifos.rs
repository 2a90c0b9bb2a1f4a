// SPDX-License-Identifier: GPL-2.0

//! The two FIFOs of one DualQ, among all that a qdisc has.

use super::route::Route;
use crate::common::packet::Stamp;
use crate::common::queues::{Enqueue, Queue, Queues};
use crate::common::units::{Bytes, Nanos};
use core::ops::Deref;

/// A DualQ's FIFOs. `R` is a reference to all the queues, which must be `&mut` to change them.
pub struct Fifos<R> {
    queues: R,
    index: u16,
}

/// The number of a queue's FIFO, for the DualQ with this index.
#[inline(always)]
pub fn fifo(index: u16, queue: Queue) -> usize {
    (usize::from(index) << 1) | queue as usize
}

impl<R: Deref<Target: Queues>> Fifos<R> {
    /// Those of the DualQ with this index.
    #[inline(always)]
    pub fn of(index: u16, queues: R) -> Self {
        Self { queues, index }
    }

    /// The packets in a queue.
    #[inline(always)]
    pub fn qlen(&self, queue: Queue) -> u32 {
        self.queues.length_of(fifo(self.index, queue))
    }

    /// The bytes in a queue.
    #[inline(always)]
    pub fn bytes(&self, queue: Queue) -> Bytes {
        self.queues.bytes_of(fifo(self.index, queue))
    }

    /// The bytes in both.
    #[inline(always)]
    pub fn backlog(&self) -> Bytes {
        self.bytes(Queue::L).plus(self.bytes(Queue::Classic))
    }

    /// Whether neither has a packet.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.qlen(Queue::L) | self.qlen(Queue::Classic) == 0
    }

    /// When a queue's first packet arrived.
    #[inline(always)]
    pub fn head_arrival(&self, queue: Queue) -> Option<Nanos> {
        self.queues.head_arrival_of(fifo(self.index, queue))
    }

    /// The route of a queue's first packet.
    #[inline(always)]
    pub fn head_route(&self, queue: Queue) -> Option<Route> {
        self.queues
            .head_metadata_of(fifo(self.index, queue))
            .map(Route)
    }

    /// When the oldest packet of either arrived.
    pub fn oldest_arrival(&self) -> Option<Nanos> {
        self.head_arrival(Queue::L)
            .into_iter()
            .chain(self.head_arrival(Queue::Classic))
            .min()
    }

    /// A queue's delay: the age of its first packet.
    #[inline(always)]
    pub fn delay(&self, queue: Queue, now: Nanos) -> Nanos {
        now.since(self.head_arrival(queue).unwrap_or(now))
    }

    /// The longer of the two delays.
    #[inline(always)]
    pub fn longest_delay(&self, now: Nanos) -> Nanos {
        self.delay(Queue::L, now)
            .max(self.delay(Queue::Classic, now))
    }
}

impl<Q: Queues> Fifos<&mut Q> {
    /// Takes a queue's first packet.
    #[inline(always)]
    pub fn pop(&mut self, queue: Queue) -> Option<Q::Packet> {
        self.queues.pop_from(fifo(self.index, queue))
    }
}

impl<Q: Enqueue> Fifos<&mut Q> {
    /// Appends a packet for which there is room.
    #[inline(always)]
    pub fn push(&mut self, queue: Queue, packet: Q::Packet, stamp: Stamp) {
        self.queues.push_to(fifo(self.index, queue), packet, stamp);
    }
}
