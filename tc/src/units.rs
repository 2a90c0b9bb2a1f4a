// SPDX-License-Identifier: GPL-2.0

//! Numbers with units, as `tc(8)` spells them.

/// Scales a decimal number, which may not be negative, by its unit's entry in `units`.
fn scaled(text: &str, units: &[(&[&str], f64)]) -> Option<f64> {
    units.iter().find_map(|(names, scale)| {
        names.iter().find_map(|name| {
            let (number, unit) = text.split_at_checked(text.len().checked_sub(name.len())?)?;
            let number = number
                .parse::<f64>()
                .ok()
                .filter(|number| number.is_finite() && *number >= 0.0)?;
            unit.eq_ignore_ascii_case(name).then_some(number * scale)
        })
    })
}

/// The nearest whole number, unless that would turn something into nothing.
fn rounded(number: f64) -> Option<i64> {
    (number == 0.0 || number >= 0.5).then_some(number.round() as i64)
}

/// A plain decimal fraction.
pub fn fraction(text: &str) -> Option<f64> {
    scaled(text, &[(&[""], 1.0)])
}

/// Microseconds, which is also what a bare number means.
pub fn micros(text: &str) -> Option<i64> {
    rounded(scaled(
        text,
        &[
            (&["", "us", "usec", "usecs"], 1.0),
            (&["ms", "msec", "msecs"], 1e3),
            (&["s", "sec", "secs"], 1e6),
        ],
    )?)
}

/// Bits per second, which is also what a bare number means.
pub fn bits_per_second(text: &str) -> Option<i64> {
    let mut units: Vec<(String, f64)> = vec![(String::new(), 1.0)];
    for (power, prefix) in (0..).zip(["", "k", "m", "g", "t"]) {
        for (suffix, bits) in [("bit", 1.0), ("bps", 8.0)] {
            units.push((format!("{prefix}{suffix}"), bits * 1000f64.powi(power)));
            if power > 0 {
                units.push((format!("{prefix}i{suffix}"), bits * 1024f64.powi(power)));
            }
        }
    }
    rounded(
        units
            .iter()
            .find_map(|(name, scale)| scaled(text, &[(&[name], *scale)]))?,
    )
}

/// Bytes, with binary prefixes.
pub fn bytes(text: &str) -> Option<i64> {
    const K: f64 = 1024.0;
    let number = scaled(
        text,
        &[
            (&["", "b"], 1.0),
            (&["k", "kb"], K),
            (&["m", "mb"], K * K),
            (&["g", "gb"], K * K * K),
            (&["kbit"], K / 8.0),
            (&["mbit"], K * K / 8.0),
            (&["gbit"], K * K * K / 8.0),
        ],
    )?;
    rounded(number)
}

/// A whole number, in decimal or after `0x`.
pub fn integer(text: &str) -> Option<i64> {
    text.strip_prefix("0x").map_or_else(
        || text.parse().ok(),
        |hex| i64::from_str_radix(hex, 16).ok(),
    )
}

/// A whole number that says it counts packets.
pub fn packets(text: &str) -> Option<i64> {
    ["p", "pkt", "pkts", "packet", "packets"]
        .iter()
        .find_map(|unit| text.strip_suffix(unit)?.parse().ok())
}

/// A percentage, with or without its sign, unless it would round to nothing.
pub fn percent(text: &str) -> Option<i64> {
    let number = scaled(text, &[(&["", "%"], 1.0)])?;
    Some(number.round_ties_even() as i64).filter(|&whole| whole > 0 || number == 0.0)
}

/// A time to three figures, exactly as iproute2 prints it.
pub fn show_time(micros: i64) -> String {
    let (number, unit) = match micros {
        1_000_000.. => (micros as f64 / 1e6, "s"),
        1000.. => (micros as f64 / 1e3, "ms"),
        _ => return format!("{micros}us"),
    };
    let scientific = format!("{number:.2e}");
    match scientific.split_once('e') {
        Some((mantissa, "3")) => format!(
            "{}e+03{unit}",
            mantissa.trim_end_matches('0').trim_end_matches('.')
        ),
        _ => format!("{}{unit}", scientific.parse::<f64>().unwrap_or(number)),
    }
}

/// A rate in the largest unit that loses nothing.
pub fn show_rate(bits_per_second: u64) -> String {
    let (mut number, mut unit) = (bits_per_second, "bit");
    for larger in ["Kbit", "Mbit", "Gbit", "Tbit"] {
        if number == 0 || number % 1000 != 0 {
            break;
        }
        (number, unit) = (number / 1000, larger);
    }
    format!("{number}{unit}")
}
