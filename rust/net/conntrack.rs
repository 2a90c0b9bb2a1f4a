// SPDX-License-Identifier: GPL-2.0

//! Asks connection tracking for the address that NAT has hidden, and for a connection's mark.
//!
//! The kernel answers through a hook and a symbol that is found at run time, so the module does not
//! depend on `nf_conntrack`. While that is not loaded, or not configured, nothing is found.

use super::bindings as c;
use super::packet::Packet;
use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::net::{IpAddr, Ipv6Addr};
use core::ptr::{self, NonNull};
use kernel::alloc::AllocError;

/// An IPv4 header without options, and the eight bytes after it.
pub(super) type Headers = [u8; 28];

/// An address, and a port in network order.
pub(super) type Endpoint = (IpAddr, [u8; 2]);

/// What it takes to look up the connection of a packet that is not tracked yet.
///
/// # Invariants
///
/// - `skb` is valid, ours alone and never sent. It holds [`Headers`] linearly, from its network header on.
/// - If there is a `find_get`, it is `nf_conntrack_find_get`. Its module is live or built in, and we hold a reference to it.
pub(super) struct Lookup {
    /// The hook takes only an `sk_buff`, so each question is written into this one.
    skb: NonNull<c::sk_buff>,
    /// The hook is set before `nf_conntrack` is ready and cleared only as its table is freed, so the
    /// hook alone does not make a lookup safe.
    find_get: Option<NonNull<c_void>>,
}

impl Lookup {
    /// May sleep.
    pub(super) fn new() -> Result<Self, AllocError> {
        let length = size_of::<Headers>() as u32;
        // SAFETY: We may sleep.
        let skb = NonNull::new(unsafe { c::rust_net_alloc_skb(length) }).ok_or(AllocError)?;
        // SAFETY: The `sk_buff` is new, and has that much room.
        unsafe { c::skb_put(skb.as_ptr(), length) };
        // INVARIANT: A new `sk_buff` has both its data and its network header at its head.
        let find_get = None;
        Ok(Self { skb, find_get })
    }

    /// A firewall often starts after the qdisc, so the reference is taken at the first chance.
    fn hold_module(&mut self) -> Option<NonNull<c_void>> {
        // SAFETY: This may be called in any context.
        let get = || NonNull::new(unsafe { c::rust_net_conntrack_get() });
        // INVARIANT: It returns the function if it took a reference.
        self.find_get = self.find_get.or_else(get);
        self.find_get
    }

    /// The mark of the connection that has this tuple.
    ///
    /// # Safety
    ///
    /// `device` must be valid.
    pub(super) unsafe fn mark(
        &mut self,
        device: *mut c::net_device,
        protocol: u8,
        [from, to]: [Endpoint; 2],
    ) -> Option<u32> {
        let find_get = self.hold_module()?.as_ptr();
        let mut tuple = MaybeUninit::<c::nf_conntrack_tuple>::zeroed();
        let tuple = tuple.as_mut_ptr();
        let family = if from.0.is_ipv4() {
            c::RUST_IPV4
        } else {
            c::RUST_IPV6
        };
        let padded = |address| match address {
            IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
            IpAddr::V6(address) => address.octets(),
        };
        macro_rules! set {
            ($field:ident, $value:expr) => {
                let value = $value;
                // SAFETY: The field lies in the tuple, which is ours.
                unsafe { *c::$field(tuple) = value };
            };
        }
        set!(tuple_family, family as u16);
        set!(tuple_protocol, protocol);
        set!(tuple_source, padded(from.0));
        set!(tuple_source_port, from.1);
        set!(tuple_destination, padded(to.0));
        set!(tuple_destination_port, to.1);
        // SAFETY: By the invariant `find_get` may be called, and the device and the tuple are valid.
        let connection = unsafe { c::rust_net_conntrack_find(find_get, device, tuple) };
        let connection = NonNull::new(connection)?;
        // SAFETY: The look-up took a reference to the connection.
        let mark = unsafe { c::rust_net_connection_mark(connection.as_ptr()) };
        // SAFETY: That reference is ours to give up.
        unsafe { c::rust_net_connection_put(connection.as_ptr()) };
        Some(mark)
    }

    /// The source of the other direction of the connection that `headers` belong to.
    ///
    /// # Safety
    ///
    /// `device` must be valid.
    pub(super) unsafe fn reply_source(
        &mut self,
        device: *mut c::net_device,
        headers: &Headers,
    ) -> Option<IpAddr> {
        self.hold_module()?;
        let skb = self.skb.as_ptr();
        // SAFETY: The `sk_buff` is valid and ours.
        let data = unsafe { *c::skb_data(skb) };
        // SAFETY: Its linear data has room for the headers.
        unsafe { data.cast::<Headers>().write(*headers) };
        // SAFETY: The `sk_buff` is valid and ours.
        let set_device = |device| unsafe { *c::skb_dev(skb) = device };
        set_device(device);
        // SAFETY: The `sk_buff` names a valid device, and we hold `nf_conntrack`.
        let found = unsafe { source(skb) };
        set_device(ptr::null_mut());
        found
    }
}

impl Drop for Lookup {
    fn drop(&mut self) {
        // SAFETY: The `sk_buff` is ours to free.
        unsafe { c::rust_net_consume_skb(self.skb.as_ptr()) };
        if self.find_get.is_some() {
            // SAFETY: We hold a reference.
            unsafe { c::rust_net_conntrack_put() };
        }
    }
}

/// The source of the tuple that connection tracking gives for `skb`.
///
/// # Safety
///
/// `skb` must be valid. It must be tracked, or else name a valid device while `nf_conntrack` is held.
unsafe fn source(skb: *mut c::sk_buff) -> Option<IpAddr> {
    let mut tuple = MaybeUninit::<c::nf_conntrack_tuple>::zeroed();
    let tuple = tuple.as_mut_ptr();
    // SAFETY: The tuple is ours, and the hook finds what it needs in `skb`.
    if !unsafe { c::rust_net_conntrack_tuple(tuple, skb) } {
        return None;
    }
    // SAFETY: The tuple is ours and was zeroed, and any bits make a `u16`.
    let family = unsafe { *c::tuple_family(tuple) };
    // SAFETY: The tuple is ours and was zeroed, and any bits make an address.
    match (u32::from(family), unsafe { *c::tuple_source(tuple) }) {
        (c::RUST_IPV4, [a, b, c, d, ..]) => Some([a, b, c, d].into()),
        (c::RUST_IPV6, address) => Some(Ipv6Addr::from(address).into()),
        _ => None,
    }
}

impl Packet<'_> {
    /// The source that it had before any NAT, if it still carries its connection.
    pub fn original_source(&self) -> Option<IpAddr> {
        self.connection()?;
        // SAFETY: The `sk_buff` is valid and tracked.
        unsafe { source(self.as_ptr()) }
    }

    /// The mark of its connection, if it still carries that.
    pub fn connection_mark(&self) -> Option<u32> {
        let connection = self.connection()?.as_ptr();
        // SAFETY: The `sk_buff` holds a reference to its connection.
        Some(unsafe { c::rust_net_connection_mark(connection) })
    }

    fn connection(&self) -> Option<NonNull<c::nf_conn>> {
        // SAFETY: The `sk_buff` is valid.
        NonNull::new(unsafe { c::rust_net_skb_connection(self.as_ptr()) })
    }
}
