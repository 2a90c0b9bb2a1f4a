// SPDX-License-Identifier: GPL-2.0

//! What an option is, and how the values of a qdisc's options are kept.

use crate::common::units::Nanos;

/// The largest 32-bit value, as a bound.
pub const U32_MAX: i64 = 0xffff_ffff;

/// What an option's number means, and so how `tc` spells it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// A plain number.
    Count,
    /// A number of packets.
    Packets,
    /// A number of bytes.
    Bytes,
    /// Microseconds.
    Micros,
    /// Hertz, times 256.
    Gain,
    /// Hundredths.
    Percent,
    /// A fraction, times 1000.
    Thousandths,
    /// Bytes per second; zero is spelt with the given word.
    Rate(&'static str),
    /// Bits, shown in hexadecimal.
    Mask,
    /// One bit for each DSCP.
    Dscps,
    /// The index of a keyword that stands alone.
    Switch(&'static [&'static str]),
    /// The index of a word that follows the option's name.
    Choice(&'static [&'static str]),
}

/// Names the setting, if any, beside which an option has no effect.
pub type Conflict = fn(&Values) -> Option<&'static str>;

/// One option.
#[derive(Debug)]
pub struct Spec {
    /// The attribute's number.
    pub id: u16,
    /// Whether the attribute lies inside [`EXTENSION`].
    pub extension: bool,
    /// The option's name on the command line and in errors.
    pub name: &'static str,
    /// The meaning of its value.
    pub unit: Unit,
    /// The payload's size in bytes.
    pub width: usize,
    /// The least value.
    pub min: i64,
    /// The greatest value.
    pub max: i64,
    /// The value of a new qdisc, if it has a fixed one.
    pub default: Option<i64>,
    /// When it is refused.
    pub conflict: Conflict,
    /// The default that other settings give it, in place of its own.
    pub implied: fn(&Values) -> Option<i64>,
    /// Whether it is shown even at its default, as mainline's options and a variant's own are.
    pub is_always_shown: bool,
    /// Whether this build has the code for it.
    pub is_built: bool,
    /// Where [`Values`] keeps it.
    pub slot: usize,
}

impl Spec {
    /// A 32-bit option, or a 64-bit one if its range needs that.
    pub const fn number(id: u16, name: &'static str, unit: Unit, min: i64, max: i64) -> Self {
        Self {
            id,
            extension: false,
            name,
            unit,
            width: if max > U32_MAX { 8 } else { 4 },
            min,
            max,
            default: None,
            conflict: |_| None,
            implied: |_| None,
            is_always_shown: false,
            is_built: true,
            slot: 0,
        }
    }

    /// An 8-bit option whose values are keywords, the first being the default.
    pub const fn switch(id: u16, name: &'static str, words: &'static [&'static str]) -> Self {
        let max = words.len().saturating_sub(1) as i64;
        Self::number(id, name, Unit::Switch(words), 0, max)
            .byte()
            .initially(0)
    }

    /// As [`Spec::switch`], with the word after the name.
    pub const fn choice(id: u16, name: &'static str, words: &'static [&'static str]) -> Self {
        Self {
            unit: Unit::Choice(words),
            ..Self::switch(id, name, words)
        }
    }

    /// Makes the payload one byte.
    pub const fn byte(self) -> Self {
        Self { width: 1, ..self }
    }

    /// As [`Spec::extended`], for an option that a build can leave out.
    pub const fn part_of(self, is_built: bool) -> Self {
        Self {
            is_built,
            ..self.extended()
        }
    }

    /// Moves the attribute into [`EXTENSION`].
    pub const fn extended(self) -> Self {
        Self {
            extension: true,
            ..self
        }
    }

    /// Sets the default.
    pub const fn initially(self, value: i64) -> Self {
        Self {
            default: Some(value),
            ..self
        }
    }

    /// Sets the rule for refusing it.
    pub const fn unless(self, conflict: Conflict) -> Self {
        Self { conflict, ..self }
    }

    /// Sets the rule by which other settings change its default.
    pub const fn or_implied(self, implied: fn(&Values) -> Option<i64>) -> Self {
        Self { implied, ..self }
    }

    /// Has it shown even at its default.
    pub const fn always_shown(self) -> Self {
        Self {
            is_always_shown: true,
            ..self
        }
    }

    /// The word that selects `value`, for options that have words.
    pub fn word(&self, value: i64) -> Option<&'static str> {
        match self.unit {
            Unit::Switch(words) | Unit::Choice(words) => {
                words.get(usize::try_from(value).ok()?).copied()
            }
            _ => None,
        }
    }

    /// What the operator typed to set `value`, without any number.
    pub fn name_for(&self, value: i64) -> &'static str {
        let keyword = self
            .word(value)
            .filter(|_| matches!(self.unit, Unit::Switch(_)));
        keyword.unwrap_or(self.name)
    }

    /// Whether `value` is in range.
    pub fn allows(&self, value: i64) -> bool {
        (self.min..=self.max).contains(&value)
    }
}

/// Declares options, in the order in which they are shown: a [`Spec`] for each, and their list
/// `SPECS`. With a type named first, each `field: Type` becomes a method of it that reads the option.
macro_rules! options {
    ($(impl $settings:ident;)? { $($(#[$doc:meta])* $name:ident $(, $field:ident: $type:ty)? = $spec:expr;)* }) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Position { $($name,)* }
        const WIDTHS: &[usize] = &[$($spec.width,)*];
        $(
            $(#[$doc])*
            pub const $name: Spec = Spec { slot: $crate::uapi::options::slot(WIDTHS, Position::$name as usize), ..$spec };
        )*
        pub const SPECS: &[&Spec] = &[$(&$name,)*];
        $crate::uapi::options::options!(@readers $($settings)? { $($($name $field $type;)?)* });
    };
    (@readers {}) => {};
    (@readers $settings:ident { $($name:ident $field:ident $type:ty;)* }) => {
        impl $settings {
            $(pub fn $field(&self) -> $type { self.0.read(&$name) })*
        }
    };
}
pub(super) use options;

/// Declares the values of an option as an enum, each with its keyword. The first is the default.
macro_rules! keywords {
    ($($(#[$doc:meta])* $name:ident { $first:ident $first_word:literal $(, $variant:ident $word:literal)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $name { #[default] $first, $($variant,)* }

        impl $name {
            const WORDS: &[&str] = &[$first_word, $($word,)*];
        }

        impl From<$name> for i64 {
            fn from(value: $name) -> Self {
                value as Self
            }
        }

        impl $crate::uapi::options::Setting for $name {
            fn read(values: &Values, spec: &Spec) -> Self {
                let all = [Self::$first, $(Self::$variant,)*];
                all.get(values.get(spec) as usize).copied().unwrap_or_default()
            }
        }
    )*};
}
pub(super) use keywords;

/// The 32-bit slots of [`Values`]. The build fails if a qdisc's options need more.
const SLOTS: usize = 80;

/// Where the option at `position` is kept, behind those of the `widths` before it.
#[allow(clippy::indexing_slicing, clippy::arithmetic_side_effects)] // It runs at compile time.
pub(super) const fn slot(widths: &[usize], position: usize) -> usize {
    let (mut before, mut slot) = (0, 0);
    while before < position {
        slot += widths[before].div_ceil(4);
        before += 1;
    }
    assert!(slot + widths[position].div_ceil(4) <= SLOTS, "raise SLOTS");
    slot
}

/// A value for some of a qdisc's options. Several lie on the kernel's stack at once, so it is packed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Values {
    /// A bit for each slot at which a value starts.
    present: [u8; SLOTS.div_ceil(8)],
    slots: [u32; SLOTS],
}

impl Default for Values {
    fn default() -> Self {
        Self::NONE
    }
}

impl Values {
    /// With none set, so that every option has its default.
    pub const NONE: Self = Self {
        present: [0; SLOTS.div_ceil(8)],
        slots: [0; SLOTS],
    };

    /// The same in few words. Each eight slots have one that says which are present, and which are not
    /// zero and so follow it.
    pub fn packed(&self) -> impl Iterator<Item = u32> + '_ {
        let groups = self.present.iter().zip(self.slots.chunks(8));
        groups.flat_map(|(&present, slots)| {
            let follow =
                (slots.iter().rev()).fold(0, |bits, &slot| (bits << 1) | u32::from(slot != 0));
            let head = core::iter::once((follow << 8) | u32::from(present));
            head.chain(slots.iter().copied().filter(|&slot| slot != 0))
        })
    }

    /// Becomes the values that were [`Values::packed`].
    pub fn unpack(&mut self, words: &[u32]) {
        let mut words = words.iter().copied();
        let mut next = || words.next().unwrap_or(0);
        for (present, slots) in self.present.iter_mut().zip(self.slots.chunks_mut(8)) {
            let head = next();
            *present = head as u8;
            let mut follow = head >> 8;
            for slot in slots {
                *slot = if follow & 1 == 1 { next() } else { 0 };
                follow >>= 1;
            }
        }
    }

    /// The value, if one was set.
    #[inline(never)]
    pub fn given(&self, spec: &Spec) -> Option<i64> {
        self.present
            .get(spec.slot / 8)
            .filter(|&&bits| bits & (1 << (spec.slot % 8)) != 0)?;
        match (self.slots.get(spec.slot..)?, spec.width, spec.min < 0) {
            (&[low, high, ..], 8, _) => Some((i64::from(high) << 32) | i64::from(low)),
            (&[low, ..], _, true) => Some((low as i32).into()),
            (slots, ..) => slots.first().map(|&low| low.into()),
        }
    }

    /// The value that it has beside these settings unless one is set.
    pub fn default_of(&self, spec: &Spec) -> Option<i64> {
        (spec.implied)(self).or(spec.default)
    }

    /// The value, or else the default, or else zero.
    #[inline(never)]
    pub fn get(&self, spec: &Spec) -> i64 {
        self.given(spec)
            .or_else(|| self.default_of(spec))
            .unwrap_or(0)
    }

    /// As [`Values::get`], in the type that suits the option.
    pub fn read<T: Setting>(&self, spec: &Spec) -> T {
        T::read(self, spec)
    }

    /// As [`Values::get`], for an option of at most 32 bits.
    pub fn u32(&self, spec: &Spec) -> u32 {
        self.read(spec)
    }

    /// Whether the value is not zero.
    pub fn on(&self, spec: &Spec) -> bool {
        self.read(spec)
    }

    /// Sets a value.
    pub fn set(&mut self, spec: &Spec, value: impl Into<i64>) {
        self.assign(spec, Some(value.into()));
    }

    /// Sets or clears a value, which must fit the option's width.
    #[inline(never)]
    pub fn assign(&mut self, spec: &Spec, value: Option<i64>) {
        if let Some(bits) = self.present.get_mut(spec.slot / 8) {
            let bit = 1 << (spec.slot % 8);
            *bits = (*bits & !bit) | value.map_or(0, |_| bit);
        }
        let number = value.unwrap_or(0);
        match (self.slots.get_mut(spec.slot..), spec.width) {
            (Some([low, high, ..]), 8) => (*low, *high) = (number as u32, (number >> 32) as u32),
            (Some([low, ..]), _) => *low = number as u32,
            _ => {}
        }
    }
}

/// A type that options can be read as. Their ranges make sure that it holds their values.
pub trait Setting {
    /// Reads one.
    fn read(values: &Values, spec: &Spec) -> Self;
}

macro_rules! whole_numbers {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn read(values: &Values, spec: &Spec) -> Self {
                values.get(spec) as Self
            }
        }
    )*};
}
whole_numbers!(u8, u16, u32, u64, i16, i32);

impl Setting for bool {
    fn read(values: &Values, spec: &Spec) -> Self {
        values.get(spec) != 0
    }
}

impl Setting for Nanos {
    fn read(values: &Values, spec: &Spec) -> Self {
        Self::from_micros(values.read(spec))
    }
}

/// For an option that has no default.
impl<T: Setting> Setting for Option<T> {
    fn read(values: &Values, spec: &Spec) -> Self {
        values.given(spec).map(|_| values.read(spec))
    }
}
