// SPDX-License-Identifier: GPL-2.0

//! The kernel's packets and queues, made of the standard library.

use dualpi2_core::common::packet::{Frame, Packet, Stamp};
use dualpi2_core::common::platform::Words;
use dualpi2_core::common::queues::{Conntrack, Dequeue, Enqueue, Loss, Queues, Rearrange, RESERVE};
use dualpi2_core::common::units::{Bytes, Nanos};
use dualpi2_core::net::{Account, Limits};
use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::rc::Rc;

pub const MTU: Bytes = Bytes(1514);

/// A frame of `length` bytes, of which only the first are kept.
#[derive(Clone, Debug)]
pub struct Skb {
    pub head: [u8; 128],
    pub length: u32,
    pub protocol: u16,
    pub network_offset: usize,
    pub hash: u32,
    pub mark: u32,
    pub connection_mark: Option<u32>,
    /// The minor number of a priority that names the qdisc.
    pub priority: Option<u16>,
    pub segments: u32,
    pub stamp: Stamp,
    /// For tests to know it by. The qdisc cannot see it.
    pub tag: u32,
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
            mark: 0,
            connection_mark: None,
            priority: None,
            segments: 1,
            stamp: Stamp::default(),
            tag: 0,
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

    /// From the address that is `host` above 192.0.2.0, where it was from 192.0.2.1.
    pub fn sent_by(mut self, host: u16) -> Self {
        self.head[24..26].fill(0);
        self.head[26..30].copy_from_slice(&(0xc000_0200 + u32::from(host)).to_be_bytes());
        let sum = !self.sum(14, 20);
        self.head[24..26].copy_from_slice(&sum.to_be_bytes());
        self
    }

    /// To the address that is `host` above 198.51.100.0.
    pub fn sent_to(mut self, host: u8) -> Self {
        self.head[33] = host;
        let sender = self.host();
        self.sent_by(sender)
    }

    /// With these flags and this offset.
    pub fn fragment(mut self, position: u16) -> Self {
        self.head[20..22].copy_from_slice(&position.to_be_bytes());
        let host = self.host();
        self.sent_by(host)
    }

    pub fn host(&self) -> u16 {
        u16::from_be_bytes([self.head[28], self.head[29]]).wrapping_sub(0x200)
    }

    pub fn port(&self) -> u16 {
        u16::from_be_bytes([self.head[34], self.head[35]])
    }

    pub fn id(&self) -> u16 {
        u16::from_be_bytes([self.head[18], self.head[19]])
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
    fn memory(&self) -> u32 {
        self.length
    }

    fn pkt_len(&self) -> Bytes {
        Bytes(self.length)
    }

    fn is_gso(&self) -> bool {
        self.segments > 1
    }

    fn is_fraglist(&self) -> bool {
        false
    }

    fn segments(&self) -> u32 {
        self.segments
    }

    fn hash_raw(&self) -> u32 {
        self.hash
    }

    fn compute_hash(&mut self) {}

    fn mark(&self) -> u32 {
        self.mark
    }

    fn stamp(&self) -> Stamp {
        self.stamp
    }
}

/// What instances share.
#[derive(Default)]
pub struct Shared {
    words: [Cell<u64>; 31],
    /// What another CPU writes just before the next exchange.
    pub race: Cell<Option<u64>>,
}

impl Words for Shared {
    fn load(&self, index: usize) -> u64 {
        self.words[index].get()
    }

    fn store(&self, index: usize, value: u64) {
        self.words[index].set(value);
    }

    fn compare_exchange(&self, index: usize, old: u64, new: u64) -> u64 {
        let held = self.race.take().unwrap_or(self.load(index));
        self.store(index, if held == old { new } else { held });
        held
    }
}

#[derive(Default)]
pub struct Fifos {
    /// Each with its bytes. They are made as they are needed.
    queues: Vec<(VecDeque<Skb>, u32)>,
    held: (u32, u32),
    class: Option<Account>,
    pub shared: Rc<Shared>,
    /// The inside hosts, by the headers of a packet that comes in for them.
    pub connections: HashMap<[u8; 28], IpAddr>,
    /// The inside host of the connection that every packet carries.
    pub carried: Option<IpAddr>,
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
        self.held.0
    }

    pub fn bytes(&self) -> u32 {
        self.held.1
    }

    fn has_room_with(&self, reserve: u32, skb: &Skb) -> bool {
        let class_has_room = |class: &Account| {
            let limits = Limits {
                packets: class.limits.packets.saturating_add(reserve),
                memory: class.limits.memory.saturating_add(reserve << 11),
            };
            class.has_room(limits, skb.memory())
        };
        self.class.as_ref().is_none_or(class_has_room)
            && (self.limit).is_none_or(|limit| self.count() < limit.saturating_add(reserve))
    }

    pub fn waiting(&self) -> impl Iterator<Item = &Skb> {
        self.queues.iter().flat_map(|fifo| &fifo.0)
    }
}

impl Queues for Fifos {
    type Packet = Skb;

    fn length_of(&self, fifo: usize) -> u32 {
        self.queues.get(fifo).map_or(0, |fifo| fifo.0.len() as u32)
    }

    fn bytes_of(&self, fifo: usize) -> Bytes {
        Bytes(self.queues.get(fifo).map_or(0, |fifo| fifo.1))
    }

    fn head_arrival_of(&self, fifo: usize) -> Option<Nanos> {
        Some(self.queues.get(fifo)?.0.front()?.stamp.arrival)
    }

    fn head_metadata_of(&self, fifo: usize) -> Option<u32> {
        Some(self.queues.get(fifo)?.0.front()?.stamp.metadata)
    }

    fn pop_from(&mut self, fifo: usize) -> Option<Skb> {
        let (packets, bytes) = self.queues.get_mut(fifo)?;
        let skb = packets.pop_front()?;
        *bytes -= skb.length;
        self.held = (self.held.0 - 1, self.held.1 - skb.length);
        if let Some(class) = &mut self.class {
            class.remove(skb.length, skb.memory());
        }
        Some(skb)
    }

    fn qlen(&self) -> u32 {
        self.class.as_ref().map_or(self.held.0, Account::qlen)
    }

    fn backlog(&self) -> Bytes {
        Bytes(self.class.as_ref().map_or(self.held.1, Account::backlog))
    }

    fn shared_words(&self) -> Option<&impl Words> {
        Some(&*self.shared)
    }

    fn discard(&mut self, packet: Skb, loss: Loss) -> Result<(), Skb> {
        if self.sending && self.count() == 0 {
            return Err(packet);
        }
        if let Some(class) = self.class.as_mut().filter(|_| loss != Loss::Redundant) {
            class.count_drops(packet.segments);
        }
        self.dropped.push((packet, loss));
        Ok(())
    }

    fn in_class<R>(&mut self, account: &mut Account, work: impl FnOnce(&mut Self) -> R) -> R {
        self.class = Some(account.clone());
        let result = work(self);
        *account = self.class.take().expect("classes do not nest");
        result
    }

    fn request_report(&self) {
        self.reports.set(self.reports.get() + 1);
    }
}

impl Enqueue for Fifos {
    type Segments = std::iter::RepeatN<Skb>;

    fn minor_by_priority(&self, skb: &Skb) -> Option<u16> {
        skb.priority
    }

    fn has_room(&self, skb: &Skb) -> bool {
        self.has_room_with(0, skb)
    }

    fn could_fit(&self, skb: &Skb) -> bool {
        (self.class.as_ref()).is_none_or(|class| skb.memory() <= class.limits.memory)
    }

    fn has_reserve(&self, skb: &Skb) -> bool {
        self.has_room_with(RESERVE, skb)
    }

    fn split(&mut self, packet: Skb) -> Option<Self::Segments> {
        let (length, count) = (packet.length / packet.segments, packet.segments as usize);
        Some(std::iter::repeat_n(
            Skb {
                length,
                segments: 1,
                ..packet
            },
            count,
        ))
    }

    fn push_to(&mut self, fifo: usize, packet: Skb, stamp: Stamp) {
        self.queues
            .resize_with(self.queues.len().max(fifo + 1), Default::default);
        self.held = (self.held.0 + 1, self.held.1 + packet.length);
        if let Some(class) = &mut self.class {
            class.add(packet.length, packet.memory());
        }
        self.queues[fifo].1 += packet.length;
        self.queues[fifo].0.push_back(Skb { stamp, ..packet });
    }
}

impl Conntrack for Fifos {
    fn original_source(&self, _: &Skb) -> Option<IpAddr> {
        self.carried
    }

    fn translated_destination(&mut self, headers: &[u8; 28]) -> Option<IpAddr> {
        self.connections.get(headers).copied()
    }

    fn carried_mark(&self, packet: &Skb) -> Option<u32> {
        packet.connection_mark
    }

    /// The kselftests try look-ups, against the real conntrack.
    fn connection_mark(&mut self, _: u8, _: [(IpAddr, [u8; 2]); 2]) -> Option<u32> {
        None
    }
}

impl Rearrange for Fifos {
    fn splice(&mut self, from: usize, to: usize) {
        while let Some(skb) = self.pop_from(from) {
            self.push_to(to, skb.clone(), skb.stamp);
        }
    }
}

impl Dequeue for Fifos {
    fn over_limit(&self) -> bool {
        self.class.as_ref().is_some_and(Account::over_limit)
            || self.limit.is_some_and(|limit| self.count() > limit)
    }

    fn wake_at(&mut self, time: Nanos) {
        self.wake = Some(time);
    }
}
