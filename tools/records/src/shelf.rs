// SPDX-License-Identifier: GPL-2.0

//! Records by cookie, of which one can be read or changed without the rest.
//!
//! Most lie in one sorted file, which is searched by bisection. One that is changed by itself gets a
//! file of its own, which takes its place. Each line is a cookie in hexadecimal, a tab and JSON.

use crate::replace;
use anyhow::Result;
use serde::{de::DeserializeOwned, Serialize};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

/// It sorts before any cookie.
const HEADING: &str = "# version 1\n";

pub struct Shelf(PathBuf);

fn cookie_of(line: &[u8]) -> Option<i64> {
    i64::from_str_radix(std::str::from_utf8(line.get(..16)?).ok()?, 16).ok()
}

fn parse<T: DeserializeOwned>(line: &[u8]) -> Option<(i64, T)> {
    Some((cookie_of(line)?, serde_json::from_slice(&line[16..]).ok()?))
}

fn read<T: DeserializeOwned>(file: &Path) -> impl Iterator<Item = (i64, T)> + use<T> {
    let lines = File::open(file)
        .into_iter()
        .flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok));
    lines.filter_map(|line| parse(&line))
}

fn write<'a, T: Serialize + 'a>(
    file: &Path,
    records: impl IntoIterator<Item = (i64, &'a T)>,
) -> Result<()> {
    replace(file, |out| {
        out.write_all(HEADING.as_bytes())?;
        for (cookie, record) in records {
            write!(out, "{cookie:016x}\t")?;
            serde_json::to_writer(&mut *out, record)?;
            writeln!(out)?;
        }
        Ok(())
    })
}

impl Shelf {
    pub fn new(folder: PathBuf) -> Self {
        Self(folder)
    }

    fn sorted_file(&self) -> PathBuf {
        self.0.join("sorted")
    }

    fn single_file(&self, cookie: i64) -> PathBuf {
        self.0.join(format!("{cookie:016x}"))
    }

    /// The records of the sorted file.
    pub fn sorted<T: DeserializeOwned>(&self) -> impl Iterator<Item = (i64, T)> + use<T> {
        read(&self.sorted_file())
    }

    /// Those that have files of their own.
    pub fn singles<T: DeserializeOwned>(&self) -> impl Iterator<Item = (i64, T)> + use<T> {
        let files = fs::read_dir(&self.0).into_iter().flatten().flatten();
        files
            .filter(|file| file.file_name().len() == 16)
            .flat_map(|file| read(&file.path()))
    }

    /// Both, in such an order that the later of two with one cookie counts.
    pub fn all<T: DeserializeOwned>(&self) -> impl Iterator<Item = (i64, T)> + use<T> {
        self.sorted().chain(self.singles())
    }

    /// A record of the sorted file.
    pub fn find_sorted<T: DeserializeOwned>(&self, cookie: i64) -> Option<T> {
        let mut file = BufReader::with_capacity(1024, File::open(self.sorted_file()).ok()?);
        let (mut low, mut high, mut line) = (0, file.seek(SeekFrom::End(0)).ok()?, Vec::new());
        while low < high {
            // The first whole line after the middle.
            let middle = low.midpoint(high);
            file.seek(SeekFrom::Start(middle)).ok()?;
            file.skip_until(b'\n').ok()?;
            line.clear();
            file.read_until(b'\n', &mut line).ok()?;
            match cookie_of(&line) {
                Some(found) if found == cookie => return Some(parse(&line)?.1),
                Some(found) if found < cookie => low = middle + 1,
                _ => high = middle,
            }
        }
        None
    }

    /// The record that counts.
    pub fn find<T: DeserializeOwned>(&self, cookie: i64) -> Option<T> {
        let single = read(&self.single_file(cookie)).next();
        single
            .map(|(_, record)| record)
            .or_else(|| self.find_sorted(cookie))
    }

    pub fn put_single(&self, cookie: i64, record: &impl Serialize) -> Result<()> {
        write(&self.single_file(cookie), [(cookie, record)])
    }

    pub fn remove_single(&self, cookie: i64) {
        let _ = fs::remove_file(self.single_file(cookie));
    }

    /// Replaces the sorted file.
    pub fn put_sorted<'a, T: Serialize + 'a>(
        &self,
        records: impl Iterator<Item = (i64, &'a T)>,
    ) -> Result<()> {
        let mut records: Vec<_> = records.collect();
        records.sort_unstable_by_key(|record| record.0);
        write(&self.sorted_file(), records)
    }

    pub fn remove_sorted(&self) {
        let _ = fs::remove_file(self.sorted_file());
    }
}

#[test]
fn each_record_is_found_and_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let shelf = Shelf::new(folder.path().into());
    for count in [0, 1, 2, 3, 200] {
        let texts: Vec<_> = (0..count)
            .map(|nth| "a\n\t".repeat(nth * nth % 700))
            .collect();
        shelf.put_sorted((1..).step_by(2).zip(&texts)).unwrap();
        for cookie in 0..2 * count + 2 {
            let expected = texts.get(cookie / 2).filter(|_| cookie % 2 == 1);
            assert_eq!(shelf.find::<String>(cookie as i64).as_ref(), expected);
        }
    }
    shelf.put_single(3, &"own").unwrap();
    assert_eq!(shelf.find::<String>(3).unwrap(), "own");
    assert_eq!(shelf.all::<String>().last(), Some((3, "own".into())));
}
