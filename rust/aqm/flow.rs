// SPDX-License-Identifier: GPL-2.0

//! What makes packets one flow.

use super::header::Ip;
use super::packet::{Frame, Packet};

/// The most IPv6 extension headers and IP-in-IP layers looked through, together.
const MAX_LAYERS: usize = 6;

/// Addresses, protocol, and ports or IPsec SPI, as words for a hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlowKey {
    /// The source address.
    pub source: [u64; 2],
    /// The destination address.
    pub destination: [u64; 2],
    /// The protocol, and the ports or SPI.
    pub transport: u64,
}

impl FlowKey {
    /// The addresses of one header.
    #[inline(always)]
    pub fn hosts(frame: &impl Frame, ip: Ip) -> Self {
        let start = usize::from(ip.offset);
        let long = |at: usize| {
            frame
                .read(start.wrapping_add(at))
                .map_or(0, u64::from_ne_bytes)
        };
        let short = |at: usize| {
            frame
                .read(start.wrapping_add(at))
                .map_or(0, u32::from_ne_bytes)
        };
        let (source, destination) = match ip.v6 {
            true => ([long(8), long(16)], [long(24), long(32)]),
            false => ([0, short(12).into()], [0, short(16).into()]),
        };
        Self {
            source,
            destination,
            transport: 0,
        }
    }

    /// The innermost flow, parted further by the packet's hash. A tunnel that ends on this machine,
    /// such as WireGuard, leaves the hash of the flow that it has encrypted there.
    #[inline(always)]
    pub fn of_packet(packet: &impl Packet, ip: Ip) -> Self {
        let mut flow = Self::of(packet, ip);
        flow.transport ^= u64::from(packet.flow_hash()) << 32;
        flow
    }

    /// The innermost flow. Fragments count by their addresses and protocol alone.
    #[inline(always)]
    pub fn of(frame: &impl Frame, ip: Ip) -> Self {
        Self::of_plain(frame, ip).unwrap_or_else(|| Self::search(frame, ip))
    }

    /// TCP or UDP right behind a fixed header, all in one piece.
    #[inline(always)]
    fn of_plain(frame: &impl Frame, ip: Ip) -> Option<Self> {
        let (protocol, source, destination, ports) = if ip.v6 {
            let bytes = frame.read_linear::<44>(ip.offset.into())?;
            let long = |at: usize| {
                bytes
                    .get(at..)?
                    .first_chunk()
                    .map(|&it| u64::from_ne_bytes(it))
            };
            let [_, _, _, _, _, _, protocol, ..] = bytes;
            (
                protocol,
                [long(8)?, long(16)?],
                [long(24)?, long(32)?],
                *bytes.last_chunk()?,
            )
        } else {
            let bytes = frame.read_linear::<24>(ip.offset.into())?;
            let short = |at: usize| {
                bytes
                    .get(at..)?
                    .first_chunk()
                    .map(|&it| u32::from_ne_bytes(it))
            };
            let [0x45, _, _, _, _, _, 0 | 0x40, 0, _, protocol, ..] = bytes else {
                return None;
            };
            (
                protocol,
                [0, short(12)?.into()],
                [0, short(16)?.into()],
                *bytes.last_chunk()?,
            )
        };
        matches!(protocol, TCP | UDP).then(|| Self {
            source,
            destination,
            transport: (u64::from(protocol) << 32) | u64::from(u32::from_ne_bytes(ports)),
        })
    }

    /// As [`FlowKey::of`], without its short cut.
    #[inline(never)]
    pub fn search(frame: &impl Frame, mut ip: Ip) -> Self {
        let mut next = payload_of(frame, ip);
        for _ in 0..MAX_LAYERS {
            let Some((protocol, Some(offset))) = next else {
                break;
            };
            match protocol {
                IPV4_IN_IP | IPV6_IN_IP => match Ip::at(frame, offset, protocol == IPV6_IN_IP) {
                    Some(inner) => (ip, next) = (inner, payload_of(frame, inner)),
                    None => break,
                },
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS if ip.v6 => {
                    next = frame.read(offset).map(|[following, eights]| {
                        (
                            following,
                            Some(
                                offset
                                    .wrapping_add(usize::from(eights) << 3)
                                    .wrapping_add(8),
                            ),
                        )
                    });
                }
                _ => break,
            }
        }
        let (protocol, offset) = next.unwrap_or((0, None));
        let identifier = match protocol {
            TCP | UDP | DCCP | ESP | SCTP | UDP_LITE => offset,
            AH => offset.map(|offset| offset.wrapping_add(4)),
            _ => None,
        };
        let identifier = identifier
            .and_then(|offset| frame.read(offset))
            .map_or(0, u32::from_ne_bytes);
        Self {
            transport: (u64::from(protocol) << 32) | u64::from(identifier),
            ..Self::hosts(frame, ip)
        }
    }
}

const HOP_BY_HOP: u8 = 0;
const IPV4_IN_IP: u8 = 4;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
const DCCP: u8 = 33;
const IPV6_IN_IP: u8 = 41;
const ROUTING: u8 = 43;
const ESP: u8 = 50;
const AH: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// The protocol that follows a header, and where it starts unless this is an IPv4 fragment.
#[inline(always)]
pub(super) fn payload_of(frame: &impl Frame, ip: Ip) -> Option<(u8, Option<usize>)> {
    let start = usize::from(ip.offset);
    let [first, _, _, _, _, _, sixth, seventh, _, protocol] = frame.read(start)?;
    if ip.v6 {
        return Some((sixth, Some(start.wrapping_add(40))));
    }
    let whole = u16::from_be_bytes([sixth, seventh]) & 0x3fff == 0;
    Some((
        protocol,
        whole.then_some(start.wrapping_add(usize::from(first & 0xf) << 2)),
    ))
}
