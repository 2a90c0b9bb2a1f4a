// SPDX-License-Identifier: GPL-2.0

//! A packet's way out: it is let go by the shaper, chosen, signalled and sent.

use super::classify::Route;
use super::DualQ;
use crate::aqm::packet::Packet;
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Dequeue, Loss, Queue};
use crate::aqm::units::{Nanos, Probability};

/// A packet that has been taken from its queue.
struct Departure<T> {
    packet: T,
    queue: Queue,
    /// Whether the other queue waits.
    contended: bool,
}

/// How far the fast path got.
enum Served<T> {
    Sent(T),
    /// A signal could not be given as a mark.
    Condemned(Departure<T>, Loss),
    Nothing,
}

impl<P: Platform> DualQ<P> {
    /// Takes the next packet to send. Unless the shaper holds it back, there is one if any wait.
    #[inline(always)]
    pub fn dequeue<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        let served = match now < self.fast_until {
            true => self.serve_next::<true, Q>(now, queues),
            false => Served::Nothing,
        };
        match served {
            Served::Sent(packet) => Some(packet),
            Served::Condemned(departure, loss) => queues.out_of_line(move |queues| {
                self.drop_or_spare(departure, loss, now, queues)
                    .or_else(|| self.dequeue_in_full(now, queues))
            }),
            Served::Nothing => queues.out_of_line(
                #[inline(always)]
                move |queues| self.dequeue_in_full(now, queues),
            ),
        }
    }

    #[inline(never)]
    fn dequeue_in_full<Q: Dequeue>(&mut self, now: Nanos, queues: &mut Q) -> Option<Q::Packet> {
        if let Some(time) = self
            .shaper
            .as_ref()
            .and_then(|shaper| shaper.blocked_until(now))
        {
            queues.wake_at(time);
            return None;
        }
        self.advance(now, queues);
        loop {
            match self.serve_next::<false, Q>(now, queues) {
                Served::Sent(packet) => return Some(packet),
                Served::Condemned(departure, loss) => {
                    if let Some(spared) = self.drop_or_spare(departure, loss, now, queues) {
                        return Some(spared);
                    }
                }
                Served::Nothing => return None,
            }
        }
    }

    /// With `FAST`, it is compiled without the options. Each case has its own copy of what follows,
    /// in which the queue's addresses are constants.
    #[inline(always)]
    fn serve_next<const FAST: bool, Q: Dequeue>(
        &mut self,
        now: Nanos,
        queues: &mut Q,
    ) -> Served<Q::Packet> {
        if queues.length(Queue::L) == 0 {
            self.serve::<FAST, Q>(Queue::Classic, false, now, queues)
        } else if queues.length(Queue::Classic) == 0 {
            self.serve::<FAST, Q>(Queue::L, false, now, queues)
        } else if self.scheduler.choose(now, queues) == Queue::L {
            self.serve::<FAST, Q>(Queue::L, true, now, queues)
        } else {
            self.serve::<FAST, Q>(Queue::Classic, true, now, queues)
        }
    }

    /// Takes a queue's first packet, and gives it any signal that is due.
    #[inline(always)]
    fn serve<const FAST: bool, Q: Dequeue>(
        &mut self,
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
            self.controller
                .observe(delay, now, queues, &self.signaller.coupling);
        }

        let native = match queue {
            // Only queue protection puts packets in Classic that the threshold applies to.
            Queue::Classic if FAST => Probability::NEVER,
            _ => self
                .signaller
                .threshold
                .probability(route, delay, queues.length(queue)),
        };
        let base = match !FAST && self.signal_on_arrival {
            true => Probability::NEVER,
            false => self.base_probability(queues),
        };
        if (native.0 | base.0) != 0 {
            if let Some(loss) = self.signal(queue, &mut packet, &mut route, base, native) {
                return Served::Condemned(
                    Departure {
                        packet,
                        queue,
                        contended,
                    },
                    loss,
                );
            }
        }
        Served::Sent(self.send::<FAST, Q>(
            Departure {
                packet,
                queue,
                contended,
            },
            now,
            queues,
        ))
    }

    /// Returns the packet if it is to be sent after all.
    #[inline(never)]
    fn drop_or_spare<Q: Dequeue>(
        &mut self,
        mut departure: Departure<Q::Packet>,
        loss: Loss,
        now: Nanos,
        queues: &mut Q,
    ) -> Option<Q::Packet> {
        if !self.spares(&departure.packet, loss, now, queues) {
            let route = Route(departure.packet.stamp().metadata);
            departure.packet = self.discard(departure.packet, route, loss, queues).err()?;
        }
        Some(self.send::<false, Q>(departure, now, queues))
    }

    /// Accounts for a packet that leaves.
    #[inline(always)]
    fn send<const FAST: bool, Q: Dequeue>(
        &mut self,
        departure: Departure<Q::Packet>,
        now: Nanos,
        queues: &Q,
    ) -> Q::Packet {
        let Departure {
            packet,
            queue,
            contended,
        } = departure;
        let (length, delay) = (packet.charge(), sojourn(&packet, now));
        if contended {
            self.scheduler.charge(queue, length);
        }
        self.counters
            .of_mut(queue)
            .forwarded(length, packet.segments(), delay);
        if !FAST {
            if let Some(shaper) = &mut self.shaper {
                shaper.sent(&packet, now);
            }
            if let Some(protection) = &mut self.protection {
                protection.meter.sent(now, length, !queues.is_empty());
            }
            if let Some(histogram) = &mut self.histogram {
                histogram.record(queue, delay, packet.segments());
            }
        }
        packet
    }

    /// Drops the oldest packets, Classic first, until the limits hold.
    pub fn trim(&mut self, queues: &mut impl Dequeue) {
        while queues.over_limit() {
            let Some(packet) = queues.pop(Queue::Classic).or_else(|| queues.pop(Queue::L)) else {
                break;
            };
            let route = Route(packet.stamp().metadata);
            let _ = self.discard(packet, route, Loss::Limit, queues);
            if let Some(protection) = &mut self.protection {
                protection.meter.interrupt();
            }
        }
    }
}

#[inline(always)]
fn sojourn(packet: &impl Packet, now: Nanos) -> Nanos {
    // The clock is monotonic.
    Nanos(now.0.wrapping_sub(packet.stamp().arrival.0))
}
