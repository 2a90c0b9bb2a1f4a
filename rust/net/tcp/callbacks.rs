// SPDX-License-Identifier: GPL-2.0

//! The functions of `struct tcp_congestion_ops`.

use super::bindings as c;
use super::socket::{Socket, Unpaced};
use super::{Registered, State};
use kernel::ffi::c_int;

/// The socket's private area. The kernel may call us before `init`, and a route's `congctl` can hand
/// us the area with another congestion control's bytes still in it.
#[repr(C)]
struct Private<T> {
    /// For `ss`, which reads it without the lock: alpha, and above that whether the answer is Classic.
    shown: u32,
    /// [`STARTED`], for the kernel skips `init` if a route replaces what BPF chose while connecting.
    started: u16,
    /// What [`Socket::believes_loss`] said last.
    believed_loss: bool,
    has_timed_out: bool,
    running: (T, Unpaced),
}

/// Arbitrary, but neither of the values that other congestion controls fill their fields with.
const STARTED: u16 = 0x9331;

fn private<T>(sk: *mut c::sock) -> *mut Private<T> {
    const {
        assert!(
            size_of::<Private<T>>() <= c::RUST_SIZE_CA_PRIV as usize
                && align_of::<T>() <= align_of::<u64>()
        )
    };
    sk.wrapping_byte_add(c::RUST_OFFSET_CA_PRIV as usize).cast()
}

/// # Safety
///
/// For `'a`, `sk` must be a locked socket that uses `T`, and no other result of this be in use.
unsafe fn running<'a, T>(sk: *mut c::sock) -> Option<(&'a mut T, Unpaced, Socket<'a>)> {
    // SAFETY: The socket is locked.
    let (private, socket) = (private::<T>(sk), unsafe { Socket::new(sk) });
    // SAFETY: The area is ours under the lock, and any value of this field will do.
    if !socket.is_initialised() || unsafe { (*private).started } != STARTED {
        return None;
    }
    // SAFETY: Those two show that `init` has written the whole area, and nothing else borrows this field.
    let (state, unpaced) = unsafe { &mut (*private).running };
    Some((state, *unpaced, socket))
}

/// # Safety
///
/// This and the next five must be called as the operations of `T`, on a locked socket.
unsafe extern "C" fn init<T: Registered>(sk: *mut c::sock) {
    // SAFETY: The socket is locked.
    let mut socket = unsafe { Socket::new(sk) };
    // Until the peer has answered, nobody knows. `control` then sees the answer.
    if !socket.has_accurate_ecn() && !socket.is_connecting() {
        // SAFETY: Reno's table was written with the one in use.
        return unsafe { socket.fall_back(T::vtable().reno()) };
    }
    let fresh = Private {
        shown: 0,
        started: STARTED,
        believed_loss: false,
        has_timed_out: false,
        running: (
            T::start(socket.window(), socket.now()),
            socket.begin_pacing(),
        ),
    };
    // SAFETY: The area is ours, and large enough.
    unsafe { private::<T>(sk).write(fresh) };
}

/// # Safety
///
/// See [`init`].
unsafe extern "C" fn release<T: Registered>(sk: *mut c::sock) {
    // SAFETY: The socket is locked, or on its way out with no other user, and uses `T`.
    if let Some((_, unpaced, mut socket)) = unsafe { running::<T>(sk) } {
        socket.end_pacing(unpaced);
    }
}

/// # Safety
///
/// See [`init`]. The sample must be valid.
unsafe extern "C" fn control<T: Registered>(
    sk: *mut c::sock,
    _: u32,
    _: c_int,
    sample: *const c::rate_sample,
) {
    // SAFETY: The socket is locked and uses `T`.
    let Some((state, unpaced, mut socket)) = (unsafe { running::<T>(sk) }) else {
        return;
    };
    // SAFETY: The sample is valid.
    let (acked, rtt) = unsafe {
        (
            *c::sample_acked(sample.cast_mut()),
            *c::sample_rtt(sample.cast_mut()),
        )
    };
    // The kernel skips `undo` after any mark, which suits only those who take a mark for a loss.
    // SAFETY: The area is ours, and nothing borrows this field.
    let believed =
        unsafe { (&raw mut (*private::<T>(sk)).believed_loss).replace(socket.believes_loss()) };
    if believed && !socket.believes_loss() {
        state.undo();
    }
    let ack = socket.after_ack(acked, u32::try_from(rtt).ok());
    if let Some(sending) = socket
        .has_accurate_ecn()
        .then(|| state.on_ack(&ack))
        .flatten()
    {
        socket.send(&sending, unpaced);
        // SAFETY: The area is ours, and nothing borrows this field.
        unsafe {
            (&raw mut (*private::<T>(sk)).shown)
                .write_volatile(u32::from(sending.alpha) | (u32::from(sending.is_classic) << 16))
        };
    } else {
        socket.distrust_ecn();
        socket.end_pacing(unpaced);
        // SAFETY: Reno's table was written with the one in use.
        unsafe { socket.fall_back(T::vtable().reno()) };
    }
}

/// # Safety
///
/// See [`init`].
unsafe extern "C" fn set_state<T: Registered>(sk: *mut c::sock, new: u8) {
    // SAFETY: The socket is locked and uses `T`.
    if let Some((state, _, socket)) = unsafe { running::<T>(sk) } {
        let new = match u32::from(new) {
            c::RUST_CA_RECOVERY => State::Recovery,
            c::RUST_CA_LOSS => State::Loss,
            _ => State::Open,
        };
        // SAFETY: The area is ours, and nothing borrows these fields.
        let had_timed_out = unsafe {
            // The very next ACK may undo it.
            (*private::<T>(sk)).believed_loss |= socket.believes_loss();
            (&raw mut (*private::<T>(sk)).has_timed_out).replace(new == State::Loss)
        };
        // A timeout soon after a mark leaves the kernel nothing to undo. If it was spurious, it just ends early.
        if had_timed_out && new == State::Open && !socket.has_recovered() {
            state.undo();
        }
        state.on_state(new);
    }
}

/// # Safety
///
/// See [`init`].
unsafe extern "C" fn undo<T: Registered>(sk: *mut c::sock) -> u32 {
    // SAFETY: The socket is locked and uses `T`.
    let (window, mut socket) = unsafe {
        (
            running::<T>(sk).map(|(state, ..)| state.undo()),
            Socket::new(sk),
        )
    };
    socket.set_window(window.unwrap_or(socket.window()))
}

/// The kernel leaves the restart after a pause to those that set the window themselves.
///
/// # Safety
///
/// See [`init`].
unsafe extern "C" fn tx_start<T: Registered>(sk: *mut c::sock) {
    // SAFETY: The socket is locked and uses `T`.
    if let Some((state, _, mut socket)) = unsafe { running::<T>(sk) } {
        if let Some(window) = socket
            .restart_timeout()
            .and_then(|timeout| state.restart(socket.now(), timeout))
        {
            socket.set_window(window);
        }
    }
}

/// # Safety
///
/// As for [`tx_start`].
unsafe extern "C" fn event<T: Registered>(sk: *mut c::sock, event: c::tcp_ca_event) {
    if event == c::RUST_EVENT_TX_START {
        // SAFETY: The caller vouches for it.
        unsafe { tx_start::<T>(sk) };
    }
}

/// The kernel asks for a threshold at each round with a mark. `control` has set it.
///
/// # Safety
///
/// `sk` must be a locked TCP socket.
unsafe extern "C" fn threshold(sk: *mut c::sock) -> u32 {
    // SAFETY: The socket is locked.
    let socket = unsafe { Socket::new(sk) };
    socket.threshold().min(socket.window()).max(2)
}

/// Answers in DCTCP's form, which `ss` knows.
///
/// # Safety
///
/// `sk` must be a TCP socket, which need not be locked, and the other two be ours to write.
unsafe extern "C" fn info<T: Registered>(
    sk: *mut c::sock,
    asked: u32,
    attribute: *mut c_int,
    info: *mut c::tcp_cc_info,
) -> usize {
    if asked & c::RUST_DIAG_ASKED == 0 {
        return 0;
    }
    // SAFETY: The area is part of the socket, and any value of this word will do.
    let shown = unsafe { (&raw const (*private::<T>(sk)).shown).read_volatile() };
    let answer = c::tcp_dctcp_info {
        dctcp_enabled: 1,
        dctcp_ce_state: (shown >> 16) as u16,
        dctcp_alpha: shown & 0xffff,
        ..Default::default()
    };
    // SAFETY: Both are ours to write, and the answer is one of the union's members.
    unsafe { (*attribute, *info.cast()) = (c::RUST_DIAG_DCTCP as c_int, answer) };
    size_of::<c::tcp_dctcp_info>()
}

/// The operations of `T`, without a name or an owner.
pub(super) fn operations<T: Registered>() -> c::tcp_congestion_ops {
    let mut ops = c::tcp_congestion_ops {
        init: Some(init::<T>),
        release: Some(release::<T>),
        cong_control: Some(control::<T>),
        set_state: Some(set_state::<T>),
        ssthresh: Some(threshold),
        undo_cwnd: Some(undo::<T>),
        get_info: Some(info::<T>),
        flags: c::RUST_SCALABLE,
        ..Default::default()
    };
    let callback = if c::RUST_TX_START_IS_EVENT == 0 {
        tx_start::<T> as *const ()
    } else {
        event::<T> as *const ()
    };
    // SAFETY: It is a field of `ops`, for a function of the type that was chosen with it.
    unsafe { *c::ops_tx_start(&raw mut ops) = callback };
    ops
}
