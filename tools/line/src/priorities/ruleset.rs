// SPDX-License-Identifier: GPL-2.0

//! Writes the chains of our nftables table. Only numbers and addresses go into them, and none of the user's text.
//!
//! They see each packet on the inside of NAT, and match an address or a port at either end. So both
//! directions of a connection get the same mark, whichever port, VLAN or PPP device is the one that is shaped.

use super::values::{joined, Prefix};
use super::{Identifier, Priorities, Rule};
use dualpi2_core::uapi::dualpi2::{CTMARK_TIERS, CTMARK_TIER_BITS};

/// After the firewall's filter, mangle and security chains.
const PRIORITY: i32 = 200;

/// What leaves by PPP is an upload, and so is what has this interface.
pub(super) struct Uploads {
    /// `oif` or `iif`.
    pub key: &'static str,
    pub index: u32,
}

fn chain(name: &str, rules: impl IntoIterator<Item = String>) -> String {
    let rules = Vec::from_iter(rules).join("\n");
    format!("chain {name} {{\n{rules}\n}}\n")
}

/// A chain that sets some bits of the mark. It writes only when they change, so that it cannot undo
/// what the firewall writes to the other bits on another CPU.
fn setter(name: &str, mask: u32, value: u32) -> String {
    let rest = !mask;
    let rule =
        format!("ct mark & {mask:#x} != {value:#x} ct mark set ct mark & {rest:#x} | {value:#x}");
    chain(name, [rule])
}

/// The end of a rule that counts packets for an item of [`Priorities::counters`].
fn counted(item: usize, verdict: &str) -> String {
    format!("counter {verdict} comment \"{item}\"")
}

/// Matches of which one holds if either end has one of the addresses.
fn at_either_end(prefixes: &[Prefix]) -> Vec<String> {
    let mut matches = Vec::new();
    for family in ["ip", "ip6"] {
        let set = joined(prefixes.iter().filter(|it| it.family() == family));
        if !set.is_empty() {
            matches.extend(["saddr", "daddr"].map(|end| format!("{family} {end} {{ {set} }} ")));
        }
    }
    matches
}

impl Priorities {
    /// The item and the packets of a [`counted`] rule, as `nft` lists it.
    pub(super) fn count_in(rule: &str) -> Option<(usize, u64)> {
        let after = |words| rule.split_once(words)?.1.split([' ', '"']).next();
        Some((
            after("comment \"")?.parse().ok()?,
            after("counter packets ")?.parse().ok()?,
        ))
    }

    fn tier_bits(&self, tier: u32) -> u32 {
        tier << self.mask.trailing_zeros()
    }

    fn device_bits(&self, number: u32) -> u32 {
        self.tier_bits(number << CTMARK_TIER_BITS)
    }

    fn device_mask(&self) -> u32 {
        self.device_bits(u32::MAX >> CTMARK_TIER_BITS) & self.mask
    }

    /// Only an upload shows its device's MAC, so a download keeps the number that such a device has given
    /// the connection. An upload of no device clears the number, which an edit may have given to another.
    fn device_rules(&self, uploads: &Uploads) -> Vec<String> {
        let (mut rules, mut by_address) = (Vec::new(), Vec::new());
        for (item, (number, identifier)) in self.identifiers().enumerate() {
            let verdict = counted(item, &format!("goto device_{number}"));
            match identifier {
                Identifier::Mac(mac) => rules.push(format!("ether saddr {mac} {verdict}")),
                Identifier::Address(address) => by_address.extend(
                    at_either_end(&[address])
                        .into_iter()
                        .map(|it| it + &verdict),
                ),
            }
        }
        let (Uploads { key, index }, mask) = (uploads, self.device_mask());
        let with_macs = (self.identifiers().count()..).zip(self.with_macs());
        rules.extend(with_macs.map(|(item, (number, _))| {
            let (bits, verdict) = (self.device_bits(number), counted(item, "return"));
            format!(
                "meta {key} != {index} meta oiftype != ppp ct mark & {mask:#x} == {bits:#x} {verdict}"
            )
        }));
        rules.append(&mut by_address);
        rules.push("goto device_0".into());
        rules
    }

    fn tier_rules(&self, item: usize, rule: &Rule) -> Vec<String> {
        let mut common = String::new();
        if !rule.device.is_empty() {
            let numbers = rule.device.iter().filter_map(|name| self.number_of(name));
            let set = joined(numbers.map(|it| format!("{:#x}", self.device_bits(it))));
            common += &format!("ct mark & {:#x} == {{ {set} }} ", self.device_mask());
        }
        let protocols = joined(rule.protocols().into_iter().flat_map(|it| it.numbers()));
        if !protocols.is_empty() {
            common += &format!("meta l4proto {{ {protocols} }} ");
        }
        let ports = match joined(rule.port.iter()) {
            set if set.is_empty() => vec![set],
            set => Vec::from(["sport", "dport"].map(|end| format!("th {end} {{ {set} }} "))),
        };
        let mut prefixes = at_either_end(&rule.prefix);
        if prefixes.is_empty() {
            prefixes.push(String::new());
        }
        let (mut rules, verdict) = (
            Vec::new(),
            counted(item, &format!("goto tier_{}", rule.tier.0)),
        );
        for prefix in &prefixes {
            rules.extend(
                ports
                    .iter()
                    .map(|port| format!("{prefix}{common}{port}{verdict}")),
            );
        }
        rules
    }

    pub(super) fn chains(&self, uploads: &Uploads) -> String {
        let mut text = String::new();
        for number in 0..=self.devices.len() as u32 {
            let name = format!("device_{number}");
            text += &setter(&name, self.device_mask(), self.device_bits(number));
        }
        for tier in 0..=CTMARK_TIERS.len() as u32 {
            let mask = self.mask & !self.device_mask();
            text += &setter(&format!("tier_{tier}"), mask, self.tier_bits(tier));
        }
        text += &chain("choose_device", self.device_rules(uploads));
        let first = self.counters().len() - self.rules.len();
        let rules = (first..).zip(self.rules.iter().map(|(_, rule)| rule));
        let rules = rules.filter(|(_, rule)| !rule.has_ports_in_vain());
        let rules = rules.flat_map(|(item, rule)| self.tier_rules(item, rule));
        text += &chain("choose_tier", rules.chain(["goto tier_0".into()]));
        for hook in ["forward", "output"] {
            let base = format!("type filter hook {hook} priority {PRIORITY}");
            text += &chain(
                hook,
                [base, "jump choose_device".into(), "jump choose_tier".into()],
            );
        }
        text
    }
}
