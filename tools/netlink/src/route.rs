// SPDX-License-Identifier: GPL-2.0

//! Routes.

use crate::{emitted, Socket};
use anyhow::{Context, Result};
use netlink_packet_core::Parseable;
use netlink_packet_route::route::{RouteAttribute, RouteMessage, RouteMessageBuffer};
use netlink_packet_route::AddressFamily;
use std::net::IpAddr;

impl Socket {
    /// The index of the device by which packets to an address leave.
    pub fn route_to(&self, address: IpAddr) -> Result<u32> {
        let (mut request, mut device) = (RouteMessage::default(), None);
        (
            request.header.address_family,
            request.header.destination_prefix_length,
        ) = if address.is_ipv4() {
            (AddressFamily::Inet, 32)
        } else {
            (AddressFamily::Inet6, 128)
        };
        request
            .attributes
            .push(RouteAttribute::Destination(address.into()));
        self.exchange(libc::RTM_GETROUTE, 0, emitted(&request), |body| {
            let route = RouteMessageBuffer::new_checked(&body)
                .and_then(|buffer| RouteMessage::parse(&buffer));
            device = route
                .into_iter()
                .flat_map(|route| route.attributes)
                .find_map(|attribute| match attribute {
                    RouteAttribute::Oif(index) => Some(index),
                    _ => None,
                });
        })??;
        device.context("its route names no device")
    }
}
