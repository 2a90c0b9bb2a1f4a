// SPDX-License-Identifier: GPL-2.0

//! The stability of the gains that `max_rtt` derives, by the loop transfer functions (36) and (37)
//! of the PI2 paper. `--nocapture` prints the margins.

use dualpi2_core::uapi::dualpi2::{ALPHA, BETA, TUPDATE};
use dualpi2_tc::Qdisc;
use std::f64::consts::{FRAC_PI_2, PI, SQRT_2};

/// The least gain margin in dB and phase margin in degrees, for p′ from 0.1% to 50%.
fn margins(alpha: f64, beta: f64, period: f64, rtt: f64, scalable: bool) -> (f64, f64) {
    let (mut gain_margin, mut phase_margin) = (f64::MAX, f64::MAX);
    for base in (0..=27).map(|step| 0.001 * 10f64.powf(f64::from(step) / 10.0)) {
        let response = |omega: f64| {
            let (sin, cos) = (omega * rtt).sin_cos();
            // A scalable flow sees k = 2 times the base probability, and so the same relative gain.
            let tcp = match scalable {
                true => (cos, omega * rtt / base - sin),
                false => ((1.0 + cos) / 2.0, omega * rtt / (SQRT_2 * base) - sin / 2.0),
            };
            let zero = omega * period * (beta + alpha / 2.0) / alpha;
            let gain = alpha * rtt / (period * base) * zero.hypot(1.0)
                / (tcp.0.hypot(tcp.1) * (omega * rtt).hypot(1.0) * omega);
            (
                gain,
                zero.atan() - omega * rtt - tcp.1.atan2(tcp.0) - (omega * rtt).atan() - FRAC_PI_2,
            )
        };
        let sweep =
            || (0..7000).map(|step| response(1e-5 / rtt * 10f64.powf(f64::from(step) / 1000.0)));
        let (_, phase) = sweep()
            .find(|&(gain, _)| gain < 1.0)
            .expect("the gain falls");
        let (gain, _) = sweep()
            .find(|&(_, phase)| phase < -PI)
            .expect("the phase falls");
        (gain_margin, phase_margin) = (
            gain_margin.min(-20.0 * gain.log10()),
            phase_margin.min((PI + phase).to_degrees()),
        );
    }
    (gain_margin, phase_margin)
}

#[test]
fn derived_gains_are_stable_up_to_max_rtt() {
    for (line, rtt) in [
        ("alpha 0.1602 beta 3.2 tupdate 16ms", 0.1),
        ("max_rtt 20ms", 0.02),
        ("max_rtt 100ms", 0.1),
        ("max_rtt 300ms", 0.3),
        ("max_rtt 600ms", 0.6),
    ] {
        let values = Qdisc::DualPi2
            .parse(&line.split(' ').collect::<Vec<_>>())
            .unwrap()
            .values;
        let (alpha, beta, period) = (
            values.get(&ALPHA) as f64 / 256.0,
            values.get(&BETA) as f64 / 256.0,
            values.get(&TUPDATE) as f64 / 1e6,
        );
        let [reno, scalable] =
            [false, true].map(|scalable| margins(alpha, beta, period, rtt, scalable));
        println!(
            "| `{line}` | {alpha:.3} | {beta:.2} | {:.1} dB, {:.0}° | {:.1} dB, {:.0}° |",
            reno.0, reno.1, scalable.0, scalable.1
        );
        assert!(
            [reno.0, reno.1, scalable.0, scalable.1]
                .iter()
                .all(|&margin| margin > 0.0),
            "{line}"
        );
    }
}

#[test]
fn the_model_finds_a_loop_unstable_far_beyond_it() {
    let (gain_margin, phase_margin) = margins(0.16, 3.2, 0.016, 0.4, false);
    assert!(gain_margin < 0.0 && phase_margin < 0.0);
}
