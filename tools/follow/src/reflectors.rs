// SPDX-License-Identifier: GPL-2.0

//! Probes the hosts that the user has named. The tap sees the requests and the replies, and times them.

use crate::{EXPIRY, MEMORY};
use anyhow::{Context, Result};
use dualpi2_sensor::{Packet, Request, Transport};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use std::net::{IpAddr, SocketAddr};

/// Twenty probes a second among all hosts, as cake-autorate sends by default: one in two steps, even with a late timer.
const GAP: f64 = 1.5 * crate::STEP;

/// A way to ask a host.
struct Method {
    request: Request,
    socket: Socket,
    identifier: u16,
    sequence: u16,
    /// When the first probe since the last reply was sent.
    unanswered_since: Option<f64>,
    has_answered: bool,
}

fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes
        .chunks_exact(2)
        .map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]])))
        .sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    !((sum + (sum >> 16)) as u16)
}

impl Method {
    fn open(request: Request, device: Option<&str>, identifier: u16) -> Result<Self> {
        let (domain, protocol) = match request {
            Request::EchoV6 => (Domain::IPV6, Protocol::ICMPV6),
            _ => (Domain::IPV4, Protocol::ICMPV4),
        };
        let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
        socket.bind_device(device.map(str::as_bytes))?;
        socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
        Ok(Self {
            request,
            socket,
            identifier,
            sequence: 0,
            unanswered_since: None,
            has_answered: false,
        })
    }

    fn works(&self, now: f64) -> bool {
        self.has_answered && self.unanswered_since.is_none_or(|then| now - then < MEMORY)
    }

    fn send(&mut self, host: IpAddr, now: f64) {
        self.sequence = self.sequence.wrapping_add(1);
        self.unanswered_since.get_or_insert(now);
        let mut message = [
            &[self.request as u8, 0, 0, 0][..],
            &self.identifier.to_be_bytes(),
            &self.sequence.to_be_bytes(),
            &[0; 12],
        ]
        .concat();
        let sum = checksum(&message);
        message[2..4].copy_from_slice(&sum.to_be_bytes());
        // A host that cannot be reached is one that does not answer.
        let _ = self
            .socket
            .send_to(&message, &SocketAddr::new(host, 0).into());
    }
}

pub struct Reflectors {
    /// Each with its methods, the best first.
    hosts: Vec<(IpAddr, Vec<Method>)>,
    turn: usize,
    probed_at: f64,
    searched_at: f64,
}

impl Reflectors {
    /// A timestamp tells the directions apart, and only IPv4 has one. A probe is sent by the interface itself,
    /// or by the usual route, which may lead into a session or a tunnel that the interface carries.
    pub fn new(hosts: &[IpAddr], interface: &str) -> Result<Self> {
        let methods = |host: &IpAddr| {
            let requests: &[_] = if host.is_ipv4() {
                &[Request::Timestamp, Request::Echo]
            } else {
                &[Request::EchoV6]
            };
            let ways = requests
                .iter()
                .flat_map(|&request| [(request, None), (request, Some(interface))]);
            let open = |(nth, (request, device))| {
                Method::open(
                    request,
                    device,
                    (std::process::id() as u16).wrapping_add(nth),
                )
            };
            Ok((*host, (0..).zip(ways).map(open).collect::<Result<_>>()?))
        };
        let hosts = hosts.iter().map(methods).collect::<Result<_>>();
        Ok(Self {
            hosts: hosts.context("cannot open a socket for the reflectors")?,
            turn: 0,
            probed_at: f64::MIN,
            searched_at: f64::MIN,
        })
    }

    /// Notes a packet that has given a round trip.
    pub fn see(&mut self, packet: &Packet) {
        let Some(Transport::Probe(probe)) = packet.transport else {
            return;
        };
        let hosts = self
            .hosts
            .iter_mut()
            .filter(|host| host.0 == packet.addresses[0]);
        for method in hosts
            .flat_map(|host| &mut host.1)
            .filter(|it| it.identifier == probe.identifier)
        {
            (method.has_answered, method.unanswered_since) = (true, None);
        }
    }

    /// Tries every method on the hosts that have none, as often as an answer can take.
    pub fn search(&mut self, now: f64) {
        if now - self.searched_at > EXPIRY {
            self.searched_at = now;
            for (host, methods) in self
                .hosts
                .iter_mut()
                .filter(|host| !host.1.iter().any(|it| it.works(now)))
            {
                methods
                    .iter_mut()
                    .for_each(|method| method.send(*host, now));
            }
        }
    }

    /// Each host, and whether it answered when it was last probed.
    pub fn answers(&self) -> Vec<(IpAddr, bool)> {
        let answers = |methods: &[Method]| methods.iter().any(|it| it.works(self.searched_at));
        Vec::from_iter(
            self.hosts
                .iter()
                .map(|(host, methods)| (*host, answers(methods))),
        )
    }

    pub fn probe_all(&mut self, now: f64) {
        for (host, methods) in &mut self.hosts {
            let method = methods.iter_mut().find(|method| method.works(now));
            method.into_iter().for_each(|it| it.send(*host, now));
        }
    }

    /// Probes the next host that answers, if it is time.
    pub fn probe(&mut self, now: f64) {
        if now - self.probed_at < GAP {
            return;
        }
        for _ in 0..self.hosts.len() {
            self.turn = (self.turn + 1) % self.hosts.len();
            let (host, methods) = &mut self.hosts[self.turn];
            if let Some(method) = methods.iter_mut().find(|method| method.works(now)) {
                self.probed_at = now;
                return method.send(*host, now);
            }
        }
    }
}
