// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM for L4S (RFC 9332).
//!
//! Scalable congestion controls get a queue that is kept under a millisecond, and Classic ones a
//! queue deep enough to fill the link. One probability drives both, squared for Classic traffic,
//! so that the two kinds share the link as if there were one queue.

include!("rust/kernel.rs");

use aqm::dualq::overload::Event;
use aqm::dualq::DualQ;
use aqm::header::Ip;
use aqm::queues::Queue;
use aqm::units::{Bytes, Nanos};
use control::dualpi2::{self as settings, Change};
use glue::{now, Kernel};
use kernel::prelude::*;
use net::{Arrival, ClassStats, Control, Limits, Maintenance, Packet, Queues, Report, Sending};
use uapi::dualpi2::{CLASS_CLASSIC, CLASS_L};

net::module_qdisc! {
    qdiscs: [DualPi2],
    name: "sch_dualpi2",
    description: "DualQ Coupled AQM for L4S (RFC 9332), in Rust",
    license: "GPL",
    alias: ["net-sch-dualpi2"],
}

struct DualPi2(DualQ<Kernel>);

fn queue(class: u16) -> Queue {
    if class == CLASS_L {
        Queue::L
    } else {
        Queue::Classic
    }
}

impl net::Ops for DualPi2 {
    const NAME: &'static core::ffi::CStr = c"dualpi2";
    const CLASSES: &'static [u16] = &[CLASS_L, CLASS_CLASSIC];
    const MAX_MINOR: u16 = CLASS_CLASSIC;
    const REPORTS: bool = true;

    #[inline(never)]
    fn new(mtu: u32) -> Result<(Self, Limits)> {
        Ok((
            Self(settings::create(Bytes(mtu), now()).map_err(|_| ENOMEM)?),
            Limits::initial(Bytes(mtu)),
        ))
    }

    fn change(qdisc: &mut Control<'_, Self>, attributes: &[u8]) -> Result {
        let mut change = Change::default();
        qdisc.lock(|this, queues| change.begin(&this.0, queues.limits()));
        change
            .plan(attributes, Bytes(qdisc.mtu()))
            .map_err(|refusal| glue::refuse(qdisc, refusal))?;
        if change.shapes() {
            qdisc.enable_wakeups()?;
        }
        qdisc.lock(|this, queues| {
            change.commit(&mut this.0, now(), queues);
            queues.set_limits(change.limits);
            this.0.trim(queues);
        });
        Ok(())
    }

    fn consults_filters(&self, packet: &Packet<'_>) -> bool {
        self.0.classifier.heeds_class(Ip::find(packet))
    }

    #[inline(always)]
    fn enqueue<'a>(
        &mut self,
        packet: Packet<'a>,
        class: Option<u16>,
        now: u64,
        queues: &mut Queues<'a, Arrival>,
    ) {
        let (class, now) = (class.map(settings::class), Nanos(now));
        if !packet.is_gso() {
            return self.0.enqueue(packet, class, now, queues);
        }
        queues.out_of_line(move |queues| {
            let route = self.0.route(&packet, class);
            match self.0.split_gso || packet.is_fraglist() {
                true => queues.split(packet, |segment, queues| {
                    self.0.admit(segment, route, now, queues)
                }),
                false => self.0.admit(packet, route, now, queues),
            }
        });
    }

    #[inline(always)]
    fn dequeue<'a>(&mut self, now: u64, queues: &mut Queues<'a, Sending>) -> Option<Packet<'a>> {
        self.0.dequeue(Nanos(now), queues)
    }

    fn reset(&mut self, _: &mut Queues<'_, Maintenance>) {
        self.0.reset();
    }

    fn dump(&self, limits: Limits, out: &mut [u8]) -> Option<usize> {
        glue::written(out, |out| settings::dump(&self.0, limits, out))
    }

    fn dump_stats(
        &mut self,
        class: Option<u16>,
        queues: &Queues<'_, Maintenance>,
        out: &mut [u8],
    ) -> Option<usize> {
        glue::written(out, |out| {
            control::dualpi2_stats::dump(
                &mut self.0,
                class.map(queue),
                glue::memory(queues),
                now(),
                queues,
                out,
            );
        })
    }

    fn class_stats(&self, class: u16, queues: &Queues<'_, Maintenance>) -> ClassStats {
        let queue = queue(class);
        let counters = self.0.counters.of(queue);
        ClassStats {
            sent_bytes: counters.forwarded_bytes,
            sent_packets: counters.forwarded_packets,
            length: queues.length(queue.into()),
            backlog: queues.bytes(queue.into()),
            drops: counters.drops() as u32,
            overlimits: counters.drops_limit as u32,
        }
    }

    fn report(&mut self, queues: &Queues<'_, Maintenance>) -> Report {
        let now = now();
        self.0.advance(now, queues);
        let message = self.0.overload.episodes.poll(now).map(|event| match event {
            Event::Began => c"overload began",
            Event::Ended => c"overload ended",
        });
        Report {
            message,
            again: self.0.overload.episodes.open,
        }
    }
}
