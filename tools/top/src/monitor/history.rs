// SPDX-License-Identifier: GPL-2.0

//! The last hour of a subject's figures, in 24 bytes a point.

use super::subject::Figures;
use std::collections::VecDeque;

pub const HOUR: u32 = 3600;

/// Pairs of values, in bits a second, seconds and shares.
#[derive(Clone, Copy)]
pub enum Series {
    /// These three are by direction.
    Rate,
    Delay,
    Drops,
    /// These two are by side.
    RoundTrip,
    Resent,
}

/// The upper half of an `f32`, which is right to 0.4%.
#[derive(Clone, Copy)]
struct Short(u16);

impl Short {
    fn new(value: Option<f64>) -> Self {
        Self(((value.map_or(f32::NAN, |it| it as f32).to_bits() + 0x8000) >> 16) as u16)
    }

    fn get(self) -> Option<f64> {
        Some(f32::from_bits(u32::from(self.0) << 16).into()).filter(|it: &f64| it.is_finite())
    }
}

/// Each point has its time in the monitor's seconds.
#[derive(Default)]
pub struct History(VecDeque<(u32, [[Short; 2]; 5])>);

impl History {
    pub fn push(&mut self, now: u32, Figures { loads, sides }: &Figures) {
        let resent = sides.map(|side| {
            let fresh = side.losses.into_iter().flatten().filter(|it| it.is_fresh);
            fresh.map(|it| it.share()).reduce(f64::max)
        });
        let values = [
            loads.map(|load| Some(load?.rate())),
            loads.map(|load| load?.delay()),
            loads.map(|load| load?.loss()),
            sides.map(|side| side.measured().filter(|it| it.is_fresh).map(|it| it.median)),
            resent,
        ];
        self.0
            .drain(..self.0.partition_point(|(then, _)| now - then > HOUR));
        // Doubling would waste up to half.
        if self.0.len() == self.0.capacity() {
            self.0.reserve_exact(8);
        }
        self.0
            .push_back((now, values.map(|pair| pair.map(Short::new))));
    }

    pub fn points(
        &self,
        series: Series,
        nth: usize,
    ) -> impl Iterator<Item = (u32, Option<f64>)> + '_ {
        self.0
            .iter()
            .map(move |(time, values)| (*time, values[series as usize][nth].get()))
    }
}
