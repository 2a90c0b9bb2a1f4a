// SPDX-License-Identifier: GPL-2.0

//! Turns the settings of `dualpi2` into its stages, and reads them back from those.

use super::{index_of, time};
use crate::aqm::dualq::classify::Rules;
use crate::aqm::dualq::controller::{Controller, Law};
use crate::aqm::dualq::curvy_red::CurvyRed;
use crate::aqm::dualq::hosts::{Layout, Side};
use crate::aqm::dualq::pi2::Pi2;
use crate::aqm::dualq::scheduler::Scheduler;
use crate::aqm::dualq::shallow::ShallowBuffer;
use crate::aqm::dualq::signal::{Coupling, Measure, Signaller, Threshold, Triggers};
use crate::aqm::dualq::{DualQ, Pair, Splitting};
use crate::aqm::platform::Platform;
use crate::aqm::shaper::{Framing, Link};
use crate::aqm::units::{Bytes, Nanos, Slope};
use crate::uapi::dualpi2::*;
use crate::uapi::options::{Spec, Values};

fn given_or(settings: &Values, spec: &Spec, default: i64) -> u32 {
    settings.given(spec).unwrap_or(default) as u32
}

/// The values of `marking`, as masks over the ECN field.
const MARKING_MASKS: [Option<u8>; 4] = [None, Some(1), Some(0), Some(3)];
const FRAMINGS: [Framing; 3] = [Framing::Plain, Framing::Atm, Framing::Ptm];
const SIDES: [Option<Side>; 3] = [None, Some(Side::Source), Some(Side::Destination)];

#[inline(never)]
pub(super) fn pair(settings: &Values, mtu: Bytes, seed: u32, now: Nanos) -> Pair {
    Pair {
        controller: Controller::new(law(settings), time(settings, &TUPDATE), now),
        scheduler: scheduler(settings, mtu),
        triggers: Triggers::new(seed),
    }
}

pub(super) fn signaller(settings: &Values) -> Signaller {
    Signaller {
        coupling: coupling(settings),
        threshold: threshold(settings),
    }
}

pub(super) fn splitting(settings: &Values) -> Splitting {
    match (settings.on(&SPLIT_GSO), settings.on(&AUTO_SPLIT_GSO)) {
        (false, _) => Splitting::Never,
        (true, false) => Splitting::Always,
        (true, true) => Splitting::Auto,
    }
}

pub(super) fn shallow_buffer(settings: &Values) -> ShallowBuffer {
    ShallowBuffer::new(if settings.on(&NQB) {
        time(settings, &NQB_LIMIT)
    } else {
        Nanos::ZERO
    })
}

pub(super) fn side(settings: &Values) -> Option<Side> {
    SIDES.get(settings.get(&PER) as usize).copied().flatten()
}

pub(super) fn layout(settings: &Values) -> Option<Layout> {
    let hosts = side(settings).map_or(0, |_| given_or(settings, &HOSTS, DEFAULT_HOSTS) as u16);
    let sparse = settings.on(&SPARSE) && !settings.on(&SINGLE_QUEUE);
    (hosts != 0 || sparse).then_some(Layout { hosts, sparse })
}

pub(super) fn rules(settings: &Values) -> Rules {
    Rules {
        queue_mask: settings.get(&ECN_MASK) as u8,
        marking_mask: MARKING_MASKS
            .get(settings.get(&MARKING) as usize)
            .copied()
            .flatten(),
        no_l4s: settings.on(&NO_L4S),
        single_queue: settings.on(&SINGLE_QUEUE),
        rfc_codepoints: settings.on(&RFC_CODEPOINTS),
        protected: settings.on(&QPROT),
        filter_first: settings.on(&FILTER_FIRST),
        nqb: settings.get(&NQB) as u64,
    }
}

pub(super) fn law(settings: &Values) -> Law {
    if settings.on(&AQM) {
        return Law::CurvyRed(CurvyRed {
            foot: time(settings, &RED_MIN),
            slope: Slope::over(Nanos::from_micros(given_or(
                settings,
                &RED_RANGE,
                DEFAULT_RED_RANGE,
            ))),
            smoothing: given_or(settings, &RED_SMOOTHING, DEFAULT_RED_SMOOTHING).trailing_zeros()
                as u8,
            curviness: given_or(settings, &CURVINESS, 1) as u8,
            couples_instantly: settings.on(&RED_COUPLING),
            average: Nanos::ZERO,
        });
    }
    Law::Pi2(Pi2 {
        target: time(settings, &TARGET),
        alpha: settings.u32(&ALPHA),
        beta: settings.u32(&BETA),
        floor: settings.get(&TARGET_FLOOR) as u8,
        resets_when_idle: settings.on(&IDLE_RESET),
        idle: Nanos::ZERO,
        level: 0,
        previous: Nanos::ZERO,
    })
}

pub(super) fn scheduler(settings: &Values, mtu: Bytes) -> Scheduler {
    match settings.get(&SCHEDULER) {
        SCHEDULER_TSHIFT => Scheduler::TimeShift {
            shift: Nanos::from_micros(given_or(settings, &TSHIFT, DEFAULT_TSHIFT)),
            speed: settings.get(&TSPEED) as u8,
        },
        SCHEDULER_STRICT => Scheduler::Strict,
        _ => Scheduler::wrr(settings.get(&CLASSIC_PROTECTION) as u8, mtu),
    }
}

pub(super) fn coupling(settings: &Values) -> Coupling {
    let thousandths = given_or(
        settings,
        &FINE_COUPLING,
        settings.get(&COUPLING).saturating_mul(1000),
    );
    Coupling::new(
        thousandths,
        settings.get(&L_DROP) as u8,
        settings.on(&DROP_OVERLOAD),
    )
}

fn threshold(settings: &Values) -> Threshold {
    let (measure, start) = match (settings.given(&STEP_PACKETS), settings.given(&STEP_BYTES)) {
        (Some(packets), _) => (Measure::Packets, packets as u64),
        (_, Some(bytes)) => (Measure::Bytes, bytes as u64),
        _ => (Measure::Delay, time(settings, &STEP_TIME).0),
    };
    Threshold {
        start,
        measure,
        ramp: Slope::over(time(settings, &RAMP)),
        min_ahead: settings.u32(&MIN_QLEN_STEP),
        floor: settings.on(&STEP_FLOOR),
    }
}

pub(super) fn link(settings: &Values) -> Link {
    Link {
        rate: settings.get(&BANDWIDTH) as u64,
        overhead: settings.given(&OVERHEAD).map(|bytes| bytes as i32),
        raw: settings
            .given(&RAW)
            .and(settings.given(&OVERHEAD))
            .is_some(),
        mpu: settings.u32(&MPU),
        framing: FRAMINGS
            .get(settings.get(&FRAMING) as usize)
            .copied()
            .unwrap_or(Framing::Plain),
        ingress: settings.on(&INGRESS),
        shared: settings.on(&SHARED) && settings.on(&BANDWIDTH),
        buffer: time(settings, &LIMIT_TIME),
    }
}

/// The settings in force, read back from the stages that hold them.
#[inline(never)]
pub fn settings<P: Platform>(dualq: &DualQ<P>) -> Values {
    let mut out = Values::default();
    out.set(&DROP_EARLY, dualq.stages.signal_on_arrival);
    out.set(&SPLIT_GSO, dualq.stages.splitting != Splitting::Never);
    out.set(&AUTO_SPLIT_GSO, dualq.stages.splitting == Splitting::Auto);
    out.set(&LINK_CONTROL, dualq.stages.overload.link_control.enabled);

    let rules = dualq.stages.classifier.rules();
    out.set(&ECN_MASK, rules.queue_mask);
    out.set(&MARKING, index_of(&MARKING_MASKS, rules.marking_mask));
    out.set(&NO_L4S, rules.no_l4s);
    out.set(&SINGLE_QUEUE, rules.single_queue);
    out.set(&RFC_CODEPOINTS, rules.rfc_codepoints);
    out.set(&QPROT, rules.protected);
    out.set(&FILTER_FIRST, rules.filter_first);
    out.set(&NQB, rules.nqb as i64);
    out.set(&NQB_LIMIT, dualq.stages.overload.shallow.limit().micros());

    out.set(&TUPDATE, dualq.pair.controller.period().micros());
    match dualq.pair.controller.law() {
        Law::Pi2(pi2) => {
            out.set(&TARGET, pi2.target.micros());
            out.set(&ALPHA, pi2.alpha);
            out.set(&BETA, pi2.beta);
            out.set(&TARGET_FLOOR, pi2.floor);
            out.set(&IDLE_RESET, pi2.resets_when_idle);
        }
        Law::CurvyRed(red) => {
            out.set(&AQM, true);
            out.set(&RED_MIN, red.foot.micros());
            out.set(&RED_RANGE, red.slope.range().micros());
            out.set(&RED_SMOOTHING, 1u32.wrapping_shl(red.smoothing.into()));
            out.set(&CURVINESS, red.curviness);
            out.set(&RED_COUPLING, red.couples_instantly);
        }
    }
    match dualq.pair.scheduler {
        Scheduler::Wrr { classic_weight, .. } => out.set(&CLASSIC_PROTECTION, classic_weight),
        Scheduler::TimeShift { shift, speed } => {
            out.set(&SCHEDULER, SCHEDULER_TSHIFT);
            out.set(&TSHIFT, shift.micros());
            out.set(&TSPEED, speed);
        }
        Scheduler::Strict => out.set(&SCHEDULER, SCHEDULER_STRICT),
    }

    let (thousandths, drop_percent, drops) = dualq.stages.signaller.coupling.settings();
    out.set(&COUPLING, (thousandths.saturating_add(500) / 1000).max(1));
    out.assign(
        &FINE_COUPLING,
        (thousandths % 1000 != 0).then_some(thousandths.into()),
    );
    out.set(&L_DROP, drop_percent);
    out.set(&DROP_OVERLOAD, drops);

    let threshold = &dualq.stages.signaller.threshold;
    match threshold.measure {
        Measure::Delay => out.set(&STEP_TIME, Nanos(threshold.start).micros()),
        Measure::Packets => out.set(&STEP_PACKETS, threshold.start as i64),
        Measure::Bytes => out.set(&STEP_BYTES, threshold.start as i64),
    }
    out.set(&RAMP, threshold.ramp.range().micros());
    out.set(&MIN_QLEN_STEP, threshold.min_ahead);
    out.set(&STEP_FLOOR, threshold.floor);

    if let Some(protection) = &dualq.stages.protection {
        out.set(&QPROT_SCORE, protection.critical_score.micros());
    }
    if let Some(histogram) = &dualq.stages.histogram {
        out.set(&HISTOGRAM, histogram.range().micros());
    }
    if let Some(link) = dualq.stages.shaper.as_ref().map(|shaper| shaper.link()) {
        out.set(&BANDWIDTH, link.rate as i64);
        out.assign(&OVERHEAD, link.overhead.map(i64::from));
        out.assign(&RAW, link.raw.then_some(0));
        out.set(&MPU, link.mpu);
        out.set(&FRAMING, index_of(&FRAMINGS, link.framing));
        out.set(&INGRESS, link.ingress);
        out.set(&SHARED, link.shared);
        out.set(&LIMIT_TIME, link.buffer.micros());
    }
    if let Some(hosts) = &dualq.hosts {
        out.set(&SPARSE, hosts.layout().sparse);
        out.set(&PER, index_of(&SIDES, hosts.side));
        out.assign(&HOSTS, hosts.side.map(|_| hosts.layout().hosts.into()));
        out.set(&NAT, hosts.nat);
    }
    out
}
