// SPDX-License-Identifier: GPL-2.0

//! The queues of a `dualpi2`, or of one class of a `dualpi2_tree`: a single DualQ, or flow queueing.
//!
//! This is where settings become a choice of layers. It has no rate, which its owner applies.

#![forbid(unsafe_code)]

pub mod change;
pub mod config;
pub mod settings;
mod stats;

use crate::aqm::classifier::Class;
use crate::aqm::single::Single;
use crate::aqm::Aqm;
use crate::common::fifos::Fifos;
use crate::common::platform::{NoMemory, Platform};
use crate::common::queues::{Conntrack, Dequeue, Queue, Queues};
use crate::common::units::{Bytes, Nanos};
use crate::dualq::DualQ;
#[cfg(feature = "fq")]
use crate::fq::{pool::Pool, Flows, Fq};
use crate::uapi::dualpi2::Settings;

/// A qdisc's pool of leaves, which it has once any of its queues tell flows apart.
#[cfg(feature = "fq")]
pub type Leaves<P> = Option<<P as Platform>::Boxed<Pool<P>>>;
/// Without flow queueing there is never a pool.
#[cfg(not(feature = "fq"))]
pub type Leaves<P> = Option<core::marker::PhantomData<fn() -> P>>;

/// The state, without the packets. Each method takes the owner's pair of FIFOs.
pub struct Queueing<P: Platform> {
    /// While there are `flows`, its DualQ serves only a class's lone packets.
    pub single: Single<P>,
    #[cfg(feature = "fq")]
    flows: Option<P::Boxed<Flows<P>>>,
    /// Whether its only packet is in `single`, though there may be `flows`.
    has_lone: bool,
    /// Whether all settings concern the DualQ itself, so that [`Single`]'s fast paths apply.
    pub is_plain: bool,
}

impl<P: Platform> Queueing<P> {
    /// For the default `settings`.
    #[inline(never)]
    pub fn new(settings: &Settings, mtu: Bytes, now: Nanos) -> Result<Self, NoMemory> {
        let params = config::params(settings, mtu);
        Ok(Self {
            single: Single {
                dualq: DualQ::new(&params, P::seed(), now),
                aqm: Aqm::new(params, config::rules(settings), config::aqm(settings))?,
            },
            #[cfg(feature = "fq")]
            flows: None,
            has_lone: false,
            is_plain: true,
        })
    }

    /// Flow queueing, if that is on.
    #[cfg(feature = "fq")]
    pub fn fq<'a>(&'a mut self, leaves: &'a mut Leaves<P>) -> Option<Fq<'a, P>> {
        Some(Fq {
            flows: self.flows.as_mut()?,
            pool: leaves.as_mut()?,
            aqm: &mut self.single.aqm,
        })
    }

    /// Whether there are tiers, which a packet's priority then names in place of a class.
    pub fn has_tiers(&self) -> bool {
        #[cfg(feature = "fq")]
        if let Some(flows) = &self.flows {
            return flows.has_tiers();
        }
        false
    }

    /// Whether a packet that finds no other may go to [`Queueing::enqueue_single`].
    #[cfg(feature = "tree")]
    pub fn can_skip_flows(&self) -> bool {
        self.flows
            .as_ref()
            .is_none_or(|flows| !flows.counts_parts())
    }

    /// Queues or drops a packet that needs no flow's leaf: there are none, or it finds no other and so will go first.
    #[cfg(feature = "tree")]
    #[inline(always)]
    pub fn enqueue_single<Q: Conntrack>(
        &mut self,
        packet: Q::Packet,
        now: Nanos,
        mut fifos: Fifos<&mut Q>,
    ) {
        if self.is_plain {
            return self.single.enqueue_plain(packet, None, now, fifos);
        }
        self.single.enqueue(packet, None, now, &mut fifos);
        self.has_lone = !fifos.is_empty();
    }

    /// As [`Queueing::fq`], which first takes over any lone packet.
    #[cfg(feature = "fq")]
    #[inline]
    fn fq_with_all<'a>(
        &'a mut self,
        leaves: &'a mut Leaves<P>,
        now: Nanos,
        fifos: &Fifos<&impl Queues>,
    ) -> Option<Fq<'a, P>> {
        let dualq = self.take_lone().then(|| self.single.dualq.clone());
        let mut fq = self.fq(leaves)?;
        if let Some(dualq) = dualq {
            fq.inherit(dualq, now, fifos);
        }
        Some(fq)
    }

    #[inline]
    fn take_lone(&mut self) -> bool {
        cfg!(feature = "tree") && core::mem::take(&mut self.has_lone)
    }

    /// How many flows have packets, with all in a single DualQ as one.
    pub fn busy_flows(&self, fifos: &Fifos<&impl Queues>) -> u16 {
        #[cfg(feature = "fq")]
        if let (Some(flows), false) = (&self.flows, self.has_lone) {
            return flows.busy_leaves();
        }
        (!fifos.is_empty()).into()
    }

    /// The bytes in L.
    pub fn l_backlog(&self, fifos: &Fifos<&impl Queues>) -> Bytes {
        #[cfg(feature = "fq")]
        if let (Some(flows), false) = (&self.flows, self.has_lone) {
            return flows.l_backlog();
        }
        fifos.byt(Queue::L)
    }

    /// Queues or drops a packet. A filter may have put it in a `class`, and its `priority` can name a tier.
    pub fn enqueue<Q: Conntrack>(
        &mut self,
        leaves: &mut Leaves<P>,
        packet: Q::Packet,
        class: Option<Class>,
        priority: Option<u16>,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) {
        #[cfg(feature = "fq")]
        if let Some(mut fq) = self.fq_with_all(leaves, now, &fifos.as_ref()) {
            return fq.enqueue(packet, class, priority, now, fifos.queues);
        }
        self.single.enqueue(packet, class, now, fifos);
    }

    /// Takes the next packet to send. A parent that serves L early gives the wait that this spares.
    pub fn dequeue<Q: Dequeue>(
        &mut self,
        leaves: &mut Leaves<P>,
        virtual_delay: Option<Nanos>,
        now: Nanos,
        fifos: &mut Fifos<&mut Q>,
    ) -> Option<Q::Packet> {
        #[cfg(feature = "fq")]
        if let (false, Some(mut fq)) = (self.take_lone(), self.fq(leaves)) {
            return fq.dequeue(virtual_delay, now, fifos.queues);
        }
        self.single.dequeue(virtual_delay, now, fifos)
    }

    /// Brings the controllers up to date, for a dump or a change. The owner holds `qlen` packets.
    pub fn update(
        &mut self,
        leaves: &mut Leaves<P>,
        qlen: u32,
        now: Nanos,
        fifos: &Fifos<&impl Queues>,
    ) {
        self.single.aqm.note_qlen(qlen, now);
        #[cfg(feature = "fq")]
        if let Some(mut fq) = self.fq_with_all(leaves, now, fifos) {
            return fq.update_all(now, fifos.queues);
        }
        self.single.update(now, fifos);
    }

    /// Drops packets until the limits hold, as after they were lowered.
    pub fn trim(
        &mut self,
        leaves: &mut Leaves<P>,
        now: Nanos,
        fifos: &mut Fifos<&mut impl Dequeue>,
    ) {
        #[cfg(feature = "fq")]
        if let Some(mut fq) = self.fq_with_all(leaves, now, &fifos.as_ref()) {
            return fq.trim(now, fifos.queues);
        }
        self.single.trim(now, fifos);
    }

    /// Forgets all but the settings and [`Aqm::counters`]. Any pool must have been cleared.
    pub fn reset(&mut self, leaves: &mut Leaves<P>, now: Nanos) {
        let Single { dualq, aqm } = &mut self.single;
        dualq.reset(&aqm.params, now);
        aqm.reset();
        self.has_lone = false;
        #[cfg(feature = "fq")]
        if let Some(mut fq) = self.fq(leaves) {
            fq.reset(now);
        }
    }
}
