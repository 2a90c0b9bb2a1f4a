// SPDX-License-Identifier: GPL-2.0

//! Reads the files that users write, however they were saved.

#![forbid(unsafe_code)]

mod document;
#[cfg(feature = "sheet")]
pub mod sheet;

pub use document::Document;

use anyhow::{ensure, Result};
use encoding_rs::{UTF_16BE, UTF_16LE, UTF_8};
use std::fs::File;
use std::io::Read;
use std::path::Path;

pub fn read_up_to(path: &Path, mebibytes: u64) -> Result<Vec<u8>> {
    read_all(File::open(path)?, mebibytes)
}

pub fn read_all(source: impl Read, mebibytes: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take((mebibytes << 20) + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= mebibytes << 20,
        "it is larger than {mebibytes} MiB"
    );
    Ok(bytes)
}

/// Decodes Unicode. The error is the line of the first bytes that are none.
pub fn unicode(bytes: &[u8]) -> Result<String, usize> {
    // RFC 4627's rule, for UTF-16 as iconv writes it. A byte-order mark overrides this.
    let unmarked = match bytes {
        [0, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, _, is_malformed) = unmarked.decode(bytes);
    let text = tidy(&text);
    match is_malformed {
        true => Err(line_at(&text, text.find('\u{fffd}').unwrap_or(0))),
        false => Ok(text),
    }
}

/// The text with each line ended by a line feed alone.
fn tidy(text: &str) -> String {
    // DOS ends a file with 0x1a.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn line_at(text: &str, offset: usize) -> usize {
    let before = text.bytes().take(offset);
    before.filter(|&byte| byte == b'\n').count() + 1
}

#[cfg(test)]
mod tests {
    use super::unicode;

    #[test]
    fn unicode_is_read_in_each_form_and_a_fault_gets_its_line() {
        for text in ["a\r\né😀", "\u{feff}a\r\né😀"] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            let forms: [Vec<u8>; 3] = [
                text.into(),
                utf16(u16::to_be_bytes),
                utf16(u16::to_le_bytes),
            ];
            for bytes in forms {
                assert_eq!(unicode(&bytes).as_deref(), Ok("a\né😀"));
                for cut in [1, 2] {
                    assert_eq!(unicode(&bytes[..bytes.len() - cut]), Err(2));
                }
            }
        }
    }
}
