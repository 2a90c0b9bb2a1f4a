// SPDX-License-Identifier: GPL-2.0

//! Throughput-value functions on the command line.

use crate::argument::{argument, complaint, Words};
use crate::request::Request;
use crate::show::{self, Json, Shown};
use crate::units;
use dualpi2_core::ppv::control::Kind;
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::options::{Spec, Values};
use dualpi2_core::uapi::ppv::{Tvf, CLASS, TVF};

pub const USAGE: &str = "tvf CLASS RATE:VALUE,RATE:VALUE,...";

/// A class by its name or its number.
fn class(name: &'static str, word: Option<&str>) -> Result<i64, String> {
    let number = word
        .and_then(units::integer)
        .filter(|&number| CLASS.allows(number));
    number.map_or_else(|| argument(&Spec { name, ..CLASS }, word), Ok)
}

/// Reads `word` and its arguments, if it concerns classes.
pub fn read(word: &str, words: &mut Words, request: &mut Request) -> Result<bool, String> {
    match word {
        "class" => request.values.set(&CLASS, class("class", words.next())?),
        "tvf" => {
            let class = class("tvf", words.next())?;
            let word = words.next();
            let point = |text: &str| {
                let (rate, value) = text.split_once(':')?;
                let value = units::fraction(value).filter(|value| value.fract() == 0.0)?;
                Some((units::bits_per_second(rate)? as u64, value as u64))
            };
            let points: Option<Vec<_>> = word.and_then(|word| word.split(',').map(point).collect());
            let points = points.ok_or_else(|| {
                complaint(
                    "tvf",
                    "a class and then points such as 1mbit:1000,1gbit:1",
                    word,
                )
            })?;
            let tvf = Tvf::new(class as u64, points.into_iter())
                .map_err(|refusal| refusal.to_string())?;
            request.tvfs.retain(|earlier| earlier.class != tvf.class);
            request.tvfs.push(tvf);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

pub fn show(kind: Kind, values: &Values, payload: &[u8]) -> Shown {
    let mut shown = Shown::default();
    for (spec, value) in kind.table().given(values) {
        shown.say(&show::text(spec, value));
        shown.member(spec.name, show::json(spec, value));
    }
    let mut functions = Vec::new();
    for tvf in Attributes(payload)
        .of_kind(TVF)
        .filter_map(|payload| Tvf::parse(payload).ok())
    {
        let class = show::value(&CLASS, tvf.class as i64);
        let points: Vec<_> = tvf
            .points()
            .iter()
            .map(|&(rate, value)| format!("{}:{value}", units::show_rate(rate)))
            .collect();
        shown.say(&format!("tvf {class} {}", points.join(",")));
        let pairs = tvf
            .points()
            .iter()
            .map(|&(rate, value)| Json::numbers([rate, value.into()]));
        functions.push((class, Json::List(pairs.collect())));
    }
    if !functions.is_empty() {
        shown.member("tvf", Json::Object(functions));
    }
    shown
}
