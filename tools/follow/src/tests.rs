// SPDX-License-Identifier: GPL-2.0

//! The follower against a model of a line, in steps of a millisecond.

use crate::capacity::Capacity;
use crate::controller::{Controller, Finding, News, Reading};
use crate::direction::Direction;
use crate::hosts::Hosts;
use crate::line::Line;
use crate::meter::Meter;
use crate::split::Delay;
use crate::{PACKET, SHARE, STEP};
use dualpi2_core::common::header::Ecn;
use dualpi2_line::auto::Bounds;
use dualpi2_sensor::{Packet, Segment, Transport};
use fastrand::Rng;
use std::collections::VecDeque;

/// A server that acknowledges each packet of an upload.
#[derive(Clone, Copy)]
struct Server {
    /// Its clock at a time.
    stamp: fn(f64) -> f64,
    /// What its own path adds on the way there.
    detour: fn(f64) -> f64,
}

const NEAR: Server = Server {
    stamp: |now| 1e3 * now + 4e9,
    detour: |_| 0.0,
};

struct Model {
    capacity: fn(f64) -> f64,
    /// What the home would send.
    load: fn(f64) -> f64,
    /// The longest gap between the bursts of a hop beyond the modem.
    jitter: f64,
    servers: Vec<Server>,
    /// The capacity that it starts with.
    learnt: Option<f64>,
    has_timestamps: bool,
    /// Whether the answers can be read.
    is_timed: fn(f64) -> bool,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            capacity: |_| 10e6,
            load: |_| f64::MAX,
            jitter: 0.0,
            servers: vec![NEAR],
            learnt: None,
            has_timestamps: true,
            is_timed: |_| true,
        }
    }
}

/// Over the last 40 of 60 seconds.
#[derive(Debug, Default)]
struct Outcome {
    /// Of what could have been sent.
    share: f64,
    mean_delay: f64,
    mean_rate: f64,
    least_rate: f64,
    /// The part of the packets that waited over 2 ms.
    queued: f64,
}

impl Model {
    /// The nth packet to a server, or the answer to it.
    fn packet(&self, server: usize, nth: u32, is_sent: bool, timestamps: [u32; 2]) -> Packet {
        let mut addresses = [[192, 0, 2, 1].into(), [198, 51, 100, server as u8].into()];
        addresses.rotate_left(usize::from(!is_sent));
        let segment = Segment {
            sequence: nth,
            length: is_sent.into(),
            acknowledged: Some(nth + 1),
            timestamps: self.has_timestamps.then_some(timestamps),
            ..Segment::default()
        };
        Packet {
            is_sent,
            addresses,
            length: if is_sent { 1500 } else { 52 },
            ecn: Ecn::NOT_ECT,
            transport: Some(Transport::Segment(segment)),
        }
    }

    fn run(&self) -> Outcome {
        let capacity = Capacity::new(self.learnt.unwrap_or(5e6), self.learnt.is_some());
        let upload = Direction::new(Controller::new(Bounds::default(), capacity, 0.0));
        let mut line = Line::new(Hosts::new(&[]), [Some(upload), None], 0.0);
        let (mut random, mut outcome) = (Rng::with_seed(1), Outcome::default());
        let (mut modem, mut answers) = (VecDeque::new(), vec![VecDeque::new(); self.servers.len()]);
        let (mut credit, mut turn, mut bits, mut crossed, mut possible) =
            ([0.0; 2], 0, 0.0, 0.0, 0.0);
        let (mut slot, mut count) = (0.0, 0);
        for tick in 0..60_000u32 {
            let (now, counts) = (f64::from(tick) / 1e3, f64::from(u8::from(tick >= 20_000)));
            let (rate, capacity, load) = (
                line.directions[0].as_ref().unwrap().estimate().rate,
                (self.capacity)(now),
                (self.load)(now),
            );
            credit = [
                credit[0] + rate.min(load) / 1e3,
                if modem.is_empty() { 0.0 } else { credit[1] } + capacity / 1e3,
            ];
            // A sender's window is bounded.
            while credit[0] >= PACKET && modem.len() < 300 {
                (credit[0], bits, turn) = (
                    credit[0] - PACKET,
                    bits + PACKET,
                    (turn + 1) % self.servers.len(),
                );
                count += 1;
                // The credit that is left tells when in the millisecond a packet passed.
                let sent_at = now - credit[0] / rate.min(load);
                line.hosts
                    .see(&self.packet(turn, count, true, [tick, 0]), sent_at);
                modem.push_back((turn, (count, tick)));
            }
            credit[0] = credit[0].min(PACKET);
            while let Some((server, sent)) =
                (credit[1] >= PACKET).then(|| modem.pop_front()).flatten()
            {
                while slot < now - (credit[1] - PACKET) / capacity {
                    slot += self.jitter * random.f64() + 1e-4;
                }
                let there = slot + 0.02 + (self.servers[server].detour)(now);
                let there = answers[server]
                    .back()
                    .map_or(there, |&(last, _)| there.max(last));
                answers[server].push_back((there, sent));
                (credit[1], crossed) = (credit[1] - PACKET, crossed + counts);
                outcome.mean_delay += counts * f64::from(tick - sent.1) / 1e3;
                outcome.queued += counts * f64::from(u8::from(tick - sent.1 > 2));
            }
            for (server, answers) in answers.iter_mut().enumerate() {
                while let Some((there, (nth, echo))) = answers
                    .front()
                    .copied()
                    .filter(|(there, _)| there + 0.02 <= now)
                {
                    let stamp = (self.servers[server].stamp)(there) as u64 as u32;
                    if (self.is_timed)(now) {
                        line.hosts.see(
                            &self.packet(server, nth, false, [stamp, echo]),
                            there + 0.02,
                        );
                    }
                    answers.pop_front();
                }
            }
            if tick % 25 == 0 {
                line.directions[0]
                    .as_mut()
                    .unwrap()
                    .add_bits(std::mem::take(&mut bits), now);
                line.step(now);
            }
            outcome.least_rate = if counts == 0.0 {
                rate
            } else {
                rate.min(outcome.least_rate)
            };
            (possible, outcome.mean_rate) = (
                possible + counts * capacity.min(load) / 1e3,
                outcome.mean_rate + counts * rate / 40e3,
            );
        }
        Outcome {
            share: crossed * PACKET / possible,
            mean_delay: outcome.mean_delay / crossed,
            queued: outcome.queued / crossed,
            ..outcome
        }
    }

    #[track_caller]
    fn keeps(&self, share: f64, delay: f64) {
        let outcome = self.run();
        assert!(
            outcome.share > share && outcome.mean_delay < delay,
            "{outcome:?}"
        );
    }
}

#[test]
fn it_settles_on_a_steady_line() {
    for capacity in [|_| 2e6, |_| 10e6, |_| 60e6] as [fn(f64) -> f64; 3] {
        Model {
            capacity,
            ..Model::default()
        }
        .keeps(0.92, 0.002 + PACKET / capacity(0.0));
    }
}

#[test]
fn it_follows_steps_and_outlives_outages() {
    Model {
        capacity: |now| if now % 10.0 < 5.0 { 4e6 } else { 16e6 },
        ..Model::default()
    }
    .keeps(0.75, 0.02);
    Model {
        capacity: |now| if now % 15.0 < 2.0 { 0.0 } else { 10e6 },
        ..Model::default()
    }
    .keeps(0.75, 0.12);
}

#[test]
fn clocks_may_drift_be_coarse_or_lie() {
    let drifting = [
        |now| 1001.0 * now,
        |now| 999.0 * now,
        |now| 100.0 * now,
        |now| 1e6 * now,
    ];
    let lying = [
        |_| 7.0,
        |now| 1300.0 * now,
        |now| 800.0 * now,
        |now| 4e9 - 1e3 * now,
    ] as [fn(f64) -> f64; 4];
    for stamp in drifting as [fn(f64) -> f64; 4] {
        Model {
            servers: vec![Server { stamp, ..NEAR }],
            ..Model::default()
        }
        .keeps(0.88, 0.02);
    }
    for stamp in lying {
        Model {
            servers: vec![NEAR, Server { stamp, ..NEAR }],
            ..Model::default()
        }
        .keeps(0.85, 0.015);
    }
}

#[test]
fn a_far_or_congested_server_is_outvoted() {
    for detour in [|_| 0.3, |now| 0.1 * (now % 3.0)] as [fn(f64) -> f64; 2] {
        Model {
            servers: vec![NEAR, Server { detour, ..NEAR }],
            ..Model::default()
        }
        .keeps(0.9, 0.01);
    }
}

#[test]
fn a_step_in_the_base_delay_is_learnt() {
    Model {
        servers: vec![Server {
            detour: |now| if now % 30.0 < 15.0 { 0.0 } else { 0.03 },
            ..NEAR
        }],
        ..Model::default()
    }
    .keeps(0.85, 0.01);
}

#[test]
fn a_longer_path_with_sparse_answers_is_no_lower_capacity() {
    let mut controller = Controller::new(Bounds::default(), Capacity::new(15e6, true), 0.0);
    let (mut delivered, mut has_found) = (Meter::default(), false);
    for step in 1..80 {
        let (now, load) = (f64::from(step) * STEP, controller.rate());
        delivered.note(now, delivered.total() + load * STEP);
        let least = if step % 3 == 0 { 0.002 } else { 0.008 };
        let delay = Delay { least, most: 0.01 };
        let reading = Reading {
            load,
            delivered: &delivered,
            proven: None,
            news: News::Delay {
                delay,
                floor: 0.0,
                is_seconded: true,
            },
        };
        has_found |= controller.step(now, &reading) == Finding::LongerPath;
    }
    assert!(has_found && controller.capacity.latest == 15e6);
}

/// The rate after hosts have agreed on a growing queue for so long, beside traffic that needs 6 of 10 Mb/s.
fn after_agreement(seconds: f64) -> f64 {
    let mut controller = Controller::new(Bounds::default(), Capacity::new(10e6, true), 0.0);
    let mut delivered = Meter::default();
    for step in 1..=(seconds / STEP) as u32 {
        let now = f64::from(step) * STEP;
        delivered.note(now, 4e6 * now);
        let delay = Delay {
            least: 0.02 + now / 2.0,
            most: 0.02 + now / 2.0,
        };
        let news = News::Delay {
            delay,
            floor: 6e6,
            is_seconded: true,
        };
        controller.step(
            now,
            &Reading {
                load: 4e6,
                delivered: &delivered,
                proven: None,
                news,
            },
        );
    }
    controller.rate()
}

#[test]
fn hosts_take_from_other_traffic_only_if_they_keep_agreeing() {
    assert_eq!(after_agreement(0.4), 6e6);
    assert!(after_agreement(0.7) < 4e6);
}

#[test]
fn jitter_is_no_queue() {
    Model {
        jitter: 0.02,
        ..Model::default()
    }
    .keeps(0.8, 0.015);
}

#[test]
fn light_and_bursty_load_leave_the_rate_near_the_capacity() {
    let spiky = Server {
        detour: |now| if now % 4.0 < 0.1 { 0.08 } else { 0.0 },
        ..NEAR
    };
    for load in [
        |now| if now < 15.0 { f64::MAX } else { 5e5 },
        |now| {
            if now < 15.0 || now % 5.0 < 0.5 {
                f64::MAX
            } else {
                0.0
            }
        },
    ] as [fn(f64) -> f64; 2]
    {
        let outcome = Model {
            load,
            servers: vec![spiky],
            ..Model::default()
        }
        .run();
        assert!((5e6..13e6).contains(&outcome.mean_rate), "{outcome:?}");
    }
}

#[test]
fn a_steady_line_is_soon_left_alone() {
    let outcome = Model::default().run();
    assert!(outcome.queued < 0.03 && outcome.share < 0.95, "{outcome:?}");
}

#[test]
fn one_hosts_queue_is_its_own_on_a_line_that_has_room() {
    for detour in [
        |now| 0.1 * (now % 3.0),
        |now| if now % 6.0 < 4.0 { 0.0 } else { 0.04 },
    ] as [fn(f64) -> f64; 2]
    {
        let outcome = Model {
            learnt: Some(10e6),
            load: |_| 3e6,
            servers: vec![Server { detour, ..NEAR }],
            ..Model::default()
        }
        .run();
        assert!(outcome.least_rate > 9e6, "{outcome:?}");
    }
}

#[test]
fn two_hosts_show_that_the_line_has_fallen_far() {
    Model {
        learnt: Some(40e6),
        servers: vec![NEAR; 2],
        load: |_| 12e6,
        ..Model::default()
    }
    .keeps(0.9, 0.005);
}

#[test]
fn a_cut_expires_when_the_round_trips_stop() {
    let outcome = Model {
        learnt: Some(10e6),
        capacity: |now| {
            if (14.0..15.0).contains(&now) {
                1e6
            } else {
                10e6
            }
        },
        is_timed: |now| now < 15.0,
        ..Model::default()
    }
    .run();
    assert!(
        outcome.least_rate > 8e6 && outcome.mean_rate < 10e6,
        "{outcome:?}"
    );
}

#[test]
fn sequence_numbers_serve_without_timestamps() {
    Model {
        has_timestamps: false,
        ..Model::default()
    }
    .keeps(0.9, 0.005);
}

/// The rates up and down, as parts of the first ones, once two hosts' bare round trips have grown for 0.4 s.
/// The download's capacity is known to be 20 Mb/s.
fn after_a_bare_queue(upload: Capacity, loads: [f64; 2]) -> [f64; 2] {
    let model = Model {
        has_timestamps: false,
        ..Model::default()
    };
    let capacities = [upload, Capacity::new(20e6, true)];
    let direction = |capacity| Direction::new(Controller::new(Bounds::default(), capacity, 0.0));
    let mut line = Line::new(Hosts::new(&[]), capacities.map(direction).map(Some), 0.0);
    let mut answers = VecDeque::new();
    for tick in 0..1400u32 {
        let (now, queue) = (f64::from(tick) / 1e3, tick.saturating_sub(1000) / 5);
        // Until the queue begins, the line has little to carry.
        let loads = loads.map(|load| if tick < 950 { load / 10.0 } else { load });
        let mut see = |nth: u32, way: usize| {
            let packet = model.packet(nth as usize % 2, nth, way == 0, [0; 2]);
            let length = (loads[way] / 8e3) as usize;
            line.hosts.see(&Packet { length, ..packet }, now);
        };
        see(tick, 0);
        answers.push_back((tick + 20 + queue, tick));
        if answers[0].0 <= tick {
            see(answers.pop_front().unwrap().1, 1);
        }
        if tick % 25 == 0 {
            for (direction, load) in line.directions.iter_mut().flatten().zip(loads) {
                direction.add_bits(load * STEP, now);
            }
            line.step(now);
        }
    }
    let rates = line.directions.map(|it| it.unwrap().estimate().rate);
    [0, 1].map(|way| rates[way] / (SHARE * capacities[way].latest))
}

#[test]
fn a_bare_queue_belongs_to_the_direction_that_carries_what_the_line_can() {
    let [known, guess] = [true, false].map(|is_measured| Capacity::new(5e6, is_measured));
    for (upload, loads, queued) in [
        (known, [5.5e6, 18.4e6], 0),
        (known, [5.5e6, 3e6], 0),
        (guess, [2e6, 18.4e6], 0),
        (known, [4.6e6, 20e6], 1),
        (guess, [2e6, 20e6], 1),
        (known, [4.6e6, 18.4e6], 1),
    ] {
        let rates = after_a_bare_queue(upload, loads);
        assert!(
            rates[queued] < 0.95 && rates[1 - queued] > 0.99,
            "{loads:?}: {rates:?}"
        );
    }
}
