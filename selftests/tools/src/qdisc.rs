// SPDX-License-Identifier: GPL-2.0

//! Drives qdiscs through netlink, and through `tc` and `ip`.

use anyhow::{anyhow, ensure, Context, Result};
use dualpi2_core::uapi::EXTENSION;
pub use dualpi2_netlink::encode;
use dualpi2_netlink::{Message, Refused, Socket};
use std::io::Write;
use std::process::{Command, Stdio};

/// A place for a qdisc.
pub struct Target {
    pub socket: Socket,
    pub place: Message,
}

/// Splits `KIND OPTIONS...`, and encodes the options if the qdisc is one of ours.
pub fn parse(line: &str) -> Result<(&str, Vec<u8>)> {
    let words: Vec<_> = line.split_whitespace().collect();
    let request = dualpi2_tc::Qdisc::named(words[0])
        .map(|qdisc| qdisc.parse(&words[1..]))
        .transpose()
        .map_err(|error| anyhow!(error))?;
    Ok((
        words[0],
        request.map(|request| request.encode()).unwrap_or_default(),
    ))
}

pub fn raw_attributes(words: &[String]) -> Result<Vec<u8>> {
    let attribute = |word: &String| -> Option<Vec<u8>> {
        let (number, payload) = word.trim_start_matches('x').split_once('=')?;
        let (width, value) = payload.split_once(':')?;
        let payload = value
            .parse::<i64>()
            .ok()?
            .to_le_bytes()
            .get(..width.parse().ok()?)?
            .to_vec();
        let number = number.parse().ok()?;
        Some(match word.starts_with('x') {
            true => encode(|out| out.nest(EXTENSION, |out| out.put(number, &payload))),
            false => encode(|out| out.put(number, &payload)),
        })
    };
    Ok(words
        .iter()
        .map(|word| attribute(word).with_context(|| format!("bad attribute {word}")))
        .collect::<Result<Vec<_>>>()?
        .concat())
}

impl Target {
    pub fn new(device: &str, parent: u32, handle: u32) -> Result<Self> {
        Ok(Self {
            socket: Socket::open()?,
            place: Message {
                ifindex: nix::net::if_::if_nametoindex(device)?,
                handle,
                parent,
                ..Message::default()
            },
        })
    }

    fn set(&self, flags: i32, kind: &str, options: &[u8]) -> Result<Result<(), Refused>> {
        let attributes = Message::attributes_for(kind, options);
        Ok(self
            .socket
            .request(
                libc::RTM_NEWQDISC,
                flags,
                &Message {
                    attributes,
                    ..self.place.clone()
                },
            )?
            .map(drop))
    }

    pub fn create(&self, kind: &str, options: &[u8]) -> Result<Result<(), Refused>> {
        self.set(libc::NLM_F_CREATE | libc::NLM_F_EXCL, kind, options)
    }

    pub fn change(&self, kind: &str, options: &[u8]) -> Result<Result<(), Refused>> {
        self.set(0, kind, options)
    }

    pub fn delete(&self) -> Result<Result<(), Refused>> {
        Ok(self
            .socket
            .request(libc::RTM_DELQDISC, 0, &self.place)?
            .map(drop))
    }

    pub fn show(&self) -> Result<Option<Message>> {
        Ok(self
            .socket
            .qdiscs()?
            .into_iter()
            .find(|qdisc| (qdisc.ifindex, qdisc.parent) == (self.place.ifindex, self.place.parent)))
    }
}

/// Turns a refusal into an error.
pub fn must(outcome: Result<Result<(), Refused>>) -> Result<()> {
    outcome?.map_err(|refused| anyhow!("{}: {}", refused.error, refused.message))
}

/// The length and the backlog.
pub fn held(qdisc: &Message) -> (u32, u32) {
    qdisc.held().unwrap_or((u32::MAX, u32::MAX))
}

pub fn packets_sent(qdisc: &Message) -> u32 {
    qdisc.counts().map_or(u32::MAX, |(_, packets, _)| packets)
}

/// Runs the lines through `tc` or `ip`, and returns the complaints.
pub fn try_batch(program: &str, lines: &str) -> Result<String> {
    let mut child = Command::new(program)
        .args(["-force", "-batch", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut input = child.stdin.take().context("no input pipe")?;
    let output = std::thread::scope(|scope| {
        scope.spawn(move || input.write_all(lines.as_bytes()));
        child.wait_with_output()
    })?;
    Ok(if output.status.success() {
        String::new()
    } else {
        String::from_utf8_lossy(&output.stderr).into()
    })
}

pub fn batch(program: &str, lines: &str) -> Result<()> {
    let complaints = try_batch(program, lines)?;
    ensure!(complaints.is_empty(), "{program}: {complaints:.500}");
    Ok(())
}

/// Moves this thread to a new, silent network namespace with a dummy device `d0`.
pub fn fresh_namespace(queues: usize) -> Result<()> {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET)?;
    std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?;
    batch(
        "ip",
        &format!("link add d0 numtxqueues {queues} type dummy\nlink set d0 mtu 9000 up"),
    )
}
