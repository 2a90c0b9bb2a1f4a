// SPDX-License-Identifier: GPL-2.0

//! What the [`Settings`] mean for each layer.

use crate::aqm::classifier::Rules;
use crate::aqm::{self, Splitting};
use crate::common::units::{Bytes, Nanos, Slope};
use crate::dualq::coupling::Coupling;
use crate::dualq::laqm::{Laqm, Threshold};
use crate::dualq::pi2::Pi2;
use crate::dualq::scheduler::Scheduler;
use crate::dualq::Params;
use crate::uapi::dualpi2::*;

/// A flow that heeds its marks can have so many frames queued (RFC 6928), and in a leaf of its own hurts nobody.
const INITIAL_WINDOW: u8 = 10;

/// Whether flows, hosts or tiers are told apart.
pub fn has_tree(settings: &Settings) -> bool {
    has_flows(&settings.0) || settings.per() != Per::None || settings.tiers() != Scheme::BestEffort
}

/// Whether the queues need nothing that lies outside the DualQ and its classifier.
pub(super) fn is_plain(settings: &Settings) -> bool {
    let extras = [&AQM, &QPROT, &HISTOGRAM, &NQB, &DROP_EARLY, &WASH];
    !has_tree(settings) && !extras.iter().any(|extra| settings.0.on(extra))
}

/// The DualQ's.
#[inline(never)]
pub fn params(settings: &Settings, mtu: Bytes) -> Params {
    let k = (settings.fine_coupling()).unwrap_or(settings.coupling().saturating_mul(1000));
    let coupling = Coupling::new(k, settings.l_drop(), settings.drop_overload());
    Params {
        pi2: Pi2 {
            target: settings.target(),
            tupdate: settings.tupdate(),
            alpha: settings.alpha(),
            beta: settings.beta(),
            max_p_prime: coupling.max_p_prime(),
        },
        coupling,
        laqm: Laqm {
            min_th: match (settings.step_packets(), settings.step_bytes()) {
                (Some(packets), _) => Threshold::Packets(packets),
                (_, Some(bytes)) => Threshold::Bytes(bytes),
                _ => Threshold::Time(settings.step_time()),
            },
            range: Slope::over(settings.ramp()),
            min_qlen: settings.min_qlen_step(),
            exempts_short_queue: settings.step_floor(),
        },
        scheduler: match settings.scheduler() {
            SchedulerKind::Wrr => Scheduler::wrr(settings.classic_protection(), mtu),
            SchedulerKind::TimeShift => Scheduler::TimeShift {
                shift: settings.tshift(),
                speed: settings.tspeed(),
            },
            SchedulerKind::Strict => Scheduler::Strict,
        },
        resets_when_idle: settings.idle_reset(),
    }
}

#[inline(never)]
pub(super) fn rules(settings: &Settings) -> Rules {
    Rules {
        ecn_mask: settings.ecn_mask(),
        marking: settings.marking(),
        no_l4s: settings.no_l4s(),
        single_queue: settings.single_queue(),
        rfc_codepoints: settings.rfc_codepoints(),
        protected: settings.qprot(),
        // In a tree a leaf gets only its share, and an exempt flow above that would queue for seconds.
        exempts_overload: !has_tree(settings),
        filter_first: settings.filter_first(),
        nqb: settings.nqb(),
    }
}

#[inline(never)]
pub(super) fn aqm(settings: &Settings) -> aqm::Config {
    aqm::Config {
        splitting: match (settings.split_gso(), settings.auto_split_gso()) {
            (false, _) => Splitting::Never,
            (true, false) => Splitting::Always,
            (true, true) => Splitting::Auto,
        },
        drops_early: settings.drop_early(),
        washes: settings.wash(),
        min_target_frames: settings.target_floor(),
        overload_min_frames: match has_flows(&settings.0) {
            true => INITIAL_WINDOW,
            false => 0,
        },
        spares_link_control: settings.link_control(),
        nqb_limit: Some(settings.nqb_limit())
            .filter(|&limit| limit != Nanos::ZERO && settings.nqb() != 0),
        #[cfg(feature = "curvy_red")]
        curvy_red: (settings.base_aqm() == BaseAqm::CurvyRed).then(|| aqm::curvy_red::CurvyRed {
            min: settings.red_min(),
            slope: Slope::over(settings.red_range()),
            smoothing: settings.red_smoothing().trailing_zeros() as u8,
            curviness: settings.curviness(),
            couples_instantly: settings.red_couples_instantly(),
        }),
    }
}

/// Flow queueing's, if there is a tree.
#[cfg(feature = "fq")]
#[inline(never)]
pub fn fq(settings: &Settings) -> Option<crate::fq::Config> {
    let (per, flows) = (settings.per(), has_flows(&settings.0));
    has_tree(settings).then(|| crate::fq::Config {
        isolation: crate::fq::keys::Isolation {
            per,
            nat: settings.nat() && per != Per::None,
            flows,
        },
        max_leaves: match flows {
            // Link control has one more.
            true => settings.max_flows().saturating_sub(1),
            // A host that has no node still has a leaf.
            false => settings.hosts().max(32).saturating_mul(2),
        },
        hosts: if per == Per::None {
            0
        } else {
            settings.hosts()
        },
        scheme: settings.tiers(),
        heeds_dscp: settings.dscp(),
        masks: crate::fq::marks::Masks {
            fwmark: settings.fwmark(),
            ctmark: settings.ctmark(),
        },
        ack_filter: if flows {
            settings.ack_filter()
        } else {
            AckFilter::Off
        },
    })
}

/// Whether connections are looked up, for the hosts behind NAT or for their marks.
pub fn uses_conntrack(settings: &Settings) -> bool {
    (settings.nat() && settings.per() != Per::None) || settings.fwmark() | settings.ctmark() != 0
}

/// The link to shape for, if there is a rate.
#[cfg(feature = "shaper")]
#[inline(never)]
pub fn link(settings: &Settings) -> Option<crate::sched::limiter::Link> {
    (settings.bandwidth() != 0).then(|| crate::sched::limiter::Link {
        rate: settings.bandwidth(),
        layer: crate::common::link_layer::LinkLayer {
            overhead: settings.overhead(),
            raw: settings.raw().is_some(),
            mpu: settings.mpu(),
            framing: settings.framing(),
        },
        ingress: settings.ingress(),
        shared: settings.shared(),
        limit_time: Some(settings.limit_time()).filter(|&time| time != Nanos::ZERO),
    })
}
