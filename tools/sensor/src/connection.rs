// SPDX-License-Identifier: GPL-2.0

//! Matches one end's packets with the other's answers: by sequence number, and by timestamp where there is one.

use crate::packet::{is_after, Probe, Segment};
use std::collections::VecDeque;

/// No answer is awaited for longer. Cellular modems have been recorded to queue for several seconds.
pub const LONGEST_ROUND_TRIP: f64 = 10.0;
/// That of ICMP's timestamps (RFC 792), and of TCP's in Linux, Windows and the BSDs. Other clocks are not used.
pub const TICK: f64 = 0.001;
/// Bounds the memory. Beyond it, departures are noted only as fast as they are answered.
const MAX_DEPARTURES: usize = 1024;
/// The least that a full-sized segment carries: IPv6's least MTU, less headers and options.
const FULL_SEGMENT: u32 = 1200;

/// What an answer tells of the round trip.
///
/// An answer may have waited at the far end, and a sample may lack the first answer. So only the round trip of a
/// handshake or a probe is exact. Otherwise it lies between two bounds, which are close while a connection is busy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RoundTrip {
    /// When the latest packet that is known to have reached the far end passed.
    pub sent_at: f64,
    /// The time since then.
    pub most: f64,
    /// The time until the far end's previous packet, which did not yet answer it. Zero if it did.
    pub least: f64,
    /// Whether it acknowledges a second full-sized segment, which a receiver does at once (RFC 5681, section 4.2).
    pub is_prompt: bool,
    /// The far end's clock as it answered, which usually counts milliseconds.
    pub timestamp: Option<u32>,
}

/// The numbers that await an answer, each with the time at which it first passed.
#[derive(Default)]
struct Departures {
    waiting: VecDeque<(u32, f64)>,
    highest: Option<u32>,
}

impl Departures {
    /// Returns whether the number is new.
    fn note(&mut self, number: u32, now: f64) -> bool {
        let expired = self
            .waiting
            .partition_point(|&(_, then)| now - then > LONGEST_ROUND_TRIP);
        self.waiting.drain(..expired);
        let is_new = self.highest.is_none_or(|highest| is_after(number, highest));
        if is_new {
            self.highest = Some(number);
            self.waiting
                .extend((self.waiting.len() < MAX_DEPARTURES).then_some((number, now)));
        }
        is_new
    }

    /// The latest departure that an answer covers, if no earlier answer did.
    fn answer(&mut self, number: u32) -> Option<(u32, f64)> {
        let covered = self
            .waiting
            .partition_point(|&(sent, _)| !is_after(sent, number));
        self.waiting.drain(..covered).next_back()
    }
}

#[derive(Default)]
pub struct Connection {
    sequences: Departures,
    timestamps: Departures,
    /// The acknowledgement that would answer a SYN.
    syn: Option<u32>,
    /// When the latest packet that has been answered passed.
    answered: Option<f64>,
    heard_at: Option<f64>,
}

impl Connection {
    /// Whether the segment opens another connection between the same ports.
    pub fn is_replaced_by(&self, segment: &Segment) -> bool {
        segment.is_syn && self.syn != Some(segment.sequence.wrapping_add(segment.length))
    }

    pub fn send(&mut self, segment: &Segment, now: f64) {
        let end = segment.sequence.wrapping_add(segment.length);
        self.syn = segment.is_syn.then_some(end).or(self.syn);
        // Karn's rule (RFC 6298, section 3): an ACK may answer either copy of a segment.
        if segment.length > 0 && !self.sequences.note(end, now) {
            self.sequences.waiting.clear();
        }
        if let Some([value, _]) = segment.timestamps {
            self.timestamps.note(value, now);
        }
    }

    pub fn receive(&mut self, segment: &Segment, now: f64) -> Option<RoundTrip> {
        let oldest = self.sequences.waiting.front().map(|&(end, _)| end);
        let by_sequence = self.sequences.answer(segment.acknowledged?);
        let is_prompt = (oldest.zip(by_sequence))
            .is_some_and(|(first, (last, _))| last.wrapping_sub(first) >= FULL_SEGMENT);
        let by_echo = segment
            .timestamps
            .and_then(|[_, echo]| self.timestamps.answer(echo));
        let is_exact = by_sequence
            .is_some_and(|(end, _)| Some(end) == self.syn && segment.acknowledged == self.syn);
        let departures = [by_sequence, by_echo].into_iter().flatten();
        let latest = departures.map(|(_, then)| then).reduce(f64::max);
        let timestamp = segment.timestamps.map(|[value, _]| value);
        let trip = self.time(latest, is_exact, timestamp, now)?;
        Some(RoundTrip { is_prompt, ..trip })
    }

    /// A probe's sequence number counts in the high half of a word, so that it wraps as TCP's does.
    pub fn send_probe(&mut self, probe: &Probe, now: f64) {
        self.sequences.note(u32::from(probe.sequence) << 16, now);
    }

    pub fn receive_probe(&mut self, probe: &Probe, now: f64) -> Option<RoundTrip> {
        let number = u32::from(probe.sequence) << 16;
        let (_, then) = self
            .sequences
            .answer(number)
            .filter(|sent| sent.0 == number)?;
        self.time(Some(then), true, probe.timestamp, now)
    }

    fn time(
        &mut self,
        departure: Option<f64>,
        is_exact: bool,
        timestamp: Option<u32>,
        now: f64,
    ) -> Option<RoundTrip> {
        let heard_before = self.heard_at.replace(now);
        let news = departure.filter(|&then| self.answered.is_none_or(|known| then > known));
        self.answered = news.or(self.answered);
        let sent_at = self.answered.filter(|&then| then <= now)?;
        let unanswered_at = if is_exact {
            Some(now)
        } else {
            news.and(heard_before)
        };
        Some(RoundTrip {
            sent_at,
            most: now - sent_at,
            least: unanswered_at.map_or(0.0, |then| (then.min(now) - sent_at).max(0.0)),
            is_prompt: false,
            timestamp,
        })
    }
}
