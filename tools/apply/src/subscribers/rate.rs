// SPDX-License-Identifier: GPL-2.0

//! Rates as people and spreadsheets write them.

use dualpi2_tc::units::show_rate;

const SLOWEST: u64 = 8000;
const FASTEST: u64 = 400_000_000_000;

/// Bits a second, from megabits or from a number with a unit. `decimal` is the file's usual mark.
pub fn parse(text: &str, decimal: char) -> Result<u64, String> {
    let is_grouping = |c: char| c.is_whitespace() || c == '\'' || c == '\u{2019}';
    let compact = text.replace(is_grouping, "").to_lowercase();
    // No unit begins with the "e" of an exponent.
    let unit_at = compact.find(|c: char| c.is_alphabetic() && c != 'e');
    let (digits, unit) = compact.split_at(unit_at.unwrap_or(compact.len()));
    let bad = || format!("{text:?} is not a rate such as 50, 2.5 or 512kbit");
    // Unlike tc, ISPs mean bits by "Mbps".
    let scale = match unit.trim_end_matches("/s") {
        "k" | "kb" | "kbit" | "kbps" => 1e3,
        "" | "m" | "mb" | "mbit" | "mbps" => 1e6,
        "g" | "gb" | "gbit" | "gbps" => 1e9,
        _ => return Err(bad()),
    };
    let number = match digits.rfind(['.', ',']).map(|at| digits.split_at(at)) {
        None => digits.to_owned(),
        Some((whole, rest)) => {
            let (mark, fraction) = (char::from(rest.as_bytes()[0]), &rest[1..]);
            let could_group = fraction.len() == 3
                && !fraction.contains('e')
                && (1..=3).contains(&whole.len())
                && !whole.starts_with('0');
            if mark != decimal && could_group {
                return Err(format!("{text:?} could mean {whole}{fraction} or {whole}{decimal}{fraction}; write one of those"));
            }
            format!(
                "{}.{fraction}",
                whole.replace(if mark == '.' { ',' } else { '.' }, "")
            )
        }
    };
    let bits = (number.parse::<f64>().map_err(|_| bad())? * scale).round() as u64;
    match bits {
        SLOWEST..=FASTEST => Ok(bits),
        _ => Err(format!(
            "{text:?} is not between {} and {}",
            show_rate(SLOWEST),
            show_rate(FASTEST)
        )),
    }
}
