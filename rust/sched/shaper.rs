// SPDX-License-Identifier: GPL-2.0

//! Says when a qdisc may send, by a [`Limiter`] and the timer that serves it.

use super::limiter::{Limiter, Link, TICK};
use crate::common::packet::Packet;
use crate::common::queues::Queues;
use crate::common::units::{Bytes, Nanos};

/// How much of a late timer is made up for. More would reach the next hop as a burst.
const CATCH_UP: Nanos = Nanos::from_micros(1000);
/// A GSO packet that takes the link no longer than this does L no harm: it is a quarter of L's usual threshold.
const MAX_GSO_TIME: Nanos = Nanos::from_micros(250);
/// The link's time that is still to be charged for drops on ingress, at most. A flood's would slow the
/// link long after it. One dequeue can drop all that a flow's controller has overlooked, which is CoDel's interval.
const MAX_UNPAID_DROPS: Nanos = Nanos::from_micros(100_000);

/// The state.
#[derive(Clone, Debug, Default)]
pub struct Shaper {
    /// The settings.
    pub link: Link,
    limiter: Limiter,
    /// The last wake-up that was asked for.
    alarm: Nanos,
    /// By how much [`TICK`] put that wake-up off.
    postponed: Nanos,
    /// This instance's part in a shared link.
    #[cfg(feature = "shared")]
    pub shared: Option<super::shared_link::SharedLink>,
}

impl Shaper {
    /// The rate limiter.
    #[inline]
    pub fn limiter(&self) -> &Limiter {
        &self.limiter
    }

    /// The largest GSO packet that delays no other packet noticeably.
    pub fn max_unsplit_gso(&self) -> Bytes {
        self.limiter.ns_per_byte().bytes_in(MAX_GSO_TIME)
    }

    /// Changes the settings.
    pub fn set_link(&mut self, link: Link, now: Nanos) {
        let old = self.limiter.ns_per_byte();
        self.link = link;
        self.limiter.set_link(link, now);
        if self.limiter.ns_per_byte() != old {
            self.alarm = Nanos::ZERO;
        }
        #[cfg(feature = "shared")]
        match link.shared {
            true => (self.shared.get_or_insert_default()).convert(old, self.limiter.ns_per_byte()),
            false => self.shared = None,
        }
    }

    /// Must come before an arrival to an empty qdisc: an idle link earns no credit, and owes for no drops.
    #[inline]
    pub fn wake(&mut self, unpaid_drops: &mut Bytes, now: Nanos) {
        if self.limiter.next() < now {
            self.limiter.hold_until(now);
            *unpaid_drops = Bytes(0);
        }
    }

    /// Credit from before this time is lost.
    #[inline]
    fn earliest(&self, now: Nanos) -> Nanos {
        now.since(CATCH_UP.plus(self.postponed))
    }

    /// When to try again, if the next packet may not go yet. All that is due by then goes at once.
    #[inline]
    pub fn blocked_until(&mut self, now: Nanos, queues: &impl Queues) -> Option<Nanos> {
        #[cfg(feature = "shared")]
        if self.shared.is_some() {
            let (rate, earliest) = (self.limiter.ns_per_byte(), self.earliest(now));
            let booked =
                (self.shared.as_mut()).and_then(|shared| shared.book(rate, earliest, queues));
            self.limiter.hold_until(booked.unwrap_or_default());
        }
        let next = self.limiter.next();
        if next <= now {
            return None;
        }
        self.alarm = next.max(match self.alarm > now {
            true => self.alarm,
            false => self.alarm.plus(TICK),
        });
        self.postponed = self.alarm.since(next);
        Some(self.alarm)
    }

    /// Accounts for a packet that is sent, and for a part of the bytes that were dropped on ingress.
    #[inline]
    pub fn sent(&mut self, packet: &impl Packet, unpaid_drops: &mut Bytes, now: Nanos) {
        let mut size = self.limiter.wire_size(packet);
        if *unpaid_drops != Bytes(0) {
            // Drops take at most a third of the link, as in CAKE, or a flood would stop it altogether.
            let owed = (self.limiter.ns_per_byte().bytes_in(MAX_UNPAID_DROPS)).min(*unpaid_drops);
            let instalment = owed.min(Bytes(size.0 >> 1));
            (*unpaid_drops, size) = (owed.less(instalment), size.plus(instalment));
        }
        let time = self.limiter.charge(size, self.earliest(now));
        #[cfg(feature = "shared")]
        if let Some(shared) = &mut self.shared {
            shared.spend(time, size);
        }
    }
}
