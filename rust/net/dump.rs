// SPDX-License-Identifier: GPL-2.0

//! The callbacks that show a qdisc and its classes.
//!
//! They take the qdisc lock, so that the figures of one dump belong together. Today the kernel holds the RTNL
//! for them. They neither sleep nor rely on it, as netdev has proposed to hold only the RCU read lock.

use super::bindings as c;
use super::instance::Instance;
use super::{Accounted, Maintenance, Ops, Queues};
use core::mem::MaybeUninit;
use core::{iter, ptr};
use kernel::ffi::{c_int, c_ulong};

/// The most that a qdisc can write as options, or as statistics. The kernel sends statistics
/// twice, and fails the dump if the whole does not fit in a page.
pub(super) const ROOM: usize = 1536;

pub(super) const FAILED: c_int = -1;

/// Has `fill` write under the lock, and hands the bytes to `deliver` outside it.
///
/// # Safety
///
/// As for [`Instance::inspected`].
pub(super) unsafe fn snapshot<T: Ops>(
    sch: *mut c::Qdisc,
    fill: impl FnOnce(&mut T, &Queues<'_, Maintenance>, &mut [u8]) -> Option<usize>,
    deliver: impl FnOnce(&mut [u8]) -> c_int,
) -> c_int {
    let Some(mut buffer) = Accounted::scratch(ROOM) else {
        return FAILED;
    };
    // SAFETY: The caller vouches for it.
    match unsafe { Instance::new(sch).inspected(|state, queues| fill(state, queues, &mut buffer)) }
    {
        Some(length) => length
            .and_then(|length| buffer.get_mut(..length))
            .map_or(FAILED, deliver),
        // The kernel would take a failure for a full message, and ask again.
        None => 0,
    }
}

/// Appends one attribute to a netlink message.
///
/// # Safety
///
/// `message` must be one that the caller is building.
pub(super) unsafe fn put(message: *mut c::sk_buff, kind: u32, payload: &[u8]) -> c_int {
    let Ok(length) = u16::try_from(payload.len()) else {
        return FAILED;
    };
    // SAFETY: `nla_put` checks for room, and reads `length` bytes.
    unsafe {
        c::nla_put(
            message,
            kind as c_int,
            length.into(),
            payload.as_ptr().cast(),
        )
    }
}

/// # Safety
///
/// `sch` must be as for [`Instance::inspected`], and `message` the caller's to build.
pub(super) unsafe extern "C" fn options<T: Ops>(
    sch: *mut c::Qdisc,
    message: *mut c::sk_buff,
) -> c_int {
    // SAFETY: The caller vouches for both calls.
    unsafe {
        snapshot::<T>(
            sch,
            |state, queues, out| {
                state.before_dump(queues);
                state.dump(queues.limits(), out)
            },
            |bytes| put(message, c::RUST_TCA_OPTIONS, bytes),
        )
    }
}

/// Appends the statistics as an attribute of their own.
///
/// # Safety
///
/// As for [`options`].
pub(super) unsafe fn bare_stats<T: Ops>(sch: *mut c::Qdisc, message: *mut c::sk_buff) -> c_int {
    // SAFETY: The caller vouches for both calls.
    unsafe {
        snapshot::<T>(
            sch,
            |state, queues, out| state.dump_stats(None, queues, out),
            |bytes| put(message, c::RUST_TCA_XSTATS, bytes),
        )
    }
}

/// # Safety
///
/// `sch` must be as for [`Instance::inspected`], and `dump` a dump in progress.
unsafe fn own_stats<T: Ops>(
    sch: *mut c::Qdisc,
    class: Option<u16>,
    dump: *mut c::gnet_dump,
) -> c_int {
    // SAFETY: The caller vouches for all three calls. The length is at most `ROOM`. The dump is
    // ours until we return, and without `compat_xstats` the kernel makes no second copy.
    unsafe {
        snapshot::<T>(
            sch,
            |state, queues, out| state.dump_stats(class, queues, out),
            |bytes| {
                let copies = copies_that_fit(*c::dump_skb(dump), bytes.len());
                if copies < 2 {
                    *c::dump_compat_xstats(dump) = 0;
                }
                match copies {
                    0 => 0,
                    _ => c::gnet_stats_copy_app(
                        dump,
                        bytes.as_mut_ptr().cast(),
                        bytes.len() as c_int,
                    ),
                }
            },
        )
    }
}

/// How many of the kernel's two copies of the statistics a message can have.
///
/// A notification has one page, for both the old and the new qdisc of a replacement, and is lost if
/// they do not fit. So the old one keeps to half of it, and the new one to what is left. The copy that
/// is left out first is `TCA_XSTATS`, which `tc` does not need. A dump needs none of this: it goes on in another buffer.
///
/// # Safety
///
/// `message` must be one that the kernel is building, with a netlink header at its start.
unsafe fn copies_that_fit(message: *mut c::sk_buff, length: usize) -> usize {
    /// For the attributes' headers, the common statistics and a warning's text.
    const REST: usize = 256;
    // SAFETY: The caller vouches for it.
    let (first, used, free) = unsafe {
        let first = c::skb_data(message).read().cast::<c::nlmsghdr>().read();
        (
            first,
            *c::skb_len(message) as usize,
            c::rust_net_skb_tailroom(message) as usize,
        )
    };
    if u32::from(first.nlmsg_flags) & c::RUST_NLM_F_MULTI != 0 {
        return 2;
    }
    // A message's length is set only when it is finished.
    const UNFINISHED: usize = size_of::<c::nlmsghdr>() + size_of::<c::tcmsg>();
    let is_first = first.nlmsg_len as usize == UNFINISHED;
    let room = match is_first && u32::from(first.nlmsg_type) == c::RUST_RTM_DELQDISC {
        true => (used.wrapping_add(free) / 2).saturating_sub(used),
        false => free,
    };
    room.saturating_sub(REST).checked_div(length).unwrap_or(2)
}

/// # Safety
///
/// Must be called as the `dump_stats` of a live instance of `T`.
pub(super) unsafe extern "C" fn stats<T: Ops>(
    sch: *mut c::Qdisc,
    dump: *mut c::gnet_dump,
) -> c_int {
    // SAFETY: The kernel holds the RTNL or the RCU read lock, and has begun the dump.
    unsafe { own_stats::<T>(sch, None, dump) }
}

/// The next class that the qdisc names.
///
/// # Safety
///
/// Must be called from the class `walk` of a live instance of `T`.
pub(super) unsafe fn class_after<T: Ops>(sch: *mut c::Qdisc, after: u16) -> Option<u16> {
    // SAFETY: The kernel holds the RTNL or the RCU read lock, and not the qdisc lock.
    let next = unsafe { Instance::new(sch).inspected(|state: &mut T, _| state.next_class(after)) };
    next.flatten().filter(|&minor| minor > after)
}

/// # Safety
///
/// Must be called as the class `walk` of a live instance of `T`.
pub(super) unsafe extern "C" fn walk<T: Ops>(sch: *mut c::Qdisc, walker: *mut c::qdisc_walker) {
    let next = |after: u16| {
        // SAFETY: This is a `walk` of an instance of `T`.
        unsafe { class_after::<T>(sch, after) }
    };
    let further = iter::successors(Some(0), |&after| next(after)).skip(1);
    for minor in T::CLASSES.iter().copied().chain(further) {
        // SAFETY: The walker is valid and ours, and its function takes a class of this qdisc.
        unsafe {
            let (0, Some(visit)) = ((*walker).stop, (*walker).fn_) else {
                return;
            };
            if (*walker).count >= (*walker).skip && visit(sch, minor.into(), walker) < 0 {
                (*walker).stop = 1;
                return;
            }
            (*walker).count = (*walker).count.wrapping_add(1);
        }
    }
}

/// # Safety
///
/// Must be called as the class `dump` of an instance of ours.
pub(super) unsafe extern "C" fn class(
    _: *mut c::Qdisc,
    minor: c_ulong,
    _: *mut c::sk_buff,
    header: *mut c::tcmsg,
) -> c_int {
    // SAFETY: The header is that of the message being built.
    unsafe { (*header).tcm_handle |= u32::from(minor as u16) };
    0
}

/// # Safety
///
/// Must be called as the class `dump_stats` of a live instance of `T`.
pub(super) unsafe extern "C" fn class_stats<T: Ops>(
    sch: *mut c::Qdisc,
    minor: c_ulong,
    dump: *mut c::gnet_dump,
) -> c_int {
    let minor = minor as u16;
    // SAFETY: The kernel holds the RTNL or the RCU read lock, and not the qdisc lock.
    let stats = unsafe {
        Instance::new(sch).inspected(|state: &mut T, queues| state.class_stats(minor, queues))
    }
    .unwrap_or_default();
    let mut queue = c::gnet_stats_queue {
        backlog: stats.backlog,
        drops: stats.drops,
        overlimits: stats.overlimits,
        ..Default::default()
    };
    let mut basic = MaybeUninit::<c::gnet_stats_basic_sync>::zeroed();
    let basic = basic.as_mut_ptr();
    // SAFETY: `basic` and `queue` are ours and outlive the calls, and the dump has begun.
    unsafe {
        c::gnet_stats_basic_sync_init(basic);
        *c::bstats_bytes(basic) = stats.sent_bytes;
        *c::bstats_packets(basic) = stats.sent_packets;
        if c::gnet_stats_copy_basic(dump, ptr::null_mut(), basic, false) < 0
            || c::gnet_stats_copy_queue(dump, ptr::null_mut(), &raw mut queue, stats.length) < 0
        {
            return FAILED;
        }
        own_stats::<T>(sch, Some(minor), dump)
    }
}
