// SPDX-License-Identifier: GPL-2.0

//! Names the likely limit of a subject's traffic.
//!
//! A sender that wants more fills a queue or loses packets, and does so at its bottleneck. So the limit is where
//! a queue or a loss shows: in the shaper, where the fullest rate tells whose it is, or on one side of it.

use crate::monitor::{Figures, Identity, Kind, Load, Loss, RoundTrip, Side};
use crate::report::{megabits, milliseconds, percent};
use serde::Serialize;

/// A rate is full from here. Cubic's sawtooth averages 85% of its peak (RFC 9438, section 4.6).
const FULL: f64 = 0.85;
/// So full that no other rate can be taking much from it.
const BRIMFUL: f64 = 0.95;
/// A rate that queues while it is emptier than this only meets bursts.
const BUSY: f64 = 0.5;
/// A mean delay that tells of a standing queue in the shaper: twice L's threshold.
const STANDING_DELAY: f64 = 0.002;
/// A queue on either side that is suspect, and one that is clear: CoDel's target, and twice DualPI2's.
const QUEUES: [f64; 2] = [0.005, 0.03];
/// By side, a round trip that is suspect, and one that is clear. Terrestrial access takes under 50 ms, and an
/// ocean 150.
const ROUND_TRIPS: [[f64; 2]; 2] = [[0.06, 0.1], [0.15, 0.3]];
/// The lost packets that are suspect, and those that are clear.
const LOSSES: [u64; 2] = [1, 5];
/// From this share TCP meets timeouts, whatever its rate.
const HEAVY_LOSS: f64 = 0.02;
/// Traffic below this many bits a second is idle.
const IDLE: f64 = 50e3;
const DIRECTIONS: [&str; 2] = ["download", "upload"];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// On a gateway, the line's rate.
    Plan,
    Suspended,
    Node,
    SubscriberSide,
    InternetSide,
    Nothing,
    /// There are no figures, or too little traffic.
    Unknown,
}

impl Limit {
    /// Whether it holds traffic below the plan.
    pub fn is_fault(self) -> bool {
        matches!(self, Self::Node | Self::SubscriberSide | Self::InternetSide)
    }
}

enum Cause<'a> {
    Unread,
    Idle,
    /// By direction.
    Suspended([bool; 2]),
    /// Whose rate it is, the direction, and its load.
    Rate(&'a Identity, usize, Load),
    /// Which side, with its round trip or its loss if those are to blame.
    Side(usize, Option<RoundTrip>, Option<f64>),
    /// The busier direction, and its load.
    Nothing(usize, Load),
}

pub struct Verdict<'a> {
    subject: &'a Identity,
    cause: Cause<'a>,
    pub is_confident: bool,
}

type Loads = [Option<Load>; 2];

/// Zero, or one if a value is suspect, or two if it is clear.
fn grade<T: PartialOrd>(value: T, thresholds: [T; 2]) -> usize {
    thresholds.into_iter().filter(|it| value >= *it).count()
}

/// Whether the shaper makes its senders wait or slow down.
fn is_held(load: &Load) -> bool {
    load.counts.marks + load.counts.drops > 0 || load.delay().is_some_and(|it| it >= STANDING_DELAY)
}

/// The rate that is most likely to hold one direction back, with its grade and its fullness.
fn shaper<'a>(
    subject: &'a Identity,
    way: usize,
    own: Load,
    above: &[(&'a Identity, Loads)],
) -> Option<(usize, f64, Cause<'a>)> {
    let above = above
        .iter()
        .filter_map(|(node, loads)| Some((*node, loads[way]?)));
    let fullness = |(_, load): &(&Identity, Load)| load.fullness().unwrap_or(0.0);
    // A node's waits, marks and drops include those that its subscribers' plans cause. So only its load can blame it.
    let mut rates = Vec::from_iter(
        ([(subject, own)].into_iter().chain(above))
            .filter(|it| it.0.kind != Kind::Node || fullness(it) >= FULL),
    );
    if own.fullness().is_none_or(|it| it < BRIMFUL) {
        rates.sort_by(|a, b| fullness(b).total_cmp(&fullness(a)));
    }
    let (holder, load) = *rates.first()?;
    let fullest = fullness(&(holder, load));
    // A host's own counters tell little, but one that has most of the line is in the line's queue.
    let has_most = own.rate() >= load.rate() / 2.0;
    let is_held = is_held(&own) || (has_most && is_held(&load));
    let line = rates
        .iter()
        .find(|(it, load)| it.kind == Kind::Line && load.limit.is_none());
    let (grade, (holder, load)) = match (fullest >= FULL, is_held, line) {
        (true, true, _) if holder.kind != Kind::Node || fullest >= BRIMFUL => (2, (holder, load)),
        (true, ..) => (1, (holder, load)),
        (false, true, _) if fullest >= BUSY => (1, (holder, load)),
        // With no rate of its own, the qdisc queues when its device is full.
        (false, true, Some(&line)) => (1, line),
        _ => return None,
    };
    // The line is the plan of a host that fills it.
    let is_own = holder.kind == Kind::Line && has_most;
    Some((
        grade,
        fullest,
        Cause::Rate(if is_own { subject } else { holder }, way, load),
    ))
}

/// A loss counts if it could hold TCP to a few times the present rate (Mathis et al., 1997). Cubic does better than that law.
fn loss_grade(
    loss: &Loss,
    load: Option<Load>,
    round_trip: Option<f64>,
    is_one_owner: bool,
) -> usize {
    let mathis = |round_trip: f64| 1.22 * 8.0 * 1460.0 / round_trip / loss.share().sqrt();
    let explains = load
        .zip(round_trip)
        .is_some_and(|(load, round_trip)| mathis(round_trip) < 3.0 * load.rate());
    match loss.share() >= HEAVY_LOSS || (is_one_owner && explains) {
        true => grade(loss.counts.lost_packets, LOSSES).min(1 + usize::from(loss.is_fresh)),
        false => 0,
    }
}

/// How clearly one side is to blame. The grades of its delay and of its loss are added as a tie-break.
fn side<'a>(subject: &Identity, figures: &Figures, nth: usize) -> Option<(usize, f64, Cause<'a>)> {
    let Side {
        round_trip, losses, ..
    } = figures.sides[nth];
    let whole = figures
        .sides
        .iter()
        .filter_map(|side| Some(side.round_trip?.median))
        .reduce(|a, b| a + b);
    let delay = round_trip.map_or(0, |it| {
        let least = if it.is_bound { it.queue } else { it.median };
        let grade = grade(least, ROUND_TRIPS[nth]).max(grade(it.queue, QUEUES));
        grade.min(1 + usize::from(it.is_fresh))
    });
    let is_one_owner = subject.kind != Kind::Node;
    let graded = |way: usize| {
        losses[way].map(|it| {
            (
                loss_grade(&it, figures.loads[way], whole, is_one_owner),
                it.share(),
            )
        })
    };
    let (loss, share) = [0, 1]
        .into_iter()
        .filter_map(graded)
        .max_by_key(|it| it.0)
        .unwrap_or_default();
    let cause = Cause::Side(
        nth,
        round_trip.filter(|_| delay > 0),
        (loss > 0).then_some(share),
    );
    // A mere distance yields to a queue or a loss on the other side.
    let signs = (delay + 2 * loss) as f64
        + round_trip.map_or(0.0, |it| 2.0 * grade(it.queue, QUEUES) as f64);
    (delay + loss > 0).then_some((delay.max(loss), signs, cause))
}

impl<'a> Verdict<'a> {
    /// `above` has the nodes above the subject, or its line.
    pub fn of(subject: &'a Identity, figures: &Figures, above: &[(&'a Identity, Loads)]) -> Self {
        let verdict = |cause, is_confident| Self {
            subject,
            cause,
            is_confident,
        };
        let loads = || (0..2).filter_map(|way| Some((way, figures.loads[way]?)));
        let Some(busiest) = loads().max_by(|a, b| a.1.rate().total_cmp(&b.1.rate())) else {
            return verdict(Cause::Unread, false);
        };
        let suspended = figures
            .loads
            .map(|it| it.is_some_and(|it| it.limit == Some(0.0)));
        if suspended.contains(&true) {
            return verdict(Cause::Suspended(suspended), true);
        }
        let order = |a: &(usize, f64, Cause<'_>), b: &(usize, f64, Cause<'_>)| {
            b.0.cmp(&a.0).then(b.1.total_cmp(&a.1))
        };
        let rate = loads()
            .filter_map(|(way, load)| shaper(subject, way, load, above))
            .min_by(order);
        let mut sides = Vec::from_iter((0..2).filter_map(|nth| side(subject, figures, nth)));
        sides.sort_by(order);
        let clear_sides = sides.iter().filter(|it| it.0 == 2).count();
        match (rate, sides.into_iter().next()) {
            (Some((2, _, cause)), _) => verdict(cause, true),
            (_, Some((2, _, cause))) => verdict(cause, clear_sides == 1),
            // A queue or a loss on one side says more than a rate that is not full.
            (Some((_, fullness, _)), Some((_, signs, cause))) if fullness < FULL && signs > 1.0 => {
                verdict(cause, false)
            }
            (Some((.., cause)), _) | (None, Some((.., cause))) => verdict(cause, false),
            (None, None) if busiest.1.rate() < IDLE => verdict(Cause::Idle, false),
            (None, None) => {
                // A queue that stood before the watch began does not show, but in a round trip this short none fits.
                let is_clear = |side: &Side| {
                    side.round_trip
                        .is_some_and(|it| it.is_fresh && it.median < QUEUES[1])
                };
                let has_lost = figures
                    .sides
                    .iter()
                    .flat_map(|it| it.losses)
                    .flatten()
                    .any(|it| it.share() > 0.0);
                let is_confident = figures.sides.iter().all(is_clear) && !has_lost;
                verdict(Cause::Nothing(busiest.0, busiest.1), is_confident)
            }
        }
    }

    pub fn limit(&self) -> Limit {
        match self.cause {
            Cause::Unread | Cause::Idle => Limit::Unknown,
            Cause::Suspended(_) => Limit::Suspended,
            Cause::Rate(holder, ..) if holder != self.subject || holder.kind == Kind::Node => {
                Limit::Node
            }
            Cause::Rate(..) => Limit::Plan,
            Cause::Side(0, ..) => Limit::SubscriberSide,
            Cause::Side(..) => Limit::InternetSide,
            Cause::Nothing(..) => Limit::Nothing,
        }
    }

    /// The node that is full.
    pub fn node(&self) -> Option<&'a str> {
        match self.cause {
            Cause::Rate(holder, ..) if self.limit() == Limit::Node => Some(&holder.id),
            _ => None,
        }
    }

    /// Higher for those who are worse off: first for a clear fault, and then by the delay on the provider's part
    /// of the way. To use one's plan is no fault, and nor is to be idle below a full node.
    pub fn rank(&self, figures: &Figures) -> Option<(bool, u64)> {
        let is_fault = self.limit().is_fault();
        let loads = || figures.loads.iter().flatten();
        let near = figures.sides[0].measured().map_or(0.0, |it| it.median);
        let delay = near + loads().filter_map(Load::delay).sum::<f64>();
        (is_fault && loads().any(|it| it.rate() >= IDLE))
            .then_some((self.is_confident, (delay * 1e6) as u64))
    }

    /// `is_gateway` chooses the words of a home.
    pub fn sentence(&self, is_gateway: bool) -> String {
        let is = if self.is_confident { "is" } else { "may be" };
        let uses = |load: Load| match (load.fullness(), load.limit) {
            (Some(fullness), Some(limit)) => {
                format!("{:.0}% of {} Mb/s", 100.0 * fullness, megabits(limit))
            }
            _ => format!("{} Mb/s", megabits(load.rate())),
        };
        match self.cause {
            Cause::Unread => "There are no figures yet.".into(),
            Cause::Idle => {
                "There is too little traffic to tell: start a download, and look again.".into()
            }
            Cause::Suspended([true, true]) => "They are suspended, in both directions.".into(),
            Cause::Suspended([_, is_up]) => {
                format!("Their {} is suspended.", DIRECTIONS[usize::from(is_up)])
            }
            Cause::Rate(holder, way, load) => {
                let what = match holder.kind {
                    Kind::Subscriber => "their plan".into(),
                    Kind::Node => format!("the node {}", holder.id),
                    Kind::Line if holder == self.subject => "the line's rate".into(),
                    Kind::Line => "the line, which others fill".into(),
                    Kind::Host => "the line's rate, most of which this host takes".into(),
                    Kind::Tier => "the line's rate, most of which this tier takes".into(),
                };
                format!(
                    "The limit {is} {what}: the {} is at {}.",
                    DIRECTIONS[way],
                    uses(load)
                )
            }
            Cause::Side(nth, round_trip, loss) => {
                let place = match (nth, is_gateway, self.subject.kind) {
                    (0, true, _) => "inside the home, such as its Wi-Fi",
                    (0, false, Kind::Node) => "between the shaper and its subscribers",
                    (0, false, _) => "on their own side, such as a radio link or Wi-Fi",
                    (_, true, _) => "on the far side, in the modem, at the provider or beyond",
                    (_, false, _) => "on the far side, towards the Internet",
                };
                let signs = [
                    round_trip.map(|it| match it.is_bound {
                        true => format!(
                            "packets queue there for at least {} ms",
                            milliseconds(it.queue)
                        ),
                        false => format!("a round trip there takes {} ms", milliseconds(it.median)),
                    }),
                    loss.map(|it| format!("{}% of the data is lost there", percent(it))),
                ];
                format!(
                    "The limit {is} {place}: {}.",
                    Vec::from_iter(signs.into_iter().flatten()).join(", and ")
                )
            }
            Cause::Nothing(way, load) if self.subject.kind == Kind::Node => {
                format!("This node is not the limit: the {} is at {}. Ask about the subscriber who is slow.", DIRECTIONS[way], uses(load))
            }
            Cause::Nothing(way, load) => {
                let nothing = if self.is_confident {
                    "Nothing in the network is limiting"
                } else {
                    "No limit can be seen"
                };
                format!(
                    "{nothing}: the {} is at {}, which may be all that the sender has to send.",
                    DIRECTIONS[way],
                    uses(load)
                )
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::monitor::Counts;

    fn identity(kind: Kind) -> Identity {
        Identity {
            kind,
            interface: "d0".into(),
            id: kind.name().into(),
        }
    }

    /// A download of so many percent of a limit in Mb/s.
    fn loads(percent: u64, limit: u64, marks: u64) -> Loads {
        let counts = Counts {
            bytes: percent * limit * 1250,
            packets: 1000,
            marks,
            ..Counts::default()
        };
        [
            Some(Load {
                counts,
                seconds: 1.0,
                limit: Some(limit as f64 * 1e6),
            }),
            None,
        ]
    }

    fn judge(kind: Kind, loads: Loads, node: Loads) -> (Limit, bool) {
        let [subject, parent] = [kind, Kind::Node].map(identity);
        let figures = Figures {
            loads,
            ..Figures::default()
        };
        let verdict = Verdict::of(&subject, &figures, &[(&parent, node)]);
        (verdict.limit(), verdict.is_confident)
    }

    #[test]
    fn a_node_with_room_is_not_blamed_for_the_plans_below_it() {
        for percent in 1..85 {
            let node = loads(percent, 10, 50);
            let limits = [
                judge(Kind::Node, node, [None; 2]),
                judge(Kind::Node, loads(50, 10, 50), node),
                judge(Kind::Subscriber, loads(40, 10, 50), node),
                judge(Kind::Subscriber, loads(45, 10, 0), node),
            ];
            assert_eq!(limits.map(|it| it.0), [Limit::Nothing; 4], "{percent}%");
        }
        let alone = |percent| judge(Kind::Node, loads(percent, 10, 50), [None; 2]);
        assert_eq!(
            [90, 99].map(alone),
            [(Limit::Node, false), (Limit::Node, true)]
        );
    }

    #[test]
    fn no_traffic_is_no_answer_and_a_suspension_is_no_plan() {
        for kind in Kind::ALL {
            assert_eq!(
                judge(kind, loads(0, 10, 0), [None; 2]),
                (Limit::Unknown, false)
            );
        }
        let suspended = judge(Kind::Subscriber, loads(0, 0, 0), loads(99, 10, 50));
        assert_eq!(suspended, (Limit::Suspended, true));
    }
}
