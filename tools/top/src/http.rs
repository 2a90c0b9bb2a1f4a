// SPDX-License-Identifier: GPL-2.0

//! Serves the metrics to one scraper at a time.

use crate::{instance::Instance, prometheus};
use anyhow::{ensure, Context, Result};
use std::io::{BufWriter, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

/// How long a client may take over its request, and over each part of the answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// A port alone is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix(':').unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or(text.parse())
        .map_err(|_| "it takes a port, or an address and port such as 192.0.2.1:9332 or [::]:9332")
}

pub fn serve(address: SocketAddr, read: impl Fn() -> Result<Vec<Instance>>) -> Result<()> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    for client in listener.incoming().flatten() {
        if let Err(error) = answer(&client, &read) {
            eprintln!("dualpi2-top: a request failed: {error:#}");
        }
    }
    Ok(())
}

fn asks_for_metrics(mut client: &TcpStream) -> Result<bool> {
    let (mut bytes, mut length, began) = ([0; 8192], 0, Instant::now());
    loop {
        let more = client.read(&mut bytes[length..])?;
        ensure!(
            more > 0 && began.elapsed() < PATIENCE,
            "it was cut short, too slow or over 8 KiB"
        );
        length += more;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..length])?.is_complete() {
            let path = request.path.and_then(|path| path.split('?').next());
            return Ok((request.method, path) == (Some("GET"), Some("/metrics")));
        }
    }
}

fn answer(client: &TcpStream, read: impl Fn() -> Result<Vec<Instance>>) -> Result<()> {
    client.set_read_timeout(Some(PATIENCE))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let mut out = BufWriter::new(client);
    if asks_for_metrics(client)? {
        let instances = read()?;
        out.write_all(b"HTTP/1.0 200 OK\r\nContent-Type: text/plain; version=0.0.4\r\n\r\n")?;
        prometheus::write(&mut out, &instances)?;
    } else {
        out.write_all(b"HTTP/1.0 404 Not Found\r\n\r\nThere is only GET /metrics.\n")?;
    }
    Ok(out.flush()?)
}
