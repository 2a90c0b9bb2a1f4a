// SPDX-License-Identifier: GPL-2.0

//! A scalable TCP sender that follows the Prague rules, for the lab alone.
//!
//! It lacks what RFC 9331 requires on the Internet, above all the detection of Classic ECN
//! bottlenecks.

#[allow(unreachable_pub, unsafe_code)]
mod tcp;

use kernel::prelude::*;
use tcp::{Congestion, Registration, Socket, State, Vtable};

module! {
    type: PragueModule,
    name: "tcp_prague",
    description: "A Prague sender for testing L4S queues",
    license: "GPL",
}

struct PragueModule {
    _registrations: [Registration; 2],
}

impl kernel::Module for PragueModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        static EXACT: Vtable = Vtable::new();
        static COARSE: Vtable = Vtable::new();
        Ok(Self {
            _registrations: [
                EXACT.register::<Prague<false>>(module)?,
                COARSE.register::<Prague<true>>(module)?,
            ],
        })
    }
}

/// The fractional bits of the window and of alpha.
const SHIFT: u32 = 24;
const ONE: u64 = 1 << SHIFT;
const MIN_WINDOW: u64 = 2 * ONE;
const MAX_WINDOW: u64 = 1 << (SHIFT + 20);
const VIRTUAL_RTT_US: u32 = 25_000;
/// The virtual round trip applies after this many rounds, as in Linux's TCP Prague.
const EARLY_ROUNDS: u8 = 4;
const HEADERS: u32 = 52;

/// With `COARSE`, alpha has only the ten bits of Linux's DCTCP, to show what that does.
#[derive(Clone, Copy)]
struct Prague<const COARSE: bool> {
    window: u64,
    slow_start_end: u64,
    alpha: u64,
    round_end: u64,
    /// The delivery counts when this round began.
    round_start: (u32, u32),
    marks_seen: u32,
    no_reduction_until: u64,
    rounds: u8,
    state: State,
}

fn ratio(dividend: u64, divisor: u32) -> u64 {
    dividend.checked_div(divisor.into()).unwrap_or(0)
}

impl<const COARSE: bool> Prague<COARSE> {
    fn update_alpha(&mut self, (delivered, marked): (u32, u32)) {
        let marks = u64::from(marked.wrapping_sub(self.round_start.1));
        let fraction = ratio(marks << SHIFT, delivered.wrapping_sub(self.round_start.0)).min(ONE);
        let sixteenth = |value: u64| {
            if COARSE {
                (value >> (4 + SHIFT - 10)) << (SHIFT - 10)
            } else {
                value >> 4
            }
        };
        let kept = match sixteenth(self.alpha) {
            0 => 0,
            decay => self.alpha.saturating_sub(decay),
        };
        self.alpha = kept.saturating_add(sixteenth(fraction)).min(ONE);
    }

    fn grow(&mut self, unmarked: u32, rtt: u32, virtual_rtt: u32) {
        let mut increase = u64::from(unmarked.min(1 << 14)) << SHIFT;
        if self.window >= self.slow_start_end {
            // 1 / (M² · window) for each segment, where M is the virtual over the real round trip.
            increase = (increase << SHIFT).checked_div(self.window).unwrap_or(0);
            for _ in 0..2 {
                increase = ratio(increase.saturating_mul(rtt.into()), virtual_rtt);
            }
        }
        self.window = self.window.saturating_add(increase).min(MAX_WINDOW);
    }

    fn shrink_by(&mut self, share: u64) {
        self.window = self
            .window
            .saturating_sub((self.window >> 8).saturating_mul(share) >> (SHIFT - 8))
            .max(MIN_WINDOW);
        self.slow_start_end = self.window;
    }
}

impl<const COARSE: bool> Congestion for Prague<COARSE> {
    const NAME: &'static core::ffi::CStr = if COARSE { c"prague-coarse" } else { c"prague" };

    fn start(socket: &mut Socket<'_>) -> Self {
        Self {
            window: u64::from(socket.window()) << SHIFT,
            slow_start_end: u64::MAX,
            alpha: ONE,
            round_end: 0,
            round_start: socket.delivered(),
            marks_seen: socket.delivered().1,
            no_reduction_until: 0,
            rounds: 0,
            state: State::Open,
        }
    }

    fn on_ack(&mut self, socket: &mut Socket<'_>, acked: u32) {
        let (now, rtt, delivered) = (socket.now(), socket.rtt(), socket.delivered());
        let virtual_rtt = if self.rounds < EARLY_ROUNDS {
            rtt
        } else {
            rtt.max(VIRTUAL_RTT_US)
        };
        let round_from_now = now.saturating_add(virtual_rtt.into());
        let marks = delivered
            .1
            .wrapping_sub(core::mem::replace(&mut self.marks_seen, delivered.1));

        if now >= self.round_end {
            // Alpha keeps its first value until there is a mark to use it on.
            if self.slow_start_end != u64::MAX {
                self.update_alpha(delivered);
            }
            (self.round_end, self.round_start, self.rounds) =
                (round_from_now, delivered, self.rounds.saturating_add(1));
        }
        let in_flight = u64::from(socket.in_flight()) << SHIFT;
        let window_is_used = self.window
            <= in_flight
                .saturating_add(u64::from(acked) << SHIFT)
                .saturating_mul(2);
        if self.state != State::Recovery && window_is_used {
            self.grow(acked.saturating_sub(marks), rtt, virtual_rtt);
        }
        if marks != 0 && now >= self.no_reduction_until && self.state == State::Open {
            self.shrink_by(self.alpha >> 1);
            self.no_reduction_until = round_from_now;
        }

        let bytes = (self.window.max(in_flight) >> 12)
            .saturating_mul(socket.mss().saturating_add(HEADERS).into());
        let pace = ratio(bytes.saturating_mul(1_000_000) >> (SHIFT - 12), rtt);
        let pace = if self.window < self.slow_start_end >> 1 {
            pace.saturating_mul(2)
        } else {
            pace
        };
        socket.set(self.window.div_ceil(ONE) as u32, pace);
    }

    fn on_state(&mut self, state: State) {
        if self.state == State::Open && state != State::Open {
            self.shrink_by(ONE / 2);
        }
        if state == State::Loss {
            self.window = ONE;
        }
        self.state = state;
    }
}
