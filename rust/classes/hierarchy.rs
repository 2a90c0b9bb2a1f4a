// SPDX-License-Identifier: GPL-2.0

//! The classes' places in their tree, and what each holds. It knows bytes and times, and nothing of ECN.
//!
//! `schedule.rs` decides which class sends, and `structure.rs` adds, moves and removes classes.

use super::min_heap::{Item, Kind, MinHeap, Places};
use super::share::Share;
use super::spread::Spread;
use super::stats::Passed;
use super::tag::Tag;
use super::virtual_delay::Forecast;
use crate::common::frame_size::FrameSize;
use crate::common::invariant::or_warn;
use crate::common::packet::Packet;
use crate::common::platform::{NoMemory, Platform};
use crate::common::random::Prng;
use crate::common::units::{Bytes, Nanos, NsPerByte};
use crate::sched::ahead::MIN_QUANTUM;
use crate::sched::limiter::Limiter;
use crate::uapi::tree::MAX_DEPTH;
use core::iter::successors;
use core::mem::replace;

/// How much of a late timer is made up for. More would reach the access point as a burst.
pub(super) const CATCH_UP: Nanos = Nanos::from_micros(250);

/// A class's minor number.
pub(super) type Id = u16;
/// The parent of the top-level classes. It is no class.
pub(super) const ROOT: Id = 0;

/// By minor number.
pub(super) type Nodes<P, T> = <P as Platform>::Table<Option<<P as Platform>::Boxed<Node<P, T>>>>;

/// What is queued, or a change in that, which wraps if it is negative.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) packets: u32,
    pub(super) memory: u32,
}

impl Load {
    #[inline]
    pub(super) fn less(self, other: Self) -> Self {
        Self {
            packets: self.packets.wrapping_sub(other.packets),
            memory: self.memory.wrapping_sub(other.memory),
        }
    }
}

/// The bytes of a class's own that want to go ahead of its turn.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Urgent {
    pub(super) l: Bytes,
    /// The packets of flows that had no other.
    pub(super) sparse: Bytes,
}

/// A class of type `T`, and its place in the hierarchy.
pub(super) struct Node<P: Platform, T> {
    pub(super) parent: Id,
    /// Whether its children compete with its siblings.
    pub(super) is_transparent: bool,
    /// The number that it has in common with its copies on other transmit queues, or zero.
    pub(super) spread: u8,
    /// The memory that may be queued below it, if it is transparent.
    pub(super) memlimit: u32,
    /// A class that has children gets no more packets of its own, and sends these first.
    pub(super) own: Load,
    /// Those, and all below it.
    pub(super) load: Load,
    pub(super) urgent: Urgent,
    pub(super) share: Share,
    pub(super) forecast: Forecast,
    pub(super) limiter: Limiter,
    /// It has one once it has had a child.
    pub(super) branch: Option<P::Boxed<Branch<P>>>,
    pub(super) class: T,
}

impl<P: Platform, T> Node<P, T> {
    #[inline(always)]
    pub(super) fn new(class: T) -> Self {
        Self {
            parent: ROOT,
            is_transparent: false,
            spread: 0,
            memlimit: 0,
            own: Load::default(),
            load: Load::default(),
            urgent: Urgent::default(),
            share: Share::new(),
            forecast: Forecast::default(),
            limiter: Limiter::default(),
            branch: None,
            class,
        }
    }

    pub(super) fn children(&self) -> u16 {
        self.branch.as_ref().map_or(0, |branch| branch.children)
    }

    pub(super) fn spread_below(&self) -> u16 {
        (self.branch.as_ref()).map_or(0, |branch| branch.spread_classes)
    }

    /// Its own weight, and that of all classes below it.
    pub(super) fn weight(&self) -> u64 {
        let below = self.branch.as_ref().map_or(0, |branch| branch.weight);
        below.wrapping_add(self.share.weight.into())
    }
}

/// What a parent keeps of its children.
pub(super) struct Branch<P: Platform> {
    /// The children that can send, by their tags. A transparent one can be in both.
    pub(super) ahead: MinHeap<P>,
    pub(super) in_turn: MinHeap<P>,
    /// The virtual time. It follows the least tag, and never goes back.
    pub(super) clock: Tag,
    /// From that to its parent's, if the class is transparent.
    pub(super) offset: Tag,
    pub(super) spread: Spread,
    /// The weight of all the classes below it.
    pub(super) weight: u64,
    /// The time for a byte of weight 1 if all those were busy, at the slowest ancestor.
    pub(super) pace: NsPerByte,
    /// How many of those classes are spread.
    pub(super) spread_classes: u16,
    pub(super) passed: Passed,
    pub(super) children: u16,
    /// How many of them have each number of levels below them.
    pub(super) heights: [u16; MAX_DEPTH as usize],
}

impl<P: Platform> Branch<P> {
    #[inline(never)]
    pub(super) fn boxed(capacity: usize) -> Result<P::Boxed<Self>, NoMemory> {
        P::boxed(Self {
            ahead: MinHeap::new(Kind::Ahead, capacity)?,
            in_turn: MinHeap::new(Kind::InTurn, capacity)?,
            clock: Tag::default(),
            offset: Tag::default(),
            spread: Spread::default(),
            weight: 0,
            pace: NsPerByte(0),
            spread_classes: 0,
            passed: Passed::default(),
            children: 0,
            heights: [0; MAX_DEPTH as usize],
        })
    }

    fn clear(&mut self) {
        self.ahead.clear();
        self.in_turn.clear();
    }

    /// The least tag of the children that can send.
    #[inline]
    pub(super) fn least_tag(&self) -> Option<Tag> {
        let tag = |item: Item| Tag(item.key);
        match (self.ahead.first().map(tag), self.in_turn.first().map(tag)) {
            (Some(one), Some(other)) => Some(one.earlier(other)),
            (one, other) => one.or(other),
        }
    }
}

pub(super) struct Hierarchy<P: Platform, T: Send> {
    pub(super) root: P::Boxed<Branch<P>>,
    pub(super) nodes: Nodes<P, T>,
    /// By minor number too.
    pub(super) places: P::Table<Places>,
    pub(super) count: usize,
    /// No class has a lower number that is free.
    pub(super) lowest_free: Id,
    /// When each class that is over its rate may send again.
    pub(super) timers: MinHeap<P>,
    /// When a timer last ran out.
    pub(super) woken_at: Nanos,
    /// What all classes hold.
    load: Load,
    /// The memory that they may hold, or zero for no bound.
    pub(super) memlimit: u32,
    pub(super) random: Prng,
    frame: FrameSize,
    pub(super) quantum: Bytes,
}

impl<P: Platform, T: Send> Hierarchy<P, T> {
    /// With room for the class 1.
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            root: Branch::<P>::boxed(1)?,
            nodes: P::table_of(2)?,
            places: P::table(2, Places::NOWHERE)?,
            count: 0,
            lowest_free: 1,
            timers: MinHeap::new(Kind::Timers, 1)?,
            woken_at: Nanos::ZERO,
            load: Load::default(),
            memlimit: 0,
            random: Prng(P::seed()),
            frame: FrameSize::default(),
            quantum: MIN_QUANTUM,
        })
    }

    #[inline]
    pub(super) fn node(&self, id: Id) -> Option<&Node<P, T>> {
        self.nodes.get(usize::from(id))?.as_deref()
    }

    #[inline]
    pub(super) fn node_mut(&mut self, id: Id) -> Option<&mut Node<P, T>> {
        self.nodes.get_mut(usize::from(id))?.as_deref_mut()
    }

    #[inline]
    pub(super) fn branch(&self, id: Id) -> Option<&Branch<P>> {
        match id {
            ROOT => Some(&*self.root),
            _ => self.node(id)?.branch.as_deref(),
        }
    }

    #[inline]
    pub(super) fn branch_mut(&mut self, id: Id) -> Option<&mut Branch<P>> {
        match id {
            ROOT => Some(&mut *self.root),
            _ => self.node_mut(id)?.branch.as_deref_mut(),
        }
    }

    /// A class and its ancestors.
    #[inline]
    pub(super) fn path(&self, id: Id) -> impl Iterator<Item = &Node<P, T>> {
        successors(self.node(id), |node| self.node(node.parent))
    }

    #[inline]
    pub(super) fn is_leaf(&self, id: Id) -> bool {
        self.node(id).is_some_and(|node| node.children() == 0)
    }

    /// Debts are bounded in quanta, and a quantum is a frame.
    #[inline]
    pub(super) fn fit_quantum(&mut self, packet: &impl Packet) {
        self.frame.observe(packet);
        self.quantum = self.frame.times(1).max(MIN_QUANTUM);
    }

    /// The memory that a class may hold: as much as is still free above it. Many full classes then
    /// leave room for one more (Choudhury and Hahne's dynamic threshold, 1998).
    #[inline]
    pub(super) fn room(&self, id: Id) -> u32 {
        let free = |limit: u32, load: Load| limit.saturating_sub(load.memory);
        let total = match self.memlimit {
            0 => u32::MAX,
            limit => free(limit, self.load),
        };
        self.path(id)
            .skip(1)
            .filter(|node| node.is_transparent)
            .fold(total, |room, node| room.min(free(node.memlimit, node.load)))
    }

    /// Must follow any change in the packets that a class holds.
    #[inline]
    pub(super) fn set_load(&mut self, id: Id, own: Load, now: Nanos) {
        let before = replace(&mut or_warn!(self.node_mut(id)).own, own);
        self.unload(id, before.less(own), now);
    }

    /// Takes from the load of a class and its ancestors.
    #[inline]
    pub(super) fn unload(&mut self, mut at: Id, change: Load, now: Nanos) {
        self.load = self.load.less(change);
        while let Some(node) = self.node_mut(at) {
            if node.load.packets == 0 {
                // An idle class earns no credit.
                node.limiter.hold_until(now);
            }
            (node.load, at) = (node.load.less(change), node.parent);
        }
    }

    /// Forgets all packets, and visits every class.
    pub(super) fn reset(&mut self, mut visit: impl FnMut(&mut T)) {
        self.root.clear();
        self.timers.clear();
        self.places.fill(Places::NOWHERE);
        self.load = Load::default();
        for node in self.nodes.iter_mut().flatten() {
            (node.own, node.load, node.urgent) = Default::default();
            if let Some(branch) = &mut node.branch {
                branch.clear();
            }
            visit(&mut node.class);
        }
    }
}
