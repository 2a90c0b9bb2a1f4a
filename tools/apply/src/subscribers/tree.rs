// SPDX-License-Identifier: GPL-2.0

//! The requests that bring the trees of both directions from what they are to what a list asks for.
//!
//! A tree is `mq`, an HTB on each transmit queue, and a class with a `dualpi2` leaf for each
//! subscriber. The download's is on the interface, and the upload's on its IFB. All that is known
//! of them is read from the kernel, so a run that was cut short is finished by the next.

use super::builder::Builder;
use super::places::{self, leaf_handle};
use super::standing::Standing;
use super::steering::{self, Owner};
use super::{names, Direction, Service, Subscriber};
use crate::obstacles::check_root;
use crate::state::{Device, State};
use anyhow::{Context, Result};
use dualpi2_netlink::{Link, Message, Socket, ROOT};
use libc::{RTM_DELQDISC, RTM_DELTFILTER};
use std::collections::{HashMap, HashSet};
use std::fmt::Display;
use std::fs;

/// One request, which is done whole or not at all.
struct Step {
    kind: u16,
    flags: i32,
    message: Message,
    text: String,
}

pub(super) struct Tree {
    pub device: String,
    steps: Vec<Step>,
}

#[derive(Default)]
pub struct Trees {
    trees: Vec<Tree>,
    /// The default class's, and then each subscriber's.
    slots: Vec<u16>,
    /// Whether no subscriber was served before.
    pub are_new: bool,
}

pub(super) fn message(parent: u32, handle: u32, attributes: Vec<u8>) -> Message {
    Message {
        parent,
        handle,
        attributes,
        ..Message::default()
    }
}

/// Netlink tells only how many a device has room for.
fn queues_in_use(link: &Link) -> u32 {
    let folder = format!("/sys/class/net/{}", link.name);
    // That folder may be another namespace's.
    let is_same = fs::read_to_string(format!("{folder}/ifindex"))
        .is_ok_and(|index| index.trim() == link.index.to_string());
    let queues = fs::read_dir(format!("{folder}/queues"))
        .into_iter()
        .flatten()
        .flatten();
    match queues
        .filter(|queue| queue.file_name().to_string_lossy().starts_with("tx-"))
        .count()
    {
        count @ 1.. if is_same => count as u32,
        _ => link.tx_queues,
    }
}

/// Subscribers keep the slots that their filters lead to. Newcomers get unused ones if they can,
/// and so counters of their own.
fn assign_slots(service: &Service, standing: &[Standing; 2]) -> Vec<u16> {
    let usable: HashSet<_> = places::slots().skip(1).collect();
    let mut held = HashMap::new();
    for (_, target) in standing.iter().flat_map(|tree| tree.filters.values()) {
        held.entry(target.owner).or_insert(target.class as u16);
    }
    let mut taken = HashSet::new();
    let kept = |subscriber: &Subscriber| {
        let slot = held.get(&Owner::of(&subscriber.id)).copied();
        slot.filter(|&slot| usable.contains(&slot) && taken.insert(slot))
    };
    let kept: Vec<_> = service.list.subscribers.iter().map(kept).collect();
    let in_use: HashSet<_> = standing
        .iter()
        .flat_map(|tree| tree.classes.keys())
        .map(|&class| class as u16)
        .collect();
    let (used, unused): (Vec<_>, Vec<_>) = places::slots()
        .skip(1)
        .filter(|slot| !taken.contains(slot))
        .partition(|slot| in_use.contains(slot));
    let mut free = unused.into_iter().chain(used);
    places::slots()
        .take(1)
        .chain(
            kept.into_iter()
                .filter_map(|slot| slot.or_else(|| free.next())),
        )
        .collect()
}

impl Trees {
    /// Without a service, it takes the interface's tree away. The IFB's goes with the IFB.
    pub fn plan(socket: &Socket, state: &State, service: Option<&Service>) -> Result<Self> {
        let Some(interface) = &state.interface else {
            return Ok(Self::default());
        };
        let Some(service) = service else {
            let trees = interface
                .has_our_tree()
                .then(|| Tree::removal(socket, interface))
                .transpose()?;
            return Ok(Self {
                trees: trees.into_iter().collect(),
                ..Self::default()
            });
        };
        let devices = [Some(interface), state.ifb.as_ref()];
        devices.into_iter().flatten().try_for_each(check_root)?;
        let read = |direction: Direction| {
            devices[direction as usize]
                .map(|device| Standing::read(socket, device, direction))
                .transpose()
        };
        let standing =
            [read(Direction::Down)?, read(Direction::Up)?].map(Option::unwrap_or_default);
        let slots = assign_slots(service, &standing);

        let mut trees = Vec::new();
        for (direction, name) in Direction::BOTH
            .into_iter()
            .zip([&state.name, &state.ifb_name])
        {
            let (device, standing) = (devices[direction as usize], &standing[direction as usize]);
            let link = &device.unwrap_or(interface).link;
            let queues = queues_in_use(&interface.link).min(link.tx_queues);
            let mut builder = Builder {
                tree: Tree {
                    device: name.clone(),
                    steps: Vec::new(),
                },
                standing,
                direction,
                htbs: places::htb_handles(link.tx_queues > 1, queues),
                frame: interface.link.mtu.min(9000) + 14,
            };
            builder.trunk(device, link);
            builder.see_through_tags();
            builder.branches(service, &slots)?;
            trees.push(builder.tree);
        }
        Ok(Self {
            trees,
            slots,
            are_new: !interface.has_our_tree(),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.trees.iter().all(|tree| tree.steps.is_empty())
    }

    pub fn steps(&self) -> impl Iterator<Item = String> + '_ {
        self.trees
            .iter()
            .flat_map(|tree| &tree.steps)
            .map(|step| step.text.clone())
    }

    /// `before` is told of each step, and can fail it.
    pub fn carry_out(
        &self,
        socket: &Socket,
        mut before: impl FnMut(&dyn Display) -> Result<()>,
    ) -> Result<()> {
        for Tree { device, steps } in &self.trees {
            let ifindex = socket
                .link_named(device)?
                .with_context(|| format!("{device} has gone"))?
                .index;
            for Step {
                kind,
                flags,
                message,
                text,
            } in steps
            {
                let mut take = || -> Result<()> {
                    before(text)?;
                    socket.request(
                        *kind,
                        *flags,
                        &Message {
                            ifindex,
                            ..message.clone()
                        },
                    )??;
                    Ok(())
                };
                take().with_context(|| format!("cannot {text}"))?;
            }
        }
        Ok(())
    }

    /// Subscribers are served all the same if this fails.
    pub fn publish_names(&self, service: &Service) {
        for (direction, tree) in Direction::BOTH.into_iter().zip(&self.trees) {
            let subscribers = service
                .list
                .subscribers
                .iter()
                .map(|it| (it.id.as_str(), it.name.as_str()));
            let named = self
                .slots
                .iter()
                .zip([("", "default")].into_iter().chain(subscribers));
            let named = named.map(|(&slot, (id, name))| (leaf_handle(slot), id, name));
            if let Err(error) = names::write(&tree.device, direction, named) {
                eprintln!("dualpi2-apply: warning: dualpi2-top will not know the subscribers' names: {error:#}");
            }
        }
    }
}

impl Tree {
    pub fn push(&mut self, kind: u16, flags: i32, message: Message, text: String) {
        self.steps.push(Step {
            kind,
            flags,
            message,
            text,
        });
    }

    fn removal(socket: &Socket, device: &Device) -> Result<Self> {
        let name = &device.link.name;
        let mut tree = Self {
            device: name.clone(),
            steps: Vec::new(),
        };
        let standing = Standing::read(socket, device, Direction::Down)?;
        for &preference in &standing.preferences {
            let text = format!("delete the filters at preference {preference} on {name}");
            tree.push(RTM_DELTFILTER, 0, steering::place(preference, 0), text);
        }
        tree.push(
            RTM_DELQDISC,
            0,
            message(ROOT, 0, Vec::new()),
            format!("take the subscribers off {name}"),
        );
        Ok(tree)
    }
}
