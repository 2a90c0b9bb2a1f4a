// SPDX-License-Identifier: GPL-2.0

//! Chooses between the two queues when both have packets (RFC 9332 4.2.2).

use super::fifos::Fifos;
use crate::common::queues::{Queue, Queues};
use crate::common::units::{Bytes, Nanos};
use core::ops::Deref;

/// How far the L queue's priority goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheduler {
    /// Classic is sure of a share of the bytes.
    Wrr {
        /// That share, in percent.
        classic_weight: u8,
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
            initial,
        }
    }

    /// The credit of queues that have been empty, and so owe nothing.
    #[inline]
    pub fn initial_credit(&self) -> i32 {
        match *self {
            Self::Wrr { initial, .. } => initial,
            _ => 0,
        }
    }

    /// The queue to serve.
    #[inline]
    pub fn choose<R: Deref<Target: Queues>>(
        &self,
        credit: i32,
        now: Nanos,
        fifos: &Fifos<R>,
    ) -> Queue {
        let is_classics_turn = match *self {
            Self::Wrr { .. } => credit > 0,
            Self::TimeShift { shift, speed } => {
                let l = fifos
                    .delay(Queue::L, now)
                    .times(1u64.wrapping_shl(speed.into()));
                fifos.delay(Queue::Classic, now) > l.plus(shift)
            }
            Self::Strict => false,
        };
        if is_classics_turn {
            Queue::Classic
        } else {
            Queue::L
        }
    }

    /// The credit after a packet was sent while the other queue waited.
    #[inline]
    pub fn charge(&self, credit: i32, queue: Queue, length: Bytes) -> i32 {
        let Self::Wrr { classic_weight, .. } = *self else {
            return credit;
        };
        let weight = match queue {
            Queue::L => i32::from(classic_weight),
            Queue::Classic => i32::from(classic_weight).wrapping_sub(100),
        };
        // A packet counts as at most a mebibyte, so this cannot overflow.
        credit.wrapping_add(weight.wrapping_mul(length.0 as i32))
    }
}
