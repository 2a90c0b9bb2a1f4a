// SPDX-License-Identifier: GPL-2.0

//! Reads a command line by a qdisc's table of options.

use crate::argument::{argument, choices, index_of, Words};
use crate::qdisc::Qdisc;
use crate::request::Request;
use crate::{cake, dualpi2, ppv, show};
use dualpi2_core::uapi::options::Unit;

pub fn request(qdisc: Qdisc, words: &[&str]) -> Result<Request, String> {
    let mut request = Request::new(qdisc);
    let mut shorthands = dualpi2::Shorthands::default();
    let mut words = words.iter().copied().peekable();
    while let Some(word) = words.next() {
        let handled = match qdisc {
            Qdisc::DualPi2 => shorthands.read(word, &mut words, &mut request)?,
            Qdisc::Ppv(_) => ppv::read(word, &mut words, &mut request)?,
        };
        if !handled {
            read_plain(cake::synonym(word), &mut words, &mut request)?;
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
            _ if spec.name == word => {
                request.values.set(spec, argument(spec, words.next())?);
                return Ok(());
            }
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
