// SPDX-License-Identifier: GPL-2.0

//! How a request changes the [`Settings`], and how they are shown. Nothing here needs an instance.

use crate::common::control::{check_rate, Limits};
use crate::common::platform::{NoMemory, Platform};
use crate::common::units::Bytes;
use crate::uapi::dualpi2::*;
use crate::uapi::netlink::Writer;
use crate::uapi::options::{Spec, Values};
use crate::uapi::refusal::Refusal;

/// Giving the first of a pair takes the second back.
const REPLACES: [(&Spec, &Spec); 4] = [
    (&COUPLING, &FINE_COUPLING),
    (&RAW, &OVERHEAD),
    (&OVERHEAD, &RAW),
    (&SPLIT_GSO, &AUTO_SPLIT_GSO),
];

/// Choosing another variant returns these to their defaults. All other options wait while they
/// have no meaning.
const VARIANTS: [(&Spec, &[&Spec]); 2] = [
    (&SCHEDULER, &[&CLASSIC_PROTECTION, &TSHIFT, &TSPEED]),
    (
        &AQM,
        &[
            &TARGET,
            &ALPHA,
            &BETA,
            &TARGET_FLOOR,
            &IDLE_RESET,
            &RED_MIN,
            &RED_RANGE,
            &RED_SMOOTHING,
            &CURVINESS,
            &RED_COUPLING,
        ],
    ),
];

/// Those of a new qdisc.
#[inline(never)]
pub fn initial<P: Platform>(mtu: Bytes) -> Result<P::Boxed<Settings>, NoMemory> {
    let mut settings = P::boxed(Settings::default())?;
    Limits::initial(mtu).describe(&mut settings.0);
    Ok(settings)
}

/// The limits among them.
pub fn limits(settings: &Settings) -> Limits {
    Limits {
        packets: settings.limit(),
        memory: settings.memlimit(),
    }
}

/// Lays the attributes of a request over the settings, which are of no use after a refusal.
#[inline(never)]
pub fn apply(settings: &mut Settings, attributes: &[u8], mtu: Bytes) -> Result<(), Refusal> {
    let mut request = Values::default();
    TABLE.parse_into(attributes, &mut request)?;
    check_features(&request)?;
    let limits = limits(settings).after(&request, mtu);
    let values = &mut settings.0;
    expand(&mut request, values);
    take_back(values, &request)?;
    for gain in [&ALPHA, &BETA] {
        request.assign(
            gain,
            request
                .given(gain)
                .map(|given| gain_meant(given, values.get(gain))),
        );
    }
    TABLE.merge(values, &request)?;
    limits.describe(values);
    normalise(values);
    check(settings)
}

/// Refuses an option that this build lacks. Asking for its default is harmless, and tools do that.
fn check_features(request: &Values) -> Result<(), Refusal> {
    let is_missing = |&(spec, value): &(&Spec, i64)| !spec.is_built && Some(value) != spec.default;
    match TABLE.given(request).find(is_missing) {
        Some((spec, value)) => Err(Refusal::LeftOut(spec.name_for(value))),
        None => Ok(()),
    }
}

/// Adds to a request what its options stand for, where it does not say otherwise.
fn expand(request: &mut Values, in_force: &Values) {
    if request.given(&GATEWAY).is_some() {
        let is_download = request.given(&INGRESS).unwrap_or(in_force.get(&INGRESS)) != 0;
        let per = if is_download {
            Per::Destination
        } else {
            Per::Source
        };
        request.assign(&PER, request.given(&PER).or(Some(per.into())));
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
    // In CAKE these work by themselves, as it has flows, hosts and three tiers by default.
    if request.on(&NAT) && request.given(&PER).is_none() && !in_force.on(&PER) {
        request.set(&PER, Per::Busier);
        request.assign(&SPARSE, request.given(&SPARSE).or(Some(1)));
    }
    if request.on(&FWMARK) && request.given(&TIERS).is_none() && !in_force.on(&TIERS) {
        request.set(&TIERS, Scheme::Diffserv3);
    }
    if request.on(&ACK_FILTER) {
        request.assign(&SPARSE, request.given(&SPARSE).or(Some(1)));
    }
    if request.on(&AUTO_SPLIT_GSO) && request.given(&SPLIT_GSO).is_none() {
        request.set(&SPLIT_GSO, true);
    }
}

/// Clears the settings that the request takes the place of.
fn take_back(values: &mut Values, request: &Values) -> Result<(), Refusal> {
    match STEPS.iter().filter_map(|step| request.given(step)).count() {
        0 => {}
        1 => STEPS.iter().for_each(|step| values.assign(step, None)),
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
    for (_, replaced) in REPLACES
        .iter()
        .filter(|(given, _)| request.given(given).is_some())
    {
        values.assign(replaced, None);
    }
    for (choice, own) in VARIANTS {
        if request
            .given(choice)
            .is_some_and(|chosen| chosen != values.get(choice))
        {
            own.iter().for_each(|spec| values.assign(spec, None));
        }
    }
    Ok(())
}

/// Gives each setting one form.
fn normalise(values: &mut Values) {
    if let Some(thousandths) = values.read::<Option<u32>>(&FINE_COUPLING) {
        values.set(&COUPLING, (thousandths.saturating_add(500) / 1000).max(1));
        values.assign(
            &FINE_COUPLING,
            (thousandths % 1000 != 0).then_some(thousandths.into()),
        );
    }
    // Flows that tiers have brought stay when hosts are added.
    if values.on(&SPARSE) {
        values.set(&SPARSE, true);
    }
    if values.given(&OVERHEAD).is_none() {
        values.assign(&RAW, None);
    }
}

/// Refuses what no range or conflict of the table expresses.
fn check(settings: &Settings) -> Result<(), Refusal> {
    check_rate(&settings.0, &BANDWIDTH, "bandwidth must be at least 8kbit")?;
    if !settings.red_smoothing().is_power_of_two() {
        return Err(Refusal::Invalid("red_smoothing must be a power of two"));
    }
    if settings.bandwidth() != 0 && settings.shared() && settings.per() != Per::None {
        return Err(Refusal::Invalid(
            "shared cannot go with per: a host's flows use all queues",
        ));
    }
    Ok(())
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
pub fn dump(settings: &Settings, out: &mut Writer<'_>) {
    let mut shown = settings.0.clone();
    for gain in [&ALPHA, &BETA] {
        shown.set(gain, gain_shown(shown.get(gain)));
    }
    TABLE.dump(&shown, out);
}
