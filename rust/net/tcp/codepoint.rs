// SPDX-License-Identifier: GPL-2.0

//! Makes a congestion control's packets ECT(1).
//!
//! The kernel sends ECT(0) once the handshake is over, whatever a congestion control asks for. So a
//! netfilter hook in each network namespace changes that, before any firewall sees the packet.

use super::bindings as c;
use super::Registered;
use core::mem::MaybeUninit;
use kernel::ffi::{c_int, c_uint, c_void};

/// # Safety
///
/// Must be called as a netfilter hook at `LOCAL_OUT`.
unsafe extern "C" fn hook<T: Registered>(
    _: *mut c_void,
    skb: *mut c::sk_buff,
    state: *const c::nf_hook_state,
) -> c_uint {
    // SAFETY: The state is valid, and its socket is null or the one that is sending. That is read as
    // TCP's only if it is. TCP builds the headers of each packet anew, so they are ours to change.
    unsafe {
        let sk = *c::hook_socket(state.cast_mut());
        if !sk.is_null()
            && c::rust_tcp_is_connection(sk)
            && c::icsk_ca_ops(sk).read_volatile() == T::vtable().scalable()
            && c::rust_tcp_has_accecn(sk)
        {
            c::rust_tcp_set_ect1(skb);
        }
    }
    c::RUST_ACCEPT
}

/// # Safety
///
/// Must be called as the `init` of what [`operations`] made.
unsafe extern "C" fn join<T: Registered>(namespace: *mut c::net) -> c_int {
    // SAFETY: The hook's table was written before this was registered, and lasts as long as the module.
    unsafe { c::nf_register_net_hook(namespace, T::vtable().hook()) }
}

/// # Safety
///
/// Must be called as its `exit`.
unsafe extern "C" fn leave<T: Registered>(namespace: *mut c::net) {
    // SAFETY: `join` has succeeded for this namespace.
    unsafe { c::nf_unregister_net_hook(namespace, T::vtable().hook()) };
}

/// The hook's table, and the one that puts it in each namespace.
pub(super) fn operations<T: Registered>() -> (
    MaybeUninit<c::nf_hook_ops>,
    MaybeUninit<c::pernet_operations>,
) {
    let (mut of_hook, mut of_namespaces) = (MaybeUninit::zeroed(), MaybeUninit::zeroed());
    // SAFETY: These are fields of the two locals.
    unsafe {
        c::hook_function(of_hook.as_mut_ptr()).write(hook::<T>);
        c::hook_family(of_hook.as_mut_ptr()).write(c::RUST_BOTH_FAMILIES as u8);
        c::hook_place(of_hook.as_mut_ptr()).write(c::RUST_LOCAL_OUT);
        c::hook_priority(of_hook.as_mut_ptr()).write(i32::MIN);
        c::pernet_init(of_namespaces.as_mut_ptr()).write(join::<T>);
        c::pernet_exit(of_namespaces.as_mut_ptr()).write(leave::<T>);
    }
    (of_hook, of_namespaces)
}
