// SPDX-License-Identifier: GPL-2.0

//! Reads and writes a qdisc's options as netlink attributes, for the kernel and for `tc`.

use super::netlink::{Attributes, Writer};
use super::options::{Spec, Unit, Values};
use super::refusal::Refusal;
use super::EXTENSION;

impl Spec {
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

impl Table {
    /// Reads a request, refusing whatever is unknown, misshapen or out of range.
    #[inline(never)]
    pub fn parse_into(&self, bytes: &[u8], values: &mut Values) -> Result<(), Refusal> {
        self.each(bytes, |kind, spec, payload| {
            let spec = spec.ok_or(Refusal::Unknown(kind))?;
            let value = spec.decode(payload).ok_or(Refusal::Width(spec))?;
            values.set(spec, value);
            spec.allows(value).then_some(()).ok_or(Refusal::Range(spec))
        })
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
                return Err(Refusal::Conflict(spec.name_for(value), other));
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
        self.write_with(out, |spec| values.given(spec));
    }

    /// Writes the settings in force. An extension at its default is left out, so that a qdisc
    /// that uses none looks exactly like mainline's.
    pub fn dump(&self, settings: &Values, out: &mut Writer<'_>) {
        self.write_with(out, |spec| {
            let default = settings.default_of(spec);
            let is_shown = |value: &i64| {
                !spec.extension
                    || spec.is_always_shown
                    || [default, spec.default] != [Some(*value); 2]
            };
            settings
                .given(spec)
                .or(default)
                .filter(is_shown)
                .filter(|_| (spec.conflict)(settings).is_none())
        });
    }

    fn write_with(&self, out: &mut Writer<'_>, value_of: impl Fn(&Spec) -> Option<i64>) {
        let level = |extension: bool, out: &mut Writer<'_>| {
            for spec in self.specs.iter().filter(|spec| spec.extension == extension) {
                if let Some(value) = value_of(spec) {
                    spec.encode(value, out);
                }
            }
        };
        level(false, out);
        out.nest(EXTENSION, |out| level(true, out));
    }
}
