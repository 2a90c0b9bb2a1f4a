// SPDX-License-Identifier: GPL-2.0

// The parts of `rust/` that any kernel module's crate gets by including this file. They are
// libraries, of which each module uses only some. A module names its own parts itself, and in
// those the compiler finds dead code.

#[allow(dead_code, unreachable_pub)]
#[path = "common/mod.rs"]
mod common;
#[allow(dead_code, unreachable_pub)]
#[path = "glue.rs"]
mod glue;
#[allow(dead_code, unreachable_pub, unused_imports, unsafe_code)]
#[path = "net/mod.rs"]
mod net;
#[allow(dead_code, unreachable_pub)]
#[path = "uapi/mod.rs"]
mod uapi;
