// SPDX-License-Identifier: GPL-2.0

//! Finds the address of the host that a packet belongs to.

use crate::aqm::flow::{payload_of, FlowKey, TCP, UDP};
use crate::aqm::header::Ip;
use crate::aqm::packet::Frame;
use crate::aqm::queues::Conntrack;
use core::net::IpAddr;

const ICMP: u8 = 1;
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

/// Which end of a packet is the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// Its sender, as in an upload.
    Source,
    /// Its receiver, as in a download.
    Destination,
}

/// An address as [`FlowKey`] has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address(pub(super) [u64; 2]);

impl Address {
    /// That of the outermost header, or with `nat` the inside host's if it can be found.
    #[inline(always)]
    pub(super) fn of<Q: Conntrack>(
        packet: &Q::Packet,
        ip: Ip,
        side: Side,
        nat: bool,
        queues: &mut Q,
    ) -> Self {
        if let Some(inside) = nat.then(|| inside_host(packet, ip, side, queues)).flatten() {
            return inside.into();
        }
        let hosts = FlowKey::hosts(packet, ip);
        Self(match side {
            Side::Source => hosts.source,
            Side::Destination => hosts.destination,
        })
    }

    /// As IPv6, into which an IPv4 address is mapped.
    pub fn octets(self) -> [u8; 16] {
        match self.0 {
            [0, short @ ..=0xffff_ffff] => core::net::Ipv4Addr::from((short as u32).to_ne_bytes())
                .to_ipv6_mapped()
                .octets(),
            words => {
                let [high, low] = words.map(|word| u128::from(u64::from_be(word)));
                ((high << 64) | low).to_be_bytes()
            }
        }
    }
}

impl From<IpAddr> for Address {
    #[inline(always)]
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(v4) => [0, u32::from_ne_bytes(v4.octets()).into()],
            IpAddr::V6(v6) => {
                let bits = u128::from_be_bytes(v6.octets());
                [(bits >> 64) as u64, bits as u64].map(u64::to_be)
            }
        })
    }
}

/// An upload loses its connection in PPPoE and in flow offload, and a download on an IFB has none
/// yet. Both are then looked up as a packet that comes in from the far end.
#[inline(never)]
fn inside_host<Q: Conntrack>(
    packet: &Q::Packet,
    ip: Ip,
    side: Side,
    queues: &mut Q,
) -> Option<IpAddr> {
    let carried = (side == Side::Source).then(|| queues.original_source(packet));
    carried
        .flatten()
        .or_else(|| queues.translated_destination(&incoming(packet, ip, side)?))
}

/// The headers of a packet of the same IPv4 connection, on its way towards the host.
#[inline(always)]
fn incoming(frame: &impl Frame, ip: Ip, side: Side) -> Option<[u8; 28]> {
    let (protocol, Some(offset)) = payload_of(frame, ip).filter(|_| !ip.v6)? else {
        return None;
    };
    let mut addresses = u64::from_ne_bytes(frame.read(usize::from(ip.offset).wrapping_add(12))?);
    let [mut first, second] = [offset, offset.wrapping_add(4)].map(|at| frame.read::<4>(at));
    if side == Side::Source {
        addresses = addresses.rotate_left(32);
        first = match (protocol, first?) {
            (TCP | UDP, [a, b, c, d]) => Some([c, d, a, b]),
            (ICMP, [ECHO_REQUEST, ..]) => Some([ECHO_REPLY, 0, 0, 0]),
            (ICMP, [ECHO_REPLY, ..]) => Some([ECHO_REQUEST, 0, 0, 0]),
            _ => first,
        };
    }
    let mut headers = [0; 28];
    *headers.first_chunk_mut()? = [0x45, 0, 0, 28, 0, 0, 0, 0, 1, protocol];
    *headers.get_mut(12..)?.first_chunk_mut()? = addresses.to_ne_bytes();
    *headers.get_mut(20..)?.first_chunk_mut()? = first?;
    *headers.last_chunk_mut()? = second?;
    Some(headers)
}
