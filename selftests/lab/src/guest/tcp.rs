// SPDX-License-Identifier: GPL-2.0

//! Both ends of every TCP connection, in one loop.
//!
//! Waking user space is what costs time in the guest. So senders hand over megabytes without
//! copying, and clients wake only for a megabyte, which they discard unread.

use super::network::{Ends, Network};
use super::now;
use crate::flow::Flow;
use crate::quantity::Rate;
use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::errno::Errno;
use nix::sys::sendfile::sendfile;
use socket2::{Domain, Socket, Type};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddrV4;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Duration;

const CHUNK: usize = 1 << 20;

/// A finished web transfer.
pub struct Transfer {
    pub flow: usize,
    pub bytes: u64,
    pub began: u64,
    pub nanos: u64,
}

struct Source<'a> {
    number: usize,
    flow: &'a Flow,
    requests_per_second: Option<f64>,
    /// When to connect next, and when to stop.
    span: Range<u64>,
    random: fastrand::Rng,
}

enum Role {
    Listener,
    Sender { left: u64 },
    Client { began: u64, received: u64 },
}

struct Endpoint {
    socket: Socket,
    source: usize,
    role: Role,
}

pub struct Engine<'a> {
    network: &'a Network,
    poll: Poll,
    sources: Vec<Source<'a>>,
    endpoints: HashMap<Token, Endpoint>,
    zeroes: File,
    sink: Vec<MaybeUninit<u8>>,
    pub transfers: Vec<Transfer>,
}

/// The congestion control is set before connecting, or it would not negotiate its ECN.
fn open(flow: &Flow) -> Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    let name = flow.sender.congestion.unwrap_or_default();
    socket
        .set_tcp_congestion(name.as_bytes())
        .with_context(|| format!("this kernel has no congestion control {name:?}"))?;
    socket.set_tos_v4(u32::from(flow.dscp) << 2)?;
    Ok(socket)
}

/// Pareto with shape 0.9, from 1 KB and cut off at 1 MB.
fn web_size(random: &mut fastrand::Rng) -> u64 {
    (1000.0 * (1.0 - random.f64()).powf(-1.0 / 0.9)).min(1e6) as u64
}

impl<'a> Engine<'a> {
    pub fn new(network: &'a Network) -> Result<Self> {
        let mut zeroes = tempfile::tempfile()?;
        io::copy(
            &mut io::Read::take(io::repeat(0), CHUNK as u64),
            &mut zeroes,
        )?;
        let sink = vec![MaybeUninit::uninit(); 16 * CHUNK];
        Ok(Self {
            network,
            poll: Poll::new()?,
            sources: Vec::new(),
            endpoints: HashMap::new(),
            zeroes,
            sink,
            transfers: Vec::new(),
        })
    }

    pub fn add(
        &mut self,
        number: usize,
        flow: &'a Flow,
        link: Rate,
        span: Range<u64>,
        random: fastrand::Rng,
    ) -> Result<()> {
        self.network.senders.enter()?;
        let listener = open(flow)?;
        listener.bind(&Ends::of(number, flow).sender.into())?;
        listener.listen(4096)?;
        self.watch(listener, self.sources.len(), Role::Listener)?;
        self.sources.push(Source {
            number,
            flow,
            requests_per_second: flow.web.map(|web| web.on(link)),
            span,
            random,
        });
        Ok(())
    }

    fn watch(&mut self, socket: Socket, source: usize, role: Role) -> Result<()> {
        let token = Token(socket.as_raw_fd() as usize);
        let interest = if matches!(role, Role::Sender { .. }) {
            Interest::WRITABLE
        } else {
            Interest::READABLE
        };
        self.poll
            .registry()
            .register(&mut SourceFd(&socket.as_raw_fd()), token, interest)?;
        self.endpoints.insert(
            token,
            Endpoint {
                socket,
                source,
                role,
            },
        );
        Ok(())
    }

    pub fn run_until(&mut self, deadline: u64) -> Result<()> {
        self.network.clients.enter()?;
        let mut events = Events::with_capacity(256);
        loop {
            let now = now();
            if now >= deadline {
                return Ok(());
            }
            let mut wake = deadline;
            for index in 0..self.sources.len() {
                wake = wake.min(self.tend(index, now)?);
            }
            self.poll.poll(
                &mut events,
                Some(Duration::from_nanos(wake.saturating_sub(now))),
            )?;
            events
                .iter()
                .try_for_each(|event| self.serve(event.token()))?;
        }
    }

    /// Starts or stops what is due, and returns when the source next needs that.
    fn tend(&mut self, index: usize, now: u64) -> Result<u64> {
        let source = &mut self.sources[index];
        if now >= source.span.end {
            source.span = u64::MAX..u64::MAX;
            self.endpoints.retain(|_, endpoint| {
                endpoint.source != index
                    || endpoint.socket.set_linger(Some(Duration::ZERO)).is_err()
            });
        } else if now >= source.span.start {
            let gap = source
                .requests_per_second
                .map(|rate| (-(1.0 - source.random.f64()).ln() / rate * 1e9) as u64);
            source.span.start = gap.map_or(u64::MAX, |gap| source.span.start + gap);
            let (number, flow) = (source.number, source.flow);
            for _ in 0..flow.connections {
                self.watch(
                    connect(self.network, number, flow)?,
                    index,
                    Role::Client {
                        began: now,
                        received: 0,
                    },
                )?;
            }
        }
        let span = &self.sources[index].span;
        Ok(span.start.min(span.end))
    }

    fn serve(&mut self, token: Token) -> Result<()> {
        let Some(Endpoint {
            socket,
            source: index,
            role,
        }) = self.endpoints.get_mut(&token)
        else {
            return Ok(());
        };
        let (index, source) = (*index, &mut self.sources[*index]);
        let finished = match role {
            Role::Listener => {
                let accepted = std::iter::from_fn(|| {
                    socket
                        .accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
                        .ok()
                });
                let size = |source: &mut Source| {
                    source
                        .flow
                        .web
                        .map_or(u64::MAX, |_| web_size(&mut source.random))
                };
                let senders: Vec<_> = accepted.map(|(socket, _)| (socket, size(source))).collect();
                return senders.into_iter().try_for_each(|(socket, left)| {
                    self.watch(socket, index, Role::Sender { left })
                });
            }
            Role::Sender { left } => loop {
                match sendfile(
                    &*socket,
                    &self.zeroes,
                    Some(&mut 0),
                    (*left).min(CHUNK as u64) as usize,
                ) {
                    Ok(sent) if sent as u64 == *left => break true,
                    Ok(sent) => *left -= sent as u64,
                    Err(error) => break error != Errno::EAGAIN,
                }
            },
            Role::Client { began, received } => loop {
                match socket.recv_with_flags(&mut self.sink, libc::MSG_TRUNC) {
                    Ok(0) => {
                        self.transfers.push(Transfer {
                            flow: source.number,
                            bytes: *received,
                            began: *began,
                            nanos: now() - *began,
                        });
                        break true;
                    }
                    Ok(bytes) => *received += bytes as u64,
                    Err(error) => break error.kind() != io::ErrorKind::WouldBlock,
                }
            },
        };
        if finished {
            self.endpoints.remove(&token);
        }
        Ok(())
    }
}

fn connect(network: &Network, number: usize, flow: &Flow) -> Result<Socket> {
    let (socket, ends) = (open(flow)?, Ends::of(number, flow));
    socket.bind(&SocketAddrV4::new(ends.client, 0).into())?;
    nix::sys::socket::setsockopt(&socket, low_water::RcvLowat, &CHUNK)?;
    match socket.connect(&network.reaching(ends.sender).into()) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
            Err(error).context("cannot connect")
        }
        _ => Ok(socket),
    }
}

mod low_water {
    use nix::{setsockopt_impl, sockopt_impl};

    sockopt_impl!(
        RcvLowat,
        SetOnly,
        libc::SOL_SOCKET,
        libc::SO_RCVLOWAT,
        usize
    );
}
