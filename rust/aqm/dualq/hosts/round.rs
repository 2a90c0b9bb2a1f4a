// SPDX-License-Identifier: GPL-2.0

//! Deficit round robin between hosts, in which L packets go ahead of their turn.
//!
//! Waiting for its turn would cost an L packet a frame's time for each other busy host. So it is
//! sent at once, and its host runs into debt. The debt stands for the queue that the host would
//! have had: L is marked for it. If debt and queue together pass [`LEAD`], it waits like any other.

use super::view::HostQueues;
use super::Host;
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{Bytes, Nanos};

/// How many turns ahead L may get.
const LEAD: i32 = 8;
/// Thin flows may get further, so that their own host's L cannot shut them out.
const THIN_LEAD: i32 = 2 * LEAD;
/// As with the step's floor, a debt of less than this many turns is no congestion.
const SLACK: i32 = 2;
/// Bounds the rounds that one huge packet can take to pay off.
const MOST_OWED: i32 = 256;

/// A host's standing.
#[derive(Clone, Debug, Default)]
pub(super) struct Turn {
    /// The bytes that it may still send, or below zero those that it owes.
    deficit: i32,
    /// When its last turn ended.
    ended: Nanos,
    /// The smoothed nanoseconds from one turn to the next.
    period: u32,
    /// Whether it is in the round, as it is whenever it has packets.
    active: bool,
    urgent: bool,
}

/// A FIFO of places, with room for each once.
struct Ring<P: Platform> {
    places: P::Table<u16>,
    start: u16,
    length: u16,
}

impl<P: Platform> Ring<P> {
    fn new(hosts: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            places: P::table(hosts.checked_next_power_of_two().ok_or(NoMemory)?, 0)?,
            start: 0,
            length: 0,
        })
    }

    #[inline(always)]
    fn index(&self, nth: u16) -> usize {
        usize::from(self.start.wrapping_add(nth)) & self.places.len().wrapping_sub(1)
    }

    #[inline(always)]
    fn get(&self, nth: u16) -> Option<u16> {
        (nth < self.length).then(|| self.places.get(self.index(nth)).copied())?
    }

    #[inline(always)]
    fn push(&mut self, place: u16) {
        let index = self.index(self.length);
        if let Some(slot) = self.places.get_mut(index) {
            (*slot, self.length) = (place, self.length.wrapping_add(1));
        }
    }

    /// Takes the first away, which must be there.
    #[inline(always)]
    fn advance(&mut self) {
        (self.start, self.length) = (self.start.wrapping_add(1), self.length.wrapping_sub(1));
    }
}

/// The hosts that have packets or debts.
pub(super) struct Round<P: Platform> {
    active: Ring<P>,
    /// Those that may have L packets to send ahead.
    urgent: Ring<P>,
    /// The bytes of a turn.
    quantum: i32,
}

impl<P: Platform> Round<P> {
    pub(super) fn new(hosts: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            active: Ring::new(hosts)?,
            urgent: Ring::new(hosts)?,
            quantum: 1514,
        })
    }

    /// Makes a turn as long as the largest packet.
    #[inline(always)]
    pub(super) fn fit(&mut self, largest: Bytes) {
        self.quantum = largest.0.clamp(256, 1 << 16) as i32;
    }

    /// The hosts' turns must be cleared too.
    pub(super) fn clear(&mut self) {
        (self.active.length, self.urgent.length) = (0, 0);
    }

    /// The places of the hosts in the round.
    pub(super) fn members(&self) -> impl Iterator<Item = u16> + '_ {
        (0..self.active.length).filter_map(|nth| self.active.get(nth))
    }

    /// Must come with every packet that a host is given or charged for.
    #[inline(always)]
    pub(super) fn join(&mut self, place: u16, turn: &mut Turn, now: Nanos) {
        if !turn.active {
            (turn.active, turn.deficit, turn.ended) = (true, self.quantum, now);
            self.active.push(place);
        }
    }

    /// Notes that a host has L packets.
    #[inline(always)]
    pub(super) fn hurry(&mut self, place: u16, turn: &mut Turn) {
        if !turn.urgent {
            turn.urgent = true;
            self.urgent.push(place);
        }
    }

    #[inline(always)]
    fn owes(&self, turn: &Turn, turns: i32) -> bool {
        turn.deficit <= self.quantum.wrapping_mul(turns).wrapping_neg()
    }

    /// Whether a host's share has room for a thin flow's packet.
    #[inline(always)]
    pub(super) fn allows_thin(&self, turn: &Turn) -> bool {
        !self.owes(turn, THIN_LEAD)
    }

    #[inline(always)]
    pub(super) fn charge(&self, turn: &mut Turn, length: Bytes) {
        let least = self.quantum.wrapping_mul(-MOST_OWED);
        turn.deficit = turn.deficit.saturating_sub_unsigned(length.0).max(least);
    }

    /// How long a host will take to pay its debt, if that counts as a queue.
    #[inline(always)]
    pub(super) fn lead(&self, turn: &Turn) -> Option<Nanos> {
        let turns = self
            .owes(turn, SLACK)
            .then(|| turn.deficit.unsigned_abs().checked_div(self.quantum as u32))??;
        Some(Nanos(turn.period.into()).times(turns.into()))
    }

    /// Goes round until it is the turn of a host that has packets.
    #[inline(always)]
    pub(super) fn due(
        &mut self,
        hosts: &mut [Host],
        now: Nanos,
        queues: &impl Queues,
    ) -> Option<u16> {
        loop {
            let place = self.active.get(0)?;
            let turn = &mut hosts.get_mut(usize::from(place))?.turn;
            let queues = HostQueues::new(queues, place);
            if turn.deficit > 0 && !queues.is_empty() {
                return Some(place);
            }
            self.active.advance();
            if turn.deficit > 0 {
                turn.active = false;
                continue;
            }
            let sample = now.since(turn.ended).min(Nanos::SECOND).0 as u32;
            turn.period = turn
                .period
                .wrapping_sub(turn.period >> 3)
                .wrapping_add(sample >> 3);
            (turn.deficit, turn.ended) = (turn.deficit.wrapping_add(self.quantum), now);
            self.active.push(place);
            if queues.length(Queue::L) != 0 {
                self.hurry(place, turn);
            }
        }
    }

    /// The next host that may send ahead of the one that is [due](Round::due).
    #[inline(always)]
    pub(super) fn ahead(&mut self, hosts: &mut [Host], queues: &impl Queues) -> Option<u16> {
        loop {
            let place = self.urgent.get(0)?;
            let turn = &mut hosts.get_mut(usize::from(place))?.turn;
            self.urgent.advance();
            // A flood could otherwise borrow anew whenever the others had paused.
            let waiting = HostQueues::new(queues, place).bytes(Queue::L);
            let room = turn.deficit.saturating_add(self.quantum.wrapping_mul(LEAD));
            if waiting != Bytes(0) && room.saturating_sub_unsigned(waiting.0) > 0 {
                self.urgent.push(place);
                return Some(place);
            }
            turn.urgent = false;
        }
    }
}
