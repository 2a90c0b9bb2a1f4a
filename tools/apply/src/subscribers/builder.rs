// SPDX-License-Identifier: GPL-2.0

//! Works out the steps from one tree as it stands to what a list asks for.

use super::places::leaf_handle;
use super::standing::Standing;
use super::steering::{self, Owner, Target};
use super::tree::{message, Tree};
use super::{htb, tags, Direction, Finder, Service, Subscriber};
use crate::config::Options;
use crate::plan::settings;
use crate::state::{Device, HOOK, TREE};
use anyhow::Result;
use dualpi2_netlink::{Link, Message, ROOT};
use dualpi2_tc::mainline_is_loaded;
use dualpi2_tc::units::show_rate;
use libc::{
    NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, RTM_DELTCLASS, RTM_DELTFILTER, RTM_NEWQDISC,
    RTM_NEWTCLASS, RTM_NEWTFILTER,
};
use std::collections::hash_map::{Entry, HashMap};
use std::collections::HashSet;

/// Makes it, or changes it if it is there.
const SET: i32 = NLM_F_CREATE | NLM_F_REPLACE;

pub struct Builder<'a> {
    pub tree: Tree,
    pub standing: &'a Standing,
    pub direction: Direction,
    pub htbs: Vec<u32>,
    pub frame: u32,
}

impl Builder<'_> {
    /// All that is not a subscriber's.
    pub fn trunk(&mut self, device: Option<&Device>, link: &Link) {
        let (name, tree) = (self.tree.device.clone(), &mut self.tree);
        // The interface's own hook comes with its redirect.
        if self.direction == Direction::Up && device.is_none_or(|device| device.hook.is_none()) {
            let hook = message(HOOK, 0xffff_0000, Message::attributes_for("clsact", &[]));
            tree.push(
                RTM_NEWQDISC,
                NLM_F_CREATE | NLM_F_EXCL,
                hook,
                format!("add clsact to {name}"),
            );
        }
        let has_mq = link.tx_queues > 1;
        if device.is_none_or(|device| !device.has_our_tree()) {
            let (kind, attributes) = match has_mq {
                true => ("mq", Message::attributes_for("mq", &[])),
                false => ("HTB", htb::qdisc()),
            };
            tree.push(
                RTM_NEWQDISC,
                SET,
                message(ROOT, TREE, attributes),
                format!("put {kind} on {name}"),
            );
        }
        for (queue, &handle) in (1..)
            .zip(&self.htbs)
            .filter(|(_, handle)| has_mq && !self.standing.htbs.contains(handle))
        {
            let text = format!("put HTB on queue {queue} of {name}");
            tree.push(
                RTM_NEWQDISC,
                SET,
                message(TREE | queue, handle, htb::qdisc()),
                text,
            );
        }
    }

    pub fn see_through_tags(&mut self) {
        if self.direction == Direction::Down && !self.standing.sees_through_tags {
            let request = Message {
                attributes: tags::encode_filter(),
                ..steering::place(tags::PREFERENCE, 0)
            };
            let text = format!("look behind stacked VLAN tags on {}", self.tree.device);
            self.tree.push(RTM_NEWTFILTER, NLM_F_CREATE, request, text);
        }
    }

    fn target(&self, id: &str, slot: u16) -> Target {
        let queue = usize::from(slot) % self.htbs.len();
        Target {
            owner: Owner::of(id),
            class: self.htbs[queue] | u32::from(slot),
            queue: queue as u16,
        }
    }

    /// What goes is taken away first. A class is complete before a filter leads to it.
    pub fn branches(&mut self, service: &Service, slots: &[u16]) -> Result<()> {
        let default = Subscriber {
            rates: [service.default_rate; 2],
            finders: vec![Finder::Rest],
            ..Subscriber::default()
        };
        // The default class comes last, or until then it would get everybody's packets.
        let members = || {
            service
                .list
                .subscribers
                .iter()
                .zip(&slots[1..])
                .chain([(&default, &slots[0])])
        };
        let finders: HashSet<_> = members().flat_map(|(member, _)| &member.finders).collect();
        let classes: HashSet<_> = members()
            .map(|(member, &slot)| self.target(&member.id, slot).class)
            .collect();
        let way = self.direction.name();

        for (&finder, &(handle, _)) in self
            .standing
            .filters
            .iter()
            .filter(|(finder, _)| !finders.contains(finder))
        {
            let place = steering::place(steering::preference(finder), handle);
            self.tree.push(
                RTM_DELTFILTER,
                0,
                place,
                format!("stop looking for {finder}, {way}"),
            );
        }
        for &class in self
            .standing
            .classes
            .keys()
            .filter(|class| !classes.contains(class))
        {
            let text = format!(
                "delete the class {:x}:{:x}, {way}",
                class >> 16,
                class & 0xffff
            );
            self.tree
                .push(RTM_DELTCLASS, 0, message(0, class, Vec::new()), text);
        }
        let mut leaves = HashMap::new();
        for (member, &slot) in members() {
            let rate = member.rates[self.direction as usize];
            let options = match leaves.entry((member.plan.as_str(), rate)) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    new.insert(service.plans.leaf(&member.plan, self.direction, rate)?)
                }
            };
            self.branch(member, slot, options)?;
        }
        Ok(())
    }

    fn branch(&mut self, member: &Subscriber, slot: u16, options: &Options) -> Result<()> {
        let (target, rate) = (
            self.target(&member.id, slot),
            member.rates[self.direction as usize],
        );
        let (tree, way) = (&mut self.tree, self.direction.name());
        let whose = || match member.id.as_str() {
            "" => "the default class".into(),
            id => format!("{id:?}"),
        };

        let (class, old) = (
            htb::Class::new(rate, self.frame),
            self.standing.classes.get(&target.class),
        );
        if old != Some(&Some(class)) {
            let request = message(target.class & !0xffff, target.class, class.encode());
            tree.push(
                RTM_NEWTCLASS,
                NLM_F_CREATE,
                request,
                format!("give {} {} {way}", whose(), show_rate(rate)),
            );
        }

        let leaf = self
            .standing
            .leaves
            .get(&target.class)
            .filter(|leaf| leaf.handle == leaf_handle(slot));
        if leaf.is_none_or(|leaf| !options.settings().are_met_by(&settings(leaf))) {
            options
                .request()
                .check_module()
                .map_err(anyhow::Error::msg)?;
            let words = match leaf.is_some() && !mainline_is_loaded() {
                true => options.settings().encode(),
                false => options.request().encode(),
            };
            let request = message(
                target.class,
                leaf_handle(slot),
                Message::attributes_for("dualpi2", &words),
            );
            tree.push(
                RTM_NEWQDISC,
                SET,
                request,
                format!(
                    "give {} dualpi2 {}, {way}",
                    whose(),
                    options.words().join(" ")
                ),
            );
        }

        for &finder in &member.finders {
            let (preference, old) = (
                steering::preference(finder),
                self.standing.filters.get(&finder),
            );
            let handle = match old {
                Some((_, known)) if *known == target => continue,
                // Unlike flower, matchall cannot be changed.
                Some(_) if finder == Finder::Rest => {
                    tree.push(
                        RTM_DELTFILTER,
                        0,
                        steering::place(preference, 0),
                        format!("stop looking for {finder}, {way}"),
                    );
                    0
                }
                _ => old.map_or(0, |&(handle, _)| handle),
            };
            let request = Message {
                attributes: steering::encode_filter(finder, self.direction, target),
                ..steering::place(preference, handle)
            };
            tree.push(
                RTM_NEWTFILTER,
                NLM_F_CREATE,
                request,
                format!("find {} by {finder}, {way}", whose()),
            );
        }
        Ok(())
    }
}
