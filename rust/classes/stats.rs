// SPDX-License-Identifier: GPL-2.0

//! What dumps show of the classes.

use super::hierarchy::{Id, Node};
use super::window::View;
use super::{Class, Classes};
use crate::common::platform::Platform;
use crate::common::queues::{PerQueue, Queue, Queues};
use crate::common::units::Nanos;
use crate::dualpi2::{settings, stats};
use crate::net::ClassStats;
use crate::uapi::dualpi2::{CLASS_CLASSIC, CLASS_FIRST_HOST, CLASS_L};
use crate::uapi::netlink::Writer;
use crate::uapi::options::Values;
use crate::uapi::stats::{write_counters, Counter::*, Group, Mainline};
use crate::uapi::tree::{COOKIE, DEFAULT_CLASS, LAST_CLASS, LEAF, LEAST, SUSPENDED, TABLE};
use crate::uapi::EXTENSION;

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
        let default = &classes.hierarchy.node(DEFAULT_CLASS)?.class.leaf;
        stats::next_class(default, after.max(LAST_CLASS).wrapping_sub(HOST_OFFSET))?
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
        own_options(node, out);
        out.nest(LEAF, |out| settings::dump(node.class.leaf.settings(), out));
    }
}

#[inline(never)]
fn own_options<P: Platform>(node: &Node<P, Class<P>>, out: &mut Writer<'_>) {
    let mut values = Values::default();
    values.set(&LEAST, node.share.least as i64);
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
    let Node { class, packets, .. } = classes.hierarchy.node(id)?;
    let part = |minor| {
        stats::class(
            &class.leaf,
            minor,
            now,
            &View {
                account: &class.account,
                queues,
            },
        )
    };
    if let Some(host) = host {
        return Some(part(host));
    }
    let (l, classic, PerQueue([one, other])) =
        (part(CLASS_L), part(CLASS_CLASSIC), &class.forwarded);
    let sum = |parts: [u64; 4]| parts.into_iter().fold(0, u64::wrapping_add);
    Some(ClassStats {
        sent_bytes: sum([l.sent_bytes, classic.sent_bytes, one.bytes, other.bytes]),
        sent_packets: sum([
            l.sent_packets,
            classic.sent_packets,
            one.packets,
            other.packets,
        ]),
        length: *packets,
        backlog: class.account.backlog.0,
        drops: l
            .drops
            .wrapping_add(classic.drops)
            .wrapping_add(class.drops as u32),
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
        return out.nest(EXTENSION, |out| {
            out.nest(Group::Tree as u16, |out| write_counters(&counters, out))
        });
    };
    match classes.hierarchy.node_mut(id) {
        Some(node) if node.children() != 0 => dump_parent(node, out),
        Some(Node {
            class: Class { leaf, account, .. },
            ..
        }) => {
            let view = View { account, queues };
            // This closes an episode of overload that is over.
            leaf.report(now, &view);
            stats::dump(leaf, host, account.memory(), now, &view, out);
        }
        None => {}
    }
}

#[inline(never)]
fn dump_parent<P: Platform>(node: &Node<P, Class<P>>, out: &mut Writer<'_>) {
    Mainline::default().write(out);
    out.nest(EXTENSION, |out| {
        for (queue, group) in [(Queue::L, Group::L), (Queue::Classic, Group::Classic)] {
            let sent = node.class.forwarded.of(queue);
            let counters = [
                (ForwardedPackets, sent.packets),
                (ForwardedBytes, sent.bytes),
                (DelaySum, sent.delay_sum),
                (Marks, sent.marks),
            ];
            out.nest(group as u16, |out| write_counters(&counters, out));
        }
        let counters = [
            (Children, node.children().into()),
            (Dropped, node.class.drops),
        ];
        out.nest(Group::Node as u16, |out| write_counters(&counters, out));
    });
}
