// SPDX-License-Identifier: GPL-2.0

//! Notices a path that clears the ECN field, changes it to ECT(0), or marks every packet.

use crate::tcp::EcnBytes;

/// The peer's counts are compared over at least so many segments.
const SEGMENTS: u32 = 8;
/// So many comparisons in a row must fail. The first can be of packets from before we took over.
const MOST_FAILURES: u8 = 4;
/// So many rounds of nothing but marks at the least rate mean a broken path, or an overload in which
/// only a Classic flow gets a share.
const MOST_HOPELESS_ROUNDS: u8 = 16;

#[derive(Clone, Copy, Default)]
pub(super) struct Path {
    compared: EcnBytes,
    failures: u8,
    hopeless_rounds: u8,
}

impl Path {
    /// Returns whether ECN works. A round is hopeless if all was marked, and the window can hardly shrink.
    pub(super) fn end_round(
        &mut self,
        counts: Option<EcnBytes>,
        mss: u32,
        is_hopeless: bool,
    ) -> bool {
        if let Some(counts) = counts {
            let (all, l4s) = (
                counts.all.wrapping_sub(self.compared.all),
                counts.l4s.wrapping_sub(self.compared.l4s),
            );
            if all >= mss.saturating_mul(SEGMENTS) {
                self.failures = if l4s < all >> 2 {
                    self.failures.saturating_add(1)
                } else {
                    0
                };
                self.compared = counts;
            }
        }
        self.hopeless_rounds = if is_hopeless {
            self.hopeless_rounds.saturating_add(1)
        } else {
            0
        };
        self.failures < MOST_FAILURES && self.hopeless_rounds < MOST_HOPELESS_ROUNDS
    }
}
