// SPDX-License-Identifier: GPL-2.0

//! Finds the firewall's rules that use our bits of the connection's mark.
//!
//! Writing our bits again after such a rule would not do. A download's qdisc reads the mark before netfilter
//! and on any CPU, so it would see the gap, and move a flow between tiers and out of order.

use anyhow::{bail, Result};

/// The bytes that we may propose. The lowest is where a `ctinfo` filter looks, which `nft` does not list.
const BYTES: [u32; 3] = [0xff00_0000, 0x00ff_0000, 0x0000_ff00];

/// Whether a rule, as `nft` lists it, would see our bits of the connection's mark, or keep overwriting them.
pub(super) fn clashes(rule: &str, ours: u32) -> bool {
    let rule = rule.split(" comment \"").next().unwrap_or(rule);
    let words = Vec::from_iter(rule.split_whitespace());
    let bits = |word: &str| u32::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let spares = |word: &str| bits(word).is_some_and(|bits| bits & ours == 0);
    let keeps = |word: &str| bits(word).is_some_and(|bits| bits & ours == ours);
    let mut rest = &words[..];
    while let Some(at) = rest.windows(2).position(|pair| pair == ["ct", "mark"]) {
        let (is_harmless, length) = match rest[at + 2..] {
            ["&", mask, ..] => (spares(mask), 2),
            ["set", "ct", "mark", "&", mask, "|" | "^", value, ..] => {
                (keeps(mask) && spares(value), 7)
            }
            ["set", "ct", "mark", "&", mask, ..] => (keeps(mask), 5),
            ["set", "ct", "mark", "|" | "^", value, ..] => (spares(value), 5),
            // Our chains come later, and so write their bits into a new connection afterwards.
            ["set", ..] => (rule.contains("ct state new "), 1),
            _ => (false, 0),
        };
        if !is_harmless {
            return true;
        }
        rest = &rest[at + 2 + length..];
    }
    false
}

/// Fails if a rule outside our table clashes, and says what would mend that.
pub(super) fn check(ruleset: &str, our_table: &str, mask: u32) -> Result<()> {
    let (mut table, mut rules) = ("", Vec::new());
    for line in ruleset.lines() {
        if let Some(name) = line.strip_prefix("table ") {
            table = name.split(" {").next().unwrap_or(name);
        } else if table != our_table {
            rules.push((table, line.trim()));
        }
    }
    let first_clash = |mask| rules.iter().find(|(_, rule)| clashes(rule, mask));
    let Some((table, rule)) = first_clash(mask) else {
        return Ok(());
    };
    let advice = match BYTES.into_iter().find(|&byte| first_clash(byte).is_none()) {
        Some(free) => format!("Put `ctmark = {free:#010x}` at the top of the file"),
        None if rule.contains("ct mark set") => format!(
            "Delete that rule if it is left from another QoS script. Or else begin it with `ct state new`, \
             or have it keep those bits, as in `ct mark set ct mark & {mask:#010x} | 4`"
        ),
        None => format!("Have that rule read only `ct mark & {:#010x}`", !mask),
    };
    bail!("they need the bits {mask:#010x} of the connection's mark, which `{rule}` in the table {table} uses too. {advice}")
}
