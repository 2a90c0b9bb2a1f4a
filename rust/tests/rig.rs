// SPDX-License-Identifier: GPL-2.0

//! A `dualpi2` instance, driven as the module drives it.

use crate::host::{Fifos, Skb, MTU};
use dualpi2_core::aqm::dualq::DualQ;
use dualpi2_core::aqm::units::Nanos;
use dualpi2_core::control::dualpi2::{create, dump, Change};
use dualpi2_core::control::{dualpi2_stats, Limits, Memory};
use dualpi2_core::heap::Heap;
use dualpi2_core::uapi::dualpi2::{ALPHA, BETA, TABLE, TARGET};
use dualpi2_core::uapi::netlink::Writer;
use dualpi2_core::uapi::options::{Spec, Table, Values};
use dualpi2_core::uapi::refusal::Refusal;
use dualpi2_core::uapi::stats::{Counter, Counters, Group, Mainline};

pub const NOT_ECT: u8 = 0;
pub const ECT_1: u8 = 1;
pub const ECT_0: u8 = 2;

/// With these the controller gives no signals.
const CALM: [(&Spec, i64); 2] = [(&TARGET, 1_000_000_000), (&BETA, 1)];

pub fn written(fill: impl FnOnce(&mut Writer<'_>)) -> Vec<u8> {
    // As much as the module has room for.
    let mut bytes = vec![0; 1536];
    let mut writer = Writer::new(&mut bytes);
    fill(&mut writer);
    let length = writer.finish().expect("it fits");
    bytes[..length].into()
}

pub fn request(table: &Table, options: &[(&Spec, i64)]) -> Vec<u8> {
    let mut values = Values::default();
    options
        .iter()
        .for_each(|&(spec, value)| values.set(spec, value));
    written(|out| table.write(&values, out))
}

pub struct Rig {
    pub dualq: DualQ<Heap>,
    pub fifos: Fifos,
    pub limits: Limits,
    pub now: Nanos,
    pub fast_path: bool,
}

impl Rig {
    pub fn new(options: &[(&Spec, i64)]) -> Self {
        let now = Nanos::SECOND;
        let mut rig = Self {
            dualq: create(MTU, now).expect("there is memory"),
            fifos: Fifos::default(),
            limits: Limits::initial(MTU),
            now,
            fast_path: true,
        };
        rig.set(options);
        rig
    }

    pub fn calm(options: &[(&Spec, i64)]) -> Self {
        Self::new(&[&CALM, options].concat())
    }

    /// With `frames` of ECT(0) that have waited until p′ is as high as it goes.
    pub fn saturated(options: &[(&Spec, i64)], frames: usize) -> Self {
        let mut rig = Self::new(&[&[(&TARGET, 0), (&ALPHA, 100_000)], options].concat());
        rig.send(ECT_0, frames);
        rig.wait(32_000);
        rig.dualq.advance(rig.now, &rig.fifos);
        rig
    }

    pub fn change(&mut self, request: &[u8]) -> Result<(), Refusal> {
        let mut change = Change::default();
        self.dualq.follow_siblings(self.now, &self.fifos);
        change.begin(&self.dualq, self.limits);
        change.plan(request, MTU)?;
        change.commit(&mut self.dualq, self.now, &mut self.fifos);
        self.limits = change.limits;
        self.fifos.limit = Some(self.limits.packets);
        self.dualq.trim(&mut self.fifos);
        Ok(())
    }

    pub fn options(&self) -> Vec<u8> {
        written(|out| dump(&self.dualq, self.limits, out))
    }

    pub fn dumped(&self) -> Values {
        TABLE.parse_dump(&self.options()).expect("it is sound")
    }

    /// The highest p′.
    pub fn probability(&mut self) -> f64 {
        f64::from(self.mainline().prob) / f64::from(u32::MAX)
    }

    pub fn stats(&mut self, only: Option<u16>) -> Vec<u8> {
        written(|out| {
            dualpi2_stats::dump(
                &mut self.dualq,
                only,
                Memory::default(),
                self.now,
                &self.fifos,
                out,
            )
        })
    }

    pub fn mainline(&mut self) -> Mainline {
        Mainline::parse(&self.stats(None)).expect("it is there").0
    }

    /// A counter of a class or of the whole qdisc, if it is shown.
    pub fn shown(&mut self, minor: Option<u16>, group: Group, counter: Counter) -> Option<u64> {
        Counters::find(Mainline::parse(&self.stats(minor))?.1, group)?.get(counter)
    }

    /// One of the whole qdisc's counters.
    pub fn counter(&mut self, group: Group, counter: Counter) -> u64 {
        self.shown(None, group, counter).expect("it is shown")
    }

    pub fn wait(&mut self, micros: u32) {
        self.now = self.now.plus(Nanos::from_micros(micros));
    }

    fn choose_path(&mut self) {
        if !self.fast_path {
            self.dualq.stages.fast = Default::default();
        }
    }

    pub fn offer(&mut self, skb: Skb) {
        self.choose_path();
        self.dualq.enqueue(skb, None, self.now, &mut self.fifos);
    }

    pub fn send(&mut self, ecn: u8, count: usize) {
        (0..count).for_each(|_| self.offer(Skb::udp(ecn, 0, 0, MTU.0)));
    }

    pub fn take(&mut self) -> Option<Skb> {
        self.choose_path();
        self.fifos.send(|fifos| self.dualq.dequeue(self.now, fifos))
    }

    /// All that can leave now.
    pub fn drain(&mut self) -> Vec<Skb> {
        std::iter::from_fn(|| self.take()).collect()
    }

    pub fn set(&mut self, options: &[(&Spec, i64)]) {
        self.change(&request(&TABLE, options))
            .expect("the options are valid");
    }
}
