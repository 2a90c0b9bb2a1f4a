// SPDX-License-Identifier: GPL-2.0

// The modules of `rust/` as part of a kernel module's crate, which includes this file. Each
// kernel module uses only some of what they offer.

#[allow(dead_code, unreachable_pub)]
#[path = "aqm/mod.rs"]
mod aqm;
#[allow(dead_code, unreachable_pub)]
#[path = "control/mod.rs"]
mod control;
#[allow(dead_code, unreachable_pub)]
#[path = "glue.rs"]
mod glue;
#[allow(dead_code, unreachable_pub, unused_imports, unsafe_code)]
#[path = "net/mod.rs"]
mod net;
#[allow(dead_code, unreachable_pub)]
#[path = "uapi/mod.rs"]
mod uapi;
