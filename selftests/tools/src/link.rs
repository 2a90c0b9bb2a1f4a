// SPDX-License-Identifier: GPL-2.0

//! A packet socket on one device.

use crate::frame::Frame;
use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use std::io::IoSlice;

mod options {
    use nix::{setsockopt_impl, sockopt_impl};

    const PACKET_VNET_HDR: i32 = 15;
    sockopt_impl!(Offloads, SetOnly, libc::SOL_PACKET, PACKET_VNET_HDR, bool);
}

pub struct Link {
    socket: Socket,
    ifindex: i32,
    priority: u32,
}

fn address(ifindex: i32, protocol: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is an address type of this platform, and is filled in as one.
    unsafe {
        let link = storage.view_as::<libc::sockaddr_ll>();
        (link.sll_family, link.sll_protocol, link.sll_ifindex) =
            (libc::AF_PACKET as u16, protocol.to_be(), ifindex);
        SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32)
    }
}

fn index(device: &str) -> Result<i32> {
    Ok(
        nix::net::if_::if_nametoindex(device).with_context(|| format!("no device {device}"))?
            as i32,
    )
}

/// A socket that receives all that passes a device.
pub fn listen(device: &str) -> Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    setsockopt(&socket, sockopt::RcvBufForce, &(1 << 28))?;
    setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
    socket.bind(&address(index(device)?, libc::ETH_P_ALL as u16))?;
    Ok(socket)
}

impl Link {
    pub fn open(device: &str) -> Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        setsockopt(&socket, options::Offloads, &true)?;
        setsockopt(&socket, sockopt::SndBufForce, &(1 << 29))?;
        Ok(Self {
            socket,
            ifindex: index(device)?,
            priority: 0,
        })
    }

    /// A drop by the qdisc is no error.
    pub fn send(&mut self, frame: &Frame) -> Result<()> {
        if frame.priority != self.priority {
            setsockopt(&self.socket, sockopt::Priority, &(frame.priority as i32))?;
            self.priority = frame.priority;
        }
        let parts = [IoSlice::new(&frame.offload), IoSlice::new(&frame.bytes)];
        match self
            .socket
            .send_to_vectored(&parts, &address(self.ifindex, frame.protocol))
        {
            Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => {
                Err(error).context("cannot send")
            }
            _ => Ok(()),
        }
    }
}
