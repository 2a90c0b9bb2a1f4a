// SPDX-License-Identifier: GPL-2.0

//! Keeps an interface's table loaded while the firewall changes.
//!
//! `nft flush ruleset` spares only a table that a live process owns, and `start` could not replace such a one.

use super::table::Contents;
use anyhow::Result;
use dualpi2_device::lock::Lock;
use dualpi2_netlink::RulesetChanges;
use dualpi2_records::tell;
use std::time::Duration;

/// A firewall's script makes many changes in a row.
const PAUSE: Duration = Duration::from_secs(1);

/// Loads the table that `start` last loaded whenever it is gone, and takes it out while a rule of the
/// firewall clashes with it. Ends once the interface has no devices and rules.
pub fn watch(interface: &str) -> Result<()> {
    // Subscribing would load nftables' modules.
    if Contents::on_record(interface).is_none() {
        return Ok(());
    }
    let (changes, mut is_off) = (RulesetChanges::subscribe()?, false);
    loop {
        let lock = Lock::take()?;
        let Some(table) = Contents::on_record(interface) else {
            return Ok(());
        };
        match table.check_firewall() {
            Ok(()) if table.listing().is_none() => {
                table.load()?;
                is_off = false;
                tell(format!(
                    "dualpi2-apply: the devices and rules of {interface} are on again"
                ));
            }
            Err(error) if !is_off || table.listing().is_some() => {
                table.unload()?;
                is_off = true;
                tell(format!(
                    "dualpi2-apply: the devices and rules of {interface} are off: {error:#}"
                ));
            }
            _ => {}
        }
        drop(lock);
        changes.wait()?;
        std::thread::sleep(PAUSE);
        changes.forget();
    }
}
