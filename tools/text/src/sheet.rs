// SPDX-License-Identifier: GPL-2.0

//! Reads a table from CSV, so that no row is lost to a stray quote or taken for a comment unseen.

use crate::{line_at, tidy, unicode};
use anyhow::{bail, ensure, Result};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use std::str::SplitTerminator;

pub const VERSION: u32 = 1;
/// Headings are looked for in this many rows.
const PREAMBLE: usize = 100;
/// A quote that is still open after this many lines was left open.
const MAX_LINES_IN_A_ROW: usize = 100;

/// The text, and a remark if its encoding is a guess.
pub fn decode(bytes: &[u8]) -> (String, Option<String>) {
    match unicode(bytes) {
        Ok(text) => (text, None),
        Err(line) => {
            let mut detector = chardetng::EncodingDetector::new();
            detector.feed(bytes, true);
            let encoding = detector.guess(None, false);
            let remark = format!(
                "line {line} is not UTF-8; the list is read as {}, so check its names",
                encoding.name()
            );
            (tidy(&encoding.decode(bytes).0), Some(remark))
        }
    }
}

/// A heading without its case, spaces and punctuation.
pub fn plain(heading: &str) -> String {
    heading
        .to_lowercase()
        .replace(|c: char| !c.is_alphanumeric(), "")
}

/// A row that is not empty.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub line: u64,
    /// Without the space around them.
    pub cells: Vec<String>,
    /// Whether its first cell begins with `#`. A spreadsheet may have put a comment in quotes.
    pub has_comment_sign: bool,
    /// Whether a quote in it is never closed. The row then ends with its line.
    pub has_open_quote: bool,
    /// Whether the file ends in it, with no line feed.
    pub is_unterminated: bool,
}

struct Splitter {
    reader: Reader,
    separator: u8,
}

impl Splitter {
    /// The cells of some whole lines, and whether the last lacks its closing quote.
    fn split(&mut self, lines: &str) -> (Vec<String>, bool) {
        let separators = lines.bytes().filter(|&byte| byte == self.separator).count();
        let (mut bytes, mut ends) = (vec![0; lines.len() + 2], vec![0; separators + 2]);
        let (mut written, mut count, mut is_open) = (0, 0, false);
        self.reader.reset();
        // Empty input ends the file, and with it a cell that a line feed has not ended.
        for input in [lines.as_bytes(), b"\n", b""] {
            let (result, _, more, cells) =
                self.reader
                    .read_record(input, &mut bytes[written..], &mut ends[count..]);
            (written, count, is_open) = (written + more, count + cells, input.is_empty());
            if result == ReadRecordResult::Record {
                break;
            }
        }
        let mut start = 0;
        let cell = |&end: &usize| {
            let cell = &bytes[std::mem::replace(&mut start, end)..end];
            String::from_utf8_lossy(cell).trim().to_owned()
        };
        (ends[..count].iter().map(cell).collect(), is_open)
    }
}

struct Rows<'a, F> {
    splitter: Splitter,
    lines: SplitTerminator<'a, char>,
    line: u64,
    ends_with_line_feed: bool,
    is_data: F,
}

impl<F: Fn(&[String]) -> bool> Rows<'_, F> {
    /// Reads on to the end of a quoted cell, unless that would swallow a row of data.
    fn close_quote(&mut self, first: &str) -> Option<Vec<String>> {
        let (mut lines, mut joined) = (self.lines.clone(), first.to_owned());
        let first_is_whole = self.is_row(&<[_; 2]>::from(first.rsplit_once('"')?).concat());
        for count in 1..MAX_LINES_IN_A_ROW as u64 {
            let next = lines.next()?;
            joined.extend(["\n", next]);
            let after_quote = next
                .replace("\"\"", "")
                .split_once('"')
                .map(|(_, rest)| rest.trim_start_matches(' ').bytes().next());
            match after_quote {
                None if self.is_row(next) => return None,
                None => continue,
                // A closing quote comes last in its cell.
                Some(Some(byte)) if byte != self.splitter.separator => return None,
                // What follows a closing quote may look like a row, but then what precedes the opening one does not.
                Some(_) if first_is_whole && self.is_row(next) => return None,
                Some(_) => {}
            }
            if let (cells, false) = self.splitter.split(&joined) {
                (self.lines, self.line) = (lines, self.line + count);
                return Some(cells);
            }
        }
        None
    }

    fn is_row(&mut self, line: &str) -> bool {
        (self.is_data)(&self.splitter.split(line).0)
    }
}

impl<F: Fn(&[String]) -> bool> Iterator for Rows<'_, F> {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        loop {
            let text = self.lines.next()?;
            self.line += 1;
            let (line, is_commented) = (self.line, text.trim_start().starts_with('#'));
            let (mut cells, mut has_open_quote) = self.splitter.split(text);
            if cells.is_empty() {
                continue;
            }
            if has_open_quote && !is_commented {
                if let Some(whole) = self.close_quote(text) {
                    (cells, has_open_quote) = (whole, false);
                }
            }
            if cells.iter().any(|cell| !cell.is_empty()) {
                return Some(Row {
                    line,
                    has_comment_sign: cells[0].starts_with('#'),
                    is_unterminated: !self.ends_with_line_feed
                        && self.lines.clone().next().is_none(),
                    has_open_quote,
                    cells,
                });
            }
        }
    }
}

fn rows<F: Fn(&[String]) -> bool>(text: &str, separator: u8, is_data: F) -> Rows<'_, F> {
    Rows {
        splitter: Splitter {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            separator,
        },
        lines: text.split_terminator('\n'),
        line: 0,
        ends_with_line_feed: text.ends_with('\n'),
        is_data,
    }
}

/// A table's headings, and where its rows are.
pub struct Sheet<'a> {
    text: &'a str,
    separator: u8,
    pub line: u64,
    pub headings: Vec<String>,
}

impl<'a> Sheet<'a> {
    /// Finds the first row that `is_heading` knows, and with it the separator.
    pub fn find(text: &'a str, is_heading: impl Fn(&[String]) -> bool) -> Result<Option<Self>> {
        for (line, comment) in (1..).zip(text.lines().take(PREAMBLE)) {
            let words = comment.trim_start_matches('"').strip_prefix('#').map(plain);
            if let Some(Ok(version)) = words
                .as_deref()
                .and_then(|words| words.strip_prefix("version"))
                .map(str::parse::<u32>)
            {
                ensure!(version == VERSION, "line {line}: this program reads lists that say `# version {VERSION}`, or no version");
            }
        }
        if let Some(at) = text.find('\0') {
            bail!(
                "line {}: this is not text; save the list as CSV",
                line_at(text, at)
            );
        }
        Ok([b',', b';', b'\t', b'|'].into_iter().find_map(|separator| {
            let row = rows(text, separator, &is_heading)
                .filter(|row| !row.has_comment_sign)
                .take(PREAMBLE)
                .find(|row| is_heading(&row.cells))?;
            Some(Self {
                text,
                separator,
                line: row.line,
                headings: row.cells,
            })
        }))
    }

    /// Semicolons are for where the comma is the decimal mark.
    pub fn decimal_mark(&self) -> char {
        if self.separator == b';' {
            ','
        } else {
            '.'
        }
    }

    /// The rows of the table. A comment, or a line above the headings, is one only if it `is_data`.
    pub fn rows<'b>(
        &'b self,
        is_data: impl Fn(&[String]) -> bool + Copy + 'b,
    ) -> impl Iterator<Item = Row> + 'b {
        rows(self.text, self.separator, is_data).filter(move |row| {
            row.line != self.line
                && ((row.line > self.line && !row.has_comment_sign) || is_data(&row.cells))
        })
    }
}
