// SPDX-License-Identifier: GPL-2.0

//! An interface's configuration.

use crate::document::Document;
use crate::slips;
use anyhow::{ensure, Result};
use dualpi2_core::uapi::dualpi2::BANDWIDTH;
use dualpi2_tc::{Qdisc, Request, Settings};
use serde::Deserialize;

/// Options for `dualpi2` that the plug-in and the module accept.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Options {
    text: String,
    request: Request,
    settings: Settings,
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
}

impl TryFrom<String> for Options {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let request = Qdisc::DualPi2.parse(&text.split_whitespace().collect::<Vec<_>>())?;
        Ok(Self {
            settings: Settings::of_new(&request)?,
            request,
            text,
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
}

impl Config {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let document = Document::new(bytes, 1)?;
        let config: Self = document.parse()?;
        ensure!(
            config.upload.is_some() || config.download.is_some(),
            "it has neither upload nor download"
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
        Ok(config)
    }

    pub fn directions(&self) -> [(&'static str, Option<&Options>); 2] {
        [
            ("upload", self.upload.as_ref()),
            ("download", self.download.as_ref()),
        ]
    }

    /// What is valid, but surely not meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (name, options) in self.directions() {
            let slips = options.map(|options| slips::find(&options.words()));
            warnings.extend(slips.iter().flatten().map(|slip| format!("{name}: {slip}")));
        }
        let download = self.download.as_ref();
        if download.is_some_and(|options| !options.request.values.on(&BANDWIDTH)) {
            warnings.push("download: an unlimited bandwidth shapes nothing".into());
        }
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
        Config::parse(include_bytes!("../example.toml")).unwrap();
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
            ("19mbit", "19", "line 2: \"bandwidth\" takes"),
            (
                "bandwidth 19mbit",
                "overhead 34",
                "line 2: overhead has no meaning with bandwidth unlimited",
            ),
            ("qprot", "; reboot", "line 2: what is \";\"?"),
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
