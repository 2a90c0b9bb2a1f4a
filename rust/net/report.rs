// SPDX-License-Identifier: GPL-2.0

//! Unprompted messages to `tc monitor`, sent from a work item.

use super::bindings as c;
use super::dump::{self, put};
use super::instance::Instance;
use super::{Accounted, Ops};
use core::ffi::CStr;
use core::mem::MaybeUninit;
use kernel::error::Result;

/// No instance reports more often, whatever its traffic or settings.
const PERIOD_MS: u32 = 1000;
const RETRY_MS: u32 = 100;

/// `work` comes first, so that a pointer to it is one to the whole.
#[repr(C)]
pub(super) struct Reporter {
    work: c::delayed_work,
    sch: *mut c::Qdisc,
}

impl Instance {
    /// # Safety
    ///
    /// Must be called from `init`, on a live instance of `T`.
    pub(super) unsafe fn prepare_reports<T: Ops>(self) -> Result {
        if T::REPORTS {
            let memory = Accounted::new(MaybeUninit::<Reporter>::zeroed())?;
            let reporter = memory.as_ptr().cast::<Reporter>();
            // SAFETY: The memory is ours and does not move. Nothing else reaches the qdisc yet.
            unsafe {
                (*reporter).sch = self.sch();
                c::rust_net_init_work(reporter.cast(), Some(run::<T>));
                (*self.common()).reporter = Some(memory);
            }
        }
        Ok(())
    }

    fn work(self) -> Option<*mut c::delayed_work> {
        // SAFETY: Only `init` and `destroy` write the field, while the instance is not live.
        unsafe { (*self.common()).reporter.as_ref() }.map(|reporter| reporter.as_ptr().cast())
    }

    pub(super) fn request_report(self) {
        if let Some(work) = self.work() {
            // SAFETY: The work is initialised, and is cancelled before it is freed.
            unsafe { c::rust_net_schedule_work(work, PERIOD_MS) };
        }
    }

    /// # Safety
    ///
    /// Must be called from `destroy`.
    pub(super) unsafe fn stop_reports(self) {
        if let Some(work) = self.work() {
            // SAFETY: The work is initialised and never waits for the RTNL that we hold. Once
            // this returns it is neither running nor queued, and nothing can queue it again.
            unsafe {
                c::cancel_delayed_work_sync(work);
                (*self.common()).reporter = None;
            }
        }
    }
}

/// # Safety
///
/// Must be called as the work of a live instance of `T`.
unsafe extern "C" fn run<T: Ops>(work: *mut c::work_struct) {
    // SAFETY: `work` starts a `Reporter`, and `destroy` waits for us before it frees that or the
    // qdisc. It waits with the RTNL held, so we only try for it; having it is what `locked` and
    // `send` need.
    unsafe {
        if c::rtnl_trylock() == 0 {
            return c::rust_net_schedule_work(work.cast(), RETRY_MS);
        }
        let instance = Instance::new((*work.cast::<Reporter>()).sch);
        let report = instance.locked(|state: &mut T, queues| state.report(queues));
        if let Some(text) = report.message {
            send::<T>(instance, text);
        }
        if report.again {
            instance.request_report();
        }
        c::rtnl_unlock();
    }
}

/// Sends `RTM_NEWQDISC` to the `tc` group. Without memory it is lost; the counters remain.
///
/// # Safety
///
/// As for [`Instance::locked`].
unsafe fn send<T: Ops>(instance: Instance, text: &CStr) {
    let sch = instance.sch();
    // SAFETY: The message is ours until `rtnl_notify` takes it or it is freed. `nlmsg_put`
    // returns null, or a header with room for a `tcmsg` after it. The caller vouches for the
    // qdisc and the locks.
    unsafe {
        let message = c::rust_net_nlmsg_new(2 * dump::ROOM + 256);
        if message.is_null() {
            return;
        }
        let header = c::rust_net_nlmsg_put(message);
        if header.is_null()
            || put(message, c::RUST_TCA_KIND, T::NAME.to_bytes_with_nul()) < 0
            || dump::options::<T>(sch, message) < 0
            || dump::bare_stats::<T>(sch, message) < 0
            || put(message, c::RUST_TCA_EXT_WARN_MSG, text.to_bytes_with_nul()) < 0
        {
            return c::rust_net_free_skb(message);
        }
        header.add(1).cast::<c::tcmsg>().write(c::tcmsg {
            tcm_ifindex: *c::dev_ifindex(instance.device()),
            tcm_handle: instance.handle(),
            tcm_parent: *c::sch_parent(sch),
            tcm_info: 1,
            ..Default::default()
        });
        c::rust_net_nlmsg_end(message, header);
        c::rust_net_notify(message, sch);
    }
}
