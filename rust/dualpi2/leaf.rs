// SPDX-License-Identifier: GPL-2.0

//! What `dualpi2_tree` needs of the `DualPi2` in each of its classes, beyond what a qdisc does.

// `sch_dualpi2` is built from this folder too, and has no use for them.
#![allow(dead_code)]

use super::change::Change;
use super::{parts, DualPi2};
use crate::common::platform::Platform;
use crate::common::queues::{PerQueue, Queue};
use crate::common::units::{count, Nanos};
use crate::sched::shaper::Link;
use core::mem::take;

impl<P: Platform> DualPi2<P> {
    /// The marks that it has made.
    #[inline]
    pub fn marks(&self) -> u64 {
        let PerQueue([classic, l]) = &self.counters;
        classic.marks().wrapping_add(l.marks())
    }

    /// Adds to the bytes that it has forwarded.
    pub fn carry(&mut self, bytes: &PerQueue<u64>) {
        for queue in [Queue::L, Queue::Classic] {
            count(
                &mut self.counters.of_mut(queue).forwarded_bytes,
                *bytes.of(queue),
            );
        }
    }

    /// As [`DualPi2::reset`], but the queues' counters stay.
    pub fn flush(&mut self, now: Nanos) {
        let counters = take(&mut self.counters);
        self.reset(now);
        self.counters = counters;
    }
}

impl<P: Platform> Change<P> {
    /// For a class, whose hierarchy does the shaping.
    pub fn of_class(mut self) -> Self {
        self.makes_shaper = false;
        self
    }

    /// The link to shape for, if there is a rate.
    pub fn link(&self) -> Option<Link> {
        parts::link(&self.settings)
    }
}
