// SPDX-License-Identifier: GPL-2.0

//! Loads, reads and removes an interface's nftables table, by means of `nft`.

use super::ruleset::Uploads;
use super::{firewall, Device, Priorities};
use anyhow::{ensure, Context, Result};
use dualpi2_device::state::State;
use dualpi2_records::{load, runtime_folder, save, NamedDevice, NamedDevices};
use serde::{Deserialize, Serialize};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

fn nft(arguments: &[&str], input: &str) -> Result<String> {
    let mut child = Command::new("nft")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("cannot run nft; install nftables")?;
    // If nft ends early, its own message says why.
    let _ = (child.stdin.take()).map(|mut pipe| pipe.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    let error = errors.lines().next().unwrap_or_default();
    ensure!(output.status.success(), "nft says: {error}");
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// A table. One is on record for as long as an interface's qdiscs read its marks.
#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    /// With its family.
    name: String,
    mask: u32,
    chains: String,
}

impl Contents {
    fn file(interface: &str) -> PathBuf {
        runtime_folder().join(interface).join("table")
    }

    pub fn on_record(interface: &str) -> Option<Self> {
        load(&Self::file(interface))
    }

    /// A comment that tells these chains from any others.
    fn stamp(&self) -> String {
        let mut hasher = DefaultHasher::new();
        self.chains.hash(&mut hasher);
        format!("comment \"{:x}\"", hasher.finish())
    }

    /// Succeeds whether or not the table is there.
    fn removal(&self) -> String {
        format!("table {0}\ndelete table {0}\n", self.name)
    }

    /// One transaction.
    fn replacement(&self) -> String {
        let (Self { name, chains, .. }, removal, stamp) = (self, self.removal(), self.stamp());
        format!("{removal}table {name} {{\n{chains}chain stamp {{\nreturn {stamp}\n}}\n}}\n")
    }

    pub fn load(&self) -> Result<()> {
        nft(&["-f", "-"], &self.replacement()).map(drop)
    }

    pub fn unload(&self) -> Result<()> {
        nft(&["-f", "-"], &self.removal()).map(drop)
    }

    /// The table as `nft` lists it, if it is loaded with these chains.
    pub fn listing(&self) -> Option<String> {
        let listing = nft(&["-f", "-"], &format!("list table {}\n", self.name));
        listing.ok().filter(|it| it.contains(&self.stamp()))
    }

    /// Fails if the table and the firewall would disturb each other.
    pub fn check_firewall(&self) -> Result<()> {
        let ruleset = nft(&["--terse", "list", "ruleset"], "")?;
        firewall::check(&ruleset, &self.name, self.mask)
    }
}

pub(crate) struct Table<'a> {
    state: &'a State,
    wanted: Option<(&'a Priorities, Contents)>,
}

impl<'a> Table<'a> {
    /// An interface that `faces_lan` receives the house's uploads.
    pub fn new(state: &'a State, priorities: Option<&'a Priorities>, faces_lan: bool) -> Self {
        let escape = |byte: u8| match byte {
            b'-' | b'.' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).into(),
            _ => format!("_{byte:02x}"),
        };
        let uploads = Uploads {
            key: if faces_lan { "iif" } else { "oif" },
            index: state.interface.as_ref().map_or(0, |it| it.link.index),
        };
        let contents = |priorities: &Priorities| Contents {
            name: format!(
                "inet dualpi2-{}",
                String::from_iter(state.name.bytes().map(escape))
            ),
            mask: priorities.mask,
            chains: priorities.chains(&uploads),
        };
        Self {
            state,
            wanted: priorities.map(|it| (it, contents(it))),
        }
    }

    fn names(&self, priorities: &Priorities) -> NamedDevices {
        let named = |(_, device): &(_, Device)| NamedDevice {
            name: device.name.clone(),
            macs: Vec::from_iter(device.mac.iter().map(|it| it.0)),
            prefixes: Vec::from_iter(device.address.iter().map(|it| it.parts())),
        };
        NamedDevices {
            links: [self.state.name.clone(), self.state.ifb_name.clone()],
            devices: Vec::from_iter(priorities.devices.iter().map(named)),
        }
    }

    /// Fails if the table cannot be loaded, or would disturb the firewall.
    pub fn check(&self) -> Result<()> {
        let Some((_, contents)) = &self.wanted else {
            return Ok(());
        };
        contents.check_firewall()?;
        nft(&["--check", "-f", "-"], &contents.replacement()).map(drop)
    }

    /// Loads the table, or removes it. A line that has never had one needs no `nft`.
    pub fn apply(&self) -> Result<()> {
        let interface = &self.state.name;
        let (record, names) = (Contents::file(interface), NamedDevices::file(interface));
        if let Some((priorities, contents)) = &self.wanted {
            save(&names, &self.names(priorities))?;
            save(&record, contents)?;
            contents.load()?;
        } else if let Some(contents) = Contents::on_record(interface) {
            contents.unload()?;
            [record, names].iter().try_for_each(std::fs::remove_file)?;
        }
        Ok(())
    }

    /// What `apply` would mend.
    pub fn step_left(&self) -> Option<String> {
        let interface = &self.state.name;
        let in_force = Contents::on_record(interface);
        let Some((priorities, wanted)) = &self.wanted else {
            return Some(format!("delete the nftables table {}", in_force?.name));
        };
        let has_names = load(&NamedDevices::file(interface)) == Some(self.names(priorities));
        let now = match in_force.filter(|it| it.listing().is_some()) {
            Some(it) if it.chains == wanted.chains && has_names => return None,
            Some(_) => "those in force are not the file's",
            None => "they are off now",
        };
        Some(format!(
            "load the nftables table {} with the devices and rules ({now})",
            wanted.name
        ))
    }

    /// The devices and the rules, each with what it has matched, if they are in force.
    pub fn matches(&self) -> Option<Vec<String>> {
        let (priorities, contents) = self.wanted.as_ref()?;
        let listing = contents.listing()?;
        let counts = Vec::from_iter(listing.lines().filter_map(Priorities::count_in));
        let line = |(nth, item)| {
            let own = counts.iter().filter(|(item, _)| *item == nth);
            match own.map(|(_, packets)| packets).sum() {
                0u64 => format!("{item}: never seen"),
                packets => format!("{item}: {packets} packets"),
            }
        };
        Some(Vec::from_iter((0..).zip(priorities.counters()).map(line)))
    }
}
