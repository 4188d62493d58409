//! What can happen to a file.

use std::io::Write;

use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;

/// Pieces that mean something to one parser or another.
const TOKENS: [&[u8]; 24] = [
    b"|",
    b"(",
    b")",
    b",",
    b"\n",
    b"\r",
    b" ",
    b"\"",
    b"{",
    b"[[[[",
    b"\\u0000",
    b"null",
    b"-",
    b"T",
    b"@ ",
    b":0",
    b"2147483648",
    b"18446744073709551615",
    b"1e99",
    b"\xef\xbb\xbf",
    b"\xc2\xa0",
    b"\x1a",
    b"\0\0\0\0",
    b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
];

/// Makes up to `most` changes.
pub fn mutate(bytes: &mut Vec<u8>, most: usize, rng: &mut Rng) {
    for _ in 0..rng.usize(..=most) {
        if bytes.is_empty() {
            return;
        }
        // Headers get more than their share.
        let reach = if rng.u8(..8) == 0 { 32 } else { usize::MAX };
        let at = rng.usize(..bytes.len().min(reach));
        let span = at..bytes.len().min(at + rng.usize(..40));
        let token = TOKENS[rng.usize(..TOKENS.len())].iter().copied();
        match rng.u8(..16) {
            0..4 => bytes[at] ^= 1 << rng.u8(..8),
            4..7 => bytes[at] = rng.u8(..),
            7..10 => drop(bytes.splice(at..at, token)),
            10 => drop(bytes.splice(span, token)),
            11..13 => drop(bytes.drain(span)),
            13..15 => {
                let (copy, to) = (
                    bytes[span].repeat(rng.usize(1..4)),
                    rng.usize(..bytes.len()),
                );
                bytes.splice(to..to, copy);
            }
            _ => bytes.truncate(at),
        }
    }
}

/// Now and then, saves text as UTF-16 or UTF-32.
pub fn widen(bytes: Vec<u8>, rng: &mut Rng) -> Vec<u8> {
    let text = String::from_utf8_lossy(&bytes);
    let mut wide: Vec<u8> = match rng.u8(..32) {
        0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        2 => (text.chars().flat_map(|it| u32::from(it).to_le_bytes())).collect(),
        _ => return bytes,
    };
    mutate(&mut wide, 1, rng);
    wide
}

/// Now and then, compresses the file.
pub fn compress(bytes: Vec<u8>, rng: &mut Rng) -> Vec<u8> {
    if rng.u8(..32) != 0 {
        return bytes;
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    let outcome = encoder.write_all(&bytes).and_then(|()| encoder.finish());
    let mut compressed = outcome.expect("a vector takes every write");
    mutate(&mut compressed, 1, rng);
    compressed
}
