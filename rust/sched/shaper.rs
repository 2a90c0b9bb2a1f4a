// SPDX-License-Identifier: GPL-2.0

//! Paces departures to a configured rate.

use super::shared_link::{self, Account, SLICE};
use crate::common::bucket::TokenBucket;
use crate::common::packet::Packet;
use crate::common::queues::Queues;
use crate::common::units::{Bytes, Nanos, Pace, Probability};

/// How much of a late timer is made up for. More would reach the next hop as a burst.
const CATCH_UP: Nanos = Nanos::from_micros(1000);

/// The least time between two wake-ups, each of which costs more than many packets do.
pub const TICK: Nanos = Nanos::from_micros(100);
/// An aggregate that takes the link no longer than this does L no harm.
const HARMLESS: Nanos = Nanos::from_micros(250);

/// How the link cuts packets up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Not at all.
    Plain,
    /// 48 bytes to each cell of 53.
    Atm,
    /// One byte more for every 64.
    Ptm,
}

/// The link that the shaper stands in for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// Bytes per second.
    pub rate: u64,
    /// Added to the size from the network header on; without it, the kernel's length counts.
    pub overhead: Option<i32>,
    /// Whether the overhead is added to the kernel's length instead.
    pub raw: bool,
    /// The least size of a packet, after overhead.
    pub mpu: u32,
    /// The framing.
    pub framing: Framing,
    /// Whether packets have already crossed the link, so that dropped ones count too.
    pub ingress: bool,
    /// Whether the rate is for all of the device's transmit queues together.
    pub shared: bool,
    /// How much of its time may wait, or zero for any.
    pub buffer: Nanos,
}

impl Link {
    /// No shaping.
    pub const UNLIMITED: Self = Self {
        rate: 0,
        overhead: None,
        raw: false,
        mpu: 0,
        framing: Framing::Plain,
        ingress: false,
        shared: false,
        buffer: Nanos::ZERO,
    };

    /// The bytes that a packet takes on the link.
    #[inline]
    pub fn wire_size(&self, packet: &impl Packet) -> Bytes {
        let each = self.frame_size(packet.segment_size(), || packet.network_offset());
        Bytes(each.0.saturating_mul(packet.segments().max(1)))
    }

    /// The same for one frame of this length, with its network header at an offset.
    #[inline]
    pub fn frame_size(
        &self,
        Bytes(mut size): Bytes,
        network_offset: impl FnOnce() -> usize,
    ) -> Bytes {
        if let Some(overhead) = self.overhead {
            if !self.raw {
                size = size.saturating_sub(network_offset() as u32);
            }
            size = size.saturating_add_signed(overhead);
        }
        size = size.max(self.mpu);
        Bytes(match self.framing {
            Framing::Plain => size,
            Framing::Atm => size.div_ceil(48).saturating_mul(53),
            Framing::Ptm => size.saturating_add(size.div_ceil(64)),
        })
    }
}

/// Says when the next packet may go.
#[derive(Clone, Debug)]
pub struct Shaper {
    link: Link,
    pace: Pace,
    /// Is owed the link's time for each packet, and lets the next one go when that is paid.
    bucket: TokenBucket,
    /// The part of a nanosecond that it leaves out.
    fraction: u64,
    unpaid_drops: Bytes,
    /// The last wake-up that was asked for.
    alarm: Nanos,
    /// [`CATCH_UP`], and by how much that wake-up was put off.
    catch_up: Nanos,
    /// The bytes of [`HARMLESS`].
    harmless: Bytes,
    /// The bytes of a [`SLICE`].
    slice: Bytes,
    /// The bytes of [`Link::buffer`].
    buffer: Bytes,
    /// The size of the last packet, as the next is likely to have it.
    last_size: Bytes,
    account: Account,
}

impl Default for Shaper {
    fn default() -> Self {
        Self {
            link: Link::UNLIMITED,
            pace: Pace(0),
            bucket: TokenBucket::default(),
            fraction: 0,
            unpaid_drops: Bytes(0),
            alarm: Nanos::ZERO,
            catch_up: CATCH_UP,
            harmless: Bytes(0),
            slice: Bytes(0),
            buffer: Bytes(u32::MAX),
            last_size: Bytes(0),
            account: Account::default(),
        }
    }
}

impl Shaper {
    /// The settings.
    pub fn link(&self) -> Link {
        self.link
    }

    /// The pace.
    pub fn pace(&self) -> Pace {
        self.pace
    }

    /// The largest aggregate that holds up no other packet noticeably.
    #[inline]
    pub fn harmless(&self) -> Bytes {
        self.harmless
    }

    /// Whether one more full frame would pass `limit_time`; two always fit. Asking
    /// that for any packet keeps the limit from favouring small ones (RFC 9332 appendix A.1).
    #[inline(always)]
    pub fn is_full(&self, backlog: Bytes, frame: Bytes) -> bool {
        backlog.plus(frame) > self.buffer && backlog > frame
    }

    /// Changes the settings. The rest of the packet now on the link goes at the new rate.
    #[inline(never)]
    pub fn set_link(&mut self, link: Link, now: Nanos) {
        let pace = Pace::from_rate(link.rate);
        if pace != self.pace {
            self.bucket.paid_at = self
                .bucket
                .paid_at
                .min(now)
                .plus(pace.convert(self.bucket.owed(now), self.pace));
            self.account.convert(self.pace, pace);
            self.alarm = Nanos::ZERO;
        }
        if link.shared != self.link.shared {
            self.account = Account::default();
        }
        (self.link, self.pace) = (link, pace);
        (self.harmless, self.slice) = (pace.bytes_in(HARMLESS), pace.bytes_in(SLICE));
        self.buffer = match link.buffer == Nanos::ZERO {
            true => Bytes(u32::MAX),
            false => pace.bytes_in(link.buffer),
        };
    }

    /// Gives a shared link the rate that is set here.
    pub fn lead_siblings(&self, now: Nanos, queues: &impl Queues) {
        if let (true, Some(words)) = (self.link.shared, queues.shared_words()) {
            shared_link::set_rate(words, self.link.rate, now);
        }
    }

    /// Takes over a shared link's rate, if that was changed elsewhere.
    #[inline(always)]
    pub fn follow_siblings(&mut self, now: Nanos, queues: &impl Queues) {
        let words = queues.shared_words().filter(|_| self.link.shared);
        match words.and_then(shared_link::rate) {
            Some(rate) if rate != self.link.rate => self.set_link(Link { rate, ..self.link }, now),
            _ => {}
        }
    }

    /// Offers a shared link the probability of an update, which comes every `period`.
    pub fn share_probability(
        &mut self,
        own: Probability,
        period: Nanos,
        now: Nanos,
        queues: &impl Queues,
    ) {
        if let (true, Some(words)) = (self.link.shared, queues.shared_words()) {
            self.account.exchange(words, own, period, now);
        }
    }

    /// The base probability of a shared link, if it is another instance's.
    #[inline]
    pub fn borrowed_probability(&self) -> Probability {
        self.account.borrowed
    }

    /// An idle link earns no credit.
    #[inline]
    pub fn wake(&mut self, now: Nanos) {
        if self.bucket.paid_at < now {
            (self.bucket.paid_at, self.unpaid_drops) = (now, Bytes(0));
        }
    }

    /// When to try again, if the next packet may not go yet. All that is due by then goes at once.
    #[inline(always)]
    pub fn blocked_until(&mut self, now: Nanos, queues: &impl Queues) -> Option<Nanos> {
        if self.link.shared {
            self.take_turn(now, queues);
        }
        let next = self.bucket.paid_at;
        if next <= now {
            return None;
        }
        let earliest = match self.alarm > now {
            true => self.alarm,
            false => self.alarm.plus(TICK),
        };
        self.alarm = next.max(earliest);
        self.catch_up = CATCH_UP.plus(self.alarm.since(next));
        Some(self.alarm)
    }

    #[inline(never)]
    fn take_turn(&mut self, now: Nanos, queues: &impl Queues) {
        self.follow_siblings(now, queues);
        if let (true, Some(words)) = (self.account.needs_slice(), queues.shared_words()) {
            let bytes = queues.backlog().min(self.slice.max(self.last_size));
            let start =
                self.account
                    .book(words, self.pace.time_for(bytes), now.since(self.catch_up));
            self.bucket.paid_at = self.bucket.paid_at.max(start);
        }
    }

    /// Accounts for a packet that is sent.
    #[inline]
    pub fn sent(&mut self, packet: &impl Packet, now: Nanos) {
        let mut size = self.link.wire_size(packet);
        if self.unpaid_drops.0 != 0 {
            // Drops take at most a third of the link, or a flood would stop it altogether.
            let instalment = self.unpaid_drops.min(Bytes(size.0 >> 1));
            self.unpaid_drops = self.unpaid_drops.less(instalment);
            size = size.plus(instalment);
        }
        let time = self
            .pace
            .0
            .saturating_mul(size.into())
            .saturating_add(self.fraction);
        self.fraction = time & ((1 << Pace::SHIFT) - 1);
        let time = Nanos(time >> Pace::SHIFT);
        self.bucket.take(time, now.since(self.catch_up));
        if self.link.shared {
            self.account.spend(time);
            self.last_size = size;
        }
    }

    /// Accounts for a packet that is dropped.
    pub fn dropped(&mut self, wire_size: Bytes) {
        const MOST_OWED: Bytes = Bytes(1 << 16);
        if self.link.ingress {
            self.unpaid_drops = self.unpaid_drops.plus(wire_size).min(MOST_OWED);
        }
    }
}
