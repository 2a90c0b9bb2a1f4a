// SPDX-License-Identifier: GPL-2.0

//! The list of hosts that the follower may probe.

use serde::de::{Deserialize, Deserializer, Error};
use std::net::IpAddr;

pub const MOST_REFLECTORS: usize = 16;

/// One that is listed twice counts once, as it is no second opinion.
pub fn read<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<IpAddr>, D::Error> {
    let mut addresses = Vec::new();
    for text in Vec::<String>::deserialize(list)? {
        let address = text.trim().parse::<IpAddr>().map(|it| it.to_canonical());
        let address = address.map_err(|_| {
            Error::custom(format!(
                "the reflector {text:?} is no IP address; names are not looked up"
            ))
        })?;
        // A list that is too long is refused, and so need not be searched.
        if !addresses
            .iter()
            .take(MOST_REFLECTORS)
            .any(|&it| it == address)
        {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

pub fn warning(address: &IpAddr) -> Option<String> {
    let is_near = match address {
        IpAddr::V4(it) => it.is_link_local() || it.is_broadcast(),
        IpAddr::V6(it) => it.is_unicast_link_local(),
    };
    let is_private = match address {
        IpAddr::V4(it) => it.is_private(),
        IpAddr::V6(it) => it.is_unique_local(),
    };
    if is_near || address.is_loopback() || address.is_unspecified() || address.is_multicast() {
        return Some(format!(
            "the reflector {address} cannot lie beyond the line"
        ));
    }
    is_private.then(|| format!("the reflector {address} is a private address; one in your home, or the modem's own, hides the line's queue"))
}

#[test]
fn each_is_an_address_that_counts_once() {
    let parse = |list: &str| {
        let text = format!("version = 1\nupload = 'bandwidth auto'\nreflectors = [{list}]");
        crate::Config::parse(text.as_bytes()).map_err(|it| format!("{it:#}"))
    };
    let config = parse("'192.0.2.1', ' 192.0.2.1', '::ffff:192.0.2.1', '2001:db8::1'").unwrap();
    assert_eq!((config.reflectors.len(), config.warnings().len()), (2, 0));
    let near = parse("'127.0.0.1', '10.0.0.2', 'fe80::1', '224.0.0.1', 'fd00::1'").unwrap();
    assert_eq!(near.warnings().len(), 5);
    let error = parse("'example.net'").err().unwrap();
    assert!(
        error.contains("line 3") && error.contains("\"example.net\" is no IP"),
        "{error}"
    );
}
