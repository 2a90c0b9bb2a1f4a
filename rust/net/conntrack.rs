// SPDX-License-Identifier: GPL-2.0

//! Asks connection tracking for the address that NAT has hidden.
//!
//! The kernel answers through a hook, so the module does not depend on `nf_conntrack`. While that
//! is not loaded, or not configured, nothing is found. An instance that has looked a connection up
//! keeps it loaded.

use super::bindings as c;
use super::{Arrival, Packet, Queues};
use core::mem::MaybeUninit;
use core::net::{IpAddr, Ipv6Addr};
use core::ptr::{self, NonNull};
use kernel::alloc::AllocError;

/// An IPv4 header without options, and the eight bytes after it.
pub const PROBE_LENGTH: usize = 28;

/// The hook takes only an `sk_buff`, and so a question is written into this one.
///
/// # Invariants
///
/// It is valid, ours alone and never sent, and holds [`PROBE_LENGTH`] linear bytes, at which its
/// network header starts.
#[repr(transparent)] // So that zeroes are `None` in an `Option`.
pub(super) struct Probe(NonNull<c::sk_buff>);

impl Probe {
    /// May sleep.
    pub(super) fn new() -> Result<Self, AllocError> {
        // SAFETY: It has no preconditions, but that we may sleep.
        let skb = unsafe { c::rust_net_alloc_skb(PROBE_LENGTH as u32) };
        let skb = NonNull::new(skb).ok_or(AllocError)?;
        // SAFETY: It is new and has that much room. Its data starts at its head, which is also
        // where a new network header lies.
        unsafe { c::skb_put(skb.as_ptr(), PROBE_LENGTH as u32) };
        // INVARIANT: As just said.
        Ok(Self(skb))
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it is ours to free.
        unsafe { c::rust_net_consume_skb(self.0.as_ptr()) };
    }
}

/// A reference to `nf_conntrack`. The kernel's hook is set before that module is ready and cleared
/// only as its table is freed, so the hook alone does not make a lookup safe.
///
/// # Invariants
///
/// If true, the module is live or built in, and we hold a reference to it.
#[repr(transparent)] // So that zeroes are no reference.
pub(super) struct Hold(bool);

impl Hold {
    /// Takes the reference if that is possible by now: a firewall often starts after the qdisc.
    #[inline]
    fn take(&mut self) -> bool {
        // SAFETY: It has no preconditions, and does not sleep.
        // INVARIANT: It returns whether it took a reference.
        self.0 = self.0 || unsafe { c::rust_net_conntrack_get() };
        self.0
    }

    pub(super) fn release(&mut self) {
        if core::mem::take(&mut self.0) {
            // SAFETY: By the invariant, we held one.
            unsafe { c::rust_net_conntrack_put() };
        }
    }
}

/// The source of the tuple that connection tracking gives for `skb`.
///
/// # Safety
///
/// `skb` must be valid. It must be tracked, or else name a valid device while a [`Hold`] is taken.
#[inline]
unsafe fn source(skb: *mut c::sk_buff) -> Option<IpAddr> {
    let mut tuple = MaybeUninit::<c::nf_conntrack_tuple>::zeroed();
    let tuple = tuple.as_mut_ptr();
    // SAFETY: The caller vouches for `skb`. The tuple is ours, and any bits make its fields.
    let (family, address) = unsafe {
        c::rust_net_conntrack_tuple(tuple, skb).then_some(())?;
        (*c::tuple_family(tuple), *c::tuple_source(tuple))
    };
    match (u32::from(family), address) {
        (c::RUST_IPV4, [a, b, c, d, ..]) => Some([a, b, c, d].into()),
        (c::RUST_IPV6, _) => Some(Ipv6Addr::from(address).into()),
        _ => None,
    }
}

impl Packet<'_> {
    /// The source that it had before any NAT, if it still carries its connection.
    #[inline]
    pub fn original_source(&self) -> Option<IpAddr> {
        let skb = self.as_ptr();
        // SAFETY: The `sk_buff` is valid, and is tracked when `source` is called.
        unsafe { c::rust_net_skb_is_tracked(skb).then(|| source(skb))? }
    }
}

impl Queues<'_, Arrival> {
    /// Where NAT would deliver a packet that came in with these headers, if it belongs to a
    /// connection of the default zone. Needs [`Control::enable_conntrack`].
    ///
    /// [`Control::enable_conntrack`]: super::Control::enable_conntrack
    #[inline]
    pub fn translated_destination(&mut self, headers: &[u8; PROBE_LENGTH]) -> Option<IpAddr> {
        // SAFETY: The qdisc lock is held, which makes the probe and the hold ours. The probe has
        // room for the headers, the device outlives the call, and the hold is taken before it.
        unsafe {
            let common = self.instance.common();
            let skb = (*common).probe.as_ref()?.0.as_ptr();
            (*common).conntrack.take().then_some(())?;
            c::skb_data(skb)
                .read()
                .cast::<[u8; PROBE_LENGTH]>()
                .write(*headers);
            *c::skb_dev(skb) = self.instance.device();
            // For a packet that is not tracked yet, the answer is the other direction's tuple.
            let found = source(skb);
            *c::skb_dev(skb) = ptr::null_mut();
            found
        }
    }
}
