// SPDX-License-Identifier: GPL-2.0

//! Whatever can be asked about: a subscriber, a host, or what those share.

use super::counts::{Counts, Load};
use super::history::History;
use super::sides::{Side, Tallies};
use crate::instance::Class;
use dualpi2_sensor::survey::Owner;
use serde::Serialize;
use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Subscriber,
    /// An address or a named device behind a gateway, or an address that matches no subscriber.
    Host,
    Node,
    /// A gateway's link.
    Line,
    Tier,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Subscriber,
        Self::Host,
        Self::Node,
        Self::Line,
        Self::Tier,
    ];

    pub fn name(self) -> &'static str {
        ["subscriber", "host", "node", "line", "tier"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Identity {
    pub kind: Kind,
    pub interface: String,
    pub id: String,
}

impl Identity {
    pub fn number(&self) -> Owner {
        BuildHasherDefault::<DefaultHasher>::new().hash_one(self)
    }
}

/// One direction's queue, at one moment.
#[derive(Clone, Copy)]
pub struct Reading {
    pub at: Instant,
    pub counts: Counts,
    /// In bits a second.
    pub limit: Option<f64>,
    /// By which it can be read alone.
    pub class: Option<Class>,
}

/// One direction's latest readings.
pub struct Way {
    pub last: Reading,
    /// What passed between each two, and in how many seconds.
    spans: VecDeque<(Counts, f64)>,
    /// How many readings in a row were of this class alone. Only those have an exact time.
    read_alone: u8,
}

impl Way {
    pub fn new(last: Reading) -> Self {
        Self {
            last,
            spans: VecDeque::with_capacity(1),
            read_alone: 0,
        }
    }

    pub fn record(&mut self, reading: Reading, is_alone: bool, kind: Kind, window: Duration) {
        let mut then = std::mem::replace(&mut self.last, reading);
        self.read_alone = if is_alone {
            self.read_alone.saturating_add(1)
        } else {
            0
        };
        match self.read_alone {
            1 => return,
            2 => self.spans.clear(),
            _ => {}
        }
        if kind == Kind::Host {
            then.counts.delay_ns = 0;
        }
        let seconds = (reading.at - then.at).as_secs_f64();
        let is_same = then.class.map(|it| it.handle) == reading.class.map(|it| it.handle);
        let Some(mut counts) = reading
            .counts
            .since(then.counts)
            .filter(|_| is_same && seconds > 0.0)
        else {
            return;
        };
        if kind == Kind::Host {
            counts.delay_ns = counts.delay_ns.saturating_mul(counts.packets);
        }
        let total = |spans: &VecDeque<(Counts, f64)>| spans.iter().map(|span| span.1).sum::<f64>();
        while self
            .spans
            .front()
            .is_some_and(|oldest| total(&self.spans) - oldest.1 + seconds >= window.as_secs_f64())
        {
            self.spans.pop_front();
        }
        self.spans.push_back((counts, seconds));
    }

    fn load(&self) -> Option<Load> {
        let (counts, seconds) = self
            .spans
            .iter()
            .copied()
            .reduce(|a, b| (a.0.plus(b.0), a.1 + b.1))?;
        Some(Load {
            counts,
            seconds,
            limit: self.last.limit,
        })
    }
}

pub struct Subject {
    pub identity: Identity,
    pub name: String,
    pub parent: Option<Owner>,
    /// The download and the upload. A subscriber who is offline has neither.
    pub ways: [Option<Way>; 2],
    pub seen_at: Instant,
    pub tallies: Tallies,
    pub history: History,
}

/// All that is known of a subject's last seconds.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    /// By direction.
    pub loads: [Option<Load>; 2],
    /// The near one and the far one.
    pub sides: [Side; 2],
}

impl Subject {
    pub fn is_online(&self) -> bool {
        self.ways.iter().any(Option::is_some)
    }

    pub fn loads(&self) -> [Option<Load>; 2] {
        self.ways.each_ref().map(|way| way.as_ref()?.load())
    }

    /// The kernel counts no marks for a host, so those are reckoned from the packets that left its queue.
    pub fn figures(&self, since: Instant) -> Figures {
        let (mut loads, sides) = (self.loads(), self.tallies.sides(since));
        for (way, load) in loads.iter_mut().enumerate() {
            let (Kind::Host, Some(Load { counts, .. })) = (self.identity.kind, load) else {
                continue;
            };
            let part = |whole: u64, share: f64| (whole as f64 * share).round() as u64;
            if let Some([not_ect, ect_1, _, ce]) = sides[0].ecn[way] {
                counts.l_bytes = part(counts.bytes, ect_1 + ce);
                counts.ecn_drops = part(counts.drops, 1.0 - not_ect);
            }
            counts.marks = sides[way].ecn[way].map_or(0, |[.., ce]| part(counts.packets, ce));
        }
        Figures { loads, sides }
    }
}
