// SPDX-License-Identifier: GPL-2.0

//! The list of subscribers: our own columns, or those of LibreQoS's `ShapedDevices.csv`.

use super::places::MAX_SUBSCRIBERS;
use super::sheet::{self, plain, Sheet};
use super::{rate, Finder, Plans};
use anyhow::{bail, ensure, Context, Result};
use csv::StringRecord;
use dualpi2_tc::units::show_rate;
use std::collections::hash_map::{Entry, HashMap};
use std::fmt;

pub const MAX_ROWS: usize = 1_000_000;
const MAX_MISTAKES: usize = 1000;
/// The longest identifier or name, in bytes.
const MAX_TEXT: usize = 255;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Id,
    Name,
    Down,
    Up,
    Addresses,
    Vlan,
    InnerVlan,
    Session,
    Plan,
}

impl Column {
    fn headed(heading: &str) -> Option<Self> {
        Some(match plain(heading).as_str() {
            "id" | "circuitid" => Self::Id,
            "name" | "circuitname" => Self::Name,
            "down" | "downmbps" | "downloadmaxmbps" => Self::Down,
            "up" | "upmbps" | "uploadmaxmbps" => Self::Up,
            "ipv4" | "ipv6" => Self::Addresses,
            "vlan" => Self::Vlan,
            "innervlan" => Self::InnerVlan,
            "pppoe" | "pppoesession" => Self::Session,
            "plan" => Self::Plan,
            _ => return None,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Subscriber {
    pub id: String,
    pub name: String,
    /// Bits a second, by [`Direction`](super::Direction).
    pub rates: [u64; 2],
    /// In lower case, or empty.
    pub plan: String,
    pub finders: Vec<Finder>,
}

impl fmt::Display for Subscriber {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [down, up] = self.rates.map(show_rate);
        write!(out, "{:?} {:?}: down {down}, up {up}", self.id, self.name)?;
        if !self.plan.is_empty() {
            write!(out, ", plan {:?}", self.plan)?;
        }
        self.finders
            .iter()
            .try_for_each(|finder| write!(out, ", {finder}"))
    }
}

#[derive(Debug)]
pub struct List {
    pub subscribers: Vec<Subscriber>,
    /// What is left out, and is no mistake.
    pub remarks: Vec<String>,
}

/// Gathers rows into subscribers, and mistakes by their lines.
struct Reader<'a> {
    columns: Vec<Option<Column>>,
    decimal: char,
    plans: &'a Plans,
    /// Each with its first line.
    subscribers: Vec<(u64, Subscriber)>,
    by_id: HashMap<String, usize>,
    /// Each with its line and its subscriber.
    finders: Vec<(Finder, u64, usize)>,
    mistakes: Vec<(u64, String)>,
}

fn number(text: &str, what: &str, most: u16) -> Result<u16, String> {
    // A spreadsheet may have given it decimals, or grouped its digits. In a VLAN that could
    // be meant as a pair of tags.
    let whole = match text.split_once(|c: char| ".,'".contains(c) || c.is_whitespace()) {
        Some((whole, "0" | "00")) => whole.into(),
        Some((thousands, rest)) if most > 9999 && rest.len() == 3 => [thousands, rest].concat(),
        _ => text.to_owned(),
    };
    let parsed = match whole.to_lowercase().strip_prefix("0x") {
        Some(hexadecimal) => u16::from_str_radix(hexadecimal, 16),
        None => whole.parse(),
    };
    let number = parsed.ok().filter(|number| (1..=most).contains(number));
    number.ok_or(format!("{text:?} is not a {what} from 1 to {most}"))
}

impl Reader<'_> {
    fn cells<'r>(&self, row: &'r StringRecord, wanted: Column) -> Vec<&'r str> {
        let cells = row
            .iter()
            .zip(&self.columns)
            .filter(|(cell, column)| **column == Some(wanted) && !cell.is_empty());
        cells.map(|(cell, _)| cell).collect()
    }

    fn cell<'r>(&self, row: &'r StringRecord, wanted: Column) -> Option<&'r str> {
        self.cells(row, wanted).first().copied()
    }

    fn finders(&self, row: &StringRecord) -> Vec<Result<Finder, String>> {
        let tag = |column| {
            self.cell(row, column)
                .map(|text| number(text, "VLAN", 4094))
        };
        let vlan = match (tag(Column::Vlan), tag(Column::InnerVlan)) {
            (None, None) => None,
            (None, Some(_)) => Some(Err("an inner VLAN needs a VLAN".into())),
            (Some(only), None) => Some(only.map(Finder::Vlan)),
            (Some(outer), Some(inner)) => {
                Some(outer.and_then(|outer| Ok(Finder::VlanPair(outer, inner?))))
            }
        };
        let session = self
            .cell(row, Column::Session)
            .map(|text| number(text, "PPPoE session", 0xfffe).map(Finder::Session));
        let lists = self.cells(row, Column::Addresses).into_iter();
        let addresses =
            lists.flat_map(|list| list.split(|c: char| c.is_whitespace() || ",;".contains(c)));
        let prefixes = addresses
            .filter(|text| !text.is_empty())
            .map(Finder::prefix);
        prefixes.chain(vlan).chain(session).collect()
    }

    fn take(&mut self, line: u64, row: &StringRecord) {
        let mut causes = Vec::new();
        if row
            .iter()
            .skip(self.columns.len())
            .any(|cell| !cell.is_empty())
        {
            causes.push("it has more cells than there are headings; put a list in quotes".into());
        }
        let [id, name, plan] = [Column::Id, Column::Name, Column::Plan]
            .map(|column| self.cell(row, column).unwrap_or_default());
        let plan = plan.to_lowercase();
        if id.is_empty() {
            causes.push("it has no identifier".into());
        } else if id.len().max(name.len()) > MAX_TEXT {
            causes.push(format!(
                "an identifier or a name may have {MAX_TEXT} bytes; is a quote left open?"
            ));
        }
        if !self.plans.has(&plan) {
            causes.push(format!("the interface's file has no plan {plan:?}"));
        }
        let rates = [Column::Down, Column::Up].map(|column| {
            self.cell(row, column)
                .map(|text| rate::parse(text, self.decimal))
        });
        let finders = self.finders(row);

        let is_first = !self.by_id.contains_key(id);
        let index = match self.by_id.entry(id.into()) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let (id, name, plan) = (id.into(), name.into(), plan.clone());
                self.subscribers.push((
                    line,
                    Subscriber {
                        id,
                        name,
                        plan,
                        ..Subscriber::default()
                    },
                ));
                *new.insert(self.subscribers.len() - 1)
            }
        };
        let (first, subscriber) = &mut self.subscribers[index];
        let mut differs = !plan.is_empty() && plan != subscriber.plan;
        for ((rate, kept), way) in rates
            .into_iter()
            .zip(&mut subscriber.rates)
            .zip(["down", "up"])
        {
            match rate {
                Some(Ok(rate)) if is_first => *kept = rate,
                Some(Ok(rate)) => differs |= *kept != 0 && rate != *kept,
                Some(Err(cause)) => causes.push(format!("{way}: {cause}")),
                None if is_first => causes.push(format!("it has no rate {way}")),
                None => {}
            }
        }
        if differs && !id.is_empty() {
            causes.push(format!(
                "{id:?} is on line {first} too, with another rate or plan"
            ));
        }
        for finder in finders {
            match finder {
                Ok(finder) => self.finders.push((finder, line, index)),
                Err(cause) => causes.push(cause),
            }
        }
        self.mistakes
            .extend(causes.into_iter().map(|cause| (line, cause)));
    }

    /// In order, a prefix comes right before those that it covers.
    fn assign_finders(&mut self) {
        self.finders.sort_unstable();
        let mut around: Vec<(Finder, u64, usize)> = Vec::new();
        for &(finder, line, owner) in &self.finders {
            around.retain(|(wider, ..)| wider.covers(finder));
            let clash = around
                .iter()
                .rfind(|&&(wider, _, other)| wider == finder || other != owner);
            match clash {
                Some((wider, other, _)) if *wider == finder => self
                    .mistakes
                    .push((line, format!("{finder} is on line {other} too"))),
                Some((wider, other, _)) => self
                    .mistakes
                    .push((line, format!("{finder} overlaps {wider} on line {other}"))),
                None if around.is_empty() => self.subscribers[owner].1.finders.push(finder),
                None => {}
            }
            if around.last().is_none_or(|(last, ..)| *last != finder) {
                around.push((finder, line, owner));
            }
        }
    }
}

impl List {
    pub fn parse(bytes: &[u8], plans: &Plans) -> Result<Self> {
        let (text, doubt) = sheet::decode(bytes);
        let columns = |row: &StringRecord| row.iter().map(Column::headed).collect::<Vec<_>>();
        let is_heading = |row: &StringRecord| {
            [Column::Id, Column::Down, Column::Up]
                .iter()
                .all(|&it| columns(row).contains(&Some(it)))
        };
        let sheet = Sheet::find(&text, is_heading)?.context(
            "no row has the headings id, down and up, or Circuit ID, Download Max Mbps and Upload Max Mbps",
        )?;
        // Counting lines is quick, and there are at least as many as rows.
        ensure!(
            text.lines().nth(MAX_ROWS).is_none() || sheet.rows().nth(MAX_ROWS).is_none(),
            "it has more than {MAX_ROWS} rows"
        );

        let mut reader = Reader {
            columns: columns(&sheet.headings),
            decimal: sheet.decimal_mark(),
            plans,
            subscribers: Vec::new(),
            by_id: HashMap::new(),
            finders: Vec::new(),
            mistakes: Vec::new(),
        };
        for (nth, column) in reader.columns.iter().enumerate() {
            let is_repeated = column.is_some_and(|it| it != Column::Addresses)
                && reader.columns[..nth].contains(column);
            ensure!(
                !is_repeated,
                "line {}: {:?} means the same as an earlier heading",
                sheet.line,
                &sheet.headings[nth]
            );
        }
        sheet.rows().for_each(|(line, row)| reader.take(line, &row));
        reader.assign_finders();
        report(reader.mistakes)?;

        let mut remarks = Vec::from_iter(doubt);
        let unused: Vec<_> = sheet
            .headings
            .iter()
            .filter(|it| !it.is_empty() && Column::headed(it).is_none())
            .collect();
        if !unused.is_empty() {
            remarks.push(format!(
                "these columns are not used: {}",
                unused.join(", ").escape_debug()
            ));
        }
        let (found, lost): (Vec<_>, Vec<_>) = reader
            .subscribers
            .into_iter()
            .partition(|(_, it)| !it.finders.is_empty());
        if let Some((line, _)) = lost.first() {
            remarks.push(format!(
                "{} left out for having no address, VLAN or session, the first on line {line}",
                lost.len()
            ));
        }
        // More likely an export that failed than the wish to have nobody shaped.
        ensure!(
            !found.is_empty(),
            "it has no subscriber with an address, a VLAN or a session"
        );
        ensure!(
            found.len() <= MAX_SUBSCRIBERS,
            "it has {} subscribers, and one interface can have {MAX_SUBSCRIBERS}",
            found.len()
        );
        Ok(Self {
            subscribers: found
                .into_iter()
                .map(|(_, subscriber)| subscriber)
                .collect(),
            remarks,
        })
    }
}

fn report(mut mistakes: Vec<(u64, String)>) -> Result<()> {
    mistakes.sort_by_key(|mistake| mistake.0);
    let mut lines: Vec<_> = mistakes
        .iter()
        .take(MAX_MISTAKES)
        .map(|(line, cause)| format!("line {line}: {cause}"))
        .collect();
    if let Some(more @ 1..) = mistakes.len().checked_sub(MAX_MISTAKES) {
        lines.push(format!("and {more} more"));
    }
    match mistakes.len() {
        0 => Ok(()),
        1 => bail!("{}", lines[0]),
        count => bail!("it has {count} mistakes:\n{}", lines.join("\n")),
    }
}
