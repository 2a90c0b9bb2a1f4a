// SPDX-License-Identifier: GPL-2.0

//! The words of `dualpi2_tree`'s classes, and what its classifier shows.

use crate::argument::{argument, index_of, Words};
use crate::dualpi2;
use crate::request::Request;
use crate::show::{self, Json, Shown};
use dualpi2_core::uapi;
use dualpi2_core::uapi::netlink::Attributes;
use dualpi2_core::uapi::steering::{Entry, Key, Target, SET};
use dualpi2_core::uapi::tree::{CARRY_CLASSIC, CARRY_L, COOKIE, LEAF, LEAST, SUSPENDED, TABLE};

pub const USAGE: [&str; 3] = [
    "least RATE | none",
    "no_suspended | suspended",
    "cookie NUMBER",
];

/// Reads `word` and its argument, if it is a class's own.
pub fn read(word: &str, words: &mut Words, request: &mut Request) -> Result<bool, String> {
    if let Some(value) = index_of(&SUSPENDED, word) {
        request.class.set(&SUSPENDED, value);
        return Ok(true);
    }
    let spec = [&LEAST, &COOKIE, &CARRY_L, &CARRY_CLASSIC]
        .into_iter()
        .find(|spec| spec.name == word);
    if let Some(spec) = spec {
        request.class.set(spec, argument(spec, words.next())?);
    }
    Ok(spec.is_some())
}

/// Shows a class's options. The qdisc has none, and neither has a host.
pub fn show(payload: &[u8]) -> Option<Shown> {
    let Some(leaf) = Attributes(payload).first(LEAF) else {
        return Some(Shown::default());
    };
    let mut shown = dualpi2::show(&uapi::dualpi2::TABLE.parse_dump(leaf).ok()?);
    for (spec, value) in TABLE.given(&TABLE.parse_dump(payload).ok()?) {
        shown.say(&show::text(spec, value));
        shown.member(spec.name, show::json(spec, value));
    }
    Some(shown)
}

/// Shows one message of the classifier's dump.
pub fn show_entries(payload: &[u8]) -> Shown {
    let (mut shown, mut list) = (Shown::default(), Vec::new());
    for Entry { key, value } in Attributes(payload).of_kind(SET).filter_map(Entry::parse) {
        let Target { queue, class } = value.into();
        let value = match key {
            Key::Rate(_) => format!("{value} kB/s"),
            _ => format!("class :{class:x} on queue {queue}"),
        };
        shown.text += &format!("\n  {key}: {value}");
        list.push(Json::Object(vec![
            ("key".into(), Json::Text(key.to_string())),
            ("value".into(), Json::Text(value)),
        ]));
    }
    shown.member("entries", Json::List(list));
    shown
}
