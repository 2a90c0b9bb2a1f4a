// SPDX-License-Identifier: GPL-2.0

//! All subjects as they were last read, and the questions that can be asked of them.

use super::directory::Directory;
use super::sides::RoundTrip;
use super::subject::{Figures, Identity, Subject};
use crate::verdict::Verdict;
use dualpi2_core::uapi::tree::MAX_DEPTH;
use dualpi2_sensor::survey::Owner;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// So many can be watched at once. A further one takes the place of the one that was asked for longest ago.
const MAX_WATCHED: usize = 8;

/// One subject's, for the metrics.
pub struct RoundTrips {
    pub identity: Identity,
    pub name: String,
    pub sides: [Option<RoundTrip>; 2],
}

pub struct Network {
    pub subjects: HashMap<Owner, Subject>,
    pub directory: Arc<Directory>,
    /// The subscribers who are worst off, the worst first.
    pub worst: Vec<Owner>,
    /// Says so if no round trips are measured.
    pub blindness: Option<String>,
    pub began: Instant,
    /// Figures are of the time since then.
    pub window_began: Instant,
    /// The time between two readings of all.
    pub period: Duration,
    /// Each with the end of its watch.
    pub(super) watched: VecDeque<(Owner, Instant)>,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            subjects: HashMap::new(),
            directory: Arc::default(),
            worst: Vec::new(),
            blindness: None,
            began: Instant::now(),
            window_began: Instant::now(),
            period: Duration::ZERO,
            watched: VecDeque::new(),
        }
    }
}

impl Network {
    /// Has a subject read at every step, and all packets of a subscriber or a host looked at.
    pub fn watch(&mut self, subject: Owner, time: Duration) {
        self.watched.retain(|&(other, _)| other != subject);
        self.watched.push_front((subject, Instant::now() + time));
        self.watched.truncate(MAX_WATCHED);
    }

    /// From its parent up. A dump is not of one moment, and so can show a circle while nodes move.
    pub fn above<'a>(&'a self, subject: &'a Subject) -> impl Iterator<Item = &'a Subject> {
        let parent = |it: &&Subject| self.subjects.get(&it.parent?);
        std::iter::successors(Some(subject), parent)
            .skip(1)
            .take(MAX_DEPTH.into())
    }

    pub fn figures(&self, subject: &Subject) -> Figures {
        subject.figures(self.window_began)
    }

    pub(crate) fn verdict<'a>(&'a self, subject: &'a Subject, figures: &Figures) -> Verdict<'a> {
        let above = Vec::from_iter(self.above(subject).map(|it| (&it.identity, it.loads())));
        Verdict::of(&subject.identity, figures, &above)
    }

    pub fn round_trips(&self) -> Vec<RoundTrips> {
        let of = |subject: &Subject| {
            let sides = subject
                .tallies
                .sides(self.window_began)
                .map(|side| side.measured());
            sides.iter().any(Option::is_some).then(|| RoundTrips {
                identity: subject.identity.clone(),
                name: subject.name.clone(),
                sides,
            })
        };
        self.subjects.values().filter_map(of).collect()
    }
}
