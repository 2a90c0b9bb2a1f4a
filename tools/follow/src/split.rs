// SPDX-License-Identifier: GPL-2.0

//! Parts a connection's queuing delay between the two directions, by the far end's clock. Times are in seconds.
//!
//! The clock's offset is unknown, so each direction's delay is known only above the least that it has had.
//! What that leaves of the round trip's may be either's.

use dualpi2_sensor::{RoundTrip, TICK};

/// Twice the error of frequency that NTP tolerates (RFC 5905, section 7.2 and appendix A.1.1).
const MAX_DRIFT: f64 = 0.001;

/// A queue's delay lies between two bounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delay {
    pub least: f64,
    pub most: f64,
}

struct Clock {
    timestamp: u32,
    /// Its time, from zero at the first answer.
    time: f64,
    /// By our clock, that answer left between these times.
    origin: (f64, f64),
    /// The least transit times up and down, each with the offset.
    bases: [f64; 2],
}

#[derive(Default)]
pub struct Split {
    clock: Option<Clock>,
    /// Whether the far end has answered before it was asked, by its own clock, or the like.
    is_false: bool,
}

impl Split {
    /// The delays up and down, given that of the round trip.
    pub fn of(&mut self, trip: &RoundTrip, both: Delay) -> [Delay; 2] {
        let [up, down] = self.excesses(trip, both.most).unwrap_or([(0.0, 0.0); 2]);
        [(up, down), (down, up)].map(|((own, doubt), (other, _))| Delay {
            least: (own - doubt).max(0.0),
            most: (both.most - other).max(own - doubt),
        })
    }

    /// Each direction's transit time above its base, and how much of that may be no queue.
    fn excesses(&mut self, trip: &RoundTrip, both: f64) -> Option<[(f64, f64); 2]> {
        let (timestamp, now) = (
            trip.timestamp.filter(|_| !self.is_false)?,
            trip.sent_at + trip.most,
        );
        let clock = self.clock.get_or_insert(Clock {
            timestamp,
            time: 0.0,
            origin: (trip.sent_at, now),
            bases: [f64::MAX; 2],
        });
        let gap = TICK * f64::from(timestamp.wrapping_sub(clock.timestamp) as i32);
        (clock.timestamp, clock.time) = (timestamp, clock.time + gap);
        let error = TICK + MAX_DRIFT * (now - clock.origin.0);
        let possible = trip.sent_at - clock.origin.1 - error..now - clock.origin.0 + error;
        if !possible.contains(&clock.time) {
            self.is_false = true;
            return None;
        }
        let transits = [clock.time - trip.sent_at, now - clock.time];
        // Neither direction can queue for longer than both, which also corrects for drift.
        let [up, down] = [0, 1].map(|way| {
            clock.bases[way] = clock.bases[way].clamp(transits[way] - both, transits[way]);
            transits[way] - clock.bases[way]
        });
        // What is answered may have waited at the far end, but not since before that end's last packet.
        let wait = match trip.least {
            0.0 => up,
            least if least == trip.most => 0.0,
            _ => gap.max(0.0),
        };
        Some([(up, wait + TICK), (down, TICK)])
    }
}
