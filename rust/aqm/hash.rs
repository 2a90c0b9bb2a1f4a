// SPDX-License-Identifier: GPL-2.0

//! A keyed hash that is cheap enough for every packet.
//!
//! It is NH, the universal hash of UMAC (RFC 4418): under a secret key, any two inputs collide
//! with a chance of 2⁻³². Its results must stay secret too.

use super::flow::FlowKey;
use super::platform::Platform;
use super::random::Prng;

/// The key.
pub struct FlowHasher([[u32; 2]; 5]);

impl FlowHasher {
    /// With a fresh key.
    pub fn new<P: Platform>() -> Self {
        // Keeps the words apart on a platform whose seeds are all the same.
        let mut spread = Prng(0);
        Self([[(); 2]; 5].map(|pair| pair.map(|()| P::seed() ^ spread.draw().0)))
    }

    /// The hash of a flow.
    #[inline(always)]
    pub fn flow(&self, flow: &FlowKey) -> u64 {
        let ([a, b], [c, d]) = (flow.source, flow.destination);
        self.words([flow.transport, a, b, c, d])
    }

    /// The hash of up to five words.
    #[inline(always)]
    pub fn words<const N: usize>(&self, words: [u64; N]) -> u64 {
        let product = |(word, [low, high]): (&u64, &[u32; 2])| {
            u64::from((*word as u32).wrapping_add(*low))
                .wrapping_mul(((word >> 32) as u32).wrapping_add(*high).into())
        };
        let sum = words
            .iter()
            .zip(&self.0)
            .map(product)
            .fold(0, u64::wrapping_add);
        // Tables use only some of the bits, so each must depend on all.
        let mixed = (sum ^ (sum >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed ^ (mixed >> 32)
    }
}
