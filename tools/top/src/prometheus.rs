// SPDX-License-Identifier: GPL-2.0

//! The Prometheus text format.

use crate::instance::{Instance, QUEUES};
use dualpi2_core::uapi::histogram::upper_edge;
use dualpi2_core::uapi::stats::{Counter, Counter::*, Counters, Group};
use std::io::{self, Write};

type Samples = &'static [(Counter, &'static str)];

/// Each family's name and help, and the counters in it with their extra label.
const PER_QUEUE: &[(&str, &str, Samples)] = &[
    (
        "arrived_packets_total",
        "Packets that came to the queue.",
        &[(ArrivedPackets, "")],
    ),
    (
        "arrived_bytes_total",
        "Bytes that came to the queue.",
        &[(ArrivedBytes, "")],
    ),
    (
        "forwarded_packets_total",
        "Packets sent on.",
        &[(ForwardedPackets, "")],
    ),
    (
        "forwarded_bytes_total",
        "Bytes sent on.",
        &[(ForwardedBytes, "")],
    ),
    (
        "marks_total",
        "CE marks by cause.",
        &[
            (MarksStep, "step"),
            (MarksCoupled, "coupled"),
            (MarksClassic, "classic"),
        ],
    ),
    (
        "drops_total",
        "Drops by cause.",
        &[
            (DropsLimit, "limit"),
            (DropsAqm, "aqm"),
            (DropsStep, "step"),
            (DropsOverload, "overload"),
        ],
    ),
    (
        "ecn_drops_total",
        "Drops of ECN-capable packets.",
        &[(DropsEcn, "")],
    ),
];

/// The name, type, help, group, counter, and its units in one of the metric's.
const PER_QDISC: &[(&str, &str, &str, Group, Counter, f64)] = &[
    (
        "overloaded",
        "gauge",
        "Whether an overload episode is open.",
        Group::Overload,
        Active,
        1.0,
    ),
    (
        "overload_episodes_total",
        "counter",
        "Overload episodes begun.",
        Group::Overload,
        Episodes,
        1.0,
    ),
    (
        "overload_seconds_total",
        "counter",
        "Time in overload.",
        Group::Overload,
        TotalTime,
        1e9,
    ),
    (
        "redirected_packets_total",
        "counter",
        "Packets that queue protection sent to Classic.",
        Group::Protection,
        Redirected,
        1.0,
    ),
    (
        "flood_dropped_packets_total",
        "counter",
        "Packets that queue protection dropped.",
        Group::Protection,
        Dropped,
        1.0,
    ),
    (
        "link_control_spared_packets_total",
        "counter",
        "Packets of PPP, ARP and neighbour discovery that were spared a drop.",
        Group::Overload,
        LinkControlSpared,
        1.0,
    ),
    (
        "sparse_packets_total",
        "counter",
        "Classic packets that were sent first, as those of thin and new flows are.",
        Group::Sparse,
        ForwardedPackets,
        1.0,
    ),
    (
        "sparse_over_share_packets_total",
        "counter",
        "Times that a thin flow had to wait for its turn, as its host's share was used up.",
        Group::Sparse,
        OverShare,
        1.0,
    ),
    (
        "filtered_acks_total",
        "counter",
        "ACKs that were dropped as redundant.",
        Group::AckFilter,
        Dropped,
        1.0,
    ),
    (
        "busy_hosts",
        "gauge",
        "Hosts that have packets waiting.",
        Group::Hosts,
        Busy,
        1.0,
    ),
    (
        "hosts_pooled_packets_total",
        "counter",
        "Packets whose host found the table full.",
        Group::Hosts,
        Pooled,
        1.0,
    ),
];

/// The name, help, counter, and its units in one of the metric's.
const PER_TIER: &[(&str, &str, Counter, f64)] = &[
    (
        "tier_forwarded_packets_total",
        "Packets sent on from the tier.",
        ForwardedPackets,
        1.0,
    ),
    (
        "tier_forwarded_bytes_total",
        "Bytes sent on from the tier.",
        ForwardedBytes,
        1.0,
    ),
    (
        "tier_l_packets_total",
        "Of those packets, the ones from an L queue.",
        PacketsL,
        1.0,
    ),
    ("tier_marks_total", "CE marks in the tier.", Marks, 1.0),
    ("tier_drops_total", "Drops in the tier.", Dropped, 1.0),
    (
        "tier_delay_seconds_total",
        "Queuing delay of the tier's forwarded packets, added up.",
        DelaySum,
        1e9,
    ),
];

/// A label's value. A name that is not printable UTF-8 is spelt with `\x` escapes, and so is one
/// with a backslash, which keeps different names apart.
fn label(instance: &Instance) -> String {
    let plain = std::str::from_utf8(&instance.device)
        .ok()
        .filter(|name| !name.contains(|c: char| c.is_control() || c == '\\'));
    escaped(&plain.map_or_else(|| instance.device_name(), String::from))
}

fn escaped(text: &str) -> String {
    text.replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
        .replace(char::is_control, " ")
}

fn labels(instance: &Instance) -> String {
    let mut labels = format!(
        "device=\"{}\",handle=\"{}\",parent=\"{}\"",
        label(instance),
        instance.handle_name(),
        instance.parent_name()
    );
    if let Some(subscriber) = &instance.subscriber {
        let [id, name, direction] =
            [&subscriber.id, &subscriber.name, &subscriber.direction].map(|text| escaped(text));
        labels += &format!(",subscriber=\"{id}\",name=\"{name}\",direction=\"{direction}\"");
    }
    labels
}

fn queues(instances: &[Instance]) -> impl Iterator<Item = (String, Counters<'_>)> {
    instances.iter().flat_map(|instance| {
        QUEUES.into_iter().filter_map(move |(group, name)| {
            Some((
                format!("{},queue=\"{name}\"", labels(instance)),
                instance.group(group)?,
            ))
        })
    })
}

/// Writes a family, unless it has no samples. They are made one at a time, as there can be millions.
fn family(
    out: &mut impl Write,
    [name, kind, help]: [&str; 3],
    samples: impl Iterator<Item = String>,
) -> io::Result<()> {
    let mut samples = samples.peekable();
    if samples.peek().is_some() {
        writeln!(
            out,
            "# HELP dualpi2_{name} {help}\n# TYPE dualpi2_{name} {kind}"
        )?;
    }
    samples.try_for_each(|sample| writeln!(out, "dualpi2_{name}{sample}"))
}

pub fn write(out: &mut impl Write, instances: &[Instance]) -> io::Result<()> {
    let probability =
        |instance: &Instance| format!("{{{}}} {}", labels(instance), instance.probability());
    let heading = [
        "base_probability",
        "gauge",
        "The controller's base probability.",
    ];
    family(
        out,
        heading,
        instances.iter().filter(|it| !it.is_ppv).map(probability),
    )?;
    for &(name, help, counters) in PER_QUEUE {
        let samples = queues(instances).flat_map(|(labels, queue)| {
            counters.iter().filter_map(move |&(counter, cause)| {
                let cause = if cause.is_empty() {
                    String::new()
                } else {
                    format!(",cause=\"{cause}\"")
                };
                Some(format!("{{{labels}{cause}}} {}", queue.get(counter)?))
            })
        });
        family(out, [name, "counter", help], samples)?;
    }
    let delays = queues(instances).flat_map(|(labels, queue)| delay_samples(&labels, queue));
    let heading = [
        "delay_seconds",
        "histogram",
        "Queuing delay of forwarded packets.",
    ];
    family(out, heading, delays)?;
    for &(name, kind, help, group, counter, scale) in PER_QDISC {
        let sample = |instance: &Instance| {
            Some(format!(
                "{{{}}} {}",
                labels(instance),
                instance.group(group)?.get(counter)? as f64 / scale
            ))
        };
        family(out, [name, kind, help], instances.iter().filter_map(sample))?;
    }
    for &(name, help, counter, scale) in PER_TIER {
        let samples = instances.iter().flat_map(|instance| {
            instance.tiers.iter().filter_map(move |tier| {
                let value = tier.counters()?.get(counter)? as f64 / scale;
                Some(format!(
                    "{{{},tier=\"{}\"}} {value}",
                    labels(instance),
                    tier.name(instance.tiers.len())
                ))
            })
        });
        family(out, [name, "counter", help], samples)?;
    }
    out.flush()
}

fn delay_samples(labels: &str, queue: Counters<'_>) -> Vec<String> {
    let range = queue.get(HistogramRange).unwrap_or(0);
    let mut samples = Vec::new();
    let mut below = 0;
    for (bin, packets) in queue.histogram().enumerate() {
        below += packets;
        if let Some(edge) = upper_edge(bin, range) {
            samples.push(format!(
                "_bucket{{{labels},le=\"{}\"}} {below}",
                edge as f64 / 1e9
            ));
        }
    }
    // A histogram knows nothing of the packets before it was turned on.
    let (count, sum) = match range {
        0 => (
            queue.get(ForwardedPackets).unwrap_or(0),
            queue.get(DelaySum),
        ),
        _ => (below, queue.get(HistogramSum).or(queue.get(DelaySum))),
    };
    samples.push(format!("_bucket{{{labels},le=\"+Inf\"}} {count}"));
    samples.push(format!(
        "_sum{{{labels}}} {}",
        sum.unwrap_or(0) as f64 / 1e9
    ));
    samples.push(format!("_count{{{labels}}} {count}"));
    samples
}
