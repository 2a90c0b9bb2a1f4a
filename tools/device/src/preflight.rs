// SPDX-License-Identifier: GPL-2.0

//! What keeps a configuration from being applied, each with its remedy.

use crate::filter::PREFERENCE;
use crate::state::{senders, Device, State, UPLINK_TREE};
use crate::warn;
use anyhow::{bail, ensure, Result};
use dualpi2_netlink::{Link, Socket};

const TCA_INGRESS_BLOCK: u16 = 13;

/// Refuses a root qdisc that was there before ours. One that has replaced ours may go.
pub fn check_root(device: &Device) -> Result<()> {
    let is_uplink = (device.root.as_ref()).is_some_and(|root| root.handle == UPLINK_TREE);
    match device.foreign_root().filter(|_| !device.is_claimed) {
        Some(_) if is_uplink => bail!(
            "{} shapes the uploads of another interface's subscribers; take `uplink` out of that one's file first",
            device.link.name
        ),
        Some(root) => bail!(
            "{name} has a qdisc of its own, {root}, which stopping could not bring back; \
             remove it with `tc qdisc del dev {name} root`",
            name = device.link.name
        ),
        None => Ok(()),
    }
}

pub fn warn_of_replaced_roots(state: &State) {
    let claimed = state
        .interface
        .iter()
        .chain(&state.ifb)
        .filter(|device| device.is_claimed);
    for (root, device) in
        claimed.filter_map(|device| Some((device.foreign_root()?, &device.link.name)))
    {
        warn(format!(
            "{root} has replaced our root qdisc on {device}. A `tc qdisc change root` does that, as rate \
             trackers such as cake-autorate send; change a qdisc by its handle instead"
        ));
    }
}

/// Refuses an interface that can have no egress filters.
pub fn check_egress(interface: &Device) -> Result<()> {
    let name = &interface.link.name;
    ensure!(
        (interface.hook.as_ref()).is_none_or(|hook| hook.kind() == "clsact"),
        "{name} has an ingress qdisc, and subscribers need clsact in its place; \
         remove it with `tc qdisc del dev {name} ingress`"
    );
    Ok(())
}

/// Refuses an interface whose arriving packets would not reach our filter.
pub(crate) fn check_ingress(state: &State, interface: &Device) -> Result<()> {
    let name = &state.name;
    let hook = interface.hook.as_ref();
    ensure!(
        hook.is_none_or(|hook| hook.attribute(TCA_INGRESS_BLOCK).is_none()),
        "cannot redirect what arrives: {name} shares its ingress filters with other devices; \
         give it an ingress qdisc without `ingress_block`"
    );
    let ifb = state.ifb.as_ref().filter(|ifb| ifb.is_our_ifb());
    for filter in state.filters.iter().filter(|it| it.is_in_first_chain()) {
        // Version 1.0.0 made do with anyone's redirect to its IFB.
        let serves_us = ifb.is_some_and(|ifb| filter.sends_to(ifb.link.index));
        let fault = match filter.preference() {
            PREFERENCE => "has the preference that ours needs",
            ..PREFERENCE if filter.takes_everything() && !serves_us => {
                "takes every packet before ours could"
            }
            _ => continue,
        };
        bail!(
            "cannot redirect what arrives: a {} filter on {name} {fault}; {}",
            filter.0.kind(),
            filter.remedy(name)
        );
    }
    Ok(())
}

/// Refuses an IFB that other devices send to, or that others' filters do unless it `stays`.
pub(crate) fn check_senders(socket: &Socket, state: &State, ifb: &Link, stays: bool) -> Result<()> {
    for (Link { name, .. }, filter) in senders(socket, ifb.index)? {
        match (name == state.name, filter.as_redirect().is_some()) {
            (true, true) => {}
            (true, false) if stays => {}
            (false, true) => bail!(
                "{} now serves {name}, which has been renamed; \
                 run `dualpi2-apply stop {name}` or `dualpi2-apply start {name}` first",
                ifb.name
            ),
            _ => bail!(
                "someone else's filter on {name} sends packets to {}; {}",
                ifb.name,
                filter.remedy(&name)
            ),
        }
    }
    Ok(())
}
