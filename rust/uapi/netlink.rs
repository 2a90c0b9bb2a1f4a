// SPDX-License-Identifier: GPL-2.0

//! Netlink attributes over plain bytes.

const HEADER: usize = 4;
const NESTED: u16 = 0x8000;
const KIND_MASK: u16 = 0x3fff;

/// An attribute's length does not fit its container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Iterates over `(kind, payload)` pairs, and ends after the first error.
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Iterator for Attributes<'a> {
    type Item = Result<(u16, &'a [u8]), Malformed>;

    fn next(&mut self) -> Option<Self::Item> {
        let bytes = core::mem::take(&mut self.0);
        if bytes.is_empty() {
            return None;
        }
        let Some(&[l0, l1, k0, k1]) = bytes.first_chunk() else {
            return Some(Err(Malformed));
        };
        let length = usize::from(u16::from_ne_bytes([l0, l1]));
        let Some(payload) = bytes.get(HEADER..length) else {
            return Some(Err(Malformed));
        };
        self.0 = bytes.get(padded(length)..).unwrap_or_default();
        Some(Ok((u16::from_ne_bytes([k0, k1]) & KIND_MASK, payload)))
    }
}

impl<'a> Attributes<'a> {
    /// The payloads of the attributes of one kind.
    pub fn of_kind(self, wanted: u16) -> impl Iterator<Item = &'a [u8]> {
        self.flatten()
            .filter_map(move |(kind, payload)| (kind == wanted).then_some(payload))
    }

    /// The payload of the first attribute of one kind.
    pub fn first(self, wanted: u16) -> Option<&'a [u8]> {
        self.of_kind(wanted).next()
    }
}

/// The native-endian 64-bit words of a payload.
pub fn words(mut payload: &[u8]) -> impl Iterator<Item = u64> + '_ {
    core::iter::from_fn(move || {
        let (word, rest) = payload.split_first_chunk()?;
        payload = rest;
        Some(u64::from_ne_bytes(*word))
    })
}

fn padded(length: usize) -> usize {
    length.saturating_add(3) & !3
}

/// Builds attributes in a buffer. Running out of room is reported once, by [`Writer::finish`].
pub struct Writer<'a> {
    buffer: &'a mut [u8],
    length: usize,
}

impl<'a> Writer<'a> {
    /// Starts at the beginning of `buffer`.
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, length: 0 }
    }

    /// Appends bytes as they are.
    #[inline(never)]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.store(self.length, bytes);
        self.length = self.length.saturating_add(bytes.len());
    }

    /// Appends one attribute.
    #[inline(never)]
    pub fn put(&mut self, kind: u16, payload: &[u8]) {
        self.put_with(kind, |out| out.raw(payload));
    }

    /// Appends one attribute whose payload `fill` writes.
    pub fn put_with(&mut self, kind: u16, fill: impl FnOnce(&mut Self)) {
        let start = self.length;
        self.raw(&[0; 2]);
        self.raw(&kind.to_ne_bytes());
        fill(self);
        match u16::try_from(self.length.saturating_sub(start)) {
            Ok(length) => self.store(start, &length.to_ne_bytes()),
            Err(_) => self.length = usize::MAX,
        }
        for _ in self.length..padded(self.length) {
            self.raw(&[0]);
        }
    }

    /// Appends an attribute that holds attributes, or nothing if `fill` writes none.
    pub fn nest(&mut self, kind: u16, fill: impl FnOnce(&mut Self)) {
        let start = self.length;
        self.put_with(kind | NESTED, fill);
        if self.length == start.saturating_add(HEADER) {
            self.length = start;
        }
    }

    /// The number of bytes written, if they all fitted.
    pub fn finish(self) -> Option<usize> {
        (self.length <= self.buffer.len()).then_some(self.length)
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        for (to, from) in self
            .buffer
            .get_mut(offset..)
            .unwrap_or_default()
            .iter_mut()
            .zip(bytes)
        {
            *to = *from;
        }
    }
}
