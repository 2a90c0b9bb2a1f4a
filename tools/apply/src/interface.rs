// SPDX-License-Identifier: GPL-2.0

//! Puts qdiscs on an interface and takes them off, through `tc` and `ip`.

use crate::config::{Config, Options};
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::process::Command;

/// Our root qdiscs have these handles by turns: with the old handle `tc qdisc replace` would only
/// change the old qdisc, and keep options that the configuration no longer has.
const HANDLES: [&str; 2] = ["d2a:", "d2b:"];
/// Our filter comes late, since it takes every packet.
const PREFERENCE: &str = "65000";

fn run(program: &str, arguments: &[&[&str]]) -> Result<Vec<u8>> {
    let output = Command::new(program)
        .args(arguments.concat())
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        !complaint.contains("Operation not permitted"),
        "this needs root, or CAP_NET_ADMIN"
    );
    ensure!(
        output.status.success(),
        "{}",
        complaint.trim().trim_start_matches("Error: ")
    );
    Ok(output.stdout)
}

fn list(program: &str, arguments: &[&str]) -> Result<Vec<Value>> {
    serde_json::from_slice(&run(program, &[&["-j"], arguments])?)
        .with_context(|| format!("cannot read what {program} says"))
}

fn link(name: &str) -> Option<Value> {
    list("ip", &["-d", "link", "show", "dev", name]).ok()?.pop()
}

fn qdisc(device: &str, wanted: impl Fn(&Value) -> bool) -> Result<Option<Value>> {
    Ok(list("tc", &["qdisc", "show", "dev", device])?
        .into_iter()
        .find(wanted))
}

fn root_handle(device: &str) -> Result<String> {
    let root = qdisc(device, |qdisc| qdisc["root"] == true)?;
    Ok(root
        .as_ref()
        .and_then(|root| root["handle"].as_str())
        .unwrap_or("0:")
        .into())
}

fn set_root(device: &str, options: &Options) -> Result<()> {
    let handle = HANDLES[usize::from(root_handle(device)? == HANDLES[0])];
    run(
        "tc",
        &[
            &[
                "qdisc", "replace", "dev", device, "root", "handle", handle, "dualpi2",
            ],
            &options.words(),
        ],
    )
    .map(drop)
}

fn add_ifb(name: &str) -> Result<()> {
    run("ip", &[&["link", "add", "name", name, "up", "type", "ifb"]])
        .map(drop)
        .with_context(|| format!("cannot make {name}"))
}

fn delete_link(name: &str) -> Result<()> {
    run("ip", &[&["link", "delete", "dev", name]]).map(drop)
}

pub struct Interface<'a> {
    name: &'a str,
    ifb: String,
}

impl<'a> Interface<'a> {
    pub fn new(name: &'a str) -> Result<Self> {
        let valid = (1..16).contains(&name.len())
            && !name.contains(|c: char| c.is_whitespace() || c == '/' || c == ':');
        ensure!(valid, "{name:?} is not the name of an interface");
        // FNV-1a, as the name must be the same in every release.
        let hash = name.bytes().fold(0x811c_9dc5_u32, |hash, byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        Ok(Self {
            name,
            ifb: if name.len() <= 11 {
                format!("ifb-{name}")
            } else {
                format!("ifb+{hash:08x}")
            },
        })
    }

    /// Applies a configuration, or leaves the interface as it was.
    pub fn start(&self, config: &Config) -> Result<()> {
        ensure!(
            link(self.name).is_some(),
            "there is no interface {:?}",
            self.name
        );
        let handle = root_handle(self.name)?;
        ensure!(
            config.upload.is_none() || handle == "0:" || HANDLES.contains(&handle.as_str()),
            "{0} has a qdisc of its own, which stopping could not bring back; remove it with `tc qdisc del dev {0} root`",
            self.name
        );
        let had_ifb = self.has_ifb()?;
        rehearse(config)?;

        let download = config
            .download
            .as_ref()
            .map_or(Ok(()), |options| self.start_download(options, had_ifb));
        let outcome = download.and_then(|()| {
            config.upload.as_ref().map_or_else(
                || self.stop_upload(),
                |options| set_root(self.name, options),
            )
        });
        if (outcome.is_ok() && config.download.is_none()) || (outcome.is_err() && !had_ifb) {
            self.stop_download()?;
        }
        outcome
    }

    pub fn stop(&self) -> Result<()> {
        self.stop_download()?;
        link(self.name).map_or(Ok(()), |_| self.stop_upload())
    }

    fn has_ifb(&self) -> Result<bool> {
        let ifb = link(&self.ifb);
        ensure!(
            ifb.as_ref()
                .is_none_or(|ifb| ifb["linkinfo"]["info_kind"] == "ifb"),
            "{} exists, and is not an IFB",
            self.ifb
        );
        Ok(ifb.is_some())
    }

    fn ingress_qdisc(&self) -> Result<Option<Value>> {
        qdisc(self.name, |qdisc| {
            qdisc["kind"] == "ingress" || qdisc["kind"] == "clsact"
        })
    }

    fn ingress_filters(&self) -> Result<Vec<Value>> {
        list("tc", &["filter", "show", "dev", self.name, "ingress"])
    }

    fn is_redirected(&self) -> Result<bool> {
        Ok(self
            .ingress_filters()?
            .iter()
            .any(|filter| filter["options"]["actions"][0]["to_dev"] == *self.ifb))
    }

    fn start_download(&self, options: &Options, has_ifb: bool) -> Result<()> {
        if !has_ifb {
            add_ifb(&self.ifb)?;
        }
        set_root(&self.ifb, options)?;
        if self.ingress_qdisc()?.is_none() {
            run("tc", &[&["qdisc", "add", "dev", self.name, "ingress"]])?;
        }
        if !self.is_redirected()? {
            let filter = [
                "filter", "add", "dev", self.name, "ingress", "pref", PREFERENCE, "matchall",
            ];
            run(
                "tc",
                &[
                    &filter,
                    &["action", "mirred", "egress", "redirect", "dev", &self.ifb],
                ],
            )
            .context("cannot redirect the download")?;
        }
        Ok(())
    }

    fn stop_download(&self) -> Result<()> {
        if !self.has_ifb()? {
            return Ok(());
        }
        if link(self.name).is_some() {
            if self.is_redirected()? {
                run(
                    "tc",
                    &[&[
                        "filter", "delete", "dev", self.name, "ingress", "pref", PREFERENCE,
                    ]],
                )?;
            }
            if self
                .ingress_qdisc()?
                .is_some_and(|qdisc| qdisc["kind"] == "ingress")
                && self.ingress_filters()?.is_empty()
            {
                run("tc", &[&["qdisc", "delete", "dev", self.name, "ingress"]])?;
            }
        }
        delete_link(&self.ifb)
    }

    fn stop_upload(&self) -> Result<()> {
        if HANDLES.contains(&root_handle(self.name)?.as_str()) {
            run("tc", &[&["qdisc", "delete", "dev", self.name, "root"]])?;
        }
        Ok(())
    }
}

/// Has the kernel judge the options on a spare device, before the real one is touched.
fn rehearse(config: &Config) -> Result<()> {
    let spare = format!("ifb={}", std::process::id());
    add_ifb(&spare).context("cannot try the options out")?;
    let directions = [("upload", &config.upload), ("download", &config.download)];
    let outcome = directions.into_iter().try_for_each(|(name, options)| {
        options
            .as_ref()
            .map_or(Ok(()), |options| set_root(&spare, options).context(name))
    });
    delete_link(&spare)?;
    outcome
}
