// SPDX-License-Identifier: GPL-2.0

//! Per Packet Value qdiscs: the marker `pvmark`, and the bottlenecks `csaqm` and `pvpie`.
//!
//! They share a link by the operator's policy whatever the congestion controls, with no state
//! per flow at the bottleneck.

include!("rust/kernel.rs");

use aqm::ppv::{Node, LANE};
use aqm::units::{Bytes, Nanos};
use control::ppv::{self as settings, Change, Current, Kind};
use glue::{now, Kernel};
use kernel::prelude::*;
use net::{Arrival, Control, Fifo, Limits, Maintenance, Packet, Queues, Sending, Vtable};

module! {
    type: CsaqmModule,
    name: "sch_csaqm",
    description: "CSAQM, PVPIE and their packet-value marker, in Rust",
    license: "GPL",
    alias: ["net-sch-csaqm", "net-sch-pvpie", "net-sch-pvmark"],
}

struct CsaqmModule {
    _registrations: [net::Registration; 3],
}

impl kernel::Module for CsaqmModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        static PVMARK: Vtable = Vtable::new();
        static CSAQM: Vtable = Vtable::new();
        static PVPIE: Vtable = Vtable::new();
        let _registrations = [
            PVMARK.register::<Ppv<0>>(module)?,
            CSAQM.register::<Ppv<1>>(module)?,
            PVPIE.register::<Ppv<2>>(module)?,
        ];
        Ok(Self { _registrations })
    }
}

/// The qdiscs differ only in name and in the options they take.
struct Ppv<const WHICH: u8>(Node<Kernel>);

impl<const WHICH: u8> Ppv<WHICH> {
    const IDENTITY: (Kind, &'static core::ffi::CStr) = match WHICH {
        0 => (Kind::PvMark, c"pvmark"),
        1 => (Kind::Csaqm, c"csaqm"),
        _ => (Kind::PvPie, c"pvpie"),
    };
    const KIND: Kind = Self::IDENTITY.0;
}

impl<const WHICH: u8> net::Ops for Ppv<WHICH> {
    const NAME: &'static core::ffi::CStr = Self::IDENTITY.1;
    const MAX_MINOR: u16 = uapi::ppv::CLASSES as u16;

    fn new(mtu: u32) -> Result<(Self, Limits)> {
        let node = settings::create(Self::KIND).map_err(|_| ENOMEM)?;
        Ok((Self(node), control::Limits::initial(Bytes(mtu)).into()))
    }

    fn change(qdisc: &mut Control<'_, Self>, attributes: &[u8]) -> Result {
        let (current, limits) = qdisc.lock(|this, queues| (Current::of(&this.0), queues.limits()));
        let mut change = Change::plan(
            Self::KIND,
            current,
            limits.into(),
            attributes,
            Bytes(qdisc.mtu()),
        )
        .map_err(|refusal| glue::refuse(qdisc, refusal))?;
        qdisc.lock(|this, queues| {
            change.commit(&mut this.0);
            queues.set_limits(change.limits.into());
            this.0.trim(queues);
        });
        Ok(())
    }

    #[inline(always)]
    fn wave_through(
        &mut self,
        packet: &Packet<'_>,
        _: u64,
        _: &Queues<'_, Arrival>,
    ) -> Option<(Fifo, u32)> {
        self.0.wave_through(packet).map(|note| (LANE.into(), note))
    }

    #[inline(always)]
    fn enqueue<'a>(
        &mut self,
        packet: Packet<'a>,
        class: Option<u16>,
        now: u64,
        queues: &mut Queues<'a, Arrival>,
    ) {
        // Each segment needs a value of its own.
        match packet.is_gso() {
            true => queues.split(packet, |segment, queues| {
                self.0.enqueue(segment, class, Nanos(now), queues)
            }),
            false => self.0.enqueue(packet, class, Nanos(now), queues),
        }
    }

    #[inline(always)]
    fn dequeue<'a>(&mut self, now: u64, queues: &mut Queues<'a, Sending>) -> Option<Packet<'a>> {
        self.0.dequeue(Nanos(now), queues)
    }

    fn reset(&mut self, queues: &mut Queues<'_, Maintenance>) {
        self.0.reset(queues);
    }

    fn dump(&self, limits: Limits, out: &mut [u8]) -> Option<usize> {
        glue::written(out, |out| {
            settings::dump(Self::KIND, &self.0, limits.into(), out)
        })
    }

    fn dump_stats(
        &mut self,
        _: Option<u16>,
        queues: &Queues<'_, Maintenance>,
        out: &mut [u8],
    ) -> Option<usize> {
        glue::written(out, |out| {
            control::ppv_stats::dump(&self.0, glue::memory(queues), now(), queues, out)
        })
    }
}
