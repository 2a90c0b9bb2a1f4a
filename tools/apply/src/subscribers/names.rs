// SPDX-License-Identifier: GPL-2.0

//! Tells `dualpi2-top` whose leaf is whose, as the kernel holds no names.

use super::Direction;
use anyhow::Result;
use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;

const FOLDER: &str = "/run/dualpi2";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Name {
    /// Empty for the default class.
    pub id: String,
    pub name: String,
    /// "down" or "up".
    pub direction: String,
}

fn file(device: &str) -> PathBuf {
    PathBuf::from(FOLDER).join(format!("{device}.subscribers"))
}

/// Replaces a device's names, each of which comes with its leaf's handle.
pub(super) fn write<'a>(
    device: &str,
    direction: Direction,
    names: impl Iterator<Item = (u32, &'a str, &'a str)>,
) -> Result<()> {
    fs::create_dir_all(FOLDER)?;
    let draft = file(device).with_extension("draft");
    let mut writer = csv::Writer::from_path(&draft)?;
    for (handle, id, name) in names {
        writer.write_record([&handle.to_string(), direction.name(), id, name])?;
    }
    writer.flush()?;
    Ok(fs::rename(draft, file(device))?)
}

pub(crate) fn forget(devices: [&str; 2]) {
    for device in devices {
        let _ = fs::remove_file(file(device));
    }
}

/// The names of a device's leaves by their handles. Most devices have none.
pub fn read(device: &str) -> HashMap<u32, Name> {
    let reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .from_path(file(device));
    let rows = reader
        .into_iter()
        .flat_map(csv::Reader::into_records)
        .flatten();
    rows.filter_map(|row| {
        let [direction, id, name] = [1, 2, 3].map(|cell| row.get(cell).unwrap_or_default().into());
        Some((
            row.get(0)?.parse().ok()?,
            Name {
                id,
                name,
                direction,
            },
        ))
    })
    .collect()
}
