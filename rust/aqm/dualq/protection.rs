// SPDX-License-Identifier: GPL-2.0

//! Queue protection (RFC 9957): sends the packets of flows that build the L queue to Classic.

use crate::aqm::flow::FlowKey;
use crate::aqm::host::Platform;
use crate::aqm::meter::DrainMeter;
use crate::aqm::units::{count, Bytes, Nanos, Pace, Probability};

const BUCKETS: usize = 32;
/// The ramp rises over two to this power nanoseconds.
const RANGE_SHIFT: u32 = 19;
/// A byte sent at full congestion takes two to this power nanoseconds to be forgotten.
const AGING_SHIFT: u32 = 11;
const FLOOR: Bytes = Bytes(2 * 2000);
const DEFAULT_CRITICAL_DELAY: Nanos = Nanos::from_micros(1000);
const MAX_SCORE: Nanos = Nanos::from_micros(5_000_000);

/// A flow's score is the time left until its bucket expires, so it ages by itself.
#[derive(Clone, Copy, Default)]
struct Bucket {
    owner: u64,
    expiry: Nanos,
}

/// The L queue as a packet arrives.
pub struct LaneState {
    /// The bytes waiting.
    pub bytes: Bytes,
    /// The age of the oldest packet.
    pub head_age: Nanos,
    /// The shaper's pace.
    pub known_pace: Option<Pace>,
    /// The delay from which the L queue marks everything.
    pub threshold: Option<Nanos>,
}

/// The scores of the flows that have lately added to a queue.
pub struct Protection<P: Platform> {
    /// A flow is sanctioned when its score passes this, at the critical delay.
    pub critical_score: Nanos,
    secret: P::Secret,
    buckets: [Bucket; BUCKETS],
    shared: Bucket,
    /// The link's pace, for when there is no shaper.
    pub meter: DrainMeter,
    /// Packets sent to Classic.
    pub redirected: u64,
    /// Packets scored in the shared bucket, because both of their own were taken.
    pub pooled: u64,
}

impl<P: Platform> Default for Protection<P> {
    fn default() -> Self {
        Self {
            critical_score: Nanos::ZERO,
            secret: P::secret(),
            buckets: [Bucket::default(); BUCKETS],
            shared: Bucket::default(),
            meter: DrainMeter::default(),
            redirected: 0,
            pooled: 0,
        }
    }
}

impl<P: Platform> Protection<P> {
    /// Scores a packet, and says whether it must go to Classic.
    #[inline(never)]
    pub fn sanctions(
        &mut self,
        lane: &LaneState,
        length: Bytes,
        now: Nanos,
        flow: impl FnOnce() -> FlowKey,
    ) -> bool {
        // The wait ahead of this packet. The head's age lags behind that, and so serves only
        // until the link's pace has been measured.
        let (delay, floor) = match lane.known_pace.or(self.meter.pace()) {
            Some(pace) => (pace.time_for(lane.bytes), pace.time_for(FLOOR)),
            None => (lane.head_age, Nanos::ZERO),
        };
        let critical = lane.threshold.unwrap_or(DEFAULT_CRITICAL_DELAY);
        let foot = critical.since(Nanos(1 << RANGE_SHIFT)).max(floor);
        let excess = delay.since(foot).0.min(1 << RANGE_SHIFT);
        if excess == 0 && delay <= critical {
            // No score can grow and none can be acted on, so the flow need not be hashed.
            return false;
        }
        let congestion = Probability::saturating(excess << (32 - RANGE_SHIFT));
        let bucket = self.bucket(P::hash(&self.secret, &flow()), now);
        let added = Nanos(u64::from(congestion.of(length.0)) << AGING_SHIFT);
        let score = bucket.expiry.since(now).plus(added).min(MAX_SCORE);
        bucket.expiry = now.plus(score);

        let harmful =
            delay > critical && delay.times(score.0) > critical.times(self.critical_score.0);
        let sanctioned = harmful || score == MAX_SCORE;
        count(&mut self.redirected, sanctioned);
        sanctioned
    }

    fn bucket(&mut self, hash: u64, now: Nanos) -> &mut Bucket {
        let candidates = [hash, hash >> 5].map(|bits| bits as usize & (BUCKETS - 1));
        let find = |wanted: &dyn Fn(&Bucket) -> bool| {
            candidates
                .into_iter()
                .find(|&index| self.buckets.get(index).is_some_and(wanted))
        };
        let index =
            find(&|bucket| bucket.owner == hash).or_else(|| find(&|bucket| bucket.expiry <= now));
        count(&mut self.pooled, index.is_none());
        let bucket = index
            .and_then(|index| self.buckets.get_mut(index))
            .unwrap_or(&mut self.shared);
        bucket.owner = hash;
        bucket
    }

    pub(super) fn reset(&mut self) {
        self.buckets.fill(Bucket::default());
        (self.shared, self.meter, self.redirected, self.pooled) = Default::default();
    }
}
