// SPDX-License-Identifier: GPL-2.0

//! Decides which leaf sends next, and when. It knows bytes and times, and nothing of ECN.
//!
//! ```text
//! root ─┬─ host ─┬─ leaf          The shaper says when the root may send.
//!       │        ├─ leaf          Each node serves its children in deficit round robin (`tree.rs`),
//!       │        └─ pool ─ leaf   though a leaf can go ahead of its turn (`ahead.rs`).
//!       ├─ host ─── leaf          Nodes and leaves come from bounded tables, and a pool takes
//!       └─ pool ─── leaf          what finds no place of its own (`placement.rs`).
//! ```
//!
//! With tiers, each is such a root, below one more.

#![forbid(unsafe_code)]

pub mod ahead;
mod directory;
pub mod placement;
pub mod shaper;
mod shared_link;
pub mod tree;
