// SPDX-License-Identifier: GPL-2.0

//! Whose each class of a tree is, from the store of `dualpi2-apply`.

use crate::instance::Name;

pub struct Label {
    pub name: Name,
    pub is_node: bool,
    /// The bytes that a subscriber has used.
    pub usage: Option<u64>,
}

#[cfg(feature = "bng")]
mod source {
    use super::{Label, Name};
    use dualpi2_bng::{report, Direction, Kind};
    use dualpi2_netlink::Message;
    use std::collections::HashMap;
    use std::sync::Once;

    pub use report::{is_offline, upload_device, Plan};

    /// The interface whose subscribers a device shapes.
    pub fn interface_of(device: &str) -> String {
        report::side_of(device).0
    }

    /// Those that one snapshot has read, by interface.
    #[derive(Default)]
    pub struct Stores(HashMap<String, Option<report::Labels>>);

    pub struct Labels<'a>(&'a report::Labels, Direction);

    impl Stores {
        pub fn labels(&mut self, device: &str) -> Option<Labels<'_>> {
            static COMPLAINT: Once = Once::new();
            let (interface, direction) = report::side_of(device);
            let labels = self.0.entry(interface).or_insert_with_key(|interface| {
                report::Labels::read(interface).unwrap_or_else(|error| {
                    COMPLAINT.call_once(|| {
                        dualpi2_records::tell(format!(
                            "dualpi2-top: subscribers have no names or usage: {error:#}"
                        ))
                    });
                    None
                })
            });
            Some(Labels(labels.as_ref()?, direction))
        }
    }

    impl Labels<'_> {
        pub fn get(&self, cookie: i64, class: &Message) -> Option<Label> {
            let (label, direction) = (self.0.get(cookie)?, self.1);
            Some(Label {
                name: Name {
                    id: label.id.clone(),
                    name: label.name.clone(),
                    direction: direction.name(),
                },
                is_node: label.kind == Kind::Node,
                usage: self.0.usage(cookie, direction, class),
            })
        }
    }
}

/// Without the BNG there are no stores, and a class goes by its number.
#[cfg(not(feature = "bng"))]
mod source {
    pub fn upload_device(_: &str) -> Option<String> {
        None
    }

    pub fn is_offline(_: &str, _: &str) -> bool {
        false
    }

    pub fn interface_of(device: &str) -> String {
        device.into()
    }

    pub struct Plan {
        pub name: String,
        pub sources: [&'static str; 2],
        pub sessions: Vec<String>,
    }

    impl Plan {
        pub fn read(_: &str, _: &str) -> anyhow::Result<Option<Self>> {
            Ok(None)
        }
    }

    #[derive(Default)]
    pub struct Stores(());

    pub struct Labels<'a>(std::marker::PhantomData<&'a Stores>);

    impl Stores {
        pub fn labels(&mut self, _: &str) -> Option<Labels<'_>> {
            None
        }
    }

    impl Labels<'_> {
        pub fn get(&self, _: i64, _: &dualpi2_netlink::Message) -> Option<super::Label> {
            None
        }
    }
}

pub use source::{interface_of, is_offline, upload_device, Labels, Plan, Stores};
