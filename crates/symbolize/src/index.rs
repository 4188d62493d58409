//! An index of the functions, inlined ones included, at each address of a library's code.
//!
//! One question about a large unit of DWARF costs a parse of all of it. The index is made once, from the
//! library's DWARF, and is stored in a section of its object. It finds a function by its symbol's name and
//! size, so it needs no relocation, and a linker simply puts the indexes of its inputs one after another.
//!
//! An index is four tables. Each starts with its length in bytes, and all numbers are 32-bit little-endian.
//!
//! | Table | An entry |
//! |---|---|
//! | Symbols, sorted | The two halves of a hash of the name and size; its first run; the run after its last |
//! | Runs | The offset in the function from which it holds; its innermost call |
//! | Calls | The call that it is inlined in; the offsets of its two names. They count from 1, and 0 is none |
//! | Names | Text that ends in a zero byte |

use std::collections::BTreeMap;
use std::ffi::CStr;

use crate::frame::Frame;

/// The section that holds the indexes. Its name makes `strip` treat it as debug information, and changes
/// with the format.
pub const SECTION: &str = ".debug_racewarden1";

type Number = [u8; 4];

/// FNV-1a.
fn key(symbol: &str, size: u64) -> [u32; 2] {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    let hash = (symbol.bytes().chain(size.to_le_bytes())).fold(0xcbf2_9ce4_8422_2325, step);
    [(hash >> u32::BITS) as u32, hash as u32]
}

/// An index that is being made.
#[derive(Default)]
pub struct Writer {
    symbols: Vec<[u32; 4]>,
    runs: Vec<[u32; 2]>,
    calls: Vec<[u32; 3]>,
    call_numbers: BTreeMap<[u32; 3], u32>,
    names: Vec<u8>,
    name_offsets: BTreeMap<String, u32>,
}

impl Writer {
    /// Adds a function. `runs` has each offset at which its frames may change, in order, with those frames.
    pub fn add(&mut self, symbol: &str, size: u64, runs: impl Iterator<Item = (u64, Vec<Frame>)>) {
        let first = self.runs.len();
        for (offset, frames) in runs {
            let call = (frames.iter().rev()).fold(0, |outer, frame| self.call(outer, frame));
            if self.runs[first..].last().is_none_or(|run| run[1] != call) {
                self.runs.push([offset as u32, call]);
            }
        }
        if first != self.runs.len() {
            let [high, low] = key(symbol, size);
            (self.symbols).push([high, low, first as u32, self.runs.len() as u32]);
        }
    }

    fn call(&mut self, outer: u32, frame: &Frame) -> u32 {
        let [function, declared] = [&frame.function, &frame.declared_name]
            .map(|name| self.name(name.as_deref().unwrap_or("")));
        let call = [outer, function, declared];
        *self.call_numbers.entry(call).or_insert_with(|| {
            self.calls.push(call);
            self.calls.len() as u32
        })
    }

    fn name(&mut self, name: &str) -> u32 {
        *self.name_offsets.entry(name.into()).or_insert_with(|| {
            let offset = self.names.len() as u32;
            self.names.extend(name.bytes().chain([0]));
            offset
        })
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.symbols.sort_unstable();
        let bytes = |numbers: &[u32]| numbers.iter().flat_map(|it| it.to_le_bytes()).collect();
        let tables: [Vec<u8>; 4] = [
            bytes(self.symbols.as_flattened()),
            bytes(self.runs.as_flattened()),
            bytes(self.calls.as_flattened()),
            self.names,
        ];
        let with_length =
            |table: Vec<u8>| (table.len() as u32).to_le_bytes().into_iter().chain(table);
        tables.into_iter().flat_map(with_length).collect()
    }
}

/// One index of a section.
struct Index<'a> {
    symbols: &'a [[Number; 4]],
    runs: &'a [[Number; 2]],
    calls: &'a [[Number; 3]],
    names: &'a [u8],
}

fn number(bytes: Number) -> usize {
    u32::from_le_bytes(bytes) as usize
}

fn entries<const N: usize>(table: &[u8]) -> &[[Number; N]] {
    table.as_chunks().0.as_chunks().0
}

impl<'a> Index<'a> {
    /// Takes the first index off `section`.
    fn take(section: &mut &'a [u8]) -> Option<Self> {
        let mut table = || {
            let (length, rest) = section.split_first_chunk()?;
            *section = rest;
            section.split_off(..number(*length))
        };
        Some(Self {
            symbols: entries(table()?),
            runs: entries(table()?),
            calls: entries(table()?),
            names: table()?,
        })
    }

    fn frames(&self, key: [u32; 2], offset: u64) -> Option<Vec<Frame>> {
        let key_of = |symbol: &[Number; 4]| [symbol[0], symbol[1]].map(u32::from_le_bytes);
        let [.., first, end] =
            self.symbols[self.symbols.binary_search_by_key(&key, key_of).ok()?];
        let runs = self.runs.get(number(first)..number(end))?;
        let after = runs.partition_point(|run| number(run[0]) as u64 <= offset);
        let (mut call, mut frames) = (number(runs[after.checked_sub(1)?][1]), Vec::new());
        while call != 0 {
            let [outer, function, declared] = self.calls.get(call - 1)?.map(number);
            frames.push(Frame {
                function: Some(self.name(function)?),
                declared_name: Some(self.name(declared)?),
                ..Frame::default()
            });
            // Only a damaged index could lead in a circle.
            call = (outer < call).then_some(outer)?;
        }
        Some(frames)
    }

    fn name(&self, offset: usize) -> Option<String> {
        let name = CStr::from_bytes_until_nul(self.names.get(offset..)?).ok()?;
        Some(name.to_string_lossy().into_owned())
    }
}

/// The frames at `offset` in the function with this `symbol` and `size`, innermost first and with nothing but
/// their names. `None` if no index in `section` has the function.
pub fn frames(mut section: &[u8], symbol: &str, size: u64, offset: u64) -> Option<Vec<Frame>> {
    let key = key(symbol, size);
    std::iter::from_fn(|| Index::take(&mut section)).find_map(|index| index.frames(key, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(names: &[&str]) -> Vec<Frame> {
        let frame = |name: &&str| Frame {
            function: Some(format!("path::{name}")),
            declared_name: Some(name.to_string()),
            ..Frame::default()
        };
        names.iter().map(frame).collect()
    }

    fn section() -> Vec<u8> {
        let (mut first, mut second) = (Writer::default(), Writer::default());
        let runs = [
            (0, &["f"][..]),
            (4, &["g", "f"]),
            (6, &["g", "f"]),
            (9, &[]),
        ];
        first.add("f", 12, runs.into_iter().map(|(at, it)| (at, named(it))));
        first.add("bare", 1, std::iter::empty());
        second.add("h", 3, [(1, named(&["g", "h"]))].into_iter());
        [first.finish(), second.finish()].concat()
    }

    #[test]
    fn each_offset_has_the_frames_of_its_run_in_any_of_the_indexes() {
        let section = section();
        for (symbol, size, offset, expected) in [
            ("f", 12, 3, Some(&["f"][..])),
            ("f", 12, 4, Some(&["g", "f"])),
            ("f", 12, 8, Some(&["g", "f"])),
            ("f", 12, 9, Some(&[])),
            ("h", 3, 2, Some(&["g", "h"])),
            ("h", 3, 0, None),
            ("f", 13, 3, None),
            ("bare", 1, 0, None),
        ] {
            let found = frames(&section, symbol, size, offset);
            assert_eq!(found, expected.map(named), "{symbol} at {offset}");
        }
    }

    #[test]
    fn a_damaged_index_gives_no_more_frames_than_it_has_calls() {
        for position in 0..section().len() {
            for byte in [0, 1, 2, 0xff] {
                let mut damaged = section();
                damaged[position] = byte;
                for section in [&damaged[..], &damaged[..position]] {
                    assert!(frames(section, "f", 12, 5).is_none_or(|it| it.len() <= 2));
                }
            }
        }
    }
}
