// SPDX-License-Identifier: GPL-2.0

//! Gives a qdisc on ingress a [`Lookup`], which keeps `nf_conntrack` loaded once it has been used.

use super::accounted::Accounted;
use super::conntrack::{Endpoint, Headers, Lookup};
use super::control::Control;
use super::phase::Arrival;
use super::queues::Queues;
use core::net::IpAddr;
use kernel::error::Result;

impl<T> Control<'_, T> {
    /// Allocates what look-ups need, if it is not there yet.
    pub fn enable_conntrack(&mut self) -> Result {
        let make = |_: &mut Self| Ok(Accounted::new(Lookup::new()?)?);
        self.provide(|resources| &mut resources.conntrack, make)
    }
}

impl Queues<'_, Arrival> {
    /// Where NAT would deliver a packet that came in with this IPv4 header and next eight bytes, if it
    /// belongs to a connection of the default zone. Needs [`Control::enable_conntrack`].
    pub fn translated_destination(&mut self, headers: &Headers) -> Option<IpAddr> {
        let device = self.instance().device();
        let lookup = self.resources_mut().conntrack.as_mut()?;
        // SAFETY: The qdisc holds a reference to its device.
        unsafe { lookup.reply_source(device, headers) }
    }

    /// The mark of the connection of the default zone that has this source and destination in one
    /// direction. Needs [`Control::enable_conntrack`].
    pub fn connection_mark(&mut self, protocol: u8, ends: [Endpoint; 2]) -> Option<u32> {
        let device = self.instance().device();
        let lookup = self.resources_mut().conntrack.as_mut()?;
        // SAFETY: The qdisc holds a reference to its device.
        unsafe { lookup.mark(device, protocol, ends) }
    }
}
