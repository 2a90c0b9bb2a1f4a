// SPDX-License-Identifier: GPL-2.0

//! Receives crafted frames, and says what became of each.

use crate::frame::{checksum, ECN_NAMES, MAGIC};
use anyhow::{ensure, Context, Result};
use nix::sys::socket::{recvmsg, ControlMessageOwned, MsgFlags};
use nix::sys::time::{TimeVal, TimeValLike};
use serde_json::{json, Value};
use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

/// The capture ends when the command has, and nothing has come for this long.
const QUIET: Duration = Duration::from_millis(250);

fn describe(frame: &[u8], micros: i64) -> Option<Value> {
    let magic = frame.windows(4).position(|window| window == MAGIC)?;
    let &[headers, tag, a, b, c, d] = frame[magic + 4..].first_chunk()?;
    let ip = &frame[magic.checked_sub(headers.into())?..];
    let v6 = headers > 40;
    let (class, id) = match v6 {
        true => ((ip[0] << 4) | (ip[1] >> 4), [ip[2], ip[3]]),
        false => (ip[1], [ip[4], ip[5]]),
    };
    Some(json!({
        "tag": tag,
        "nth": u32::from_be_bytes([a, b, c, d]),
        "ecn": ECN_NAMES[usize::from(class & 3)],
        "dscp": class >> 2,
        "id": u16::from_be_bytes(id),
        "valid": if v6 { ip[0] >> 4 == 6 } else { checksum(&ip[..20]) == 0 },
        "length": frame.len(),
        "us": micros,
    }))
}

pub fn run(device: &str, command: &[String], raw: bool) -> Result<()> {
    let socket = crate::link::listen(device)?;
    let (program, arguments) = command.split_first().context("no command")?;
    ensure!(
        Command::new(program).args(arguments).status()?.success(),
        "{program} failed"
    );

    socket.set_read_timeout(Some(QUIET))?;
    let (mut buffer, mut control, mut frames) =
        (vec![0; 1 << 17], nix::cmsg_space!(TimeVal), Vec::new());
    while let Ok(message) = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut [IoSliceMut::new(&mut buffer)],
        Some(&mut control),
        MsgFlags::empty(),
    )
    .map(|message| {
        (
            message.bytes,
            message.cmsgs().ok().and_then(|mut all| all.next()),
        )
    }) {
        if let (length, Some(ControlMessageOwned::ScmTimestamp(time))) = message {
            frames.extend(match raw {
                true => Some(json!(format!("{:02x?}", &buffer[..length]))),
                false => describe(&buffer[..length], time.num_microseconds()),
            });
        }
    }
    println!("{}", Value::Array(frames));
    Ok(())
}
