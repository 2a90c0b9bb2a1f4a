// SPDX-License-Identifier: GPL-2.0

//! What dumps show of the classes.

use super::hierarchy::{Id, Node};
use super::{Class, Classes};
use crate::common::control::Memory;
use crate::common::fifos::Fifos;
use crate::common::platform::Platform;
use crate::common::queues::{PerQueue, Queue, Queues};
use crate::common::units::Nanos;
use crate::net::ClassStats;
use crate::queueing::settings;
use crate::uapi::dualpi2::{Settings, CLASS_CLASSIC, CLASS_FIRST_HOST, CLASS_L};
use crate::uapi::netlink::Writer;
use crate::uapi::options::Values;
use crate::uapi::stats::{write_group, Counter::*, Group, Mainline};
use crate::uapi::tree::*;
use crate::uapi::EXTENSION;

/// What has left the classes below a parent, from one kind of queue.
#[derive(Clone, Debug, Default)]
pub(super) struct Forwarded {
    pub(super) packets: u64,
    pub(super) bytes: u64,
    /// In nanoseconds.
    pub(super) delay_sum: u64,
    pub(super) marks: u64,
}

/// What a parent counts for the classes below it.
#[derive(Clone, Debug, Default)]
pub(super) struct Passed {
    pub(super) forwarded: PerQueue<Forwarded>,
    pub(super) drops: u64,
}

fn passed<P: Platform>(node: &Node<P, Class<P>>) -> Passed {
    (node.branch.as_ref()).map_or_else(Passed::default, |branch| branch.passed.clone())
}

/// From a host's minor number in a `dualpi2` to its number here.
const HOST_OFFSET: u16 = LAST_CLASS + 1 - CLASS_FIRST_HOST;

/// The class that a listed minor number belongs to, and for a host the number by which that knows it.
fn resolve(minor: Id) -> (Id, Option<u16>) {
    match minor {
        ..=LAST_CLASS => (minor, None),
        _ => (DEFAULT_CLASS, Some(minor.wrapping_sub(HOST_OFFSET))),
    }
}

/// The next class, or else the next of the default class's hosts.
pub fn next_class<P: Platform>(classes: &Classes<P>, after: Id) -> Option<Id> {
    let first = usize::from(after).wrapping_add(1);
    let gap = classes
        .hierarchy
        .nodes
        .get(first..)
        .unwrap_or_default()
        .iter()
        .position(Option::is_some);
    gap.map(|gap| first.wrapping_add(gap) as Id).or_else(|| {
        let default = &classes.hierarchy.node(DEFAULT_CLASS)?.class.queueing;
        default
            .next_class(after.max(LAST_CLASS).wrapping_sub(HOST_OFFSET))?
            .checked_add(HOST_OFFSET)
    })
}

/// A class's parent, which is zero at the top.
pub fn parent<P: Platform>(classes: &Classes<P>, minor: Id) -> Id {
    match resolve(minor) {
        (owner, Some(_)) => owner,
        (id, None) => classes.hierarchy.node(id).map_or(0, |node| node.parent),
    }
}

/// Writes the attributes of a class's `TCA_OPTIONS`.
pub fn options<P: Platform>(classes: &Classes<P>, minor: Id, out: &mut Writer<'_>) {
    if let Some(node) = classes.hierarchy.node(minor) {
        let memlimit = (minor == DEFAULT_CLASS).then_some(classes.hierarchy.memlimit);
        own_options(node, memlimit.unwrap_or(0), out);
        out.nest(LEAF, |out| leaf_options(&node.class.settings, out));
    }
}

#[inline(never)]
fn leaf_options(packed: &[u32], out: &mut Writer<'_>) {
    let mut settings = Settings::default();
    settings.0.unpack(packed);
    settings::dump(&settings, out);
}

#[inline(never)]
fn own_options<P: Platform>(node: &Node<P, Class<P>>, total_memlimit: u32, out: &mut Writer<'_>) {
    let mut values = Values::default();
    values.set(&LEAST, node.share.min_rate as i64);
    values.set(&WEIGHT, node.share.weight);
    values.set(&TRANSPARENT, node.is_transparent);
    values.set(&SPREAD, node.spread);
    values.set(&TOTAL_MEMLIMIT, total_memlimit);
    values.set(&SUSPENDED, node.class.is_suspended);
    values.set(&COOKIE, node.class.cookie);
    TABLE.dump(&values, out);
}

/// The counters that every class has. A parent's include all that has been below it.
pub fn class<P: Platform>(
    classes: &Classes<P>,
    minor: Id,
    now: Nanos,
    queues: &impl Queues,
) -> Option<ClassStats> {
    let (id, host) = resolve(minor);
    let node = classes.hierarchy.node(id)?;
    let (Node { class, load, .. }, passed) = (node, passed(node));
    let fifos = Fifos::of(class.pair.start, queues);
    let part = |minor| {
        class
            .queueing
            .class_stats(&classes.leaves, minor, now, &fifos)
    };
    if let Some(host) = host {
        return Some(part(host));
    }
    let (l, classic, PerQueue([one, other])) =
        (part(CLASS_L), part(CLASS_CLASSIC), &passed.forwarded);
    let sum = |parts: [u64; 4]| parts.into_iter().fold(0, u64::wrapping_add);
    Some(ClassStats {
        sent_bytes: sum([l.sent_bytes, classic.sent_bytes, one.bytes, other.bytes]),
        sent_packets: sum([
            l.sent_packets,
            classic.sent_packets,
            one.packets,
            other.packets,
        ]),
        length: load.packets,
        backlog: class.account.backlog(),
        drops: l
            .drops
            .wrapping_add(classic.drops)
            .wrapping_add(passed.drops as u32),
        overlimits: l.overlimits.wrapping_add(classic.overlimits),
    })
}

/// Writes the statistics of the qdisc or of a class. A leaf's are those of a `dualpi2`.
pub fn dump<P: Platform>(
    classes: &mut Classes<P>,
    minor: Option<Id>,
    now: Nanos,
    queues: &impl Queues,
    out: &mut Writer<'_>,
) {
    let Some((id, host)) = minor.map(resolve) else {
        let counters = [
            (Children, classes.hierarchy.count as u64),
            (FreeClass, classes.hierarchy.lowest_free.into()),
        ];
        Mainline::default().write(out);
        return out.nest(EXTENSION, |out| write_group(Group::Tree, &counters, out));
    };
    match classes.hierarchy.node_mut(id) {
        Some(node) if node.children() != 0 => dump_parent(node, out),
        Some(Node { class, .. }) => {
            let (queueing, account) = (&mut class.queueing, &class.account);
            let (fifos, (used, peak)) = (Fifos::of(class.pair.start, queues), account.memory());
            queueing.update(&mut classes.leaves, account.qlen(), now, &fifos);
            // A class's overload is not reported, so this is what closes an episode.
            queueing.single.aqm.slow.overload.poll(now);
            let limit = account.limits.memory;
            queueing.dump_stats(
                &classes.leaves,
                host,
                Memory { used, peak, limit },
                now,
                &fifos,
                out,
            );
        }
        None => {}
    }
}

#[inline(never)]
fn dump_parent<P: Platform>(node: &Node<P, Class<P>>, out: &mut Writer<'_>) {
    let passed = passed(node);
    Mainline::default().write(out);
    out.nest(EXTENSION, |out| {
        for queue in [Queue::L, Queue::Classic] {
            let sent = passed.forwarded.of(queue);
            let counters = [
                (ForwardedPackets, sent.packets),
                (ForwardedBytes, sent.bytes),
                (DelaySum, sent.delay_sum),
                (Marks, sent.marks),
            ];
            write_group(Group::of(queue), &counters, out);
        }
        let counters = [(Children, node.children().into()), (Dropped, passed.drops)];
        write_group(Group::Node, &counters, out);
    });
}
