// SPDX-License-Identifier: GPL-2.0

//! A safe API for writing a qdisc.
//!
//! Implement [`Ops`], and name it in [`module_qdisc!`]. The packets live in [`Queues`], which
//! keeps every count that the kernel and the parent qdiscs rely on, so that a qdisc's own code
//! only decides.
//!
//! As in the `kernel` crate, some rules are beyond the types: nothing may panic, overflow the stack
//! or sleep under the qdisc lock.
//!
//! C headers: `include/net/sch_generic.h`, `include/net/pkt_sched.h`.
//!
//! # Accounting
//!
//! Only the ledger behind [`Queues`] changes a length, a backlog or the memory count, and after each
//! callback the parents are told the difference once. Three rules keep a parent from deactivating a
//! class that has packets, or stalling:
//!
//! - An outgoing or peeked packet still counts as held when the parents are told of drops.
//! - The packet that empties a qdisc in `dequeue` is reserved, so that nothing can free it. If the
//!   qdisc yields no other, that one is sent.
//! - An arrival that only replaced another packet is not reported as a success, so that a parent's
//!   count does not pass through zero.
//!
//! # Locking
//!
//! "The lock" is the root qdisc's, as `sch_tree_lock` takes it. Outside the data path the instance's
//! own spinlock, `dump_lock`, is taken after it, so dumps need no RTNL.
//!
//! | Callback                     | The kernel holds               | This module adds           | May sleep     |
//! |------------------------------|--------------------------------|----------------------------|---------------|
//! | `enqueue`, `dequeue`, `peek` | The lock                       |                            | No            |
//! | `init`, `change`             | The RTNL                       | The lock, in `lock`        | Outside that  |
//! | Dumps                        | The RTNL, or only RCU          | The lock, while copying    | No            |
//! | `reset`                      | The RTNL; the lock if active   |                            | No            |
//! | `destroy`                    | The RTNL; no packet can arrive |                            | Yes           |
//! | The report, a work item      | Nothing                        | The RTNL, then the lock    | Outside that  |
//! | The watchdog                 | Nothing                        | Nothing: it reschedules    | No            |
//!
//! So a qdisc's state is only ever reached through one `&mut`. Three rules keep that true:
//!
//! - A filter's action can run any code, so nothing is borrowed while filters run.
//! - `destroy` waits for the report with the RTNL held, so the report only tries for the RTNL.
//! - A [`Packet`] is tied to its callback's lifetime, so none can be kept in the state or moved to
//!   another qdisc.

#![deny(clippy::multiple_unsafe_ops_per_block)]

// What a qdisc is made of.
mod account;
mod accounted;
mod bindings;
mod class_stats;
mod fifo;
mod limits;
mod netlink;
mod packet;
mod size_table;
mod skb;
mod system;
mod timer;

// A qdisc, as its own code sees it.
mod control;
mod instance;
mod ledger;
mod ops;
mod phase;
mod queues;

// A qdisc, as the kernel sees it.
mod datapath;
mod dump;
mod filter;
mod lifecycle;
mod registration;

// Extensions.
#[cfg(feature = "tree")]
mod classes;
#[cfg(feature = "tree")]
mod classifier;
#[cfg(feature = "fq")]
mod conntrack;
#[cfg(feature = "fq")]
mod nat;
mod report;
#[cfg(feature = "shared")]
mod shared_words;
#[cfg(feature = "shared")]
mod siblings;

pub use account::Account;
pub use accounted::Accounted;
pub use class_stats::ClassStats;
#[cfg(feature = "tree")]
pub use classifier::{Classifier, ClassifierRegistration, ClassifierVtable, Decision};
pub use control::Control;
pub use fifo::FifoTable;
pub use limits::Limits;
pub use netlink::Requester;
pub use ops::{Ops, Report};
pub use packet::{Packet, Segments};
pub use phase::{Arrival, Departure, DropReason, Maintenance, Phase, Sending};
pub use queues::Queues;
pub(crate) use registration::module_qdisc;
pub use registration::{Registration, Vtable};
#[cfg(feature = "shared")]
pub use shared_words::SharedWords;
pub use skb::SkBuff;
pub use system::{now, random, warn_once, HashKey};
