// SPDX-License-Identifier: GPL-2.0

//! Reads the nodes that subscribers share from LibreQoS's `network.json` or `network.effective.json`.
//!
//! It is nested objects by name. Mistakes are raised while reading, so that each gets its line.

use super::mistakes::{json_mistake, quoted};
use super::MAX_TEXT;
use crate::member::parents;
use crate::{rate, Kind, Member};
use anyhow::Result;
use dualpi2_core::uapi::tree::MAX_DEPTH;
use dualpi2_text::sheet;
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use std::collections::{HashMap, HashSet};
use std::fmt;

/// With its subscribers, a network has half of the depth that classes can have. While a reload
/// moves nodes, the old one may hang below the new.
const MAX_LEVELS: u8 = MAX_DEPTH / 2 - 1;
const MAX_NODES: usize = 100_000;

/// Stands for a rate that is zero or not given, until the parent's takes its place.
const INHERITED: u64 = 0;
const RATES: [&str; 2] = ["downloadBandwidthMbps", "uploadBandwidthMbps"];

/// The key of ours that an unknown one is a slip of the fingers away from. LibreQoS's other keys are not.
fn mistyped(key: &str) -> Option<&'static str> {
    let is_near = |known: &&str| {
        let edits = strsim::osa_distance(&key.to_lowercase(), &known.to_lowercase());
        edits <= (known.len() / 4).min(2)
    };
    RATES
        .into_iter()
        .chain(["children", "virtual"])
        .find(is_near)
}

fn holds_nodes(value: &Value) -> bool {
    let mut children = value.as_object().into_iter().flat_map(|it| it.values());
    children.any(|child| RATES.iter().any(|rate| child.get(rate).is_some()))
}

#[derive(Debug, Default)]
pub struct Network {
    /// Each comes after its parent.
    pub nodes: Vec<Member>,
    pub remarks: Vec<String>,
    names: HashSet<String>,
    /// The name of the first node that has each `id`.
    by_id: HashMap<String, String>,
}

impl Network {
    /// The name of the node that a row means. An ID counts first, as it outlasts a change of name.
    pub fn find(&self, id: Option<&str>, name: Option<&str>) -> Option<&String> {
        let by_id = id.and_then(|id| self.by_id.get(id));
        by_id.or_else(|| self.names.get(name?))
    }

    fn inherit_rates(&mut self) {
        let mut heirs = self
            .nodes
            .iter()
            .filter(|node| node.rates.contains(&INHERITED));
        if let Some(first) = heirs.next() {
            self.remarks.push(format!(
                "nodes that lack a rate, and so have their parent's: {}, the first {}",
                1 + heirs.count(),
                quoted(&first.id)
            ));
        }
        for (index, parent) in parents(&self.nodes).into_iter().enumerate() {
            let above = parent.map_or([rate::UNLIMITED; 2], |parent| self.nodes[parent].rates);
            let own = &mut self.nodes[index].rates;
            *own = [0, 1].map(|way| {
                if own[way] == INHERITED {
                    above[way]
                } else {
                    own[way]
                }
            });
        }
    }
}

/// An object of nodes by their names.
struct Children<'a> {
    network: &'a mut Network,
    parent: String,
    level: u8,
}

/// The object of the node that was added last.
struct Node<'a> {
    network: &'a mut Network,
    level: u8,
}

/// Megabits a second, as a number or as text.
struct Bandwidth;

macro_rules! seed {
    ($($visitor:ty),*) => {$(
        impl<'de> DeserializeSeed<'de> for $visitor {
            type Value = <Self as Visitor<'de>>::Value;

            fn deserialize<D: Deserializer<'de>>(self, reader: D) -> Result<Self::Value, D::Error> {
                reader.deserialize_any(self)
            }
        }
    )*};
}

seed!(Children<'_>, Node<'_>, Bandwidth);

impl<'de> Visitor<'de> for Children<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object of nodes by their names")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    /// PHP writes an empty object as an empty list.
    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        list.next_element::<IgnoredAny>()?.map_or(Ok(()), |_| {
            Err(de::Error::invalid_type(de::Unexpected::Seq, &self))
        })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key::<String>()? {
            // A list's cells are read without the space around them.
            let id = name.trim().to_owned();
            let fault = match self.network.nodes.len() {
                _ if self.level > MAX_LEVELS => {
                    format!("is too deep, as nodes can be nested {MAX_LEVELS} levels")
                }
                _ if id.is_empty() || id.len() > MAX_TEXT => {
                    format!("needs a name of 1 to {MAX_TEXT} bytes")
                }
                _ if !self.network.names.insert(id.clone()) => "is there twice".into(),
                MAX_NODES.. => format!("is one more than the {MAX_NODES} that there can be"),
                _ => String::new(),
            };
            if !fault.is_empty() {
                return Err(de::Error::custom(format!(
                    "the node {} {fault}",
                    quoted(&id)
                )));
            }
            self.network.nodes.push(Member {
                kind: Kind::Node,
                id,
                parent: self.parent.clone(),
                ..Member::default()
            });
            map.next_value_seed(Node {
                network: self.network,
                level: self.level,
            })?;
        }
        Ok(())
    }
}

impl<'de> Visitor<'de> for Node<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a node, with downloadBandwidthMbps and uploadBandwidthMbps")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (index, mut rates, mut is_virtual) =
            (self.network.nodes.len() - 1, [INHERITED; 2], false);
        let id = self.network.nodes[index].id.clone();
        while let Some(key) = map.next_key::<String>()? {
            match (
                RATES
                    .iter()
                    .position(|name| name.eq_ignore_ascii_case(&key)),
                key.to_lowercase().as_str(),
            ) {
                (Some(way), _) => rates[way] = map.next_value_seed(Bandwidth)?,
                (_, "children") => map.next_value_seed(Children {
                    network: self.network,
                    parent: id.clone(),
                    level: self.level + 1,
                })?,
                (_, "virtual") => is_virtual |= map.next_value::<Option<bool>>()? == Some(true),
                (_, "type") => {
                    let kind = map.next_value::<Value>()?;
                    is_virtual |= kind
                        .as_str()
                        .is_some_and(|kind| kind.eq_ignore_ascii_case("virtual"));
                }
                (_, "id") => {
                    let given = map.next_value::<Value>()?;
                    let given = given
                        .as_str()
                        .map_or_else(|| given.to_string(), |text| text.trim().into());
                    self.network.by_id.entry(given).or_insert(id.clone());
                }
                _ => {
                    let meant = match mistyped(&key) {
                        None if holds_nodes(&map.next_value()?) => "children",
                        None => continue,
                        Some(meant) => meant,
                    };
                    return Err(de::Error::custom(format!(
                        "the node {} has the unknown key {}; write {meant:?}",
                        quoted(&id),
                        quoted(&key)
                    )));
                }
            }
        }
        // LibreQoS only shows a virtual node, and does not shape it.
        self.network.nodes[index].rates = if is_virtual {
            [rate::UNLIMITED; 2]
        } else {
            rates
        };
        Ok(())
    }
}

impl Visitor<'_> for Bandwidth {
    type Value = u64;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("megabits a second")
    }

    fn visit_unit<E>(self) -> Result<u64, E> {
        Ok(INHERITED)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
        match text.trim().parse() {
            Ok(0.0) => Ok(INHERITED),
            _ => rate::parse_limit(text, rate::MEGABITS).map_err(E::custom),
        }
    }

    fn visit_f64<E: de::Error>(self, megabits: f64) -> Result<u64, E> {
        self.visit_str(&megabits.to_string())
    }

    fn visit_u64<E: de::Error>(self, megabits: u64) -> Result<u64, E> {
        self.visit_f64(megabits as f64)
    }
}

pub fn parse(bytes: &[u8]) -> Result<Network> {
    let (text, mut network) = (sheet::decode(bytes).0, Network::default());
    let mut reader = serde_json::Deserializer::from_str(&text);
    let top = Children {
        network: &mut network,
        parent: String::new(),
        level: 1,
    };
    top.deserialize(&mut reader)
        .and_then(|()| reader.end())
        .map_err(json_mistake)?;
    network.inherit_rates();
    Ok(network)
}
