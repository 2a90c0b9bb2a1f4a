// SPDX-License-Identifier: GPL-2.0

//! Times round trips from a sample of the packets that pass a device. It sends nothing, and keeps no payload.
//!
//! A [`Tap`] takes the sample, and a [`Sensor`] matches packets with their answers on one [`Side`] of the
//! device. A [`survey`] times whole connections on both sides of the machine. Times are in seconds.

#![deny(unsafe_code, missing_docs)]

mod connection;
mod filter;
mod packet;
mod sensor;
pub mod survey;
mod tap;
#[cfg(test)]
mod tests;

pub use connection::{RoundTrip, TICK};
pub use packet::{Packet, Probe, Request, Segment, Transport};
pub use sensor::{Sensor, Side};
pub use tap::Tap;
