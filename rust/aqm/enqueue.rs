// SPDX-License-Identifier: GPL-2.0

//! The steps of a packet's way in, in their order.

use super::{Aqm, Splitting};
use crate::common::fifos::Fifos;
use crate::common::header::{clear_dscp, Ip};
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Enqueue, Loss, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{count, Bytes, Nanos, Probability};
use crate::dualq::{DualQ, Verdict};

impl<P: Platform> Aqm<P> {
    /// The largest GSO packet that [`Splitting::Auto`] can leave whole.
    #[inline]
    fn max_unsplit_gso(&self) -> Bytes {
        match self.slow.config.splitting {
            Splitting::Auto => self.slow.link.max_unsplit_gso,
            _ => Bytes(0),
        }
    }

    /// Whether a GSO packet must be split. A small one stays whole if none of its segments is due a
    /// signal. Otherwise each segment is tested at enqueue, with the same chance as any packet.
    pub fn must_split<Q: Queues>(
        &mut self,
        dualq: &mut DualQ,
        packet: &Q::Packet,
        cb: &mut SkbCb,
        now: Nanos,
        fifos: &Fifos<&Q>,
    ) -> bool {
        if packet.is_fraglist() || packet.pkt_len() > self.max_unsplit_gso() {
            return packet.is_fraglist() || self.slow.config.splitting != Splitting::Never;
        }
        *cb = cb.tested_at_enqueue();
        let p_prime = dualq.p_prime_for(cb.queue(), &self.external(dualq, now, fifos), fifos);
        let skips = (dualq.signaller).skips(&self.params.coupling, *cb, p_prime, packet.segments());
        if skips {
            *cb = cb.gso_tested();
        }
        !skips
    }

    /// Applies queue protection, which can move the packet to Classic or have it dropped.
    #[inline]
    pub fn protect<Q: Queues>(
        &mut self,
        dualq: &DualQ,
        packet: &Q::Packet,
        cb: &mut SkbCb,
        now: Nanos,
        fifos: &Fifos<&Q>,
    ) -> Result<(), Loss> {
        #[cfg(feature = "qprot")]
        if self.slow.qprot.is_some() && cb.queue() == crate::common::queues::Queue::L {
            let rate = self.slow.link.ns_per_byte;
            let conditions = crate::qprot::Conditions::of(dualq, &self.params, rate, now, fifos);
            if let Some(qprot) = &mut self.slow.qprot {
                return qprot
                    .screen(packet, cb.is_trusted(), &conditions, now)
                    .apply(cb);
            }
        }
        Ok(())
    }

    /// Whether one more full frame would pass `limit_time`; two frames always fit. Asking this for
    /// a packet of any size keeps the limit from favouring small ones (RFC 9332 A.1).
    #[inline]
    pub fn is_too_deep(&self, dualq: &DualQ, fifos: &Fifos<&impl Queues>) -> bool {
        self.slow.link.max_backlog.is_some_and(|max_backlog| {
            let (backlog, frame) = (fifos.backlog(), dualq.frame.times(1));
            backlog.plus(frame) > max_backlog && backlog > frame
        })
    }

    /// Tests the limits (RFC 9332 figure 3, line 2), and then p′ if that applies at enqueue.
    #[inline]
    pub fn screen<Q: Enqueue>(
        &mut self,
        dualq: &mut DualQ,
        packet: &mut Q::Packet,
        cb: &mut SkbCb,
        now: Nanos,
        fifos: &Fifos<&Q>,
    ) -> Result<(), Loss> {
        let has_room = !self.is_too_deep(dualq, fifos) && fifos.queues.has_room(packet);
        if !(has_room
            || (fifos.queues.has_reserve(packet) && self.slow.link_control.spares(packet, now)))
        {
            Err(Loss::Limit)
        } else if (self.slow.config.drops_early || cb.is_tested_at_enqueue()) && !cb.is_gso_tested()
        {
            self.signal_early(dualq, packet, cb, now, fifos)
        } else {
            Ok(())
        }
    }

    #[inline(never)]
    fn signal_early<Q: Queues>(
        &mut self,
        dualq: &mut DualQ,
        packet: &mut Q::Packet,
        cb: &mut SkbCb,
        now: Nanos,
        fifos: &Fifos<&Q>,
    ) -> Result<(), Loss> {
        *cb = cb.tested_at_enqueue();
        let p_prime = dualq.p_prime_for(cb.queue(), &self.external(dualq, now, fifos), fifos);
        match dualq.signal(&self.params, packet, *cb, p_prime, Probability::NEVER) {
            Verdict::Drop(loss) if !self.slow.link_control.spares(packet, now) => return Err(loss),
            Verdict::Marked(cause) => {
                let counters = self.counters.of_mut(cb.queue());
                counters.marked(cause, packet.segments());
                *cb = cb.marked_at_enqueue();
            }
            _ => {}
        }
        Ok(())
    }

    /// Drops an arrival that one of the steps above has refused.
    pub fn refuse<Q: Queues>(&mut self, packet: Q::Packet, cb: SkbCb, loss: Loss, queues: &mut Q) {
        let counters = self.counters.of_mut(cb.queue());
        count(&mut counters.other_arrivals, packet.segments());
        // Only a dequeue is ever given a packet back.
        let _ = self.discard(packet, cb, loss, queues);
    }

    /// Queues an arrival that has passed them. A queue that `is_short` counts as within `Th_len`.
    #[inline]
    pub fn accept<Q: Enqueue>(
        &mut self,
        dualq: &mut DualQ,
        mut packet: Q::Packet,
        cb: SkbCb,
        is_short: bool,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) {
        if let Some(ip) = self.slow.config.washes.then(|| Ip::find(&packet)).flatten() {
            clear_dscp(&mut packet, ip);
        }
        let counters = self.counters.of_mut(cb.queue());
        count(
            &mut counters.other_arrivals,
            packet.segments().saturating_sub(1),
        );
        self.count_queued(cb, fifos.queues.qlen());
        dualq.enqueue(&self.params, packet, cb, is_short, now, fifos);
    }

    #[inline(always)]
    pub(super) fn count_queued(&mut self, cb: SkbCb, qlen: u32) {
        count(&mut self.counters.of_mut(cb.queue()).queued, 1u8);
        if qlen > self.max_qlen {
            self.max_qlen = qlen;
        }
    }
}
