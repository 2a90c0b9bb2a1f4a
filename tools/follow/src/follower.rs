// SPDX-License-Identifier: GPL-2.0

//! Joins a [`Line`] to an interface: its tap, its shapers and its reflectors.

use crate::capacity::Capacity;
use crate::controller::Controller;
use crate::direction::Direction;
use crate::hosts::Hosts;
use crate::line::Line;
use crate::reflectors::Reflectors;
use crate::shaper::Shaper;
use crate::{PACKET, PATIENCE, SHARE};
use anyhow::{Context, Result};
use dualpi2_device::state::State;
use dualpi2_line::auto::memory;
use dualpi2_line::Config;
use dualpi2_netlink::Socket;
use dualpi2_records::Estimates;
use dualpi2_sensor::Tap;

/// Packets a second. They are then under a millisecond apart, which is the tick of TCP's timestamps.
const SAMPLE_RATE: f64 = 1500.0;

pub struct Follower {
    tap: Tap,
    reflectors: Reflectors,
    /// Those of the upload and the download, where they are followed.
    shapers: [Option<Shaper>; 2],
    line: Line,
    /// When a step last carried more than the probes.
    traffic_at: f64,
}

impl Follower {
    /// It goes on from the follower before it, or else from the last good rates.
    pub fn new(socket: &Socket, state: &State, config: &Config, now: f64) -> Result<Self> {
        let name = &state.name;
        let link = &state
            .interface
            .as_ref()
            .with_context(|| format!("{name} has gone"))?
            .link;
        let earlier = Estimates::current(name).unwrap_or_default().directions();
        let (mut directions, mut shapers) = ([None, None], [None, None]);
        for (way, device) in [&state.interface, &state.ifb].into_iter().enumerate() {
            let (direction, options) = config.directions()[way];
            let Some(bounds) = options.and_then(|options| options.auto) else {
                continue;
            };
            let shaper = device
                .as_ref()
                .and_then(|device| Shaper::find(device, link.is_ethernet, way == 0));
            let shaper = shaper.with_context(|| format!("the {direction} of {name} is not shaped; run `dualpi2-apply start {name}` first"))?;
            let (rate, is_measured) = match (earlier[way].1, memory::last_good(name)[way]) {
                (Some(estimate), _) => (estimate.capacity, estimate.is_measured),
                (None, Some(rate)) => (rate, true),
                (None, None) => (shaper.rate() / SHARE, false),
            };
            let capacity = Capacity::new(rate.max(bounds.least), is_measured);
            directions[way] = Some(Direction::new(Controller::new(bounds, capacity, now)));
            shapers[way] = Some(shaper);
        }
        let mut this = Self {
            tap: Tap::open(link.index, link.is_ethernet, SAMPLE_RATE)?,
            reflectors: Reflectors::new(&config.reflectors, name)?,
            shapers,
            line: Line::new(Hosts::new(&config.reflectors), directions, now),
            // The reflectors' round trips are best learnt before any load.
            traffic_at: now,
        };
        this.count(socket, now)?;
        Ok(this)
    }

    fn count(&mut self, socket: &Socket, now: f64) -> Result<()> {
        let directions = self.line.directions.iter_mut().flatten();
        for (shaper, direction) in self.shapers.iter_mut().flatten().zip(directions) {
            let bits = shaper.new_bits(socket)?;
            direction.add_bits(bits, now);
            // A step's probes are a few short packets, and any transfer has a long one.
            if bits > PACKET / 2.0 {
                self.traffic_at = now;
            }
        }
        Ok(())
    }

    pub fn step(&mut self, socket: &Socket, now: f64) -> Result<()> {
        self.tap.drain(|packet, age| {
            if self.line.hosts.see(packet, now - age) {
                self.reflectors.see(packet);
            }
        })?;
        self.count(socket, now)?;
        self.line.step(now);
        let rates = self.line.rates().into_iter().flatten();
        for (shaper, rate) in self.shapers.iter_mut().flatten().zip(rates) {
            shaper.set_rate(socket, rate)?;
        }
        if self.line.hosts.wants_pause(now) {
            self.reflectors.probe_all(now);
        } else if now - self.traffic_at < PATIENCE {
            self.reflectors.search(now);
            self.reflectors.probe(now);
        }
        Ok(())
    }

    pub fn estimates(&self) -> Estimates {
        let directions = self.line.directions.each_ref();
        let [upload, download] = directions.map(|it| it.as_ref().map(Direction::estimate));
        Estimates {
            upload,
            download,
            reflectors: self.reflectors.answers(),
        }
    }
}
