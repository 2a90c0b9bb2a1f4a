// SPDX-License-Identifier: GPL-2.0

//! The DualQ Coupled AQM, as RFC 9332 appendix A gives it and in its names.
//!
//! | Appendix A | Here |
//! |---|---|
//! | Figure 2, `dualpi2_params_init()` | [`Params`]; the defaults are in `uapi/dualpi2.rs` |
//! | Figure 3, `dualpi2_enqueue()` | [`classify`] and [`DualQ::enqueue`] |
//! | Figures 4 and 7, `dualpi2_dequeue()` | [`DualQ::dequeue`], with `scheduler.rs` and `coupling.rs` |
//! | Figure 5, `laqm()` | `laqm.rs` |
//! | Figures 6 and 8, `dualpi2_update()` | [`DualQ::update`], with `pi2.rs`; p_CL and p_C in `coupling.rs` |
//!
//! [`Fifos`] is `lq` and `cq`. `departures.rs` lists what departs from the RFC, and has `recur()`. The
//! caller, such as `aqm/single.rs`, owns the buffer and so does the dropping: of an arrival that finds
//! no room (figure 3, lines 2 and 3), and after a [`Verdict::Drop`], when it dequeues again (the `while`
//! and `continue` of figures 4 and 7).

#![forbid(unsafe_code)]

pub mod coupling;
pub mod departures;
pub mod laqm;
pub mod pi2;
pub mod scheduler;

use crate::common::fifos::Fifos;
use crate::common::frame_size::FrameSize;
use crate::common::header::{set_ce, Ecn};
use crate::common::packet::Packet;
use crate::common::queues::{Enqueue, Loss, Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{Nanos, Probability};
use coupling::{Cause, Coupling, Signal, Signaller};
use departures::{External, IdleTime};
use laqm::Laqm;
use pi2::{Controller, Pi2};
use scheduler::Scheduler;

/// The settings of figure 2. `limit` belongs to the queues.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Params {
    /// `target`, `Tupdate`, `alpha` and `beta`.
    pub pi2: Pi2,
    /// `k`, `p_Lmax` and `p_Cmax`.
    pub coupling: Coupling,
    /// `minTh`, `range` and `Th_len`.
    pub laqm: Laqm,
    /// `scheduler()`.
    pub scheduler: Scheduler,
    /// Whether [`IdleTime`] applies.
    pub resets_when_idle: bool,
}

/// Figure 3, line 6. An `ecn_mask` of 1 is the RFC's test, for ECT(1) and CE.
pub fn classify(ecn: Ecn, ecn_mask: u8) -> Queue {
    match ecn.0 & ecn_mask {
        0 => Queue::Classic,
        _ => Queue::L,
    }
}

/// What the AQM has made of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The packet goes on as it is.
    Forward,
    /// The packet goes on, and now has CE.
    Marked(Cause),
    /// The caller must drop the packet.
    Drop(Loss),
}

/// A packet that has left its queue.
#[allow(missing_docs)]
pub struct Dequeued<T> {
    pub packet: T,
    pub queue: Queue,
    pub sojourn: Nanos,
    pub verdict: Verdict,
}

/// The state of one DualQ, without its packets.
#[derive(Clone, Debug)]
pub struct DualQ {
    /// Keeps p′.
    pub controller: Controller,
    /// The scheduler's credit. Classic is served while it is positive.
    pub credit: i32,
    /// Stands for the RFC's MTU.
    pub frame: FrameSize,
    /// The state of each `recur()`.
    pub signaller: Signaller,
    idle: IdleTime,
}

impl DualQ {
    /// With no past. `seed` spreads its signals.
    pub fn new(params: &Params, seed: u32, now: Nanos) -> Self {
        Self {
            controller: Controller::new(&params.pi2, now),
            credit: params.scheduler.initial_credit(),
            frame: FrameSize::default(),
            signaller: Signaller::new(seed),
            idle: IdleTime::default(),
        }
    }

    /// Forgets the past, but for the state of `recur()`.
    pub fn reset(&mut self, params: &Params, now: Nanos) {
        let signaller = self.signaller;
        *self = Self::new(params, 0, now);
        self.signaller = signaller;
    }

    /// Goes on under `new` settings, from the state that the `old` ones led to.
    pub fn retune(&mut self, old: &Params, new: &Params, now: Nanos) {
        self.controller.retune(&new.pi2, now);
        if new.scheduler != old.scheduler {
            self.credit = new.scheduler.initial_credit();
        }
    }

    /// Figure 3, lines 4, 7 and 9, for a packet that has been classified and for which there is room.
    /// A queue that the caller says `is_short` counts as within `Th_len`.
    #[inline(always)]
    pub fn enqueue<Q: Enqueue>(
        &mut self,
        params: &Params,
        packet: Q::Packet,
        cb: SkbCb,
        is_short: bool,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) {
        self.frame.observe(&packet);
        if fifos.is_empty() {
            self.credit = params.scheduler.initial_credit();
        }
        match cb.queue() {
            Queue::L => {
                let cb = params.laqm.note_arrival(cb, is_short, now, &fifos.as_ref());
                fifos.enqueue(Queue::L, packet, cb, now);
            }
            Queue::Classic => fifos.enqueue(Queue::Classic, packet, cb, now),
        }
    }

    /// One pass through the loop of figure 7, which is figure 4 with overload added.
    #[inline(always)]
    pub fn dequeue<Q: Queues>(
        &mut self,
        params: &Params,
        external: &External,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) -> Option<Dequeued<Q::Packet>> {
        if fifos.len(Queue::L) == 0 {
            return self.serve(params, Queue::Classic, external, now, fifos);
        } else if fifos.len(Queue::Classic) == 0 {
            return self.serve(params, Queue::L, external, now, fifos);
        }
        let scheduler = &params.scheduler;
        let queue = scheduler.select(self.credit, now, &fifos.as_ref());
        let dequeued = self.serve(params, queue, external, now, fifos)?;
        if !matches!(dequeued.verdict, Verdict::Drop(_)) {
            self.credit = scheduler.charge(self.credit, queue, dequeued.packet.pkt_len());
        }
        Some(dequeued)
    }

    /// The rest of that pass, once `scheduler()` has chosen.
    #[inline(always)]
    fn serve<Q: Queues>(
        &mut self,
        params: &Params,
        queue: Queue,
        external: &External,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) -> Option<Dequeued<Q::Packet>> {
        let mut packet = fifos.dequeue(queue)?;
        let (sojourn, cb) = (now.since(packet.stamp().arrival), SkbCb::of(&packet));
        let mut verdict = Verdict::Forward;
        // With no congestion of any kind, each probability below is zero.
        if self.controller.p_prime() != Probability::NEVER
            || cb.has_laqm()
            || external.is_congested()
        {
            let fifos = fifos.as_ref();
            let p_l_native = params
                .laqm
                .laqm(cb, sojourn, external.virtual_delay, &fifos);
            let (cb, p_prime) = self.p_prime_at_dequeue(queue, cb, external, &fifos);
            if p_l_native.0 | p_prime.0 != 0 {
                verdict = self.signal(params, &mut packet, cb, p_prime, p_l_native);
            }
        }
        Some(Dequeued {
            packet,
            queue,
            sojourn,
            verdict,
        })
    }

    /// Judges a packet, and then does figure 7's `mark(pkt)` or asks for its `drop(pkt)`. A packet that
    /// is not ECN-capable is dropped in place of a mark (line 12a).
    #[inline(always)]
    pub fn signal(
        &mut self,
        params: &Params,
        packet: &mut impl Packet,
        cb: SkbCb,
        p_prime: Probability,
        p_l_native: Probability,
    ) -> Verdict {
        match self
            .signaller
            .judge(&params.coupling, cb, p_prime, p_l_native)
        {
            None => Verdict::Forward,
            Some(Signal::Drop) => Verdict::Drop(Loss::Overload),
            Some(Signal::Mark(_)) if cb.is_marked_at_enqueue() => Verdict::Forward,
            Some(Signal::Mark(cause))
                if cb.is_markable() && set_ce(packet, cb.ip_offset(), cb.is_v6()) =>
            {
                Verdict::Marked(cause)
            }
            Some(Signal::Mark(Cause::Step)) => Verdict::Drop(Loss::Step),
            Some(Signal::Mark(_)) => Verdict::Drop(Loss::Aqm),
        }
    }

    /// Figure 8, once for each `Tupdate` that has passed by `now`. Returns the time that this covers.
    ///
    /// There is no timer. Call this when [`Controller::is_due`], before anything changes the FIFOs, so
    /// that their delay at each missed update is still known. The target is at least `min_target`, and the
    /// updates up to `burst_end` see no queue.
    pub fn update(
        &mut self,
        params: &Params,
        min_target: Nanos,
        burst_end: Nanos,
        now: Nanos,
        fifos: &Fifos<&impl Queues>,
    ) -> Nanos {
        let (controller, mut pi2) = (&mut self.controller, params.pi2);
        pi2.target = pi2.target.max(min_target);
        // curq = max(cq.time(), lq.time()) is the age of this packet.
        let (oldest, first_due) = (fifos.oldest_arrival(), controller.due());
        controller.update(&pi2, None, burst_end.min(now));
        controller.update(&pi2, oldest, now);
        let elapsed = controller.due().since(first_due);
        if self.idle.is_long(oldest.is_none(), elapsed) && params.resets_when_idle {
            controller.set_p_prime(Probability::NEVER);
        }
        elapsed
    }
}
