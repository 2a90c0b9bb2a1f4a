// SPDX-License-Identifier: GPL-2.0

//! The pages' lists of subjects. Each is cut short, so that a page is as quick in any network.

use crate::monitor::{Identity, Kind, Load, Network, Subject, UNLISTED};
use crate::report::{shown, Report, Traffic};
use serde::Serialize;
use std::collections::{HashMap, HashSet};

const MAX_ROWS: usize = 25;

pub fn link(
    Identity {
        kind,
        interface,
        id,
    }: &Identity,
) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    let query = query
        .append_pair("id", id)
        .append_pair("on", interface)
        .finish();
    format!("{}?{query}", kind.name())
}

#[derive(Serialize)]
struct Meter {
    text: String,
    percent: Option<f64>,
}

#[derive(Serialize)]
struct Row {
    link: String,
    id: String,
    name: String,
    depth: usize,
    meters: [Option<Meter>; 2],
    round_trip: String,
    sentence: Option<String>,
}

impl Row {
    fn of(network: &Network, subject: &Subject) -> Self {
        let (report, kind) = (Report::of(network, subject), subject.identity.kind);
        let meter = |traffic: Traffic| Meter {
            text: traffic.summary(),
            percent: traffic.load_percent,
        };
        let figures = network.figures(subject);
        let is_held = network.verdict(subject, &figures).rank(&figures).is_some();
        let is_explained = (is_held && matches!(kind, Kind::Subscriber | Kind::Host | Kind::Line))
            || !report.is_online;
        Self {
            link: link(&subject.identity),
            id: subject.identity.id.clone(),
            name: subject.name.clone(),
            depth: 0,
            meters: Traffic::both(subject).map(|it| it.map(meter)),
            round_trip: if kind == Kind::Tier {
                "-".into()
            } else {
                shown(report.subscriber_rtt_ms, " ms")
            },
            sentence: is_explained.then_some(report.sentence),
        }
    }
}

#[derive(Serialize)]
pub struct List {
    title: String,
    rows: Vec<Row>,
    /// How many are left out.
    more: usize,
    /// What stands in place of no rows. With none, an empty list is not shown.
    if_empty: Option<&'static str>,
}

impl List {
    pub fn new<'a>(
        title: impl Into<String>,
        network: &Network,
        subjects: impl IntoIterator<Item = &'a Subject>,
    ) -> Self {
        let mut subjects = subjects.into_iter();
        Self {
            title: title.into(),
            rows: subjects
                .by_ref()
                .take(MAX_ROWS)
                .map(|it| Row::of(network, it))
                .collect(),
            more: subjects.count(),
            if_empty: None,
        }
    }

    pub fn or(self, if_empty: &'static str) -> Self {
        Self {
            if_empty: Some(if_empty),
            ..self
        }
    }
}

/// What a list is ordered by.
type Order = fn(&Subject) -> f64;

fn rate(subject: &Subject) -> f64 {
    subject.loads().iter().flatten().map(Load::rate).sum()
}

fn fullness(subject: &Subject) -> f64 {
    subject
        .loads()
        .iter()
        .flatten()
        .filter_map(Load::fullness)
        .fold(0.0, f64::max)
}

/// The highest first.
fn ordered<'a>(subjects: impl Iterator<Item = &'a Subject>, key: Order) -> Vec<&'a Subject> {
    let mut keyed = Vec::from_iter(subjects.map(|it| (key(it), it)));
    keyed.sort_unstable_by(|a, b| {
        b.0.total_cmp(&a.0)
            .then_with(|| a.1.identity.cmp(&b.1.identity))
    });
    keyed.into_iter().map(|it| it.1).collect()
}

fn of_kind(network: &Network, kind: Kind) -> impl Iterator<Item = &Subject> {
    network
        .subjects
        .values()
        .filter(move |it| it.identity.kind == kind && it.is_online())
}

/// The fullest nodes, each below all its ancestors.
fn tree(network: &Network) -> List {
    let nodes = ordered(of_kind(network, Kind::Node), fullness);
    let (mut children, mut listed) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
    for node in nodes
        .iter()
        .take(MAX_ROWS)
        .flat_map(|&node| network.above(node).chain([node]))
    {
        if listed.insert(&node.identity) {
            children.entry(node.parent).or_default().push(node);
        }
    }
    let (mut rows, mut stack) = (Vec::new(), vec![(None::<&Subject>, 0)]);
    while let Some((node, depth)) = stack.pop() {
        rows.extend(node.map(|node| Row {
            depth: depth - 1,
            ..Row::of(network, node)
        }));
        let below = children
            .remove(&node.map(|it| it.identity.number()))
            .unwrap_or_default();
        stack.extend(
            below
                .into_iter()
                .rev()
                .map(|child| (Some(child), depth + 1)),
        );
    }
    List {
        title: "Nodes, the fullest first".into(),
        more: nodes.len() - rows.len(),
        rows,
        if_empty: None,
    }
}

/// What lies right below a node or a line.
pub fn below(network: &Network, parent: &Subject) -> Vec<List> {
    let number = Some(parent.identity.number());
    let list = |(title, kind, key): (&str, Kind, Order)| {
        List::new(
            title,
            network,
            ordered(of_kind(network, kind).filter(|it| it.parent == number), key),
        )
    };
    let lists: [(_, _, Order); 4] = [
        ("Nodes below, the fullest first", Kind::Node, fullness),
        ("Subscribers, the busiest first", Kind::Subscriber, rate),
        ("Hosts, the busiest first", Kind::Host, rate),
        ("Tiers", Kind::Tier, rate),
    ];
    match parent.identity.kind {
        Kind::Node | Kind::Line => lists.map(list).into(),
        _ => Vec::new(),
    }
}

pub fn overview(network: &Network) -> Vec<List> {
    let mut lists = Vec::new();
    for line in ordered(of_kind(network, Kind::Line), |_| 0.0) {
        lists.push(List::new("The line", network, [line]));
        lists.extend(below(network, line));
    }
    if of_kind(network, Kind::Node).next().is_some() {
        let worst = network
            .worst
            .iter()
            .filter_map(|number| network.subjects.get(number));
        let is_unmatched = |host: &&Subject| {
            network.above(host).any(|it| it.identity.id == UNLISTED) && rate(host) > 0.0
        };
        let unmatched = ordered(of_kind(network, Kind::Host).filter(is_unmatched), rate);
        lists.extend([
            tree(network),
            List::new("Subscribers who are worst off", network, worst)
                .or("Nobody is held below their plan now."),
            List::new("Addresses that match no subscriber", network, unmatched)
                .or("None has traffic now."),
        ]);
    }
    match lists.is_empty() {
        true => {
            vec![List::new("Nothing is shaped", network, []).or("There is no dualpi2 qdisc here.")]
        }
        false => lists,
    }
}
