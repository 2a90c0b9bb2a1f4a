// SPDX-License-Identifier: GPL-2.0

//! Reads one option's value.

use crate::{show, units};
use dualpi2_core::uapi::dualpi2::MIN_RATE;
use dualpi2_core::uapi::options::{Spec, Unit};
use std::iter::{Copied, Peekable};
use std::slice;

pub type Words<'a> = Peekable<Copied<slice::Iter<'a, &'a str>>>;

/// The last match, as `any_ect` stands for two masks and means the higher.
pub fn index_of(spec: &Spec, word: &str) -> Option<i64> {
    (spec.min..=spec.max)
        .rev()
        .find(|&value| spec.word(value) == Some(word))
}

pub fn choices(spec: &Spec) -> String {
    let mut words: Vec<_> = (spec.min..=spec.max)
        .filter_map(|value| spec.word(value))
        .collect();
    words.dedup();
    words.join(" | ")
}

/// Reads an option's value, or says what the option accepts.
pub fn argument(spec: &Spec, word: Option<&str>) -> Result<i64, String> {
    let value = word.and_then(|word| match spec.unit {
        Unit::Count | Unit::Mask => units::integer(word),
        Unit::Packets => units::packets(word).or(units::integer(word)),
        Unit::Bytes => units::bytes(word),
        Unit::Micros => units::micros(word),
        // Truncated as by iproute2, but not to below a value that was shown to six places.
        Unit::Gain => units::fraction(word).map(|hertz| (hertz * 256.0 + 0.001) as i64),
        Unit::Percent => units::percent(word),
        Unit::Thousandths => units::fraction(word)
            .or(units::integer(word).map(|whole| whole as f64))
            .map(|k| (k * 1000.0).round() as i64),
        Unit::Rate(zero) if word == zero => Some(0),
        Unit::Rate(_) => units::bits_per_second(word)
            .filter(|&bits| bits == 0 || bits >= 8 * MIN_RATE)
            .map(|bits| bits / 8),
        Unit::Dscps => word.split(',').try_fold(0, |mask, dscp| {
            Some(mask | (1 << units::integer(dscp).filter(|dscp| (0..64).contains(dscp))?))
        }),
        Unit::Switch(_) | Unit::Choice(_) => index_of(spec, word),
    });
    value
        .filter(|&value| spec.allows(value))
        .ok_or_else(|| complaint(spec.name, &accepted(spec), word))
}

pub fn complaint(name: &str, accepted: &str, word: Option<&str>) -> String {
    match word {
        Some(word) => format!("\"{name}\" takes {accepted}, not {word:?}"),
        None => format!("\"{name}\" needs a value: {accepted}"),
    }
}

fn accepted(spec: &Spec) -> String {
    let range = format!(
        "{} to {}",
        show::value(spec, spec.min),
        show::value(spec, spec.max)
    );
    match spec.unit {
        Unit::Count => format!("a whole number from {range}"),
        Unit::Mask => format!("a mask from {range}"),
        Unit::Packets => format!("a number of packets from {} to {}", spec.min, spec.max),
        Unit::Bytes => format!("a size from {range}"),
        Unit::Micros => format!("a time from {}us to {}s", spec.min, spec.max as f64 / 1e6),
        Unit::Gain => format!("a gain in Hz from 0.003907 to {}", spec.max / 256),
        Unit::Percent => format!("a percentage from {range}"),
        Unit::Thousandths => format!("a number from {range}"),
        Unit::Rate(zero) => format!(
            "\"{zero}\" or a rate from {} to {}",
            show::value(spec, MIN_RATE),
            show::value(spec, spec.max)
        ),
        Unit::Dscps => "DSCPs from 0 to 63, joined by commas".into(),
        Unit::Switch(_) | Unit::Choice(_) => choices(spec),
    }
}
