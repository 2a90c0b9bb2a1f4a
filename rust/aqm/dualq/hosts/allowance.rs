// SPDX-License-Identifier: GPL-2.0

//! Shares of the link, for which the link's rate need not be known.

/// The bytes that the link has sent, wrapping.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LinkClock(pub(super) u32);

/// A leaky bucket that drains by a byte for each byte sent. If a byte of some traffic adds n, that
/// traffic can have one nth of the link.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Allowance {
    empty_at: u32,
}

impl Allowance {
    /// Nothing is remembered for longer than the link takes to send this.
    const DEPTH: u32 = 128 << 10;

    #[inline(always)]
    pub(super) fn used(self, clock: LinkClock) -> u32 {
        Some(self.empty_at.wrapping_sub(clock.0))
            .filter(|&used| used <= Self::DEPTH)
            .unwrap_or(0)
    }

    #[inline(always)]
    pub(super) fn spend(&mut self, amount: u32, clock: LinkClock) {
        self.empty_at = clock
            .0
            .wrapping_add(self.used(clock).saturating_add(amount).min(Self::DEPTH));
    }

    pub(super) fn unused(clock: LinkClock) -> Self {
        Self { empty_at: clock.0 }
    }
}
