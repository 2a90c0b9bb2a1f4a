// SPDX-License-Identifier: GPL-2.0

//! What the algorithms need from the system they run in.

use super::flow::FlowKey;
use super::units::{Bytes, Nanos};
use core::ops::DerefMut;

/// A packet's bytes, counted from the start of its link header if it has one.
pub trait Frame {
    /// The EtherType that the stack gave it.
    fn protocol(&self) -> u16;
    /// Where the stack believes the network header starts.
    fn network_offset(&self) -> usize;
    /// The number of bytes.
    fn size(&self) -> usize;
    /// Copies bytes out, if there are that many.
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
    /// As [`Frame::read`], but only if that is quick.
    fn glance<const N: usize>(&self, offset: usize) -> Option<[u8; N]>;
    /// Bytes to change, if there are that many and they can be made this frame's own.
    fn modify<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]>;
    /// Must follow any change that alters the one's-complement sum of the whole frame.
    fn forget_checksum(&mut self);
}

/// What an algorithm remembers about a queued packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stamp {
    /// When it was queued.
    pub arrival: Nanos,
    /// Anything else.
    pub note: u32,
}

/// A frame on its way through a qdisc.
pub trait Packet: Frame {
    /// The length that counts towards the backlog.
    fn charge(&self) -> Bytes;
    /// How many packets it will be on the wire.
    fn segments(&self) -> u32;
    /// The flow hash that the stack or the device has given it, or zero.
    fn flow_hash(&self) -> u32;
    /// The stamp it was queued with.
    fn stamp(&self) -> Stamp;
}

/// Why a packet is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// There was no room.
    Limit,
    /// The AQM signalled, and the packet could not be marked.
    Aqm,
    /// The L queue's own threshold signalled, and the packet could not be marked.
    Step,
    /// The AQM has stopped trusting ECN.
    Overload,
}

/// One of the two FIFOs. An algorithm that needs one uses [`Lane::Classic`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The queue for everything else.
    Classic,
    /// The low-latency queue.
    L,
}

/// A value for each lane.
#[derive(Clone, Debug, Default)]
pub struct PerLane<T>(pub [T; 2]);

impl<T> PerLane<T> {
    /// The lane's value.
    pub fn of(&self, lane: Lane) -> &T {
        let [classic, l] = &self.0;
        if lane == Lane::L {
            l
        } else {
            classic
        }
    }

    /// The lane's value.
    #[inline]
    pub fn of_mut(&mut self, lane: Lane) -> &mut T {
        let [classic, l] = &mut self.0;
        if lane == Lane::L {
            l
        } else {
            classic
        }
    }
}

/// The FIFOs, which keep their own accounts.
pub trait Queues {
    /// What they hold.
    type Packet: Packet;

    /// The packets in a lane.
    fn length(&self, lane: Lane) -> u32;
    /// The bytes in a lane.
    fn bytes(&self, lane: Lane) -> Bytes;
    /// When a lane's oldest packet arrived.
    fn head_arrival(&self, lane: Lane) -> Option<Nanos>;
    /// The bytes in the whole qdisc.
    fn backlog(&self) -> Bytes;
    /// The link's largest frame.
    fn mtu(&self) -> Bytes;
    /// Drops a packet.
    fn discard(&mut self, packet: Self::Packet, loss: Loss);
    /// Asks to be polled for a report in a second or so.
    fn request_report(&self);

    /// Whether both lanes are empty.
    #[inline]
    fn is_empty(&self) -> bool {
        self.length(Lane::L) == 0 && self.length(Lane::Classic) == 0
    }

    /// A lane's delay: the age of its oldest packet.
    #[inline]
    fn delay(&self, lane: Lane, now: Nanos) -> Nanos {
        self.head_arrival(lane)
            .map_or(Nanos::ZERO, |arrival| now.since(arrival))
    }
}

/// The packets, of 2 KiB of memory each, by which link control may pass the limits.
pub const RESERVE: u32 = 8;

/// The queues while a packet arrives.
pub trait Intake: Queues {
    /// Whether the limits allow one more.
    fn has_room(&self, packet: &Self::Packet) -> bool;
    /// Whether it would pass the limits by no more than the [`RESERVE`].
    fn has_reserve(&self, packet: &Self::Packet) -> bool;
    /// Appends a packet for which there is room.
    fn push(&mut self, lane: Lane, packet: Self::Packet, stamp: Stamp);
}

/// The queues while packets leave.
pub trait Outlet: Queues {
    /// Takes a lane's oldest packet.
    fn pop(&mut self, lane: Lane) -> Option<Self::Packet>;
    /// Whether more is held than the limits allow.
    fn over_limit(&self) -> bool;
    /// Asks for another dequeue at `time`.
    fn wake_at(&mut self, time: Nanos);
}

/// An allocation failed.
#[derive(Clone, Copy, Debug)]
pub struct NoMemory;

/// Memory and secrets, for the options that need them. Never used per packet, hashing apart.
pub trait Platform {
    /// One value on the heap.
    type Boxed<T: Send>: DerefMut<Target = T> + Send;
    /// Many values on the heap.
    type Table<T: Send>: DerefMut<Target = [T]> + Send;
    /// The key of a hash that outsiders cannot predict.
    type Secret: Send;

    /// Moves a value to the heap.
    fn boxed<T: Send>(value: T) -> Result<Self::Boxed<T>, NoMemory>;
    /// Allocates `length` copies of `value`.
    fn table<T: Clone + Send>(length: usize, value: T) -> Result<Self::Table<T>, NoMemory>;
    /// A new key.
    fn secret() -> Self::Secret;
    /// The keyed hash of a flow.
    fn hash(secret: &Self::Secret, flow: &FlowKey) -> u64;
    /// A random number.
    fn seed() -> u32;
}
