// SPDX-License-Identifier: GPL-2.0

//! Reconciles all classes, and the qdiscs and filters around them, whatever state they are in.

use super::{Layout, Mode, Reconciler};
use crate::config::Settings;
use crate::inputs::NEVER_STARTED;
use crate::kernel::class::Class;
use crate::kernel::diff::{self, Edit, Placed};
use crate::kernel::places::{self, Moves};
use crate::kernel::spread::MAX_SHARED;
use crate::kernel::tree::KernelTree;
use crate::kernel::trunk;
use crate::kernel::uplink::{Claims, Uplink, Uploads};
use crate::service_plans::Side;
use crate::store::Store;
use crate::{rate, Direction, Kind, Member};
use anyhow::{ensure, Context, Result};
use dualpi2_core::uapi::steering::{Entry, Key};
use dualpi2_device::preflight::warn_of_replaced_roots;
use dualpi2_device::state::State;
use dualpi2_device::{claim, how_to_reload, warn};
use dualpi2_netlink::Refused;
use std::collections::{BTreeMap, HashSet};
use std::fmt;

/// How many subscribers' classes a run concerns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Changes {
    pub total: usize,
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    pub bad_rows: usize,
    /// Whether a reload also concerns a node, the default class or the exempt one.
    pub has_others: bool,
}

impl fmt::Display for Changes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            total,
            added,
            changed,
            removed,
            bad_rows,
            has_others,
        } = *self;
        write!(
            out,
            "{total} subscribers: {added} added, {changed} changed, {removed} removed"
        )?;
        match bad_rows {
            0 => Ok(()),
            1 => write!(out, "; 1 bad row left out"),
            _ => write!(out, "; {bad_rows} bad rows left out"),
        }?;
        out.write_str(if has_others {
            "; nodes or settings changed"
        } else {
            ""
        })
    }
}

impl Changes {
    fn count(members: &[Member], trees: &[KernelTree; 2], edits: &[Vec<Edit<'_>>; 2]) -> Self {
        let before: HashSet<_> = trees
            .iter()
            .flat_map(KernelTree::subscribers)
            .map(|(_, cookie, _)| cookie)
            .collect();
        let after: HashSet<_> = members
            .iter()
            .filter(|it| it.kind == Kind::Subscriber)
            .map(Member::cookie)
            .collect();
        let concerned = |tree: &KernelTree, edit: &Edit<'_>| match edit {
            Edit::AddClass(.., member)
            | Edit::ChangeClass(.., member)
            | Edit::SetEntry(_, member) => Some(member.cookie()),
            Edit::DeleteClass { .. }
            | Edit::Unspread(..)
            | Edit::RemoveEntry(Entry {
                key: Key::Rate(_), ..
            }) => None,
            Edit::RemoveEntry(entry) => tree.cookie_at(entry.value.into()),
        };
        let is_of_another = |edit: &Edit<'_>| match edit {
            Edit::AddClass(.., it) | Edit::ChangeClass(.., it) | Edit::SetEntry(_, it) => {
                it.kind != Kind::Subscriber
            }
            Edit::DeleteClass { cookie, .. } => Kind::Node.has(*cookie),
            Edit::Unspread(..) | Edit::RemoveEntry(_) => false,
        };
        let touched = trees
            .iter()
            .zip(edits)
            .flat_map(|(tree, edits)| edits.iter().filter_map(move |edit| concerned(tree, edit)));
        let touched: HashSet<_> = touched.collect();
        Self {
            total: after.len(),
            added: after.difference(&before).count(),
            changed: after
                .intersection(&before)
                .filter(|cookie| touched.contains(cookie))
                .count(),
            removed: before.difference(&after).count(),
            bad_rows: 0,
            has_others: !before.is_empty() && edits.iter().flatten().any(is_of_another),
        }
    }
}

/// Everybody who is to have a class, each after their parent and with only the keys that they own.
fn members(store: &Store, settings: &Settings) -> Result<Vec<Member>> {
    let (nodes, mut subscribers) = (store.nodes()?, Vec::new());
    let names: HashSet<_> = nodes.iter().map(|node| node.id.as_str()).collect();
    store.each_subscriber(|it| {
        subscribers.extend(it.member(settings, |name| names.contains(name)))
    })?;
    let (mut claimed, exempt) = (HashSet::new(), HashSet::<_>::from_iter(&settings.exempt));
    let contested: HashSet<_> = subscribers
        .iter()
        .flat_map(|it| &it.keys)
        .copied()
        .filter(|&key| !claimed.insert(key))
        .collect();
    let mut owned = HashSet::new();
    for &key in &contested {
        owned.insert((key, store.owner(key)?));
    }
    for it in &mut subscribers {
        let cookie = Some(it.cookie());
        it.keys.retain(|key| {
            !exempt.contains(key) && (!contested.contains(key) || owned.contains(&(*key, cookie)))
        });
    }
    let [default, exempt] = settings.common_members();
    Ok([default]
        .into_iter()
        .chain(nodes)
        .chain(subscribers)
        .chain([exempt])
        .collect())
}

/// The class of a new instance. It has the default rate, without the memory that the default class's flows take.
fn first_class(settings: &Settings, direction: Direction, uploads: Uploads) -> Result<Class> {
    let side = Side {
        direction,
        is_ifb: direction == Direction::Up && uploads == Uploads::Ifb,
        queues: 1,
        is_module_older: false,
    };
    let options = (settings.plans).options(Kind::Exempt, "", settings.default_rate, side)?;
    Ok(Class {
        leaf: options.encode().into(),
        ..Class::default()
    })
}

/// Stores each member's first class, and returns the classes of the nodes that have several.
fn store_places(store: &Store, placed: &[Placed<'_>]) -> Result<BTreeMap<i64, Vec<u16>>> {
    let (mut old, mut copies) = (store.places()?, BTreeMap::new());
    let subscribers = placed
        .iter()
        .filter(|it| it.member.kind == Kind::Subscriber);
    let parents: HashSet<_> = subscribers.map(|it| it.member.parent.as_str()).collect();
    for classes in placed.chunk_by(|one, other| std::ptr::eq(one.member, other.member)) {
        let (Placed { member, target, .. }, cookie) = (classes[0], classes[0].member.cookie());
        if old.remove(&cookie) != Some(target) {
            store.put_place(cookie, Some(target))?;
        }
        if member.kind == Kind::Node && classes.len() > 1 {
            // A node's first subscriber may make it share its rate, which takes a look at all.
            let is_settled = classes[0].spread != 0
                || member.rates == [rate::UNLIMITED; 2]
                || parents.contains(member.id.as_str());
            let usable = classes.iter().filter(|_| is_settled);
            copies.insert(cookie, usable.map(|it| it.target.class).collect());
        }
    }
    old.into_keys()
        .try_for_each(|cookie| store.put_place(cookie, None))?;
    Ok(copies)
}

/// Whether the module has refused options that this program's copy of its parser takes.
fn refuses_options(error: &anyhow::Error) -> bool {
    let errno = |refused: &Refused| refused.error.raw_os_error();
    matches!(
        error.downcast_ref().and_then(errno),
        Some(libc::EINVAL | libc::EOPNOTSUPP)
    )
}

impl Reconciler<'_, '_> {
    /// The uplink that the settings name, if it can be used.
    fn uplink(
        &mut self,
        state: &State,
        settings: &Settings,
        claims: &Claims,
        members: &[Member],
    ) -> Result<Option<Uplink>> {
        let Some((name, interface)) = settings.uplink.as_ref().zip(state.interface.as_ref()) else {
            return Ok(None);
        };
        let uplink = Uplink::read(self.socket, name, &interface.link, claims, members)?;
        let instead = |cause| {
            format!(
                "the uplink cannot shape uploads, as {cause}. `start` and `account` lead them through {} instead",
                state.ifb_name
            )
        };
        Ok(uplink
            .map_err(|cause| self.shortfalls.push(instead(cause)))
            .ok())
    }

    /// Reads the trees that are to stay, and the counters of all.
    fn read_trees(
        &mut self,
        state: &State,
        claims: &Claims,
        uplink: Option<&mut Uplink>,
    ) -> Result<[KernelTree; 2]> {
        let (socket, in_use) = (self.socket, uplink.as_ref().map(|it| it.device.link.index));
        let trees = [
            KernelTree::read(socket, state.interface.as_ref())?,
            match uplink {
                Some(uplink) => std::mem::take(&mut uplink.tree),
                None => KernelTree::read(socket, state.ifb.as_ref())?,
            },
        ];
        Direction::BOTH
            .into_iter()
            .zip(&trees)
            .for_each(|(direction, tree)| self.read_counters(direction, tree));
        let (ifb, ports) = (
            state.ifb.iter().filter(|_| in_use.is_some()),
            claims.devices(socket)?,
        );
        for former in ifb.chain(&ports).filter(|it| Some(it.link.index) != in_use) {
            self.read_counters(Direction::Up, &KernelTree::read_classes(socket, former)?);
        }
        Ok(trees)
    }

    pub(super) fn reconcile_all(&mut self, store: &Store) -> Result<Changes> {
        self.reconcile_for(store, false)
    }

    fn reconcile_for(&mut self, store: &Store, has_refused: bool) -> Result<Changes> {
        let (socket, name) = (self.socket, self.interface);
        let (state, settings) = (
            State::read(socket, name)?,
            store.settings()?.context(NEVER_STARTED)?,
        );
        let (members, old) = (members(store, &settings)?, Layout::load(name));
        let old_claims = Claims::load(socket, name);
        self.shortfalls.clear();
        let mut uplink = self.uplink(&state, &settings, &old_claims, &members)?;
        let trees = self.read_trees(&state, &old_claims, uplink.as_mut())?;
        let interface = state
            .interface
            .as_ref()
            .with_context(|| format!("there is no interface {name:?}"))?;
        ensure!(
            !state.is_a_line(),
            "{name} is shaped as a single line now; run `dualpi2-apply stop {name}` first"
        );

        let uploads = uplink.as_ref().map_or(Uploads::Ifb, |it| it.uploads);
        let (port, mut claims) = (uplink.as_ref().map(|it| &it.device), old_claims.clone());
        let first_classes = [
            first_class(&settings, Direction::Down, uploads)?,
            first_class(&settings, Direction::Up, uploads)?,
        ];
        let trunk = trunk::build(
            socket,
            (&state, interface),
            port,
            &mut claims,
            &trees,
            &first_classes,
        )?;
        let moves = match &old {
            Some(old) if old.queues != trunk.queues => Moves::All,
            _ if self.rebalances => Moves::IfFarOff,
            _ => Moves::None,
        };
        // The module cannot be replaced while it has a tree.
        let is_module_older = has_refused
            || (old.as_ref().is_some_and(|old| old.is_module_older) && interface.has_our_tree());
        let max_shared = if is_module_older { 0 } else { MAX_SHARED };
        let (placed, balance) = places::assign(&members, &trees, trunk.queues, max_shared, moves)?;
        let other = port.map_or(&state.ifb_name, |port| &port.link.name);
        let mut layout = Layout {
            devices: [state.name.clone(), other.clone()],
            ifindexes: [0; 2],
            handles: trunk.handles,
            queues: trunk.queues,
            uploads,
            copies: store_places(store, &placed)?,
            is_module_older,
        };
        let edits_of = |direction| {
            let (tree, side) = (&trees[direction as usize], layout.side(direction));
            diff::edits(tree, side, &settings, &placed)
        };
        let edits = [edits_of(Direction::Down)?, edits_of(Direction::Up)?];

        warn_of_replaced_roots(&state);
        // A run that is killed must leave nothing that `stop` does not know of.
        if self.mode == Mode::Live && claims != old_claims {
            claims.save(name)?;
        }
        self.carry_out(&trunk.steps)?;
        layout.ifindexes = Layout::ifindexes(socket, &layout.devices)?;
        // An older module refuses the first edit, which gives the default class its `total_memlimit`.
        let is_default = |edit: &Edit<'_>| matches!(edit, Edit::AddClass(.., it) | Edit::ChangeClass(.., it) if it.kind == Kind::Default);
        let (first, rest) = edits[0].split_at(edits[0].first().is_some_and(is_default).into());
        match self.edit(&layout, Direction::Down, first) {
            Err(error) if refuses_options(&error) && !is_module_older => {
                return self.reconcile_for(store, true)
            }
            outcome => outcome?,
        }
        self.edit(&layout, Direction::Down, rest)?;
        self.edit(&layout, Direction::Up, &edits[1])?;
        self.carry_out(&trunk.afterwards)?;
        if self.mode == Mode::Live {
            claims.give_up_all_but(name, &interface.link, port.map(|port| &port.link))?;
        }
        if self.mode == Mode::Live && old.as_ref() != Some(&layout) {
            claim::make(socket, &interface.link);
            // Without it each change is reconciled in full, which is only slower.
            layout
                .save()
                .unwrap_or_else(|error| warn(format!("{error:#}")));
        }
        if is_module_older {
            self.shortfalls.push(format!(
                "the loaded sch_dualpi2_tree is older than this program, so nodes share and queue as in its release; {}",
                how_to_reload("sch_dualpi2_tree")
            ));
        }
        self.balance = Some(balance);
        Ok(Changes::count(&members, &trees, &edits))
    }
}
