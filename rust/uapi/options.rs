// SPDX-License-Identifier: GPL-2.0

//! Options as tables, from which the kernel and `tc` both parse, check and print.

use super::netlink::{Attributes, Writer};
use super::refusal::Refusal;
use super::EXTENSION;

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

    /// The word that selects `value`, for options that have words.
    pub fn word(&self, value: i64) -> Option<&'static str> {
        match self.unit {
            Unit::Switch(words) | Unit::Choice(words) => {
                words.get(usize::try_from(value).ok()?).copied()
            }
            _ => None,
        }
    }

    /// Whether `value` is in range.
    pub fn allows(&self, value: i64) -> bool {
        (self.min..=self.max).contains(&value)
    }

    fn slot(&self) -> usize {
        usize::from(self.id).saturating_add(if self.extension { MAINLINE_SLOTS } else { 0 })
    }

    fn bit(&self) -> u64 {
        1u64.wrapping_shl(self.slot() as u32)
    }

    /// A test checks that no two wide options of a table share one.
    fn high_slot(&self) -> usize {
        usize::from(self.id) % WIDE
    }

    fn decode(&self, payload: &[u8]) -> Option<i64> {
        Some(match (self.width, self.min < 0) {
            (1, _) => u8::from_ne_bytes(payload.try_into().ok()?).into(),
            (4, false) => u32::from_ne_bytes(payload.try_into().ok()?).into(),
            (4, true) => i32::from_ne_bytes(payload.try_into().ok()?).into(),
            _ => i64::from_ne_bytes(payload.try_into().ok()?),
        })
    }

    fn encode(&self, value: i64, out: &mut Writer<'_>) {
        match self.width {
            1 => out.put(self.id, &[value as u8]),
            4 => out.put(self.id, &(value as u32).to_ne_bytes()),
            _ => out.put(self.id, &value.to_ne_bytes()),
        }
    }
}

/// A qdisc's options.
pub struct Table {
    /// In the order they are shown.
    pub specs: &'static [&'static Spec],
    /// A top-level attribute that is not a number, and that the caller reads for itself.
    pub opaque: Option<u16>,
}

const MAINLINE_SLOTS: usize = 16;
const SLOTS: usize = 58;
/// How many of a table's options can be 64 bits wide.
const WIDE: usize = 3;

/// A value for some of a table's options. Several lie on the kernel's stack at once, so it is packed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Values {
    /// One bit for each slot.
    present: u64,
    low: [u32; SLOTS],
    high: [u32; WIDE],
}

impl Default for Values {
    fn default() -> Self {
        Self::NONE
    }
}

impl Values {
    /// With none set, so that every option has its default.
    pub const NONE: Self = Self {
        present: 0,
        low: [0; SLOTS],
        high: [0; WIDE],
    };

    /// The value, if one was set.
    #[inline(never)]
    pub fn given(&self, spec: &Spec) -> Option<i64> {
        let low = *self
            .low
            .get(spec.slot())
            .filter(|_| self.present & spec.bit() != 0)?;
        Some(match (spec.width, spec.min < 0) {
            (8, _) => (i64::from(*self.high.get(spec.high_slot())?) << 32) | i64::from(low),
            (_, true) => (low as i32).into(),
            (_, false) => low.into(),
        })
    }

    /// The value, or else the default, or else zero.
    #[inline(never)]
    pub fn get(&self, spec: &Spec) -> i64 {
        self.given(spec).or(spec.default).unwrap_or(0)
    }

    /// As [`Values::get`], for an option of at most 32 bits.
    pub fn u32(&self, spec: &Spec) -> u32 {
        self.get(spec) as u32
    }

    /// Whether the value is not zero.
    pub fn on(&self, spec: &Spec) -> bool {
        self.get(spec) != 0
    }

    /// Sets a value.
    #[inline]
    pub fn set(&mut self, spec: &Spec, value: impl Into<i64>) {
        self.assign(spec, Some(value.into()));
    }

    /// Sets or clears a value, which must fit the option's width.
    #[inline(never)]
    pub fn assign(&mut self, spec: &Spec, value: Option<i64>) {
        let number = value.unwrap_or(0);
        self.present = (self.present & !spec.bit()) | value.map_or(0, |_| spec.bit());
        if let Some(low) = self.low.get_mut(spec.slot()) {
            *low = number as u32;
        }
        if let (8, Some(high)) = (spec.width, self.high.get_mut(spec.high_slot())) {
            *high = (number >> 32) as u32;
        }
    }
}

impl Table {
    /// Reads a request, refusing whatever is unknown, misshapen or out of range.
    #[inline(never)]
    pub fn parse(&self, bytes: &[u8]) -> Result<Values, Refusal> {
        let mut values = Values::default();
        self.each(bytes, |kind, spec, payload| {
            let spec = spec.ok_or(Refusal::Unknown(kind))?;
            let value = spec.decode(payload).ok_or(Refusal::Width(spec))?;
            values.set(spec, value);
            spec.allows(value).then_some(()).ok_or(Refusal::Range(spec))
        })?;
        Ok(values)
    }

    /// Reads a dump, which may come from a newer module or from mainline's.
    pub fn parse_dump(&self, bytes: &[u8]) -> Result<Values, Refusal> {
        let mut values = Values::default();
        self.each(bytes, |_, spec, payload| {
            if let Some(spec) = spec {
                values.assign(spec, spec.decode(payload));
            }
            Ok(())
        })?;
        Ok(values)
    }

    fn each(
        &self,
        bytes: &[u8],
        mut visit: impl FnMut(u16, Option<&'static Spec>, &[u8]) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let find = |kind, extension| {
            self.specs
                .iter()
                .copied()
                .find(|spec| spec.id == kind && spec.extension == extension)
        };
        for attribute in Attributes(bytes) {
            match attribute? {
                (EXTENSION, nested) => {
                    for attribute in Attributes(nested) {
                        let (kind, payload) = attribute?;
                        visit(kind, find(kind, true), payload)?;
                    }
                }
                (kind, _) if Some(kind) == self.opaque => {}
                (kind, payload) => visit(kind, find(kind, false), payload)?,
            }
        }
        Ok(())
    }

    /// Lays `request` over `settings`, and refuses what has no meaning in the result.
    #[inline(never)]
    pub fn merge(&self, settings: &mut Values, request: &Values) -> Result<(), Refusal> {
        for (spec, value) in self.given(request) {
            settings.set(spec, value);
        }
        for (spec, value) in self.given(request) {
            let switches_off = spec.extension
                && (value, spec.default) == (0, Some(0))
                && !matches!(spec.unit, Unit::Choice(_));
            if let (false, Some(other)) = (switches_off, (spec.conflict)(settings)) {
                let name = match spec.unit {
                    Unit::Switch(_) => spec.word(value),
                    _ => None,
                };
                return Err(Refusal::Conflict(name.unwrap_or(spec.name), other));
            }
        }
        Ok(())
    }

    /// The options that have a value.
    pub fn given<'a>(&self, values: &'a Values) -> impl Iterator<Item = (&'static Spec, i64)> + 'a {
        self.specs
            .iter()
            .filter_map(|&spec| Some((spec, values.given(spec)?)))
    }

    /// Writes a request.
    pub fn write(&self, values: &Values, out: &mut Writer<'_>) {
        self.write_if(values, out, |_, _| true);
    }

    /// Writes the settings in force. An extension at its default is left out, so that a qdisc
    /// that uses none looks exactly like mainline's.
    pub fn dump(&self, settings: &Values, out: &mut Writer<'_>) {
        self.write_if(settings, out, |spec, value| {
            (spec.conflict)(settings).is_none() && !(spec.extension && spec.default == Some(value))
        });
    }

    fn write_if(&self, values: &Values, out: &mut Writer<'_>, wanted: impl Fn(&Spec, i64) -> bool) {
        let level = |extension: bool, out: &mut Writer<'_>| {
            for (spec, value) in self.given(values) {
                if spec.extension == extension && wanted(spec, value) {
                    spec.encode(value, out);
                }
            }
        };
        level(false, out);
        out.nest(EXTENSION, |out| level(true, out));
    }
}
