// SPDX-License-Identifier: GPL-2.0

//! Queue protection (RFC 9957): sends the packets of flows that build the L queue to Classic.
//!
//! Four things are added to the RFC, so that it protects others and punishes nobody for nothing:
//!
//! - A flow is redirected only while another flow in L is there to be hurt.
//! - A packet that finds L short is spared the drops of overload, as RFC 9331 5.1 allows.
//! - While L stands, pairs of hosts are scored too, which catches a flood spread over many flows.
//! - A flood would overload Classic, and through the coupling starve L. So one that goes on
//!   taking over half of the link is barred from L, and cut to that half while others want the rest.
//!
//! The test of the first is `harm: qprot leaves a video alone that hurts nobody`, and those of the others
//! are in `rust/tests/qprot`.

#![forbid(unsafe_code)]

mod scores;

use crate::common::bucket::TokenBucket;
use crate::common::fifos::Fifos;
use crate::common::flow::FlowKey;
use crate::common::header::Ip;
use crate::common::meter::DrainMeter;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Loss, Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{count, Bytes, Nanos, NsPerByte, Probability};
use crate::dualq::{DualQ, Params};
use scores::{Bucket, Scores, MAX_SCORE};

/// The ramp rises over two to this power nanoseconds.
const RANGE_SHIFT: u32 = 19;
/// A byte sent at full congestion takes two to this power nanoseconds to be forgotten.
const AGING_SHIFT: u32 = 11;
/// The ramp never starts below the time of two frames of 2,000 bytes (RFC 9957 4.1).
const RAMP_MIN_BYTES: Bytes = Bytes(2 * 2000);
const DEFAULT_CRITICAL_DELAY: Nanos = Nanos::from_micros(1000);

/// How long after a queue in L its flows are still watched, and after a victim still protected.
const MEMORY: Nanos = Nanos::SECOND;
/// Longer than responsive flows take to drain a queue, and than a call's gap between packets.
const PERSISTENCE: Nanos = Nanos::from_micros(250_000);

/// How far ahead of their half of the link offenders may get: room for a video's key frame.
const QUOTA_BURST: Nanos = Nanos::from_micros(100_000);

/// The queues as a packet arrives for L.
pub struct Conditions {
    /// The bytes waiting in L.
    pub bytes: Bytes,
    /// The age of L's oldest packet.
    pub head_age: Nanos,
    /// The shaper's pace.
    pub known_pace: Option<NsPerByte>,
    /// The delay from which the L queue marks everything.
    pub threshold: Option<Nanos>,
    /// Whether the coupling marks half of L or more, so that overload is near.
    pub strained: bool,
    /// Whether Classic has all the queue that it needs to keep the link busy without a flood.
    pub is_link_wanted: bool,
}

impl Conditions {
    /// Those of a DualQ.
    pub fn of<Q: Queues>(
        dualq: &DualQ,
        params: &Params,
        known_pace: Option<NsPerByte>,
        now: Nanos,
        fifos: &Fifos<&Q>,
    ) -> Self {
        /// A lower p′ may only be left over from a flood, and so says nothing of Classic's demand.
        const NOTICEABLE: Probability = Probability(u32::MAX / 32);
        let p_prime = dualq.controller.p_prime();
        // From half the target on, so that a flood which is held there leaves p′ at zero.
        let is_long = fifos.time(Queue::Classic, now).times(2) > params.pi2.target;
        Self {
            bytes: fifos.byt(Queue::L),
            head_age: fifos.time(Queue::L, now),
            known_pace,
            threshold: params.laqm.max_th(),
            strained: p_prime.0 >= params.coupling.saturation.0 >> 1,
            is_link_wanted: (is_long || p_prime > NOTICEABLE)
                && fifos.backlog() >= dualq.frame.times(2),
        }
    }
}

/// What becomes of the packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It joins a short L queue, so any overload is not of its making.
    Shield,
    /// It joins a long one.
    Admit,
    /// It goes to Classic.
    Redirect,
    /// It is dropped.
    Drop,
}

impl Verdict {
    /// Records this in a packet's flags.
    pub fn apply(self, cb: &mut SkbCb) -> Result<(), Loss> {
        *cb = match self {
            Self::Shield => cb.shielded(),
            Self::Admit => *cb,
            Self::Redirect | Self::Drop => cb.redirected(),
        };
        (self != Self::Drop).then_some(()).ok_or(Loss::Overload)
    }
}

/// The wait ahead of a packet, and how bad that is.
#[derive(Clone, Copy)]
struct Congestion {
    delay: Nanos,
    critical: Nanos,
    level: Probability,
    /// Whether the wait is over twice what protection allows, so that L itself is overloaded.
    overgrown: bool,
    strained: bool,
}

impl Congestion {
    #[inline(always)]
    fn of(queues: &Conditions, pace: Option<NsPerByte>) -> Self {
        // The head's age lags behind the wait, and so serves only until the pace is known.
        let (delay, ramp_start) = match pace {
            Some(pace) => (pace.time_for(queues.bytes), pace.time_for(RAMP_MIN_BYTES)),
            None => (queues.head_age, Nanos::ZERO),
        };
        let critical = queues.threshold.unwrap_or(DEFAULT_CRITICAL_DELAY);
        let foot = critical.since(Nanos(1 << RANGE_SHIFT)).max(ramp_start);
        let excess = delay.since(foot).0.min(1 << RANGE_SHIFT);
        Self {
            delay,
            critical,
            level: Probability::saturating(excess << (32 - RANGE_SHIFT)),
            overgrown: delay.0 >> 1 > critical.max(ramp_start).0,
            strained: queues.strained,
        }
    }

    fn hurts(self) -> bool {
        self.level != Probability::NEVER && self.delay > self.critical
    }

    /// RFC 9957 4.2.1.
    fn condemns(self, score: Nanos, critical_score: Nanos) -> bool {
        self.delay > self.critical
            && (score == MAX_SCORE
                || self.delay.times(score.0) > self.critical.times(critical_score.0))
    }

    fn admission(self) -> Verdict {
        match self.overgrown {
            true => Verdict::Admit,
            false => Verdict::Shield,
        }
    }
}

/// The scores of the flows that have lately added to a queue.
pub struct Protection<P: Platform> {
    /// A flow is sanctioned when its score passes this, at the critical delay.
    pub critical_score: Nanos,
    secret: P::Secret,
    flows: Scores<P>,
    pairs: Scores<P>,
    /// For pairs that find no bucket.
    shared: Bucket,
    watch: Watch,
    /// The link's pace, for when there is no shaper.
    pub meter: DrainMeter,
    /// Packets sent to Classic.
    pub redirected: u64,
    /// Packets of floods that were dropped.
    pub dropped: u64,
    /// Packets scored with their pair of hosts, because both of their flow's buckets were taken.
    pub pooled: u64,
}

/// What has lately gone on in L as a whole.
#[derive(Default)]
struct Watch {
    /// Until then every packet's flow is looked at.
    alert_until: Nanos,
    /// When a packet last found no congestion.
    calm_at: Nanos,
    /// The flow of the last packet looked at.
    previous: Option<u64>,
    /// Until then a flow that was hurt may still be there.
    victim_until: Nanos,
    /// Until then pairs of hosts are scored too.
    pairs_until: Nanos,
    /// Is owed the time that half of the link takes to carry what offenders send.
    quota: TokenBucket,
}

impl Watch {
    /// A flow is hurt when it queues behind another, and is protected for as long as they take turns.
    fn note_flow(&mut self, hash: u64, congestion: Congestion, now: Nanos) {
        let follows_another = self.previous.replace(hash).is_some_and(|last| last != hash);
        if follows_another && (congestion.hurts() || now < self.victim_until) {
            self.victim_until = now.plus(MEMORY);
        }
    }

    fn is_over_quota(&self, now: Nanos) -> bool {
        self.quota.owed(now) > QUOTA_BURST
    }

    fn charge(&mut self, link_time: Nanos, now: Nanos) {
        if !self.is_over_quota(now) {
            self.quota.take(link_time.times(2), now);
        }
    }
}

impl<P: Platform> Protection<P> {
    /// With no scores, and a critical score that is yet to be set.
    #[inline(never)]
    pub fn new() -> Result<P::Boxed<Self>, NoMemory> {
        P::boxed(Self {
            critical_score: Nanos::ZERO,
            secret: P::secret(),
            flows: Scores::new()?,
            pairs: Scores::new()?,
            shared: Bucket::default(),
            watch: Watch::default(),
            meter: DrainMeter::default(),
            redirected: 0,
            dropped: 0,
            pooled: 0,
        })
    }

    /// Notes a packet that finds no congestion, and says whether it can go unscored. No score can
    /// then grow and none can be acted on, so its flow need not be hashed.
    #[inline(always)]
    fn stays_calm(&mut self, now: Nanos) -> bool {
        self.watch.calm_at = now;
        let is_calm = now >= self.watch.alert_until;
        if is_calm {
            self.watch.previous = None;
        }
        is_calm
    }

    /// Scores a packet, and decides on it. A `trusted` one is protected and never sanctioned.
    #[inline(always)]
    pub fn screen(
        &mut self,
        packet: &impl Packet,
        trusted: bool,
        queues: &Conditions,
        now: Nanos,
    ) -> Verdict {
        let pace = queues.known_pace.or(self.meter.pace());
        let congestion = Congestion::of(queues, pace);
        if congestion.level != Probability::NEVER {
            self.watch.alert_until = now.plus(MEMORY);
        } else if self.stays_calm(now) {
            return Verdict::Shield;
        }
        let link_time = pace.map_or(Nanos::ZERO, |pace| pace.time_for(packet.pkt_len()));
        self.judge(
            packet,
            trusted,
            congestion,
            link_time,
            queues.is_link_wanted,
            now,
        )
    }

    #[inline(never)]
    fn judge(
        &mut self,
        packet: &impl Packet,
        trusted: bool,
        congestion: Congestion,
        link_time: Nanos,
        is_link_wanted: bool,
        now: Nanos,
    ) -> Verdict {
        let flow = Ip::find(packet).map_or(FlowKey::default(), |ip| FlowKey::of_packet(packet, ip));
        let hash = flow.hash::<P>(&self.secret);
        let watch = &mut self.watch;
        watch.note_flow(hash, congestion, now);
        if trusted {
            return congestion.admission();
        }

        // By the RFC's aging alone, no flow on a link under 4 Mb/s could ever build a score.
        let full = Nanos(u64::from(packet.pkt_len()) << AGING_SHIFT).max(link_time.times(2));
        let added = Nanos(congestion.level.of(full.min(Nanos::SECOND).0 as u32).into());
        let stands = now.since(watch.calm_at) > PERSISTENCE;
        if stands || (congestion.strained && congestion.hurts()) {
            watch.pairs_until = now.plus(MEMORY);
        }

        // A packet is held against its flow, or else against its pair of hosts.
        let critical_score = self.critical_score;
        let condemns = |bucket: &Bucket| congestion.condemns(bucket.score(now), critical_score);
        let is_suspect = |bucket: &Bucket| condemns(bucket) || bucket.is_offending(now);
        let own = self.flows.claim(hash, now).map(|own| own.add(added, now));
        count(&mut self.pooled, own.is_none());
        let (bucket, is_identified) = match own {
            Some(own) if is_suspect(own) || now >= watch.pairs_until => (own, true),
            _ => {
                let hosts = FlowKey {
                    transport: 0,
                    ..flow
                }
                .hash::<P>(&self.secret);
                // A pair keeps its bucket between packets, or a flood of addresses would take it.
                let pair = self.pairs.claim(hosts, now.since(PERSISTENCE));
                let is_identified = pair.is_some();
                let pair = pair.unwrap_or(&mut self.shared).add(added, now);
                if is_suspect(pair) {
                    watch.pairs_until = now.plus(MEMORY);
                }
                (pair, is_identified)
            }
        };

        let condemned = condemns(bucket);
        if !(condemned || now < bucket.barred_until) || now >= watch.victim_until {
            if bucket.is_offending(now) {
                watch.charge(link_time, now);
            }
            return congestion.admission();
        }
        watch.alert_until = now.plus(MEMORY);
        if bucket.offend(now) > PERSISTENCE && is_identified && watch.is_over_quota(now) {
            bucket.barred_until = now.plus(PERSISTENCE);
            if is_link_wanted {
                count(&mut self.dropped, packet.segments());
                return Verdict::Drop;
            }
        }
        watch.charge(link_time, now);
        count(&mut self.redirected, packet.segments());
        Verdict::Redirect
    }

    /// Forgets all flows.
    pub fn reset(&mut self) {
        self.flows.clear();
        self.pairs.clear();
        (self.shared, self.watch, self.meter) = Default::default();
        (self.redirected, self.dropped, self.pooled) = (0, 0, 0);
    }
}
