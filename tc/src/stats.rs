// SPDX-License-Identifier: GPL-2.0

//! Shows statistics.

use crate::show::{wrapped, Json, Shown};
use dualpi2_core::uapi::histogram::{quantile, upper_edge};
use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};

/// Mainline's lines and keys as iproute2 7.2 prints them, and then ours.
pub fn dualpi2(payload: &[u8]) -> Option<Shown> {
    let (stats, ours) = Mainline::parse(payload)?;
    let mut shown = Shown::default();
    // A class has only its own group, and the rest would be the whole qdisc's.
    let has = |group| Counters::find(ours, group).is_some();
    let is_class = has(Group::L) != has(Group::Classic)
        || [Group::Host, Group::Tier, Group::Node, Group::Tree]
            .into_iter()
            .any(has);
    if !is_class {
        mainline(&stats, &mut shown);
    }
    groups(ours, &mut shown);
    Some(shown)
}

pub fn ppv(payload: &[u8]) -> Shown {
    let mut shown = Shown::default();
    groups(payload, &mut shown);
    shown
}

fn mainline(stats: &Mainline, shown: &mut Shown) {
    let Mainline {
        delay_c_us,
        delay_l_us,
        packets_in_c,
        packets_in_l,
        maxq,
        ecn_mark,
        step_marks,
        memory_used,
        max_memory_used,
        memory_limit,
        ..
    } = *stats;
    let prob = f64::from(stats.prob) / f64::from(u32::MAX);
    let credit = stats.credit as i32;
    let next = if credit > 0 { "C-queue" } else { "L-queue" };
    shown.text = format!(
        "prob {prob:.6} delay_c {delay_c_us}us delay_l {delay_l_us}us\n\
         pkts_in_c {packets_in_c} pkts_in_l {packets_in_l} maxq {maxq}\n\
         ecn_mark {ecn_mark} step_mark {step_marks}\n\
         credit {credit} ({next})\n\
         memory_used {memory_used} (max {max_memory_used}) of memory limit {memory_limit}\n"
    );
    let count = |number: u32| Json::Unsigned(number.into());
    for (key, value) in [
        ("prob", Json::Float(prob)),
        ("delay-c", count(delay_c_us)),
        ("delay-l", count(delay_l_us)),
        ("pkts-in-c", count(packets_in_c)),
        ("pkts-in-l", count(packets_in_l)),
        ("maxq", count(maxq)),
        ("ecn-mark", count(ecn_mark)),
        ("step-mark", count(step_marks)),
        ("credit", Json::Signed(credit.into())),
        ("memory-used", count(memory_used)),
        ("max-memory-used", count(max_memory_used)),
        ("memory-limit", count(memory_limit)),
    ] {
        shown.member(key, value);
    }
}

fn groups(payload: &[u8], shown: &mut Shown) {
    for &group in Group::ALL {
        let Some(counters) = Counters::find(payload, group) else {
            continue;
        };
        let mut numbers: Vec<_> = Counter::ALL
            .iter()
            .filter_map(|&counter| Some((counter.key(), counters.get(counter)?)))
            .collect();
        if let (Some(sum), Some(packets)) = (
            counters.get(Counter::DelaySum),
            counters.get(Counter::ForwardedPackets),
        ) {
            numbers.push(("delay-mean-ns", sum.checked_div(packets).unwrap_or(0)));
        }
        let bins: Vec<u64> = counters.histogram().collect();
        let mut lists = Vec::new();
        if let Some(range) = counters.get(Counter::HistogramRange) {
            let longest = counters.get(Counter::DelayMax).unwrap_or(0);
            let p99 = quantile(&bins, 990)
                .and_then(|bin| upper_edge(bin, range))
                .map_or(longest, |edge| edge.min(longest));
            numbers.push(("delay-p99-ns", p99));
            lists.push((
                "histogram-edges-ns".to_string(),
                Json::numbers((0..bins.len()).filter_map(|bin| upper_edge(bin, range))),
            ));
            lists.push(("histogram".to_string(), Json::numbers(bins)));
        }

        let address = counters.address().map(|address| address.to_string());
        lists.extend(
            address
                .clone()
                .map(|address| ("address".to_string(), Json::Text(address))),
        );

        let items = address
            .into_iter()
            .chain(numbers.iter().map(|&(key, number)| item(key, number)));
        shown.text += &wrapped(&format!("{}:", group.key().replace('-', "_")), items);
        shown.text += "\n";
        let members = numbers
            .into_iter()
            .map(|(key, number)| (key.to_string(), Json::Unsigned(number)));
        shown.member(group.key(), Json::Object(members.chain(lists).collect()));
    }
}

fn item(key: &str, number: u64) -> String {
    let key = key.replace('-', "_");
    match key.strip_suffix("_ns") {
        Some(name) => format!("{name} {}us", number / 1000),
        None => format!("{key} {number}"),
    }
}
