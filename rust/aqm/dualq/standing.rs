// SPDX-License-Identifier: GPL-2.0

//! What waits in an instance, over all of its hosts.

use super::hosts::Lane;
use super::DualQ;
use crate::aqm::platform::Platform;
use crate::aqm::queues::{Queue, Queues};
use crate::aqm::units::{Bytes, Nanos, Probability};

/// The packets in some FIFOs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    /// How many.
    pub packets: u32,
    /// Their bytes.
    pub bytes: Bytes,
    oldest: Option<Nanos>,
}

impl Standing {
    /// The age of the oldest.
    pub fn delay(self, now: Nanos) -> Nanos {
        self.oldest
            .map_or(Nanos::ZERO, |arrival| now.since(arrival))
    }

    fn with(self, fifo: usize, queues: &impl Queues) -> Self {
        Self {
            packets: self.packets.wrapping_add(queues.length_of(fifo)),
            bytes: self.bytes.plus(queues.bytes_of(fifo)),
            oldest: self
                .oldest
                .into_iter()
                .chain(queues.head_arrival_of(fifo))
                .min(),
        }
    }
}

impl<P: Platform> DualQ<P> {
    /// What waits in one kind of queue. Thin flows count as L.
    #[inline(never)]
    pub fn standing(&self, queue: Queue, queues: &impl Queues) -> Standing {
        let Some(hosts) = &self.hosts else {
            return Standing::default().with(queue as usize, queues);
        };
        let lanes = [Lane::Thin, Lane::Deferred].map(|lane| lane as usize);
        let lanes = lanes.into_iter().filter(|_| queue == Queue::L);
        let fifos = hosts
            .busy(queues)
            .map(|(_, own)| own.fifo(queue))
            .chain(lanes);
        fifos.fold(Standing::default(), |sum, fifo| sum.with(fifo, queues))
    }

    /// The highest base probability in force.
    pub fn probability(&self, queues: &impl Queues) -> Probability {
        let own = match &self.hosts {
            Some(hosts) => hosts
                .busy(queues)
                .map(|(host, _)| host.pair.controller.probability())
                .max(),
            None => Some(self.pair.controller.probability()),
        };
        let borrowed = self
            .stages
            .shaper
            .as_ref()
            .map(|shaper| shaper.borrowed_probability());
        own.max(borrowed).unwrap_or_default()
    }
}
