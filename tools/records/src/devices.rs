// SPDX-License-Identifier: GPL-2.0

//! The devices that a line's file names.

use crate::{load, runtime_folder};
use dualpi2_core::uapi::dualpi2::marked_host;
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
        let record = Self::of_all_lines().find(|it| it.is_of(link));
        record.unwrap_or_default()
    }

    pub fn is_of(&self, link: &str) -> bool {
        self.links.iter().any(|name| name == link)
    }

    /// The device that the kernel lists under this address, if that stands for a device's number.
    pub fn listed_as(&self, address: IpAddr) -> Option<&NamedDevice> {
        let index = marked_host(address)?.checked_sub(1)?;
        self.devices.get(index as usize)
    }
}
