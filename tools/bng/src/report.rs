// SPDX-License-Identifier: GPL-2.0

//! What the store tells those who only read it: the exporter, and `subscriber show`.

use crate::kernel::class::forwarded;
use crate::reconciler::{interface_of, Layout};
use crate::store::{self, unrecorded, ClassKey, Counters, Store};
use crate::subscriber::Source;
use crate::{rate, Direction, Kind};
use anyhow::{ensure, Result};
use dualpi2_netlink::Message;
use serde_json::{json, Value};
use std::collections::{HashMap, HashSet};

/// Whose a class is.
pub struct Label {
    pub kind: Kind,
    /// Empty for the default and the exempt class.
    pub id: String,
    pub name: String,
    bytes: [u64; 2],
}

/// The labels and the usage of one interface's classes, in both directions.
pub struct Labels {
    by_cookie: HashMap<i64, Label>,
    /// With no accountant, the usage is made up from the classes' counters. The store is held so that they match.
    counters: Option<(Counters, Store)>,
}

/// The interface whose store is a device's, and the direction that the device shapes.
pub fn side_of(device: &str) -> (String, Direction) {
    interface_of(device).map_or((device.into(), Direction::Down), |interface| {
        (interface, Direction::Up)
    })
}

/// The device that shapes the uploads of an interface's subscribers.
pub fn upload_device(interface: &str) -> Option<String> {
    let [_, device] = Layout::load(interface)?.devices;
    Some(device)
}

/// Whether a store that can be read knows a subscriber who has no class.
pub fn is_offline(interface: &str, id: &str) -> bool {
    let found = Store::read(interface).and_then(|it| it.subscriber(Kind::Subscriber.cookie(id)));
    found.is_ok_and(|it| it.is_some_and(|it| !it.has_class()))
}

impl Labels {
    /// There are none unless `dualpi2-apply` serves subscribers on the interface. Read the classes after this.
    pub fn read(interface: &str) -> Result<Option<Self>> {
        let read = || Self::from_store(Store::read(interface)?);
        Layout::file(interface)
            .exists()
            .then(read)
            .transpose()
            .map_err(|error| store::explain(interface, error))
    }

    fn from_store(store: Store) -> Result<Self> {
        let common = store.settings()?.unwrap_or_default().common_members();
        let others = common.into_iter().chain(store.nodes()?);
        let mut by_cookie: HashMap<_, _> = others
            .map(|it| {
                (
                    it.cookie(),
                    Label {
                        kind: it.kind,
                        id: it.id,
                        name: it.name,
                        bytes: [0; 2],
                    },
                )
            })
            .collect();
        store.each_label(|cookie, id, name, bytes| {
            drop(by_cookie.insert(
                cookie,
                Label {
                    kind: Kind::Subscriber,
                    id,
                    name,
                    bytes,
                },
            ))
        })?;
        let counters = store
            .heartbeat()?
            .is_none()
            .then(|| store.counters())
            .transpose()?;
        Ok(Self {
            by_cookie,
            counters: counters.map(|counters| (counters, store)),
        })
    }

    pub fn get(&self, cookie: i64) -> Option<&Label> {
        self.by_cookie.get(&cookie)
    }

    /// A subscriber's usage, given the dump of their class.
    ///
    /// While the accountant runs it is only what is stored, so that no crash can lower it.
    pub fn usage(&self, cookie: i64, direction: Direction, class: &Message) -> Option<u64> {
        let label = self
            .get(cookie)
            .filter(|label| label.kind == Kind::Subscriber)?;
        let latest = self.counters.as_ref().map_or(0, |(counters, _)| {
            let recorded = counters
                .get(&ClassKey(direction, class.handle).number())
                .filter(|(owner, _)| *owner == cookie);
            unrecorded(forwarded(class), recorded.map_or(0, |&(_, bytes)| bytes))
        });
        Some(label.bytes[direction as usize] + latest)
    }
}

/// What is stored of a subscriber's plan.
pub struct Plan {
    /// Empty if it has none.
    pub name: String,
    /// By direction, where the rate came from: `operator`, `session`, `list` or `session_rate`.
    pub sources: [&'static str; 2],
    pub sessions: Vec<String>,
}

impl Plan {
    pub fn read(interface: &str, id: &str) -> Result<Option<Self>> {
        let store = Store::read(interface)?;
        let settings = store.settings()?.unwrap_or_default();
        let subscriber = store.subscriber(Kind::Subscriber.cookie(id))?;
        Ok(subscriber.and_then(|it| {
            Some(Self {
                name: it.member(&settings, |_| true)?.plan,
                sources: [0, 1].map(|way| match it.rate_and_source(way) {
                    Some((_, Source::Operator)) => "operator",
                    Some((_, Source::Session)) => "session",
                    Some((_, Source::List)) => "list",
                    None => "session_rate",
                }),
                sessions: it
                    .sessions
                    .into_iter()
                    .map(|session| session.name)
                    .collect(),
            })
        }))
    }
}

fn shown_rate(bits: u64) -> Value {
    match bits {
        rate::UNLIMITED | rate::SUSPENDED => rate::show(bits).into(),
        _ => (bits as f64 / rate::MEGABITS).into(),
    }
}

pub(crate) fn subscribers(interface: &str, only: Option<&str>) -> Result<Vec<String>> {
    ensure!(
        Store::exists(interface),
        "{interface} has served no subscribers"
    );
    let store = Store::read(interface)?;
    let (settings, nodes) = (store.settings()?.unwrap_or_default(), store.nodes()?);
    let (nodes, mut lines) = (
        HashSet::<_>::from_iter(nodes.iter().map(|node| node.id.as_str())),
        Vec::new(),
    );
    for account in store.accounts(only.map(|id| Kind::Subscriber.cookie(id)))? {
        let (it, mut matches) = (&account.inputs, Vec::new());
        let member = it.member(&settings, |name| nodes.contains(name));
        for key in it
            .keys()
            .into_iter()
            .filter(|key| !settings.exempt.contains(key))
        {
            matches.extend((store.owner(key)? == Some(it.cookie())).then(|| key.0.to_string()));
        }
        let member = member.as_ref();
        let line = json!({
            "id": it.id,
            "name": account.name,
            "down": member.map(|it| shown_rate(it.rates[0])),
            "up": member.map(|it| shown_rate(it.rates[1])),
            "plan": member.map(|it| &it.plan),
            "parent": member.map(|it| &it.parent),
            "matches": matches,
            "is_listed": it.listed.is_some(),
            "is_changed": it.operator.is_some() || it.is_removed,
            "sessions": Vec::from_iter(it.sessions.iter().map(|session| &session.name)),
            "bytes_down": account.bytes[0],
            "bytes_up": account.bytes[1],
        });
        lines.push(line.to_string());
    }
    match only {
        Some(id) if lines.is_empty() => anyhow::bail!("{interface} has no subscriber {id:?}"),
        _ => Ok(lines),
    }
}
