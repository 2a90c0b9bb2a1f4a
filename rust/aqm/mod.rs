// SPDX-License-Identifier: GPL-2.0

//! What surrounds a DualQ in service: the operator's classes, the limits, GSO packets and the counters.
//!
//! One [`Aqm`] serves any number of DualQs with the same settings. `single.rs` puts its steps together
//! for one DualQ, and `crate::fq` for many.

#![forbid(unsafe_code)]

pub mod classifier;
pub mod counters;
#[cfg(feature = "curvy_red")]
pub mod curvy_red;
mod dequeue;
mod enqueue;
#[cfg(feature = "extras")]
pub mod histogram;
mod min_target;
#[cfg(feature = "extras")]
mod nqb;
pub mod overload;
pub mod single;
pub mod stats;

use crate::common::fifos::Fifos;
use crate::common::frame_size::FrameSize;
use crate::common::link_control::LinkControl;
use crate::common::link_layer::LinkLayer;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Loss, PerQueue, Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{Bytes, Nanos, NsPerByte, Probability};
use crate::dualq::departures::External;
use crate::dualq::{DualQ, Params};
use classifier::{Classifier, Rules};
use counters::Counters;
use min_target::MinTarget;
use overload::Episodes;

/// Which GSO packets are split.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Splitting {
    /// None.
    Never,
    /// All.
    #[default]
    Always,
    /// Those that would delay L, and those in which a segment is due a signal. One signal for a whole
    /// GSO packet would be one event for the sender, where the coupling counts on each segment's chance.
    Auto,
}

/// The settings beyond the DualQ's and the classifier's.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// Which GSO packets are split.
    pub splitting: Splitting,
    /// Whether p′ applies at enqueue, and not at dequeue.
    pub drops_early: bool,
    /// Whether the DSCP is cleared.
    pub washes: bool,
    /// The target is at least the time of so many frames.
    pub min_target_frames: u8,
    /// A DualQ with fewer frames is not overloaded, whatever p′ is.
    pub overload_min_frames: u8,
    /// Whether link control is spared.
    pub spares_link_control: bool,
    /// The longest sojourn time of NQB packets, if there is a limit.
    pub nqb_limit: Option<Nanos>,
    /// Takes the place of PI2.
    #[cfg(feature = "curvy_red")]
    pub curvy_red: Option<curvy_red::CurvyRed>,
}

/// What a shaper tells the layers below it. The default is for a link that nothing is known of.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkHints {
    /// The link's rate.
    pub ns_per_byte: Option<NsPerByte>,
    /// The largest GSO packet that delays no other packet noticeably.
    pub max_unsplit_gso: Bytes,
    /// The bytes of `limit_time`.
    pub max_backlog: Option<Bytes>,
    /// Set if packets have already crossed the bottleneck, so that a dropped one has used the link too.
    pub ingress: Option<LinkLayer>,
}

/// All that the DualQs of one qdisc or class have in common.
pub struct Aqm<P: Platform> {
    /// The DualQs' settings.
    pub params: Params,
    /// Chooses each packet's queue.
    pub classifier: Classifier,
    /// What happened in each kind of queue.
    pub counters: PerQueue<Counters>,
    /// The most packets that an arrival has found waiting.
    max_qlen: u32,
    /// The rest lies apart, so that an instance fits 1 KiB together with the kernel's part.
    pub slow: P::Boxed<SlowPath<P>>,
}

/// What a plain packet's way does not touch.
#[allow(missing_docs)]
pub struct SlowPath<P: Platform> {
    pub config: Config,
    pub link: LinkHints,
    /// The least p′, which a shared link sets.
    pub min_p: Probability,
    /// On ingress, the link's bytes that dropped packets took. The shaper collects them.
    pub dropped_on_wire: Bytes,
    pub min_target: MinTarget,
    pub overload: Episodes,
    link_control: LinkControl,
    #[cfg(feature = "extras")]
    nqb: nqb::ShallowBuffer,
    #[cfg(feature = "extras")]
    pub histogram: Option<P::Boxed<histogram::Histogram<P>>>,
    #[cfg(feature = "qprot")]
    pub qprot: Option<P::Boxed<crate::qprot::Protection<P>>>,
    platform: core::marker::PhantomData<fn() -> P>,
}

impl<P: Platform> Aqm<P> {
    /// With nothing counted yet.
    #[inline]
    pub fn new(params: Params, rules: Rules, config: Config) -> Result<Self, NoMemory> {
        Ok(Self {
            slow: SlowPath::<P>::new(config)?,
            params,
            classifier: Classifier::new(rules),
            counters: PerQueue::default(),
            max_qlen: 0,
        })
    }

    /// Changes the settings that no DualQ's state depends on.
    pub fn configure(&mut self, rules: Rules, config: Config) {
        self.classifier = Classifier::new(rules);
        self.slow.link_control.enabled = config.spares_link_control;
        self.slow.config = config;
        #[cfg(feature = "extras")]
        self.slow.nqb.reset();
    }

    /// Forgets the past, apart from [`Aqm::counters`].
    pub fn reset(&mut self) {
        let slow = &mut *self.slow;
        (self.max_qlen, slow.min_target, slow.overload) = Default::default();
        slow.link_control = LinkControl::new(slow.config.spares_link_control);
        #[cfg(feature = "extras")]
        {
            slow.nqb.reset();
            slow.histogram.iter_mut().for_each(|it| it.reset());
        }
        #[cfg(feature = "qprot")]
        slow.qprot.iter_mut().for_each(|it| it.reset());
    }

    fn bytes_sent(&self) -> u64 {
        let PerQueue([classic, l]) = &self.counters;
        classic.forwarded_bytes.wrapping_add(l.forwarded_bytes)
    }

    /// Keeps the time in which the link was idle out of [`Aqm::min_target`].
    pub fn note_qlen(&mut self, qlen: u32, now: Nanos) {
        if qlen == 0 {
            let sent = self.bytes_sent();
            self.slow.min_target.restart(sent, now);
        }
    }

    /// The least target for a DualQ that has the whole link.
    pub fn min_target(&mut self, frame: FrameSize, now: Nanos, queues: &impl Queues) -> Nanos {
        self.note_qlen(queues.qlen(), now);
        let (bytes, sent) = (
            frame.times(self.slow.config.min_target_frames),
            self.bytes_sent(),
        );
        self.slow.min_target.time_for(bytes, sent, now)
    }

    /// Makes a DualQ's due updates, as [`DualQ::update`] describes, and records any overload.
    pub fn update(
        &mut self,
        dualq: &mut DualQ,
        min_target: Nanos,
        burst_end: Nanos,
        now: Nanos,
        fifos: &Fifos<&impl Queues>,
    ) {
        let elapsed = match &self.slow.config {
            #[cfg(feature = "curvy_red")]
            Config {
                curvy_red: Some(red),
                ..
            } => {
                let empty_until = if fifos.is_empty() { now } else { burst_end };
                red.update(dualq, &self.params, empty_until.min(now), now)
            }
            _ => dualq.update(&self.params, min_target, burst_end, now, fifos),
        };
        // Several updates at once mean a stalled link, and all of that time counts.
        let least = dualq.frame.times(self.slow.config.overload_min_frames);
        let is_overloaded = fifos.backlog() > least
            && dualq.controller.p_prime() >= self.params.coupling.saturation;
        if is_overloaded && self.slow.overload.record(now, elapsed) {
            fifos.queues.request_report();
        }
    }

    /// What the settings and a shared link change in a DualQ's p′.
    #[inline]
    fn external(&self, dualq: &DualQ, now: Nanos, fifos: &Fifos<&impl Queues>) -> External {
        External {
            min_p: self.slow.min_p,
            overload_min_frames: self.slow.config.overload_min_frames,
            #[cfg(feature = "curvy_red")]
            p_prime_for_l: (self.slow.config.curvy_red.as_ref())
                .and_then(|red| red.p_prime_for_l(dualq, &self.params, now, fifos)),
            ..External::NONE
        }
    }

    /// Drops a packet and counts that, unless the queues give it back to be sent.
    #[inline(never)]
    fn discard<Q: Queues>(
        &mut self,
        packet: Q::Packet,
        cb: SkbCb,
        loss: Loss,
        queues: &mut Q,
    ) -> Result<(), Q::Packet> {
        let (length, segments, slow) = (packet.pkt_len(), packet.segments(), &mut *self.slow);
        let wire_size = slow.link.ingress.map(|layer| layer.wire_size(&packet));
        queues.discard(packet, loss)?;
        slow.dropped_on_wire = slow.dropped_on_wire.plus(wire_size.unwrap_or_default());
        let counters = self.counters.of_mut(cb.queue());
        counters.dropped(length, segments, loss, cb.is_markable());
        Ok(())
    }

    /// Drops a packet that was taken from its FIFO to make room.
    pub fn push_out<Q: Queues>(&mut self, packet: Q::Packet, queues: &mut Q) {
        #[cfg(feature = "qprot")]
        if let Some(qprot) = &mut self.slow.qprot {
            qprot.meter.interrupt();
        }
        let cb = SkbCb::of(&packet);
        // Only a dequeue is ever given a packet back.
        let _ = self.discard(packet, cb, Loss::Limit, queues);
    }

    /// The marks made in both queues.
    #[inline]
    pub fn marks(&self) -> u64 {
        let marks = |queue| self.counters.of(queue).marks();
        marks(Queue::L).wrapping_add(marks(Queue::Classic))
    }
}

impl<P: Platform> SlowPath<P> {
    #[inline(never)]
    fn new(config: Config) -> Result<P::Boxed<Self>, NoMemory> {
        P::boxed(Self {
            link_control: LinkControl::new(config.spares_link_control),
            config,
            link: LinkHints::default(),
            min_p: Probability::NEVER,
            dropped_on_wire: Bytes(0),
            min_target: MinTarget::default(),
            overload: Episodes::default(),
            #[cfg(feature = "extras")]
            nqb: nqb::ShallowBuffer::default(),
            #[cfg(feature = "extras")]
            histogram: None,
            #[cfg(feature = "qprot")]
            qprot: None,
            platform: core::marker::PhantomData,
        })
    }
}
