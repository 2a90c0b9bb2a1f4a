// SPDX-License-Identifier: GPL-2.0

//! What happened between two moments, a line to each queue.

mod nodes;

use crate::host::Host;
use crate::instance::{Instance, QUEUES};
use crate::interval::Interval;
use crate::snapshot::Snapshot;
use crate::tier::Tier;
use clap::ValueEnum;
use dualpi2_core::uapi::stats::{Counter::*, Group};
use dualpi2_records::NamedDevices;
use std::cell::LazyCell;
use std::time::Duration;

/// With a short device name, a line fits 80 columns even with one of its notes.
fn figures([queue, rate, packets, mean, p99, max, marks, drops, note]: [&str; 9]) -> String {
    let text = format!(
        "{queue} {rate:>8} {packets:>7} {mean:>7} {p99:>6} {max:>6} {marks:>6} {drops:>6} {note}"
    );
    text.trim_end().into()
}

/// How many of an instance's hosts are shown.
const BUSIEST: usize = 5;

/// What comes first.
#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Order {
    /// The most bytes
    #[default]
    Rate,
    /// The longest mean delay in either queue
    Delay,
    /// The largest share of packets dropped
    Loss,
}

/// Which instances are shown.
#[derive(Clone, Copy, Default)]
pub struct Choice {
    pub order: Order,
    pub first: Option<usize>,
    pub first_nodes: Option<usize>,
}

/// A device and a place, and their rows.
type Block = ([String; 2], Vec<String>);

/// The heading, the nodes, the addresses that match no subscriber, and then the instances.
pub fn render(
    before: &Snapshot,
    after: &Snapshot,
    elapsed: Duration,
    choice: Choice,
) -> Vec<String> {
    let (seconds, mut ranked) = (elapsed.as_secs_f64(), Vec::new());
    let mut blocks = nodes::blocks(&before.nodes, &after.nodes, seconds);
    blocks.truncate(choice.first_nodes.unwrap_or(usize::MAX));
    for now in &after.instances {
        let then = before
            .instances
            .binary_search_by(|then| then.key().cmp(&now.key()));
        let then = then
            .ok()
            .map(|index| &before.instances[index])
            .filter(|then| then.subscriber == now.subscriber);
        let (rank, mut rows) = block(then, now, seconds, choice.order);
        rows.extend(thin_flows(then, now, seconds));
        rows.extend(filtered_acks(then, now, seconds));
        rows.extend(tiers(then, now, seconds));
        match now.subscriber {
            Some(_) if !now.hosts.is_empty() => blocks.push((
                [now.device_name(), "unlisted".into()],
                busiest_hosts(then, now, seconds),
            )),
            _ => rows.extend(busiest_hosts(then, now, seconds)),
        }
        ranked.push((rank, ([now.device_name(), now.place_name()], rows)));
    }
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    blocks.extend(
        ranked
            .into_iter()
            .map(|(_, block)| block)
            .take(choice.first.unwrap_or(usize::MAX)),
    );
    let heading = figures([
        "Q", "Mb/s", "pkt/s", "mean ms", "p99 ms", "max ms", "mark%", "drop%", "",
    ]);
    let has_subscribers = after
        .instances
        .iter()
        .any(|instance| instance.subscriber.is_some());
    let place = if has_subscribers {
        "SUBSCRIBER"
    } else {
        "PARENT"
    };
    blocks.insert(0, (["DEVICE".into(), place.into()], vec![heading]));

    let [device_width, parent_width] = [0, 1].map(|column| {
        let widths = blocks
            .iter()
            .map(|(names, _)| names[column].chars().count());
        widths.max().unwrap_or(0)
    });
    let mut lines = Vec::new();
    for ([device, parent], rows) in blocks {
        for row in rows {
            lines.push(format!(
                "{device:<device_width$} {parent:<parent_width$} {row}"
            ));
        }
    }
    if after.instances.is_empty() {
        lines.push("There is no dualpi2 qdisc here.".into());
    }
    lines
}

/// What there is to say of the whole qdisc, for each of its two rows.
fn notes(instance: &Instance) -> [String; 2] {
    let active = instance
        .group(Group::Overload)
        .and_then(|it| it.get(Active));
    let overload = if active == Some(1) { "overload " } else { "" };
    let rate =
        (instance.bandwidth > 0).then(|| format!("set {}", instance.bandwidth as f64 / 125e3));
    let backlog = (instance.backlog > 0).then(|| format!("backlog {}", instance.backlog));
    let note = |text: Option<String>| format!("{overload}{}", text.unwrap_or_default());
    [note(rate), note(backlog)]
}

fn ratio(part: u64, whole: u64, scale: f64) -> String {
    match whole {
        0 => "-".into(),
        _ => format!("{:.2}", part as f64 * scale / whole as f64),
    }
}

fn rates(bytes: u64, packets: u64, seconds: f64) -> [String; 2] {
    [
        format!("{:.2}", bytes as f64 * 8e-6 / seconds),
        format!("{:.0}", packets as f64 / seconds),
    ]
}

/// The part of Classic that went ahead of its turn. A subscriber has only its two rows.
fn thin_flows(then: Option<&Instance>, now: &Instance, seconds: f64) -> Option<String> {
    let sparse = now
        .group(Group::Sparse)
        .filter(|_| now.subscriber.is_none())?;
    let interval = Interval::new(
        then.and_then(|then| then.group(Group::Sparse)),
        sparse,
        ForwardedPackets,
    );
    let [rate, packet_rate] = rates(
        interval.sum(&[ForwardedBytes]),
        interval.sum(&[ForwardedPackets]),
        seconds,
    );
    Some(rates_only("S", &rate, &packet_rate, "C, sent first"))
}

/// A row that has no delays, marks or drops.
fn rates_only(kind: &str, rate: &str, packet_rate: &str, note: &str) -> String {
    figures([kind, rate, packet_rate, "-", "-", "-", "-", "-", note])
}

/// The ACK filter's drops, which no queue counts.
fn filtered_acks(then: Option<&Instance>, now: &Instance, seconds: f64) -> Option<String> {
    let earlier = then.and_then(|then| then.group(Group::AckFilter));
    let dropped = Interval::new(earlier, now.group(Group::AckFilter)?, Dropped).sum(&[Dropped]);
    let [_, packet_rate] = rates(0, dropped, seconds);
    Some(rates_only("A", "-", &packet_rate, "ACKs dropped"))
}

/// The most important comes first.
fn tiers(then: Option<&Instance>, now: &Instance, seconds: f64) -> Vec<String> {
    let earlier = then.map_or(&[][..], |then| &then.tiers);
    let row = |(index, tier): (usize, &Tier)| {
        let interval = Interval::new(
            earlier.get(index).and_then(Tier::counters),
            tier.counters()?,
            ForwardedPackets,
        );
        let [packets, bytes, delay, marks, drops] =
            [ForwardedPackets, ForwardedBytes, DelaySum, Marks, Dropped]
                .map(|counter| interval.sum(&[counter]));
        let [rate, packet_rate] = rates(bytes, packets, seconds);
        let (mean, marks, loss) = (
            ratio(delay, packets, 1e-6),
            ratio(marks, packets, 100.0),
            ratio(drops, packets + drops, 100.0),
        );
        Some(figures([
            "T",
            &rate,
            &packet_rate,
            &mean,
            "-",
            "-",
            &marks,
            &loss,
            &tier.name(now.tiers.len()),
        ]))
    };
    now.tiers.iter().enumerate().rev().filter_map(row).collect()
}

/// A host's delay is that of its oldest packet now, and stands in the column of the maximum.
fn busiest_hosts(then: Option<&Instance>, now: &Instance, seconds: f64) -> Vec<String> {
    let earlier = then.map_or(&[][..], |then| &then.hosts);
    let mut hosts: Vec<_> = now.hosts.iter().map(|host| host.since(earlier)).collect();
    hosts.retain(|host| host.packets != 0 || host.drops != 0);
    hosts.sort_by_key(|host| std::cmp::Reverse(host.bytes));
    let devices = LazyCell::new(|| NamedDevices::of_link(&now.device_name()));
    let row = |host: &Host| {
        let (packets, drops) = (host.packets.into(), host.drops.into());
        let [rate, packet_rate] = rates(host.bytes, packets, seconds);
        let mut address = host.address.map_or("others".into(), |address| {
            let device = devices.listed_as(address);
            device.map_or(address.to_string(), |it| it.name.clone())
        });
        // A host has a row for each tier that it uses.
        if let Some(tier) = now.tiers.iter().find(|it| Some(it.number()) == host.tier) {
            address += &format!(", {}", tier.name(now.tiers.len()));
        }
        let (delay, loss) = (
            ratio(host.delay_ns, 1, 1e-6),
            ratio(drops, packets + drops, 100.0),
        );
        figures([
            "H",
            &rate,
            &packet_rate,
            "-",
            "-",
            &delay,
            "-",
            &loss,
            &address,
        ])
    };
    hosts.iter().take(BUSIEST).map(row).collect()
}

/// An instance's rank in the order, and its queues' rows.
fn block(
    then: Option<&Instance>,
    now: &Instance,
    seconds: f64,
    order: Order,
) -> (f64, Vec<String>) {
    let [first_note, second_note] = notes(now);
    let queues = match now.is_ppv {
        true => &[(Group::Queue, "-")][..],
        false => &QUEUES,
    };
    let (mut all_bytes, mut all_packets, mut all_drops, mut longest) = (0, 0, 0, 0.0);
    let mut lines = Vec::new();
    for &(group, name) in queues {
        let Some(queue) = now.group(group) else {
            return (
                0.0,
                vec!["mainline's module keeps no counters per queue".into()],
            );
        };
        let interval = Interval::new(
            then.and_then(|then| then.group(group)),
            queue,
            ArrivedPackets,
        );
        let (packets, bytes) = (
            interval.sum(&[ForwardedPackets]),
            interval.sum(&[ForwardedBytes]),
        );
        let drops = interval.sum(match now.is_ppv {
            true => &[DropsLimit, DropsAqm, DropsPushout],
            false => &[DropsEcn, DropsNotEcn],
        });
        (all_bytes, all_packets, all_drops) =
            (all_bytes + bytes, all_packets + packets, all_drops + drops);
        longest = f64::max(
            longest,
            interval.sum(&[DelaySum]) as f64 / packets.max(1) as f64,
        );
        let [rate, packet_rate] = rates(bytes, packets, seconds);
        lines.push(figures([
            &name.to_uppercase(),
            &rate,
            &packet_rate,
            &ratio(interval.sum(&[DelaySum]), packets, 1e-6),
            &interval.delay(990),
            &interval.delay(1000),
            &ratio(
                interval.sum(&[MarksStep, MarksCoupled, MarksClassic, Marks]),
                packets,
                100.0,
            ),
            &ratio(drops, packets + drops, 100.0),
            &match group {
                Group::L => first_note.clone(),
                Group::Classic => second_note.clone(),
                _ => format!("{first_note} {second_note}").trim().into(),
            },
        ]));
    }
    let rank = match order {
        Order::Rate => all_bytes as f64,
        Order::Delay => longest,
        Order::Loss => all_drops as f64 / (all_packets + all_drops).max(1) as f64,
    };
    (rank, lines)
}
