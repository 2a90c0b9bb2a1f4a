// SPDX-License-Identifier: GPL-2.0

//! TCP Prague: a congestion control that answers the share of marked packets, and so needs no queue.
//!
//! It follows draft-briscoe-iccrg-prague-congestion-control, and meets RFC 9331, section 4. The window is
//! in segments with [`SHIFT`] fractional bits, and times are in microseconds.

#![forbid(unsafe_code)]

mod bottleneck;
mod path;

use crate::common::units::divide;
use crate::tcp::{Ack, Congestion, Sending, State};
use bottleneck::Bottleneck;
use path::Path;

const SHIFT: u32 = 24;
const ONE: u64 = 1 << SHIFT;
/// A shorter round trip is treated as this one, so that it gains no larger share.
const VIRTUAL_RTT: u32 = 25_000;
/// That begins after so many rounds.
const EARLY_ROUNDS: u8 = 4;
/// In bytes a second. Down to this the window may be under two segments, and only pacing holds it.
const LEAST_PACE: u64 = 12_500;
const BURST_TIME: u64 = 250;
const INITIAL_WINDOW: u64 = 10 * ONE;
const LARGEST_WINDOW: u32 = 1 << 20;
/// Pacing counts TCP's header.
const HEADER: u32 = 32;

/// One connection. Alpha has `ALPHA_BITS` of precision.
#[derive(Clone, Copy)]
pub struct Prague<const ALPHA_BITS: u32 = SHIFT> {
    window: u64,
    /// Where slow start ends, in whole segments. It is zero until the first mark or loss.
    threshold: u32,
    /// The window and the threshold before the last loss.
    before_loss: [u32; 2],
    /// The smoothed share of marked segments.
    alpha: u32,
    /// Smoothed, and without the peer's delaying of ACKs. Zero until the first ACK.
    rtt: u32,
    /// These three are on the low bits of the clock.
    heard_at: u32,
    round_began: u32,
    reduced_at: u32,
    /// The counts of delivered and marked segments when this round began, and of the marked at the last ACK.
    round_counts: [u32; 2],
    marked: u32,
    rounds: u8,
    state: State,
    /// Whether a loss has just been found, whose repair must not wait for the window.
    must_repair: bool,
    bottleneck: Bottleneck,
    path: Path,
}

impl<const ALPHA_BITS: u32> Prague<ALPHA_BITS> {
    fn segments(&self) -> u32 {
        self.window.div_ceil(ONE) as u32
    }

    fn is_starting(&self) -> bool {
        self.threshold == 0 || self.window < u64::from(self.threshold) << SHIFT
    }

    /// A Classic bottleneck gets a Classic sender's round trip too.
    fn round_time(&self) -> u32 {
        if self.rounds < EARLY_ROUNDS || self.bottleneck.is_classic() {
            self.rtt
        } else {
            self.rtt.max(VIRTUAL_RTT)
        }
    }

    /// In bytes a second.
    fn pace(&self, window: u64, mss: u32) -> u64 {
        let bytes = (window >> 12).saturating_mul(mss.saturating_add(HEADER).into());
        divide(
            bytes.saturating_mul(1_000_000) >> (SHIFT - 12),
            self.rtt.into(),
        )
    }

    fn least_window(&self, mss: u32) -> u64 {
        divide(
            divide(LEAST_PACE.saturating_mul(self.rtt.into()) << 12, 1_000_000) << (SHIFT - 12),
            mss.into(),
        )
        .clamp(ONE >> 8, 2 * ONE)
    }

    /// Returns whether ECN still works.
    fn end_round(&mut self, ack: &Ack) -> bool {
        let [delivered, marked] =
            core::mem::replace(&mut self.round_counts, [ack.delivered, ack.marked]);
        let (delivered, marked) = (
            ack.delivered.wrapping_sub(delivered),
            ack.marked.wrapping_sub(marked),
        );
        // Alpha keeps its first value until there is a mark to use it on.
        if self.threshold != 0 {
            let sixteenth = |value: u32| {
                (value >> const { 4 + SHIFT - ALPHA_BITS }) << const { SHIFT - ALPHA_BITS }
            };
            let kept = Some(sixteenth(self.alpha))
                .filter(|&decay| decay != 0)
                .map_or(0, |decay| self.alpha.wrapping_sub(decay));
            self.alpha = kept
                .saturating_add(sixteenth(
                    divide(u64::from(marked) << SHIFT, delivered.into()).min(ONE) as u32,
                ))
                .min(ONE as u32);
        }
        self.bottleneck.end_round(
            marked != 0,
            ack.least_rtt,
            divide(u64::from(self.rtt) << SHIFT, self.window),
        );
        (self.round_began, self.rounds) = (ack.now as u32, self.rounds.saturating_add(1));
        self.path.end_round(
            ack.ecn_bytes,
            ack.mss,
            marked >= delivered && self.window >> 1 <= self.least_window(ack.mss),
        )
    }

    fn grow(&mut self, unmarked: u32) {
        let mut increase = u64::from(unmarked.min(1 << 14)) << SHIFT;
        if !self.is_starting() {
            // 1 / (M² · window) for each segment, where M is the virtual over the real round trip.
            increase = divide(increase << SHIFT, self.window.max(ONE));
            for _ in 0..2 {
                increase = divide(
                    increase.saturating_mul(self.rtt.into()),
                    self.round_time().into(),
                );
            }
        }
        self.window = self.window.saturating_add(increase);
    }

    fn shrink_by(&mut self, share: u64) {
        self.window = self
            .window
            .saturating_sub((self.window >> 8).saturating_mul(share) >> (SHIFT - 8));
        self.threshold = ((self.window >> SHIFT) as u32).max(1);
    }

    fn sending(&mut self, ack: &Ack) -> Sending {
        let pace = self.pace(
            self.window
                .max(u64::from(ack.in_flight.saturating_sub(2)) << SHIFT),
            ack.mss,
        );
        let is_far_below = self.threshold == 0 || self.segments() < self.threshold >> 1;
        let pace = pace.saturating_mul(if is_far_below { 2 } else { 1 });
        let repair = if core::mem::take(&mut self.must_repair) {
            ack.in_flight.saturating_add(1)
        } else {
            0
        };
        Sending {
            // The pace sets the rate. The further segment is the one whose ACK the peer holds back.
            window: self.segments().saturating_add(1).max(repair),
            threshold: Some(self.threshold).filter(|&threshold| threshold != 0),
            pace,
            burst: divide(
                pace.saturating_mul(BURST_TIME),
                u64::from(ack.mss).saturating_mul(1_000_000),
            ) as u32,
            alpha: (self.alpha >> (SHIFT - 10)) as u16,
            is_classic: self.bottleneck.is_classic(),
        }
    }
}

impl<const ALPHA_BITS: u32> Congestion for Prague<ALPHA_BITS> {
    fn start(window: u32, now: u64) -> Self {
        Self {
            window: u64::from(window.min(LARGEST_WINDOW)) << SHIFT,
            threshold: 0,
            before_loss: [0; 2],
            alpha: ONE as u32,
            rtt: 0,
            heard_at: now as u32,
            round_began: now as u32,
            reduced_at: 0,
            round_counts: [0; 2],
            marked: 0,
            rounds: 0,
            state: State::Open,
            must_repair: false,
            bottleneck: Bottleneck::new(),
            path: Path::default(),
        }
    }

    fn on_ack(&mut self, ack: &Ack) -> Option<Sending> {
        let now = ack.now as u32;
        if self.rtt == 0 {
            (self.rtt, self.round_counts, self.marked) =
                (ack.smoothed_rtt, [ack.delivered, ack.marked], ack.marked);
        }
        if let Some(rtt) = ack.rtt {
            self.rtt = self
                .rtt
                .wrapping_sub(self.rtt >> 3)
                .saturating_add(rtt >> 3)
                .max(1);
            self.bottleneck.sample(rtt);
        }
        self.heard_at = now;
        if now.wrapping_sub(self.round_began) >= self.round_time()
            && ack.delivered != self.round_counts[0]
        {
            self.end_round(ack).then_some(())?;
        }
        let marks = ack
            .marked
            .wrapping_sub(core::mem::replace(&mut self.marked, ack.marked));
        let is_window_used =
            self.segments() <= ack.in_flight.saturating_add(ack.acked).saturating_mul(2);
        if self.state != State::Recovery && is_window_used {
            self.grow(ack.acked.saturating_sub(marks));
        }
        if marks != 0
            && self.state == State::Open
            && (self.threshold == 0 || now.wrapping_sub(self.reduced_at) >= self.round_time())
        {
            self.shrink_by(if self.bottleneck.is_classic() {
                ONE / 2
            } else {
                u64::from(self.alpha >> 1)
            });
            self.reduced_at = now;
        }
        self.window = self
            .window
            .min(u64::from(ack.clamp.min(LARGEST_WINDOW)) << SHIFT)
            .max(self.least_window(ack.mss));
        Some(self.sending(ack))
    }

    fn on_state(&mut self, state: State) {
        if self.state == State::Open && state != State::Open {
            self.before_loss = [self.segments(), self.threshold];
            self.shrink_by(ONE / 2);
            (self.reduced_at, self.must_repair) = (self.heard_at, state == State::Recovery);
        }
        if state == State::Loss {
            self.window = self.window.min(ONE);
        }
        self.state = state;
    }

    fn undo(&mut self) -> u32 {
        let [window, threshold] = self.before_loss;
        if window > self.segments() {
            (self.window, self.threshold) = (u64::from(window) << SHIFT, threshold);
        }
        self.segments()
    }

    /// As RFC 2861 has it, the window halves for each timeout's length of silence.
    fn restart(&mut self, now: u64, timeout: u32) -> Option<u32> {
        let timeouts = (now as u32)
            .wrapping_sub(self.heard_at)
            .checked_div(timeout)
            .filter(|&timeouts| timeouts != 0 && self.window > INITIAL_WINDOW)?;
        if self.threshold != 0 {
            self.threshold = self
                .threshold
                .max(self.segments().wrapping_sub(self.segments() >> 2));
        }
        (self.window, self.heard_at) = (
            self.window
                .checked_shr(timeouts)
                .unwrap_or(0)
                .max(INITIAL_WINDOW),
            now as u32,
        );
        Some(self.segments())
    }
}
