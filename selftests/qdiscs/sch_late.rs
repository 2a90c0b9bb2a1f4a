// SPDX-License-Identifier: GPL-2.0

//! Registers a qdisc, takes two seconds, and then fails to load.
//!
//! The qdisc uses every item of `rust/net` that the first release had, as it could be used then.

include!("rust/kernel.rs");

use kernel::prelude::*;
use net::{
    now, random, Accounted, Arrival, ClassStats, Control, Departure, DropReason, Fifo, HashKey,
    Limits, Maintenance, Ops, Packet, Phase, Queues, Registration, Report, Sending, Vtable,
};

module! {
    type: LateModule,
    name: "sch_late",
    description: "A module whose init fails, for testing rust/net",
    license: "GPL",
}

struct LateModule;

impl kernel::Module for LateModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        static VTABLE: Vtable = Vtable::new();
        let _registration: Registration = VTABLE.register::<Late>(module)?;
        kernel::time::delay::fsleep(kernel::time::Delta::from_millis(2000));
        Err(ENODEV)
    }
}

struct Late {
    key: Accounted<HashKey>,
    counts: Accounted<[u64]>,
}

/// Converts as the first release's own qdiscs did, so that `into` must know its target.
struct Band(bool);

impl From<Band> for Fifo {
    fn from(band: Band) -> Self {
        if band.0 {
            Self::Second
        } else {
            Self::First
        }
    }
}

fn other(fifo: Fifo) -> Fifo {
    match fifo {
        Fifo::First => Fifo::Second,
        Fifo::Second => Fifo::First,
    }
}

fn is_idle<P: Phase>(queues: &Queues<'_, P>) -> bool {
    let Limits { packets, memory } = queues.limits();
    queues.length(Band(true).into()) == 0
        && queues.bytes(Fifo::First) < queues.mtu().min(packets)
        && queues.head_arrival(Fifo::First).is_none()
        && queues.backlog() == 0
        && queues.memory().0 < memory
}

fn trim<P: Departure>(queues: &mut Queues<'_, P>) {
    if let (true, Some(packet)) = (queues.over_limit(), queues.pop(Band(false).into())) {
        queues.discard(packet, DropReason::Threshold);
    }
    queues.wake_at(now());
}

impl Ops for Late {
    const NAME: &'static core::ffi::CStr = c"late";
    const CLASSES: &'static [u16] = &[1];
    const MAX_MINOR: u16 = 1;
    const REPORTS: bool = true;

    fn new(mtu: u32) -> Result<(Self, Limits)> {
        let (key, counts) = (
            Accounted::new(HashKey::random())?,
            Accounted::filled(2, random())?,
        );
        Ok((
            Self { key, counts },
            Limits {
                packets: 9,
                memory: mtu,
            },
        ))
    }

    fn change(qdisc: &mut Control<'_, Self>, attributes: &[u8]) -> Result {
        if attributes.len() > qdisc.mtu() as usize {
            return Err(qdisc.refuse("too long"));
        }
        qdisc.enable_wakeups()?;
        qdisc.lock(|_, queues| {
            queues.set_limits(queues.limits());
            trim(queues);
        });
        Ok(())
    }

    fn consults_filters(&self, packet: &Packet<'_>) -> bool {
        packet.protocol() != 0 && packet.size() > packet.network_offset()
    }

    fn wave_through(
        &mut self,
        packet: &Packet<'_>,
        _: u64,
        _: &Queues<'_, Arrival>,
    ) -> Option<(Fifo, u32)> {
        Some((
            Fifo::First,
            u32::from_ne_bytes(packet.glance(0).or(packet.read(0))?),
        ))
    }

    fn enqueue<'a>(
        &mut self,
        mut packet: Packet<'a>,
        _: Option<u16>,
        now: u64,
        queues: &mut Queues<'a, Arrival>,
    ) {
        if let Some([first]) = packet.modify(0) {
            *first = self.key.hash(&self.counts) as u8;
            packet.forget_checksum();
        }
        let band =
            Band(packet.is_gso() && packet.segments() > 1 && packet.memory() > packet.charge());
        let fifo = other(band.into());
        queues.split(packet, |segment, queues| match queues.has_room(&segment) {
            true => queues.push(fifo, segment, now, fifo as u32),
            false => queues.discard(segment, DropReason::Overlimit),
        });
        queues.request_report();
    }

    fn dequeue_quickly<'a>(&mut self, _: u64, _: &mut Queues<'a, Sending>) -> Option<Packet<'a>> {
        None
    }

    fn dequeue<'a>(&mut self, now: u64, queues: &mut Queues<'a, Sending>) -> Option<Packet<'a>> {
        trim(queues);
        queues
            .pop(Fifo::First)
            .filter(|packet| packet.stamp().0 <= now)
    }

    fn reset(&mut self, _: &mut Queues<'_, Maintenance>) {
        self.counts.fill(0);
    }

    fn dump(&self, _: Limits, _: &mut [u8]) -> Option<usize> {
        Some(0)
    }

    fn dump_stats(
        &mut self,
        _: Option<u16>,
        _: &Queues<'_, Maintenance>,
        _: &mut [u8],
    ) -> Option<usize> {
        Some(0)
    }

    fn class_stats(&self, _: u16, _: &Queues<'_, Maintenance>) -> ClassStats {
        ClassStats {
            sent_bytes: 0,
            sent_packets: 0,
            length: 0,
            backlog: 0,
            drops: 0,
            overlimits: 0,
        }
    }

    fn report(&mut self, queues: &Queues<'_, Maintenance>) -> Report {
        Report {
            message: Some(c"late"),
            again: !is_idle(queues),
        }
    }
}
