// SPDX-License-Identifier: GPL-2.0

//! One node on several transmit queues. Its copies take no common lock.
//!
//! They share a token bucket, which holds them to the node's rate, and a virtual clock. The bucket
//! serves these ranks, each a [`GRACE`] after the last:
//!
//! 1. Packets that go ahead of their turn.
//! 2. Copies whose turn has come by the clock.
//! 3. The copy whose turn is next, which then moves the clock on.
//! 4. Any other whose turn is near, which does so too.
//! 5. One whose turn is far off, as it has only a class that is deep in debt. Moving the clock so far
//!    would make the others' backlogs due at once, and a flow that returns would wait behind those.
//!
//! Each rank gets what those before it leave unused, so the least tag of all the copies goes next, or nearly.

use super::tag::Tag;
use crate::common::bucket::TokenBucket;
use crate::common::platform::Words;
use crate::common::units::Nanos;
use core::mem::replace;

/// Within this time a copy that may send has been woken, and has done so.
pub(super) const GRACE: Nanos = super::hierarchy::CATCH_UP;

/// What the copies of one node share.
#[derive(Clone, Copy)]
pub(super) struct Common<'a, W> {
    words: &'a W,
    first: usize,
}

#[derive(Clone, Copy)]
enum Word {
    PaidAt,
    Clock,
    /// The least tag that waits for the clock, unless the clock has reached it.
    Next,
    Weight,
}

impl<'a, W: Words> Common<'a, W> {
    /// Of the node with this number, unless that is zero.
    #[inline]
    pub(super) fn of(number: u8, words: Option<&'a W>) -> Option<Self> {
        let first = usize::from(number.checked_sub(1)?).wrapping_mul(4);
        words.map(|words| Self { words, first })
    }

    fn load(&self, word: Word) -> u64 {
        self.words.load(self.first.wrapping_add(word as usize))
    }

    fn update(&self, word: Word, change: impl Fn(u64) -> u64) {
        let (index, mut old) = (self.first.wrapping_add(word as usize), self.load(word));
        loop {
            match self.words.compare_exchange(index, old, change(old)) {
                found if found == old => return,
                found => old = found,
            }
        }
    }

    /// When the node's rate allows another packet.
    #[inline]
    pub(super) fn paid_at(&self) -> Nanos {
        Nanos(self.load(Word::PaidAt))
    }

    /// From then on the fourth rank may send.
    #[inline]
    pub(super) fn unused_from(&self) -> Nanos {
        self.paid_at().plus(GRACE.times(2))
    }

    /// Takes a packet's time from the bucket. Credit from before `earliest` is lost.
    pub(super) fn charge(&self, time: Nanos, earliest: Nanos) {
        self.update(Word::PaidAt, |paid_at| {
            let paid_at = Nanos(paid_at);
            let mut bucket = TokenBucket { paid_at };
            bucket.take(time, earliest.since(GRACE.times(2)));
            bucket.paid_at.0
        });
    }
}

/// One copy's part.
#[derive(Default)]
pub(super) struct Spread {
    /// From the copy's own clock to the common one.
    offset: Tag,
    /// The common clock as last seen, and before it last moved.
    seen: [Tag; 2],
    /// The weight that it has added to the sum of the node whose words begin at `first`.
    weight: u64,
    first: usize,
}

impl Spread {
    /// Starts level with the other copies.
    pub(super) fn restart(&mut self, common: &Common<'_, impl Words>, clock: Tag) {
        let theirs = Tag(common.load(Word::Clock));
        (self.offset, self.seen) = (theirs.less(clock), [theirs; 2]);
        if replace(&mut self.first, common.first) != common.first {
            self.weight = 0;
        }
    }

    /// The common clock, on the copy's own scale.
    pub(super) fn clock(&mut self, common: &Common<'_, impl Words>) -> Tag {
        let ([latest, _], clock) = (self.seen, Tag(common.load(Word::Clock)));
        if clock != latest {
            self.seen = [clock, latest];
        }
        clock.less(self.offset)
    }

    /// Bounds how far the copy's `next` tag is behind. One that has work keeps its claim until the common
    /// clock moves again, as that shows that it had its chance.
    pub(super) fn limit_lag(&mut self, next: Tag, has_work: bool, max_lag: Tag) {
        let [latest, floor] = &mut self.seen;
        if !has_work {
            *floor = *latest;
        }
        self.offset = next
            .plus(self.offset)
            .at_least(floor.less(max_lag))
            .less(next);
    }

    /// When the copy may send, if its least tag is `first`. That is near within `slack` of the clock.
    pub(super) fn ready_at(
        &self,
        common: &Common<'_, impl Words>,
        first: Tag,
        slack: Tag,
        goes_ahead: bool,
    ) -> Nanos {
        let paid_at = common.paid_at();
        let (own, clock) = (first.plus(self.offset), Tag(common.load(Word::Clock)));
        let waits = |next: Tag| clock.precedes(next) && next.precedes(own);
        if goes_ahead {
            paid_at.since(GRACE)
        } else if !clock.precedes(own) {
            paid_at
        } else if clock.plus(slack).precedes(own) {
            common.unused_from().plus(GRACE)
        } else if waits(Tag(common.load(Word::Next))) {
            common.unused_from()
        } else {
            common.update(
                Word::Next,
                |next| if waits(Tag(next)) { next } else { own.0 },
            );
            paid_at.plus(GRACE)
        }
    }

    /// Moves the common clock to `first`, if no other copy has wanted the link.
    pub(super) fn lead(&self, common: &Common<'_, impl Words>, first: Tag, slack: Tag, now: Nanos) {
        let own = first.plus(self.offset);
        let is_behind = Tag(common.load(Word::Clock)).precedes(own);
        if is_behind && self.ready_at(common, first, slack, false) <= now {
            common.update(Word::Clock, |clock| match Tag(clock).precedes(own) {
                true => own.0,
                false => clock,
            });
        }
    }

    /// At least the weight below all the copies, given that below this one. The sum never falls, so a
    /// copy can vanish at any time.
    pub(super) fn weight(&mut self, common: &Common<'_, impl Words>, own: u64) -> u64 {
        if own > self.weight {
            let more = own.wrapping_sub(self.weight);
            common.update(Word::Weight, |sum| sum.saturating_add(more));
            self.weight = own;
        }
        common.load(Word::Weight)
    }
}
