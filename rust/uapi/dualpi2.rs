// SPDX-License-Identifier: GPL-2.0

//! The options of `dualpi2`. `tc-dualpi2(8)` describes each.

#![allow(missing_docs)]

use super::options::{keywords, options, Spec, Unit::*, Values, U32_MAX};
use super::table::Table;
use crate::common::units::Nanos;

/// Every setting of an instance. Its parts are built from this, and dumps show nothing else.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings(pub Values);

// The features of this build.
const HAS_SHAPER: bool = cfg!(feature = "shaper");
const HAS_FQ: bool = cfg!(feature = "fq");
const HAS_EXTRAS: bool = cfg!(feature = "extras");
const HAS_QPROT: bool = cfg!(feature = "qprot");
const HAS_SHARED: bool = cfg!(all(feature = "shaper", feature = "shared"));
const HAS_CURVY_RED: bool = cfg!(feature = "curvy_red");

keywords! {
    SchedulerKind { Wrr "wrr", TimeShift "tshift", Strict "strict" }
    BaseAqm { Pi2 "pi2", CurvyRed "curvy_red" }
    /// Which packets get scalable marking. By default those that `ecn_mask` puts in L do.
    Marking { Auto "auto", L4sEct "l4s_ect", Classic "classic", AnyEct "any_ect" }
    /// ATM has 48 bytes to each cell of 53, and PTM one byte more for every 64.
    Framing { Plain "noatm", Atm "atm", Ptm "ptm" }
    /// Which address is a packet's host. The busier end is the one that has more flows.
    Per { None "none", Source "src", Destination "dst", Pair "pair", Busier "busier" }
    /// The tiers, as in `tc-cake(8)`.
    Scheme { BestEffort "besteffort", Diffserv3 "diffserv3", Diffserv4 "diffserv4", Diffserv8 "diffserv8", Precedence "precedence" }
    AckFilter { Off "no-ack-filter", Normal "ack-filter", Aggressive "ack-filter-aggressive" }
}

options! { impl Settings; {
    // Mainline's attributes.
    LIMIT, limit: u32 = Spec::number(1, "limit", Packets, 1, U32_MAX).initially(10_000);
    MEMLIMIT, memlimit: u32 = Spec::number(2, "memlimit", Bytes, 1, U32_MAX);
    /// A flow that is alone in its queue gets CoDel's target (RFC 8289 4.3).
    TARGET, target: Nanos = Spec::number(3, "target", Micros, 0, U32_MAX)
        .initially(15_000).or_implied(|values| has_flows(values).then_some(5000)).unless(not_pi2);
    TUPDATE, tupdate: Nanos = Spec::number(4, "tupdate", Micros, 1, 4_294_967).initially(16_000).unless(not_pi2);
    /// Downloads get a quarter of both gains. Their round trip includes the provider's queue, and each
    /// drop wastes the line. The scenario `slow-downloads` shows the worth.
    ALPHA, alpha: u32 = Spec::number(5, "alpha", Gain, 1, 0x7fff_ffff)
        .initially(41).or_implied(|values| has_downloads(values).then_some(11)).unless(not_pi2);
    BETA, beta: u32 = Spec::number(6, "beta", Gain, 1, 0x7fff_ffff)
        .initially(819).or_implied(|values| has_downloads(values).then_some(205)).unless(not_pi2);
    STEP_PACKETS, step_packets: Option<u32> = Spec::number(7, "step_thresh", Packets, 0, U32_MAX).unless(single);
    STEP_TIME, step_time: Nanos = Spec::number(8, "step_thresh", Micros, 0, U32_MAX).initially(1000).unless(not_timed_step);
    MIN_QLEN_STEP, min_qlen_step: u32 = Spec::number(9, "min_qlen_step", Packets, 0, U32_MAX).initially(0).unless(single);
    COUPLING, coupling: u32 = Spec::number(10, "coupling_factor", Count, 1, 255).byte().initially(2);
    DROP_OVERLOAD, drop_overload: bool = Spec::switch(11, "drop_overload", &["overflow", "drop_on_overload"]).initially(1);
    DROP_EARLY, drop_early: bool = Spec::switch(12, "drop_early", &["drop_dequeue", "drop_enqueue"]);
    CLASSIC_PROTECTION, classic_protection: u8 = Spec::number(13, "classic_protection", Percent, 0, 100)
        .byte().initially(10).unless(not_wrr);
    /// A mask over the ECN field. Mask 2, for ECT(0) and CE, has no keyword; `tc` shows it as mask 3.
    ECN_MASK, ecn_mask: u8 = Spec { min: 1, ..Spec::switch(14, "ecn_mask", &["", "l4s_ect", "any_ect", "any_ect"]) }
        .initially(1).unless(no_l4s);
    SPLIT_GSO, split_gso: bool = Spec::switch(15, "split_gso", &["no_split_gso", "split_gso"]).initially(1);

    // Ours.
    STEP_FLOOR, step_floor: bool = Spec::switch(1, "step_floor", &["no_step_floor", "step_floor"])
        .extended().initially(1).unless(single);
    SCHEDULER, scheduler: SchedulerKind = Spec::choice(2, "scheduler", SchedulerKind::WORDS).part_of(HAS_EXTRAS).unless(single);
    TSHIFT, tshift: Nanos = Spec::number(3, "tshift", Micros, 0, U32_MAX)
        .part_of(HAS_EXTRAS).initially(50_000).always_shown().unless(not_tshift);
    TSPEED, tspeed: u8 = Spec::number(4, "tspeed", Count, 0, 16).part_of(HAS_EXTRAS).initially(0).unless(not_tshift);
    SINGLE_QUEUE, single_queue: bool = Spec::switch(5, "single_queue", &["dual_queue", "single_queue"]).part_of(HAS_EXTRAS);
    AQM, base_aqm: BaseAqm = Spec::choice(6, "aqm", BaseAqm::WORDS).part_of(HAS_CURVY_RED);
    RED_MIN, red_min: Nanos = Spec::number(7, "red_min", Micros, 0, 4_000_000)
        .part_of(HAS_CURVY_RED).initially(0).always_shown().unless(not_red);
    RED_RANGE, red_range: Nanos = Spec::number(8, "red_range", Micros, 1, 4_000_000)
        .part_of(HAS_CURVY_RED).initially(500_000).always_shown().unless(not_red);
    RED_SMOOTHING, red_smoothing: u32 = Spec::number(9, "red_smoothing", Packets, 1, 65_536)
        .part_of(HAS_CURVY_RED).initially(32).always_shown().unless(not_red);
    CURVINESS, curviness: u8 = Spec::number(10, "curviness", Count, 1, 4).part_of(HAS_CURVY_RED).initially(1).always_shown().unless(not_red);
    RAMP, ramp: Nanos = Spec::number(11, "ramp", Micros, 0, 4_000_000).part_of(HAS_EXTRAS).initially(0).unless(not_timed_step);
    /// Takes the place of [`COUPLING`], which then shows the nearest whole number.
    FINE_COUPLING, fine_coupling: Option<u32> = Spec::number(12, "coupling_factor", Thousandths, 100, 255_000).part_of(HAS_EXTRAS);
    L_DROP, l_drop: u8 = Spec::number(13, "l_drop", Percent, 1, 100).part_of(HAS_EXTRAS).initially(100).unless(overflow);
    MARKING, marking: Marking = Spec::choice(14, "marking", Marking::WORDS).part_of(HAS_EXTRAS).unless(no_l4s);
    NO_L4S, no_l4s: bool = Spec::switch(15, "no_l4s", &["l4s", "no_l4s"]).part_of(HAS_EXTRAS);
    RFC_CODEPOINTS, rfc_codepoints: bool = Spec::switch(16, "rfc_codepoints", &["no_rfc_codepoints", "rfc_codepoints"])
        .part_of(HAS_EXTRAS).unless(single);
    HISTOGRAM, histogram: Nanos = Spec::number(17, "histogram", Micros, 0, 4_000_000).part_of(HAS_EXTRAS).initially(0);
    BANDWIDTH, bandwidth: u64 = Spec::number(18, "bandwidth", Rate("unlimited"), 0, MAX_RATE).part_of(HAS_SHAPER).initially(0);
    /// Alone, it removes the [`OVERHEAD`]. Beside one, that is added to the kernel's length.
    RAW, raw: Option<u8> = Spec { default: None, ..Spec::switch(20, "raw", &["raw"]).part_of(HAS_SHAPER) };
    OVERHEAD, overhead: Option<i16> = Spec::number(19, "overhead", Count, -64, 256).part_of(HAS_SHAPER);
    MPU, mpu: u16 = Spec::number(21, "mpu", Count, 0, 256).part_of(HAS_SHAPER).initially(0);
    FRAMING, framing: Framing = Spec::switch(22, "framing", Framing::WORDS).part_of(HAS_SHAPER);
    INGRESS, ingress: bool = Spec::switch(23, "ingress", &["egress", "ingress"]).part_of(HAS_SHAPER);
    QPROT, qprot: bool = Spec::switch(24, "qprot", &["no_qprot", "qprot"]).part_of(HAS_QPROT).unless(single);
    /// RFC 9957 has 4 ms, which a responsive flow passes in the round trip that it needs to respond.
    QPROT_SCORE, qprot_score: Nanos = Spec::number(27, "qprot_score", Micros, 1, 5_000_000)
        .part_of(HAS_QPROT).initially(100_000).unless(unprotected);
    NQB, nqb: u64 = Spec::number(25, "nqb", Dscps, i64::MIN, i64::MAX).part_of(HAS_EXTRAS).initially(0).unless(single);
    FILTER_FIRST, filter_first: bool = Spec::switch(26, "filter_first", &["ecn_first", "filter_first"]).part_of(HAS_EXTRAS);
    /// BBR's least window is four packets. TCP's is otherwise two (RFC 5681 3.1), so there is room for two flows.
    TARGET_FLOOR, target_floor: u8 = Spec::number(28, "target_floor", Count, 0, 100).extended().initially(4).unless(not_pi2);
    IDLE_RESET, idle_reset: bool = Spec::switch(29, "idle_reset", &["no_idle_reset", "idle_reset"])
        .extended().initially(1).unless(not_pi2);
    LINK_CONTROL, link_control: bool = Spec::switch(30, "link_control", &["no_link_control", "link_control"]).extended().initially(1);
    /// As in CAKE, tiers have flows unless the line names hosts. A ping would otherwise share its tier's loss.
    SPARSE = Spec::switch(31, "sparse", &["no_sparse", "sparse"])
        .part_of(HAS_FQ).or_implied(|values| (values.on(&TIERS) && !values.on(&PER)).then_some(1)).unless(single);
    PER, per: Per = Spec::choice(32, "per", Per::WORDS).part_of(HAS_FQ);
    HOSTS, hosts: u16 = Spec::number(33, "hosts", Count, 1, 1024).part_of(HAS_FQ).initially(64).always_shown().unless(no_hosts);
    NAT, nat: bool = Spec::switch(34, "nat", &["no_nat", "nat"]).part_of(HAS_FQ).unless(no_hosts);
    /// Beside it [`SPLIT_GSO`] is shown as on. A request that gives only that one turns this off.
    AUTO_SPLIT_GSO, auto_split_gso: bool = Spec::switch(35, "auto_split_gso", &["no_auto_split_gso", "auto_split_gso"])
        .part_of(HAS_SHAPER).unless(unsplit);
    SHARED, shared: bool = Spec::switch(36, "shared", &["no_shared", "shared"]).part_of(HAS_SHARED).unless(unshaped);
    /// Only in requests: stands for those of [`GATEWAY_OPTIONS`] and of [`PER`] that are not given.
    GATEWAY = Spec { default: None, ..Spec::switch(37, "gateway", &["gateway"]).part_of(HAS_FQ) };
    /// Takes the place of [`STEP_TIME`] or [`STEP_PACKETS`].
    STEP_BYTES, step_bytes: Option<u32> = Spec::number(38, "step_thresh", Bytes, 0, U32_MAX).part_of(HAS_EXTRAS).unless(single);
    RED_COUPLING, red_couples_instantly: bool = Spec::choice(39, "red_coupling", &["smoothed", "instant"]).part_of(HAS_CURVY_RED).unless(not_dual_red);
    LIMIT_TIME, limit_time: Nanos = Spec::number(40, "limit_time", Micros, 0, 4_000_000).part_of(HAS_SHAPER).initially(0).unless(unshaped);
    NQB_LIMIT, nqb_limit: Nanos = Spec::number(41, "nqb_limit", Micros, 0, 4_000_000).part_of(HAS_EXTRAS).initially(0).unless(no_nqb);
    MAX_FLOWS, max_flows: u16 = Spec::number(42, "max_flows", Count, 8, 16_384)
        .part_of(HAS_FQ).initially(512).or_implied(|values| Some(values.get(&HOSTS).saturating_mul(8).max(512))).unless(no_flows);
    TIERS, tiers: Scheme = Spec::switch(43, "tiers", Scheme::WORDS).part_of(HAS_FQ);
    FWMARK, fwmark: u32 = Spec::number(44, "fwmark", Mask, 0, U32_MAX).part_of(HAS_FQ).initially(0).unless(no_tiers);
    WASH, wash: bool = Spec::switch(45, "wash", &["nowash", "wash"]).part_of(HAS_EXTRAS);
    ACK_FILTER, ack_filter: AckFilter = Spec::switch(46, "ack_filter", AckFilter::WORDS)
        .part_of(HAS_FQ).unless(no_flows);
    /// The low [`CTMARK_TIER_BITS`] of these bits of a connection's mark name its tier, and the rest its host.
    CTMARK, ctmark: u32 = Spec::number(47, "ctmark", Mask, 0, U32_MAX).part_of(HAS_FQ).initially(0).unless(no_tiers_or_hosts);
    DSCP, dscp: bool = Spec::switch(48, "dscp", &["no_dscp", "dscp"]).part_of(HAS_FQ).initially(1).unless(no_tiers);
}}

pub const TABLE: Table = Table {
    specs: SPECS,
    opaque: None,
};

pub const GATEWAY_OPTIONS: [(&Spec, i64); 4] =
    [(&SPARSE, 1), (&NAT, 1), (&AUTO_SPLIT_GSO, 1), (&QPROT, 0)];
/// The forms of `step_thresh`, of which one is in force.
pub const STEPS: [&Spec; 3] = [&STEP_TIME, &STEP_PACKETS, &STEP_BYTES];

/// 8 kb/s, in bytes per second.
pub const MIN_RATE: i64 = 1000;
/// 400 Gb/s, in bytes per second.
pub const MAX_RATE: i64 = 50_000_000_000;

/// The minor numbers that filters and `skb->priority` use. Any other is Classic too.
pub const CLASS_L: u16 = 1;
pub const CLASS_L_EXEMPT: u16 = 2;
pub const CLASS_CLASSIC: u16 = 3;
/// With [`TIERS`], `tc class show` lists them from here on.
pub const CLASS_FIRST_TIER: u16 = 0x101;
/// With [`PER`], `tc class show` lists the hosts from here on. The first is shared by all others.
pub const CLASS_FIRST_HOST: u16 = 0x1000;

pub const CTMARK_TIER_BITS: u32 = 3;
/// The tiers that [`CTMARK`] names, from one up.
pub const CTMARK_TIERS: [&str; 4] = ["bulk", "best-effort", "video", "voice"];
/// A host that [`CTMARK`] names is shown as this address plus its number. RFC 6666 keeps the prefix off the wire.
pub const MARKED_HOSTS: u128 = 0x100 << 112;

/// The number of a host that [`CTMARK`] names.
pub fn marked_host(address: core::net::IpAddr) -> Option<u32> {
    match address {
        core::net::IpAddr::V6(address) => (address.to_bits() ^ MARKED_HOSTS).try_into().ok(),
        core::net::IpAddr::V4(_) => None,
    }
}

/// Whether each flow has a queue of its own.
pub fn has_flows(values: &Values) -> bool {
    values.on(&SPARSE) && !values.on(&SINGLE_QUEUE)
}

/// Whether those flows have already crossed the bottleneck.
fn has_downloads(values: &Values) -> bool {
    has_flows(values) && values.on(&INGRESS) && values.on(&BANDWIDTH)
}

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

fn other_scheduler(values: &Values, wanted: SchedulerKind) -> Other {
    single(values).or(match values.read::<SchedulerKind>(&SCHEDULER) {
        chosen if chosen == wanted => None,
        SchedulerKind::Wrr => Some("scheduler wrr"),
        SchedulerKind::TimeShift => Some("scheduler tshift"),
        _ => Some("scheduler strict"),
    })
}

fn not_wrr(values: &Values) -> Other {
    other_scheduler(values, SchedulerKind::Wrr)
}

fn not_tshift(values: &Values) -> Other {
    other_scheduler(values, SchedulerKind::TimeShift)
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

fn no_flows(values: &Values) -> Other {
    single(values).or((!values.on(&SPARSE)).then_some("no_sparse"))
}

fn no_tiers_or_hosts(values: &Values) -> Other {
    no_tiers(values).and(no_hosts(values))
}

fn no_tiers(values: &Values) -> Other {
    (!values.on(&TIERS)).then_some("besteffort")
}
