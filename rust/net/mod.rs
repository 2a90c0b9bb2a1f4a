// SPDX-License-Identifier: GPL-2.0

//! A safe API for writing a qdisc.
//!
//! Implement [`Ops`], and register it in a [`Vtable`]. The packets live in [`Queues`], which
//! keeps every count that the kernel and the parent qdiscs rely on, so that a qdisc's own code
//! only decides.
//!
//! As in the `kernel` crate, two rules are beyond the types: nothing may sleep under the qdisc
//! lock, and a [`Registration`] must be dropped, not leaked, when its module is unloaded.
//!
//! C headers: `include/net/sch_generic.h`, `include/net/pkt_sched.h`.

mod accounted;
mod bindings;
mod control;
mod datapath;
mod dump;
mod filter;
mod instance;
mod ops;
mod packet;
mod queues;
mod registration;
mod report;
mod size_table;
mod system;
#[cfg(with_tcp)]
pub mod tcp;

pub use accounted::Accounted;
pub use control::Control;
pub use ops::{ClassStats, Ops, Report};
pub use packet::Packet;
pub use queues::{
    Arrival, Departure, DropReason, Fifo, Limits, Maintenance, Phase, Queues, Sending,
};
pub use registration::{Registration, Vtable};
pub use system::{now, random, HashKey};
