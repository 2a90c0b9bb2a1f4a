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
use crate::sched::placement::Owner;
use crate::uapi::dualpi2::{CLASS_FIRST_HOST, CLASS_FIRST_TIER, CLASS_L};
use crate::uapi::netlink::Writer;
use crate::uapi::stats::{write_counters, Counter::*, Group, Mainline, ADDRESS, HISTOGRAM};
use crate::uapi::{self, EXTENSION};

const _: () = assert!(histogram::BINS == uapi::histogram::BINS);

/// What a minor number stands for in a dump.
#[derive(Clone, Copy)]
enum Class {
    Queue(Queue),
    Tier(u8),
    Host(u16),
}

impl Class {
    fn of(minor: u16) -> Self {
        match minor {
            CLASS_FIRST_HOST.. => Self::Host(minor.wrapping_sub(CLASS_FIRST_HOST)),
            CLASS_FIRST_TIER.. => Self::Tier(minor.wrapping_sub(CLASS_FIRST_TIER) as u8),
            CLASS_L => Self::Queue(Queue::L),
            _ => Self::Queue(Queue::Classic),
        }
    }

    /// Whether it has the leaves of this owner.
    fn has(self, owner: Owner) -> bool {
        match self {
            Self::Queue(_) => true,
            Self::Tier(tier) => owner.tier == tier,
            Self::Host(index) => owner.host == index,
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
    /// Of one class's leaves, or of all.
    #[inline(never)]
    fn of<P: Platform>(
        qdisc: &DualPi2<P>,
        class: Option<Class>,
        now: Nanos,
        queues: &impl Queues,
    ) -> Self {
        let (mut survey, flows) = (Self::default(), qdisc.flows.as_deref());
        for leaf in qdisc.busy_leaves(queues) {
            let owner = flows
                .map(|flows| flows.placement.owner(leaf))
                .unwrap_or_default();
            if class.is_some_and(|class| !class.has(owner)) {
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

/// The class of the next tier, or else of the next host that has had a packet.
pub fn next_class<P: Platform>(qdisc: &DualPi2<P>, after: u16) -> Option<u16> {
    let flows = qdisc.flows.as_ref()?;
    let count = flows.placement.layout.tiers.len() as u16;
    let mut tiers = CLASS_FIRST_TIER..CLASS_FIRST_TIER.wrapping_add(count);
    tiers
        .find(|&minor| minor > after)
        .or_else(|| next_host(flows, after))
}

fn next_host<P: Platform>(flows: &Flows<P>, after: u16) -> Option<u16> {
    flows.keys.isolation.hosts?;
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
    let (class, flows) = (Class::of(minor), qdisc.flows.as_deref());
    let waiting = Survey::of(qdisc, Some(class), now, queues).queues;
    let (sent_bytes, sent_packets, drops, overlimits) = match class {
        Class::Queue(queue) => {
            let counters = qdisc.counters.of(queue);
            let drops = counters.drops();
            Some((
                counters.forwarded_bytes,
                counters.forwarded_packets,
                drops as u32,
                counters.drops_limit as u32,
            ))
        }
        Class::Tier(index) => flows
            .and_then(|flows| flows.tier(index))
            .map(|tier| (tier.bytes, tier.packets, tier.drops as u32, 0)),
        Class::Host(index) => flows
            .and_then(|flows| flows.placement.hosts.get(usize::from(index)))
            .map(|host| (host.bytes, host.packets, host.drops, 0)),
    }
    .unwrap_or_default();
    let (length, backlog) = match (class, &waiting.0) {
        (Class::Queue(queue), _) => (waiting.of(queue).packets, waiting.of(queue).bytes.0),
        (_, [classic, l]) => (
            l.packets.wrapping_add(classic.packets),
            l.bytes.plus(classic.bytes).0,
        ),
    };
    ClassStats {
        sent_bytes,
        sent_packets,
        length,
        backlog,
        drops,
        overlimits,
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
    if matches!(class, None | Some(Class::Queue(_))) {
        qdisc.update_all(now, queues);
    }
    let survey = Survey::of(qdisc, class, now, queues);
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
        (Some(Class::Tier(tier)), Some(flows)) => dump_tier(flows, tier, out),
        (Some(_), None) => {}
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
    if flows.acks.is_some() {
        out.nest(Group::AckFilter as u16, |out| {
            write_counters(&[(Dropped, flows.counters.redundant)], out)
        });
    }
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
fn dump_tier<P: Platform>(flows: &Flows<P>, index: u8, out: &mut Writer<'_>) {
    let Some(tier) = flows.tier(index) else {
        return;
    };
    let counters = [
        (Tier, u64::from(index).wrapping_add(1)),
        (ForwardedPackets, tier.packets),
        (ForwardedBytes, tier.bytes),
        (PacketsL, tier.l_packets),
        (Marks, tier.marks),
        (Dropped, tier.drops),
        (DelaySum, tier.delay_sum),
    ];
    out.nest(Group::Tier as u16, |out| write_counters(&counters, out));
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
            if flows.tiers.are_on() {
                write_counters(&[(Tier, u64::from(host.tier).wrapping_add(1))], out);
            }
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
    let arrived = counters.queued.wrapping_add(counters.other_arrivals);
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
