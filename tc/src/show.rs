// SPDX-License-Identifier: GPL-2.0

//! Output, as text and as JSON at once.

use crate::units::{show_rate, show_time};
use dualpi2_core::uapi::options::{Spec, Unit};

#[derive(Clone, Debug, PartialEq)]
pub enum Json {
    Null,
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(String),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    pub fn numbers(numbers: impl IntoIterator<Item = u64>) -> Self {
        Self::List(numbers.into_iter().map(Self::Unsigned).collect())
    }
}

/// What `tc` prints, with and without `-j`.
#[derive(Default)]
pub struct Shown {
    pub text: String,
    pub json: Vec<(String, Json)>,
}

impl Shown {
    pub(crate) fn say(&mut self, words: &str) {
        self.text += words;
        self.text += " ";
    }

    pub(crate) fn member(&mut self, key: &str, value: Json) {
        self.json.push((key.replace('_', "-"), value));
    }
}

fn dscps(mask: i64) -> impl Iterator<Item = u64> {
    (0..64).filter(move |dscp| (mask >> dscp) & 1 == 1)
}

/// An option's value, in a form that can be read back.
pub fn value(spec: &Spec, value: i64) -> String {
    match spec.unit {
        Unit::Count => value.to_string(),
        Unit::Mask => format!("{value:#x}"),
        Unit::Packets => format!("{value}p"),
        Unit::Bytes => format!("{value}B"),
        Unit::Micros => show_time(value),
        Unit::Gain => format!("{:.6}", value as f32 / 256.0),
        Unit::Percent => format!("{value}%"),
        Unit::Thousandths => (value as f64 / 1000.0).to_string(),
        Unit::Rate(zero) if value == 0 => zero.into(),
        Unit::Rate(_) => show_rate((value as u64).saturating_mul(8)),
        Unit::Dscps => dscps(value)
            .map(|dscp| dscp.to_string())
            .collect::<Vec<_>>()
            .join(","),
        Unit::Switch(_) | Unit::Choice(_) => spec
            .word(value)
            .map_or_else(|| value.to_string(), String::from),
    }
}

/// An option as it would be typed.
pub fn text(spec: &Spec, number: i64) -> String {
    match spec.unit {
        Unit::Switch(_) => value(spec, number),
        _ => format!("{} {}", spec.name, value(spec, number)),
    }
}

pub(crate) fn json(spec: &Spec, number: i64) -> Json {
    match spec.unit {
        Unit::Gain => Json::Float((number as f32 / 256.0).into()),
        Unit::Thousandths => Json::Float(number as f64 / 1000.0),
        Unit::Dscps => Json::numbers(dscps(number)),
        Unit::Switch(_) | Unit::Choice(_) => Json::Text(value(spec, number)),
        _ => Json::Signed(number),
    }
}

/// A heading and its items, folded to fit a terminal.
pub(crate) fn wrapped(heading: &str, items: impl Iterator<Item = String>) -> String {
    let mut lines = vec![heading.to_string()];
    for item in items {
        match lines.last_mut().filter(|line| line.len() + item.len() < 80) {
            Some(line) => *line += &format!(" {item}"),
            None => lines.push(format!("  {item}")),
        }
    }
    lines.join("\n")
}
