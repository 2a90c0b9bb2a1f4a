// SPDX-License-Identifier: GPL-2.0

//! Creates a `dualpi2`, and changes and shows its settings.

pub use super::dualpi2_stages::settings;

use super::dualpi2_stages::{
    coupling, law, layout, link, pair, rules, scheduler, shallow_buffer, side, signaller, splitting,
};
use super::{check_rate, install, time, Limits};
use crate::aqm::dualq::classify::{Class, Classifier};
use crate::aqm::dualq::histogram::Histogram;
use crate::aqm::dualq::hosts::{Hosts, Layout};
use crate::aqm::dualq::overload::Overload;
use crate::aqm::dualq::protection::Protection;
use crate::aqm::dualq::{DualQ, Pair, Stages};
use crate::aqm::platform::{NoMemory, Platform};
use crate::aqm::queues::Rearrange;
use crate::aqm::shaper::{Link, Shaper};
use crate::aqm::units::{Bytes, Nanos};
use crate::uapi::dualpi2::*;
use crate::uapi::netlink::Writer;
use crate::uapi::options::Values;
use crate::uapi::refusal::Refusal;

/// An instance with the default settings.
#[inline(never)]
pub fn create<P: Platform>(mtu: Bytes, now: Nanos) -> Result<DualQ<P>, NoMemory> {
    let defaults = Values::default();
    Ok(DualQ {
        pair: pair(&defaults, mtu, P::seed(), now),
        stages: Stages {
            classifier: Classifier::new(rules(&defaults)),
            signaller: signaller(&defaults),
            signal_on_arrival: defaults.on(&DROP_EARLY),
            splitting: splitting(&defaults),
            fast: Default::default(),
            only_meters: false,
            shaper: None,
            protection: None,
            histogram: None,
            is_shallow: false,
            counters: Default::default(),
            frame: Default::default(),
            overload: P::boxed(Overload::new(defaults.on(&LINK_CONTROL)))?,
        },
        hosts: None,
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
    rearranges: bool,
    hosts: Option<P::Boxed<Hosts<P>>>,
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
            rearranges: false,
            hosts: None,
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
        let old_layout = layout(settings);
        expand(&mut request, settings);

        choose_step(settings, &request)?;
        for (given, replaced) in [
            (&COUPLING, &FINE_COUPLING),
            (&RAW, &OVERHEAD),
            (&OVERHEAD, &RAW),
            (&SPLIT_GSO, &AUTO_SPLIT_GSO),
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
        if link(settings).shared && settings.on(&PER) {
            return Err(Refusal::Invalid(
                "shared cannot go with per: a host's flows use all queues",
            ));
        }

        self.rearranges = layout(settings) != old_layout;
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
        if let (true, Some(layout)) = (self.rearranges, layout(settings)) {
            let pattern = pair(settings, self.mtu, 0, Nanos::ZERO);
            self.hosts = Some(P::boxed(Hosts::new(layout, &pattern)?)?);
        }
        Ok(())
    }

    /// How many FIFOs the qdisc must have once this is committed, if that changes.
    pub fn fifos(&self) -> Option<usize> {
        self.rearranges
            .then(|| layout(&self.settings).map_or(2, Layout::fifos))
    }

    /// Whether the qdisc will ask connection tracking.
    pub fn tracks(&self) -> bool {
        self.settings.on(&NAT) && self.settings.on(&PER)
    }

    /// Whether the qdisc will share its link with those on other transmit queues.
    pub fn shares(&self) -> bool {
        link(&self.settings).shared
    }

    /// Whether the qdisc will need waking by a timer.
    pub fn shapes(&self) -> bool {
        self.settings.on(&BANDWIDTH)
    }

    /// Puts the change in force. The caller then sets the FIFOs and the limits, and trims.
    #[inline(never)]
    pub fn commit(&mut self, dualq: &mut DualQ<P>, now: Nanos, queues: &mut impl Rearrange) {
        dualq.advance(now, queues);
        if let (true, Some(hosts)) = (self.rearranges, &dualq.hosts) {
            hosts.hand_back(&mut dualq.pair, queues);
        }
        self.install(dualq, now);
        if let Some(shaper) = &dualq.stages.shaper {
            shaper.lead_siblings(now, queues);
        }
    }

    #[inline(never)]
    fn retune(&self, pair: &mut Pair, now: Nanos) {
        let settings = &self.settings;
        let (period, ceiling) = (time(settings, &TUPDATE), coupling(settings).ceiling());
        pair.controller.retune(law(settings), period, now, ceiling);
        if self.restarts_scheduler {
            pair.scheduler = scheduler(settings, self.mtu);
        }
    }

    #[inline(never)]
    fn install_hosts(&mut self, dualq: &mut DualQ<P>, now: Nanos) {
        if self.rearranges {
            core::mem::swap(&mut dualq.hosts, &mut self.hosts);
        }
        let Some(hosts) = &mut dualq.hosts else {
            return;
        };
        (hosts.side, hosts.nat) = (side(&self.settings), self.tracks());
        match self.rearranges {
            true => hosts.take_over(&dualq.pair, now),
            false => hosts
                .table
                .iter_mut()
                .for_each(|host| self.retune(&mut host.pair, now)),
        }
    }

    /// As [`Change::commit`], for a qdisc whose controller is up to date.
    #[inline(never)]
    pub fn install(&mut self, dualq: &mut DualQ<P>, now: Nanos) {
        self.retune(&mut dualq.pair, now);
        self.install_hosts(dualq, now);
        let settings = &self.settings;
        dualq.stages.classifier = Classifier::new(rules(settings));
        dualq.stages.signaller = signaller(settings);
        dualq.stages.signal_on_arrival = settings.on(&DROP_EARLY);
        dualq.stages.overload.link_control.enabled = settings.on(&LINK_CONTROL);
        dualq.stages.splitting = splitting(settings);
        dualq.stages.overload.shallow = shallow_buffer(settings);
        install(
            &mut dualq.stages.protection,
            &mut self.protection,
            settings.on(&QPROT),
        );
        if let Some(protection) = &mut dualq.stages.protection {
            protection.critical_score = time(settings, &QPROT_SCORE);
        }
        install(
            &mut dualq.stages.histogram,
            &mut self.histogram,
            settings.on(&HISTOGRAM),
        );
        install(
            &mut dualq.stages.shaper,
            &mut self.shaper,
            link(settings) != Link::UNLIMITED,
        );
        if let Some(shaper) = &mut dualq.stages.shaper {
            shaper.set_link(link(settings), now);
        }
        dualq.review_options();
    }
}

/// A `step_thresh` in one unit replaces that in another.
fn choose_step(settings: &mut Values, request: &Values) -> Result<(), Refusal> {
    match STEPS.iter().filter_map(|step| request.given(step)).count() {
        0 => {}
        1 => STEPS.iter().for_each(|step| settings.assign(step, None)),
        _ if request.given(&STEP_BYTES).is_some() => {
            return Err(Refusal::Invalid(
                "step_thresh is given both in bytes and in another unit",
            ))
        }
        _ => {
            return Err(Refusal::Invalid(
                "step_thresh is given both in packets and as a time",
            ))
        }
    }
    Ok(())
}

/// Adds to a request what its options stand for, where it does not say otherwise.
#[inline(never)]
fn expand(request: &mut Values, in_force: &Values) {
    if request.given(&GATEWAY).is_some() {
        let is_download = request.given(&INGRESS).unwrap_or(in_force.get(&INGRESS)) != 0;
        let per = if is_download {
            PER_DESTINATION
        } else {
            PER_SOURCE
        };
        request.assign(&PER, request.given(&PER).or(Some(per)));
        request.assign(&GATEWAY, None);
        for (spec, value) in GATEWAY_OPTIONS {
            let gives_way = match spec.id {
                id if id == NAT.id => !request.on(&PER),
                id if id == AUTO_SPLIT_GSO.id => request.given(&SPLIT_GSO).is_some(),
                _ => false,
            };
            if request.given(spec).is_none() && !gives_way {
                request.set(spec, value);
            }
        }
    }
    if request.on(&AUTO_SPLIT_GSO) && request.given(&SPLIT_GSO).is_none() {
        request.set(&SPLIT_GSO, true);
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

/// Writes the attributes of `TCA_OPTIONS`.
pub fn dump<P: Platform>(dualq: &DualQ<P>, limits: Limits, out: &mut Writer<'_>) {
    let mut settings = settings(dualq);
    limits.describe(&mut settings);
    for gain in [&ALPHA, &BETA] {
        settings.assign(gain, settings.given(gain).map(gain_shown));
    }
    TABLE.dump(&settings, out);
}
