// SPDX-License-Identifier: GPL-2.0

//! A packet that a classifier looks at.

use super::bindings as c;
use super::Packet;
use core::mem::ManuallyDrop;

/// A packet that stays its caller's.
///
/// # Invariants
///
/// For `'a`, the `sk_buff` is valid and nobody else changes it. Its control block is not ours, so only
/// those methods of [`Packet`] are called that read the data or the `sk_buff`'s own fields.
pub struct Passing<'a>(ManuallyDrop<Packet<'a>>);

impl Passing<'_> {
    /// # Safety
    ///
    /// `skb` must meet the invariants.
    #[inline(always)]
    pub(super) unsafe fn new(skb: *const c::sk_buff) -> Self {
        // SAFETY: It is never dropped, and is used only as the invariants say.
        Self(ManuallyDrop::new(unsafe {
            Packet::from_raw(skb.cast_mut())
        }))
    }

    /// As [`Packet::protocol`].
    #[inline(always)]
    pub fn protocol(&self) -> u16 {
        self.0.protocol()
    }

    /// As [`Packet::network_offset`].
    #[inline(always)]
    pub fn network_offset(&self) -> usize {
        self.0.network_offset()
    }

    /// As [`Packet::size`].
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.0.size()
    }

    /// As [`Packet::read`].
    #[inline(always)]
    pub fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.0.read(offset)
    }

    /// As [`Packet::read_linear`].
    #[inline(always)]
    pub fn read_linear<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        self.0.read_linear(offset)
    }

    /// The VLAN tag that is held outside the frame, if there is one.
    #[inline]
    pub fn vlan_tag(&self) -> Option<u16> {
        // SAFETY: The `sk_buff` is valid.
        u16::try_from(unsafe { c::rust_net_skb_vlan_tag(self.0.as_ptr()) }).ok()
    }

    /// The transmit queues that its device has in use.
    #[inline]
    pub fn tx_queues(&self) -> u32 {
        // SAFETY: The `sk_buff` is valid.
        let device = unsafe { *c::skb_dev(self.0.as_ptr()) };
        if device.is_null() {
            return 0;
        }
        // SAFETY: A device outlives the packets that pass it. Its driver changes the number without a lock of ours.
        unsafe { c::dev_real_tx_queues(device).read_volatile() }
    }

    /// Sends it to a transmit queue, if it is on its way out and its device has that in use.
    #[inline]
    pub(super) fn set_queue(&self, queue: u16) {
        if u32::from(queue) < self.tx_queues() {
            // SAFETY: The `sk_buff` is valid and nobody else changes it. The queue exists, and a
            // classifier runs with bottom halves off, as the flag that this sets needs.
            unsafe { c::rust_net_choose_queue(self.0.as_ptr(), queue) };
        }
    }
}
