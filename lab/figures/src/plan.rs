// SPDX-License-Identifier: GPL-2.0

//! `figures.toml`, whose top describes it.

use anyhow::{Context, Result};
use serde::Deserialize;
use std::collections::BTreeMap;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    pub duel: Duel,
    /// A name for several settings of one qdisc.
    qdiscs: BTreeMap<String, Vec<String>>,
    pub figure: Vec<Figure>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Duel {
    pub seed: u32,
    pub cases: u32,
    /// These two are for the duel of Prague with Cubic.
    pub sender_seed: u32,
    pub sender_cases: u32,
}

impl Duel {
    pub fn seed_and_cases(&self, peer: &str) -> [u32; 2] {
        match peer {
            "cubic" => [self.sender_seed, self.sender_cases],
            _ => [self.seed, self.cases],
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Figure {
    pub name: String,
    pub section: String,
    pub page: String,
    /// The title of the axis, if it is to be a plot.
    pub plot: Option<String>,
    /// Its title is that of the table's first column.
    pub all: Cell,
    #[serde(default)]
    pub rows: Vec<Cell>,
    /// An earlier figure, whose rows this one has too.
    rows_of: Option<String>,
    pub columns: Vec<Cell>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Best {
    Least,
    Most,
}

/// Where a value comes from, or some of that.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cell {
    pub title: String,
    pub duel: Option<String>,
    /// The seed of the households.
    pub households: Option<u32>,
    pub bench: Option<String>,
    pub scenario: Option<String>,
    /// The seed of the random trees.
    pub trees: Option<u32>,
    pub mix: Option<String>,
    pub rate: Option<String>,
    pub rtt: Option<String>,
    pub qdisc: Option<String>,
    pub within: Option<String>,
    pub value: Option<String>,
    pub times: Option<f64>,
    pub best: Option<Best>,
    pub with_loss: bool,
}

impl Cell {
    fn or(self, other: &Self) -> Self {
        let other = other.clone();
        Self {
            title: self.title,
            duel: self.duel.or(other.duel),
            households: self.households.or(other.households),
            bench: self.bench.or(other.bench),
            scenario: self.scenario.or(other.scenario),
            trees: self.trees.or(other.trees),
            mix: self.mix.or(other.mix),
            rate: self.rate.or(other.rate),
            rtt: self.rtt.or(other.rtt),
            qdisc: self.qdisc.or(other.qdisc),
            within: self.within.or(other.within),
            value: self.value.or(other.value),
            times: self.times.or(other.times),
            best: self.best.or(other.best),
            with_loss: self.with_loss || other.with_loss,
        }
    }
}

impl Figure {
    /// Row by row.
    pub fn cells(&self) -> Vec<Vec<Cell>> {
        let row = |row: &Cell| {
            self.columns
                .iter()
                .map(|column| row.clone().or(column).or(&self.all))
                .collect()
        };
        self.rows.iter().map(row).collect()
    }
}

impl Plan {
    pub fn parse(text: &str) -> Result<Self> {
        let mut plan: Self = toml::from_str(text)?;
        for nth in 0..plan.figure.len() {
            if let Some(name) = &plan.figure[nth].rows_of {
                let model = plan.figure[..nth].iter().find(|it| it.name == *name);
                let model = model.with_context(|| format!("no earlier figure is {name}"))?;
                plan.figure[nth].rows = model.rows.clone();
            }
        }
        Ok(plan)
    }

    pub fn sections(&self) -> Vec<String> {
        let mut sections = Vec::from_iter(self.figure.iter().map(|figure| figure.section.clone()));
        sections.dedup();
        sections
    }

    /// The settings of which a cell shows the best.
    pub fn settings(&self, cell: &Cell) -> Vec<String> {
        let named = cell.qdisc.as_ref().and_then(|name| self.qdiscs.get(name));
        named
            .cloned()
            .unwrap_or_else(|| Vec::from_iter(cell.qdisc.clone()))
    }
}

#[test]
fn each_figure_is_in_its_page() {
    let plan = Plan::parse(include_str!("../figures.toml")).unwrap();
    for figure in &plan.figure {
        let page = std::fs::read_to_string(format!(
            "{}/../../{}",
            env!("CARGO_MANIFEST_DIR"),
            figure.page
        ))
        .unwrap();
        assert_ne!(
            crate::page::splice(&page, &figure.name, "").unwrap(),
            page,
            "{} is empty",
            figure.name
        );
    }
}
