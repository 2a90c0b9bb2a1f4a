// SPDX-License-Identifier: GPL-2.0

//! Makes samples of a connection's answers, each of which only bounds the round trip.

use super::tally::Sample;
use crate::connection::{RoundTrip, LONGEST_ROUND_TRIP, TICK};

/// An answer that follows a longer silence may have waited for the far end's application, or for its timer.
/// This is in seconds, or as a part of the round trip.
const MAX_SILENCE: (f64, f64) = (0.05, 0.25);
/// A fast connection counts for no more than a slow one.
const MIN_SAMPLE_SPACING: f64 = 0.05;
/// A bare ACK can be delayed, and an answer with data can wait for the sender's pacing. So a sample is the shortest
/// of so many in a row, unless an answer is prompt, or has data and close bounds of its own.
const MIN_ANSWERS: u32 = 4;
/// Bounds are close if they differ by no more than this, in seconds or as a part of the round trip.
const PRECISION: (f64, f64) = (0.002, 0.1);
/// A row that has lasted this long ends in any case, as its shortest would hide a queue that comes and goes.
/// A connection then still gives the 20 samples of a p95 in five seconds.
const MAX_ROW: f64 = 0.15;

/// A path that has had a queue may hide one between an answer's bounds for as long as a report looks.
const QUEUE_MEMORY: f64 = 5.0;

/// Whether `most` is not much above `least`.
pub fn is_close(least: f64, most: f64) -> bool {
    most - least <= PRECISION.0.max(PRECISION.1 * least)
}

/// The same to within half of that, so that two such errors still add up to a close one.
fn is_same(least: f64, most: f64) -> bool {
    is_close(2.0 * least - most, most)
}

/// Answers in a row, and the closest bounds among them.
struct Row {
    began: f64,
    answers: u32,
    least: f64,
    most: f64,
    /// When its last answer passed, and that answer's timestamp.
    last: (f64, Option<u32>),
}

impl Row {
    /// Moves the bounds by as much as the way back has grown since the last answer, which the far end's clock shows.
    fn follow_queue(&mut self, trip: &RoundTrip, now: f64) {
        let (then, before) = self.last;
        let ticks = (trip.timestamp.zip(before)).map(|(now, then)| now.wrapping_sub(then));
        let growth = ticks.map(|ticks| now - then - TICK * f64::from(ticks));
        // A clock with another tick shows more than the round trips can hold.
        let growth = growth.filter(|it| (-self.most..trip.most).contains(it));
        self.least += growth.unwrap_or(0.0);
        self.most += growth.unwrap_or(0.0);
    }

    fn is_complete(&self, now: f64) -> bool {
        (self.answers >= MIN_ANSWERS && is_same(self.least, self.most))
            || now - self.began >= MAX_ROW
    }
}

/// A connection's quickest answer.
struct Shortest {
    most: f64,
    /// The silence before the last answer that was as quick.
    silence: f64,
    /// Whether it is known not to have waited. An even pace can make every answer wait for the same time.
    left_at_once: bool,
}

impl Shortest {
    fn note(&mut self, trip: &RoundTrip, silence: f64) {
        self.most = self.most.min(trip.most);
        self.left_at_once |= trip.least <= self.most && is_close(trip.least, self.most);
        if is_same(self.most, trip.most) {
            let before = std::mem::replace(&mut self.silence, silence);
            self.left_at_once |= before.max(silence) > 2.0 * before.min(silence);
        }
    }
}

#[derive(Default)]
pub struct Sampler {
    heard_at: Option<f64>,
    /// When the packet passed that was answered last.
    answered: Option<f64>,
    row: Option<Row>,
    sampled_at: Option<f64>,
    shortest: Option<Shortest>,
    /// When an answer last proved a queue, or was slow after a silence and so may have met one.
    slow_at: Option<f64>,
}

impl Sampler {
    pub fn hear(&mut self, trip: Option<RoundTrip>, has_data: bool, now: f64) -> Option<Sample> {
        let heard_before = self.heard_at.replace(now);
        let trip = trip.filter(|trip| self.answered.replace(trip.sent_at) != Some(trip.sent_at))?;
        let (mut least, mut most) = (trip.least, trip.most);
        let is_exact = least == most;
        let silence = now - heard_before.or(is_exact.then_some(now))?;
        let may_have_waited = !is_exact && silence > MAX_SILENCE.0.max(MAX_SILENCE.1 * most);
        let shortest = self.shortest.as_ref().map(|it| it.most);
        let is_as_quick = shortest.is_some_and(|it| is_same(it.min(most), it.max(most)));
        let proves_queue = shortest.is_some_and(|it| !is_close(it, least));
        if proves_queue || (may_have_waited && shortest.is_some() && !is_as_quick) {
            self.slow_at = Some(now);
        }
        // Beside a queue, to favour the quick answers would hide it.
        let is_calm = self.slow_at.is_none_or(|then| now - then > QUEUE_MEMORY);
        if most >= LONGEST_ROUND_TRIP || (may_have_waited && !(is_calm && is_as_quick)) {
            return None;
        }
        self.shortest.take_if(|it| !is_same(most, it.most));
        let shortest = self.shortest.get_or_insert(Shortest {
            most,
            silence,
            left_at_once: false,
        });
        shortest.note(&trip, silence);
        let span = (self.sampled_at).map_or(MIN_SAMPLE_SPACING, |then| now - then);
        if span < MIN_SAMPLE_SPACING {
            return None;
        }
        if !(is_exact || trip.is_prompt || (has_data && is_close(least, most))) {
            if let Some(row) = self.row.as_mut().filter(|_| has_data && !is_calm) {
                row.follow_queue(&trip, now);
            }
            // Bounds that contradict each other are of different queues. A delayed ACK's lower bound proves nothing.
            self.row
                .take_if(|row| has_data && (least > row.most || most < row.least));
            let row = self.row.get_or_insert(Row {
                began: now,
                answers: 0,
                least,
                most,
                last: (now, None),
            });
            row.last = (now, trip.timestamp);
            (least, most) = (least.max(row.least), most.min(row.most));
            (row.answers, row.least, row.most) = (row.answers + 1, least, most);
            if !row.is_complete(now) {
                return None;
            }
        }
        // The wait for a pacing sender's next packet lies between the bounds, and is no queue.
        let is_pacing = has_data && !is_close(least, most) && is_calm && least <= shortest.most;
        if is_pacing {
            most = shortest.most;
            // Bounds that are not close may still both be close to their middle.
            let middle = least.midpoint(most);
            if !shortest.left_at_once && !is_close(least, most) && is_close(least, middle) {
                most = middle;
            }
        }
        let is_known = !has_data || (is_pacing && shortest.left_at_once);
        (self.row, self.sampled_at) = (None, Some(now));
        Some(Sample {
            round_trip: most as f32,
            least: if is_known { most } else { least.min(most) } as f32,
            queue: (least.min(most) - shortest.most).max(0.0) as f32,
            span: span.min(MIN_SAMPLE_SPACING + MAX_ROW) as f32,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{connection::Connection, Segment};

    /// A sender has a packet after each gap, and each answers a packet that reached it so much earlier.
    fn samples(
        handshake: Option<f64>,
        round_trip: f64,
        mut gap_and_wait: impl FnMut() -> [f64; 2],
    ) -> Vec<Sample> {
        let (mut sampler, mut now) = (Sampler::default(), 1.0);
        let mut hear = |now: f64, least: f64, most| {
            let trip = RoundTrip {
                sent_at: now - most,
                most,
                least: least.max(0.0),
                is_prompt: false,
                timestamp: None,
            };
            sampler.hear(Some(trip), true, now)
        };
        handshake.inspect(|&time| assert!(hear(now, time, time).is_some()));
        let answer = |_| {
            let [gap, wait] = gap_and_wait();
            now += gap;
            hear(now, round_trip + wait - gap, round_trip + wait)
        };
        (1..1000).filter_map(answer).collect()
    }

    fn right(samples: &[Sample], truth: f32) -> usize {
        samples
            .iter()
            .filter(|it| !it.is_bound() && (it.round_trip - truth).abs() < 0.002)
            .count()
    }

    #[test]
    fn a_senders_pacing_is_no_queue_and_hides_none() {
        let paced = |round_trip| samples(Some(0.002), round_trip, || [0.04, 0.039]);
        let largest = |samples: Vec<Sample>| samples.iter().map(|it| it.queue).reduce(f32::max);
        assert_eq!(right(&paced(0.002), 0.002), paced(0.002).len());
        assert_eq!(largest(paced(0.002)), Some(0.0));
        assert!(largest(paced(0.102)) > Some(0.098));
    }

    #[test]
    fn answers_that_wait_at_random_give_the_quickest() {
        let mut random = fastrand::Rng::with_seed(1);
        let samples = samples(None, 0.02, || [0.024, 0.024 * random.f64()]);
        assert!(samples.len() > 50 && 100 * right(&samples, 0.02) > 95 * samples.len());
    }

    #[test]
    fn answers_that_may_all_wait_alike_give_only_a_bound() {
        let samples = samples(None, 0.006, || [0.025, 0.022]);
        assert!(samples.len() > 50 && samples.iter().all(|it| it.is_bound()));
    }

    #[test]
    fn answers_that_may_all_wait_alike_for_a_short_time_give_the_middle_of_their_bounds() {
        for wait in [0.0, 0.006, 0.011] {
            let samples = samples(None, 0.08, || [0.012, wait]);
            let is_right = |it: &Sample| !it.is_bound() && (it.round_trip - 0.08).abs() < 0.007;
            assert!(samples.len() > 50 && samples.iter().all(is_right));
        }
    }

    /// A sender has a packet every 40 ms, and an ACK reaches it 35 ms before each. A queue on the way back comes and goes.
    /// Returns how many samples have the round trip between their bounds, and how many do not.
    fn beside_a_queue(ticks_per_second: Option<f64>) -> (usize, usize) {
        let mut sampler = Sampler::default();
        let mut heard_at = 0.0;
        let answer = |nth: u32| {
            let left = 0.04 * f64::from(nth);
            let round_trip = 0.2 + 0.01 * f64::from((nth % 20).abs_diff(10));
            let (sent_at, now) = (left - 0.035, left + round_trip);
            let trip = RoundTrip {
                sent_at,
                most: now - sent_at,
                least: (std::mem::replace(&mut heard_at, now) - sent_at).max(0.0),
                is_prompt: false,
                timestamp: ticks_per_second.map(|it| (left * it).round() as u32),
            };
            let sample = sampler.hear(Some(trip), true, now)?;
            // The lower bound is of the packet before.
            Some((sample.least - 0.011..sample.round_trip).contains(&(round_trip as f32)))
        };
        // The first ones come before the queue has been proved.
        let samples = Vec::from_iter((1..1000).filter_map(answer).skip(5));
        let right = samples.iter().filter(|&&it| it).count();
        (right, samples.len() - right)
    }

    #[test]
    fn bounds_follow_a_queue_on_the_way_back() {
        assert!(matches!(beside_a_queue(Some(1e3)), (100.., 0)));
        assert_eq!(beside_a_queue(Some(1e6)), beside_a_queue(None));
    }

    #[test]
    fn a_queue_that_comes_and_goes_between_sparse_answers_is_not_taken_for_pacing() {
        let mut queues = [0.0, 0.03, 0.06, 0.03]
            .into_iter()
            .flat_map(|it| [it; 10])
            .cycle();
        let samples = samples(Some(0.02), 0.02, || [0.04, queues.next().unwrap()]);
        assert!(samples.len() > 100 && right(&samples, 0.02) < 10);
    }

    #[test]
    fn acks_of_two_full_segments_show_a_queues_peaks_but_others_may_be_delayed() {
        let longest = |length: u32| {
            let (mut connection, mut sampler) = (Connection::default(), Sampler::default());
            let round = |nth: u32| {
                let (sent_at, round_trip) = (0.03 * f64::from(nth), [0.01, 0.02][nth as usize % 2]);
                let mut segment = Segment {
                    length,
                    ..Segment::default()
                };
                for number in [2 * nth, 2 * nth + 1] {
                    segment.sequence = number * length;
                    connection.send(&segment, sent_at);
                }
                segment.acknowledged = Some(segment.sequence + length);
                let now = sent_at + round_trip;
                sampler.hear(connection.receive(&segment, now), false, now)
            };
            let samples = (0..100).filter_map(round);
            samples.map(|it| it.round_trip).reduce(f32::max)
        };
        assert_eq!([1448, 100].map(longest), [Some(0.02), Some(0.01)]);
    }

    #[test]
    fn an_answer_after_a_silence_counts_if_it_is_as_quick_as_others() {
        let mut gaps = [0.02, 0.1, 0.1, 0.1].into_iter().cycle();
        let prompt = samples(None, 0.05, || [gaps.next().unwrap(), 0.0]);
        assert!(right(&prompt, 0.05) > 200);
        assert!(samples(None, 0.05, || [0.1, 0.04]).is_empty());
    }
}
