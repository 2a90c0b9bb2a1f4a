// SPDX-License-Identifier: GPL-2.0

//! A line's configuration.

use crate::auto::reflectors::{self, MOST_REFLECTORS};
use crate::auto::Bounds;
use crate::priorities::{Device, Priorities, Rule};
use crate::units;
use anyhow::{anyhow, bail, ensure, Context, Result};
use dualpi2_core::uapi::dualpi2::{
    Per, Scheme, BANDWIDTH, CTMARK, INGRESS, OVERHEAD, PER, SHARED, TIERS,
};
use dualpi2_device::parse_options;
use dualpi2_tc::{Request, Settings};
use dualpi2_text::{read_up_to, Document};
use serde::{de::IgnoredAny, Deserialize};
use std::net::IpAddr;
use std::path::Path;
use toml::Spanned;

const KEYS_OF_A_LINE: [&str; 4] = ["upload", "download", "reflectors", "ctmark"];
const KEYS_OF_A_BNG: [&str; 12] = [
    "subscribers",
    "sessions",
    "radius",
    "network",
    "network_options",
    "exempt",
    "on_mistake",
    "max_removals",
    "default_rate",
    "session_rate",
    "options",
    "plans",
];

/// Options for `dualpi2` that the plug-in and the module accept.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Options {
    text: String,
    request: Request,
    settings: Settings,
    /// With `bandwidth auto`. The request then has a rate to begin with.
    pub auto: Option<Bounds>,
}

impl Options {
    pub fn words(&self) -> Vec<&str> {
        self.text.split_whitespace().collect()
    }

    pub fn request(&self) -> &Request {
        &self.request
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether it belongs on each transmit queue.
    pub fn is_shared(&self) -> bool {
        self.settings.get(&SHARED) != 0
    }

    fn scheme(&self) -> Scheme {
        self.settings.values().read(&TIERS)
    }

    /// The same, reading the marks that the priorities' table writes. Tiers that only the rules call
    /// for do not heed the DSCP, which in a download any server can choose.
    fn with(&self, priorities: &Priorities) -> Result<Self, String> {
        let (given, mut text) = (&self.request.values, self.text.clone());
        if given.given(&CTMARK).is_some() {
            return Err(
                "with devices or rules, ctmark is a key of the file, and not an option".into(),
            );
        }
        let has_tiers = self.scheme() != Scheme::BestEffort;
        if !has_tiers && given.given(&TIERS).is_none() && priorities.has_tiers() {
            text += " diffserv4 no_dscp";
        } else if !has_tiers && self.settings.get(&PER) == Per::None as i64 {
            return text.try_into();
        }
        format!("{text} ctmark {:#x}", priorities.mask).try_into()
    }
}

impl TryFrom<String> for Options {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        units::refuse_bps(&text)?;
        let mut words = text.split_whitespace().map(String::from).collect();
        let auto = Bounds::extract(&mut words)?;
        let (request, settings) = parse_options(words.iter().map(String::as_str))?;
        Ok(Self {
            settings,
            request,
            text,
            auto,
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    #[serde(rename = "version")]
    _version: u32,
    pub upload: Option<Options>,
    pub download: Option<Options>,
    #[serde(default, deserialize_with = "reflectors::read")]
    pub reflectors: Vec<IpAddr>,
    #[serde(default)]
    device: Vec<Spanned<Device>>,
    #[serde(default)]
    rule: Vec<Spanned<Rule>>,
    ctmark: Option<u32>,
    /// What those three keys come to. `upload` and `download` then have the options that it needs.
    #[serde(skip)]
    pub(crate) priorities: Option<Priorities>,
    /// The file as if it had no devices and rules, for when they cannot be applied.
    #[serde(skip)]
    pub(crate) without_priorities: Option<Box<Self>>,
    /// A line's file may have these keys of a BNG's, while they are off or empty.
    #[serde(default, rename = "sessions")]
    _sessions: IgnoredAny,
    #[serde(default, rename = "exempt")]
    _exempt: IgnoredAny,
    #[serde(default, rename = "plans")]
    _plans: IgnoredAny,
}

/// Names the usual mistakes in the tables `[[device]]` or `[[rule]]`, for which serde has only general words.
fn check_tables(document: &Document, name: &str) -> Result<()> {
    let tables = document.keys_of_tables(name).with_context(|| {
        format!(
            "line {}: begin each {name} with [[{name}]], in double brackets",
            document.line_of(name)
        )
    })?;
    for (line, key) in tables {
        ensure!(
            !KEYS_OF_A_LINE.contains(&key.as_str()),
            "line {line}: {key} is no key of a [[{name}]]; move it to the top of the file"
        );
        ensure!(
            key != "bandwidth",
            "line {line}: a [[{name}]] has no bandwidth; see \"Capping one device\" in the guide for a home gateway"
        );
    }
    Ok(())
}

impl Config {
    /// Whether a file can be read, and is for subscribers and not for a line.
    pub fn is_for_subscribers(file: &Path) -> bool {
        Document::read(file, 1).is_ok_and(|document| {
            let has = |key: &&str| document.has(key);
            KEYS_OF_A_BNG.iter().any(has) && !["upload", "download"].iter().any(has)
        })
    }

    pub fn read(file: &Path) -> Result<Self> {
        read_up_to(file, 1)
            .and_then(|bytes| Self::parse(&bytes))
            .with_context(|| file.display().to_string())
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let document = Document::new(bytes, 1)?;
        if let Some(key) = KEYS_OF_A_BNG.into_iter().find(|key| document.has(key)) {
            bail!(
                "line {}: {key} is for an interface that faces subscribers, which has no upload or download",
                document.line_of(key)
            );
        }
        for key in ["device", "rule"] {
            check_tables(&document, key)?;
        }
        let mut config: Self = document.parse()?;
        ensure!(
            config.upload.is_some() || config.download.is_some(),
            "it has neither upload nor download, nor subscribers"
        );
        ensure!(
            config.reflectors.is_empty() || config.is_followed(),
            "line {}: reflectors are only for \"bandwidth auto\"; with fixed rates, delete them",
            document.line_of("reflectors")
        );
        ensure!(
            config.reflectors.len() <= MOST_REFLECTORS,
            "line {}: reflectors are up to {MOST_REFLECTORS} addresses",
            document.line_of("reflectors")
        );
        let shapes = config
            .download
            .as_ref()
            .is_none_or(|options| options.words().contains(&"bandwidth"));
        ensure!(
            shapes,
            "line {}: download needs a bandwidth, or no queue forms",
            document.line_of("download")
        );
        config.add_priorities(&document)?;
        Ok(config)
    }

    fn add_priorities(&mut self, document: &Document) -> Result<()> {
        self.priorities = Priorities::new(document, &self.device, &self.rule, self.ctmark)?;
        let Some(priorities) = &self.priorities else {
            return Ok(());
        };
        self.without_priorities = Some(Box::new(document.parse()?));
        for (key, options) in [
            ("upload", &mut self.upload),
            ("download", &mut self.download),
        ] {
            let with = options.as_ref().map(|options| options.with(priorities));
            *options = (with.transpose())
                .map_err(|error| anyhow!("line {}: {error}", document.line_of(key)))?;
        }
        Ok(())
    }

    /// The devices, and the rules in the order in which they are tried.
    pub fn describe_priorities(&self) -> Vec<String> {
        self.priorities
            .iter()
            .flat_map(Priorities::describe)
            .collect()
    }

    /// Whether the interface is a router's LAN port, which sends the house's download.
    pub(crate) fn faces_lan(&self) -> bool {
        (self.upload.as_ref()).is_some_and(|options| options.settings.get(&INGRESS) != 0)
    }

    pub fn directions(&self) -> [(&'static str, Option<&Options>); 2] {
        [
            ("upload", self.upload.as_ref()),
            ("download", self.download.as_ref()),
        ]
    }

    pub fn is_followed(&self) -> bool {
        self.directions()
            .iter()
            .any(|(_, options)| options.is_some_and(|options| options.auto.is_some()))
    }

    /// What is valid, but surely not meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (name, options) in self.directions() {
            let values = options.map(|options| &options.request.values);
            if values.is_some_and(|values| {
                values.given(&BANDWIDTH).is_none() && values.given(&OVERHEAD).is_some()
            }) {
                warnings.push(format!(
                    "{name}: a link layer does nothing without a bandwidth"
                ));
            }
            let has_tiers = self.priorities.as_ref().is_some_and(Priorities::has_tiers);
            if has_tiers && options.map(Options::scheme) == Some(Scheme::BestEffort) {
                warnings.push(format!(
                    "{name}: besteffort has no tiers, so the rules do nothing there; leave that word out"
                ));
            }
            let found = options.map(|options| units::warnings(&options.words()));
            warnings.extend(
                found
                    .iter()
                    .flatten()
                    .map(|warning| format!("{name}: {warning}")),
            );
        }
        let download = self.download.as_ref();
        if download.is_some_and(|options| !options.request.values.on(&BANDWIDTH)) {
            warnings.push("download: an unlimited bandwidth shapes nothing".into());
        }
        let is_per_source = |options: &Options| options.settings.get(&PER) == Per::Source as i64;
        if download.is_some_and(is_per_source) && !self.faces_lan() {
            warnings.push("download: \"per src\" shares it among servers; add \"ingress\" to \"gateway\", or say \"per dst\"".into());
        }
        warnings.extend(self.reflectors.iter().filter_map(reflectors::warning));
        warnings.extend(self.priorities.iter().flat_map(Priorities::warnings));
        warnings
    }
}

#[cfg(test)]
mod tests {
    use super::Config;

    /// As the first release read it. It must open whole for good.
    const V1: &str = "version = 1\nupload = \"bandwidth 19mbit qprot\"\ndownload = \"bandwidth 95mbit ingress\"\n";

    #[test]
    fn version_1_opens_whole_however_it_was_saved() {
        for text in [V1.into(), format!("\u{feff}{}", V1.replace('\n', "\r\n"))] {
            let config = Config::parse(text.as_bytes()).unwrap();
            assert_eq!(
                config.upload.unwrap().words(),
                ["bandwidth", "19mbit", "qprot"]
            );
            assert_eq!(
                config.download.unwrap().words(),
                ["bandwidth", "95mbit", "ingress"]
            );
        }
        Config::parse(include_bytes!("../../apply/example.toml")).unwrap();
    }

    #[test]
    fn a_mistake_gets_its_line_and_cause() {
        for (from, to, error) in [
            (
                "= 1",
                "= 2",
                "line 1: this program reads files that say `version = 1`",
            ),
            ("upload", "uplaod", "line 2: unknown field `uplaod`"),
            ("19mbit", "19Mbps", "line 2: \"19Mbps\" is ambiguous"),
            (
                "19mbit",
                "auto max_bandwidth 900KiBps",
                "line 2: \"900KiBps\" is ambiguous",
            ),
            ("19mbit", "19", "line 2: \"bandwidth\" takes"),
            (
                "bandwidth 19mbit",
                "limit_time 34ms",
                "line 2: limit_time has no meaning with bandwidth unlimited",
            ),
            (
                "19mbit",
                "auto shared",
                "line 2: \"bandwidth auto\" goes with no other",
            ),
            (
                "19mbit",
                "auto min_bandwidth 9mbit max_bandwidth 1mbit",
                "line 2: min_bandwidth, 9Mbit, is above",
            ),
            (
                "qprot",
                "max_bandwidth 1mbit",
                "line 2: max_bandwidth needs",
            ),
            (
                "upload",
                "reflectors = ['192.0.2.1']\nupload",
                "line 2: reflectors are only for",
            ),
            ("qprot", "; reboot", "line 2: what is \";\", or \"reboot\"?"),
            (
                "bandwidth 95mbit ingress",
                "",
                "line 3: download needs a bandwidth",
            ),
        ] {
            let message = Config::parse(V1.replace(from, to).as_bytes())
                .err()
                .unwrap()
                .to_string();
            assert!(message.starts_with(error), "{message}");
        }
    }
}
