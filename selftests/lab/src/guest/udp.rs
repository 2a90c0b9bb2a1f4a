// SPDX-License-Identifier: GPL-2.0

//! Unresponsive flows. Packets go to `fq` in batches, each with its own time to leave.

use super::network::{sender, Network, UDP_SINK};
use super::now;
use crate::flow::Flow;
use crate::quantity::Rate;
use anyhow::{ensure, Result};
use nix::sys::socket::{setsockopt, sockopt, SockaddrIn};
use socket2::{Domain, Socket, Type};
use std::net::SocketAddrV4;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::{io, mem};

/// How many nanoseconds' worth are sent at once.
const BATCH: u64 = 50_000_000;
const IP_AND_UDP: usize = 28;
const ETHERNET: usize = 14;

pub struct Source<'a> {
    socket: Socket,
    flow: &'a Flow,
    gap: f64,
    /// When the next packet leaves, and when to stop.
    next: f64,
    stop: u64,
    port: u16,
    random: fastrand::Rng,
}

/// A control message that holds a packet's time to leave.
#[repr(C)]
struct Departure(libc::cmsghdr, u64);

impl<'a> Source<'a> {
    pub fn new(
        network: &Network,
        number: usize,
        flow: &'a Flow,
        link: Rate,
        span: Range<u64>,
        random: fastrand::Rng,
    ) -> Result<Self> {
        network.senders.enter()?;
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.bind(&SocketAddrV4::new(sender(number), 0).into())?;
        socket.set_tos_v4(u32::from((flow.dscp << 2) | flow.ecn))?;
        setsockopt(&socket, sockopt::SndBufForce, &(1 << 29))?;
        setsockopt(
            &socket,
            sockopt::TxTime,
            &libc::sock_txtime {
                clockid: libc::CLOCK_MONOTONIC,
                flags: 0,
            },
        )?;
        let gap = (flow.size + ETHERNET) as f64 * 8e9 / flow.rate.on(link);
        Ok(Self {
            socket,
            flow,
            gap,
            next: span.start as f64,
            stop: span.end,
            port: 0,
            random,
        })
    }

    /// Keeps at least a batch ahead of the clock, and returns when to call again.
    pub fn refill(&mut self) -> Result<u64> {
        let now = now();
        let mut packets = Vec::new();
        while (self.next as u64) < (now + 2 * BATCH).min(self.stop) {
            let header = libc::cmsghdr {
                cmsg_len: size_of::<Departure>(),
                cmsg_level: libc::SOL_SOCKET,
                cmsg_type: libc::SCM_TXTIME,
            };
            self.port = (self.port + 1) % self.flow.ports;
            packets.push((
                SockaddrIn::from(SocketAddrV4::new(UDP_SINK, 10_000 + self.port)),
                Departure(header, self.next as u64),
            ));
            self.next += self.gap
                * if self.flow.poisson {
                    -(1.0 - self.random.f64()).ln()
                } else {
                    1.0
                };
        }
        packets
            .chunks_mut(1024)
            .try_for_each(|packets| self.send(packets))?;
        Ok(now + BATCH)
    }

    fn send(&self, packets: &mut [(SockaddrIn, Departure)]) -> Result<()> {
        let mut payload = vec![0u8; self.flow.size - IP_AND_UDP];
        let mut data = libc::iovec {
            iov_base: payload.as_mut_ptr().cast(),
            iov_len: payload.len(),
        };
        let message = |(address, departure): &mut (SockaddrIn, Departure)| {
            // SAFETY: All zeroes is a valid `mmsghdr`.
            let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
            let header = &mut message.msg_hdr;
            (header.msg_name, header.msg_namelen) =
                ((&raw mut *address).cast(), size_of::<SockaddrIn>() as u32);
            (header.msg_control, header.msg_controllen) =
                ((&raw mut *departure).cast(), size_of::<Departure>());
            (header.msg_iov, header.msg_iovlen) = (&raw mut data, 1);
            message
        };
        let mut messages: Vec<_> = packets.iter_mut().map(message).collect();
        // nix's `sendmmsg` gives every message the same control data.
        // SAFETY: Each message points into `packets`, `data` and `payload`, which outlive the call.
        let sent = unsafe {
            libc::sendmmsg(
                self.socket.as_raw_fd(),
                messages.as_mut_ptr(),
                messages.len() as u32,
                0,
            )
        };
        ensure!(
            sent as usize == messages.len(),
            "cannot send UDP: {}",
            io::Error::last_os_error()
        );
        Ok(())
    }
}
