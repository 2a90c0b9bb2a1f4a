// SPDX-License-Identifier: GPL-2.0

//! Random options and packets.

use crate::frame::{Frame, Stream};
use fastrand::Rng;

/// Groups of options that go together. Rates are high enough for any queue to drain in seconds.
const DUALPI2: &[&str] = &[
    "limit 1",
    "limit 7",
    "limit 300",
    "memlimit 1",
    "memlimit 20000",
    "memlimit 4294967295",
    "target 0 tupdate 1us alpha 8000000 beta 8000000",
    "target 1ms tupdate 2ms alpha 50",
    "max_rtt 100ms",
    "step_thresh 0us",
    "step_thresh 2p",
    "step_thresh 3000b",
    "aqm curvy_red red_coupling instant",
    "limit_time 1ms",
    "nqb 0 nqb_limit 100us",
    "step_thresh 100us ramp 300us",
    "wifi",
    "min_qlen_step 3",
    "no_step_floor",
    "coupling_factor 1",
    "coupling_factor 255",
    "coupling_factor 0.1",
    "overflow",
    "drop_on_overload l_drop 1%",
    "drop_enqueue",
    "drop_dequeue",
    "classic_protection 0",
    "classic_protection 100",
    "any_ect",
    "split_gso",
    "no_split_gso",
    "scheduler tshift tshift 1ms tspeed 16",
    "scheduler strict",
    "scheduler wrr",
    "single_queue",
    "dual_queue",
    "aqm curvy_red red_range 1ms red_smoothing 1 curviness 4",
    "aqm pi2",
    "marking any_ect",
    "marking classic",
    "no_l4s",
    "l4s",
    "rfc_codepoints",
    "histogram 1us",
    "histogram 100ms",
    "no_histogram",
    "bandwidth 30mbit overhead -64 ingress",
    "bandwidth 100mbit pppoe-vcmux mpu 256",
    "bandwidth 400gbit ptm",
    "unlimited",
    "target_floor 1",
    "target_floor 100",
    "no_target_floor no_idle_reset",
    "no_link_control",
    "qprot qprot_score 1us",
    "qprot",
    "no_qprot",
    "nqb 0,45",
    "no_nqb",
    "filter_first",
    "ecn_first",
    "gateway",
    "gateway bandwidth 10gbit",
    "gateway bandwidth 50mbit ingress hosts 2",
    "per src hosts 1",
    "per dst hosts 1024 nat",
    "per none",
    "per none no_sparse",
    "sparse",
    "sparse max_flows 8",
    "triple-isolate nat",
    "hosts max_flows 8 sparse",
    "diffserv3 wash",
    "diffserv4 fwmark 0xff",
    "diffserv4 no_dscp ctmark 0xff000000",
    "diffserv8 gateway hosts 2",
    "precedence",
    "besteffort nowash no-ack-filter",
    "ack-filter",
    "ack-filter-aggressive",
    "auto_split_gso",
    "bandwidth 40mbit shared per none",
    "bandwidth 5gbit shared",
    "no_shared",
];
const MARKER: &[&str] = &[
    "limit 3",
    "limit 300",
    "memlimit 9000",
    "dscp 45",
    "flows 4",
    "flows 5000",
    "per src",
    "per dst",
    "class voice",
    "average 1ms",
    "tvf 5 1bit:4294967295,1tbit:0",
];
const CSAQM: &[&str] = &[
    "limit 3",
    "limit 300",
    "memlimit 1",
    "edge",
    "edge flows 4 class gold",
    "core",
    "threshold 1us max_delay 1ms",
    "capacity 1mbit",
    "capacity auto",
    "interval 0",
];
const PVPIE: &[&str] = &[
    "limit 3",
    "limit 300",
    "edge",
    "core default_value 9",
    "target 1us tupdate 1ms alpha 4000 max_burst 0",
    "noecn",
    "ecn",
];

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

pub fn kind(random: &mut Rng) -> &'static str {
    pick(
        random,
        &[
            "dualpi2", "dualpi2", "dualpi2", "dualpi2", "csaqm", "pvpie", "pvmark",
        ],
    )
}

/// A line that is often, and not always, acceptable.
pub fn options(random: &mut Rng, kind: &str) -> String {
    let groups = match kind {
        "dualpi2" => DUALPI2,
        "csaqm" => CSAQM,
        "pvpie" => PVPIE,
        _ => MARKER,
    };
    (0..random.usize(..4)).fold(kind.into(), |line, _| line + " " + pick(random, groups))
}

/// Any frame: tagged, cut short, paged, aggregated or with its headers scrambled.
pub fn frame(random: &mut Rng) -> Frame {
    let layers = pick(
        random,
        &[
            "",
            "",
            "",
            "vlan",
            "qinq+vlan",
            "pppoe",
            "vlan+pppoe-short",
            "mpls",
            "mpls+mpls",
            "arp",
            "pppoe-lcp",
        ],
    );
    let paged = random.u8(..20) == 0;
    let gso = if !paged && random.u8(..8) == 0 {
        random.usize(2..20)
    } else {
        0
    };
    let stream = Stream {
        ecn: random.u8(..4),
        dscp: pick(random, &[0, 0, 7, 45, 8, 34, 46]),
        v6: random.bool(),
        size: if paged {
            5000
        } else {
            pick(random, &[60, 300, 1400])
        },
        host: random.u8(..6),
        port: random.u16(..40),
        id: random.u16(..),
        priority: if random.u8(..4) == 0 {
            (random.u32(1..12) << 16) | random.u32(..5)
        } else {
            0
        },
        gso,
        tcp: gso != 0 && random.bool(),
        ack: gso == 0 && random.u8(..6) == 0,
        cut: (random.u8(..15) == 0).then(|| random.usize(14..70)),
        paged,
        fragmentable: random.u8(..10) == 0,
        encap: layers.split('+').map(String::from).collect(),
        ..Stream::default()
    };
    let mut frame = stream.frame(0);
    if random.u8(..10) == 0 {
        let at = random.usize(12..frame.bytes.len().min(60));
        frame.bytes[at] = random.u8(..);
    }
    frame
}
