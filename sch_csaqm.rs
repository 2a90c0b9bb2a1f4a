// SPDX-License-Identifier: GPL-2.0

//! Per Packet Value qdiscs: the marker `pvmark`, and the bottlenecks `csaqm` and `pvpie`.
//!
//! They share a link by the operator's policy whatever the congestion controls, with no state
//! per flow at the bottleneck.

include!("rust/kernel.rs");

#[allow(unreachable_pub)]
#[path = "rust/ppv/mod.rs"]
mod ppv;

use common::units::{Bytes, Nanos};
use glue::{now, Kernel};
use kernel::prelude::*;
use net::{Arrival, Control, Limits, Maintenance, Packet, Queues, Sending};
use ppv::control::{self as settings, Change, Kind};
use ppv::Node;

// Before Linux 6.9, `tc` has `sch_NAME` loaded rather than `net-sch-NAME`.
net::module_qdisc! {
    qdiscs: [Ppv<0>, Ppv<1>, Ppv<2>],
    name: "sch_csaqm",
    description: "CSAQM, PVPIE and their packet-value marker, in Rust",
    license: "GPL",
    alias: ["net-sch-csaqm", "net-sch-pvpie", "net-sch-pvmark", "sch_pvpie", "sch_pvmark"],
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

    #[inline(never)]
    fn new(mtu: u32) -> Result<(Self, Limits)> {
        let node = settings::create(Self::KIND).map_err(|_| ENOMEM)?;
        Ok((Self(node), Limits::initial(Bytes(mtu))))
    }

    fn change(qdisc: &mut Control<'_, Self>, attributes: &[u8]) -> Result {
        let mut change = Change::default();
        qdisc.lock(|this, queues| change.begin(&this.0, queues.limits()));
        change
            .plan(Self::KIND, attributes, Bytes(qdisc.mtu()))
            .map_err(|refusal| glue::refuse(qdisc, refusal))?;
        qdisc.lock(|this, queues| {
            change.commit(&mut this.0);
            queues.set_limits(change.limits);
            this.0.trim(queues);
        });
        Ok(())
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
            true => queues.out_of_line(move |queues| {
                queues.split(packet, |segment, queues| {
                    self.0.admit(segment, class, Nanos(now), queues)
                })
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
        glue::written(out, |out| settings::dump(Self::KIND, &self.0, limits, out))
    }

    fn dump_stats(
        &mut self,
        _: Option<u16>,
        queues: &Queues<'_, Maintenance>,
        out: &mut [u8],
    ) -> Option<usize> {
        glue::written(out, |out| {
            ppv::stats::dump(&self.0, glue::memory(queues), now(), queues, out)
        })
    }
}
