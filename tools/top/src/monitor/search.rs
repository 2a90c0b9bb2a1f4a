// SPDX-License-Identifier: GPL-2.0

//! Finds subjects by what a user types.

use super::network::Network;
use super::subject::{Kind, Subject};
use crate::labels::is_offline;
use dualpi2_records::NamedDevices;
use std::collections::BTreeSet;
use std::net::IpAddr;

/// A word may have one typing error, and one more in each so many characters.
const CHARACTERS_A_TYPO: usize = 6;

/// A prefix stands for its first address.
fn address_in(text: &str) -> Option<IpAddr> {
    let address = text.split_once('/').map_or(text, |(address, _)| address);
    address.parse::<IpAddr>().ok().map(|it| it.to_canonical())
}

/// A subject's identifier and name, in lower case.
fn words(subject: &Subject) -> [String; 2] {
    [&subject.identity.id, &subject.name].map(|it| it.to_lowercase())
}

impl Network {
    /// Those that have the lowest rank.
    fn best(&self, rank: impl Fn(&u64, &Subject) -> Option<usize>) -> Vec<&Subject> {
        let ranked = self
            .subjects
            .iter()
            .filter_map(|(number, it)| Some((rank(number, it)?, it)));
        let mut ranked = Vec::from_iter(ranked);
        let best = ranked.iter().map(|it| it.0).min();
        ranked.retain(|it| Some(it.0) == best);
        ranked.sort_unstable_by_key(|it| &it.1.identity);
        ranked.into_iter().map(|it| it.1).collect()
    }

    /// Those that match best: by identifier, by address, by whole name, or else by a part of either.
    pub fn find(&self, text: &str) -> Vec<&Subject> {
        let text = text.trim();
        let (lower, address) = (text.to_lowercase(), address_in(text));
        let owners = Vec::from_iter(
            address
                .into_iter()
                .flat_map(|it| self.directory.owners_of(it)),
        );
        let host = address.map(|it| it.to_string());
        self.best(|number, subject| {
            let (id, is_host) = (&subject.identity.id, subject.identity.kind == Kind::Host);
            let words = words(subject);
            let ranks = [
                !is_host && id == text,
                owners.contains(number),
                is_host && host.as_ref() == Some(id),
                words.contains(&lower),
                address.is_none() && words.iter().any(|it| it.contains(&lower)),
            ];
            ranks.iter().position(|&it| it && !text.is_empty())
        })
    }

    /// Those whose identifier or name, or a word of the name, is the fewest typing errors away.
    pub fn nearest(&self, text: &str) -> Vec<&Subject> {
        let lower = text.trim().to_lowercase();
        let length = lower.chars().count();
        let most = 1 + length / CHARACTERS_A_TYPO;
        self.best(|_, subject| {
            let [id, name] = words(subject);
            let spellings = [&id[..], &name]
                .into_iter()
                .chain(name.split(' ').filter(|it| *it != name));
            spellings
                .filter(|it| it.chars().count().abs_diff(length) <= most)
                .map(|it| strsim::osa_distance(it, &lower))
                .filter(|&typos| typos <= most && typos < length)
                .min()
        })
    }

    /// Those that have subscribers.
    pub fn interfaces(&self) -> BTreeSet<String> {
        let nodes = self
            .subjects
            .values()
            .filter(|it| it.identity.kind == Kind::Node);
        BTreeSet::from_iter(nodes.map(|it| &it.identity.interface))
            .into_iter()
            .cloned()
            .collect()
    }
}

/// Says why nothing matches. It reads the stores of `interfaces`, which waits while a list is reloaded.
pub fn absence(text: &str, interfaces: &BTreeSet<String>) -> Absence {
    let text = text.trim();
    let mut devices = NamedDevices::of_all_lines().flat_map(|it| it.devices);
    match interfaces.iter().find(|it| is_offline(it, text)) {
        Some(interface) => Absence {
            sentence: format!("The subscriber {text:?} of {interface} has no session now, and is not in the list."),
            may_be_typo: false,
        },
        None if devices.any(|it| it.name.to_lowercase() == text.to_lowercase()) => Absence {
            sentence: format!("The device {text:?} has not used the line lately."),
            may_be_typo: false,
        },
        None if address_in(text).is_some() => Absence {
            sentence: format!("No subscriber has the address {text:?}, and no host has used it lately."),
            may_be_typo: false,
        },
        None => Absence {
            sentence: format!("Nothing here goes by {text:?}. Check the spelling, or try an identifier or an address."),
            may_be_typo: true,
        },
    }
}

pub struct Absence {
    pub sentence: String,
    pub may_be_typo: bool,
}
