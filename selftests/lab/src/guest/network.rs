// SPDX-License-Identifier: GPL-2.0

//! Three private network namespaces: senders, a router, and clients.
//!
//! ```text
//! senders            router                                      clients
//!  tcp ──── tcp-in ─┐
//!  udp ──── udp-in ─┴─ [air ── air-out] ─ neck ── neck-out ─ lan ───── nic
//!  (fq)                (bursts)          (qdisc)                  (delay)
//! ```
//!
//! The router forwards, which frees each packet from its socket: a queue on the sender's own
//! device would hold TCP back instead of building up.

use crate::quantity::{Rate, Time};
use crate::scenario::Job;
use anyhow::{ensure, Context, Result};
use dualpi2_testtool::{choose_dualpi2, insert_module};
use nix::sched::{setns, unshare, CloneFlags};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::{Child, Command, Stdio};

pub const CLIENT: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
pub const UDP_SINK: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 2);
const HANDLE: &str = "10:";

/// The probe tells flows apart by this address's last byte.
pub fn sender(flow: usize) -> Ipv4Addr {
    Ipv4Addr::new(192, 0, 2, flow as u8 + 1)
}

pub struct Namespace(File);

impl Namespace {
    fn new() -> Result<Self> {
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        for (name, value) in [
            ("ipv6/conf/default/disable_ipv6", "1"),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            ("ipv4/ip_forward", "1"),
            ("ipv4/tcp_no_metrics_save", "1"),
            ("ipv4/tcp_max_tw_buckets", "0"),
            ("ipv4/tcp_rmem", "4096 67108864 67108864"),
            ("ipv4/tcp_wmem", "4096 67108864 67108864"),
            ("ipv4/tcp_notsent_lowat", "1048576"),
        ] {
            fs::write(format!("/proc/sys/net/{name}"), value)
                .with_context(|| format!("cannot set {name}"))?;
        }
        Ok(Self(File::open("/proc/thread-self/ns/net")?))
    }

    /// Makes this the namespace of new sockets and commands.
    pub fn enter(&self) -> Result<()> {
        Ok(setns(&self.0, CloneFlags::CLONE_NEWNET)?)
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    fn batch(&self, program: &str, lines: &[String]) -> Result<()> {
        self.enter()?;
        run(program, &["-batch", "-"], &lines.join("\n")).map(drop)
    }
}

fn run(program: &str, arguments: &[&str], input: &str) -> Result<Vec<u8>> {
    let mut command = Command::new(program);
    command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .with_context(|| format!("cannot run {program}"))?;
    child
        .stdin
        .take()
        .context("no input pipe")?
        .write_all(input.as_bytes())?;
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{program} {}: {}",
        arguments.join(" "),
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(output.stdout)
}

/// Puts the right one of the two `sch_dualpi2` modules in place, and the Prague sender.
fn load_modules(job: &Job) -> Result<()> {
    choose_dualpi2(job.qdisc.is_mainline())?;
    if job
        .flows()
        .any(|(_, flow)| flow.sender.name.starts_with("prague"))
        && !fs::exists("/sys/module/tcp_prague")?
    {
        insert_module("selftests/prague/tcp_prague.ko")?;
    }
    Ok(())
}

/// With one MAC address everywhere, nothing needs ARP.
fn bring_up(devices: &[&str]) -> Vec<String> {
    let up = devices.iter().map(|device| {
        format!("link set {device} address 02:00:00:00:00:01 arp off gso_max_segs 1 up")
    });
    up.chain(["link set lo up".into()]).collect()
}

fn htb_class(verb: &str, rate: Rate) -> String {
    format!("class {verb} dev neck parent 1: classid 1:1 htb rate {rate} burst 1514 cburst 1514 quantum 1514")
}

pub struct Network {
    pub senders: Namespace,
    pub router: Namespace,
    pub clients: Namespace,
}

impl Network {
    pub fn build(job: &Job) -> Result<Self> {
        load_modules(job)?;
        let network = Self {
            senders: Namespace::new()?,
            router: Namespace::new()?,
            clients: Namespace::new()?,
        };
        network.build_router(job)?;
        network.build_senders(job)?;
        network.build_clients(job)?;
        Ok(network)
    }

    fn build_router(&self, job: &Job) -> Result<()> {
        let mut ip = vec![
            format!(
                "link add tcp-in type veth peer tcp netns {}",
                self.senders.path()
            ),
            format!(
                "link add udp-in type veth peer udp netns {}",
                self.senders.path()
            ),
            format!(
                "link add lan type veth peer nic netns {}",
                self.clients.path()
            ),
            "link add air type veth peer air-out".into(),
            "link add neck type veth peer neck-out".into(),
        ];
        ip.extend(bring_up(&[
            "tcp-in", "udp-in", "lan", "air", "air-out", "neck", "neck-out",
        ]));
        ip.push("route add 192.0.2.0/24 dev tcp-in".into());
        ip.push(format!(
            "route add 198.51.100.0/24 dev {}",
            if job.burst.is_some() { "air" } else { "neck" }
        ));
        self.router.batch("ip", &ip)?;

        let mut tc = Vec::new();
        if let Some(Time(gap)) = job.burst {
            tc.push(format!(
                "qdisc add dev air root netem limit 100000 slot {}us {}us",
                gap / 2,
                gap * 3 / 2
            ));
            tc.push("qdisc add dev air-out ingress".into());
            tc.push(
                "filter add dev air-out ingress matchall action mirred egress redirect dev neck"
                    .into(),
            );
        }
        if !job.qdisc.shapes() {
            tc.extend([
                "qdisc add dev neck root handle 1: htb default 1".into(),
                htb_class("add", job.rate),
            ]);
        }
        self.router.batch("tc", &tc)?;
        self.set_qdisc("add", job, job.rate)?;

        let filters = job.flows().enumerate().filter_map(|(number, (_, flow))| {
            Some(format!("filter add dev neck parent {HANDLE} prio 1 protocol ip u32 match ip src {} classid {HANDLE}{}", sender(number), flow.class?))
        });
        self.router.batch("tc", &filters.collect::<Vec<_>>())
    }

    /// The user's words go to `tc` as arguments, and never through a batch or a shell.
    fn set_qdisc(&self, verb: &str, job: &Job, rate: Rate) -> Result<()> {
        let mut arguments = vec!["qdisc", verb, "dev", "neck", "handle", HANDLE];
        arguments.extend(if job.qdisc.shapes() {
            &["root"][..]
        } else {
            &["parent", "1:1"]
        });
        let words = job.qdisc.words(rate);
        arguments.extend(words.iter().map(String::as_str));
        self.router.enter()?;
        run("tc", &arguments, "").map(drop)
    }

    fn build_senders(&self, job: &Job) -> Result<()> {
        let mut ip = bring_up(&["tcp", "udp"]);
        ip.extend([
            "route add local 192.0.2.0/24 dev lo".into(),
            format!("route add {CLIENT} dev tcp"),
            format!("route add {UDP_SINK} dev udp"),
        ]);
        self.senders.batch("ip", &ip)?;
        // Answers whichever kind of ECN the client offers. Kernels without Accurate ECN refuse.
        let _ = fs::write("/proc/sys/net/ipv4/tcp_ecn", "5");
        let pacer = job.flows().any(|(_, flow)| flow.is_udp()).then(|| {
            "qdisc add dev udp root fq limit 1000000 flow_limit 1000000 timer_slack 0".into()
        });
        self.senders.batch("tc", pacer.as_slice())
    }

    fn build_clients(&self, job: &Job) -> Result<()> {
        let mut ip = bring_up(&["nic"]);
        ip.extend([
            format!("address add {CLIENT} dev nic"),
            "route add default dev nic".into(),
        ]);
        let rtts: BTreeSet<_> = job
            .flows()
            .map(|(_, flow)| flow.rtt.unwrap_or(job.rtt))
            .collect();
        let mut tc = vec![format!(
            "qdisc add dev nic root handle 1: prio bands {} priomap{}",
            rtts.len().max(2),
            " 0".repeat(16)
        )];
        for (band, rtt) in (1..).zip(&rtts) {
            tc.push(format!(
                "qdisc add dev nic parent 1:{band:x} netem limit 1000000 delay {rtt}"
            ));
        }
        for (number, (_, flow)) in job.flows().enumerate() {
            let band = rtts.range(..=flow.rtt.unwrap_or(job.rtt)).count();
            if band > 1 {
                tc.push(format!("filter add dev nic parent 1: prio 1 protocol ip u32 match ip dst {} classid 1:{band:x}", sender(number)));
            }
            if flow.sender.needs_ecn_route {
                ip.push(format!("route add {} dev nic features ecn", sender(number)));
            }
        }
        self.clients.batch("ip", &ip)?;
        self.clients.batch("tc", &tc)
    }

    pub fn set_rate(&self, job: &Job, rate: Rate) -> Result<()> {
        match job.qdisc.shapes() {
            true => self.set_qdisc("change", job, rate),
            false => self.router.batch("tc", &[htb_class("change", rate)]),
        }
    }

    pub fn qdisc_stats(&self) -> Result<serde_json::Value> {
        self.router.enter()?;
        let output = run("tc", &["-s", "-j", "qdisc", "show", "dev", "neck"], "")?;
        // Some qdiscs' statistics are not valid JSON in some versions of `tc`.
        let qdiscs: Vec<serde_json::Value> = serde_json::from_slice(&output).unwrap_or_default();
        Ok(qdiscs
            .into_iter()
            .find(|qdisc| qdisc["handle"] == HANDLE)
            .unwrap_or_default())
    }

    /// Captures TCP on both sides of the bottleneck until the result is dropped.
    pub fn capture(&self, folder: &str) -> Result<Vec<Capture>> {
        self.router.enter()?;
        let start = |(device, name)| {
            let mut command = Command::new("tcpdump");
            command.args([
                "-i",
                device,
                "-Q",
                "in",
                "-s",
                "64",
                "-B",
                "65536",
                "-Z",
                "root",
                "-w",
                &format!("{folder}/{name}.pcap"),
            ]);
            let mut child = command
                .stderr(Stdio::piped())
                .spawn()
                .context("cannot run tcpdump")?;
            let mut lines = BufReader::new(child.stderr.as_mut().context("no error pipe")?)
                .lines()
                .map_while(Result::ok);
            ensure!(
                lines.any(|line| line.contains("listening on")),
                "tcpdump cannot capture into {folder}"
            );
            Ok(Capture(child))
        };
        [("tcp-in", "in"), ("neck-out", "out")]
            .into_iter()
            .map(start)
            .collect()
    }
}

pub struct Capture(Child);

impl Drop for Capture {
    fn drop(&mut self) {
        let _ = nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0.id() as i32),
            nix::sys::signal::SIGTERM,
        );
        let _ = self.0.wait();
    }
}
