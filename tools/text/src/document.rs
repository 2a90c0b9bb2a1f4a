// SPDX-License-Identifier: GPL-2.0

//! Reads the TOML files that users write: interface configurations, and the lab's scenarios.

use crate::{line_at, read_up_to, unicode};
use anyhow::{anyhow, ensure, Result};
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::path::Path;
use toml::de::DeTable;
use toml::{Spanned, Value};

/// Valid TOML of a known version, whose mistakes are told by line.
pub struct Document {
    text: String,
    keys: BTreeMap<String, Spanned<Value>>,
}

impl Document {
    /// Reads a file of up to 1 MiB.
    pub fn read(file: &Path, version: u32) -> Result<Self> {
        Self::new(&read_up_to(file, 1)?, version)
    }

    /// Reads UTF-8, or UTF-16, with any line ends.
    pub fn new(bytes: &[u8], version: u32) -> Result<Self> {
        let text = unicode(bytes).and_then(|text| match text.find('\0') {
            Some(offset) => Err(line_at(&text, offset)),
            None => Ok(text),
        });
        let text =
            text.map_err(|line| anyhow!("line {line}: this is not UTF-8; save the file as UTF-8"))?;
        let mut document = Self {
            text,
            keys: BTreeMap::new(),
        };
        document.keys = document.parse()?;
        let found = document
            .keys
            .get("version")
            .and_then(|version| version.get_ref().as_integer());
        ensure!(
            found == Some(version.into()),
            "line {}: this program reads files that say `version = {version}`",
            document.line_of("version")
        );
        Ok(document)
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| {
            anyhow!(
                "line {}: {}",
                self.line_at(error.span().map_or(0, |span| span.start)),
                error.message()
            )
        })
    }

    pub fn line_at(&self, offset: usize) -> usize {
        line_at(&self.text, offset)
    }

    /// Whether a top-level key is there, and is neither false nor an empty list or table.
    pub fn has(&self, key: &str) -> bool {
        self.keys
            .get(key)
            .is_some_and(|value| match value.get_ref() {
                Value::Boolean(is_on) => *is_on,
                Value::Array(items) => !items.is_empty(),
                Value::Table(items) => !items.is_empty(),
                _ => true,
            })
    }

    /// The keys in all tables `[[name]]`, each after its line. It is `None` if `name` is no list.
    pub fn keys_of_tables(&self, name: &str) -> Option<Vec<(usize, String)>> {
        let root = DeTable::parse(&self.text).ok()?.into_inner();
        let tables = root
            .get(name)
            .map_or(Some(&[][..]), |it| Some(it.get_ref().as_array()?))?;
        let keys = tables
            .iter()
            .filter_map(|it| it.get_ref().as_table())
            .flat_map(|it| it.keys());
        Some(Vec::from_iter(keys.map(|key| {
            (self.line_at(key.span().start), key.get_ref().to_string())
        })))
    }

    /// The line of a top-level key, or the first if it is missing.
    pub fn line_of(&self, key: &str) -> usize {
        self.keys
            .get(key)
            .map_or(1, |value| self.line_at(value.span().start))
    }
}
