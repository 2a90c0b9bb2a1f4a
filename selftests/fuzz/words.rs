// SPDX-License-Identifier: GPL-2.0

//! Command lines: whatever the plug-in accepts, the kernel's parser accepts.

#![no_main]

use dualpi2_tc::Qdisc;

libfuzzer_sys::fuzz_target!(|line: &str| {
    let words: Vec<_> = line.split(' ').collect();
    for qdisc in Qdisc::ALL {
        if let Ok(request) = qdisc.parse(&words) {
            let mut values = Default::default();
            qdisc
                .table()
                .parse_into(&request.encode(), &mut values)
                .expect("it is in range");
            assert_eq!(values, request.values);
        }
    }
});
