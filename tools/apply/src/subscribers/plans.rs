// SPDX-License-Identifier: GPL-2.0

//! The options of the subscribers' `dualpi2` leaves.

use super::Direction;
use crate::config::Options;
use anyhow::{anyhow, ensure, Result};
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, GATEWAY, PER};
use std::collections::BTreeMap;

/// Each plan's words, by its name in lower case. The empty name is everybody else's.
pub struct Plans(BTreeMap<String, String>);

impl Plans {
    /// A plan's options come after the `common` ones.
    pub fn new(common: Option<&str>, plans: &BTreeMap<String, String>) -> Result<Self> {
        let mut all = BTreeMap::new();
        let named = plans
            .iter()
            .map(|(name, words)| (name.as_str(), words.as_str()));
        for (name, words) in [("", "")].into_iter().chain(named) {
            let place = if all.is_empty() {
                "options".into()
            } else {
                format!("plan {name:?}")
            };
            let words = format!("{} {words}", common.unwrap_or_default());
            let options =
                Options::try_from(words.clone()).map_err(|cause| anyhow!("{place}: {cause}"))?;
            ensure!(
                options.request().values.given(&BANDWIDTH).is_none(),
                "{place}: the rates come from the list, so leave bandwidth out"
            );
            ensure!(
                all.insert(name.to_lowercase(), words).is_none(),
                "{place}: a name must not be empty, or another's but for its case"
            );
        }
        Ok(Self(all))
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// The options of a leaf, with room for about 250 ms unless the plan says otherwise.
    pub(super) fn leaf(
        &self,
        plan: &str,
        direction: Direction,
        bits_per_second: u64,
    ) -> Result<Options> {
        let limit = (bits_per_second / 4 / 8000).clamp(100, 10_000);
        let parse = |words: String| Options::try_from(words).map_err(anyhow::Error::msg);
        let words = format!(
            "limit {limit} {}",
            self.0.get(plan).map_or("", String::as_str)
        );
        let options = parse(words.clone())?;
        let values = &options.request().values;
        match direction == Direction::Down
            && values.given(&GATEWAY).is_some()
            && values.given(&PER).is_none()
        {
            true => parse(words + " per dst"),
            false => Ok(options),
        }
    }
}
