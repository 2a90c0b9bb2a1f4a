// SPDX-License-Identifier: GPL-2.0

//! One DualQ for all traffic, as RFC 9332 has it. No address or port is looked at, short of `qprot`.

use super::classifier::Class;
use super::Aqm;
use crate::common::fifos::Fifos;
use crate::common::header::Ip;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Dequeue, Enqueue, Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::Nanos;
use crate::dualq::departures::External;
use crate::dualq::{DualQ, Verdict};

/// The DualQ, and what surrounds it.
#[allow(missing_docs)]
pub struct Single<P: Platform> {
    pub dualq: DualQ,
    pub aqm: Aqm<P>,
}

impl<P: Platform> Single<P> {
    /// Brings the controller up to date. This must come before any change to the FIFOs.
    #[inline(never)]
    pub fn update(&mut self, now: Nanos, fifos: &Fifos<&impl Queues>) {
        if self.dualq.controller.is_due(now) {
            let min_target = self.aqm.min_target(self.dualq.frame, now, fifos.queues);
            (self.aqm).update(&mut self.dualq, min_target, Nanos::ZERO, now, fifos);
        }
    }

    /// Queues or drops a packet, which a filter or its priority may have put in a `class`.
    #[inline(never)]
    pub fn enqueue<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        class: Option<Class>,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) {
        let mut cb = self.aqm.classifier.classify(Ip::find(&packet), class);
        self.update(now, &fifos.as_ref());
        if packet.is_gso()
            && (self.aqm).must_split(&mut self.dualq, &packet, &mut cb, now, &fifos.as_ref())
        {
            for segment in fifos.queues.split(packet).into_iter().flatten() {
                self.admit(segment, cb, now, fifos);
            }
        } else {
            self.admit(packet, cb, now, fifos);
        }
    }

    #[inline(never)]
    fn admit<Q: Enqueue>(
        &mut self,
        mut packet: Q::Packet,
        mut cb: SkbCb,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) {
        let (Self { aqm, dualq }, queued) = (self, fifos.as_ref());
        let protected = aqm.protect(dualq, &packet, &mut cb, now, &queued);
        match protected.and_then(|()| aqm.screen(dualq, &mut packet, &mut cb, now, &queued)) {
            Ok(()) => aqm.accept(dualq, packet, cb, false, now, fifos),
            Err(loss) => aqm.refuse(packet, cb, loss, fifos.queues),
        }
    }

    /// Takes the next packet to send. A parent that serves L early gives the wait that this spares.
    #[inline(never)]
    pub fn dequeue<Q: Dequeue>(
        &mut self,
        virtual_delay: Option<Nanos>,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) -> Option<Q::Packet> {
        self.update(now, &fifos.as_ref());
        let external = External {
            virtual_delay,
            ..External::NONE
        };
        loop {
            let dequeued = self.aqm.serve(&mut self.dualq, external, now, fifos)?;
            if let Some(packet) = self.aqm.finish(dequeued, now, fifos.queues) {
                return Some(packet);
            }
        }
    }

    /// As [`Single::enqueue`], but faster. It is only for settings that all concern the DualQ itself.
    #[inline(always)]
    pub fn enqueue_plain<Q: Enqueue>(
        &mut self,
        packet: Q::Packet,
        class: Option<Class>,
        now: Nanos,
        mut fifos: Fifos<&mut Q>,
    ) {
        let is_ordinary = class.is_none() && !packet.is_gso() && !self.dualq.controller.is_due(now);
        if is_ordinary && fifos.queues.has_room(&packet) {
            let classify = |ip| Some(self.aqm.classifier.by_ecn(ip));
            if let Some(cb) = Ip::find_linear(&packet, classify) {
                let qlen = fifos.queues.qlen();
                (self.dualq).enqueue(&self.aqm.params, packet, cb, false, now, &mut fifos);
                return self.aqm.count_queued(cb, qlen);
            }
        }
        fifos.out_of_line(move |fifos| self.enqueue(packet, class, now, fifos));
    }

    /// As [`Single::dequeue`], for the same settings.
    #[inline(always)]
    pub fn dequeue_plain<Q: Dequeue>(
        &mut self,
        virtual_delay: Option<Nanos>,
        now: Nanos,
        mut fifos: Fifos<&mut Q>,
    ) -> Option<Q::Packet> {
        if self.dualq.controller.is_due(now) {
            return fifos.out_of_line(move |fifos| self.dequeue(virtual_delay, now, fifos));
        }
        let external = External {
            virtual_delay,
            ..External::NONE
        };
        let dequeued = (self.dualq).dequeue(&self.aqm.params, &external, now, &mut fifos)?;
        if let Verdict::Drop(_) = dequeued.verdict {
            return fifos.out_of_line(move |fifos| {
                let spared = self.aqm.finish(dequeued, now, fifos.queues);
                spared.or_else(|| self.dequeue(virtual_delay, now, fifos))
            });
        }
        self.aqm
            .counters
            .of_mut(dequeued.queue)
            .forwarded(&dequeued);
        Some(dequeued.packet)
    }

    /// Drops packets, Classic's first, until the limits hold.
    pub fn trim(&mut self, now: Nanos, fifos: &mut Fifos<&mut impl Dequeue>) {
        while fifos.queues.over_limit() {
            self.update(now, &fifos.as_ref());
            let oldest = fifos.dequeue(Queue::Classic);
            let Some(packet) = oldest.or_else(|| fifos.dequeue(Queue::L)) else {
                return;
            };
            self.aqm.push_out(packet, fifos.queues);
        }
    }
}
