// SPDX-License-Identifier: GPL-2.0

//! Makes the kernel's packets, queues and memory the host of the algorithms.

#![forbid(unsafe_code)]

use crate::common::control::{Limits, Memory};
use crate::common::packet::Stamp;
use crate::common::platform::NoMemory;
use crate::common::queues::Loss;
use crate::common::units::{Bytes, Nanos};
use crate::common::{packet, platform, queues};
use crate::net::{
    self, Accounted, Arrival, Control, Departure, DropReason, HashKey, Maintenance, Ops, Phase,
    Queues, SkBuff,
};
use crate::uapi::netlink::Writer;
use crate::uapi::refusal::Refusal;
#[cfg(feature = "fq")]
use core::net::IpAddr;
use kernel::error::{code::ENOMEM, Error};

/// The kernel as a platform.
pub struct Kernel;

impl platform::Platform for Kernel {
    type Boxed<T: Send> = Accounted<T>;
    type Table<T: Send> = Accounted<[T]>;
    type Secret = HashKey;

    fn boxed<T: Send>(value: T) -> Result<Accounted<T>, NoMemory> {
        Accounted::new(value).map_err(|_| NoMemory)
    }

    fn table<T: Clone + Send>(length: usize, value: T) -> Result<Accounted<[T]>, NoMemory> {
        Accounted::filled(length, value).map_err(|_| NoMemory)
    }

    fn table_of<T: Default + Send>(length: usize) -> Result<Accounted<[T]>, NoMemory> {
        Accounted::from_fn(length, |_| T::default()).map_err(|_| NoMemory)
    }

    fn secret() -> HashKey {
        HashKey::random()
    }

    fn hash(secret: &HashKey, words: &[u64]) -> u64 {
        secret.hash(words)
    }

    fn seed() -> u32 {
        net::random() as u32
    }
}

/// The time.
pub fn now() -> Nanos {
    Nanos(net::now())
}

/// Turns a refusal into an error, with its reason for the requester.
pub fn refuse<T: Ops>(qdisc: &mut Control<'_, T>, refusal: Refusal) -> Error {
    match refusal {
        Refusal::NoMemory => ENOMEM,
        _ => qdisc.refuse(refusal),
    }
}

/// Has `fill` write attributes into `buffer`, and returns their length if they fit.
pub fn written(buffer: &mut [u8], fill: impl FnOnce(&mut Writer<'_>)) -> Option<usize> {
    let mut writer = Writer::new(buffer);
    fill(&mut writer);
    writer.finish()
}

/// The memory that the queued packets take.
pub fn memory(queues: &Queues<'_, impl Phase>) -> Memory {
    let (used, peak) = queues.memory();
    Memory {
        used,
        peak,
        limit: queues.limits().memory,
    }
}

/// The methods of a frame that only read.
macro_rules! frame_readers {
    () => {
        fn protocol(&self) -> u16 {
            SkBuff::protocol(self)
        }

        fn network_offset(&self) -> usize {
            SkBuff::network_offset(self)
        }

        fn size(&self) -> usize {
            SkBuff::size(self)
        }

        #[inline(always)]
        fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
            SkBuff::read(self, offset)
        }

        fn read_linear<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
            SkBuff::read_linear(self, offset)
        }
    };
}

impl packet::Frame for net::Packet<'_> {
    frame_readers!();

    #[inline(always)]
    fn modify<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        self.modify(offset)
    }

    fn forget_checksum(&mut self) {
        self.forget_checksum();
    }
}

impl packet::Frame for SkBuff {
    frame_readers!();

    fn modify<const N: usize>(&mut self, _: usize) -> Option<&mut [u8; N]> {
        None
    }

    fn forget_checksum(&mut self) {}
}

impl packet::Packet for net::Packet<'_> {
    fn memory(&self) -> u32 {
        SkBuff::memory(self)
    }

    fn pkt_len(&self) -> Bytes {
        Bytes(self.charge())
    }

    fn is_gso(&self) -> bool {
        self.is_gso()
    }

    fn is_fraglist(&self) -> bool {
        SkBuff::is_fraglist(self)
    }

    fn segments(&self) -> u32 {
        self.segments().into()
    }

    fn hash_raw(&self) -> u32 {
        SkBuff::hash_raw(self)
    }

    fn compute_hash(&mut self) {
        self.flow_hash();
    }

    fn mark(&self) -> u32 {
        SkBuff::mark(self)
    }

    fn stamp(&self) -> Stamp {
        let (arrival, metadata) = self.stamp();
        Stamp {
            arrival: Nanos(arrival),
            metadata,
        }
    }
}

impl<'a, P: Phase> queues::Queues for Queues<'a, P> {
    type Packet = net::Packet<'a>;

    fn length_of(&self, fifo: usize) -> u32 {
        self.length_of(fifo)
    }

    fn bytes_of(&self, fifo: usize) -> Bytes {
        Bytes(self.bytes_of(fifo))
    }

    fn head_arrival_of(&self, fifo: usize) -> Option<Nanos> {
        self.head_arrival_of(fifo).map(Nanos)
    }

    fn head_metadata_of(&self, fifo: usize) -> Option<u32> {
        self.head_metadata_of(fifo)
    }

    #[inline(always)]
    fn pop_from(&mut self, fifo: usize) -> Option<Self::Packet> {
        self.pop_from(fifo)
    }

    fn qlen(&self) -> u32 {
        self.qlen()
    }

    #[cfg(feature = "shared")]
    fn shared_words(&self) -> Option<&impl platform::Words> {
        self.shared_words()
    }

    fn backlog(&self) -> Bytes {
        Bytes(self.backlog())
    }

    #[inline(always)]
    fn discard(&mut self, packet: Self::Packet, loss: Loss) -> Result<(), Self::Packet> {
        let reason = match loss {
            Loss::Limit => DropReason::Overlimit,
            Loss::Aqm | Loss::Overload => DropReason::Congested,
            Loss::Step => DropReason::Threshold,
            Loss::Redundant => DropReason::Other,
        };
        self.try_discard(packet, reason)
    }

    #[inline(always)]
    fn out_of_line<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        self.out_of_line(work)
    }

    fn in_class<R>(&mut self, account: &mut net::Account, work: impl FnOnce(&mut Self) -> R) -> R {
        self.in_class(account, work)
    }

    fn request_report(&self) {
        self.request_report();
    }
}

impl<'a> queues::Enqueue for Queues<'a, Arrival> {
    type Segments = net::Segments<'a>;

    #[inline(always)]
    fn has_room(&self, packet: &Self::Packet) -> bool {
        self.has_room(packet)
    }

    fn minor_by_priority(&self, packet: &Self::Packet) -> Option<u16> {
        self.minor_by_priority(packet)
    }

    fn could_fit(&self, packet: &Self::Packet) -> bool {
        packet.memory() <= self.limits().memory
    }

    fn has_reserve(&self, packet: &Self::Packet) -> bool {
        let limits = self.limits();
        let stretched = Limits {
            packets: limits.packets.saturating_add(queues::RESERVE),
            memory: limits.memory.saturating_add(queues::RESERVE << 11),
        };
        self.has_room_within(stretched, packet)
    }

    #[inline(always)]
    fn push_to(&mut self, fifo: usize, packet: Self::Packet, stamp: Stamp) {
        self.push_to(fifo, packet, stamp.arrival.0, stamp.metadata);
    }

    fn split(&mut self, packet: Self::Packet) -> Option<Self::Segments> {
        self.segments(packet)
    }
}

impl queues::Conntrack for Queues<'_, Arrival> {
    #[cfg(feature = "fq")]
    fn original_source(&self, packet: &Self::Packet) -> Option<IpAddr> {
        packet.original_source()
    }

    #[cfg(feature = "fq")]
    fn translated_destination(&mut self, headers: &[u8; 28]) -> Option<IpAddr> {
        self.translated_destination(headers)
    }

    #[cfg(feature = "fq")]
    fn carried_mark(&self, packet: &Self::Packet) -> Option<u32> {
        packet.connection_mark()
    }

    #[cfg(feature = "fq")]
    fn connection_mark(&mut self, protocol: u8, ends: [(IpAddr, [u8; 2]); 2]) -> Option<u32> {
        self.connection_mark(protocol, ends)
    }
}

impl queues::Rearrange for Queues<'_, Maintenance> {
    fn splice(&mut self, from: usize, to: usize) {
        self.splice(from, to);
    }
}

#[cfg(feature = "shared")]
impl platform::Words for net::SharedWords {
    fn load(&self, index: usize) -> u64 {
        self.load(index)
    }

    fn store(&self, index: usize, value: u64) {
        self.store(index, value);
    }

    fn compare_exchange(&self, index: usize, old: u64, new: u64) -> u64 {
        self.compare_exchange(index, old, new)
    }
}

impl<P: Departure> queues::Dequeue for Queues<'_, P> {
    fn over_limit(&self) -> bool {
        self.over_limit()
    }

    fn wake_at(&mut self, time: Nanos) {
        self.wake_at(time.0);
    }
}
