// SPDX-License-Identifier: GPL-2.0

//! What the algorithms need of the queues that hold their packets.

use super::packet::{Packet, Stamp};
#[cfg(feature = "shared")]
use super::platform::Words;
use super::units::{Bytes, Nanos};
use crate::net::Account;
#[cfg(feature = "fq")]
use core::net::IpAddr;

/// Why a packet is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// There was no room in the buffer or in the table of flows, or it passed a limit in time.
    Limit,
    /// The AQM signalled, and the packet could not be marked.
    Aqm,
    /// The L queue's own threshold signalled, and the packet could not be marked.
    Step,
    /// The AQM has stopped trusting ECN, or queue protection has found a flood.
    Overload,
    /// It is an ACK, and a later one says all that it does.
    Redundant,
}

/// One of a DualQ's two FIFOs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The queue for everything else.
    Classic = 0,
    /// The low-latency queue.
    L = 1,
}

/// A value for each queue.
#[derive(Clone, Debug, Default)]
pub struct PerQueue<T>(pub [T; 2]);

impl<T> PerQueue<T> {
    /// The queue's value.
    pub fn of(&self, queue: Queue) -> &T {
        let [classic, l] = &self.0;
        if queue == Queue::L {
            l
        } else {
            classic
        }
    }

    /// The queue's value.
    pub fn of_mut(&mut self, queue: Queue) -> &mut T {
        let [classic, l] = &mut self.0;
        if queue == Queue::L {
            l
        } else {
            classic
        }
    }
}

/// The FIFOs, which keep their own accounts. They are numbered from zero.
pub trait Queues {
    /// What they hold.
    type Packet: Packet;

    /// The packets in a FIFO.
    fn length_of(&self, fifo: usize) -> u32;
    /// The bytes in a FIFO.
    fn bytes_of(&self, fifo: usize) -> Bytes;
    /// When a FIFO's oldest packet arrived.
    fn head_arrival_of(&self, fifo: usize) -> Option<Nanos>;
    /// The metadata of that packet's [`Stamp`].
    fn head_metadata_of(&self, fifo: usize) -> Option<u32>;
    /// Takes a FIFO's oldest packet.
    fn pop_from(&mut self, fifo: usize) -> Option<Self::Packet>;
    /// The packets in the whole qdisc.
    fn qlen(&self) -> u32;
    /// The bytes in the whole qdisc.
    fn backlog(&self) -> Bytes;
    /// Drops a packet. One that left the queues empty on its way out is given back, and must be
    /// sent: a parent qdisc that counted on a packet would otherwise stall.
    fn discard(&mut self, packet: Self::Packet, loss: Loss) -> Result<(), Self::Packet>;
    /// Asks to be polled for a report in a second or so.
    fn request_report(&self);
    /// What is shared with the instances on the device's other transmit queues, if anything.
    #[cfg(feature = "shared")]
    fn shared_words(&self) -> Option<&impl Words>;

    /// Runs `work` for a class. It sees the account's length, backlog and limits in place of the
    /// qdisc's, and what it pushes, pops and drops also counts there.
    fn in_class<R>(&mut self, account: &mut Account, work: impl FnOnce(&mut Self) -> R) -> R;

    /// Runs a slow path in a way that costs the fast path nothing.
    fn out_of_line<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        work(self)
    }
}

/// The packets, of 2 KiB of memory each, by which link control may pass the limits.
pub const RESERVE: u32 = 8;

/// The queues while a packet arrives.
pub trait Enqueue: Queues {
    /// The segments of an aggregate.
    type Segments: Iterator<Item = Self::Packet>;

    /// The minor number in a packet's priority, if that names this qdisc.
    fn minor_by_priority(&self, packet: &Self::Packet) -> Option<u16>;
    /// Whether the limits allow one more.
    fn has_room(&self, packet: &Self::Packet) -> bool;
    /// Whether they would if the queues were empty.
    fn could_fit(&self, packet: &Self::Packet) -> bool;
    /// Whether it would pass the limits by no more than the [`RESERVE`].
    fn has_reserve(&self, packet: &Self::Packet) -> bool;
    /// Appends a packet for which there is room.
    fn push_to(&mut self, fifo: usize, packet: Self::Packet, stamp: Stamp);

    /// Splits an aggregate, or drops it if it cannot be split.
    fn split(&mut self, packet: Self::Packet) -> Option<Self::Segments>;
}

/// What connection tracking knows of an arriving packet.
pub trait Conntrack: Enqueue {
    /// Its source before any NAT, if it still carries its connection.
    #[cfg(feature = "fq")]
    fn original_source(&self, packet: &Self::Packet) -> Option<IpAddr>;
    /// Where NAT would deliver a packet that came in with this IPv4 header and next eight bytes.
    #[cfg(feature = "fq")]
    fn translated_destination(&mut self, headers: &[u8; 28]) -> Option<IpAddr>;
    /// The mark of its connection, if it still carries that.
    #[cfg(feature = "fq")]
    fn carried_mark(&self, packet: &Self::Packet) -> Option<u32>;
    /// The mark of the connection that has this source and destination, with their ports, in one direction.
    #[cfg(feature = "fq")]
    fn connection_mark(&mut self, protocol: u8, ends: [(IpAddr, [u8; 2]); 2]) -> Option<u32>;
}

/// The queues while packets leave.
pub trait Dequeue: Queues {
    /// Whether more is held than the limits allow.
    fn over_limit(&self) -> bool;
    /// Asks for another dequeue at `time`.
    fn wake_at(&mut self, time: Nanos);
}

/// The queues during a change of settings.
pub trait Rearrange: Dequeue {
    /// Moves all the packets of one FIFO to the end of another.
    fn splice(&mut self, from: usize, to: usize);
}
