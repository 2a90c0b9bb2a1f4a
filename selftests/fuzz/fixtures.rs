// SPDX-License-Identifier: GPL-2.0

//! The property tests' host.

#[path = "../../rust/tests/host.rs"]
pub mod host;
#[path = "../../rust/tests/rig.rs"]
pub mod rig;
