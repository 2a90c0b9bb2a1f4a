// SPDX-License-Identifier: GPL-2.0

//! One of our qdiscs, as a follower reads and sets it.

use anyhow::{Context, Result};
use dualpi2_core::common::units::Bytes;
use dualpi2_core::sched::limiter::Link;
use dualpi2_core::uapi::dualpi2::{BANDWIDTH, TABLE};
use dualpi2_core::uapi::options::Values;
use dualpi2_core::uapi::stats::{Counter, Group};
use dualpi2_device::state::Device;
use dualpi2_line::auto::whole_kilobits;
use dualpi2_netlink::{encode, Message, Socket};
use dualpi2_tc::Settings;

const ETHERNET_HEADER: usize = 14;

pub struct Shaper {
    /// Names it by its handle, so that no request can replace another qdisc.
    place: Message,
    link: Link,
    link_header: usize,
    /// Those of the bytes and the packets that have passed the modem's side.
    counters: [Counter; 2],
    counts: Option<[u64; 2]>,
}

impl Shaper {
    pub fn find(device: &Device, is_ethernet: bool, is_upload: bool) -> Option<Self> {
        let root = device.our_root()?;
        Some(Self {
            place: Message {
                ifindex: root.ifindex,
                handle: root.handle,
                ..Message::default()
            },
            link: Settings::from_dump(root.options()).link()?,
            link_header: if is_ethernet { ETHERNET_HEADER } else { 0 },
            counters: if is_upload {
                [Counter::ForwardedBytes, Counter::ForwardedPackets]
            } else {
                [Counter::ArrivedBytes, Counter::ArrivedPackets]
            },
            counts: None,
        })
    }

    /// In bits a second.
    pub fn rate(&self) -> f64 {
        8.0 * self.link.rate as f64
    }

    /// The bits that have taken the line since the last call, by the qdisc's own reckoning.
    pub fn new_bits(&mut self, socket: &Socket) -> Result<f64> {
        let replies = socket.request(libc::RTM_GETQDISC, libc::NLM_F_ECHO, &self.place)??;
        let qdisc = replies.first().context("the kernel did not answer")?;
        let queues = [Group::L, Group::Classic].map(|queue| qdisc.counters(queue));
        let counts = self.counters.map(|counter| {
            queues
                .iter()
                .filter_map(|queue| queue.as_ref()?.get(counter))
                .sum::<u64>()
        });
        let before = self.counts.replace(counts).unwrap_or(counts);
        let [bytes, packets] = [0, 1].map(|nth| counts[nth].saturating_sub(before[nth]));
        let Some(mean) = bytes.checked_div(packets) else {
            return Ok(0.0);
        };
        Ok(8.0
            * packets as f64
            * f64::from(
                self.link
                    .layer
                    .frame_size(Bytes(mean as u32), || self.link_header)
                    .0,
            ))
    }

    pub fn set_rate(&mut self, socket: &Socket, bits: f64) -> Result<()> {
        let (rate, mut values) = ((whole_kilobits(bits) / 8.0) as u64, Values::default());
        if rate != self.link.rate {
            values.set(&BANDWIDTH, rate as i64);
            let attributes =
                Message::attributes_for("dualpi2", &encode(|out| TABLE.write(&values, out)));
            socket.request(
                libc::RTM_NEWQDISC,
                0,
                &Message {
                    attributes,
                    ..self.place.clone()
                },
            )??;
            self.link.rate = rate;
        }
        Ok(())
    }
}
