// SPDX-License-Identifier: GPL-2.0

//! The file of an interface that faces subscribers.

use crate::radius::Listener;
use crate::service_plans::Plans;
use crate::{rate, Kind, MatchKey, Member};
use anyhow::{anyhow, ensure, Context, Result};
use dualpi2_core::uapi::steering::Key;
use dualpi2_device::state::check_name;
use dualpi2_text::Document;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

const DEFAULT_RATE: u64 = 1_000_000_000;
/// Enough to reach the provider's portal, and too little to go unreported.
const SESSION_RATE: u64 = 1_000_000;
/// Unless the file says otherwise, packets may wait in one of so many parts of the RAM.
const PARTS_OF_THE_RAM: u64 = 8;
const MIN_QUEUE_MEMORY: i64 = 1 << 20;

/// How busy subscribers divide what their least rates leave of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Share {
    #[default]
    Equal,
    Plan,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum OnMistake {
    #[default]
    Refuse,
    Skip,
}

/// A number with its unit. A bare number is taken as text too, so that its parser can say what it lacks.
#[derive(Deserialize)]
#[serde(from = "Value")]
struct Quantity(String);

impl From<Value> for Quantity {
    fn from(value: Value) -> Self {
        Self(value.as_str().map_or_else(|| value.to_string(), Into::into))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    #[serde(rename = "version")]
    _version: u32,
    subscribers: Option<PathBuf>,
    #[serde(default)]
    sessions: bool,
    radius: Option<Listener>,
    network: Option<PathBuf>,
    uplink: Option<String>,
    #[serde(default)]
    share: Share,
    queue_memory: Option<Quantity>,
    default_rate: Option<Quantity>,
    session_rate: Option<Quantity>,
    #[serde(default)]
    exempt: Vec<String>,
    #[serde(default)]
    on_mistake: OnMistake,
    max_removals: Option<Quantity>,
    #[serde(default)]
    options: String,
    #[serde(default)]
    network_options: String,
    #[serde(default)]
    plans: BTreeMap<String, String>,
}

/// The part of the file that the classes depend on, which the store keeps.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// Where they came from. It is forgotten once the interface has become a single line.
    pub file: Option<PathBuf>,
    pub plans: Plans,
    pub default_rate: u64,
    /// For a subscriber whom no source gives a rate.
    pub session_rate: u64,
    pub exempt: Vec<MatchKey>,
    /// The port on which uploads leave.
    pub uplink: Option<String>,
    #[serde(default)]
    pub share: Share,
    /// The bytes in which packets may wait, on all queues and in both directions.
    pub queue_memory: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            file: None,
            plans: Plans::default(),
            default_rate: DEFAULT_RATE,
            session_rate: SESSION_RATE,
            exempt: Vec::new(),
            uplink: None,
            share: Share::Equal,
            queue_memory: None,
        }
    }
}

impl Settings {
    fn memory(&self) -> u64 {
        // Without the RAM's size, only the nodes' and the subscribers' limits hold.
        let ram = || nix::sys::sysinfo::sysinfo().map_or(u64::MAX, |it| it.ram_total());
        self.queue_memory
            .unwrap_or_else(|| ram() / PARTS_OF_THE_RAM)
    }

    /// An equal part of the queues' memory, for each of so many transmit `queues` in each direction.
    pub fn memory_of_an_instance(&self, queues: u16) -> u32 {
        (self.memory() / 2 / u64::from(queues)).min(i32::MAX as u64) as u32
    }

    /// The default class and the exempt one.
    pub fn common_members(&self) -> [Member; 2] {
        let member = |kind, name: &str, rate, keys| Member {
            kind,
            name: name.into(),
            rates: [rate; 2],
            keys,
            ..Member::default()
        };
        [
            member(
                Kind::Default,
                "default",
                self.default_rate,
                vec![MatchKey(Key::Rest)],
            ),
            member(Kind::Exempt, "exempt", rate::UNLIMITED, self.exempt.clone()),
        ]
    }
}

pub struct Config {
    pub(crate) settings: Settings,
    pub(crate) list: Option<PathBuf>,
    pub(crate) network: Option<PathBuf>,
    on_mistake: OnMistake,
    /// In percent.
    pub(crate) max_removals: Option<f64>,
    pub(crate) radius: Option<Listener>,
}

fn percentage(text: &str) -> Result<f64> {
    let number = text
        .strip_suffix('%')
        .and_then(|digits| digits.trim().parse().ok());
    number
        .filter(|percent| (0.0..=100.0).contains(percent))
        .with_context(|| format!("{text:?} is not a share such as \"20%\""))
}

fn memory(text: &str) -> Result<u64> {
    let bytes = dualpi2_tc::units::bytes(&text.replace(' ', "").replace("iB", "B"));
    let bytes = bytes
        .filter(|&bytes| bytes >= MIN_QUEUE_MEMORY)
        .map(|bytes| bytes as u64);
    bytes.with_context(|| format!("{text:?} is not a size of 1MB or more, such as \"512MB\""))
}

impl Config {
    /// Reads the `file`, but not those that it names.
    pub fn read(file: &Path) -> Result<Self> {
        let config = Document::read(file, 1).and_then(|document| Self::parse(&document, file));
        config.with_context(|| file.display().to_string())
    }

    /// What `check` says of the keys that concern all subscribers.
    pub fn summary(&self) -> String {
        let it = &self.settings;
        let uploads = it.uplink.as_deref().unwrap_or("the IFB");
        let share = match it.share {
            Share::Equal => "equal shares",
            Share::Plan => "shares by plan",
        };
        let (rate, megabytes) = (rate::show(it.default_rate), it.memory() >> 20);
        format!("uploads on {uploads}, {share}, default_rate {rate}, queue_memory {megabytes}MB")
    }

    pub fn skips_mistakes(&self) -> bool {
        self.on_mistake == OnMistake::Skip
    }

    fn parse(document: &Document, file: &Path) -> Result<Self> {
        let keys: Keys = document.parse()?;
        ensure!(
            keys.subscribers.is_some() || keys.sessions || keys.radius.is_some(),
            "it has neither upload nor download, nor subscribers"
        );
        let at = |key: &str| format!("line {}: {key}", document.line_of(key));
        let rate = |key, text: Option<Quantity>, usual| {
            let rate = text.map_or(Ok(usual), |Quantity(text)| {
                rate::parse_most(&text, '.', rate::MEGABITS)
            });
            rate.map_err(|cause| anyhow!("{}: {cause}", at(key)))
        };
        let exempt: Result<_, _> = keys
            .exempt
            .iter()
            .map(|text| MatchKey::prefix(text))
            .collect();
        let beside = |name: PathBuf| file.with_file_name("").join(name);
        let max_removals = keys.max_removals.map(|it| percentage(&it.0)).transpose();
        let queue_memory = keys.queue_memory.map(|it| memory(&it.0)).transpose();
        (keys.uplink.as_deref().map(check_name).transpose()).with_context(|| at("uplink"))?;
        Ok(Self {
            settings: Settings {
                uplink: keys.uplink,
                share: keys.share,
                queue_memory: queue_memory.with_context(|| at("queue_memory"))?,
                file: stored_path(file),
                plans: Plans::new(&keys.options, &keys.plans, &keys.network_options)?,
                default_rate: rate("default_rate", keys.default_rate, DEFAULT_RATE)?,
                session_rate: rate("session_rate", keys.session_rate, SESSION_RATE)?,
                exempt: exempt.map_err(|cause| anyhow!("{}: {cause}", at("exempt")))?,
            },
            list: keys.subscribers.map(beside),
            network: keys.network.map(beside),
            on_mistake: keys.on_mistake,
            max_removals: max_removals.with_context(|| at("max_removals"))?,
            radius: keys.radius,
        })
    }
}

/// A file's path as [`Settings`] have it. JSON can hold only UTF-8.
pub fn stored_path(file: &Path) -> Option<PathBuf> {
    std::path::absolute(file)
        .ok()
        .filter(|path| path.to_str().is_some())
}
