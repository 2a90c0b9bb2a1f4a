// SPDX-License-Identifier: GPL-2.0

//! The callbacks of a qdisc whose classes `tc` can edit. All run without the qdisc lock, and under
//! the RTNL. For `walk` and `dump` the RCU read lock will do.
//!
//! The kernel knows a class by a number of our choice, which is its minor number.

use super::bindings as c;
use super::control::payload;
use super::dump::{class_after, put, snapshot};
use super::instance::Instance;
use super::{Control, Ops};
use kernel::ffi::{c_int, c_ulong};

/// `TC_H_ROOT`.
const TOP: u32 = u32::MAX;

/// # Safety
///
/// Must be called as the class `find` of a live instance of `T` that has neither `tcf_block` nor
/// `qlen_notify`. Those are what the kernel would call it for without the RTNL.
pub(super) unsafe extern "C" fn find<T: Ops>(sch: *mut c::Qdisc, classid: u32) -> c_ulong {
    let minor = classid as u16;
    // SAFETY: The RTNL is held, and the qdisc lock is not.
    let exists = unsafe { Instance::new(sch).locked(|state: &mut T, _| state.has_class(minor)) };
    if exists {
        minor.into()
    } else {
        0
    }
}

/// # Safety
///
/// Must be called as the class `change` of a live instance of `T`.
pub(super) unsafe extern "C" fn change<T: Ops>(
    sch: *mut c::Qdisc,
    classid: u32,
    parent: u32,
    attributes: *mut *mut c::nlattr,
    class: *mut c_ulong,
    extack: *mut c::netlink_ext_ack,
) -> c_int {
    let minor = classid as u16;
    let parent = match parent {
        0 => None,
        TOP => Some(0),
        _ => Some(parent as u16),
    };
    // SAFETY: The kernel passes an array with a place for each `TCA_*`, parsed from the request.
    let options = unsafe { payload(*attributes.add(c::RUST_TCA_OPTIONS as usize)) };
    // SAFETY: `class` is ours to write. The kernel reads it only after a success.
    unsafe { class.write(minor.into()) };
    // SAFETY: The RTNL is held, and `extack` is the request's.
    unsafe {
        Control::run(sch, extack, |qdisc| {
            T::change_class(qdisc, minor, parent, options)
        })
    }
}

/// # Safety
///
/// Must be called as the class `delete` of a live instance of `T`.
pub(super) unsafe extern "C" fn delete<T: Ops>(
    sch: *mut c::Qdisc,
    class: c_ulong,
    extack: *mut c::netlink_ext_ack,
) -> c_int {
    // SAFETY: The RTNL is held, and `extack` is the request's.
    unsafe { Control::run(sch, extack, |qdisc| T::delete_class(qdisc, class as u16)) }
}

/// The walker's count is a minor number here, so that a long dump goes on where it stopped.
///
/// # Safety
///
/// Must be called as the class `walk` of a live instance of `T`.
pub(super) unsafe extern "C" fn walk<T: Ops>(sch: *mut c::Qdisc, walker: *mut c::qdisc_walker) {
    // SAFETY: The walker is valid and ours.
    let c::qdisc_walker {
        stop: 0,
        skip,
        fn_: Some(visit),
        ..
    } = (unsafe { *walker })
    else {
        return;
    };
    let mut after = u16::try_from(skip).unwrap_or(u16::MAX);
    // SAFETY: This is a `walk` of an instance of `T`.
    while let Some(minor) = unsafe { class_after::<T>(sch, after) } {
        // SAFETY: The walker is valid and ours, and its function takes a class of this qdisc.
        unsafe {
            if visit(sch, minor.into(), walker) < 0 {
                (*walker).stop = 1;
                break;
            }
        }
        after = minor;
    }
    // SAFETY: The walker is valid and ours.
    unsafe { (*walker).count = after.into() };
}

/// # Safety
///
/// Must be called as the class `dump` of a live instance of `T`.
pub(super) unsafe extern "C" fn dump<T: Ops>(
    sch: *mut c::Qdisc,
    class: c_ulong,
    message: *mut c::sk_buff,
    header: *mut c::tcmsg,
) -> c_int {
    let (minor, mut parent) = (class as u16, 0);
    let fill = |state: &mut T, _: &super::Queues<'_, _>, out: &mut [u8]| {
        parent = state.parent_of(minor);
        state.dump_class(minor, out)
    };
    // SAFETY: The RTNL or the RCU read lock is held, the qdisc lock is not, and the message is being built.
    let status =
        unsafe { snapshot::<T>(sch, fill, |bytes| put(message, c::RUST_TCA_OPTIONS, bytes)) };
    // SAFETY: The header is that of the message, where the kernel has put the qdisc's handle.
    let header = unsafe { &mut *header };
    header.tcm_parent = if parent == 0 {
        TOP
    } else {
        header.tcm_handle | u32::from(parent)
    };
    header.tcm_handle |= u32::from(minor);
    status
}
