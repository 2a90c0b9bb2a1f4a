// SPDX-License-Identifier: GPL-2.0

//! Chooses a packet's tier, as `tc-cake(8)` does. Tiers count up from the least important.

use super::marks::Marks;
use super::rings::UNIT_WEIGHT;
use crate::common::header::Ip;
use crate::uapi::dualpi2::Scheme;

// The codepoints of RFC 4594, with LE (RFC 8622), VA (RFC 5865) and two of RFC 1349's.
const LE: u8 = 1;
const HIGH_THROUGHPUT: u8 = 2;
const LOW_DELAY: u8 = 4;
const CS1: u8 = 8;
const CS2: u8 = 16;
const CS3: u8 = 24;
const CS4: u8 = 32;
const CS5: u8 = 40;
const VA: u8 = 44;
const EF: u8 = 46;
const CS6: u8 = 48;
const CS7: u8 = 56;
/// For each of [`CTMARK_TIERS`](crate::uapi::dualpi2::CTMARK_TIERS), a codepoint whose tier counts its packets, and its weight.
///
/// Bulk's sixteenth is CAKE's. The others are our own, as CAKE's half and quarter of a line can be less than an
/// ordinary host's share.
const NAMED: [(u8, u8); 4] = [
    (LE, UNIT_WEIGHT / 16),
    (0, UNIT_WEIGHT),
    (CS3, UNIT_WEIGHT * 4),
    (EF, UNIT_WEIGHT * 8),
];

/// Where a flow competes.
#[derive(Clone, Copy, Debug)]
pub struct Rank {
    /// The tier whose round it is in.
    pub(super) tier: u8,
    /// The tier whose statistics count it.
    pub(super) counted_in: u8,
    /// That of its host in the round, or its own if it has no host.
    pub(super) weight: u8,
}

impl Rank {
    /// Like any other flow of a tier.
    pub(super) fn in_tier(tier: u8) -> Self {
        Self {
            tier,
            counted_in: tier,
            weight: UNIT_WEIGHT,
        }
    }
}

/// The kinds of traffic that the schemes tell apart.
#[derive(Clone, Copy)]
enum Service {
    Background,
    Scavenger,
    Throughput,
    Standard,
    Streaming,
    Transactions,
    LowDelay,
    Administration,
    Interactive,
    Telephony,
    NetworkControl,
}

impl Service {
    const fn of(dscp: u8) -> Self {
        // AFxy is 8x + 2y.
        let assured_class = if dscp & 1 == 0 && dscp & 7 != 0 {
            dscp >> 3
        } else {
            0
        };
        match (dscp, assured_class) {
            (LE, _) => Self::Background,
            (CS1, _) => Self::Scavenger,
            (HIGH_THROUGHPUT, _) | (_, 1) => Self::Throughput,
            (CS3, _) | (_, 3 | 4) => Self::Streaming,
            (_, 2) => Self::Transactions,
            (LOW_DELAY, _) => Self::LowDelay,
            (CS2, _) => Self::Administration,
            (CS4 | CS5, _) => Self::Interactive,
            (VA | EF, _) => Self::Telephony,
            (CS6 | CS7, _) => Self::NetworkControl,
            _ => Self::Standard,
        }
    }

    /// Its tier among three, four and eight.
    const fn tiers(self) -> [u8; 3] {
        match self {
            Self::Background => [0, 0, 0],
            Self::Scavenger => [0, 0, 1],
            Self::Throughput => [1, 1, 1],
            Self::Standard => [1, 1, 2],
            Self::Streaming => [1, 2, 3],
            Self::Transactions => [1, 2, 4],
            Self::LowDelay => [2, 2, 4],
            Self::Administration => [1, 2, 5],
            Self::Interactive => [1, 3, 6],
            Self::Telephony => [2, 3, 6],
            Self::NetworkControl => [2, 3, 7],
        }
    }
}

impl Scheme {
    /// For each tier, the sixteenths of the link that it may take ahead of those below it.
    pub fn shares(self) -> &'static [u8] {
        match self {
            Self::BestEffort => &[],
            Self::Diffserv3 => &[1, 16, 4],
            Self::Diffserv4 => &[1, 16, 8, 4],
            // Each has seven eighths of the one before.
            Self::Diffserv8 | Self::Precedence => &[16, 14, 12, 11, 9, 8, 7, 6],
        }
    }

    fn tier_of(self, dscp: u8) -> u8 {
        let [of_three, of_four, of_eight] = Service::of(dscp).tiers();
        match self {
            Self::BestEffort => 0,
            Self::Diffserv3 => of_three,
            Self::Diffserv4 => of_four,
            Self::Diffserv8 => of_eight,
            Self::Precedence => dscp >> 3,
        }
    }
}

/// A scheme, with each DSCP's tier worked out beforehand.
#[derive(Clone, Debug)]
pub struct Tiers {
    by_dscp: [u8; 64],
    count: u8,
    /// Without this, all codepoints count as zero.
    pub heeds_dscp: bool,
}

impl Tiers {
    /// With the DSCP heeded.
    pub fn new(scheme: Scheme) -> Self {
        Self {
            by_dscp: core::array::from_fn(|dscp| scheme.tier_of(dscp as u8)),
            count: scheme.shares().len() as u8,
            heeds_dscp: true,
        }
    }

    /// Whether there is more than one.
    #[inline]
    pub fn are_on(&self) -> bool {
        self.count != 0
    }

    /// In the most important.
    pub fn top(&self) -> Rank {
        Rank::in_tier(self.count.saturating_sub(1))
    }

    /// By the first that names a tier of: `fwmark`, the minor number of the priority, `ctmark` and the DSCP.
    ///
    /// A tier's fraction is also its limit, so a host that is moved up into one can get less than before.
    /// `ctmark` therefore gives a weight instead, in the tier that the host would have had or in a better one.
    #[inline]
    pub fn choose(&self, marks: Marks, priority: Option<u16>, ip: Option<Ip>) -> Rank {
        if !self.are_on() {
            return Rank::in_tier(0);
        }
        let numbered = |number: u32| {
            u8::try_from(number.wrapping_sub(1))
                .ok()
                .filter(|&tier| tier < self.count)
        };
        if let Some(tier) = numbered(marks.tier_number).or_else(|| numbered(priority?.into())) {
            return Rank::in_tier(tier);
        }
        let tier_of = |dscp: u8| self.by_dscp.get(usize::from(dscp)).copied().unwrap_or(0);
        let own = tier_of(ip.filter(|_| self.heeds_dscp).map_or(0, Ip::dscp));
        match NAMED.get(marks.tier_name.wrapping_sub(1) as usize) {
            None => Rank::in_tier(own),
            Some(&(dscp, weight)) => Rank {
                tier: tier_of(0).max(if weight > UNIT_WEIGHT { own } else { 0 }),
                counted_in: tier_of(dscp),
                weight,
            },
        }
    }
}
