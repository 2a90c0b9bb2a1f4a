// SPDX-License-Identifier: GPL-2.0

//! A tree of subscribers as the kernel has it now.

use super::steering::{self, Target, PREFERENCES};
use super::{htb, tags, Direction, Finder};
use crate::filter::{Filter, EGRESS};
use crate::state::{Device, TREE};
use anyhow::{bail, Result};
use dualpi2_netlink::{Message, Socket};
use libc::{RTM_GETTCLASS, RTM_GETTFILTER};
use std::collections::{BTreeMap, BTreeSet, HashMap};

#[derive(Default)]
pub struct Standing {
    pub htbs: Vec<u32>,
    /// One that does not have the form of ours has no settings.
    pub classes: BTreeMap<u32, Option<htb::Class>>,
    /// The `dualpi2` leaves, by their classes.
    pub leaves: HashMap<u32, Message>,
    /// Each with its handle.
    pub filters: BTreeMap<Finder, (u32, Target)>,
    /// Those that our filters have.
    pub preferences: BTreeSet<u32>,
    pub sees_through_tags: bool,
}

impl Standing {
    /// Refuses a device on which others' filters are in the way of ours.
    pub fn read(socket: &Socket, device: &Device, direction: Direction) -> Result<Self> {
        let (mut tree, ifindex) = (Self::default(), device.link.index);
        if device.has_our_tree() {
            let all = device.root.iter().chain(device.below.iter());
            let is_trunk =
                |qdisc: &&Message| qdisc.handle == TREE || qdisc.parent & !0xffff == TREE;
            tree.htbs = all
                .filter(is_trunk)
                .filter(|qdisc| qdisc.kind() == "htb")
                .map(|qdisc| qdisc.handle)
                .collect();
            let leaves = device
                .below
                .iter()
                .filter(|qdisc| qdisc.kind() == "dualpi2");
            tree.leaves = leaves.map(|leaf| (leaf.parent, leaf.clone())).collect();
        }
        for &handle in &tree.htbs {
            socket.each_below(RTM_GETTCLASS, ifindex, handle, |class| {
                tree.classes.insert(class.handle, htb::Class::parse(&class));
            })?;
        }
        if device
            .hook
            .as_ref()
            .is_some_and(|hook| hook.kind() == "clsact")
        {
            let mut obstacle = None;
            socket.each_below(RTM_GETTFILTER, ifindex, EGRESS, |filter| {
                obstacle = obstacle
                    .take()
                    .or(tree.take(Filter(filter), direction).err());
            })?;
            if let Some((filter, fault)) = obstacle {
                let name = &device.link.name;
                bail!(
                    "a {} filter on {name} {fault}; {}",
                    filter.0.kind(),
                    filter.remedy(name)
                );
            }
        }
        Ok(tree)
    }

    fn take(&mut self, filter: Filter, direction: Direction) -> Result<(), (Filter, &'static str)> {
        let preference = filter.preference();
        if !filter.is_in_first_chain() || preference > *PREFERENCES.end() {
            return Ok(());
        } else if preference < tags::PREFERENCE {
            return match filter.takes_everything() {
                true => Err((filter, "takes every packet before ours could")),
                false => Ok(()),
            };
        }
        self.preferences.insert(preference);
        let taken = |filter| Err((filter, "has a preference that ours need"));
        // A dump lists each preference once by itself, before its filters.
        match (preference, filter.0.handle) {
            (tags::PREFERENCE, _) if !tags::is_ours(&filter) => return taken(filter),
            (tags::PREFERENCE, _) => self.sees_through_tags |= !filter.actions().is_empty(),
            (_, 0) => {}
            (_, handle) => match steering::parse(&filter, direction) {
                Some((finder, target)) => drop(self.filters.insert(finder, (handle, target))),
                None => return taken(filter),
            },
        }
        Ok(())
    }
}
