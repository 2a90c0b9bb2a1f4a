// SPDX-License-Identifier: GPL-2.0

//! All that there is to say of one subject, as JSON and as text. A figure that is unknown is `None`.

use crate::instance::escaped;
use crate::labels::Plan;
use crate::monitor::{ratio, Figures, Identity, Kind, Load, Network, Subject};
use crate::verdict::Limit;
use serde::Serialize;

const VERSION: u32 = 1;
/// With fewer marks, whether they are answered is unknown.
const MIN_MARKS: u64 = 3;

/// To three digits, and at most two decimals.
fn short(value: f64) -> String {
    let text = format!(
        "{value:.*}",
        [100.0, 10.0].iter().filter(|&&it| value < it).count()
    );
    match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.').into(),
        false => text,
    }
}

pub fn megabits(bits: f64) -> String {
    short(bits / 1e6)
}

pub fn milliseconds(seconds: f64) -> String {
    short(seconds * 1e3)
}

pub fn percent(share: f64) -> String {
    short(share * 100.0)
}

fn scaled(value: Option<f64>, scale: f64) -> Option<f64> {
    value.map(|it| (it * scale * 1e3).round() / 1e3)
}

/// A figure with its unit.
pub fn shown(value: Option<f64>, unit: &str) -> String {
    value.map_or("unknown".into(), |it| short(it) + unit)
}

/// A direction's queue in the shaper.
#[derive(Clone, Default, Serialize)]
pub struct Traffic {
    pub mbps: Option<f64>,
    /// None if there is no limit, and zero if it is suspended.
    pub limit_mbps: Option<f64>,
    pub load_percent: Option<f64>,
    pub queue_ms: Option<f64>,
    pub drop_percent: Option<f64>,
}

impl Traffic {
    /// None for a direction that is not shaped here.
    pub fn both(subject: &Subject) -> [Option<Self>; 2] {
        let loads = subject.loads();
        [0, 1].map(|way| {
            let load = loads[way].as_ref();
            Some(Self {
                mbps: scaled(load.map(Load::rate), 1e-6),
                limit_mbps: scaled(subject.ways[way].as_ref()?.last.limit, 1e-6),
                load_percent: scaled(load.and_then(Load::fullness), 100.0),
                queue_ms: scaled(load.and_then(Load::delay), 1e3),
                drop_percent: scaled(load.and_then(Load::loss), 100.0),
            })
        })
    }

    pub fn summary(&self) -> String {
        match (self.mbps, self.limit_mbps, self.load_percent) {
            (Some(rate), Some(limit), Some(load)) => {
                format!("{} of {} Mb/s ({load:.0}%)", short(rate), short(limit))
            }
            _ => shown(self.mbps, " Mb/s"),
        }
    }
}

#[derive(Serialize)]
pub struct Direction {
    #[serde(flatten)]
    pub traffic: Traffic,
    pub limit_source: Option<&'static str>,
    pub resent_subscriber_side_percent: Option<f64>,
    pub resent_internet_side_percent: Option<f64>,
    pub l4s_percent: Option<f64>,
    pub mark_percent: Option<f64>,
    pub are_marks_answered: Option<bool>,
}

impl Direction {
    fn new(traffic: Traffic, kind: Kind, figures: &Figures, way: usize) -> Self {
        let counts = figures.loads[way].map(|load| load.counts);
        // The kernel counts no marks for a host, no L bytes for a tier, and no drops by ECN for a tier or a node.
        let if_seen = |side: usize| {
            counts.filter(|_| kind != Kind::Host || figures.sides[side].ecn[way].is_some())
        };
        let resent = figures
            .sides
            .map(|side| scaled(side.losses[way].map(|it| it.share()), 100.0));
        let marked =
            counts.filter(|it| !matches!(kind, Kind::Tier | Kind::Node) && it.marks >= MIN_MARKS);
        Self {
            traffic,
            limit_source: None,
            resent_subscriber_side_percent: resent[0],
            resent_internet_side_percent: resent[1],
            l4s_percent: scaled(
                if_seen(0)
                    .filter(|_| kind != Kind::Tier)
                    .and_then(|it| ratio(it.l_bytes, it.bytes)),
                100.0,
            ),
            mark_percent: scaled(
                if_seen(way).and_then(|it| ratio(it.marks, it.packets)),
                100.0,
            ),
            // Senders that ignore marks drive the queue into overload, where it drops all of their excess.
            are_marks_answered: marked.map(|it| 100 * it.ecn_drops < it.packets),
        }
    }

    fn limit(&self) -> String {
        match self.traffic.limit_mbps {
            None => "none".into(),
            Some(0.0) => "suspended".into(),
            limit => shown(limit, " Mb/s"),
        }
    }

    fn source(&self) -> String {
        match self.limit_source {
            None => "unknown".into(),
            Some("operator") => "subscriber set".into(),
            Some("session_rate") => "session_rate".into(),
            Some(source) => format!("the {source}"),
        }
    }

    fn marks(&self) -> String {
        let answer = match self.are_marks_answered {
            Some(true) => ", answered",
            Some(false) => ", not answered",
            None => "",
        };
        shown(self.mark_percent, "%") + answer
    }
}

#[derive(Serialize)]
pub struct Above {
    #[serde(flatten)]
    pub identity: Identity,
    pub down: Option<Traffic>,
    pub up: Option<Traffic>,
}

#[derive(Serialize)]
pub struct Report {
    version: u32,
    #[serde(flatten)]
    pub identity: Identity,
    pub name: String,
    pub is_online: bool,
    pub seconds: Option<f64>,
    pub limit: Limit,
    pub limit_node: Option<String>,
    pub is_confident: bool,
    pub sentence: String,
    pub subscriber_rtt_ms: Option<f64>,
    pub subscriber_rtt_p95_ms: Option<f64>,
    pub internet_rtt_ms: Option<f64>,
    pub internet_rtt_p95_ms: Option<f64>,
    pub down: Option<Direction>,
    pub up: Option<Direction>,
    pub plan: Option<String>,
    pub matches: Vec<String>,
    pub sessions: Vec<String>,
    /// From the nearest up.
    pub nodes: Vec<Above>,
    pub warnings: Vec<String>,
    #[serde(skip)]
    is_gateway: bool,
}

/// A heading and two columns, and then rows of the same.
pub type Table = Vec<[String; 3]>;

impl Report {
    pub fn of(network: &Network, subject: &Subject) -> Self {
        let (figures, kind) = (network.figures(subject), subject.identity.kind);
        let verdict = network.verdict(subject, &figures);
        let is_gateway = network
            .above(subject)
            .chain([subject])
            .any(|it| it.identity.kind == Kind::Line);
        let ([near, far], [down, up]) = (
            figures.sides.map(|side| side.measured()),
            Traffic::both(subject),
        );
        let above = |node: &Subject| {
            let [down, up] = Traffic::both(node);
            Above {
                identity: node.identity.clone(),
                down,
                up,
            }
        };
        let unmatched = (kind == Kind::Host && !is_gateway)
            .then(|| "This address matches no subscriber.".into());
        Self {
            version: VERSION,
            identity: subject.identity.clone(),
            name: subject.name.clone(),
            is_online: subject.is_online(),
            seconds: scaled(
                figures.loads.iter().flatten().next().map(|it| it.seconds),
                1.0,
            ),
            limit: verdict.limit(),
            limit_node: verdict.node().map(String::from),
            is_confident: verdict.is_confident,
            sentence: if subject.is_online() {
                verdict.sentence(is_gateway)
            } else {
                "They are offline.".into()
            },
            subscriber_rtt_ms: scaled(near.map(|it| it.median), 1e3),
            subscriber_rtt_p95_ms: scaled(near.and_then(|it| it.p95), 1e3),
            internet_rtt_ms: scaled(far.map(|it| it.median), 1e3),
            internet_rtt_p95_ms: scaled(far.and_then(|it| it.p95), 1e3),
            down: down.map(|traffic| Direction::new(traffic, kind, &figures, 0)),
            up: up.map(|traffic| Direction::new(traffic, kind, &figures, 1)),
            plan: None,
            matches: Vec::new(),
            sessions: Vec::new(),
            nodes: network.above(subject).map(above).collect(),
            warnings: network.blindness.iter().cloned().chain(unmatched).collect(),
            is_gateway,
        }
    }

    /// With what the subscriber is matched by.
    pub fn in_full(network: &Network, subject: &Subject) -> Self {
        let keys = (subject.identity.kind == Kind::Subscriber)
            .then(|| network.directory.keys_of(subject.identity.number()));
        Self {
            matches: keys.iter().flatten().map(ToString::to_string).collect(),
            ..Self::of(network, subject)
        }
    }

    /// Adds what the store has. That waits while the list is reloaded.
    pub fn with_plan(mut self) -> Self {
        let Identity {
            kind: Kind::Subscriber,
            interface,
            id,
        } = &self.identity
        else {
            return self;
        };
        match Plan::read(interface, id) {
            Ok(None) => {}
            Ok(Some(plan)) => {
                for (direction, source) in
                    [&mut self.down, &mut self.up].into_iter().zip(plan.sources)
                {
                    direction
                        .iter_mut()
                        .for_each(|it| it.limit_source = Some(source));
                }
                (self.plan, self.sessions) =
                    (Some(plan.name).filter(|it| !it.is_empty()), plan.sessions);
            }
            Err(error) => self
                .warnings
                .push(format!("The plan cannot be read: {error:#}.")),
        }
        self
    }

    pub fn title(&self) -> String {
        let kind = format!("{:?}", self.identity.kind);
        match self.name.as_str() {
            "" => format!("{kind} {}", self.identity.id),
            name => format!("{kind} {}, {name}", self.identity.id),
        }
    }

    /// Where it is, and what it is known by.
    pub fn details(&self) -> String {
        let list = |what, items: &[String]| {
            (!items.is_empty()).then(|| format!("{what} {}", items.join(", ")))
        };
        let parts = [
            Some(format!("On {}", self.identity.interface)),
            list("plan", self.plan.as_slice()),
            list("matched by", &self.matches),
            list("session", &self.sessions),
            self.seconds
                .map(|it| format!("over the last {} s", short(it.round().max(1.0)))),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("; ")
    }

    /// The names of the near side and of the far one.
    pub fn sides(&self) -> [&'static str; 2] {
        match self.is_gateway {
            true => ["In the home", "Towards the Internet"],
            false => ["On their side", "Towards the Internet"],
        }
    }

    pub fn traffic(&self) -> Table {
        let row = |name: &str, cell: &dyn Fn(&Direction) -> String| {
            let [down, up] = [&self.down, &self.up].map(|it| it.as_ref().map_or("-".into(), cell));
            [name.into(), down, up]
        };
        let near = format!("Resent for loss {}", self.sides()[0].to_lowercase());
        let limit = match self.identity.kind {
            Kind::Subscriber => vec![
                row("Plan", &Direction::limit),
                row("Decided by", &Direction::source),
            ],
            Kind::Node | Kind::Line => vec![row("Limit", &Direction::limit)],
            Kind::Host | Kind::Tier => Vec::new(),
        };
        let rows = [
            row("Rate", &|it| it.traffic.summary()),
            row("Delay in the shaper", &|it| {
                shown(it.traffic.queue_ms, " ms")
            }),
            row("Dropped by the shaper", &|it| {
                shown(it.traffic.drop_percent, "%")
            }),
            row(&near, &|it| shown(it.resent_subscriber_side_percent, "%")),
            row("Resent for loss on the far side", &|it| {
                shown(it.resent_internet_side_percent, "%")
            }),
            row("L4S", &|it| shown(it.l4s_percent, "%")),
            row("Marked", &Direction::marks),
        ];
        [["Traffic", "Down", "Up"].map(String::from)]
            .into_iter()
            .chain(limit)
            .chain(rows)
            .collect()
    }

    pub fn round_trips(&self) -> Table {
        let row = |name: &str, median, p95| [name.into(), shown(median, " ms"), shown(p95, " ms")];
        vec![
            ["Round trip from the shaper", "Median", "p95"].map(String::from),
            row(
                self.sides()[0],
                self.subscriber_rtt_ms,
                self.subscriber_rtt_p95_ms,
            ),
            row(
                self.sides()[1],
                self.internet_rtt_ms,
                self.internet_rtt_p95_ms,
            ),
        ]
    }

    pub fn above_title(&self) -> &'static str {
        if self.is_gateway {
            "The line"
        } else {
            "Nodes above"
        }
    }

    fn above(&self) -> Table {
        let row = |node: &Above| {
            let [down, up] =
                [&node.down, &node.up].map(|it| it.as_ref().map_or("-".into(), Traffic::summary));
            [node.identity.id.clone(), down, up]
        };
        let heading = [self.above_title(), "Down", "Up"];
        [heading.map(String::from)]
            .into_iter()
            .chain(self.nodes.iter().map(row))
            .collect()
    }

    /// For a terminal. Prose is wrapped.
    pub fn lines(&self, columns: usize) -> Vec<String> {
        let mut lines = Vec::new();
        let prose = [
            self.title(),
            self.details(),
            String::new(),
            self.sentence.clone(),
        ];
        for paragraph in prose.iter().chain(&self.warnings) {
            lines.push(String::new());
            for word in escaped(paragraph).split_whitespace() {
                match lines.last_mut().filter(|line| {
                    line.is_empty() || line.chars().count() + word.chars().count() < columns
                }) {
                    Some(line) if line.is_empty() => line.push_str(word),
                    Some(line) => *line += &format!(" {word}"),
                    None => lines.push(word.into()),
                }
            }
        }
        let tables = [self.round_trips(), self.traffic(), self.above()];
        let [first, second] = [0, 1].map(|column| {
            let widths = tables
                .iter()
                .flatten()
                .map(|row| escaped(&row[column]).chars().count());
            widths.max().unwrap_or(0)
        });
        for table in tables.into_iter().filter(|table| table.len() > 1) {
            lines.push(String::new());
            lines.extend(table.iter().map(|[name, left, right]| {
                format!("{:<first$}  {left:<second$}  {right}", escaped(name))
            }));
        }
        lines
    }
}
