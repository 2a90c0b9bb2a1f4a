// SPDX-License-Identifier: GPL-2.0

//! Connections that change their congestion control at random, while `ss` reads them and the module is pulled at.

use super::random::pick;
use crate::qdisc::{batch, fresh_namespace};
use anyhow::Result;
use fastrand::Rng;
use socket2::{Domain, Socket, Type};
use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

const CONNECTIONS: u64 = 4;
const CONTROLS: [&str; 4] = ["prague", "prague", "cubic", "dctcp"];

/// Returns the bytes that have arrived.
fn converse(mut random: Rng) -> Result<u64> {
    let address: IpAddr = if random.bool() {
        Ipv4Addr::LOCALHOST.into()
    } else {
        Ipv6Addr::LOCALHOST.into()
    };
    let address = SocketAddr::new(address, 0);
    // The module may have just been unloaded.
    let choose = |socket: &Socket, random: &mut Rng| {
        drop(socket.set_tcp_congestion(pick(random, &CONTROLS).as_bytes()))
    };
    let [listener, client] =
        [(); 2].map(|()| Socket::new(Domain::for_address(address), Type::STREAM, None));
    let (listener, client) = (listener?, client?);
    [&listener, &client]
        .into_iter()
        .for_each(|socket| choose(socket, &mut random));
    listener
        .bind(&address.into())
        .and_then(|()| listener.listen(1))?;
    client.connect(&listener.local_addr()?)?;
    let (mut ends, mut bytes, mut arrived) = ([client, listener.accept()?.0], vec![0; 1 << 16], 0);
    for end in &ends {
        end.set_nonblocking(true)
            .and_then(|()| end.set_linger(Some(Duration::ZERO)))?;
    }
    for _ in 0..300 {
        let end = &mut ends[random.usize(..2)];
        match random.u8(..20) {
            0 => choose(end, &mut random),
            1..=3 => thread::sleep(Duration::from_millis(random.u64(..20))),
            4..=11 => drop(end.write(&bytes[..random.usize(1..1 << 16)])),
            _ => arrived += end.read(&mut bytes).unwrap_or(0) as u64,
        }
    }
    Ok(arrived)
}

/// Returns how many connections there were, and how many kilobytes arrived.
pub fn round(random: &mut Rng) -> Result<[u64; 2]> {
    fresh_namespace(1)?;
    std::fs::write("/proc/sys/net/ipv6/conf/lo/disable_ipv6", "0")?;
    std::fs::write(
        "/proc/sys/net/ipv4/tcp_ecn",
        pick(random, &["0", "2", "3", "3", "3"]),
    )?;
    batch("ip", "link set lo mtu 1500 up")?;
    let (delay, loss) = (random.u8(1..20), random.u8(..4));
    batch("tc", &format!("qdisc add dev lo root handle 1: netem delay {delay}ms 1ms loss {loss}%\nqdisc add dev lo parent 1:1 dualpi2 bandwidth 20mbit"))?;
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                let _ = Command::new("sh")
                    .args(["-c", "ss -ti; rmmod tcp_prague; sleep 0.2"])
                    .stdout(Stdio::null())
                    .stderr(Stdio::null())
                    .status();
            }
        });
        let connections: Vec<_> = (0..CONNECTIONS)
            .map(|_| random.fork())
            .map(|random| scope.spawn(|| converse(random)))
            .collect();
        let arrived: Result<u64> = connections
            .into_iter()
            .map(|connection| connection.join().expect("a connection panicked"))
            .sum();
        done.store(true, Relaxed);
        Ok([CONNECTIONS, arrived? / 1000])
    })
}
