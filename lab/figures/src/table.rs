// SPDX-License-Identifier: GPL-2.0

//! A figure's values, and their form as a table.

use crate::plan::{Best, Cell, Figure, Plan};
use crate::sources::{label, Measurements, Source, HOUSEHOLDS, TREES};
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::collections::BTreeSet;

pub struct Table {
    corner: String,
    pub columns: Vec<String>,
    pub rows: Vec<(String, Vec<f64>)>,
    /// What follows each value: its loss, and the mark of its setting if that is the best of several.
    notes: Vec<Vec<String>>,
    /// Where the values come from, and what the marks stand for.
    pub method: String,
}

struct Measured {
    value: f64,
    /// In percent.
    loss: Option<f64>,
    method: String,
    /// The setting that gave the value, if there was a choice.
    chosen: Option<String>,
}

/// A whole number, or two digits.
pub fn show(value: f64) -> String {
    let decimals = match value {
        ..0.005 => return if value == 0.0 { "0" } else { "<0.01" }.into(),
        _ if value.fract() == 0.0 => 0,
        ..0.995 => 2,
        ..9.95 => 1,
        _ => 0,
    };
    let mut text = format!("{value:.decimals$}");
    if decimals == 0 {
        (1..text.len().saturating_sub(2))
            .rev()
            .step_by(3)
            .for_each(|at| text.insert(at, ','));
    }
    text
}

fn select<'a>(runs: &'a [Value], cell: &Cell, qdisc: Option<&str>) -> Vec<&'a Value> {
    let is = |wanted: Option<&str>, actual: &Value| {
        wanted.is_none_or(|wanted| {
            actual
                .as_str()
                .is_some_and(|actual| actual.eq_ignore_ascii_case(wanted))
        })
    };
    let fits = |run: &&Value| {
        let job = &run["job"];
        job.is_null()
            || is(cell.rate.as_deref(), &job["rate"])
                && is(cell.rtt.as_deref(), &job["rtt"])
                && is(qdisc, &job["qdisc"])
                && cell
                    .mix
                    .as_ref()
                    .is_none_or(|mix| *mix == label(&job["mix"]))
    };
    runs.iter().filter(fits).collect()
}

/// The mean of a value over runs that differ only in their seeds.
fn mean(runs: &[&Value], path: &str) -> Result<f64> {
    let seeds = BTreeSet::from_iter(runs.iter().map(|run| run["job"]["seed"].as_u64()));
    ensure!(
        !runs.is_empty() && seeds.len() == runs.len(),
        "it fits {} runs, with {} seeds",
        runs.len(),
        seeds.len()
    );
    let read = |run: &&Value| {
        let value = path.split(" / ").fold(*run, |value, key| {
            key.parse::<usize>()
                .map_or(&value[key], |index| &value[index])
        });
        value
            .as_f64()
            .with_context(|| format!("there is no {path}"))
    };
    Ok(runs.iter().map(read).sum::<Result<f64>>()? / runs.len() as f64)
}

fn evaluate(plan: &Plan, cell: &Cell, measurements: &Measurements) -> Result<Measured> {
    let source = Source::of(cell)?;
    let (runs, path) = (
        &measurements.0[&source],
        cell.value.as_deref().context("it names no value")?,
    );
    let within = cell.within.as_ref();
    let path = &within.map_or(path.into(), |within| format!("{within} / {path}"));
    let settings = plan.settings(cell);
    let candidates = match settings.is_empty() {
        true => vec![select(runs, cell, None)],
        false => settings
            .iter()
            .map(|qdisc| select(runs, cell, Some(qdisc)))
            // The lab runs every setting, but the benchmark has only some under each title.
            .filter(|runs| !runs.is_empty() || cell.bench.is_none())
            .collect(),
    };
    let values = candidates
        .iter()
        .map(|runs| mean(runs, path))
        .collect::<Result<Vec<_>>>()?;
    ensure!(!values.is_empty(), "the benchmark has none of {settings:?}");
    let (all, order) = (0..values.len(), |a: &usize, b: &usize| {
        values[*a].total_cmp(&values[*b])
    });
    let best = match (cell.best, values.len()) {
        (_, 1) => Some(0),
        (Some(Best::Least), _) => all.min_by(order),
        (Some(Best::Most), _) => all.max_by(order),
        (None, _) => None,
    };
    let best = &candidates[best.context("it does not say which value is best")?];
    let method = match source {
        Source::Duel(peer) if peer == "cubic" => format!(
            "`make duel PEER=cubic SEED={} CASES={}`",
            plan.duel.sender_seed, plan.duel.sender_cases
        ),
        Source::Duel(_) => format!(
            "`make duel SEED={} CASES={}`",
            plan.duel.seed, plan.duel.cases
        ),
        Source::Households(seed) => {
            format!("`scripts/lab --households {HOUSEHOLDS} --seed {seed}`")
        }
        Source::Bench(workloads) => format!("`make bench WORKLOADS=\"{workloads}\"`"),
        Source::Scenario(name) => format!(
            "`{name}`, {} × {}",
            candidates[0].len(),
            candidates[0][0]["job"]["duration"].as_str().unwrap_or("?")
        ),
        Source::Trees(seed) => format!("`scripts/lab --trees {TREES} --seed {seed}`"),
    };
    let traffic = path.rsplit_once(" / ").filter(|_| cell.with_loss);
    let loss = traffic.map(|(traffic, _)| mean(best, &format!("{traffic} / loss_percent")));
    let chosen = best[0]["job"]["qdisc"].as_str();
    Ok(Measured {
        value: mean(best, path)? * cell.times.unwrap_or(1.0),
        loss: loss.transpose()?,
        method,
        chosen: chosen
            .filter(|_| values.len() > 1)
            .map(|qdisc| qdisc.replace(" bandwidth {rate}", "")),
    })
}

/// The letter of a setting, which is added to those `named` if it is new.
fn mark(named: &mut Vec<String>, setting: &str) -> String {
    let nth = named.iter().position(|it| it == setting);
    let nth = nth.unwrap_or_else(|| {
        named.push(setting.into());
        named.len() - 1
    });
    format!("<sup>{}</sup>", char::from(b'a' + nth as u8))
}

impl Table {
    pub fn fill(plan: &Plan, figure: &Figure, measurements: &Measurements) -> Result<Self> {
        let (mut rows, mut notes) = (Vec::new(), Vec::new());
        let (mut methods, mut named) = (BTreeSet::new(), Vec::new());
        for (row, cells) in figure.rows.iter().zip(figure.cells()) {
            let measured = cells.iter().map(|cell| evaluate(plan, cell, measurements));
            let measured: Vec<_> = measured
                .collect::<Result<_>>()
                .with_context(|| format!("in the row {:?}", row.title))?;
            let values = measured.iter().map(|it| it.value);
            rows.push((row.title.clone(), values.collect()));
            notes.push(Vec::from_iter(measured.iter().map(|it| {
                let loss = it.loss.map(|it| format!(" ({}%)", show(it)));
                let mark = it.chosen.as_ref().map(|it| mark(&mut named, it));
                String::from_iter(loss.into_iter().chain(mark))
            })));
            methods.extend(measured.into_iter().map(|it| it.method));
        }
        let legend =
            (named.clone().into_iter()).map(|it| format!("{}`{it}`", mark(&mut named, &it)));
        Ok(Self {
            corner: figure.all.title.clone(),
            columns: figure
                .columns
                .iter()
                .map(|column| column.title.clone())
                .collect(),
            rows,
            notes,
            method: Vec::from_iter(methods.into_iter().chain(legend)).join("; "),
        })
    }

    pub fn markdown(&self) -> String {
        let line =
            |first: &str, others: &[String]| format!("| {first} | {} |\n", others.join(" | "));
        let rows = self.rows.iter().zip(&self.notes);
        let rows = rows.map(|((title, values), notes)| {
            let cells = values.iter().zip(notes);
            let cells = cells.map(|(value, note)| show(*value) + note);
            line(title, &Vec::from_iter(cells))
        });
        format!(
            "{}|---|{}\n{}",
            line(&self.corner, &self.columns),
            "--:|".repeat(self.columns.len()),
            String::from_iter(rows)
        )
    }

    /// What a plot shows, in words.
    pub fn ranges(&self) -> String {
        let range = |(nth, title): (usize, &String)| {
            let values = || self.rows.iter().map(|(_, values)| values[nth]);
            format!(
                "{title}: {} to {}.",
                show(values().fold(f64::MAX, f64::min)),
                show(values().fold(0.0, f64::max))
            )
        };
        Vec::from_iter(self.columns.iter().enumerate().map(range)).join(" ")
    }
}

#[test]
fn numbers_are_short() {
    let shown = [
        0.0,
        0.001,
        0.304,
        0.999,
        4.0,
        4.26,
        9.97,
        279.4,
        2468.0,
        1_083_236.0,
    ]
    .map(show);
    assert_eq!(
        shown,
        [
            "0",
            "<0.01",
            "0.30",
            "1.0",
            "4",
            "4.3",
            "10",
            "279",
            "2,468",
            "1,083,236"
        ]
    );
}

#[test]
fn a_peer_gets_the_best_of_its_means_and_its_setting_is_named() {
    let plan = Plan::parse(
        r#"duel = { seed = 1, cases = 1, sender_seed = 1, sender_cases = 1 }
        qdiscs.cake = ["cake a", "cake b"]
        [[figure]]
        name = "x"
        section = "x"
        page = "x"
        all = { scenario = "s", value = "groups / 0 / mean" }
        rows = [
            { title = "Delay", best = "least", with_loss = true },
            { title = "Rate", best = "most", times = 10 },
        ]
        columns = [{ title = "CAKE", qdisc = "cake" }]"#,
    )
    .unwrap();
    let run = |(qdisc, seed, value)| serde_json::json!({"job": {"qdisc": qdisc, "seed": seed, "duration": "9s"}, "groups": [{"mean": value, "loss_percent": 9 - value}]});
    let runs = [
        ("cake a", 1, 1),
        ("cake a", 2, 5),
        ("cake b", 1, 2),
        ("cake b", 2, 2),
        ("pie", 1, 0),
    ]
    .map(run);
    let table = Table::fill(
        &plan,
        &plan.figure[0],
        &Measurements([(Source::Scenario("s".into()), runs.into())].into()),
    )
    .unwrap();
    assert_eq!(
        table.markdown(),
        "|  | CAKE |\n|---|--:|\n| Delay | 2 (7%)<sup>a</sup> |\n| Rate | 30<sup>b</sup> |\n"
    );
    assert_eq!(
        table.method,
        "`s`, 2 × 9s; <sup>a</sup>`cake b`; <sup>b</sup>`cake a`"
    );
}
