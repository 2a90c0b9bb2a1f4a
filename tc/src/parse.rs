// SPDX-License-Identifier: GPL-2.0

//! Reads a command line by a qdisc's table of options.

use crate::{dualpi2, ppv, show, units, Qdisc};
use dualpi2_core::aqm::units::{Bytes, Nanos};
use dualpi2_core::control::{self, Limits};
use dualpi2_core::heap::Heap;
use dualpi2_core::uapi::dualpi2::MIN_RATE;
use dualpi2_core::uapi::netlink::Writer;
use dualpi2_core::uapi::options::{Spec, Unit, Values};
use dualpi2_core::uapi::ppv::Tvf;
use std::iter::{Copied, Peekable};
use std::slice;

pub type Words<'a> = Peekable<Copied<slice::Iter<'a, &'a str>>>;

/// What a command line asks for.
pub struct Request {
    qdisc: Qdisc,
    pub values: Values,
    pub(crate) tvfs: Vec<Tvf>,
    /// Remarks for the user.
    pub notes: Vec<String>,
}

impl Request {
    /// The payload of `TCA_OPTIONS`.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; 4096];
        let mut writer = Writer::new(&mut bytes);
        self.qdisc.table().write(&self.values, &mut writer);
        for tvf in &self.tvfs {
            Tvf::write(tvf.class, tvf.points(), &mut writer);
        }
        let length = writer
            .finish()
            .expect("every option at once takes under 2 KiB");
        bytes.truncate(length);
        bytes
    }

    /// Judges it as the module would for a new qdisc, which finds the options that conflict.
    pub fn check_as_new(&self) -> Result<(), String> {
        let (request, mtu) = (self.encode(), Bytes(1514));
        let limits = Limits::initial(mtu);
        let outcome = match self.qdisc {
            Qdisc::DualPi2 => {
                let settings =
                    control::dualpi2::settings(&control::dualpi2::create::<Heap>(mtu, Nanos(0)));
                control::dualpi2::Change::<Heap>::plan(settings, limits, &request, mtu).map(drop)
            }
            Qdisc::Ppv(kind) => control::ppv::create::<Heap>(kind)
                .map_err(Into::into)
                .and_then(|node| {
                    let current = control::ppv::Current::of(&node);
                    control::ppv::Change::<Heap>::plan(kind, current, limits, &request, mtu)
                        .map(drop)
                }),
        };
        outcome.map_err(|refusal| refusal.to_string())
    }

    /// The first option that mainline's module lacks.
    pub fn extension(&self) -> Option<String> {
        let (spec, value) = self
            .qdisc
            .table()
            .given(&self.values)
            .find(|(spec, _)| spec.extension)?;
        Some(show::text(spec, value))
    }

    /// Reads the word after an option's name.
    pub(crate) fn read(&mut self, spec: &Spec, words: &mut Words) -> Result<(), String> {
        self.values.set(spec, argument(spec, words.next())?);
        Ok(())
    }
}

pub fn request(qdisc: Qdisc, words: &[&str]) -> Result<Request, String> {
    let mut request = Request {
        qdisc,
        values: Values::default(),
        tvfs: Vec::new(),
        notes: Vec::new(),
    };
    let mut shorthands = dualpi2::Shorthands::default();
    let mut words = words.iter().copied().peekable();
    while let Some(word) = words.next() {
        let handled = match qdisc {
            Qdisc::DualPi2 => shorthands.read(word, &mut words, &mut request)?,
            Qdisc::Ppv(_) => ppv::read(word, &mut words, &mut request)?,
        };
        if !handled {
            read_plain(word, &mut words, &mut request)?;
        }
    }
    shorthands.finish(&mut request)?;
    Ok(request)
}

fn read_plain(word: &str, words: &mut Words, request: &mut Request) -> Result<(), String> {
    for spec in request.qdisc.table().specs {
        match spec.unit {
            Unit::Switch(_) => {
                if let Some(value) = index_of(spec, word) {
                    request.values.set(spec, value);
                    return Ok(());
                }
            }
            _ if spec.name == word => return request.read(spec, words),
            _ => {}
        }
    }
    let usage = usage(request.qdisc);
    Err(if word == "help" {
        usage
    } else {
        format!("what is {word:?}?\n{usage}")
    })
}

/// The last match, as `any_ect` stands for two masks and means the higher.
fn index_of(spec: &Spec, word: &str) -> Option<i64> {
    (spec.min..=spec.max)
        .rev()
        .find(|&value| spec.word(value) == Some(word))
}

fn choices(spec: &Spec) -> String {
    let mut words: Vec<_> = (spec.min..=spec.max)
        .filter_map(|value| spec.word(value))
        .collect();
    words.dedup();
    words.join(" | ")
}

/// Reads an option's value, or says what the option accepts.
pub fn argument(spec: &Spec, word: Option<&str>) -> Result<i64, String> {
    let value = word.and_then(|word| match spec.unit {
        Unit::Count => units::integer(word),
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

fn usage(qdisc: Qdisc) -> String {
    let mut forms: Vec<String> = Vec::new();
    for spec in qdisc.table().specs {
        let placeholder = match spec.unit {
            _ if spec.name == "step_thresh" => "TIME | PACKETSp".into(),
            Unit::Switch(_) => {
                forms.push(choices(spec));
                continue;
            }
            Unit::Choice(_) => choices(spec),
            Unit::Count | Unit::Thousandths | Unit::Gain => "NUMBER".into(),
            Unit::Packets => "PACKETS".into(),
            Unit::Bytes => "BYTES".into(),
            Unit::Micros => "TIME".into(),
            Unit::Percent => "PERCENTAGE".into(),
            Unit::Rate(zero) => format!("RATE | {zero}"),
            Unit::Dscps => "[DSCP,...]".into(),
        };
        let form = format!("{} {placeholder}", spec.name);
        if !forms.contains(&form) {
            forms.push(form);
        }
    }
    forms.extend(match qdisc {
        Qdisc::DualPi2 => dualpi2::usage(),
        Qdisc::Ppv(_) => vec![ppv::USAGE.into()],
    });
    let forms = forms.iter().map(|form| format!("[ {form} ]"));
    format!("Usage: ... {}", show::wrapped(qdisc.name(), forms))
}
