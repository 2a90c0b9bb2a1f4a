// SPDX-License-Identifier: GPL-2.0

//! The settings of `dualpi2`.

use super::{check_rate, index_of, install, time, Limits};
use crate::aqm::dualq::classify::{Class, Classifier, Rules};
use crate::aqm::dualq::controller::{Controller, Law};
use crate::aqm::dualq::curvy_red::CurvyRed;
use crate::aqm::dualq::histogram::Histogram;
use crate::aqm::dualq::overload::Overload;
use crate::aqm::dualq::pi2::Pi2;
use crate::aqm::dualq::protection::Protection;
use crate::aqm::dualq::scheduler::Scheduler;
use crate::aqm::dualq::signal::{Coupling, Signaller, Threshold};
use crate::aqm::dualq::DualQ;
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::Queues;
use crate::aqm::shaper::{Framing, Link, Shaper};
use crate::aqm::units::{Bytes, Nanos, Slope};
use crate::uapi::dualpi2::*;
use crate::uapi::netlink::Writer;
use crate::uapi::options::{Spec, Values};
use crate::uapi::refusal::Refusal;

/// An instance with the default settings.
#[inline(never)]
pub fn create<P: Platform>(mtu: Bytes, now: Nanos) -> Result<DualQ<P>, NoMemory> {
    let defaults = Values::default();
    Ok(DualQ {
        classifier: Classifier::new(rules(&defaults)),
        controller: Controller::new(law(&defaults), time(&defaults, &TUPDATE), now),
        scheduler: scheduler(&defaults, mtu),
        signaller: Signaller::new(coupling(&defaults), threshold(&defaults), P::seed()),
        signal_on_arrival: defaults.on(&DROP_EARLY),
        split_gso: defaults.on(&SPLIT_GSO),
        fast_until: Nanos::ZERO,
        shaper: None,
        protection: None,
        histogram: None,
        counters: Default::default(),
        longest: 0,
        overload: P::boxed(Overload::new(defaults.on(&LINK_CONTROL)))?,
    })
}

/// The class that a filter's minor number stands for.
#[inline]
pub fn class(minor: u16) -> Class {
    match minor {
        CLASS_L => Class::L,
        CLASS_L_EXEMPT => Class::Exempt,
        _ => Class::Classic,
    }
}

/// A change, with the memory it needs. Once committed, it holds the memory to free.
///
/// It is large, and so is filled in where it lies: [`Change::begin`], `plan`, and then `commit`.
pub struct Change<P: Platform> {
    settings: Values,
    /// The limits to put in force.
    pub limits: Limits,
    mtu: Bytes,
    restarts_scheduler: bool,
    shaper: Option<P::Boxed<Shaper>>,
    protection: Option<P::Boxed<Protection<P>>>,
    histogram: Option<P::Boxed<Histogram<P>>>,
}

impl<P: Platform> Default for Change<P> {
    fn default() -> Self {
        Self {
            settings: Values::default(),
            limits: Limits {
                packets: 0,
                memory: 0,
            },
            mtu: Bytes(0),
            restarts_scheduler: false,
            shaper: None,
            protection: None,
            histogram: None,
        }
    }
}

impl<P: Platform> Change<P> {
    /// Starts from the settings in force.
    #[inline(never)]
    pub fn begin(&mut self, dualq: &DualQ<P>, limits: Limits) {
        (self.settings, self.limits) = (settings(dualq), limits);
    }

    /// Lays a request over them. After a refusal the change must not be committed.
    #[inline(never)]
    pub fn plan(&mut self, request: &[u8], mtu: Bytes) -> Result<(), Refusal> {
        let settings = &mut self.settings;
        let mut request = TABLE.parse(request)?;
        let had_shaper = settings.given(&BANDWIDTH).is_some();
        let (was_protected, old_range) = (settings.on(&QPROT), settings.get(&HISTOGRAM));

        if request
            .given(&STEP_PACKETS)
            .and(request.given(&STEP_TIME))
            .is_some()
        {
            return Err(Refusal::Invalid(
                "step_thresh is given both in packets and as a time",
            ));
        }
        for (given, replaced) in [
            (&STEP_TIME, &STEP_PACKETS),
            (&COUPLING, &FINE_COUPLING),
            (&RAW, &OVERHEAD),
            (&OVERHEAD, &RAW),
        ] {
            if request.given(given).is_some() {
                settings.assign(replaced, None);
            }
        }
        for gain in [&ALPHA, &BETA] {
            request.assign(
                gain,
                request
                    .given(gain)
                    .map(|given| gain_meant(given, settings.get(gain))),
            );
        }
        TABLE.merge(settings, &request)?;
        check_rate(settings, &BANDWIDTH, "bandwidth must be at least 8kbit")?;
        if settings
            .given(&RED_SMOOTHING)
            .is_some_and(|packets| packets.count_ones() != 1)
        {
            return Err(Refusal::Invalid("red_smoothing must be a power of two"));
        }

        (self.limits, self.mtu) = (self.limits.after(&request, mtu), mtu);
        self.restarts_scheduler = [&SCHEDULER, &CLASSIC_PROTECTION, &TSHIFT, &TSPEED]
            .iter()
            .any(|spec| request.given(spec).is_some());
        Ok(self.allocate(had_shaper, was_protected, old_range)?)
    }

    /// Makes the parts that the settings need and the qdisc lacks.
    #[inline(never)]
    fn allocate(
        &mut self,
        had_shaper: bool,
        was_protected: bool,
        old_range: i64,
    ) -> Result<(), NoMemory> {
        let settings = &self.settings;
        if settings.on(&BANDWIDTH) && !had_shaper {
            self.shaper = Some(P::boxed(Shaper::default())?);
        }
        if settings.on(&QPROT) && !was_protected {
            self.protection = Some(P::boxed(Protection::new()?)?);
        }
        if settings.on(&HISTOGRAM) && settings.get(&HISTOGRAM) != old_range {
            self.histogram = Some(P::boxed(Histogram::new(time(settings, &HISTOGRAM))?)?);
        }
        Ok(())
    }

    /// Whether the qdisc will need waking by a timer.
    pub fn shapes(&self) -> bool {
        self.settings.on(&BANDWIDTH)
    }

    /// Puts the change in force. The caller then sets the limits, and trims.
    #[inline(never)]
    pub fn commit(&mut self, dualq: &mut DualQ<P>, now: Nanos, queues: &impl Queues) {
        dualq.advance(now, queues);
        self.install(dualq, now);
    }

    /// As [`Change::commit`], for a qdisc whose controller is up to date.
    #[inline(never)]
    pub fn install(&mut self, dualq: &mut DualQ<P>, now: Nanos) {
        let settings = &self.settings;
        dualq.classifier = Classifier::new(rules(settings));
        dualq.signaller.coupling = coupling(settings);
        dualq.signaller.threshold = threshold(settings);
        dualq.controller.retune(
            law(settings),
            time(settings, &TUPDATE),
            now,
            dualq.signaller.coupling.ceiling(),
        );
        if self.restarts_scheduler {
            dualq.scheduler = scheduler(settings, self.mtu);
        }
        dualq.signal_on_arrival = settings.on(&DROP_EARLY);
        dualq.overload.link_control.enabled = settings.on(&LINK_CONTROL);
        dualq.split_gso = settings.on(&SPLIT_GSO);
        install(
            &mut dualq.protection,
            &mut self.protection,
            settings.on(&QPROT),
        );
        if let Some(protection) = &mut dualq.protection {
            protection.critical_score = time(settings, &QPROT_SCORE);
        }
        install(
            &mut dualq.histogram,
            &mut self.histogram,
            settings.on(&HISTOGRAM),
        );
        install(
            &mut dualq.shaper,
            &mut self.shaper,
            link(settings) != Link::UNLIMITED,
        );
        if let Some(shaper) = &mut dualq.shaper {
            shaper.set_link(link(settings), now);
        }
        dualq.review_options();
    }
}

/// Gains are shown rounded down to an odd number of 1/256 Hz.
///
/// Mainline shows one unit less than it was given, and the kernel's own tests expect that of the
/// even gains they set. Rounding to odd agrees with them, and is stable when fed back.
fn gain_shown(gain: i64) -> i64 {
    gain.saturating_sub(1) | 1
}

/// Recognises a shown gain that comes back, so that feeding it back changes nothing.
fn gain_meant(given: i64, in_force: i64) -> i64 {
    let shown = gain_shown(in_force);
    // iproute2 prints these to six places, rounding down, and then truncates what it reads.
    let truncated = shown & 3 == 1 && given == shown.saturating_sub(1);
    match given {
        _ if given == shown => in_force,
        _ if truncated => shown,
        _ => given,
    }
}

fn given_or(settings: &Values, spec: &Spec, default: i64) -> u32 {
    settings.given(spec).unwrap_or(default) as u32
}

/// The values of `marking`, as masks over the ECN field.
const MARKING_MASKS: [Option<u8>; 4] = [None, Some(1), Some(0), Some(3)];
const FRAMINGS: [Framing; 3] = [Framing::Plain, Framing::Atm, Framing::Ptm];

fn rules(settings: &Values) -> Rules {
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

fn law(settings: &Values) -> Law {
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

fn scheduler(settings: &Values, mtu: Bytes) -> Scheduler {
    match settings.get(&SCHEDULER) {
        SCHEDULER_TSHIFT => Scheduler::TimeShift {
            shift: Nanos::from_micros(given_or(settings, &TSHIFT, DEFAULT_TSHIFT)),
            speed: settings.get(&TSPEED) as u8,
        },
        SCHEDULER_STRICT => Scheduler::Strict,
        _ => Scheduler::wrr(settings.get(&CLASSIC_PROTECTION) as u8, mtu),
    }
}

fn coupling(settings: &Values) -> Coupling {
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
    let packets = settings.given(&STEP_PACKETS);
    Threshold {
        start: packets.map_or(time(settings, &STEP_TIME).0, |packets| packets as u64),
        in_packets: packets.is_some(),
        ramp: Slope::over(time(settings, &RAMP)),
        min_ahead: settings.u32(&MIN_QLEN_STEP),
        floor: settings.on(&STEP_FLOOR),
    }
}

fn link(settings: &Values) -> Link {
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
    }
}

/// The settings in force, read back from the stages that hold them.
#[inline(never)]
pub fn settings<P: Platform>(dualq: &DualQ<P>) -> Values {
    let mut out = Values::default();
    out.set(&DROP_EARLY, dualq.signal_on_arrival);
    out.set(&SPLIT_GSO, dualq.split_gso);
    out.set(&LINK_CONTROL, dualq.overload.link_control.enabled);

    let rules = dualq.classifier.rules();
    out.set(&ECN_MASK, rules.queue_mask);
    out.set(&MARKING, index_of(&MARKING_MASKS, rules.marking_mask));
    out.set(&NO_L4S, rules.no_l4s);
    out.set(&SINGLE_QUEUE, rules.single_queue);
    out.set(&RFC_CODEPOINTS, rules.rfc_codepoints);
    out.set(&QPROT, rules.protected);
    out.set(&FILTER_FIRST, rules.filter_first);
    out.set(&NQB, rules.nqb as i64);

    out.set(&TUPDATE, dualq.controller.period.micros());
    match dualq.controller.law() {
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
        }
    }
    match dualq.scheduler {
        Scheduler::Wrr { classic_weight, .. } => out.set(&CLASSIC_PROTECTION, classic_weight),
        Scheduler::TimeShift { shift, speed } => {
            out.set(&SCHEDULER, SCHEDULER_TSHIFT);
            out.set(&TSHIFT, shift.micros());
            out.set(&TSPEED, speed);
        }
        Scheduler::Strict => out.set(&SCHEDULER, SCHEDULER_STRICT),
    }

    let (thousandths, drop_percent, drops) = dualq.signaller.coupling.settings();
    out.set(&COUPLING, (thousandths.saturating_add(500) / 1000).max(1));
    out.assign(
        &FINE_COUPLING,
        (thousandths % 1000 != 0).then_some(thousandths.into()),
    );
    out.set(&L_DROP, drop_percent);
    out.set(&DROP_OVERLOAD, drops);

    let threshold = &dualq.signaller.threshold;
    match threshold.in_packets {
        true => out.set(&STEP_PACKETS, threshold.start as i64),
        false => out.set(&STEP_TIME, Nanos(threshold.start).micros()),
    }
    out.set(&RAMP, threshold.ramp.range().micros());
    out.set(&MIN_QLEN_STEP, threshold.min_ahead);
    out.set(&STEP_FLOOR, threshold.floor);

    if let Some(protection) = &dualq.protection {
        out.set(&QPROT_SCORE, protection.critical_score.micros());
    }
    if let Some(histogram) = &dualq.histogram {
        out.set(&HISTOGRAM, histogram.range().micros());
    }
    if let Some(link) = dualq.shaper.as_ref().map(|shaper| shaper.link()) {
        out.set(&BANDWIDTH, link.rate as i64);
        out.assign(&OVERHEAD, link.overhead.map(i64::from));
        out.assign(&RAW, link.raw.then_some(0));
        out.set(&MPU, link.mpu);
        out.set(&FRAMING, index_of(&FRAMINGS, link.framing));
        out.set(&INGRESS, link.ingress);
    }
    out
}

/// Writes the attributes of `TCA_OPTIONS`.
pub fn dump<P: Platform>(dualq: &DualQ<P>, limits: Limits, out: &mut Writer<'_>) {
    let mut settings = settings(dualq);
    limits.describe(&mut settings);
    for gain in [&ALPHA, &BETA] {
        settings.assign(gain, settings.given(gain).map(gain_shown));
    }
    TABLE.dump(&settings, out);
}
