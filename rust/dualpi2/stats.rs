// SPDX-License-Identifier: GPL-2.0

//! The statistics of `dualpi2`.

use super::flows::Flows;
use super::{histogram, DualPi2};
use crate::aqm::fifos::Fifos;
use crate::common::control::Memory;
use crate::common::platform::Platform;
use crate::common::queues::{PerQueue, Queue, Queues};
use crate::common::units::{Bytes, Nanos, Probability};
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

/// What waits in one kind of queue, over some leaves.
#[derive(Clone, Copy, Default)]
struct Waiting {
    packets: u32,
    bytes: Bytes,
    /// The age of the oldest packet.
    delay: Nanos,
}

/// The state of some leaves together.
#[derive(Default)]
struct Survey {
    queues: PerQueue<Waiting>,
    /// The highest p′.
    probability: Probability,
}

impl Survey {
    /// Of one host's leaves, or of all.
    #[inline(never)]
    fn of<P: Platform>(
        qdisc: &DualPi2<P>,
        host: Option<u16>,
        now: Nanos,
        queues: &impl Queues,
    ) -> Self {
        let (mut survey, flows) = (Self::default(), qdisc.flows.as_deref());
        for leaf in qdisc.busy_leaves(queues) {
            if host.is_some_and(|host| {
                flows.is_none_or(|flows| flows.placement.host_index(leaf) != host)
            }) {
                continue;
            }
            let dualq = flows
                .and_then(|flows| flows.dualq(leaf))
                .unwrap_or(&qdisc.dualq);
            survey.probability = survey.probability.max(dualq.controller.probability());
            let fifos = Fifos::of(leaf, queues);
            for queue in [Queue::L, Queue::Classic] {
                let waiting = survey.queues.of_mut(queue);
                waiting.packets = waiting.packets.wrapping_add(fifos.qlen(queue));
                waiting.bytes = waiting.bytes.plus(fifos.bytes(queue));
                waiting.delay = waiting.delay.max(fifos.delay(queue, now));
            }
        }
        survey
    }
}

/// The class of the next host that has had a packet.
pub fn next_host<P: Platform>(qdisc: &DualPi2<P>, after: u16) -> Option<u16> {
    let flows = qdisc
        .flows
        .as_ref()
        .filter(|flows| flows.keys.isolation.hosts.is_some())?;
    let skipped = after
        .checked_sub(CLASS_FIRST_HOST)
        .map_or(0, |index| index.saturating_add(1));
    let mut classes = (CLASS_FIRST_HOST..=u16::MAX)
        .zip(flows.placement.hosts.iter())
        .skip(skipped.into());
    classes
        .find(|(_, host)| host.seen != Nanos::ZERO)
        .map(|(minor, _)| minor)
}

/// The counters that every class has.
pub fn class<P: Platform>(
    qdisc: &DualPi2<P>,
    minor: u16,
    now: Nanos,
    queues: &impl Queues,
) -> ClassStats {
    match Class::of(minor) {
        Class::Queue(queue) => {
            let (counters, waiting) = (
                qdisc.counters.of(queue),
                *Survey::of(qdisc, None, now, queues).queues.of(queue),
            );
            ClassStats {
                sent_bytes: counters.forwarded_bytes,
                sent_packets: counters.forwarded_packets,
                length: waiting.packets,
                backlog: waiting.bytes.0,
                drops: counters.drops() as u32,
                overlimits: counters.drops_limit as u32,
            }
        }
        Class::Host(index) => {
            let PerQueue([classic, l]) = Survey::of(qdisc, Some(index), now, queues).queues;
            let host = qdisc
                .flows
                .as_ref()
                .and_then(|flows| flows.placement.hosts.get(usize::from(index)));
            host.map_or_else(ClassStats::default, |host| ClassStats {
                sent_bytes: host.bytes,
                sent_packets: host.packets,
                length: l.packets.wrapping_add(classic.packets),
                backlog: l.bytes.plus(classic.bytes).0,
                drops: host.drops,
                overlimits: 0,
            })
        }
    }
}

/// Writes the statistics of the whole qdisc, or of one class.
///
/// A class's also begin with mainline's structure, because mainline's `tc` reads them as that.
pub fn dump<P: Platform>(
    qdisc: &mut DualPi2<P>,
    minor: Option<u16>,
    memory: Memory,
    now: Nanos,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let class = minor.map(Class::of);
    let host = match class {
        Some(Class::Host(index)) => Some(index),
        _ => None,
    };
    if host.is_none() {
        qdisc.update_all(now, queues);
    }
    let survey = Survey::of(qdisc, host, now, queues);
    let PerQueue([classic, l]) = &qdisc.counters;
    Mainline {
        prob: survey.probability.max(qdisc.borrowed_probability()).0,
        delay_c_us: survey.queues.of(Queue::Classic).delay.micros(),
        delay_l_us: survey.queues.of(Queue::L).delay.micros(),
        packets_in_c: classic.queued as u32,
        packets_in_l: l.queued as u32,
        maxq: qdisc.max_qlen,
        ecn_mark: classic.marks().wrapping_add(l.marks()) as u32,
        step_marks: l.marks_step as u32,
        credit: qdisc.dualq.credit as u32,
        memory_used: memory.used,
        max_memory_used: memory.peak,
        memory_limit: memory.limit,
    }
    .write(out);

    out.nest(EXTENSION, |out| match (class, &qdisc.flows) {
        (Some(Class::Queue(queue)), _) => dump_queue(qdisc, queue, &survey, out),
        (Some(Class::Host(index)), Some(flows)) => dump_host(flows, index, &survey, out),
        (Some(Class::Host(_)), None) => {}
        (None, flows) => {
            dump_queue(qdisc, Queue::L, &survey, out);
            dump_queue(qdisc, Queue::Classic, &survey, out);
            dump_guards(qdisc, now, out);
            if let Some(flows) = flows {
                dump_tree(flows, out);
            }
        }
    });
}

#[inline(never)]
fn dump_tree<P: Platform>(flows: &Flows<P>, out: &mut Writer<'_>) {
    if flows.keys.isolation.flows {
        let counters = [
            (ForwardedPackets, flows.counters.ahead_packets),
            (ForwardedBytes, flows.counters.ahead_bytes),
            (OverShare, flows.ahead.refused),
            (Pooled, flows.counters.pooled_flows),
            (DropsPushout, flows.counters.pushed_out),
        ];
        out.nest(Group::Sparse as u16, |out| write_counters(&counters, out));
    }
    if flows.keys.isolation.hosts.is_some() {
        let counters = [
            (Busy, flows.placement.busy_hosts().into()),
            (Pooled, flows.counters.pooled_hosts),
            (DropsPushout, flows.counters.pushed_out),
        ];
        out.nest(Group::Hosts as u16, |out| write_counters(&counters, out));
    }
}

#[inline(never)]
fn dump_host<P: Platform>(flows: &Flows<P>, index: u16, survey: &Survey, out: &mut Writer<'_>) {
    let Some(host) = flows.placement.hosts.get(usize::from(index)) else {
        return;
    };
    let counters = [
        (DelayL, survey.queues.of(Queue::L).delay.0),
        (DelayClassic, survey.queues.of(Queue::Classic).delay.0),
        (ProbabilityPpm, survey.probability.of(1_000_000).into()),
    ];
    out.nest(Group::Host as u16, |out| {
        write_counters(&counters, out);
        if let Some(address) = host.address {
            out.put(ADDRESS, &address.octets());
        }
    });
}

#[inline(never)]
fn dump_queue<P: Platform>(
    qdisc: &DualPi2<P>,
    queue: Queue,
    survey: &Survey,
    out: &mut Writer<'_>,
) {
    let group = if queue == Queue::L {
        Group::L
    } else {
        Group::Classic
    };
    out.nest(group as u16, |out| {
        queue_counters(qdisc, queue, survey, out)
    });
}

fn queue_counters<P: Platform>(
    qdisc: &DualPi2<P>,
    queue: Queue,
    survey: &Survey,
    out: &mut Writer<'_>,
) {
    let counters = qdisc.counters.of(queue);
    let arrived = counters.queued.wrapping_add(counters.unqueued);
    let arrived_bytes = counters
        .forwarded_bytes
        .wrapping_add(counters.dropped_bytes)
        .wrapping_add(survey.queues.of(queue).bytes.into());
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
    if let Some(histogram) = &qdisc.histogram {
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

fn dump_guards<P: Platform>(qdisc: &DualPi2<P>, now: Nanos, out: &mut Writer<'_>) {
    let episodes = &qdisc.guards.overload;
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
        (LinkControlSpared, qdisc.guards.link_control.spared),
    ];
    out.nest(Group::Overload as u16, |out| write_counters(&counters, out));

    if let Some(protection) = &qdisc.protection {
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
