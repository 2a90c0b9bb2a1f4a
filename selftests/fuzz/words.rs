// SPDX-License-Identifier: GPL-2.0

//! Command lines: whatever the plug-in accepts, the kernel's parser accepts.

#![no_main]

use dualpi2_core::uapi::{netlink::Attributes, tree};
use dualpi2_tc::Qdisc;

libfuzzer_sys::fuzz_target!(|line: &str| {
    let words: Vec<_> = line.split(' ').collect();
    for qdisc in Qdisc::ALL {
        if let Ok(request) = qdisc.parse(&words) {
            let (encoded, mut values) = (request.encode(), Default::default());
            let mut options = &encoded[..];
            // A class has options of its own, around those of its leaf.
            if qdisc == Qdisc::Tree {
                tree::TABLE
                    .parse_into(options, &mut Default::default())
                    .expect("the class's are in range");
                options = Attributes(options).first(tree::LEAF).unwrap_or_default();
            }
            qdisc
                .table()
                .parse_into(options, &mut values)
                .expect("it is in range");
            assert_eq!(values, request.values);
        }
    }
});
