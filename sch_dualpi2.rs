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
use aqm::units::{Bytes, Nanos};
use control::dualpi2::{self as settings, Change};
use control::dualpi2_stats as stats;
use glue::{now, Kernel};
use kernel::prelude::*;
use net::{
    Arrival, ClassStats, Control, FifoTable, Limits, Maintenance, Packet, Queues, Report, Sending,
};
use uapi::dualpi2::{CLASS_CLASSIC, CLASS_L};

net::module_qdisc! {
    qdiscs: [DualPi2],
    name: "sch_dualpi2",
    description: "DualQ Coupled AQM for L4S (RFC 9332), in Rust",
    license: "GPL",
    alias: ["net-sch-dualpi2"],
}

struct DualPi2(DualQ<Kernel>);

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
        qdisc.lock(|this, queues| {
            this.before_dump(queues);
            change.begin(&this.0, queues.limits());
        });
        change
            .plan(attributes, Bytes(qdisc.mtu()))
            .map_err(|refusal| glue::refuse(qdisc, refusal))?;
        if change.shares() && !qdisc.heads_a_queue() {
            return Err(qdisc.refuse("shared needs mq as its parent"));
        }
        let mut fifos = change.fifos().map(FifoTable::new).transpose()?;
        if change.shapes() {
            qdisc.enable_wakeups()?;
        }
        if change.tracks() {
            qdisc.enable_conntrack()?;
        }
        if change.shares() {
            qdisc.join_siblings()?;
        }
        qdisc.lock(|this, queues| {
            change.commit(&mut this.0, now(), queues);
            if let Some(fifos) = &mut fifos {
                queues.replace_fifos(fifos);
            }
            queues.set_limits(change.limits);
            this.0.trim(queues);
        });
        Ok(())
    }

    fn consults_filters(&self, packet: &Packet<'_>) -> bool {
        self.0.stages.classifier.heeds_class(Ip::find(packet))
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
            let mut placement = self.0.place(&packet, class, now, queues);
            match !packet.is_fraglist() && self.0.keeps_whole(&packet, &mut placement, now, queues)
            {
                true => self.0.admit(packet, placement, now, queues),
                false => queues.split(packet, |segment, queues| {
                    self.0.admit(segment, placement, now, queues)
                }),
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

    fn before_dump(&mut self, queues: &Queues<'_, Maintenance>) {
        self.0.follow_siblings(now(), queues);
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
            stats::dump(&mut self.0, class, glue::memory(queues), now(), queues, out);
        })
    }

    fn next_class(&self, after: u16) -> Option<u16> {
        stats::next_host(&self.0, after)
    }

    fn class_stats(&self, class: u16, queues: &Queues<'_, Maintenance>) -> ClassStats {
        stats::class(&self.0, class, queues)
    }

    fn report(&mut self, queues: &Queues<'_, Maintenance>) -> Report {
        let now = now();
        self.0.advance(now, queues);
        let message = self
            .0
            .stages
            .overload
            .episodes
            .poll(now)
            .map(|event| match event {
                Event::Began => c"overload began",
                Event::Ended => c"overload ended",
            });
        Report {
            message,
            again: self.0.stages.overload.episodes.open,
        }
    }
}
