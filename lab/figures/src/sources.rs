// SPDX-License-Identifier: GPL-2.0

//! Runs the lab, its duels and the benchmark, and gives their results as JSON.

use crate::plan::{Cell, Plan};
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::{Command, Stdio};

pub const TREES: &str = "50";
const FOLDER: &str = "results/figures";
pub const HOUSEHOLDS: &str = "100";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    Duel(String),
    Households(u32),
    Bench(String),
    Scenario(String),
    Trees(u32),
}

impl Source {
    pub fn of(cell: &Cell) -> Result<Self> {
        if let Some(seed) = cell.trees {
            return Ok(Self::Trees(seed));
        }
        let source = cell
            .duel
            .clone()
            .map(Self::Duel)
            .or(cell.households.map(Self::Households))
            .or(cell.bench.clone().map(Self::Bench));
        source
            .or(cell.scenario.clone().map(Self::Scenario))
            .context("a cell names no duel, households, bench or scenario")
    }
}

/// The runs of each source. A duel counts as one.
pub struct Measurements(pub BTreeMap<Source, Vec<Value>>);

impl Measurements {
    pub fn take(plan: &Plan, section: &str, cells: &[Cell]) -> Result<Self> {
        let mut wanted = BTreeMap::<_, Vec<_>>::new();
        for cell in cells {
            wanted.entry(Source::of(cell)?).or_default().push(cell);
        }
        fs::create_dir_all(FOLDER)?;
        let measure = |(source, cells): (Source, Vec<&Cell>)| {
            let runs = match &source {
                Source::Duel(peer) => vec![duel(plan, peer)?],
                Source::Households(seed) => vec![households(*seed)?],
                Source::Bench(workloads) => parse_bench(&output(
                    Command::new("scripts/figures")
                        .arg("--bench")
                        .args(workloads.split(' ')),
                )?),
                Source::Trees(seed) => {
                    let arguments = ["--trees", TREES, "--seed", &seed.to_string()];
                    vec![lab(&arguments, &format!("{FOLDER}/trees"), "trees.json")?]
                }
                Source::Scenario(name) => {
                    scenario(plan, name, &format!("{FOLDER}/{section}-{name}"), &cells)?
                }
            };
            Ok((source, runs))
        };
        wanted
            .into_iter()
            .map(measure)
            .collect::<Result<_>>()
            .map(Self)
    }
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?)
}

fn lab(arguments: &[&str], folder: &str, file: &str) -> Result<Value> {
    output(
        Command::new("scripts/lab")
            .args(arguments)
            .args(["--out", folder]),
    )?;
    Ok(serde_json::from_slice(&fs::read(format!(
        "{folder}/{file}"
    ))?)?)
}

pub fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// For each side, the cases with any harm and with each kind.
fn duel(plan: &Plan, peer: &str) -> Result<Value> {
    let [seed, cases] = plan
        .duel
        .seed_and_cases(peer)
        .map(|number| number.to_string());
    let outcome = lab(
        &["--duel", peer, "--seed", &seed, "--cases", &cases],
        &format!("{FOLDER}/duel-{peer}"),
        "duel.json",
    )?;
    let side = |key: &str| {
        let count = |kind: &str| {
            items(&outcome["cases"])
                .filter(|case| {
                    items(&case[key])
                        .any(|harm| harm.get("kind").unwrap_or(harm).to_string().contains(kind))
                })
                .count()
        };
        json!({"any": count(""), "loss": count("loss"), "delay": count("delay"), "time": count("time"), "rival": count("rival")})
    };
    Ok(json!({"ours": side("worse_under_ours"), "peer": side("worse_under_peer")}))
}

/// Of the households with a steady line, by what the follower can time: how many are harmed, and their traffic.
fn households(seed: u32) -> Result<Value> {
    let outcome = lab(
        &["--households", HOUSEHOLDS, "--seed", &seed.to_string()],
        &format!("{FOLDER}/households"),
        "households.json",
    )?;
    let kind = |home: &Value| match (home["transport"].as_str(), home["reflectors"].as_str()) {
        (Some("Tcp"), _) => "timestamps",
        (_, Some("Answering" | "EchoOnly")) => "reflectors",
        _ => "neither",
    };
    let group = |name: &'static str| {
        let is_in = |home: &Value| home["line"] == "Steady" && ["all", kind(home)].contains(&name);
        let cases = Vec::from_iter(items(&outcome["cases"]).filter(|it| is_in(&it["household"])));
        let count = |kinds: &[usize]| {
            let is_harmed = |case: &Value| kinds.iter().any(|&it| !case["harms"][it].is_null());
            cases.iter().filter(|case| is_harmed(case)).count()
        };
        let traffic = [0, 1].map(|way| {
            let mbps = |case: &Value, side: usize| case["runs"][0][side]["mbps"][way].as_f64();
            let ratios = cases
                .iter()
                .filter_map(|it| Some(mbps(it, 0)? / mbps(it, 1)?));
            ratios.sum::<f64>() / cases.len() as f64
        });
        let figures = json!({"steady": cases.len(), "harmed": count(&[0, 1]), "delayed": count(&[2]), "traffic": traffic});
        (name, figures)
    };
    let groups = ["all", "timestamps", "reflectors", "neither"];
    Ok(Value::from_iter(groups.map(group)))
}

/// The benchmark prints titles, and below each some lines of a number, perhaps a ratio, and a qdisc.
/// Each line becomes a run, with the title as its mix.
fn parse_bench(text: &str) -> Vec<Value> {
    let (mut runs, mut title) = (Vec::new(), "");
    for line in text.lines() {
        let number = |word: &str| word.parse::<f64>().ok();
        let words = Vec::from_iter(
            line.split_whitespace()
                .skip_while(|word| number(word).is_some()),
        );
        match line.split_whitespace().next().and_then(number) {
            Some(cost) => runs.push(
                json!({"job": {"mix": {"name": title}, "qdisc": words.join(" ")}, "cost": cost}),
            ),
            None => title = line.split(':').next().unwrap_or(line),
        }
    }
    runs
}

pub fn label(mix: &Value) -> String {
    let flows = || Vec::from_iter(items(&mix["flows"]).filter_map(Value::as_str)).join(" + ");
    mix["name"].as_str().map_or_else(flows, String::from)
}

/// Runs a scenario on only the links, mixes and qdiscs that the cells name.
fn scenario(plan: &Plan, name: &str, folder: &str, cells: &[&Cell]) -> Result<Vec<Value>> {
    let mut scenario: Value =
        toml::from_str(&fs::read_to_string(format!("lab/scenarios/{name}.toml"))?)?;
    let named = |names: &dyn Fn(&Cell) -> Vec<String>| {
        BTreeSet::from_iter(cells.iter().flat_map(|cell| names(cell)))
    };
    let lists = [
        ("rates", named(&|cell| Vec::from_iter(cell.rate.clone()))),
        ("rtts", named(&|cell| Vec::from_iter(cell.rtt.clone()))),
        ("qdiscs", named(&|cell| plan.settings(cell))),
    ];
    for (key, list) in lists.into_iter().filter(|(_, list)| !list.is_empty()) {
        scenario[key] = json!(list);
    }
    let mixes = named(&|cell| Vec::from_iter(cell.mix.clone()));
    scenario["mix"] = items(&scenario["mix"])
        .filter(|mix| mixes.is_empty() || mixes.contains(&label(mix)))
        .cloned()
        .collect();
    let file = format!("{folder}.toml");
    fs::write(&file, toml::to_string(&scenario)?)?;
    let mut runs = Vec::from_iter(items(&lab(&[&file], folder, "results.json")?["runs"]).cloned());
    runs.iter_mut().for_each(derive);
    Ok(runs)
}

/// Adds `loss_percent` beside each count of packets, and `mean_mbps` beside each list of rates.
fn derive(value: &mut Value) {
    if let (Some(packets), Some(lost)) = (value["packets"].as_f64(), value["lost"].as_f64()) {
        value["loss_percent"] = json!(100.0 * lost / packets);
    }
    if let Some(rates) = value["mbps"].as_array() {
        value["mean_mbps"] =
            json!(rates.iter().filter_map(Value::as_f64).sum::<f64>() / rates.len() as f64);
    }
    match value {
        Value::Array(list) => list.iter_mut().for_each(derive),
        Value::Object(map) => map.values_mut().for_each(derive),
        _ => {}
    }
}

#[test]
fn the_benchmarks_lines_become_runs() {
    let runs = parse_bench("\nAt 1 Gb/s: instructions\n  409  1.00  mainline\n  279  0.68  dualpi2 hosts 8\n\nBytes\n 12   cake\n");
    let run =
        |title, qdisc, cost| json!({"job": {"mix": {"name": title}, "qdisc": qdisc}, "cost": cost});
    assert_eq!(
        runs,
        [
            run("At 1 Gb/s", "mainline", 409.0),
            run("At 1 Gb/s", "dualpi2 hosts 8", 279.0),
            run("Bytes", "cake", 12.0)
        ]
    );
}
