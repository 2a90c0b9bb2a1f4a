// SPDX-License-Identifier: GPL-2.0

//! Serves the metrics. Each client has a thread, so that none waits for another.

use crate::prometheus::{self, Form};
use crate::snapshot::Snapshot;
use anyhow::{ensure, Context, Result};
use dualpi2_records::tell;
use std::collections::VecDeque;
use std::io::{BufWriter, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// How long a client may take over its request, and over each part of the answer.
const PATIENCE: Duration = Duration::from_secs(10);
const MOST_ASKING: usize = 256;
/// Each of these can hold a snapshot of its own.
const MOST_ANSWERED: usize = 8;

/// A port alone is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.strip_prefix(':').unwrap_or(text).parse::<u16>();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or(text.parse())
        .map_err(|_| "it takes a port, or an address and port such as 192.0.2.1:9332 or [::]:9332")
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The clients that are at one stage. When it is full, the one that came first is cut off.
struct Stage {
    clients: Mutex<VecDeque<Arc<TcpStream>>>,
    most: usize,
}

impl Stage {
    fn new(most: usize) -> Self {
        Self {
            clients: Mutex::default(),
            most,
        }
    }

    fn pass<T>(&self, client: &Arc<TcpStream>, work: impl FnOnce() -> T) -> T {
        let mut clients = locked(&self.clients);
        clients.push_back(client.clone());
        if clients.len() > self.most {
            clients
                .pop_front()
                .map(|first| first.shutdown(Shutdown::Both));
        }
        drop(clients);
        let outcome = work();
        locked(&self.clients).retain(|other| !Arc::ptr_eq(other, client));
        outcome
    }
}

struct Server<R> {
    asking: Stage,
    answered: Stage,
    read: R,
    /// Held while the kernel is read, so that a crowd of clients does not crowd it too.
    reading: Mutex<()>,
}

pub fn serve(
    address: SocketAddr,
    form: Form,
    read: impl Fn() -> Result<Snapshot> + Sync,
) -> Result<()> {
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    let server = &Server {
        asking: Stage::new(MOST_ASKING),
        answered: Stage::new(MOST_ANSWERED),
        read,
        reading: Mutex::new(()),
    };
    let complain = |error: anyhow::Error| tell(format!("dualpi2-top: a request failed: {error:#}"));
    thread::scope(|scope| {
        for client in listener.incoming().flatten() {
            let answer = move || {
                server
                    .answer(&Arc::new(client), form)
                    .unwrap_or_else(complain)
            };
            if let Err(error) = thread::Builder::new().spawn_scoped(scope, answer) {
                complain(error.into());
            }
        }
    });
    Ok(())
}

/// The path of a request, if it is a GET.
fn requested_path(mut client: &TcpStream) -> Result<Option<String>> {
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
            return Ok(request
                .path
                .filter(|_| request.method == Some("GET"))
                .map(String::from));
        }
    }
}

impl<R: Fn() -> Result<Snapshot>> Server<R> {
    fn answer(&self, client: &Arc<TcpStream>, form: Form) -> Result<()> {
        client.set_read_timeout(Some(PATIENCE))?;
        client.set_write_timeout(Some(PATIENCE))?;
        let target = self
            .asking
            .pass(client, || requested_path(client))?
            .unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let mut out = BufWriter::with_capacity(1 << 16, &**client);
        if path != "/metrics" {
            out.write_all(b"HTTP/1.0 404 Not Found\r\n\r\nThere is only GET /metrics.\n")?;
            return Ok(out.flush()?);
        }
        let is_brief = query
            .split('&')
            .any(|pair| pair.split('=').next() == Some("brief"));
        self.answered.pass(client, || {
            let reading = locked(&self.reading);
            // This fails for a client that has been cut off meanwhile, which then costs no reading.
            (&**client).write_all(b"HTTP/1.0 ")?;
            let snapshot = (self.read)()?;
            drop(reading);
            out.write_all(b"200 OK\r\nContent-Type: text/plain; version=0.0.4\r\n\r\n")?;
            Ok(prometheus::write(
                &mut out,
                &snapshot,
                if is_brief { Form::Brief } else { form },
            )?)
        })
    }
}
