// SPDX-License-Identifier: GPL-2.0

//! One host's two FIFOs, made to look like all that a qdisc has.

use super::fifo_of;
use crate::aqm::packet::{Packet, Stamp};
use crate::aqm::queues::{Dequeue, Enqueue, Loss, Queue, Queues};
use crate::aqm::shared_link::Words;
use crate::aqm::units::{Bytes, Nanos};
use core::ops::Deref;

/// A host's queues. Through a shared reference `R`, they can only be looked at.
pub struct HostQueues<R> {
    all: R,
    host: u16,
    pub(super) lead: Option<Nanos>,
    /// The packets dropped through this.
    pub(super) drops: u32,
}

/// A reference to all the queues.
pub trait Access: Deref<Target: Queues> {
    /// The queues, if they may be changed.
    fn change(&mut self) -> Option<&mut Self::Target>;
}

impl<Q: Queues> Access for &Q {
    fn change(&mut self) -> Option<&mut Q> {
        None
    }
}

impl<Q: Queues> Access for &mut Q {
    #[inline(always)]
    fn change(&mut self) -> Option<&mut Q> {
        Some(self)
    }
}

impl<R> HostQueues<R> {
    #[inline(always)]
    pub(super) fn new(all: R, host: u16) -> Self {
        Self {
            all,
            host,
            lead: None,
            drops: 0,
        }
    }
}

impl<R: Access> Queues for HostQueues<R> {
    type Packet = <R::Target as Queues>::Packet;

    #[inline(always)]
    fn fifo(&self, queue: Queue) -> usize {
        fifo_of(self.host, queue)
    }

    #[inline(always)]
    fn backlog(&self) -> Bytes {
        self.bytes(Queue::L).plus(self.bytes(Queue::Classic))
    }

    #[inline(always)]
    fn discard(&mut self, packet: Self::Packet, loss: Loss) -> Result<(), Self::Packet> {
        let segments = packet.segments();
        match self.all.change() {
            Some(all) => all.discard(packet, loss)?,
            None => return Err(packet),
        }
        self.drops = self.drops.wrapping_add(segments);
        Ok(())
    }

    #[inline(always)]
    fn pop_from(&mut self, fifo: usize) -> Option<Self::Packet> {
        self.all.change()?.pop_from(fifo)
    }

    #[inline(always)]
    fn length_of(&self, fifo: usize) -> u32 {
        self.all.length_of(fifo)
    }

    #[inline(always)]
    fn bytes_of(&self, fifo: usize) -> Bytes {
        self.all.bytes_of(fifo)
    }

    #[inline(always)]
    fn head_arrival_of(&self, fifo: usize) -> Option<Nanos> {
        self.all.head_arrival_of(fifo)
    }

    #[inline(always)]
    fn held(&self) -> u32 {
        self.all.held()
    }

    #[inline(always)]
    fn mtu(&self) -> Bytes {
        self.all.mtu()
    }

    fn request_report(&self) {
        self.all.request_report();
    }

    #[inline(always)]
    fn shared_words(&self) -> Option<&impl Words> {
        self.all.shared_words()
    }
}

impl<Q: Enqueue> Enqueue for HostQueues<&mut Q> {
    #[inline(always)]
    fn has_room(&self, packet: &Q::Packet) -> bool {
        self.all.has_room(packet)
    }

    fn has_reserve(&self, packet: &Q::Packet) -> bool {
        self.all.has_reserve(packet)
    }

    #[inline(always)]
    fn push_to(&mut self, fifo: usize, packet: Q::Packet, stamp: Stamp) {
        self.all.push_to(fifo, packet, stamp);
    }
}

impl<Q: Dequeue> Dequeue for HostQueues<&mut Q> {
    fn over_limit(&self) -> bool {
        self.all.over_limit()
    }

    fn wake_at(&mut self, time: Nanos) {
        self.all.wake_at(time);
    }

    #[inline(always)]
    fn lead(&self) -> Option<Nanos> {
        self.lead
    }
}
