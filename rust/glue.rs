// SPDX-License-Identifier: GPL-2.0

//! Makes the kernel's packets, queues and memory the host of the algorithms.

#![forbid(unsafe_code)]

use crate::aqm::flow::FlowKey;
use crate::aqm::host::{self, Lane, Loss, NoMemory, Stamp};
use crate::aqm::units::{Bytes, Nanos};
use crate::control::{Limits, Memory};
use crate::net::{
    self, Accounted, Arrival, Control, Departure, DropReason, Fifo, HashKey, Ops, Phase, Queues,
};
use crate::uapi::netlink::Writer;
use crate::uapi::refusal::Refusal;
use kernel::error::{code::ENOMEM, Error};

/// The kernel as a platform.
pub struct Kernel;

impl host::Platform for Kernel {
    type Boxed<T: Send> = Accounted<T>;
    type Table<T: Send> = Accounted<[T]>;
    type Secret = HashKey;

    #[inline]
    fn boxed<T: Send>(value: T) -> Result<Accounted<T>, NoMemory> {
        Accounted::new(value).map_err(|_| NoMemory)
    }

    fn table<T: Clone + Send>(length: usize, value: T) -> Result<Accounted<[T]>, NoMemory> {
        Accounted::filled(length, value).map_err(|_| NoMemory)
    }

    fn secret() -> HashKey {
        HashKey::random()
    }

    #[inline]
    fn hash(secret: &HashKey, flow: &FlowKey) -> u64 {
        match (flow.source, flow.destination) {
            // IPv4 addresses fit in one word, which halves the work.
            ([0, from @ ..=0xffff_ffff], [0, to @ ..=0xffff_ffff]) => {
                secret.hash(&[(from << 32) | to, flow.transport])
            }
            ([a, b], [c, d]) => secret.hash(&[a, b, c, d, flow.transport]),
        }
    }

    fn seed() -> u32 {
        net::random() as u32
    }
}

/// The time.
#[inline(always)]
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

impl From<net::Limits> for Limits {
    fn from(net::Limits { packets, memory }: net::Limits) -> Self {
        Self { packets, memory }
    }
}

impl From<Limits> for net::Limits {
    fn from(Limits { packets, memory }: Limits) -> Self {
        Self { packets, memory }
    }
}

impl From<Lane> for Fifo {
    #[inline(always)]
    fn from(lane: Lane) -> Self {
        match lane {
            Lane::Classic => Self::First,
            Lane::L => Self::Second,
        }
    }
}

impl host::Frame for net::Packet<'_> {
    #[inline(always)]
    fn protocol(&self) -> u16 {
        self.protocol()
    }

    #[inline(always)]
    fn network_offset(&self) -> usize {
        self.network_offset()
    }

    #[inline(always)]
    fn size(&self) -> usize {
        self.size()
    }

    #[inline(always)]
    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.read(offset)
    }

    #[inline(always)]
    fn glance<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.glance(offset)
    }

    #[inline(always)]
    fn modify<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        self.modify(offset)
    }

    #[inline(always)]
    fn forget_checksum(&mut self) {
        self.forget_checksum();
    }
}

impl host::Packet for net::Packet<'_> {
    #[inline(always)]
    fn charge(&self) -> Bytes {
        Bytes(self.charge())
    }

    #[inline(always)]
    fn segments(&self) -> u32 {
        self.segments().into()
    }

    #[inline(always)]
    fn flow_hash(&self) -> u32 {
        self.hash()
    }

    #[inline(always)]
    fn stamp(&self) -> Stamp {
        let (arrival, note) = self.stamp();
        Stamp {
            arrival: Nanos(arrival),
            note,
        }
    }
}

impl<'a, P: Phase> host::Queues for Queues<'a, P> {
    type Packet = net::Packet<'a>;

    #[inline(always)]
    fn length(&self, lane: Lane) -> u32 {
        self.length(lane.into())
    }

    #[inline(always)]
    fn bytes(&self, lane: Lane) -> Bytes {
        Bytes(self.bytes(lane.into()))
    }

    #[inline(always)]
    fn head_arrival(&self, lane: Lane) -> Option<Nanos> {
        self.head_arrival(lane.into()).map(Nanos)
    }

    #[inline(always)]
    fn backlog(&self) -> Bytes {
        Bytes(self.backlog())
    }

    #[inline(always)]
    fn mtu(&self) -> Bytes {
        Bytes(self.mtu())
    }

    #[inline(always)]
    fn discard(&mut self, packet: Self::Packet, loss: Loss) {
        let reason = match loss {
            Loss::Limit => DropReason::Overlimit,
            Loss::Aqm | Loss::Overload => DropReason::Congested,
            Loss::Step => DropReason::Threshold,
        };
        self.discard(packet, reason);
    }

    #[inline(always)]
    fn request_report(&self) {
        self.request_report();
    }
}

impl host::Intake for Queues<'_, Arrival> {
    #[inline(always)]
    fn has_room(&self, packet: &Self::Packet) -> bool {
        self.has_room(packet)
    }

    fn has_reserve(&self, packet: &Self::Packet) -> bool {
        let limits = self.limits();
        let stretched = net::Limits {
            packets: limits.packets.saturating_add(host::RESERVE),
            memory: limits.memory.saturating_add(host::RESERVE << 11),
        };
        self.has_room_within(stretched, packet)
    }

    #[inline(always)]
    fn push(&mut self, lane: Lane, packet: Self::Packet, stamp: Stamp) {
        self.push(lane.into(), packet, stamp.arrival.0, stamp.note);
    }
}

impl<P: Departure> host::Outlet for Queues<'_, P> {
    #[inline(always)]
    fn pop(&mut self, lane: Lane) -> Option<Self::Packet> {
        self.pop(lane.into())
    }

    fn over_limit(&self) -> bool {
        self.over_limit()
    }

    #[inline(always)]
    fn wake_at(&mut self, time: Nanos) {
        self.wake_at(time.0);
    }
}
