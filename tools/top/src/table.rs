// SPDX-License-Identifier: GPL-2.0

//! What happened between two moments, a line to each queue.

use crate::instance::{Instance, QUEUES};
use dualpi2_core::uapi::histogram::{quantile, upper_edge};
use dualpi2_core::uapi::stats::{Counter, Counter::*, Counters, Group};
use std::time::Duration;

/// With a short device name, a line fits 80 columns even with one of its notes.
fn figures([queue, rate, packets, mean, p99, max, marks, drops, note]: [&str; 9]) -> String {
    let text = format!(
        "{queue} {rate:>8} {packets:>7} {mean:>7} {p99:>6} {max:>6} {marks:>6} {drops:>6} {note}"
    );
    text.trim_end().into()
}

/// The heading, and then the instances with the busiest first. Both slices are in key order.
pub fn render(before: &[Instance], after: &[Instance], elapsed: Duration) -> Vec<String> {
    let mut blocks: Vec<_> = after
        .iter()
        .map(|now| {
            let then = before
                .binary_search_by(|then| then.key().cmp(&now.key()))
                .ok()
                .map(|index| &before[index]);
            let (bytes, rows) = block(then, now, elapsed.as_secs_f64());
            (bytes, [now.device_name(), now.parent_name()], rows)
        })
        .collect();
    blocks.sort_by_key(|&(bytes, ..)| std::cmp::Reverse(bytes));
    let heading = figures([
        "Q", "Mb/s", "pkt/s", "mean ms", "p99 ms", "max ms", "mark%", "drop%", "",
    ]);
    blocks.insert(0, (0, ["DEVICE".into(), "PARENT".into()], vec![heading]));

    let [device_width, parent_width] = [0, 1].map(|column| {
        let widths = blocks
            .iter()
            .map(|(_, names, _)| names[column].chars().count());
        widths.max().unwrap_or(0)
    });
    let mut lines = Vec::new();
    for (_, [device, parent], rows) in blocks {
        for row in rows {
            lines.push(format!(
                "{device:<device_width$} {parent:<parent_width$} {row}"
            ));
        }
    }
    if after.is_empty() {
        lines.push("There is no dualpi2 qdisc here.".into());
    }
    lines
}

/// What there is to say of the whole qdisc, for each of its two rows.
fn notes(instance: &Instance) -> Vec<String> {
    let active = instance
        .group(Group::Overload)
        .and_then(|it| it.get(Active));
    let overload = if active == Some(1) { "overload " } else { "" };
    let rate =
        (instance.bandwidth > 0).then(|| format!("set {}", instance.bandwidth as f64 / 125e3));
    let backlog = (instance.backlog > 0).then(|| format!("backlog {}", instance.backlog));
    let note = |text: Option<String>| format!("{overload}{}", text.unwrap_or_default());
    vec![note(rate), note(backlog)]
}

fn block(then: Option<&Instance>, now: &Instance, seconds: f64) -> (u64, Vec<String>) {
    let mut notes = notes(now);
    let queues = match now.is_ppv {
        true => &[(Group::Queue, "-")][..],
        false => &QUEUES,
    };
    let mut total = 0;
    let mut lines = Vec::new();
    for &(group, name) in queues {
        let Some(queue) = now.group(group) else {
            return (
                0,
                vec!["mainline's module keeps no counters per queue".into()],
            );
        };
        // Counters that went backwards were reset, and then all they hold is new.
        let earlier = then
            .and_then(|then| then.group(group))
            .filter(|then| then.get(ArrivedPackets) <= queue.get(ArrivedPackets));
        let interval = Interval {
            earlier,
            now: queue,
        };
        let (packets, bytes) = (
            interval.sum(&[ForwardedPackets]),
            interval.sum(&[ForwardedBytes]),
        );
        let ratio = |part: u64, whole: u64, scale: f64| match whole {
            0 => "-".into(),
            _ => format!("{:.2}", part as f64 * scale / whole as f64),
        };
        let drops = interval.sum(match now.is_ppv {
            true => &[DropsLimit, DropsAqm, DropsPushout],
            false => &[DropsEcn, DropsNotEcn],
        });
        total += bytes;
        lines.push(figures([
            &name.to_uppercase(),
            &format!("{:.2}", bytes as f64 * 8e-6 / seconds),
            &format!("{:.0}", packets as f64 / seconds),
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
                Group::L => notes.remove(0),
                _ => notes.join(" ").trim().into(),
            },
        ]));
    }
    (total, lines)
}

struct Interval<'a> {
    earlier: Option<Counters<'a>>,
    now: Counters<'a>,
}

impl Interval<'_> {
    fn sum(&self, counters: &[Counter]) -> u64 {
        let earlier = |counter| {
            self.earlier
                .and_then(|earlier| earlier.get(counter))
                .unwrap_or(0)
        };
        counters
            .iter()
            .map(|&counter| {
                self.now
                    .get(counter)
                    .unwrap_or(0)
                    .saturating_sub(earlier(counter))
            })
            .sum()
    }

    /// The upper edge of the quantile's bin, in milliseconds.
    fn delay(&self, permille: u64) -> String {
        let range = self.now.get(HistogramRange);
        let earlier = self
            .earlier
            .filter(|earlier| earlier.get(HistogramRange) == range);
        let earlier = earlier
            .into_iter()
            .flat_map(Counters::histogram)
            .chain(std::iter::repeat(0));
        let bins: Vec<_> = self
            .now
            .histogram()
            .zip(earlier)
            .map(|(now, then)| now.saturating_sub(then))
            .collect();
        match range.zip(quantile(&bins, permille)) {
            None => "-".into(),
            Some((range, bin)) => upper_edge(bin, range)
                .map_or(format!(">{}", range as f64 / 1e6), |edge| {
                    format!("{:.2}", edge as f64 / 1e6)
                }),
        }
    }
}
