// SPDX-License-Identifier: GPL-2.0

//! Chooses a packet's queue, and the kind of signal it gets there.

use crate::aqm::header::{Ecn, Ip};
use crate::aqm::queues::Queue;

/// Where the operator's filter or the packet's priority puts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// The Classic queue.
    Classic,
    /// The L queue.
    L,
    /// The L queue, never marked or dropped by the AQM.
    Exempt,
}

/// Which probability a packet is signalled with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Treatment {
    /// The square of the base probability.
    Classic = 0,
    /// The coupled probability, or the L queue's own if that is higher.
    Scalable = 1,
    /// What a Classic flow would get if the L queue's probability were the coupled one.
    ClassicInL = 2,
    /// None.
    Exempt = 3,
}

/// All that later stages need to know of a packet, in the word that is queued with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route(pub u32);

impl Route {
    const TREATMENT: u32 = 3;
    const IN_L: u32 = 1 << 2;
    const MARKABLE: u32 = 1 << 3;
    const SCALABLE_CODEPOINT: u32 = 1 << 4;
    const V6: u32 = 1 << 5;
    const UNDER_THRESHOLD: u32 = 1 << 6;
    const MARKED: u32 = 1 << 7;
    const TRUSTED: u32 = 1 << 8;
    const SHIELDED: u32 = 1 << 9;
    const EARLY: u32 = 1 << 10;
    const PASSED: u32 = 1 << 11;
    const NQB: u32 = 1 << 12;
    const IN_BURST: u32 = 1 << 13;
    const OFFSET_SHIFT: u32 = 16;

    #[inline(always)]
    fn new(flags: u16, ip: Ip) -> Self {
        Self(
            u32::from(flags)
                | if ip.v6 { Self::V6 } else { 0 }
                | (u32::from(ip.offset) << Self::OFFSET_SHIFT),
        )
    }

    /// The queue.
    #[inline]
    pub fn queue(self) -> Queue {
        if self.0 & Self::IN_L != 0 {
            Queue::L
        } else {
            Queue::Classic
        }
    }

    /// The kind of signal.
    #[inline]
    pub fn treatment(self) -> Treatment {
        match self.0 & Self::TREATMENT {
            0 => Treatment::Classic,
            1 => Treatment::Scalable,
            2 => Treatment::ClassicInL,
            _ => Treatment::Exempt,
        }
    }

    /// Whether it counts as ECN-capable.
    #[inline]
    pub fn is_markable(self) -> bool {
        self.0 & Self::MARKABLE != 0
    }

    /// Whether its IP header is version 6.
    #[inline]
    pub fn is_v6(self) -> bool {
        self.0 & Self::V6 != 0
    }

    /// Where its IP header starts.
    #[inline]
    pub fn ip_offset(self) -> u16 {
        (self.0 >> Self::OFFSET_SHIFT) as u16
    }

    /// Whether the L queue's own threshold applies to it.
    #[inline]
    pub fn is_under_threshold(self) -> bool {
        self.0 & Self::UNDER_THRESHOLD != 0
    }

    /// Makes the L queue's own threshold apply.
    #[inline]
    pub fn under_threshold(self) -> Self {
        Self(self.0 | Self::UNDER_THRESHOLD)
    }

    /// Whether it found nothing ahead of it but the start of a short burst.
    #[inline]
    pub fn is_in_burst(self) -> bool {
        self.0 & Self::IN_BURST != 0
    }

    /// Records that.
    #[inline]
    pub fn in_burst(self) -> Self {
        Self(self.0 | Self::IN_BURST)
    }

    /// Whether this qdisc has marked it already.
    #[inline]
    pub fn was_marked(self) -> bool {
        self.0 & Self::MARKED != 0
    }

    /// Records a mark.
    #[inline]
    pub fn marked(self) -> Self {
        Self(self.0 | Self::MARKED)
    }

    /// Whether the operator has exempted it, from queue protection too.
    #[inline]
    pub fn is_trusted(self) -> bool {
        self.0 & Self::TRUSTED != 0
    }

    /// Whether only its DSCP put it in L.
    #[inline]
    pub fn is_nqb(self) -> bool {
        self.0 & Self::NQB != 0
    }

    /// Whether queue protection has found it no part of any overload.
    #[inline]
    pub fn is_shielded(self) -> bool {
        self.0 & Self::SHIELDED != 0
    }

    /// Spares it the drops of overload.
    #[inline]
    pub fn shielded(self) -> Self {
        Self(self.0 | Self::SHIELDED)
    }

    /// Whether the base probability applies to it on arrival, whatever is set for other packets.
    #[inline]
    pub fn is_early(self) -> bool {
        self.0 & Self::EARLY != 0
    }

    /// Whether that has happened already, and given it no signal.
    #[inline]
    pub fn has_passed(self) -> bool {
        self.0 & Self::PASSED != 0
    }

    /// Has the base probability apply on arrival, or records that it has `passed` that.
    #[inline]
    pub fn early(self, passed: bool) -> Self {
        Self(self.0 | Self::EARLY | if passed { Self::PASSED } else { 0 })
    }

    /// Has it count as L's, and gives it no signals.
    #[inline]
    pub fn thin(self) -> Self {
        Self(self.0 | Self::IN_L | Treatment::Exempt as u32)
    }

    /// Moves it to the Classic queue, where a scalable packet keeps its scalable marking,
    /// by the threshold too, so that a flow that does respond is told to.
    pub fn redirected(self) -> Self {
        let classic = self.0 & !(Self::IN_L | Self::TREATMENT);
        match self.0 & Self::SCALABLE_CODEPOINT {
            0 => Self(classic),
            _ => Self(classic | Treatment::Scalable as u32).under_threshold(),
        }
    }
}

/// The classifier's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// A packet goes to L if its ECN field shares a bit with this.
    pub queue_mask: u8,
    /// Likewise for scalable marking, where that differs.
    pub marking_mask: Option<u8>,
    /// Whether ECT(1) is taken for Not-ECT.
    pub no_l4s: bool,
    /// Whether everything shares the Classic queue.
    pub single_queue: bool,
    /// Whether Classic packets that a class puts in L are treated as RFC 9332 2.5.1.1 says.
    pub rfc_codepoints: bool,
    /// Whether queue protection is on.
    pub protected: bool,
    /// Whether a class overrides the ECN field.
    pub filter_first: bool,
    /// The DSCPs that go to L, one bit each.
    pub nqb: u64,
}

impl Rules {
    fn is_l_by_ecn(&self, ecn: Ecn) -> bool {
        !self.no_l4s && ecn.0 & self.queue_mask != 0
    }

    fn flags(&self, ecn: Ecn, class: Option<Class>, nqb: bool) -> u16 {
        let markable = ecn != Ecn::NOT_ECT && !(self.no_l4s && ecn == Ecn::ECT_1);
        let scalable = !self.no_l4s && ecn.0 & self.marking_mask.unwrap_or(self.queue_mask) != 0;
        let in_classic = if scalable {
            Treatment::Scalable
        } else {
            Treatment::Classic
        };
        let in_l = match (scalable, self.single_queue) {
            (true, _) | (_, true) => in_classic,
            _ if self.protected && !markable => Treatment::Exempt,
            _ => Treatment::ClassicInL,
        };
        let by_ecn = self.is_l_by_ecn(ecn);
        let class = class.filter(|_| self.filter_first || !by_ecn);
        let (queue, treatment) = match class {
            Some(Class::Exempt) => (Queue::L, Treatment::Exempt),
            Some(Class::L) if !self.rfc_codepoints => (Queue::L, Treatment::Scalable),
            Some(Class::L) => (Queue::L, in_l),
            None if by_ecn || nqb => (Queue::L, in_l),
            Some(Class::Classic) | None => (Queue::Classic, in_classic),
        };
        let flag = |set: bool, bit: u32| if set { bit } else { 0 };
        (treatment as u32
            | flag(queue == Queue::L && !self.single_queue, Route::IN_L)
            | flag(nqb && !by_ecn && class.is_none(), Route::NQB)
            | flag(markable, Route::MARKABLE)
            | flag(scalable, Route::SCALABLE_CODEPOINT)
            | flag(class == Some(Class::Exempt), Route::TRUSTED)) as u16
    }
}

/// The rules, with their usual answers worked out beforehand.
#[derive(Clone, Debug)]
pub struct Classifier {
    rules: Rules,
    by_ecn: [u16; 4],
}

impl Classifier {
    /// Prepares the rules.
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            by_ecn: [0, 1, 2, 3].map(|ecn| rules.flags(Ecn(ecn), None, false)),
        }
    }

    /// The rules.
    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    /// Whether a class could change this packet's route.
    pub fn heeds_class(&self, ip: Option<Ip>) -> bool {
        self.rules.filter_first || !ip.is_some_and(|ip| self.rules.is_l_by_ecn(ip.ecn()))
    }

    /// Routes a packet.
    #[inline]
    pub fn route(&self, ip: Option<Ip>, class: Option<Class>) -> Route {
        let Some(ip) = ip else {
            return Route(self.rules.flags(Ecn::NOT_ECT, class, false).into());
        };
        match self.rules.nqb.wrapping_shr(ip.dscp().into()) & 1 == 1 {
            false if class.is_none() => self.route_by_ecn(ip),
            nqb => Route::new(self.rules.flags(ip.ecn(), class, nqb), ip),
        }
    }

    /// Routes a packet that has no class, and no DSCP of the `nqb` list.
    #[inline(always)]
    pub fn route_by_ecn(&self, ip: Ip) -> Route {
        Route::new(
            self.by_ecn
                .get(usize::from(ip.ecn().0))
                .copied()
                .unwrap_or(0),
            ip,
        )
    }
}
