// SPDX-License-Identifier: GPL-2.0

//! The options of `dualpi2`. `tc-dualpi2(8)` describes each.

#![allow(missing_docs)]

use super::options::{Spec, Table, Unit::*, Values, U32_MAX};

// Mainline's attributes.

pub const LIMIT: Spec = Spec::number(1, "limit", Packets, 1, U32_MAX).initially(10_000);
pub const MEMLIMIT: Spec = Spec::number(2, "memlimit", Bytes, 1, U32_MAX);
pub const TARGET: Spec = Spec::number(3, "target", Micros, 0, U32_MAX)
    .initially(15_000)
    .unless(not_pi2);
pub const TUPDATE: Spec = Spec::number(4, "tupdate", Micros, 1, 4_294_967)
    .initially(16_000)
    .unless(not_pi2);
pub const ALPHA: Spec = Spec::number(5, "alpha", Gain, 1, 0x7fff_ffff)
    .initially(41)
    .unless(not_pi2);
pub const BETA: Spec = Spec::number(6, "beta", Gain, 1, 0x7fff_ffff)
    .initially(819)
    .unless(not_pi2);
pub const STEP_PACKETS: Spec = Spec::number(7, "step_thresh", Packets, 0, U32_MAX).unless(single);
pub const STEP_TIME: Spec = Spec::number(8, "step_thresh", Micros, 0, U32_MAX)
    .initially(1000)
    .unless(single);
pub const MIN_QLEN_STEP: Spec = Spec::number(9, "min_qlen_step", Packets, 0, U32_MAX)
    .initially(0)
    .unless(single);
pub const COUPLING: Spec = Spec::number(10, "coupling_factor", Count, 1, 255)
    .byte()
    .initially(2);
pub const DROP_OVERLOAD: Spec =
    Spec::switch(11, "drop_overload", &["overflow", "drop_on_overload"]).initially(1);
pub const DROP_EARLY: Spec = Spec::switch(12, "drop_early", &["drop_dequeue", "drop_enqueue"]);
pub const CLASSIC_PROTECTION: Spec = Spec::number(13, "classic_protection", Percent, 0, 100)
    .byte()
    .initially(10)
    .unless(not_wrr);
/// A mask over the ECN field. Mask 2, for ECT(0) and CE, has no keyword; `tc` shows it as mask 3.
pub const ECN_MASK: Spec = Spec {
    min: 1,
    ..Spec::switch(14, "ecn_mask", &["", "l4s_ect", "any_ect", "any_ect"])
}
.initially(1)
.unless(no_l4s);
pub const SPLIT_GSO: Spec =
    Spec::switch(15, "split_gso", &["no_split_gso", "split_gso"]).initially(1);

// Ours.

pub const STEP_FLOOR: Spec = Spec::switch(1, "step_floor", &["no_step_floor", "step_floor"])
    .extended()
    .initially(1)
    .unless(single);
pub const SCHEDULER: Spec = Spec::choice(2, "scheduler", &["wrr", "tshift", "strict"])
    .extended()
    .unless(single);
pub const TSHIFT: Spec = Spec::number(3, "tshift", Micros, 0, U32_MAX)
    .extended()
    .unless(not_tshift);
pub const TSPEED: Spec = Spec::number(4, "tspeed", Count, 0, 16)
    .extended()
    .initially(0)
    .unless(not_tshift);
pub const SINGLE_QUEUE: Spec =
    Spec::switch(5, "single_queue", &["dual_queue", "single_queue"]).extended();
pub const AQM: Spec = Spec::choice(6, "aqm", &["pi2", "curvy_red"]).extended();
pub const RED_MIN: Spec = Spec::number(7, "red_min", Micros, 0, 4_000_000)
    .extended()
    .unless(not_red);
pub const RED_RANGE: Spec = Spec::number(8, "red_range", Micros, 1, 4_000_000)
    .extended()
    .unless(not_red);
pub const RED_SMOOTHING: Spec = Spec::number(9, "red_smoothing", Packets, 1, 65_536)
    .extended()
    .unless(not_red);
pub const CURVINESS: Spec = Spec::number(10, "curviness", Count, 1, 4)
    .extended()
    .unless(not_red);
pub const RAMP: Spec = Spec::number(11, "ramp", Micros, 0, 4_000_000)
    .extended()
    .initially(0)
    .unless(not_timed_step);
/// Takes the place of [`COUPLING`], which then shows the nearest whole number.
pub const FINE_COUPLING: Spec =
    Spec::number(12, "coupling_factor", Thousandths, 100, 255_000).extended();
pub const L_DROP: Spec = Spec::number(13, "l_drop", Percent, 1, 100)
    .extended()
    .initially(100)
    .unless(overflow);
pub const MARKING: Spec = Spec::choice(14, "marking", &["auto", "l4s_ect", "classic", "any_ect"])
    .extended()
    .unless(no_l4s);
pub const NO_L4S: Spec = Spec::switch(15, "no_l4s", &["l4s", "no_l4s"]).extended();
pub const RFC_CODEPOINTS: Spec = Spec::switch(
    16,
    "rfc_codepoints",
    &["no_rfc_codepoints", "rfc_codepoints"],
)
.extended()
.unless(single);
pub const HISTOGRAM: Spec = Spec::number(17, "histogram", Micros, 0, 4_000_000)
    .extended()
    .initially(0);
pub const BANDWIDTH: Spec = Spec::number(18, "bandwidth", Rate("unlimited"), 0, MAX_RATE)
    .extended()
    .initially(0);
pub const OVERHEAD: Spec = Spec::number(19, "overhead", Count, -64, 256)
    .extended()
    .unless(unshaped);
/// Only in requests: forgets [`OVERHEAD`].
/// Alone, it removes the overhead. Beside one, that is added to the kernel's length.
pub const RAW: Spec = Spec {
    default: None,
    ..Spec::switch(20, "raw", &["raw"]).extended()
};
pub const MPU: Spec = Spec::number(21, "mpu", Count, 0, 256)
    .extended()
    .initially(0)
    .unless(unshaped);
pub const FRAMING: Spec = Spec::switch(22, "framing", &["noatm", "atm", "ptm"])
    .extended()
    .unless(unshaped);
pub const INGRESS: Spec = Spec::switch(23, "ingress", &["egress", "ingress"])
    .extended()
    .unless(unshaped);
pub const QPROT: Spec = Spec::switch(24, "qprot", &["no_qprot", "qprot"])
    .extended()
    .unless(single);
pub const NQB: Spec = Spec::number(25, "nqb", Dscps, i64::MIN, i64::MAX)
    .extended()
    .initially(0)
    .unless(single);
pub const FILTER_FIRST: Spec =
    Spec::switch(26, "filter_first", &["ecn_first", "filter_first"]).extended();
/// RFC 9957 has 4 ms, which a responsive flow passes in the round trip that it needs to respond.
pub const QPROT_SCORE: Spec = Spec::number(27, "qprot_score", Micros, 1, 5_000_000)
    .extended()
    .initially(100_000)
    .unless(unprotected);
pub const TARGET_FLOOR: Spec = Spec::number(28, "target_floor", Count, 0, 100)
    .extended()
    .initially(4)
    .unless(not_pi2);
pub const IDLE_RESET: Spec = Spec::switch(29, "idle_reset", &["no_idle_reset", "idle_reset"])
    .extended()
    .initially(1)
    .unless(not_pi2);
pub const LINK_CONTROL: Spec =
    Spec::switch(30, "link_control", &["no_link_control", "link_control"])
        .extended()
        .initially(1);
pub const SPARSE: Spec = Spec::switch(31, "sparse", &["no_sparse", "sparse"])
    .extended()
    .unless(single);
pub const PER: Spec = Spec::choice(32, "per", &["none", "src", "dst"]).extended();
pub const HOSTS: Spec = Spec::number(33, "hosts", Count, 1, 1024)
    .extended()
    .unless(no_hosts);
pub const NAT: Spec = Spec::switch(34, "nat", &["no_nat", "nat"])
    .extended()
    .unless(no_hosts);
/// Beside it [`SPLIT_GSO`] is shown as on. A request that gives only that one turns this off.
pub const AUTO_SPLIT_GSO: Spec = Spec::switch(
    35,
    "auto_split_gso",
    &["no_auto_split_gso", "auto_split_gso"],
)
.extended()
.unless(unsplit);
pub const SHARED: Spec = Spec::switch(36, "shared", &["no_shared", "shared"])
    .extended()
    .unless(unshaped);
/// Only in requests: stands for those of [`GATEWAY_OPTIONS`] and of [`PER`] that are not given.
pub const GATEWAY: Spec = Spec {
    default: None,
    ..Spec::switch(37, "gateway", &["gateway"]).extended()
};
pub const GATEWAY_OPTIONS: [(&Spec, i64); 4] =
    [(&SPARSE, 1), (&NAT, 1), (&AUTO_SPLIT_GSO, 1), (&QPROT, 0)];
/// Takes the place of [`STEP_TIME`] or [`STEP_PACKETS`].
pub const STEP_BYTES: Spec = Spec::number(38, "step_thresh", Bytes, 0, U32_MAX)
    .extended()
    .unless(single);
pub const RED_COUPLING: Spec = Spec::choice(39, "red_coupling", &["smoothed", "instant"])
    .extended()
    .unless(not_dual_red);
pub const LIMIT_TIME: Spec = Spec::number(40, "limit_time", Micros, 0, 4_000_000)
    .extended()
    .initially(0)
    .unless(unshaped);
pub const NQB_LIMIT: Spec = Spec::number(41, "nqb_limit", Micros, 0, 4_000_000)
    .extended()
    .initially(0)
    .unless(no_nqb);

/// The forms of `step_thresh`, of which one is in force.
pub const STEPS: [&Spec; 3] = [&STEP_TIME, &STEP_PACKETS, &STEP_BYTES];

// The defaults of a variant's own options, which are always shown while it is chosen.

pub const DEFAULT_HOSTS: i64 = 64;
pub const DEFAULT_TSHIFT: i64 = 50_000;
pub const DEFAULT_RED_RANGE: i64 = 500_000;
pub const DEFAULT_RED_SMOOTHING: i64 = 32;

/// 8 kb/s, in bytes per second.
pub const MIN_RATE: i64 = 1000;
/// 400 Gb/s, in bytes per second.
pub const MAX_RATE: i64 = 50_000_000_000;

pub const SCHEDULER_WRR: i64 = 0;
pub const SCHEDULER_TSHIFT: i64 = 1;
pub const SCHEDULER_STRICT: i64 = 2;

pub const PER_SOURCE: i64 = 1;
pub const PER_DESTINATION: i64 = 2;

/// The minor numbers that filters and `skb->priority` use. Any other is Classic too.
pub const CLASS_L: u16 = 1;
pub const CLASS_L_EXEMPT: u16 = 2;
pub const CLASS_CLASSIC: u16 = 3;
/// With [`PER`], `tc class show` lists the hosts from here on. The first is shared by all others.
pub const CLASS_FIRST_HOST: u16 = 0x1000;

pub const TABLE: Table = Table {
    specs: &[
        &LIMIT,
        &MEMLIMIT,
        &TARGET,
        &TUPDATE,
        &ALPHA,
        &BETA,
        &STEP_PACKETS,
        &STEP_TIME,
        &MIN_QLEN_STEP,
        &COUPLING,
        &DROP_OVERLOAD,
        &DROP_EARLY,
        &CLASSIC_PROTECTION,
        &ECN_MASK,
        &SPLIT_GSO,
        &STEP_FLOOR,
        &SCHEDULER,
        &TSHIFT,
        &TSPEED,
        &SINGLE_QUEUE,
        &AQM,
        &RED_MIN,
        &RED_RANGE,
        &RED_SMOOTHING,
        &CURVINESS,
        &RAMP,
        &FINE_COUPLING,
        &L_DROP,
        &MARKING,
        &NO_L4S,
        &RFC_CODEPOINTS,
        &HISTOGRAM,
        &BANDWIDTH,
        &RAW,
        &OVERHEAD,
        &MPU,
        &FRAMING,
        &INGRESS,
        &QPROT,
        &QPROT_SCORE,
        &NQB,
        &FILTER_FIRST,
        &TARGET_FLOOR,
        &IDLE_RESET,
        &LINK_CONTROL,
        &SPARSE,
        &PER,
        &HOSTS,
        &NAT,
        &AUTO_SPLIT_GSO,
        &SHARED,
        &GATEWAY,
        &STEP_BYTES,
        &RED_COUPLING,
        &LIMIT_TIME,
        &NQB_LIMIT,
    ],
    opaque: None,
};

type Other = Option<&'static str>;

fn single(values: &Values) -> Other {
    values.on(&SINGLE_QUEUE).then_some("single_queue")
}

fn not_pi2(values: &Values) -> Other {
    values.on(&AQM).then_some("aqm curvy_red")
}

fn not_red(values: &Values) -> Other {
    (!values.on(&AQM)).then_some("aqm pi2")
}

fn other_scheduler(values: &Values, wanted: i64) -> Other {
    single(values).or(match values.get(&SCHEDULER) {
        chosen if chosen == wanted => None,
        SCHEDULER_WRR => Some("scheduler wrr"),
        SCHEDULER_TSHIFT => Some("scheduler tshift"),
        _ => Some("scheduler strict"),
    })
}

fn not_wrr(values: &Values) -> Other {
    other_scheduler(values, SCHEDULER_WRR)
}

fn not_tshift(values: &Values) -> Other {
    other_scheduler(values, SCHEDULER_TSHIFT)
}

fn not_dual_red(values: &Values) -> Other {
    not_red(values).or(single(values))
}

fn not_timed_step(values: &Values) -> Other {
    let given = |spec, name| values.given(spec).map(|_| name);
    single(values)
        .or(given(&STEP_PACKETS, "step_thresh in packets"))
        .or(given(&STEP_BYTES, "step_thresh in bytes"))
}

fn no_nqb(values: &Values) -> Other {
    single(values).or((!values.on(&NQB)).then_some("no_nqb"))
}

fn unprotected(values: &Values) -> Other {
    single(values).or((!values.on(&QPROT)).then_some("no_qprot"))
}

fn overflow(values: &Values) -> Other {
    (!values.on(&DROP_OVERLOAD)).then_some("overflow")
}

fn no_l4s(values: &Values) -> Other {
    values.on(&NO_L4S).then_some("no_l4s")
}

fn unshaped(values: &Values) -> Other {
    (!values.on(&BANDWIDTH)).then_some("bandwidth unlimited")
}

fn no_hosts(values: &Values) -> Other {
    (!values.on(&PER)).then_some("per none")
}

fn unsplit(values: &Values) -> Other {
    (!values.on(&SPLIT_GSO)).then_some("no_split_gso")
}
