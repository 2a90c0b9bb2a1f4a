// SPDX-License-Identifier: GPL-2.0

//! The rate limiter, of the shaper and of each class.

use crate::common::bucket::TokenBucket;
use crate::common::link_layer::LinkLayer;
use crate::common::packet::Packet;
use crate::common::units::{Bytes, Nanos, NsPerByte};

/// The least time between two wake-ups, each of which costs more than many packets do.
pub const TICK: Nanos = Nanos::from_micros(100);

/// The link that a limiter stands in for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// Bytes per second, or zero for no limit.
    pub rate: u64,
    /// What each packet takes of that.
    pub layer: LinkLayer,
    /// Whether packets have already crossed the link, so that dropped ones count too.
    pub ingress: bool,
    /// Whether the rate is for all of the device's transmit queues together.
    pub shared: bool,
    /// How much of the link's time may wait.
    pub limit_time: Option<Nanos>,
}

/// Is owed the link's time for each packet, and lets the next packet go when that is paid.
#[derive(Clone, Debug, Default)]
pub struct Limiter {
    layer: LinkLayer,
    /// Zero for no limit.
    ns_per_byte: NsPerByte,
    bucket: TokenBucket,
    /// The part of a nanosecond that the bucket leaves out.
    fraction: u32,
}

impl Limiter {
    /// The bytes that a packet takes of the rate.
    #[inline]
    pub fn wire_size(&self, packet: &impl Packet) -> Bytes {
        self.layer.wire_size(packet)
    }

    /// The rate.
    #[inline]
    pub fn ns_per_byte(&self) -> NsPerByte {
        self.ns_per_byte
    }

    /// Changes the settings. The rest of the packet now on the link goes at the new rate.
    #[inline(never)]
    pub fn set_link(&mut self, link: Link, now: Nanos) {
        let new = match link.rate {
            0 => NsPerByte(0),
            rate => NsPerByte::from_rate(rate),
        };
        let rest = new.convert(self.bucket.owed(now), self.ns_per_byte);
        if new != self.ns_per_byte {
            self.bucket.paid_at = self.bucket.paid_at.min(now).plus(rest);
        }
        (self.layer, self.ns_per_byte) = (link.layer, new);
    }

    /// When the next packet may go.
    #[inline]
    pub fn next(&self) -> Nanos {
        self.bucket.paid_at
    }

    /// Gives up any credit from before `time`.
    #[inline]
    pub fn hold_until(&mut self, time: Nanos) {
        self.bucket.paid_at = self.bucket.paid_at.max(time);
    }

    /// Accounts for bytes on the wire, and returns their time. Credit from before `earliest` is lost.
    #[inline]
    pub fn charge(&mut self, size: Bytes, earliest: Nanos) -> Nanos {
        let exact = self.ns_per_byte.0.saturating_mul(size.into());
        let exact = exact.saturating_add(self.fraction.into());
        self.fraction = exact as u32 & ((1 << NsPerByte::SHIFT) - 1);
        let time = Nanos(exact >> NsPerByte::SHIFT);
        self.bucket.take(time, earliest);
        time
    }
}
