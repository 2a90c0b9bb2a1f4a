// SPDX-License-Identifier: GPL-2.0

//! The steps of a packet's way out, in their order.

use super::Aqm;
use crate::common::fifos::Fifos;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Loss, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::Nanos;
use crate::dualq::departures::External;
use crate::dualq::{Dequeued, DualQ, Verdict};

impl<P: Platform> Aqm<P> {
    /// Takes a DualQ's next packet, with its verdict. The caller's `external` leaves the probabilities unset.
    #[inline(always)]
    pub fn serve<Q: Queues>(
        &mut self,
        dualq: &mut DualQ,
        external: External,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) -> Option<Dequeued<Q::Packet>> {
        #[cfg(feature = "curvy_red")]
        if let Some(red) = &self.slow.config.curvy_red {
            red.observe(dualq, &self.params, now, &fifos.as_ref());
        }
        let external = External {
            virtual_delay: external.virtual_delay,
            signals_classic: external.signals_classic,
            ..self.external(dualq, now, &fifos.as_ref())
        };
        let mut dequeued = dualq.dequeue(&self.params, &external, now, fifos)?;
        #[cfg(feature = "extras")]
        if let Some(limit) = self.slow.config.nqb_limit {
            if (self.slow.nqb).overflows(limit, &dequeued, dualq.frame.times(1), &fifos.as_ref()) {
                dequeued.verdict = Verdict::Drop(Loss::Limit);
            }
        }
        Some(dequeued)
    }

    /// Drops a packet that has left its FIFO, or counts it as sent and gives it back.
    #[inline(always)]
    pub fn finish<Q: Queues>(
        &mut self,
        mut dequeued: Dequeued<Q::Packet>,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        if let Verdict::Drop(loss) = dequeued.verdict {
            if !self.slow.link_control.spares(&dequeued.packet, now) {
                let cb = SkbCb::of(&dequeued.packet);
                dequeued.packet = self.discard(dequeued.packet, cb, loss, queues).err()?;
            }
        }
        self.counters.of_mut(dequeued.queue).forwarded(&dequeued);
        #[cfg(feature = "qprot")]
        if let Some(qprot) = &mut self.slow.qprot {
            let length = dequeued.packet.pkt_len();
            qprot.meter.sent(now, length, queues.qlen() != 0);
        }
        #[cfg(feature = "extras")]
        if let Some(histogram) = &mut self.slow.histogram {
            histogram.record(dequeued.queue, dequeued.sojourn, dequeued.packet.segments());
        }
        Some(dequeued.packet)
    }
}
