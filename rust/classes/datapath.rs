// SPDX-License-Identifier: GPL-2.0

//! A packet's way into its class, and out.
//!
//! A *lone* packet finds its class empty and within its rate. It needs no flow's leaf, unless another
//! joins it. Most packets meet no other in any class, and those need no place in a heap either.

use super::hierarchy::{Id, Load, Node, Urgent};
use super::schedule::Pick;
use super::{Class, Classes};
use crate::common::fifos::Fifos;
use crate::common::invariant::or_warn;
use crate::common::packet::Packet;
use crate::common::platform::Platform;
use crate::common::queues::{Conntrack, Dequeue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{count, Bytes, Nanos};
use crate::uapi::tree::DEFAULT_CLASS;

impl<P: Platform> Classes<P> {
    /// Queues or drops a packet in the class that it names, or in the default one if that is no leaf.
    #[inline]
    pub fn enqueue<Q: Conntrack>(
        &mut self,
        packet: Q::Packet,
        id: Option<Id>,
        now: Nanos,
        queues: &mut Q,
    ) {
        let id = (id.filter(|&id| self.hierarchy.is_leaf(id))).unwrap_or(DEFAULT_CLASS);
        self.hierarchy.fit_quantum(&packet);
        if self.unlisted.is_some() {
            self.list_unlisted(now, queues);
        }
        let Node { class, limiter, .. } = or_warn!(self.hierarchy.node(id));
        let is_lone = class.account.qlen() == 0
            && limiter.next() <= now
            && !packet.is_gso()
            && class.queueing.can_skip_flows();
        if !(is_lone && self.hierarchy.is_clear(id, now, queues.shared_words())) {
            return self.enqueue_among_others(packet, id, is_lone, now, queues);
        }
        let class = &mut or_warn!(self.hierarchy.node_mut(id)).class;
        class.with_fifos(queues, |queueing, fifos| {
            queueing.enqueue_single(packet, now, fifos)
        });
        self.unlisted = (class.account.qlen() != 0).then_some(id);
        self.settle(id, now);
    }

    /// Gives any class that has skipped the heaps its place in them. This must come before an edit.
    #[inline(never)]
    pub(super) fn list_unlisted(&mut self, now: Nanos, queues: &impl Queues) {
        let Some(id) = self.unlisted.take() else {
            return;
        };
        let node = or_warn!(self.hierarchy.node_mut(id));
        node.urgent = Urgent {
            l: (node.class.queueing).l_backlog(&Fifos::of(node.class.pair.start, queues)),
            sparse: Bytes(node.class.account.backlog()),
        };
        self.hierarchy.update(id, now, queues.shared_words());
    }

    #[inline(never)]
    fn enqueue_among_others<Q: Conntrack>(
        &mut self,
        packet: Q::Packet,
        id: Id,
        is_lone: bool,
        now: Nanos,
        queues: &mut Q,
    ) {
        // Any class has room for one packet.
        let room = if is_lone { 0 } else { self.hierarchy.room(id) }.max(packet.memory());
        let Node { class, urgent, .. } = or_warn!(self.hierarchy.node_mut(id));
        let was_idle = class.account.qlen() == 0;
        let (before, flows, length) = (*urgent, class.busy_flows(queues), packet.pkt_len());
        // A class that is over the threshold keeps what it has, and shrinks as it sends.
        let limits = class.account.limits;
        class.account.limits.memory = limits.memory.min(room.max(class.account.memory().0));
        // A priority names the class, and so cannot name a tier in it.
        class.with_fifos(queues, |queueing, mut fifos| {
            match is_lone || queueing.is_plain {
                true => queueing.enqueue_single(packet, now, fifos),
                false => queueing.enqueue(&mut self.leaves, packet, None, None, now, &mut fifos),
            }
        });
        class.account.limits = limits;
        if class.busy_flows(queues) > flows {
            urgent.sparse = urgent.sparse.plus(length);
        }
        let has_turned = was_idle != (class.account.qlen() == 0);
        if self.review(id, now, queues) != before || has_turned {
            self.hierarchy.update(id, now, queues.shared_words());
        }
    }

    /// Takes the next packet to send, or asks to be woken when one may go.
    #[inline]
    pub fn dequeue<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        loop {
            let unlisted = self.unlisted.take();
            let pick = match unlisted {
                Some(id) => Some(Pick {
                    id,
                    virtual_delay: None,
                }),
                None => self.hierarchy.pick(now, queues.shared_words()),
            };
            let Some(Pick { id, virtual_delay }) = pick else {
                queues.wake_at(self.hierarchy.next_wake()?);
                return None;
            };
            let Node { class, urgent, .. } = or_warn!(self.hierarchy.node_mut(id));
            let (marks, qlen) = (class.queueing.single.aqm.marks(), class.account.qlen());
            let packet = class.with_fifos(queues, |queueing, mut fifos| match queueing.is_plain {
                true => queueing.single.dequeue_plain(virtual_delay, now, fifos),
                false => queueing.dequeue(&mut self.leaves, virtual_delay, now, &mut fifos),
            });
            // A backlogged class that yields no packet would be picked for ever.
            if class.account.qlen() == qlen {
                crate::net::warn_once();
                return None;
            }
            let marks = class.queueing.single.aqm.marks().wrapping_sub(marks);
            if let Some(packet) = &packet {
                urgent.sparse = urgent.sparse.less(packet.pkt_len());
                let (sojourn, segments) = (now.since(packet.stamp().arrival), packet.segments());
                let words = queues.shared_words();
                self.hierarchy.charge(id, packet, now, words, |ancestor| {
                    let forwarded = ancestor.forwarded.of_mut(SkbCb::of(packet).queue());
                    count(&mut forwarded.packets, segments);
                    count(&mut forwarded.bytes, packet.pkt_len());
                    count(
                        &mut forwarded.delay_sum,
                        sojourn.0.wrapping_mul(segments.into()),
                    );
                    count(&mut forwarded.marks, marks);
                });
            }
            if unlisted.is_some() {
                self.settle(id, now);
            } else {
                let length = packet.as_ref().map_or(Bytes(0), Packet::pkt_len);
                self.review(id, now, queues);
                self.hierarchy
                    .end_turn(id, length, now, queues.shared_words());
            }
            if packet.is_some() {
                return packet;
            }
        }
    }

    /// As [`Classes::settle`], and returns what now wants to go ahead. An empty class gives its leaves back.
    #[inline]
    pub(super) fn review(&mut self, id: Id, now: Nanos, queues: &impl Queues) -> Urgent {
        self.settle(id, now);
        let Node { class, urgent, .. } = or_warn!(self.hierarchy.node_mut(id));
        urgent.l = (class.queueing).l_backlog(&Fifos::of(class.pair.start, queues));
        if class.account.qlen() == 0 {
            urgent.sparse = Bytes(0);
            if let Some(mut fq) = class.queueing.fq(&mut self.leaves) {
                fq.release();
            }
        }
        *urgent
    }

    /// Tells the hierarchy what a class holds now, and its ancestors what it has dropped.
    #[inline]
    fn settle(&mut self, id: Id, now: Nanos) {
        let node = or_warn!(self.hierarchy.node_mut(id));
        let Class { account, .. } = &mut node.class;
        let own = Load {
            packets: account.qlen(),
            memory: account.memory().0,
        };
        let (drops, mut at) = (account.take_drops(), node.parent);
        self.hierarchy.set_load(id, own, now);
        while let Some(ancestor) = self.hierarchy.node_mut(at).filter(|_| drops != 0) {
            count(&mut or_warn!(ancestor.branch.as_mut()).passed.drops, drops);
            at = ancestor.parent;
        }
    }
}
