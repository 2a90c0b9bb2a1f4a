// SPDX-License-Identifier: GPL-2.0

//! The statistics of `dualpi2`.

use super::Memory;
use crate::aqm::dualq::hosts::Hosts;
use crate::aqm::dualq::{histogram, DualQ};
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::Nanos;
use crate::net::ClassStats;
use crate::uapi::dualpi2::{CLASS_FIRST_HOST, CLASS_L};
use crate::uapi::netlink::Writer;
use crate::uapi::stats::{write_counters, Counter::*, Group, Mainline, ADDRESS, HISTOGRAM};
use crate::uapi::{self, EXTENSION};

const _: () = assert!(histogram::BINS == uapi::histogram::BINS);

/// What a minor number stands for in a dump.
#[derive(Clone, Copy)]
enum Class {
    Queue(Queue),
    Host(u16),
}

impl Class {
    fn of(minor: u16) -> Self {
        match minor.checked_sub(CLASS_FIRST_HOST) {
            Some(place) => Self::Host(place),
            None if minor == CLASS_L => Self::Queue(Queue::L),
            None => Self::Queue(Queue::Classic),
        }
    }
}

/// The class of the next host that has had a packet.
pub fn next_host<P: Platform>(dualq: &DualQ<P>, after: u16) -> Option<u16> {
    let hosts = dualq.hosts.as_ref().filter(|hosts| hosts.side.is_some())?;
    let skipped = after
        .checked_sub(CLASS_FIRST_HOST)
        .map_or(0, |place| place.saturating_add(1));
    let mut classes = (CLASS_FIRST_HOST..=u16::MAX)
        .zip(hosts.table.iter())
        .skip(skipped.into());
    classes
        .find(|(_, host)| host.is_known())
        .map(|(minor, _)| minor)
}

/// The counters that every class has.
pub fn class<P: Platform>(dualq: &DualQ<P>, minor: u16, queues: &impl Queues) -> ClassStats {
    match Class::of(minor) {
        Class::Queue(queue) => {
            let (counters, standing) = (
                dualq.stages.counters.of(queue),
                dualq.standing(queue, queues),
            );
            ClassStats {
                sent_bytes: counters.forwarded_bytes,
                sent_packets: counters.forwarded_packets,
                length: standing.packets,
                backlog: standing.bytes.0,
                drops: counters.drops() as u32,
                overlimits: counters.drops_limit as u32,
            }
        }
        Class::Host(place) => {
            let host = dualq
                .hosts
                .as_ref()
                .and_then(|hosts| hosts.look_at(place, queues));
            host.map_or_else(ClassStats::default, |(host, own)| ClassStats {
                sent_bytes: host.counters.bytes,
                sent_packets: host.counters.packets,
                length: own
                    .length(Queue::L)
                    .wrapping_add(own.length(Queue::Classic)),
                backlog: own.backlog().0,
                drops: host.counters.drops,
                overlimits: 0,
            })
        }
    }
}

/// Writes the statistics of the whole qdisc, or of one class.
///
/// A class's also begin with mainline's structure, because mainline's `tc` reads them as that.
pub fn dump<P: Platform>(
    dualq: &mut DualQ<P>,
    minor: Option<u16>,
    memory: Memory,
    now: Nanos,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    if !matches!(minor.map(Class::of), Some(Class::Host(_))) {
        dualq.advance(now, queues);
    }
    let delay = |queue| dualq.standing(queue, queues).delay(now).micros();
    let (classic, l) = (
        dualq.stages.counters.of(Queue::Classic),
        dualq.stages.counters.of(Queue::L),
    );
    Mainline {
        prob: dualq.probability(queues).0,
        delay_c_us: delay(Queue::Classic),
        delay_l_us: delay(Queue::L),
        packets_in_c: classic.queued as u32,
        packets_in_l: l.queued as u32,
        maxq: dualq.stages.overload.longest,
        ecn_mark: classic.marks().wrapping_add(l.marks()) as u32,
        step_marks: l.marks_step as u32,
        credit: dualq.pair.scheduler.credit() as u32,
        memory_used: memory.used,
        max_memory_used: memory.peak,
        memory_limit: memory.limit,
    }
    .write(out);

    out.nest(EXTENSION, |out| {
        match (minor.map(Class::of), &dualq.hosts) {
            (Some(Class::Queue(queue)), _) => dump_queue(dualq, queue, queues, out),
            (Some(Class::Host(place)), Some(hosts)) => dump_host(hosts, place, now, queues, out),
            (Some(Class::Host(_)), None) => {}
            (None, hosts) => {
                dump_queue(dualq, Queue::L, queues, out);
                dump_queue(dualq, Queue::Classic, queues, out);
                dump_guards(dualq, now, out);
                if let Some(hosts) = hosts {
                    dump_hosts(hosts, queues, out);
                }
            }
        }
    });
}

#[inline(never)]
fn dump_hosts<P: Platform>(hosts: &Hosts<P>, queues: &impl Queues, out: &mut Writer<'_>) {
    if let Some(sparse) = &hosts.sparse {
        let counters = [
            (ForwardedPackets, sparse.counters.packets),
            (ForwardedBytes, sparse.counters.bytes),
            (OverShare, sparse.counters.over_share),
            (Pooled, sparse.counters.unrecorded),
        ];
        out.nest(Group::Sparse as u16, |out| write_counters(&counters, out));
    }
    if hosts.side.is_some() {
        let busy = hosts
            .busy(queues)
            .filter(|(_, own)| !own.is_empty())
            .fold(0u64, |count, _| count.wrapping_add(1));
        let counters = [
            (Busy, busy),
            (Pooled, hosts.counters.pooled),
            (DropsPushout, hosts.counters.pushed_out),
        ];
        out.nest(Group::Hosts as u16, |out| write_counters(&counters, out));
    }
}

#[inline(never)]
fn dump_host<P: Platform>(
    hosts: &Hosts<P>,
    place: u16,
    now: Nanos,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let Some((host, own)) = hosts.look_at(place, queues) else {
        return;
    };
    let counters = [
        (DelayL, own.delay(Queue::L, now).0),
        (DelayClassic, own.delay(Queue::Classic, now).0),
        (
            ProbabilityPpm,
            host.pair.controller.probability().of(1_000_000).into(),
        ),
    ];
    out.nest(Group::Host as u16, |out| {
        write_counters(&counters, out);
        if let Some(address) = host.address() {
            out.put(ADDRESS, &address.octets());
        }
    });
}

#[inline(never)]
fn dump_queue<P: Platform>(
    dualq: &DualQ<P>,
    queue: Queue,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let group = if queue == Queue::L {
        Group::L
    } else {
        Group::Classic
    };
    out.nest(group as u16, |out| {
        queue_counters(dualq, queue, queues, out)
    });
}

fn queue_counters<P: Platform>(
    dualq: &DualQ<P>,
    queue: Queue,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let counters = dualq.stages.counters.of(queue);
    let arrived = counters.queued.wrapping_add(counters.unqueued);
    let arrived_bytes = counters
        .forwarded_bytes
        .wrapping_add(counters.dropped_bytes)
        .wrapping_add(dualq.standing(queue, queues).bytes.into());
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
    if let Some(histogram) = &dualq.stages.histogram {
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
    let episodes = &dualq.stages.overload.episodes;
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
        (LinkControlSpared, dualq.stages.overload.link_control.spared),
    ];
    out.nest(Group::Overload as u16, |out| write_counters(&counters, out));

    if let Some(protection) = &dualq.stages.protection {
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
