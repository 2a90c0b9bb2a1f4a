// SPDX-License-Identifier: GPL-2.0

//! Registers a qdisc, takes two seconds, and then fails to load.

include!("rust/kernel.rs");

use kernel::prelude::*;
use net::{Arrival, Control, Limits, Ops, Packet, Queues, Registration, Sending, Vtable};

module! {
    type: LateModule,
    name: "sch_late",
    description: "A module whose init fails, for testing rust/net",
    license: "GPL",
}

struct LateModule;

impl kernel::Module for LateModule {
    fn init(module: &'static ThisModule) -> Result<Self> {
        static VTABLE: Vtable = Vtable::new();
        #[allow(unsafe_code)]
        // SAFETY: The table is this module's, and the result is dropped as `init` fails.
        let _registration: Registration = unsafe { VTABLE.register::<Late>(module) }?;
        kernel::time::delay::fsleep(kernel::time::Delta::from_millis(2000));
        Err(ENODEV)
    }
}

struct Late;

impl Ops for Late {
    const NAME: &'static core::ffi::CStr = c"late";
    const MAX_MINOR: u16 = 0;

    fn new(memory: u32) -> Result<(Self, Limits)> {
        Ok((Self, Limits { packets: 1, memory }))
    }

    fn change(_: &mut Control<'_, Self>, _: &[u8]) -> Result {
        Ok(())
    }

    fn enqueue<'a>(&mut self, _: Packet<'a>, _: Option<u16>, _: u64, _: &mut Queues<'a, Arrival>) {}

    fn dequeue<'a>(&mut self, _: u64, _: &mut Queues<'a, Sending>) -> Option<Packet<'a>> {
        None
    }
}
