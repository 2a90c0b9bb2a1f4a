// SPDX-License-Identifier: GPL-2.0

//! A safe API for a TCP congestion control that uses Accurate ECN and ECT(1).

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::sync::atomic::{AtomicBool, Ordering};
use kernel::error::{code::EEXIST, to_result, Result};
use kernel::ThisModule;

#[allow(dead_code)]
mod c {
    include!("../../rust/net/field.rs");

    fields! {
        tcp_now(sock): u64,
        tcp_srtt(sock): u32,
        tcp_mss(sock): u32,
        tcp_cwnd(sock): u32,
        tcp_out(sock): u32,
        tcp_sacked(sock): u32,
        tcp_lost(sock): u32,
        tcp_retransmitted(sock): u32,
        tcp_delivered(sock): u32,
        tcp_delivered_ce(sock): u32,
        sk_pacing_rate(sock): usize,
        sk_pacing_status(sock): u32,
        sample_acked(rate_sample): u32,
    }
}

/// A congestion control. All methods run under the socket's lock.
pub trait Congestion: Copy + Send + 'static {
    /// The name for `TCP_CONGESTION`, of at most 15 bytes.
    const NAME: &'static core::ffi::CStr;

    /// Takes over a connection.
    fn start(socket: &mut Socket<'_>) -> Self;
    /// Sets the window and the pace, after an ACK that newly covers `acked` segments.
    fn on_ack(&mut self, socket: &mut Socket<'_>, acked: u32);
    /// The connection's state has changed.
    fn on_state(&mut self, state: State);
}

/// How a connection is faring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// It has no losses to repair.
    Open,
    /// It is repairing losses.
    Recovery,
    /// It has timed out.
    Loss,
}

/// A connection.
///
/// # Invariants
///
/// For `'a`, the pointer is to a TCP socket whose lock we hold.
pub struct Socket<'a>(*mut c::sock, PhantomData<&'a mut ()>);

impl Socket<'_> {
    fn field<T: Copy>(&self, field: fn(*mut c::sock) -> *mut T) -> T {
        // SAFETY: By the invariant, and every caller names a field of a TCP socket.
        unsafe { *field(self.0) }
    }

    /// Microseconds on the connection's clock.
    pub fn now(&self) -> u64 {
        self.field(c::tcp_now)
    }

    /// The smoothed round-trip time in microseconds, at least one.
    pub fn rtt(&self) -> u32 {
        (self.field(c::tcp_srtt) >> 3).max(1)
    }

    /// The payload of a full segment.
    pub fn mss(&self) -> u32 {
        self.field(c::tcp_mss)
    }

    /// The window in segments.
    pub fn window(&self) -> u32 {
        self.field(c::tcp_cwnd)
    }

    /// The segments that are in the network.
    pub fn in_flight(&self) -> u32 {
        let left = self
            .field(c::tcp_sacked)
            .wrapping_add(self.field(c::tcp_lost));
        self.field(c::tcp_out)
            .wrapping_add(self.field(c::tcp_retransmitted))
            .saturating_sub(left)
    }

    /// The segments delivered so far, and those of them that were marked. Both wrap.
    pub fn delivered(&self) -> (u32, u32) {
        (
            self.field(c::tcp_delivered),
            self.field(c::tcp_delivered_ce),
        )
    }

    /// Sets the window in segments, and the pace in bytes per second.
    pub fn set(&mut self, window: u32, pace: u64) {
        // SAFETY: By the invariant. Others read these without the lock, so the writes are volatile.
        unsafe {
            c::tcp_cwnd(self.0).write_volatile(window.clamp(1, 1 << 24));
            c::sk_pacing_rate(self.0)
                .write_volatile(usize::try_from(pace.max(1)).unwrap_or(usize::MAX));
        }
    }
}

/// The socket's private area. The kernel zeroes it, and may call us before `init`.
#[repr(C)]
struct Private<T> {
    started: bool,
    state: MaybeUninit<T>,
}

/// # Safety
///
/// `sk` must be a locked socket that uses `T`.
unsafe fn state<'a, T>(sk: *mut c::sock) -> Option<&'a mut T> {
    let private = sk
        .wrapping_byte_add(c::RUST_OFFSET_CA_PRIV as usize)
        .cast::<Private<T>>();
    // SAFETY: The area is ours under the lock, and `started` says whether `state` was written.
    unsafe {
        (*private)
            .started
            .then(|| (*private).state.assume_init_mut())
    }
}

/// # Safety
///
/// `sk` must be a locked socket that uses `T`.
unsafe extern "C" fn init<T: Congestion>(sk: *mut c::sock) {
    const { assert!(size_of::<Private<T>>() <= c::RUST_SIZE_CA_PRIV as usize && align_of::<T>() <= 8) };
    let state = MaybeUninit::new(T::start(&mut Socket(sk, PhantomData)));
    // SAFETY: The kernel calls this on a locked socket that uses `T`, whose area is large enough.
    unsafe {
        sk.byte_add(c::RUST_OFFSET_CA_PRIV as usize)
            .cast::<Private<T>>()
            .write(Private {
                started: true,
                state,
            });
        if *c::sk_pacing_status(sk) == c::RUST_PACING_NONE {
            c::sk_pacing_status(sk).write_volatile(c::RUST_PACING_NEEDED);
        }
    }
}

/// # Safety
///
/// `sk` must be a locked socket that uses `T`, and `sample` valid.
unsafe extern "C" fn control<T: Congestion>(
    sk: *mut c::sock,
    _: u32,
    _: i32,
    sample: *const c::rate_sample,
) {
    // SAFETY: The kernel calls this on a locked socket that uses `T`, with a valid sample.
    if let (Some(state), acked) = unsafe { (state::<T>(sk), *c::sample_acked(sample.cast_mut())) } {
        state.on_ack(&mut Socket(sk, PhantomData), acked);
    }
}

/// # Safety
///
/// `sk` must be a locked socket that uses `T`.
unsafe extern "C" fn set_state<T: Congestion>(sk: *mut c::sock, new: u8) {
    // SAFETY: The kernel calls this on a locked socket that uses `T`.
    if let Some(state) = unsafe { state::<T>(sk) } {
        state.on_state(match u32::from(new) {
            c::RUST_CA_RECOVERY => State::Recovery,
            c::RUST_CA_LOSS => State::Loss,
            _ => State::Open,
        });
    }
}

/// The kernel asks for a threshold at every mark, and for a window after a spurious loss.
/// `on_ack` decides both.
///
/// # Safety
///
/// `sk` must be a locked TCP socket.
unsafe extern "C" fn keep_window(sk: *mut c::sock) -> u32 {
    Socket(sk, PhantomData).window()
}

/// Room for a congestion control's operations, to be declared `static`.
pub struct Vtable(AtomicBool, UnsafeCell<MaybeUninit<c::tcp_congestion_ops>>);

// SAFETY: Only the one caller that wins the flag writes the table; after that it is C's.
unsafe impl Sync for Vtable {}

/// Unregisters a congestion control when dropped.
pub struct Registration(&'static Vtable);

impl Vtable {
    /// An unused table.
    #[allow(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self(
            AtomicBool::new(false),
            UnsafeCell::new(MaybeUninit::uninit()),
        )
    }

    /// Registers `T`. A table can be used once.
    pub fn register<T: Congestion>(
        &'static self,
        module: &'static ThisModule,
    ) -> Result<Registration> {
        const { assert!(T::NAME.count_bytes() < 16) };
        if self.0.swap(true, Ordering::Relaxed) {
            return Err(EEXIST);
        }
        let mut ops = c::tcp_congestion_ops {
            init: Some(init::<T>),
            cong_control: Some(control::<T>),
            set_state: Some(set_state::<T>),
            ssthresh: Some(keep_window),
            undo_cwnd: Some(keep_window),
            flags: c::RUST_TCP_SCALABLE,
            owner: module.as_ptr().cast(),
            ..Default::default()
        };
        ops.name
            .iter_mut()
            .zip(T::NAME.to_bytes())
            .for_each(|(to, from)| *to = *from);
        // SAFETY: We won the flag, so the table is ours to write. It lasts as long as the module.
        to_result(unsafe { c::tcp_register_congestion_control((*self.1.get()).write(ops)) })?;
        Ok(Registration(self))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: A `Registration` exists only for a registered table.
        unsafe { c::tcp_unregister_congestion_control(self.0 .1.get().cast()) };
    }
}
