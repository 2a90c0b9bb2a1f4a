// SPDX-License-Identifier: GPL-2.0

//! Reads a command line by a qdisc's table of options.

use crate::argument::{argument, choices, index_of, Words};
use crate::qdisc::Qdisc;
use crate::request::Request;
use crate::{cake, dualpi2, ppv, show, tree};
use dualpi2_core::uapi::options::Unit;

pub fn request(qdisc: Qdisc, words: &[&str]) -> Result<Request, String> {
    let mut request = Request::new(qdisc);
    let mut shorthands = dualpi2::Shorthands::default();
    let mut words = words.iter().copied().peekable();
    let (mut mistakes, mut unknown) = (Vec::new(), Vec::new());
    while let Some(word) = words.next() {
        let handled = match qdisc {
            Qdisc::DualPi2 => shorthands.read(word, &mut words, &mut request),
            Qdisc::Tree => tree::read(word, &mut words, &mut request).and_then(|handled| {
                Ok(handled || shorthands.read(word, &mut words, &mut request)?)
            }),
            Qdisc::Ppv(_) => ppv::read(word, &mut words, &mut request),
        };
        match handled.and_then(|handled| {
            Ok(handled || read_plain(cake::synonym(word), &mut words, &mut request)?)
        }) {
            Ok(true) => {}
            Ok(false) if word == "help" => return Err(usage(qdisc)),
            Ok(false) => {
                unknown.push(format!("{word:?}"));
                // What looks like its value is no further mistake.
                words.next_if(|next| next.starts_with(|c: char| c.is_ascii_digit()));
            }
            Err(mistake) => mistakes.push(mistake),
        }
    }
    if !unknown.is_empty() {
        mistakes.push(format!(
            "what is {}?\n{}",
            unknown.join(", or "),
            usage(qdisc)
        ));
    }
    if !mistakes.is_empty() {
        return Err(mistakes.join("\n"));
    }
    shorthands.finish(&mut request)?;
    Ok(request)
}

/// Reads `word` and its argument, if it is in the table.
fn read_plain(word: &str, words: &mut Words, request: &mut Request) -> Result<bool, String> {
    for spec in request.qdisc.table().specs {
        let value = match spec.unit {
            Unit::Switch(_) => index_of(spec, word),
            _ => (spec.name == word)
                .then(|| argument(spec, words.next()))
                .transpose()?,
        };
        if let Some(value) = value {
            request.values.set(spec, value);
            return Ok(true);
        }
    }
    Ok(false)
}

fn usage(qdisc: Qdisc) -> String {
    let mut forms: Vec<String> = Vec::new();
    for spec in qdisc.table().specs {
        let placeholder = match spec.unit {
            _ if spec.name == "step_thresh" => "TIME | PACKETSp | BYTESb".into(),
            Unit::Switch(_) => {
                forms.push(choices(spec));
                continue;
            }
            Unit::Choice(_) => choices(spec),
            Unit::Count | Unit::Thousandths | Unit::Gain => "NUMBER".into(),
            Unit::Mask => "MASK".into(),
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
        Qdisc::Tree => [dualpi2::usage(), tree::USAGE.map(String::from).into()].concat(),
        Qdisc::Ppv(_) => vec![ppv::USAGE.into()],
    });
    let forms = forms.iter().map(|form| format!("[ {form} ]"));
    format!("Usage: ... {}", show::wrapped(qdisc.name(), forms))
}
