// SPDX-License-Identifier: GPL-2.0

//! Reads the tier and the host that a firewall has written into a packet's mark, or its connection's.

use crate::common::flow::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP, UDP_LITE};
use crate::common::flow::Flow;
use crate::common::packet::{Frame, Packet};
use crate::common::queues::Conntrack;
use crate::uapi::dualpi2::CTMARK_TIER_BITS;
use core::net::IpAddr;

/// The bits of the marks that count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Masks {
    /// A tier's number, in the packet's mark or else in its connection's.
    pub fwmark: u32,
    /// A tier's name and a host's number, in the connection's mark.
    pub ctmark: u32,
}

/// What the marks say. Zero says nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Marks {
    /// The tier, counted from one.
    pub tier_number: u32,
    /// One of [`CTMARK_TIERS`](crate::uapi::dualpi2::CTMARK_TIERS), counted from one.
    pub tier_name: u32,
    /// All connections with one number belong to one host.
    pub host: u32,
}

fn field(mark: u32, mask: u32) -> u32 {
    (mark & mask).wrapping_shr(mask.trailing_zeros())
}

impl Masks {
    /// Asks for the connection only if its mark could count.
    #[inline]
    pub fn read<Q: Conntrack>(
        self,
        packet: &Q::Packet,
        flow: Option<&Flow>,
        queues: &mut Q,
    ) -> Marks {
        let (own, mut mark) = (packet.mark() & self.fwmark, 0);
        if self.ctmark != 0 || (self.fwmark != 0 && own == 0) {
            mark = (flow.and_then(|flow| connection_mark(packet, flow, queues))).unwrap_or(0);
        }
        let named = field(mark, self.ctmark);
        Marks {
            tier_number: field(if own != 0 { own } else { mark }, self.fwmark),
            tier_name: named & !(u32::MAX << CTMARK_TIER_BITS),
            host: named >> CTMARK_TIER_BITS,
        }
    }
}

/// A download on an IFB carries no connection yet, and has the tuple of one direction. A packet that
/// has lost its connection, in PPPoE or in flow offload, is past NAT and has the inverse of one.
#[inline(never)]
fn connection_mark<Q: Conntrack>(packet: &Q::Packet, flow: &Flow, queues: &mut Q) -> Option<u32> {
    // The connection that a tunnel's packet carries is the tunnel's own.
    if let Some(mark) = queues.carried_mark(packet).filter(|_| !flow.is_tunnelled) {
        return Some(mark);
    }
    let at = |offset: usize| usize::from(flow.ip.offset).wrapping_add(offset);
    let [from, to]: [IpAddr; 2] = match flow.ip.v6 {
        true => [packet.read::<16>(at(8))?, packet.read(at(24))?].map(IpAddr::from),
        false => [packet.read::<4>(at(12))?, packet.read(at(16))?].map(IpAddr::from),
    };
    let [[from_port, to_port], [back_from_port, back_to_port]] = ports(packet, flow)?;
    let mut find = |ends| queues.connection_mark(flow.protocol, ends);
    find([(from, from_port), (to, to_port)])
        .or_else(|| find([(to, back_from_port), (from, back_to_port)]))
}

/// What conntrack has for ports in a packet's tuple, and in its inverse.
fn ports(frame: &impl Frame, flow: &Flow) -> Option<[[[u8; 2]; 2]; 2]> {
    let [a, b, c, d, e, f] = frame.read(flow.transport?.into())?;
    // An echo has its identifier, and its type and code. A request's type and a reply's differ in one bit.
    let echo = |bit: u8| [[[e, f], [a, b]], [[e, f], [a ^ bit, b]]];
    Some(match flow.protocol {
        TCP | UDP | UDP_LITE | SCTP => [[[a, b], [c, d]], [[c, d], [a, b]]],
        ICMP => echo(8),
        ICMPV6 => echo(1),
        _ => Default::default(),
    })
}
