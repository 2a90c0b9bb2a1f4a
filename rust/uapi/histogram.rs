// SPDX-License-Identifier: GPL-2.0

//! The bins of the delay histogram, and what a reader derives from them.
//!
//! The range is cut into 8192 units. The first eight bins are one unit wide; from there each
//! doubling has four. The last bin holds all that lies beyond the range.

/// The number of bins.
pub const BINS: usize = 49;

/// The delay in nanoseconds at which `bin` ends. The last bin has no end.
pub fn upper_edge(bin: usize, range_ns: u64) -> Option<u64> {
    let next = u32::try_from(bin).ok()?.saturating_add(1);
    let units = match next {
        0..=8 => u64::from(next),
        9..=48 => u64::from(4 | (next & 3)).wrapping_shl((next >> 2).saturating_sub(1)),
        _ => return None,
    };
    Some(units.saturating_mul(range_ns) >> 13)
}

/// The bin that holds the packet of rank `permille` in 1000, if there are packets.
pub fn quantile(counts: &[u64], permille: u64) -> Option<usize> {
    let total = counts
        .iter()
        .fold(0, |sum: u64, &count| sum.saturating_add(count));
    let mut seen = 0u64;
    counts.iter().position(|&count| {
        seen = seen.saturating_add(count);
        count > 0 && seen.saturating_mul(1000) >= total.saturating_mul(permille)
    })
}
