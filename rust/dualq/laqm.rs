// SPDX-License-Identifier: GPL-2.0

//! Figure 5, `laqm()`: the L queue's native AQM, a step or a ramp with no smoothing.

use super::departures::{is_short_burst, MAX_BURST_DELAY};
use crate::common::fifos::Fifos;
use crate::common::queues::{Queue, Queues};
use crate::common::skb_cb::SkbCb;
use crate::common::units::{Nanos, Probability, Slope};

/// `minTh`. As under mainline, it can also be a length of the queue that a packet leaves behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Threshold {
    Time(Nanos),
    Packets(u32),
    Bytes(u32),
}

/// The settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Laqm {
    /// Where signals begin.
    pub min_th: Threshold,
    /// The rise from there to `maxTh`, for a threshold in time.
    pub range: Slope,
    /// Mainline's `min_qlen_step`: a packet that finds fewer packets ahead is exempt.
    pub min_qlen: u32,
    /// Whether `Th_len` and [`is_short_burst`] apply.
    pub exempts_short_queue: bool,
}

impl Laqm {
    /// Figure 7's `lq.len() > Th_len`, with `Th_len` = 1 (lines 5a to 5d). It is tested as a packet
    /// joins L, counting that packet. [`Laqm::laqm`] gives zero unless this has set the flag.
    #[inline(always)]
    pub fn note_arrival(
        &self,
        cb: SkbCb,
        is_short: bool,
        now: Nanos,
        fifos: &Fifos<&impl Queues>,
    ) -> SkbCb {
        let ahead = fifos.len(Queue::L);
        let may_be_exempt = || self.exempts_short_queue && cb.is_markable();
        if ((ahead == 0 || is_short) && may_be_exempt()) || ahead < self.min_qlen {
            cb
        } else if is_short_burst(now, fifos) && may_be_exempt() {
            cb.with_laqm().in_burst()
        } else {
            cb.with_laqm()
        }
    }

    /// p′_L for a packet that has just left with this sojourn time. For an ECN-capable packet of L,
    /// any `virtual_delay` is added, and the exemptions for short queues then do not apply.
    #[inline(always)]
    pub fn laqm(
        &self,
        cb: SkbCb,
        sojourn: Nanos,
        virtual_delay: Option<Nanos>,
        fifos: &Fifos<&impl Queues>,
    ) -> Probability {
        let queue = cb.queue();
        let qdelay = match virtual_delay {
            Some(delay) if queue == Queue::L && cb.is_markable() => sojourn.plus(delay),
            _ if !cb.has_laqm() => return Probability::NEVER,
            // A drop is for a queue that still stands, so a packet must still wait behind it.
            _ if !cb.is_markable() && self.exempts_short_queue && fifos.len(queue) == 0 => {
                return Probability::NEVER
            }
            _ if cb.is_in_burst() && sojourn <= MAX_BURST_DELAY => Nanos::ZERO,
            _ => sojourn,
        };
        match self.min_th {
            // Lines 2 to 7: zero up to `minTh`, one from `maxTh` on, and (qdelay - minTh) / range between.
            Threshold::Time(min_th) => self.range.at(qdelay.since(min_th)),
            Threshold::Packets(min_th) if fifos.len(queue) > min_th => Probability::ALWAYS,
            Threshold::Bytes(min_th) if fifos.byt(queue).0 > min_th => Probability::ALWAYS,
            _ => Probability::NEVER,
        }
    }

    /// `maxTh`, if the threshold is a time.
    pub fn max_th(&self) -> Option<Nanos> {
        match self.min_th {
            Threshold::Time(min_th) => Some(min_th.plus(self.range.range())),
            _ => None,
        }
    }
}
