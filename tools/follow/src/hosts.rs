// SPDX-License-Identifier: GPL-2.0

//! Weighs what remote hosts say of the line's queues. Times are in seconds.
//!
//! Every packet crosses the line, so its queue is no longer than the least that any host reports.
//! A host that reports more has a queue of its own, and counts for less while that lasts.

use crate::meter::ROUGH;
use crate::split::{Delay, Split};
use crate::{LONG_MEMORY, MEMORY, PATIENCE, RECENT, TARGET};
use dualpi2_sensor::{Packet, Sensor, Side};
use std::collections::HashMap;
use std::net::IpAddr;

/// Of connections, and of hosts. It bounds the memory and the work of a step.
const TABLE_SIZE: usize = 256;
/// Reports within two steps of each other are of the same moment.
const MOMENT: f64 = 2.0 * crate::STEP;

/// The ways that a delay can be of. The first two index a pair of directions.
pub const UP: usize = 0;
pub const DOWN: usize = 1;
pub const ROUND: usize = 2;

/// Why a host may have a queue of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Record {
    Clean,
    /// It has reported a queue while the line had room.
    Doubted,
    /// Another host has reported far less, and none the same.
    Refuted,
}

#[derive(Clone, Copy)]
struct Report {
    delay: Delay,
    /// When the packet passed our side of the line.
    at: f64,
    /// The same of the packet that gave the upper bound.
    bounded_at: f64,
    is_new: bool,
}

struct Host {
    heard_at: f64,
    /// The least round trips of this period of [`MEMORY`] and the one before, and when this one began.
    bases: ([f64; 2], f64),
    /// Those up and down, over about [`RECENT`].
    bytes: [f64; 2],
    /// When it last filled a direction by itself.
    filled_at: [f64; 2],
    reports: [Option<Report>; 3],
    /// For each way, what has been found of it and when.
    records: [(Record, f64); 3],
}

impl Host {
    fn new(now: f64) -> Self {
        Self {
            heard_at: now,
            bases: ([f64::MAX; 2], now),
            bytes: [0.0; 2],
            filled_at: [f64::MIN; 2],
            reports: [None; 3],
            records: [(Record::Clean, now); 3],
        }
    }

    /// The path's own round trip, given the latest.
    fn base(&mut self, round_trip: f64, now: f64) -> f64 {
        let ([current, previous], began) = &mut self.bases;
        if now - *began > MEMORY {
            (*previous, *current, *began) = (*current, f64::MAX, now);
        }
        *current = current.min(round_trip);
        current.min(*previous)
    }

    /// A step's reports are merged into the tightest bounds.
    fn report(&mut self, way: usize, mut delay: Delay, mut at: f64) {
        let mut bounded_at = at;
        if let Some(earlier) = self.reports[way].filter(|earlier| earlier.is_new) {
            if earlier.delay.most < delay.most {
                (delay.most, bounded_at) = (earlier.delay.most, earlier.bounded_at);
            }
            delay.least = delay.least.max(earlier.delay.least).min(delay.most);
            at = at.max(earlier.at);
        }
        self.reports[way] = Some(Report {
            delay,
            at,
            bounded_at,
            is_new: true,
        });
    }

    fn record(&self, way: usize, now: f64) -> Record {
        let (record, since) = self.records[way];
        if now - since < MEMORY {
            record
        } else {
            Record::Clean
        }
    }

    /// A queue of its own in either direction is one in its round trip too.
    fn accuse(&mut self, way: usize, record: Record, now: f64) {
        for way in [way, ROUND] {
            self.records[way] = (record.max(self.record(way, now)), now);
        }
    }
}

/// What the hosts say of one queue.
#[derive(Clone, Copy, Debug)]
pub struct Testimony {
    pub delay: Delay,
    /// When the packet that gave the upper bound passed our side of the line.
    pub at: f64,
    /// The host that reports the lower bound.
    pub witness: Witness,
    /// Whether another host reports the same, or the witness is a reflector.
    pub is_seconded: bool,
    /// The part of the traffic up, and down, whose hosts report it. A reflector speaks for all.
    pub support: [f64; 2],
}

#[derive(Clone, Copy, Debug)]
pub struct Witness {
    pub address: IpAddr,
    pub record: Record,
    /// Its part of the traffic up, and down.
    pub shares: [f64; 2],
    /// Whether it has lately filled those directions, and so has no slower bottleneck of its own.
    pub has_filled: [bool; 2],
    /// The direction in which most of its bytes go.
    pub way: usize,
}

pub struct Hosts {
    sensor: Sensor<Split>,
    hosts: HashMap<IpAddr, Host>,
    reflectors: Vec<IpAddr>,
    /// See [`Self::wants_pause`]. There is none until a reflector has answered.
    pause_end: Option<f64>,
    /// Those of all traffic, as for a host.
    bytes: [f64; 2],
}

/// Whether two hosts can be reporting the same queue: to within [`TARGET`], and as well as a rate is known.
fn agree(one: Delay, other: Delay) -> bool {
    let reaches = |low: Delay, high: Delay| (1.0 + 1.0 / ROUGH) * low.most + TARGET > high.least;
    one.least.min(other.least) > TARGET && reaches(one, other) && reaches(other, one)
}

impl Hosts {
    pub fn new(reflectors: &[IpAddr]) -> Self {
        Self {
            sensor: Sensor::new(Side::Beyond, TABLE_SIZE),
            hosts: HashMap::new(),
            reflectors: reflectors.to_vec(),
            pause_end: None,
            bytes: [0.0; 2],
        }
    }

    /// Returns whether the packet gave a round trip.
    pub fn see(&mut self, packet: &Packet, now: f64) -> bool {
        let (address, way) = (
            packet.addresses[usize::from(packet.is_sent)],
            usize::from(!packet.is_sent),
        );
        self.bytes[way] += packet.length as f64;
        let mut host = self.hosts.get_mut(&address);
        host.iter_mut()
            .for_each(|host| host.bytes[way] += packet.length as f64);
        let Some((trip, split)) = self.sensor.see(packet, now) else {
            return false;
        };
        let Some(host) = host else {
            if self.reflectors.contains(&address) {
                self.pause_end
                    .get_or_insert(now + 2.0 * trip.most.min(PATIENCE));
            }
            // A first round trip is all base, and says nothing of a queue.
            self.hosts
                .entry(address)
                .or_insert(Host::new(now))
                .base(trip.most, now);
            split.of(
                &trip,
                Delay {
                    least: 0.0,
                    most: 0.0,
                },
            );
            return true;
        };
        let base = host.base(trip.most, now);
        let both = Delay {
            least: (trip.least - base).max(0.0),
            most: trip.most - base,
        };
        let [up, down] = split.of(&trip, both);
        host.heard_at = now;
        host.report(UP, up, trip.sent_at);
        host.report(DOWN, down, now);
        host.report(ROUND, both, trip.sent_at);
        true
    }

    /// Whether the line is to be left empty, as in BBR's ProbeRTT. The reflectors' first round trip may include a
    /// standing queue. That drains in less than the round trip, and as long again then shows the paths' own.
    pub fn wants_pause(&self, now: f64) -> bool {
        self.pause_end.is_some_and(|end| now < end)
    }

    /// What has been reported since the last call, `elapsed` ago, for each way.
    pub fn testify(&mut self, now: f64, elapsed: f64) -> [Option<Testimony>; 3] {
        let testimonies = [0, 1, 2].map(|way| self.weigh(way, now));
        let decay = (-elapsed / RECENT).exp();
        self.bytes = self.bytes.map(|bytes| bytes * decay);
        for host in self.hosts.values_mut() {
            host.bytes = host.bytes.map(|bytes| bytes * decay);
            host.reports
                .iter_mut()
                .flatten()
                .for_each(|report| report.is_new = false);
        }
        if self.hosts.len() > TABLE_SIZE {
            let mut times: Vec<_> = self.hosts.values().map(|host| host.heard_at).collect();
            times.sort_by(f64::total_cmp);
            self.hosts
                .retain(|_, host| host.heard_at >= times[times.len() - TABLE_SIZE]);
        }
        testimonies
    }

    fn weigh(&mut self, way: usize, now: f64) -> Option<Testimony> {
        let mut recent: Vec<_> = self
            .hosts
            .iter_mut()
            .filter(|(_, host)| now - host.heard_at < PATIENCE)
            .filter_map(|(&address, host)| Some((address, host.reports[way]?, host)))
            .collect();
        let at = recent
            .iter()
            .filter(|it| it.1.is_new)
            .map(|it| it.1.at)
            .reduce(f64::max)?;
        let is_current = |report: &Report| report.at > at - MOMENT;
        let current = || recent.iter().filter(|it| is_current(&it.1));
        // Only the hosts with the best record count.
        let best = current().map(|it| it.2.record(way, now)).min()?;
        let peers = || current().filter(|it| it.2.record(way, now) == best);
        let bounds = peers().map(|it| (it.1.delay.most, it.1.bounded_at));
        let (most, bounded_at) = bounds.min_by(|a, b| a.0.total_cmp(&b.0))?;
        let (address, report, host) =
            peers().max_by(|a, b| a.1.delay.least.total_cmp(&b.1.delay.least))?;
        let delay = Delay {
            least: report.delay.least.min(most),
            most,
        };
        let showing = || {
            recent
                .iter()
                .filter(|it| it.0 == *address || agree(it.1.delay, delay))
        };
        let is_reflector = self.reflectors.contains(address);
        let support = |way: usize| match is_reflector {
            true => 1.0,
            false => showing().map(|it| it.2.bytes[way]).sum::<f64>() / self.bytes[way].max(1.0),
        };
        let testimony = Testimony {
            delay,
            at: bounded_at,
            is_seconded: is_reflector
                || showing().filter(|it| agree(it.1.delay, delay)).count() > 1,
            support: [UP, DOWN].map(support),
            witness: Witness {
                address: *address,
                record: best,
                shares: [0, 1].map(|way| host.bytes[way] / self.bytes[way].max(1.0)),
                has_filled: host.filled_at.map(|then| now - then < LONG_MEMORY),
                way: usize::from(host.bytes[UP] <= host.bytes[DOWN]),
            },
        };
        // The host that reports least may be the one that is wrong, if its base holds some queue.
        let reports = recent.iter().filter(|it| it.1.at > at - RECENT);
        let delays: Vec<_> = reports.map(|it| it.1.delay).collect();
        let is_alone = |delay| delays.iter().filter(|&&it| agree(it, delay)).count() < 2;
        for (_, report, host) in recent.iter_mut().filter(|it| is_current(&it.1)) {
            // A host that reports twice the least has more queue of its own than the line's.
            // A queue also changes, but no faster than time passes.
            let limit = 2.0 * (most + TARGET) + (report.at - bounded_at).abs();
            if best == Record::Clean && report.delay.least > limit && is_alone(report.delay) {
                host.accuse(way, Record::Refuted, now);
            }
        }
        Some(testimony)
    }

    /// Whether the download is under a quarter of the upload. ACKs alone are a twentieth, and the rest leaves room for a call.
    pub fn is_mostly_up(&self) -> bool {
        self.bytes[DOWN] < self.bytes[UP] / 4.0
    }

    /// Notes that a host with this part of a direction's traffic fills the line by itself.
    pub fn note_filler(&mut self, way: usize, share: f64, now: f64) {
        let least = share * self.bytes[way];
        let fillers = self.hosts.values_mut().filter(|it| it.bytes[way] > least);
        fillers.for_each(|host| host.filled_at[way] = now);
    }

    /// Takes the queue that a host has reported for its own.
    pub fn doubt(&mut self, address: IpAddr, way: usize, now: f64) {
        self.hosts
            .entry(address)
            .and_modify(|host| host.accuse(way, Record::Doubted, now));
    }

    /// Takes the round trips that come next for the paths' own.
    pub fn forget_bases(&mut self, now: f64) {
        for host in self
            .hosts
            .values_mut()
            .filter(|host| now - host.heard_at < PATIENCE)
        {
            host.bases = ([f64::MAX; 2], now);
        }
    }
}
