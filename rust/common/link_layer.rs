// SPDX-License-Identifier: GPL-2.0

//! How many bytes a packet takes on a link, with its overhead and framing.

use super::packet::Packet;
use super::units::Bytes;
use crate::uapi::dualpi2::Framing;

/// The link layer. The default counts the kernel's length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkLayer {
    /// Added to the size from the network header on.
    pub overhead: Option<i16>,
    /// Whether the overhead is added to the kernel's length instead.
    pub raw: bool,
    /// The least size of a packet, after overhead.
    pub mpu: u16,
    /// How the link cuts packets up.
    pub framing: Framing,
}

impl LinkLayer {
    /// The bytes that a packet takes on the link.
    pub fn wire_size(&self, packet: &impl Packet) -> Bytes {
        let each = self.frame_size(packet.segment_size(), || packet.network_offset());
        Bytes(each.0.saturating_mul(packet.segments().max(1)))
    }

    /// The same for one frame of this length, with its network header at an offset.
    pub fn frame_size(&self, length: Bytes, network_offset: impl FnOnce() -> usize) -> Bytes {
        let mut size = length.0;
        if let Some(overhead) = self.overhead {
            if !self.raw {
                size = size.saturating_sub(network_offset() as u32);
            }
            size = size.saturating_add_signed(overhead.into());
        }
        size = size.max(self.mpu.into());
        Bytes(match self.framing {
            Framing::Plain => size,
            Framing::Atm => size.div_ceil(48).saturating_mul(53),
            Framing::Ptm => size.saturating_add(size.div_ceil(64)),
        })
    }
}
