// SPDX-License-Identifier: GPL-2.0

//! Follows every subscriber, node, line and host over time.
//!
//! Each step reads the kernel's counters and the sensor's tallies into the [`Network`]. A large network is read whole
//! only now and then, and between those steps only the classes of the subjects that are watched.

mod census;
mod counts;
mod directory;
mod history;
mod network;
mod search;
mod sensing;
mod sides;
mod subject;

pub use census::UNLISTED;
pub use counts::{ratio, Counts, Load};
pub use history::{Series, HOUR};
pub use network::{Network, RoundTrips};
pub use search::absence;
pub use sides::{Loss, RoundTrip, Side};
pub use subject::{Figures, Identity, Kind, Subject};

use crate::instance::Class;
use crate::{locked, snapshot};
use anyhow::Result;
use census::{Census, Entry};
use dualpi2_netlink::Socket;
use dualpi2_sensor::survey::{Owner, Tally};
use sensing::Sensing;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};
use subject::{Reading, Way};

/// The time that figures cover, and the least between two points of a plot.
pub const WINDOW: Duration = Duration::from_secs(10);
/// The time between two steps of a server.
const STEP: Duration = Duration::from_secs(2);
/// So 500 subjects are read a second. That bounds the load on the CPU and the RTNL lock, and the plots' memory.
const TIME_FOR_A_SUBJECT: Duration = Duration::from_millis(2);
/// A page waits for no more than so many subjects' work.
const BATCH: usize = 1024;
const WORST: usize = 20;

pub struct Options {
    pub interface: Option<String>,
    /// At least the time between two steps.
    pub window: Duration,
    /// Whether packets are looked at, and whether even of those who are not watched.
    pub senses: bool,
    pub samples: bool,
    pub keeps_history: bool,
}

pub struct Monitor {
    pub options: Options,
    socket: Socket,
    network: Arc<Mutex<Network>>,
    sensing: Sensing,
    census_due: Instant,
    point_due: Instant,
}

impl Monitor {
    /// Takes the first step.
    pub fn start(options: Options) -> Result<Self> {
        let mut this = Self {
            options,
            socket: Socket::open()?,
            network: Arc::default(),
            sensing: Sensing::start()?,
            census_due: Instant::now(),
            point_due: Instant::now() + STEP / 2,
        };
        this.step().map(|()| this)
    }

    /// Takes steps in a thread of its own. One can fail while a device goes, and the next then does better.
    pub fn spawn(mut self) -> Result<Arc<Mutex<Network>>> {
        let network = self.network.clone();
        thread::Builder::new()
            .name("monitor".into())
            .spawn(move || loop {
                thread::sleep(STEP);
                if let Err(error) = self.step() {
                    dualpi2_records::tell(format!(
                        "dualpi2-top: cannot read the qdiscs: {error:#}"
                    ));
                }
            })?;
        Ok(network)
    }

    pub fn network(&self) -> MutexGuard<'_, Network> {
        locked(&self.network)
    }

    /// Lets others have the network between batches.
    fn in_batches<T>(
        &self,
        items: impl IntoIterator<Item = T>,
        mut work: impl FnMut(&mut Network, T),
    ) {
        let mut items = items.into_iter().peekable();
        loop {
            let mut network = self.network();
            items
                .by_ref()
                .take(BATCH)
                .for_each(|item| work(&mut network, item));
            drop(network);
            if items.peek().is_none() {
                return;
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// The subscribers and hosts who are watched, and all that is watched with the nodes above.
    fn focus(&self) -> (Vec<Owner>, BTreeSet<Owner>) {
        let (mut network, now) = (self.network(), Instant::now());
        network.watched.retain(|&(_, end)| end > now);
        let watched = || {
            network
                .watched
                .iter()
                .filter_map(|(number, _)| network.subjects.get(number))
        };
        let owners =
            watched().filter(|it| matches!(it.identity.kind, Kind::Subscriber | Kind::Host));
        let owners: BTreeSet<_> = owners.map(|it| it.identity.number()).collect();
        let focus = watched().flat_map(|it| network.above(it).chain([it]));
        (
            owners.into_iter().collect(),
            focus.map(|it| it.identity.number()).collect(),
        )
    }

    fn read_with_copies(&self, class: Class) -> Option<Reading> {
        let read = |handle| {
            let instance = snapshot::read_class(&self.socket, Class { handle, ..class })?;
            Some(census::reading_of(&instance, Instant::now()))
        };
        let (mut sum, directory) = (read(class.handle)?, self.network().directory.clone());
        let copies = directory.copies.get(&(class.ifindex, class.handle));
        for &copy in copies.into_iter().flatten() {
            sum.counts = sum.counts.plus(read(copy)?.counts);
        }
        Some(sum)
    }

    /// Reads a subject's classes alone. That fails if it has none, or they have moved.
    fn read_alone(&self, number: Owner) -> Option<()> {
        let ways = self
            .network()
            .subjects
            .get(&number)?
            .ways
            .each_ref()
            .map(|way| Some(way.as_ref()?.last.class));
        let mut readings = [None; 2];
        for (reading, class) in readings
            .iter_mut()
            .zip(ways)
            .filter_map(|(it, class)| Some((it, class?)))
        {
            *reading = Some(self.read_with_copies(class?)?);
        }
        let mut network = self.network();
        let subject = network.subjects.get_mut(&number)?;
        for (way, reading) in subject
            .ways
            .iter_mut()
            .zip(readings)
            .filter_map(|(way, it)| way.as_mut().zip(it))
        {
            way.record(reading, true, subject.identity.kind, self.options.window);
        }
        subject.is_online().then_some(())
    }

    fn merge(
        &self,
        network: &mut Network,
        (number, entry): (Owner, Entry),
        is_read: bool,
        now: Instant,
    ) {
        let subject = network.subjects.entry(number).or_insert_with(|| Subject {
            identity: entry.identity,
            name: String::new(),
            parent: None,
            ways: [None, None],
            seen_at: now,
            tallies: Default::default(),
            history: Default::default(),
        });
        (subject.name, subject.parent, subject.seen_at) = (entry.name, entry.parent, now);
        for (way, reading) in subject.ways.iter_mut().zip(entry.readings) {
            match (way.as_mut(), reading) {
                (Some(_), Some(_)) if is_read => {}
                (Some(way), Some(reading)) => {
                    way.record(reading, false, subject.identity.kind, self.options.window)
                }
                _ => *way = reading.map(Way::new),
            }
        }
        subject.tallies.expire(now);
    }

    /// A subscriber who has gone keeps their plots, as one who dials again is the one who calls.
    fn take_census(&mut self, already_read: &BTreeSet<Owner>) -> Result<()> {
        let census = Census::take(&self.socket, self.options.interface.as_deref())?;
        let (now, period) = (
            Instant::now(),
            TIME_FOR_A_SUBJECT * census.entries.len() as u32,
        );
        self.in_batches(census.entries, |network, entry| {
            let is_read = already_read.contains(&entry.0);
            self.merge(network, entry, is_read, now)
        });
        self.census_due = if period > STEP { now + period } else { now };
        let mut network = self.network();
        (network.directory, network.period) = (Arc::new(census.directory), period.max(STEP));
        network.subjects.retain(|_, subject| {
            if subject.seen_at != now {
                (subject.ways, subject.tallies) = Default::default();
            }
            let age = (now - subject.seen_at).as_secs();
            subject.is_online() || (subject.identity.kind == Kind::Subscriber && age < HOUR.into())
        });
        Ok(())
    }

    /// Gives each tally to its owner, and a part of it to each node above.
    fn spread_tallies(&self, now: Instant) {
        let (tallies, mut upward) = (self.sensing.take(), HashMap::<_, Tally>::new());
        self.in_batches(tallies, |network, (number, tally)| {
            let Some(subject) = network.subjects.get(&number) else {
                return;
            };
            for node in network.above(subject) {
                sides::add_upward(upward.entry(node.identity.number()).or_default(), &tally);
            }
            network
                .subjects
                .entry(number)
                .and_modify(|it| it.tallies.push(tally, now));
        });
        self.in_batches(upward, |network, (number, tally)| {
            network
                .subjects
                .entry(number)
                .and_modify(|it| it.tallies.push(tally, now));
        });
    }

    /// Adds a point to each plot if that is due, and ranks the subscribers.
    fn review(&mut self, now: Instant) {
        let (numbers, mut ranked) = (
            Vec::from_iter(self.network().subjects.keys().copied()),
            Vec::new(),
        );
        let is_point_due = now >= self.point_due;
        if is_point_due {
            self.point_due = now + WINDOW - STEP / 2;
        }
        self.in_batches(numbers, |network, number| {
            let subject = &network.subjects[&number];
            let (figures, time) = (
                network.figures(subject),
                (now - network.began).as_secs() as u32,
            );
            if subject.identity.kind == Kind::Subscriber {
                ranked.extend(
                    network
                        .verdict(subject, &figures)
                        .rank(&figures)
                        .map(|rank| (rank, number)),
                );
            }
            if is_point_due {
                network
                    .subjects
                    .entry(number)
                    .and_modify(|it| it.history.push(time, &figures));
            }
        });
        ranked.sort_unstable_by(|a, b| b.cmp(a));
        self.network().worst = ranked.into_iter().take(WORST).map(|it| it.1).collect();
    }

    pub fn step(&mut self) -> Result<()> {
        let (_, focus) = self.focus();
        let read: BTreeSet<_> = focus
            .iter()
            .copied()
            .filter(|&it| self.read_alone(it).is_some())
            .collect();
        let is_online = |number| {
            self.network()
                .subjects
                .get(number)
                .is_some_and(Subject::is_online)
        };
        let is_whole = Instant::now() >= self.census_due || focus.difference(&read).any(is_online);
        let now = Instant::now();
        self.spread_tallies(now);
        if is_whole {
            self.take_census(&read)?;
        }
        let (owners, directory) = (self.focus().0, self.network().directory.clone());
        let blindness = match self.options.senses {
            true => self
                .sensing
                .direct(&directory, self.options.samples, owners)
                .err()
                .map(|it| format!("{it:#}")),
            false => Some("--no-round-trips was given".into()),
        };
        let mut network = self.network();
        // A tally that ended within a tenth of the window's start lies before it.
        network.window_began = now
            .checked_sub(self.options.window.mul_f64(0.9))
            .unwrap_or(network.began);
        network.blindness = blindness.map(|cause| format!("No round trips are measured: {cause}."));
        drop(network);
        if is_whole && self.options.keeps_history {
            self.review(now);
        }
        Ok(())
    }
}
