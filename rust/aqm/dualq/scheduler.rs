// SPDX-License-Identifier: GPL-2.0

//! Chooses between the queues when both have packets.

use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{Bytes, Nanos};

/// How far the L queue's priority goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheduler {
    /// Classic is sure of a share of the bytes.
    Wrr {
        /// That share, in percent.
        classic_weight: u8,
        /// Classic is served while this is positive.
        credit: i64,
        /// The credit after an idle spell.
        initial: i32,
    },
    /// Classic waits at most a fixed time longer than L.
    TimeShift {
        /// That time.
        shift: Nanos,
        /// L's delay counts two to this power times.
        speed: u8,
    },
    /// All the way.
    Strict,
}

impl Scheduler {
    /// Round robin that begins with a frame's lead for the heavier queue.
    pub fn wrr(classic_weight: u8, mtu: Bytes) -> Self {
        let lead = i32::from(classic_weight).wrapping_mul(2).wrapping_sub(100);
        let initial = lead.saturating_mul(i32::try_from(mtu.0).unwrap_or(i32::MAX));
        Self::Wrr {
            classic_weight,
            credit: initial.into(),
            initial,
        }
    }

    /// The queue to serve.
    #[inline(always)]
    pub fn choose(&self, now: Nanos, queues: &impl Queues) -> Queue {
        let classic = match *self {
            Self::Wrr { credit, .. } => credit > 0,
            Self::TimeShift { shift, speed } => {
                let l = queues
                    .delay(Queue::L, now)
                    .times(1u64.wrapping_shl(speed.into()));
                queues.delay(Queue::Classic, now) > l.plus(shift)
            }
            Self::Strict => false,
        };
        if classic {
            Queue::Classic
        } else {
            Queue::L
        }
    }

    /// Accounts for a packet sent while the other queue waited.
    #[inline(always)]
    pub fn charge(&mut self, queue: Queue, length: Bytes) {
        if let Self::Wrr {
            classic_weight,
            credit,
            ..
        } = self
        {
            let weight = match queue {
                Queue::L => i64::from(*classic_weight),
                Queue::Classic => i64::from(*classic_weight).wrapping_sub(100),
            };
            *credit = credit.wrapping_add(weight.wrapping_mul(length.0.into()));
        }
    }

    /// Forgets old debts once the queues have been empty.
    #[inline(always)]
    pub fn restart(&mut self) {
        if let Self::Wrr {
            credit, initial, ..
        } = self
        {
            *credit = (*initial).into();
        }
    }

    /// The round robin's credit, or zero.
    pub fn credit(&self) -> i32 {
        match *self {
            Self::Wrr { credit, .. } => credit.clamp(i32::MIN.into(), i32::MAX.into()) as i32,
            _ => 0,
        }
    }
}
