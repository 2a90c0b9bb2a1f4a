// SPDX-License-Identifier: GPL-2.0

//! A host for the algorithms, made of the standard library.

use dualpi2_core::aqm::packet::{Frame, Packet, Stamp};
use dualpi2_core::aqm::queues::{Dequeue, Enqueue, Loss, PerQueue, Queue, Queues, RESERVE};
use dualpi2_core::aqm::units::{Bytes, Nanos};
use std::cell::Cell;
use std::collections::VecDeque;

pub const MTU: Bytes = Bytes(1514);

/// A frame of `length` bytes, of which only the first are kept.
#[derive(Clone, Debug)]
pub struct Skb {
    pub head: [u8; 128],
    pub length: u32,
    pub protocol: u16,
    pub network_offset: usize,
    pub hash: u32,
    pub stamp: Stamp,
}

impl Skb {
    /// Any bytes, as an Ethernet frame.
    pub fn raw(bytes: &[u8]) -> Self {
        let mut head = [0; 128];
        head.iter_mut()
            .zip(bytes)
            .for_each(|(to, from)| *to = *from);
        let protocol = u16::from_be_bytes([head[12], head[13]]);
        Self {
            head,
            length: bytes.len().min(head.len()) as u32,
            protocol,
            network_offset: 14,
            hash: 0,
            stamp: Stamp::default(),
        }
    }

    /// UDP over IPv4, never to be fragmented.
    pub fn udp(traffic_class: u8, port: u16, id: u16, length: u32) -> Self {
        let words = [
            0x0800,
            0x4500 | u16::from(traffic_class),
            length as u16 - 14,
            id,
            0x4000,
            0x4011,
            0,
            0xc000,
            0x0201,
            0xc633,
            0x6401,
            port,
        ];
        let mut skb = Self {
            length,
            ..Self::raw(&[&[0; 12][..], &words.map(u16::to_be_bytes).concat()].concat())
        };
        let sum = !skb.sum(14, 20);
        skb.head[24..26].copy_from_slice(&sum.to_be_bytes());
        skb
    }

    /// The one's-complement sum, which is 0xffff over a sound IPv4 header.
    pub fn sum(&self, offset: usize, length: usize) -> u16 {
        let sum: u32 = self.head[offset..offset + length]
            .chunks(2)
            .map(|pair| u32::from(pair[0]) * 256 + u32::from(pair[1]))
            .sum();
        if sum == 0 {
            0
        } else {
            ((sum - 1) % 0xffff + 1) as u16
        }
    }

    pub fn is_marked(&self) -> bool {
        self.head[15] & 3 == 3
    }
}

impl Frame for Skb {
    fn protocol(&self) -> u16 {
        self.protocol
    }

    fn network_offset(&self) -> usize {
        self.network_offset
    }

    fn size(&self) -> usize {
        self.length as usize
    }

    fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.read_linear(offset)
    }

    fn read_linear<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.head[..self.size().min(self.head.len())]
            .get(offset..)?
            .first_chunk()
            .copied()
    }

    fn modify<const N: usize>(&mut self, offset: usize) -> Option<&mut [u8; N]> {
        self.read_linear::<N>(offset)?;
        self.head[offset..].first_chunk_mut()
    }

    fn forget_checksum(&mut self) {}
}

impl Packet for Skb {
    fn charge(&self) -> Bytes {
        Bytes(self.length)
    }

    fn segments(&self) -> u32 {
        1
    }

    fn flow_hash(&self) -> u32 {
        self.hash
    }

    fn stamp(&self) -> Stamp {
        self.stamp
    }
}

#[derive(Default)]
pub struct Fifos {
    pub queues: PerQueue<VecDeque<Skb>>,
    bytes: PerQueue<u32>,
    pub limit: Option<u32>,
    /// Whether a packet is being dequeued, and so the last cannot be dropped.
    pub sending: bool,
    pub dropped: Vec<(Skb, Loss)>,
    pub wake: Option<Nanos>,
    pub reports: Cell<u32>,
}

impl Fifos {
    /// Runs a dequeue.
    pub fn send(&mut self, dequeue: impl FnOnce(&mut Self) -> Option<Skb>) -> Option<Skb> {
        self.sending = true;
        let skb = dequeue(self);
        self.sending = false;
        skb
    }

    pub fn count(&self) -> u32 {
        self.length(Queue::L) + self.length(Queue::Classic)
    }
}

impl Queues for Fifos {
    type Packet = Skb;

    fn length(&self, queue: Queue) -> u32 {
        self.queues.of(queue).len() as u32
    }

    fn bytes(&self, queue: Queue) -> Bytes {
        Bytes(*self.bytes.of(queue))
    }

    fn head_arrival(&self, queue: Queue) -> Option<Nanos> {
        self.queues.of(queue).front().map(|skb| skb.stamp.arrival)
    }

    fn backlog(&self) -> Bytes {
        Bytes(self.bytes.0.iter().sum())
    }

    fn mtu(&self) -> Bytes {
        MTU
    }

    fn discard(&mut self, packet: Skb, loss: Loss) -> Result<(), Skb> {
        if self.sending && self.is_empty() {
            return Err(packet);
        }
        self.dropped.push((packet, loss));
        Ok(())
    }

    fn request_report(&self) {
        self.reports.set(self.reports.get() + 1);
    }
}

impl Enqueue for Fifos {
    fn has_room(&self, _: &Skb) -> bool {
        self.limit.is_none_or(|limit| self.count() < limit)
    }

    fn has_reserve(&self, _: &Skb) -> bool {
        self.limit
            .is_none_or(|limit| self.count() < limit.saturating_add(RESERVE))
    }

    fn push(&mut self, queue: Queue, packet: Skb, stamp: Stamp) {
        *self.bytes.of_mut(queue) += packet.length;
        self.queues.of_mut(queue).push_back(Skb { stamp, ..packet });
    }
}

impl Dequeue for Fifos {
    fn pop(&mut self, queue: Queue) -> Option<Skb> {
        self.queues
            .of_mut(queue)
            .pop_front()
            .inspect(|skb| *self.bytes.of_mut(queue) -= skb.length)
    }

    fn over_limit(&self) -> bool {
        self.limit.is_some_and(|limit| self.count() > limit)
    }

    fn wake_at(&mut self, time: Nanos) {
        self.wake = Some(time);
    }
}
