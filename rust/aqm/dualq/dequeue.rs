// SPDX-License-Identifier: GPL-2.0

//! A packet's way out: it is let go by the shaper, chosen, signalled and sent.

use super::classify::Route;
use super::{DualQ, Pair, Stages};
use crate::aqm::packet::Packet;
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Dequeue, Loss, Queue, Queues};
use crate::aqm::units::{Nanos, Probability};

/// A packet that has been taken from its queue.
pub(super) struct Departure<T> {
    packet: T,
    queue: Queue,
    /// Whether the other queue waits.
    contended: bool,
}

/// What became of the next packet.
pub(super) enum Served<T> {
    Sent(T),
    /// A signal could not be given as a mark.
    Condemned(Departure<T>, Loss),
    Nothing,
}

impl<P: Platform> DualQ<P> {
    /// Takes the next packet to send. Unless the shaper holds it back, there is one if any wait.
    #[inline(always)]
    pub fn dequeue<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        let served = match now < self.stages.fast.way_out {
            true => self
                .stages
                .serve_next::<true, Q>(&mut self.pair, now, queues),
            false => Served::Nothing,
        };
        match served {
            Served::Sent(packet) => Some(packet),
            Served::Condemned(departure, loss) => {
                queues.out_of_line(move |queues| self.go_on(departure, loss, now, queues))
            }
            Served::Nothing => queues.out_of_line(
                #[inline(always)]
                move |queues| self.dequeue_in_full(now, queues),
            ),
        }
    }

    #[inline(always)]
    fn dequeue_in_full<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        let stages = &mut self.stages;
        if let Some(time) = stages
            .shaper
            .as_mut()
            .and_then(|shaper| shaper.blocked_until(now, queues))
        {
            queues.wake_at(time);
            return None;
        }
        if let Some(hosts) = &mut self.hosts {
            return hosts.dequeue(stages, now, queues);
        }
        stages.advance(&mut self.pair, now, queues);
        match stages.serve_next::<false, Q>(&mut self.pair, now, queues) {
            Served::Sent(packet) => Some(packet),
            Served::Condemned(departure, loss) => self.go_on(departure, loss, now, queues),
            Served::Nothing => None,
        }
    }

    /// Drops condemned packets until one is sent.
    #[inline(never)]
    fn go_on<Q: Dequeue>(
        &mut self,
        mut departure: Departure<Q::Packet>,
        mut loss: Loss,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        let (stages, pair) = (&mut self.stages, &mut self.pair);
        loop {
            if let Some(spared) = stages.drop_or_spare(pair, departure, loss, now, queues) {
                return Some(spared);
            }
            (departure, loss) = match stages.serve_any(pair, now, queues) {
                Served::Sent(packet) => return Some(packet),
                Served::Condemned(departure, loss) => (departure, loss),
                Served::Nothing => return None,
            };
        }
    }

    /// Drops the oldest packets, Classic first, until the limits hold.
    pub fn trim(&mut self, queues: &mut impl Dequeue) {
        while queues.over_limit() {
            let packet = match &mut self.hosts {
                Some(hosts) => hosts.give_up(queues),
                None => queues.pop(Queue::Classic).or_else(|| queues.pop(Queue::L)),
            };
            let Some(packet) = packet else {
                break;
            };
            self.stages.push_out(packet, queues);
        }
    }
}

impl<P: Platform> Stages<P> {
    /// With `FAST`, it is compiled without the options. Each case has its own copy of what follows,
    /// in which the queue's addresses are constants.
    #[inline(always)]
    fn serve_next<const FAST: bool, Q: Dequeue>(
        &mut self,
        pair: &mut Pair,
        now: Nanos,
        queues: &mut Q,
    ) -> Served<Q::Packet> {
        match pair.choose(now, queues) {
            (Queue::Classic, false) => {
                self.serve::<FAST, Q>(pair, Queue::Classic, false, now, queues)
            }
            (Queue::L, false) => self.serve::<FAST, Q>(pair, Queue::L, false, now, queues),
            (Queue::L, true) => self.serve::<FAST, Q>(pair, Queue::L, true, now, queues),
            (Queue::Classic, true) => {
                self.serve::<FAST, Q>(pair, Queue::Classic, true, now, queues)
            }
        }
    }

    /// As [`Stages::serve_next`], in one copy.
    #[inline(always)]
    pub(super) fn serve_any<Q: Dequeue>(
        &mut self,
        pair: &mut Pair,
        now: Nanos,
        queues: &mut Q,
    ) -> Served<Q::Packet> {
        let (queue, contended) = pair.choose(now, queues);
        self.serve::<false, Q>(pair, queue, contended, now, queues)
    }

    /// Takes a queue's first packet, and gives it any signal that is due.
    #[inline(always)]
    fn serve<const FAST: bool, Q: Dequeue>(
        &mut self,
        pair: &mut Pair,
        queue: Queue,
        contended: bool,
        now: Nanos,
        queues: &mut Q,
    ) -> Served<Q::Packet> {
        let Some(mut packet) = queues.pop(queue) else {
            return Served::Nothing;
        };
        let (delay, mut route) = (sojourn(&packet, now), Route(packet.stamp().metadata));
        if !FAST {
            pair.controller
                .observe(delay, now, queues, &self.signaller.coupling);
        }

        let threshold = &self.signaller.threshold;
        let native = match (queue, queues.lead()) {
            // Only queue protection puts packets in Classic that the threshold applies to.
            (Queue::Classic, _) if FAST => Probability::NEVER,
            (Queue::L, Some(lead)) if route.is_markable() => {
                threshold.probability(route.under_threshold(), delay.plus(lead), queue, queues)
            }
            _ => threshold.probability(route, delay, queue, queues),
        };
        let base = match !FAST && (self.signal_on_arrival || route.is_early()) {
            true => Probability::NEVER,
            false => self.base_probability::<FAST>(pair, queue, now, queues),
        };
        let loss = match native.0 | base.0 {
            _ if !FAST
                && self.is_shallow
                && self.overload.shallow.overflows(
                    route,
                    packet.charge(),
                    delay,
                    self.frame.times(1),
                    queues,
                ) =>
            {
                Some(Loss::Limit)
            }
            0 => None,
            _ => self.signal(pair, queue, &mut packet, &mut route, base, native),
        };
        let departure = Departure {
            packet,
            queue,
            contended,
        };
        match loss {
            Some(loss) => Served::Condemned(departure, loss),
            None => Served::Sent(self.send::<FAST, Q>(pair, departure, now, queues)),
        }
    }

    /// Returns the packet if it is to be sent after all.
    #[inline(never)]
    pub(super) fn drop_or_spare<Q: Dequeue>(
        &mut self,
        pair: &mut Pair,
        mut departure: Departure<Q::Packet>,
        loss: Loss,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        if !self.overload.link_control.spares(&departure.packet, now) {
            let route = Route(departure.packet.stamp().metadata);
            departure.packet = self.discard(departure.packet, route, loss, queues).err()?;
        }
        Some(self.send::<false, Q>(pair, departure, now, queues))
    }

    #[inline(always)]
    fn send<const FAST: bool, Q: Dequeue>(
        &mut self,
        pair: &mut Pair,
        departure: Departure<Q::Packet>,
        now: Nanos,
        queues: &Q,
    ) -> Q::Packet {
        if departure.contended {
            pair.scheduler
                .charge(departure.queue, departure.packet.charge());
        }
        self.note_departure::<FAST, Q>(&departure.packet, departure.queue, now, queues);
        departure.packet
    }

    /// Accounts for a packet that leaves.
    #[inline(always)]
    pub(super) fn note_departure<const FAST: bool, Q: Dequeue>(
        &mut self,
        packet: &Q::Packet,
        queue: Queue,
        now: Nanos,
        queues: &Q,
    ) {
        let (length, delay) = (packet.charge(), sojourn(packet, now));
        self.counters
            .of_mut(queue)
            .forwarded(length, packet.segments(), delay);
        if !FAST {
            if let Some(shaper) = &mut self.shaper {
                shaper.sent(packet, now);
            }
            if let Some(protection) = &mut self.protection {
                protection.meter.sent(now, length, queues.held() != 0);
            }
            if let Some(histogram) = &mut self.histogram {
                histogram.record(queue, delay, packet.segments());
            }
        }
    }

    /// Drops a packet that was taken from its queue to make room.
    #[inline(never)]
    pub(super) fn push_out<Q: Queues>(&mut self, packet: Q::Packet, queues: &mut Q) {
        let route = Route(packet.stamp().metadata);
        let _ = self.discard(packet, route, Loss::Limit, queues);
        if let Some(protection) = &mut self.protection {
            protection.meter.interrupt();
        }
    }
}

impl Pair {
    /// The queue to serve, and whether the other one waits.
    #[inline(always)]
    fn choose(&self, now: Nanos, queues: &impl Queues) -> (Queue, bool) {
        if queues.length(Queue::L) == 0 {
            (Queue::Classic, false)
        } else if queues.length(Queue::Classic) == 0 {
            (Queue::L, false)
        } else {
            (self.scheduler.choose(now, queues), true)
        }
    }
}

#[inline(always)]
fn sojourn(packet: &impl Packet, now: Nanos) -> Nanos {
    // The clock is monotonic.
    Nanos(now.0.wrapping_sub(packet.stamp().arrival.0))
}
