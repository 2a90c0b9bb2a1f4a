// SPDX-License-Identifier: GPL-2.0

//! The statistics of `dualpi2`.

use super::Memory;
use crate::aqm::dualq::{histogram, DualQ};
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::Nanos;
use crate::uapi::netlink::Writer;
use crate::uapi::stats::{write_counters, Counter::*, Group, Mainline, HISTOGRAM};
use crate::uapi::{self, EXTENSION};

const _: () = assert!(histogram::BINS == uapi::histogram::BINS);

/// Writes the statistics of the whole qdisc, or of one queue.
///
/// A queue's also begin with mainline's structure, because mainline's `tc` reads them as that.
pub fn dump<P: Platform>(
    dualq: &mut DualQ<P>,
    only: Option<Queue>,
    memory: Memory,
    now: Nanos,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    dualq.advance(now, queues);
    let (classic, l) = (
        dualq.counters.of(Queue::Classic),
        dualq.counters.of(Queue::L),
    );
    Mainline {
        prob: dualq.controller.probability().0,
        delay_c_us: queues.delay(Queue::Classic, now).micros(),
        delay_l_us: queues.delay(Queue::L, now).micros(),
        packets_in_c: classic.queued as u32,
        packets_in_l: l.queued as u32,
        maxq: dualq.longest,
        ecn_mark: classic.marks().wrapping_add(l.marks()) as u32,
        step_marks: l.marks_step as u32,
        credit: dualq.scheduler.credit() as u32,
        memory_used: memory.used,
        max_memory_used: memory.peak,
        memory_limit: memory.limit,
    }
    .write(out);

    out.nest(EXTENSION, |out| {
        for (queue, group) in [(Queue::L, Group::L), (Queue::Classic, Group::Classic)] {
            if only.is_none() || only == Some(queue) {
                out.nest(group as u16, |out| dump_queue(dualq, queue, queues, out));
            }
        }
        if only.is_none() {
            dump_guards(dualq, now, out);
        }
    });
}

fn dump_queue<P: Platform>(
    dualq: &DualQ<P>,
    queue: Queue,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let counters = dualq.counters.of(queue);
    let arrived = counters.queued.wrapping_add(counters.unqueued);
    let arrived_bytes = counters
        .forwarded_bytes
        .wrapping_add(counters.dropped_bytes)
        .wrapping_add(queues.bytes(queue).into());
    write_counters(
        &[
            (ArrivedPackets, arrived),
            (ArrivedBytes, arrived_bytes),
            (PresentedPackets, arrived.wrapping_sub(counters.drops_limit)),
            (ForwardedPackets, counters.forwarded_packets),
            (ForwardedBytes, counters.forwarded_bytes),
            (MarksStep, counters.marks_step),
            (MarksCoupled, counters.marks_coupled),
            (MarksClassic, counters.marks_classic),
            (DropsLimit, counters.drops_limit),
            (DropsAqm, counters.drops_aqm),
            (DropsStep, counters.drops_step),
            (DropsOverload, counters.drops_overload),
            (DropsEcn, counters.drops_ecn),
            (
                DropsNotEcn,
                counters.drops().wrapping_sub(counters.drops_ecn),
            ),
            (DelaySum, counters.delay_sum),
            (DelayMax, counters.delay_max.0),
        ],
        out,
    );
    if let Some(histogram) = &dualq.histogram {
        write_counters(
            &[
                (HistogramRange, histogram.range().0),
                (HistogramSum, *histogram.sums.of(queue)),
            ],
            out,
        );
        out.put_with(HISTOGRAM, |out| {
            histogram
                .bins
                .of(queue)
                .iter()
                .for_each(|count| out.raw(&count.to_ne_bytes()));
        });
    }
}

fn dump_guards<P: Platform>(dualq: &DualQ<P>, now: Nanos, out: &mut Writer<'_>) {
    let episodes = &dualq.overload.episodes;
    let age = if episodes.count == 0 {
        Nanos::ZERO
    } else {
        now.since(episodes.began)
    };
    let counters = [
        (Active, episodes.open.into()),
        (Episodes, episodes.count),
        (TotalTime, episodes.total.0),
        (LastAge, age.0),
        (LastTime, episodes.latest.0),
        (LinkControlSpared, dualq.overload.link_control.spared),
    ];
    out.nest(Group::Overload as u16, |out| write_counters(&counters, out));

    if let Some(protection) = &dualq.protection {
        let rate = protection.meter.pace().map_or(0, |pace| pace.rate());
        let counters = [
            (Redirected, protection.redirected),
            (Dropped, protection.dropped),
            (Pooled, protection.pooled),
            (Capacity, rate),
        ];
        out.nest(Group::Protection as u16, |out| {
            write_counters(&counters, out)
        });
    }
}
