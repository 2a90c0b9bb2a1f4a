// SPDX-License-Identifier: GPL-2.0

//! Decides whether a queue is the line's, and in which direction. It has no input or output of its own.
//!
//! A far end's clock places a queue in its direction. A bare round trip says only that there is a queue, and the
//! direction that carries what the line can has it.

use crate::controller::{Finding, News};
use crate::direction::Direction;
use crate::hosts::{Hosts, Testimony, DOWN, ROUND, UP};
use crate::split::Delay;
use crate::{FULL, TARGET};

pub struct Line {
    pub hosts: Hosts,
    /// The upload and the download, where they are followed.
    pub directions: [Option<Direction>; 2],
    /// The direction that is taken to have a queue which only round trips show.
    suspect: Option<usize>,
    now: f64,
}

impl Line {
    pub fn new(hosts: Hosts, directions: [Option<Direction>; 2], now: f64) -> Self {
        Self {
            hosts,
            directions,
            suspect: None,
            now,
        }
    }

    /// Whether the direction is followed, and passes the test.
    fn holds(&self, way: usize, test: impl Fn(&Direction) -> bool) -> bool {
        self.directions[way].as_ref().is_some_and(test)
    }

    /// Whether a queue is the line's in this direction. If not, the host that reports it in this `way` is doubted.
    fn believes(&mut self, direction: usize, way: usize, testimony: &Testimony) -> bool {
        let is_denied = self.holds(direction, |it| !it.believes(direction, testimony));
        if is_denied {
            self.hosts.doubt(testimony.witness.address, way, self.now);
        }
        !is_denied
    }

    fn is_draining(&self, way: usize) -> bool {
        self.suspect == Some(way) && self.holds(way, |it| it.controller.has_queue())
    }

    /// The direction that has a bare round trip's queue, of those that may.
    fn choose_suspect(&self, may_have: impl Fn(usize) -> bool) -> Option<usize> {
        let fullness = |way: usize| self.directions[way].as_ref().map(Direction::fullness);
        // Where both directions vary, the upload's last capacity says too little.
        let varies = |way| self.holds(way, |it| it.controller.capacity.varies());
        let is_overrun = self.holds(UP, Direction::is_overrun) && !(varies(UP) && varies(DOWN));
        let grounds = [
            (DOWN, self.holds(DOWN, Direction::is_brimming)),
            (UP, is_overrun),
            (UP, self.is_draining(UP)),
            // Neither has more than the line was known to carry, so a capacity has fallen.
            (DOWN, self.is_draining(DOWN)),
            (DOWN, self.holds(DOWN, |it| it.controller.was_full(0.0))),
            (UP, fullness(UP) > fullness(DOWN)),
            (DOWN, true),
            (UP, true),
        ];
        let is_suspect = |&(way, holds): &(usize, bool)| {
            holds && self.directions[way].is_some() && may_have(way)
        };
        grounds.into_iter().find(is_suspect).map(|it| it.0)
    }

    /// What each direction is told.
    fn judge(&mut self, testimonies: [Option<Testimony>; 3]) -> [News; 2] {
        let directions = self.directions.each_ref();
        let targets = directions.map(|it| it.as_ref().map_or(TARGET, |it| it.controller.target()));
        let placed = [UP, DOWN].map(|way| testimonies[way].map_or(0.0, |it| it.delay.least));
        let believed = [UP, DOWN].map(|way| {
            testimonies[way].filter(|it| placed[way] <= targets[way] || self.believes(way, way, it))
        });
        let mut news = [UP, DOWN].map(|way| match (&self.directions[way], believed[way]) {
            (Some(direction), Some(it)) => direction.news(way, it.delay, &it),
            _ => News::None,
        });
        let Some(round) = testimonies[ROUND] else {
            return news;
        };
        let unplaced = round.delay.least - placed[UP] - placed[DOWN];
        // How much more queue each direction may have than is placed in it.
        let slack = believed.map(|it| it.map_or(f64::MIN, |it| it.delay.most - it.delay.least));
        // A direction may have the queue if it has room for most of it.
        // A download of an upload's ACKs has no queue, though a cut to it would end the upload's.
        let may_have =
            |way| slack[way] > unplaced / 2.0 && (way == UP || !self.hosts.is_mostly_up());
        let Some(way) = self.choose_suspect(may_have) else {
            return news;
        };
        // A host's round trip also grows with a bottleneck of its own, whichever way it sends.
        if (self.is_draining(way) || unplaced > targets[way])
            && self.believes(round.witness.way, ROUND, &round)
            && self.holds(way, |it| it.believes(way, &round))
        {
            self.suspect = Some(way);
            let delay = Delay {
                least: placed[way] + unplaced.min(slack[way]).max(0.0),
                most: placed[way] + slack[way],
            };
            if let Some(direction) = &self.directions[way] {
                news[way] = direction.news(way, delay, &round);
            }
            let other = 1 - way;
            if unplaced.min(slack[other]) > targets[other] && placed[other] < targets[other] {
                news[other] = News::Suspicion;
            }
        }
        news
    }

    /// What the shapers are to be set to.
    pub fn rates(&self) -> [Option<f64>; 2] {
        let rate = |it: &Direction| match self.hosts.wants_pause(self.now) {
            true => it.controller.bounds.least,
            false => it.controller.rate(),
        };
        self.directions.each_ref().map(|it| it.as_ref().map(rate))
    }

    /// Moves the rates, once the hosts have seen the packets up to `now` and the directions their bits.
    pub fn step(&mut self, now: f64) {
        let elapsed = now - std::mem::replace(&mut self.now, now);
        let testimonies = self.hosts.testify(now, elapsed);
        if self.hosts.wants_pause(now) {
            return;
        }
        let news = self.judge(testimonies);
        let sent_at = [Some(testimonies[UP].map_or(now, |it| it.at)), None];
        for way in [UP, DOWN] {
            let Some(direction) = &mut self.directions[way] else {
                continue;
            };
            let finding = direction.step(now, news[way], sent_at[way]);
            let capacity = &direction.controller.capacity;
            if capacity.is_measured {
                let share = FULL * capacity.usual / direction.passed.recent();
                self.hosts.note_filler(way, share, now);
            }
            if finding == Finding::LongerPath {
                self.hosts.forget_bases(now);
            }
        }
    }
}
