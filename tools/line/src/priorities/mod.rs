// SPDX-License-Identifier: GPL-2.0

//! The devices and the rules that a line's file names.
//!
//! An nftables table of our own writes each connection's device and tier into one byte of its mark,
//! and the qdiscs read that byte with `ctmark`. The mark is the same in both directions, before NAT and after.

mod firewall;
mod ruleset;
mod table;
mod values;
mod watch;

pub(crate) use table::Table;
pub use watch::watch;

use anyhow::{anyhow, ensure, Result};
use dualpi2_core::uapi::dualpi2::CTMARK_TIER_BITS;
use dualpi2_text::Document;
use serde::Deserialize;
use toml::Spanned;
use values::{List, Mac, Ports, Prefix, Protocol, Tier};

/// The bits of our byte that the tier leaves, with zero for no device.
const MAX_DEVICES: usize = (1 << (8 - CTMARK_TIER_BITS)) - 1;
/// Each packet is held against each MAC or address in turn, and then against each rule.
const MAX_IDENTIFIERS: usize = 200;
const MAX_RULES: usize = 100;
/// mwan3, pbr, Tailscale and qosmate keep to the three bytes below it.
const DEFAULT_MASK: u32 = 0xff00_0000;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Device {
    name: String,
    #[serde(default)]
    mac: List<Mac>,
    #[serde(default)]
    address: List<Prefix>,
    tier: Option<Tier>,
}

enum Identifier {
    Mac(Mac),
    Address(Prefix),
}

/// A connection matches if it has one of the values of each key that is given.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    name: Option<String>,
    #[serde(default)]
    device: List<String>,
    #[serde(default)]
    protocol: List<Protocol>,
    #[serde(default)]
    port: List<Ports>,
    #[serde(default)]
    prefix: List<Prefix>,
    tier: Tier,
}

impl Rule {
    /// Empty for all. Ports alone stand for TCP and UDP.
    fn protocols(&self) -> Vec<Protocol> {
        match (&self.protocol[..], self.port.is_empty()) {
            ([], false) => vec![Protocol::Tcp, Protocol::Udp],
            (given, has_no_ports) => {
                let given = given.iter().copied();
                given.filter(|it| has_no_ports || it.has_ports()).collect()
            }
        }
    }

    fn has_ports_in_vain(&self) -> bool {
        !self.port.is_empty() && self.protocols().is_empty()
    }

    fn has_no_keys(&self) -> bool {
        self.device.len() + self.protocol.len() + self.port.len() + self.prefix.len() == 0
    }

    fn title(&self) -> String {
        (self.name.as_ref()).map_or("this rule".into(), |it| format!("the rule for {it:?}"))
    }

    /// Whether it matches all that `other` does.
    fn covers(&self, other: &Self) -> bool {
        fn covers<T>(ours: &[T], theirs: &[T], holds: impl Fn(&T, &T) -> bool) -> bool {
            let is_held = |theirs| ours.iter().any(|ours| holds(ours, theirs));
            ours.is_empty() || (!theirs.is_empty() && theirs.iter().all(is_held))
        }
        !self.has_ports_in_vain()
            && covers(&self.device, &other.device, String::eq)
            && covers(&self.protocols(), &other.protocols(), Protocol::eq)
            && covers(&self.port, &other.port, Ports::contains)
            && (Prefix::are_everything(&self.prefix)
                || covers(&self.prefix, &other.prefix, Prefix::contains))
    }
}

pub(crate) struct Priorities {
    /// Each with its line in the file. A device's number is its place here, counted from one.
    devices: Vec<(usize, Device)>,
    /// The first that matches decides. The devices' own tiers come last.
    rules: Vec<(usize, Rule)>,
    pub mask: u32,
}

impl Priorities {
    /// There are none if the file names no device and no rule.
    pub fn new(
        document: &Document,
        devices: &[Spanned<Device>],
        rules: &[Spanned<Rule>],
        mask: Option<u32>,
    ) -> Result<Option<Self>> {
        fn with_lines<T: Clone>(document: &Document, items: &[Spanned<T>]) -> Vec<(usize, T)> {
            let line = |item: &Spanned<T>| document.line_at(item.span().start);
            Vec::from_iter(items.iter().map(|it| (line(it), it.get_ref().clone())))
        }
        let mut this = Self {
            devices: with_lines(document, devices),
            rules: with_lines(document, rules),
            mask: mask.unwrap_or(DEFAULT_MASK),
        };
        ensure!(
            this.mask.checked_shr(this.mask.trailing_zeros()) == Some(0xff),
            "line {}: ctmark takes eight bits in a row, such as 0x00ff0000",
            document.line_of("ctmark")
        );
        ensure!(
            this.identifiers().count() <= MAX_IDENTIFIERS,
            "a file's devices can have up to {MAX_IDENTIFIERS} MACs and addresses in all"
        );
        ensure!(
            devices.len() <= MAX_DEVICES && rules.len() <= MAX_RULES,
            "a file can have up to {MAX_DEVICES} devices and {MAX_RULES} rules"
        );
        this.check_devices()?;
        for (line, rule) in &this.rules {
            for name in rule.device.iter() {
                let unknown = || anyhow!("line {line}: no [[device]] has the name {name:?}");
                this.number_of(name).ok_or_else(unknown)?;
            }
        }
        this.rules
            .extend(this.devices.iter().filter_map(|(line, device)| {
                let rule = Rule {
                    name: Some(device.name.clone()),
                    device: List(vec![device.name.clone()]),
                    protocol: List::default(),
                    port: List::default(),
                    prefix: List::default(),
                    tier: device.tier?,
                };
                Some((*line, rule))
            }));
        Ok((devices.len() + rules.len() != 0).then_some(this))
    }

    fn check_devices(&self) -> Result<()> {
        for (nth, (line, device)) in self.devices.iter().enumerate() {
            let name = &device.name;
            ensure!(
                (1..=32).contains(&name.chars().count()) && !name.contains(char::is_control),
                "line {line}: a device's name has 1 to 32 printable characters"
            );
            ensure!(
                !device.mac.is_empty() || !device.address.is_empty(),
                "line {line}: {name:?} needs a mac or an address"
            );
            for (earlier, other) in &self.devices[..nth] {
                ensure!(
                    other.name != *name,
                    "line {line}: line {earlier} has the name {name:?} already; give one device a list of MACs or addresses"
                );
                ensure!(
                    !device.mac.iter().any(|mac| other.mac.contains(mac)),
                    "line {line}: {name:?} has a MAC of {:?}",
                    other.name
                );
            }
        }
        Ok(())
    }

    fn number_of(&self, name: &str) -> Option<u32> {
        let mut numbered = (1..).zip(&self.devices);
        Some(numbered.find(|(_, (_, device))| device.name == name)?.0)
    }

    pub fn has_tiers(&self) -> bool {
        !self.rules.is_empty()
    }

    /// Names each device and rule that can never match, and each rule that may have lost its keys.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (nth, (line, device)) in self.devices.iter().enumerate() {
            for address in device.address.iter() {
                let holds = |other: &Device| other.address.iter().any(|it| it.contains(address));
                if let Some((_, other)) = self.devices[..nth].iter().find(|(_, it)| holds(it)) {
                    warnings.push(format!(
                        "line {line}: {address} can never match {:?}, as it belongs to {:?}; put {0:?} first",
                        device.name, other.name
                    ));
                }
            }
        }
        for (nth, (line, rule)) in self.rules.iter().enumerate() {
            if rule.has_no_keys() {
                warnings.push(format!(
                    "line {line}: {} matches everything, as it has no device, protocol, port or prefix; \
                     if you mean that, say prefix = [\"0.0.0.0/0\", \"::/0\"]",
                    rule.title()
                ));
            }
            let earlier = self.rules[..nth].iter().find(|(_, it)| it.covers(rule));
            let reason = match earlier {
                _ if rule.has_ports_in_vain() => "its protocol has no ports".into(),
                _ if self.mixes_families(rule) => {
                    "its device's addresses and its prefix are of different IP versions".into()
                }
                Some((line, _)) => format!("the rule on line {line} takes all its traffic first"),
                None => continue,
            };
            let rule = rule.title();
            warnings.push(format!("line {line}: {rule} can never match, as {reason}"));
        }
        warnings
    }

    fn mixes_families(&self, rule: &Rule) -> bool {
        let can_meet = |device: &Device| {
            let has_family =
                |own: &Prefix| rule.prefix.iter().any(|it| it.family() == own.family());
            !device.mac.is_empty() || device.address.iter().any(has_family)
        };
        let mut named = (self.devices.iter()).filter(|(_, it)| rule.device.contains(&it.name));
        !rule.device.is_empty() && !rule.prefix.is_empty() && !named.any(|(_, it)| can_meet(it))
    }

    /// What tells the devices apart, each with its device's number.
    fn identifiers(&self) -> impl Iterator<Item = (u32, Identifier)> + '_ {
        (1..).zip(&self.devices).flat_map(|(number, (_, device))| {
            let macs = device.mac.iter().copied().map(Identifier::Mac);
            let addresses = device.address.iter().copied().map(Identifier::Address);
            macs.chain(addresses).map(move |it| (number, it))
        })
    }

    /// The numbers and names of the devices that have a MAC. A packet to one is known only by its connection.
    fn with_macs(&self) -> impl Iterator<Item = (u32, &str)> {
        let numbered = (1..).zip(&self.devices);
        numbered.filter_map(|(number, (_, it))| (!it.mac.is_empty()).then_some((number, &*it.name)))
    }

    fn describe_identifiers(&self) -> impl Iterator<Item = String> + '_ {
        self.identifiers().map(|(number, identifier)| {
            let name = &self.devices[number as usize - 1].1.name;
            match identifier {
                Identifier::Mac(mac) => format!("device {name}, mac {mac}"),
                Identifier::Address(address) => format!("device {name}, address {address}"),
            }
        })
    }

    fn describe_rules(&self) -> impl Iterator<Item = String> + '_ {
        self.rules.iter().map(|(line, rule)| {
            let keys = [
                rule.device.show("device"),
                List(rule.protocols()).show("protocol"),
                rule.port.show("port"),
                rule.prefix.show("prefix"),
            ];
            let keys = Some(keys.concat()).filter(|keys| !keys.is_empty());
            let keys = keys.unwrap_or(" everything".into());
            let name =
                (rule.name.as_ref()).map_or(format!("on line {line}"), |it| format!("{it:?}"));
            format!("rule {name}, {} for{keys}", rule.tier)
        })
    }

    /// The identifiers, and then the rules in the order in which they are tried.
    pub fn describe(&self) -> Vec<String> {
        (self.describe_identifiers().chain(self.describe_rules())).collect()
    }

    /// The items that have a counter each. The devices' count both directions, as the rules' do.
    fn counters(&self) -> Vec<String> {
        let downloads = (self.with_macs()).map(|(_, name)| format!("device {name}, downloads"));
        let devices = self.describe_identifiers().chain(downloads);
        devices.chain(self.describe_rules()).collect()
    }
}

#[cfg(test)]
mod tests;
