// SPDX-License-Identifier: GPL-2.0

//! Finds the ACKs in a flow's queue that a later one makes redundant (RFC 3449 5.2.1).
//!
//! An ACK is redundant only if all that it says is that more has arrived, and the next says so too.
//! So these stay: one with data, with any flag but ACK, or with any option but a timestamp and SACK; a probe;
//! one that widens the window or closes it; a duplicate, and the ACK that it duplicates, unless all that
//! changes is that the first SACK block grows; and those of a flow that has shown Accurate ECN, whose
//! counters the sender can only follow if few are missing (RFC 9768 3.2.2.5).

use crate::common::flow::{protocol::TCP, Flow};
use crate::common::header::Ecn;
use crate::common::packet::Frame;
use crate::common::random::Prng;
use crate::common::skb_cb::SkbCb;
use core::ops::Range;

const ACK: u16 = 0x010;
const FLAGS: u16 = 0xfff;
/// The high bit of Accurate ECN's counter, which starts at five. Classic ECN never sets it.
const AE: u16 = 0x100;
/// Two no-ops, and the kind and length of a timestamp (RFC 7323 appendix A).
const TIMESTAMP: [u8; 4] = [1, 1, 8, 10];
/// The same of SACK, whose length follows (RFC 2018 3).
const SACK: [u8; 3] = [1, 1, 5];

/// What an arrival means to the filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// An ACK and nothing else.
    Plain(Plain),
    /// One that shows Accurate ECN.
    AccurateEcn,
    /// Any other packet.
    Other,
}

/// The fields of a plain ACK.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Plain {
    sequence: [u8; 4],
    number: u32,
    window: u16,
    sack: Option<Sack>,
}

/// The SACK option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Sack {
    /// The end of the first block, which has the newest data.
    right_edge: u32,
    /// A digest of the other edges. A collision costs one ACK.
    rest: u32,
}

impl Sack {
    /// Reads options that must be SACK alone.
    #[inline(never)]
    fn read(frame: &impl Frame, options: Range<usize>) -> Option<Self> {
        let word = |at: usize| {
            frame
                .read(options.start.wrapping_add(at))
                .map(u32::from_be_bytes)
        };
        let size = options.end.wrapping_sub(options.start);
        let [kind @ .., length] = word(0)?.to_be_bytes();
        if kind != SACK
            || length & 7 != 2
            || usize::from(length).wrapping_add(2) != size
            || length < 10
        {
            return None;
        }
        let mut rest = word(4)?;
        for nth in 3..size >> 2 {
            rest = Prng(rest).draw().0 ^ word(nth << 2)?;
        }
        Some(Self {
            right_edge: word(8)?,
            rest,
        })
    }
}

impl Plain {
    /// Whether it says all that an `earlier` one does, and that more has arrived.
    #[inline]
    fn advances_on(&self, earlier: &Self) -> bool {
        let follows = |new: u32, old: u32| new.wrapping_sub(old) as i32 > 0;
        match (self.sack, earlier.sack) {
            (None, None) => follows(self.number, earlier.number),
            (Some(new), Some(old)) => {
                (self.number, new.rest) == (earlier.number, old.rest)
                    && follows(new.right_edge, old.right_edge)
            }
            _ => false,
        }
    }
}

impl Segment {
    /// Reads a packet.
    #[inline]
    pub fn of(frame: &impl Frame, flow: Option<&Flow>) -> Self {
        flow.and_then(|flow| Self::read(frame, flow))
            .unwrap_or(Self::Other)
    }

    #[inline]
    fn read(frame: &impl Frame, flow: &Flow) -> Option<Self> {
        let start = usize::from(
            flow.transport
                .filter(|_| flow.protocol == TCP && flow.fragment.is_none())?,
        );
        let [a, b, c, d, high, low, window @ ..] = frame.read::<8>(start.wrapping_add(8))?;
        let (header, flags) = (
            usize::from(high >> 4) << 2,
            u16::from_be_bytes([high, low]) & FLAGS,
        );
        if flags & AE != 0 {
            return Some(Self::AccurateEcn);
        }
        let ip = usize::from(flow.ip.offset);
        let (length_at, uncounted, fixed) = if flow.ip.v6 { (4, 40, 40) } else { (2, 0, 20) };
        let length = u16::from_be_bytes(frame.read(ip.wrapping_add(length_at))?);
        let has_no_data =
            ip.wrapping_add(uncounted).wrapping_add(length.into()) == start.wrapping_add(header);
        let is_plain = flags == ACK
            && has_no_data
            && start == ip.wrapping_add(fixed)
            && flow.ip.ecn() == Ecn::NOT_ECT
            && header >= 20;
        is_plain.then_some(())?;
        let mut options = start.wrapping_add(20)..start.wrapping_add(header);
        if header >= 32 && frame.read(options.start)? == TIMESTAMP {
            options.start = options.start.wrapping_add(12);
        }
        Some(Self::Plain(Plain {
            sack: match options.is_empty() {
                true => None,
                false => Some(Sack::read(frame, options)?),
            },
            sequence: frame.read(start.wrapping_add(4))?,
            number: u32::from_be_bytes([a, b, c, d]),
            window: u16::from_be_bytes(window),
        }))
    }
}

/// What is known of the last packet to join one flow's queue.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// Its fields, if it was a plain ACK.
    last: Option<Plain>,
    has_accurate_ecn: bool,
}

impl History {
    /// Takes in an arrival, and records in its flags how it stands to the one before.
    #[inline]
    pub fn note(&mut self, segment: Segment, cb: SkbCb) -> SkbCb {
        self.has_accurate_ecn |= segment == Segment::AccurateEcn;
        let (Segment::Plain(new), false) = (segment, self.has_accurate_ecn) else {
            self.forget();
            return cb;
        };
        match self.last.replace(new).filter(|last| new.advances_on(last)) {
            Some(last)
                if last.sequence == new.sequence && (1..=last.window).contains(&new.window) =>
            {
                cb.replacing().replaceable()
            }
            Some(_) => cb.replacing(),
            None => cb,
        }
    }

    /// Must follow if that arrival does not join the Classic queue.
    pub fn forget(&mut self) {
        self.last = None;
    }
}
