// SPDX-License-Identifier: GPL-2.0

//! The devices that a line's file names.

use crate::{load, runtime_folder};
use serde::{Deserialize, Serialize};
use std::net::IpAddr;
use std::path::PathBuf;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct NamedDevice {
    pub name: String,
    pub macs: Vec<[u8; 6]>,
    /// Each an address and a length.
    pub prefixes: Vec<(IpAddr, u8)>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct NamedDevices {
    /// The interface and its IFB.
    pub links: [String; 2],
    /// In the order of their numbers, which count from one.
    pub devices: Vec<NamedDevice>,
}

impl NamedDevices {
    pub fn file(interface: &str) -> PathBuf {
        runtime_folder().join(interface).join("devices")
    }

    pub fn of_all_lines() -> impl Iterator<Item = Self> {
        let folders = runtime_folder().read_dir().into_iter().flatten().flatten();
        folders.filter_map(|it| load(&Self::file(it.file_name().to_str()?)))
    }

    /// Those of an interface or its IFB.
    pub fn of_link(link: &str) -> Self {
        let is_its = |it: &Self| it.links.iter().any(|name| name == link);
        Self::of_all_lines().find(is_its).unwrap_or_default()
    }

    pub fn get(&self, number: u32) -> Option<&NamedDevice> {
        self.devices.get(number.checked_sub(1)? as usize)
    }
}
