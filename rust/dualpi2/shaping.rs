// SPDX-License-Identifier: GPL-2.0

//! Puts the shaper around the queues.

use super::{DualPi2, OWN_FIFOS};
use crate::aqm::LinkHints;
use crate::common::fifos::Fifos;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::Queues;
use crate::common::units::Nanos;
use crate::sched::limiter::Link;

impl<P: Platform> DualPi2<P> {
    /// Gives the shaper its link, and tells the queues what follows from that.
    #[inline(never)]
    pub(super) fn set_link(&mut self, link: Option<Link>, now: Nanos) {
        let slow = &mut *self.queueing.single.aqm.slow;
        let Some((shaper, link)) = self.shaper.as_mut().zip(link) else {
            return (slow.link, slow.dropped_on_wire) = Default::default();
        };
        shaper.set_link(link, now);
        let rate = shaper.limiter().ns_per_byte();
        slow.link = LinkHints {
            ns_per_byte: Some(rate),
            max_unsplit_gso: shaper.max_unsplit_gso(),
            max_backlog: link.limit_time.map(|time| rate.bytes_in(time)),
            ingress: link.ingress.then_some(link.layer),
        };
    }

    pub(super) fn before_enqueue(&mut self, now: Nanos, queues: &impl Queues) {
        if let (Some(shaper), 0) = (&mut self.shaper, queues.qlen()) {
            shaper.wake(&mut self.queueing.single.aqm.slow.dropped_on_wire, now);
        }
        #[cfg(feature = "shared")]
        self.share_p_prime(now, queues);
    }

    /// When to try again, if the next packet may not go yet.
    pub(super) fn blocked_until(&mut self, now: Nanos, queues: &impl Queues) -> Option<Nanos> {
        self.follow_siblings(now, queues);
        let time = self.shaper.as_mut()?.blocked_until(now, queues);
        #[cfg(feature = "shared")]
        if time.is_none() {
            self.share_p_prime(now, queues);
        }
        time
    }

    /// Accounts for a packet that is sent.
    pub(super) fn charge(&mut self, packet: &impl Packet, now: Nanos) {
        if let Some(shaper) = &mut self.shaper {
            let unpaid_drops = &mut self.queueing.single.aqm.slow.dropped_on_wire;
            shaper.sent(packet, unpaid_drops, now);
        }
    }

    #[cfg(feature = "shared")]
    pub(super) fn take_shared_rate(&mut self, now: Nanos, queues: &impl Queues) {
        let Some(shaper) = self.shaper.as_ref().filter(|it| it.shared.is_some()) else {
            return;
        };
        let link = &shaper.link;
        let shared = queues
            .shared_words()
            .and_then(crate::sched::shared_link::rate);
        if let Some(rate) = shared.filter(|&rate| rate != link.rate) {
            self.set_link(Some(Link { rate, ..*link }), now);
            self.settings
                .0
                .set(&crate::uapi::dualpi2::BANDWIDTH, rate as i64);
        }
    }

    /// Makes any due update, and exchanges p′ with the other transmit queues. One flow's p′ is
    /// nothing to the flows on other queues, so flow queueing does not.
    #[cfg(feature = "shared")]
    pub(super) fn share_p_prime(&mut self, now: Nanos, queues: &impl Queues) {
        let shared = self
            .shaper
            .as_mut()
            .and_then(|shaper| shaper.shared.as_mut());
        let single = &mut self.queueing.single;
        if let (Some(shared), None) = (shared, &self.leaves) {
            if let Some(words) = queues
                .shared_words()
                .filter(|_| single.dualq.controller.is_due(now))
            {
                single.update(now, &Fifos::of(OWN_FIFOS, queues));
                let (own, tupdate) = (
                    single.dualq.controller.p_prime(),
                    single.aqm.params.pi2.tupdate,
                );
                single.aqm.slow.min_p = shared.exchange(words, own, tupdate, now);
            }
        }
    }
}
