// SPDX-License-Identifier: GPL-2.0

//! `dualpi2-apply` after random mishaps, and with each of its steps failing in turn.

use crate::qdisc::{batch, packets_sent, try_batch};
use anyhow::{bail, ensure, Context, Result};
use dualpi2_line::{Config, Interface};
use dualpi2_netlink::{Refused, Socket};
use fastrand::Rng;
use nix::sched::{setns, unshare, CloneFlags};
use std::fmt::Display;
use std::fs::File;
use std::iter;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;
use std::time::Duration;

const NAMES: [&str; 3] = ["eth0", "wan0", "enx001122334455"];
const OPTIONS: [&str; 7] = [
    "bandwidth 8mbit gateway",
    "bandwidth 9mbit shared sparse",
    "bandwidth 19mbit bridged-ptm qprot",
    "bandwidth 92mbit raw overhead 18 ingress histogram 100ms",
    "bandwidth 5mbit aqm curvy_red scheduler tshift limit 99",
    "bandwidth 6mbit single_queue coupling_factor 1.5 memlimit 1m",
    "bandwidth 7mbit step_thresh 3p max_rtt 300ms nqb",
];
const REDIRECT: &str = "matchall action mirred egress redirect dev";

/// What happens between two runs: the program, and its lines for the interface `@`.
const MISHAPS: [(&str, &str); 15] = [
    ("ip", "link del ifb-@"),
    ("ip", "link set ifb-@ down"),
    ("ip", "link add ifb-@ up type ifb"),
    ("ip", "link add ifb-@ up type dummy"),
    ("tc", "qdisc del dev @ root"),
    ("tc", "qdisc replace dev @ root handle 7: pfifo"),
    ("tc", "qdisc change dev @ root dualpi2 target 5ms"),
    ("tc", "qdisc del dev ifb-@ root"),
    ("tc", "qdisc del dev @ ingress\nqdisc del dev @ clsact"),
    ("tc", "qdisc add dev @ clsact"),
    ("tc", "filter del dev @ ingress"),
    ("tc", "filter add dev @ ingress pref 1 matchall action ok"),
    (
        "tc",
        "filter add dev @ ingress pref 2 matchall action continue",
    ),
    (
        "tc",
        "filter add dev @ ingress pref 3 u32 match u32 0 0 action ok",
    ),
    (
        "tc",
        "filter add dev @ ingress pref 65000 u32 match u8 7 255",
    ),
];

/// A line to another namespace.
struct Line {
    name: &'static str,
    here: File,
    there: File,
    near: UdpSocket,
    far: UdpSocket,
}

fn new_namespace() -> Result<(File, UdpSocket)> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?;
    let socket = UdpSocket::bind("0.0.0.0:7")?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    Ok((File::open("/proc/thread-self/ns/net")?, socket))
}

impl Line {
    fn new() -> Result<Self> {
        let ((there, far), (here, near)) = (new_namespace()?, new_namespace()?);
        let line = Self {
            name: NAMES[0],
            here,
            there,
            near,
            far,
        };
        line.plug_in()?;
        Ok(line)
    }

    fn plug_in(&self) -> Result<()> {
        let there = format!("/proc/{}/fd/{}", std::process::id(), self.there.as_raw_fd());
        let lines = format!(
            "link add @ up numtxqueues 2 type veth peer name isp netns {there}\naddr add 192.0.2.1/24 dev @"
        );
        batch("ip", &lines.replace('@', self.name))?;
        setns(&self.there, CloneFlags::CLONE_NEWNET)?;
        batch("ip", "link set isp up\naddr add 192.0.2.2/24 dev isp")?;
        Ok(setns(&self.here, CloneFlags::CLONE_NEWNET)?)
    }

    fn carries_both_ways(&self) -> bool {
        let carries = |from: &UdpSocket, to: &UdpSocket, address| {
            // An earlier call's probe may have waited for ARP, and proves nothing of the line now.
            let (probe, mut received) = (fastrand::u64(..).to_ne_bytes(), [0; 8]);
            let mut arrives = || {
                iter::from_fn(|| to.recv(&mut received).ok().map(|_| received))
                    .any(|payload| payload == probe)
            };
            (0..4).any(|_| from.send_to(&probe, address).is_ok() && arrives())
        };
        carries(&self.far, &self.near, "192.0.2.1:7")
            && carries(&self.near, &self.far, "192.0.2.2:7")
    }

    fn suffer(&mut self, random: &mut Rng) -> Result<()> {
        let old = self.name;
        match random.usize(..MISHAPS.len() + 4).checked_sub(MISHAPS.len()) {
            Some(0) => {
                self.name = NAMES[random.usize(..NAMES.len())];
                let lines = format!("link set {old} down\nlink set {old} name {} up", self.name);
                batch("ip", &lines)
            }
            Some(1) => batch("ip", &format!("link del {old}")).and_then(|()| self.plug_in()),
            // As version 1.0.0 left it.
            Some(2) => {
                try_batch("ip", &format!("link add ifb-{old} up type ifb"))?;
                let lines = "qdisc add dev @ root handle d2b: dualpi2 bandwidth 3mbit\n\
                     qdisc add dev ifb-@ root handle d2a: dualpi2 bandwidth 4mbit\n\
                     qdisc add dev @ ingress";
                if try_batch("tc", &lines.replace('@', old))?.is_empty() {
                    let filter = format!("filter add dev @ ingress pref 65000 {REDIRECT} ifb-@");
                    batch("tc", &filter.replace('@', old))?;
                }
                Ok(())
            }
            _ => {
                let (program, lines) = MISHAPS[random.usize(..MISHAPS.len())];
                try_batch(program, &lines.replace('@', old)).map(drop)
            }
        }
    }

    /// The links, qdiscs and filters, without the numbers that the kernel hands out.
    fn state(&self) -> Result<Vec<String>> {
        let script = format!(
            "ip -br link | cut -d' ' -f1; ip -br link show up | cut -d' ' -f1; tc qdisc show; \
             tc filter show dev {} ingress | grep -v index",
            self.name
        );
        let output = Command::new("sh").args(["-c", &script]).output()?.stdout;
        let output = String::from_utf8(output)?;
        let mut lines: Vec<_> = output.lines().map(String::from).collect();
        lines.sort();
        Ok(lines)
    }
}

fn configuration(random: &mut Rng) -> Result<Option<Config>> {
    let directions = random.u8(..6);
    let mut text = String::from("version = 1\n");
    for (name, absent) in [("upload", 1), ("download", 2)] {
        if directions != absent {
            text += &format!("{name} = {:?}\n", OPTIONS[random.usize(..OPTIONS.len())]);
        }
    }
    (directions != 0)
        .then(|| Config::parse(text.as_bytes()))
        .transpose()
}

/// The packets that our qdiscs on IFBs have sent.
fn downloaded() -> Result<u64> {
    let socket = Socket::open()?;
    let mut packets = 0;
    for qdisc in socket.qdiscs()? {
        let link = socket.link_at(qdisc.ifindex)?;
        if qdisc.kind() == "dualpi2" && link.is_some_and(|link| link.kind == "ifb") {
            packets += u64::from(packets_sent(&qdisc));
        }
    }
    Ok(packets)
}

/// Returns whether it was applied in the end.
fn apply(line: &Line, name: &str, config: Option<&Config>) -> Result<bool> {
    let interface = Interface::new(name)?;
    let (mut before, carried) = (line.state()?, line.carries_both_ways());
    for failing in 1.. {
        let mut steps = 0;
        let outcome = interface.apply(config, |_| {
            steps += 1;
            ensure!(steps != failing, "as planned");
            Ok(())
        });
        let Err(error) = outcome.map_err(|error| format!("{error:#}")) else {
            break;
        };
        let after = line.state()?;
        // A redirect to a deleted device cannot be put back.
        let was_dead = before.iter().any(|line| line.contains("device *"));
        ensure!(
            was_dead || after == before,
            "{error}\n{before:#?}\n{after:#?}"
        );
        ensure!(!carried || line.carries_both_ways(), "cut off by: {error}");
        before = after;
        if !error.ends_with("as planned") {
            ensure!(
                error.contains('`') || error.contains("there is no interface"),
                "no remedy: {error}"
            );
            return Ok(false);
        }
    }
    if name != line.name {
        ensure!(!carried || line.carries_both_ways(), "another was cut off");
        return Ok(true);
    }
    let sent = downloaded()?;
    ensure!(line.carries_both_ways(), "cut off: {:#?}", line.state()?);
    let state = line.state()?;
    let has = |text: &str| state.iter().any(|line| line.contains(text));
    let has_upload = ["d2a", "d2b", "d2c"].map(|handle| has(&format!("{handle}: dev {name} ")));
    let wanted = config.map_or([false; 2], |it| it.directions().map(|way| way.1.is_some()));
    if wanted != [has_upload.contains(&true), downloaded()? > sent] {
        bail!("upload and download should be shaped {wanted:?}: {state:#?}");
    }
    Ok(true)
}

/// Two runs at once, with their steps slowed down, must end as one after the other would.
fn race(name: &str, config: Option<&Config>) -> Result<()> {
    let run = || {
        let slowly = |_: &dyn Display| {
            thread::sleep(Duration::from_millis(2));
            Ok(())
        };
        Interface::new(name)?.apply(config, slowly).map(drop)
    };
    let [one, other] = thread::scope(|scope| {
        [scope.spawn(run), scope.spawn(run)].map(|run| run.join().expect("a run panicked"))
    });
    ensure!(
        one.is_ok() == other.is_ok(),
        "two runs at once: {one:?} and {other:?}"
    );
    ensure!(
        one.is_err() || Interface::new(name)?.steps_left(config)?.is_empty(),
        "two runs at once undid each other"
    );
    Ok(())
}

/// A module of another version refuses options that it lacks, and the line must be shaped all the same.
fn with_an_older_module() -> Result<()> {
    let (line, mut refusals) = (Line::new()?, 0..2);
    let config = Config::parse(b"version = 1\ndownload = 'bandwidth 8mbit ingress gateway'")?;
    let shortfalls = Interface::new(line.name)?.apply(Some(&config), |step| {
        if step.to_string().starts_with("set dualpi2") && refusals.next().is_some() {
            bail!(Refused {
                error: std::io::Error::from_raw_os_error(libc::EINVAL),
                message: String::new()
            });
        }
        Ok(())
    })?;
    ensure!(
        shortfalls.concat().contains("older than this program"),
        "{shortfalls:?}"
    );
    ensure!(
        line.state()?.concat().contains("8Mbit") && line.carries_both_ways() && downloaded()? > 0,
        "it is not shaped"
    );
    Ok(())
}

/// Returns how many runs were applied, and how many refused.
pub fn round(random: &mut Rng) -> Result<[u64; 2]> {
    with_an_older_module()?;
    let mut line = Line::new()?;
    let mut counts = [0; 2];
    for turn in 0..8 {
        for _ in 0..random.usize(..3) {
            line.suffer(random)?;
        }
        let name = match random.u8(..6) {
            0 => NAMES[random.usize(..NAMES.len())],
            _ => line.name,
        };
        if random.u8(..3) == 0 {
            race(name, configuration(random)?.as_ref())?;
        }
        let applied = apply(&line, name, configuration(random)?.as_ref());
        counts[usize::from(!applied.with_context(|| format!("in turn {turn}"))?)] += 1;
    }
    Ok(counts)
}
