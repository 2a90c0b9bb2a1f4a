// SPDX-License-Identifier: GPL-2.0

//! A packet's way out of the tree.

use super::rings::Id;
use super::Fq;
use crate::common::fifos::Fifos;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Dequeue, Loss, Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{count, Nanos};
use crate::dualq::departures::External;
use crate::dualq::{Dequeued, Verdict};
use crate::sched::ahead::add_delays;
use crate::uapi::dualpi2::AckFilter;

/// The leaf that is to send.
struct Pick {
    id: Id,
    is_ahead: bool,
    virtual_delay: Option<Nanos>,
}

impl<P: Platform> Fq<'_, P> {
    /// Takes the next packet to send. A parent that serves L early gives the wait that this spares.
    #[inline(never)]
    pub fn dequeue<Q: Dequeue>(
        &mut self,
        virtual_delay: Option<Nanos>,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        let is_alone = self.flows.keys.isolation.flows;
        loop {
            let pick = self.pick(now, queues)?;
            self.update(pick.id, now, queues);
            let ((leaf, aqm), mut fifos) = (self.leaf(pick.id), Fifos::of(pick.id, &mut *queues));
            // On ingress a queue grows only by the margin below the line's rate, while the provider's takes
            // the rest of an excess. So a flow with any queue here has a long one there, and p′² would take
            // seconds to end its slow start.
            let ends_slow_start = aqm.slow.link.ingress.is_some()
                && is_alone
                && !leaf.has_ended_slow_start
                && fifos.len(Queue::Classic) > 1
                && fifos.time(Queue::Classic, now) > aqm.params.pi2.target;
            let external = External {
                virtual_delay: add_delays(pick.virtual_delay, virtual_delay),
                signals_classic: ends_slow_start,
                ..External::NONE
            };
            let mut dequeued = aqm.serve(&mut leaf.dualq, external, now, &mut fifos)?;
            leaf.has_ended_slow_start |= ends_slow_start && dequeued.queue == Queue::Classic;
            let owner = leaf.owner;
            if self.is_redundant(&dequeued, &fifos.as_ref()) {
                count(&mut self.flows.counters.redundant, 1u8);
                dequeued.verdict = Verdict::Drop(Loss::Redundant);
                self.leaf(pick.id).0.is_thinned = true;
            }

            let Dequeued {
                queue,
                sojourn,
                verdict,
                ..
            } = dequeued;
            let (length, segments) = (dequeued.packet.pkt_len(), dequeued.packet.segments());
            let sent = self.aqm.finish(dequeued, now, queues);
            self.count_left(pick.id, queue, length, sent.is_some());
            if let Some(packet) = sent {
                let dequeued = Dequeued {
                    packet,
                    queue,
                    sojourn,
                    verdict,
                };
                self.flows.count_sent(owner, pick.is_ahead, &dequeued, now);
                return Some(dequeued.packet);
            } else if verdict != Verdict::Drop(Loss::Redundant) {
                self.flows.count_drops(owner, segments);
            }
        }
    }

    #[inline]
    fn pick(&mut self, now: Nanos, queues: &impl Queues) -> Option<Pick> {
        let (flows, nodes) = (&mut *self.flows, &mut self.pool.nodes);
        let (tree, layout) = (&mut flows.placement.tree, &flows.placement.layout);
        let in_turn = |id| Pick {
            id,
            is_ahead: false,
            virtual_delay: None,
        };
        if flows.inherited != 0 {
            return Some(in_turn(layout.common));
        }
        match (flows.borrowers).try_borrow(tree, nodes, |id| layout.contains(id), now, queues) {
            Some((id, virtual_delay)) => Some(Pick {
                id,
                is_ahead: true,
                virtual_delay,
            }),
            None => tree.due(nodes, now).map(in_turn),
        }
    }

    /// Whether a packet that has just left is an ACK that those behind it replace.
    #[inline]
    fn is_redundant<Q: Queues>(&self, dequeued: &Dequeued<Q::Packet>, fifos: &Fifos<&Q>) -> bool {
        let kept = match self.flows.ack_filter {
            AckFilter::Off => return false,
            // A second ACK stays, in case one is lost further on.
            AckFilter::Normal => 2,
            AckFilter::Aggressive => 1,
        };
        SkbCb::of(&dequeued.packet).is_replaceable()
            // Inherited packets of all flows wait in one queue.
            && self.flows.inherited == 0
            && fifos.len(Queue::Classic) >= kept
            && fifos.head_cb(Queue::Classic).is_some_and(SkbCb::replaces)
    }
}
