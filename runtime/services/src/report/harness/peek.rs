//! Reads the program's memory through the kernel, since the program may free it meanwhile.

use std::ffi::c_char;

use racewarden_sys::arch::PAGE_BYTES;
use racewarden_sys::os;

const WORD: usize = size_of::<u64>();
const LONGEST_NAME: usize = 4096;

/// The `len` bytes at `address`, or as many of them as are mapped.
pub fn bytes(address: u64, len: usize) -> Vec<u8> {
    let (mut bytes, mut done) = (vec![0; len], 0);
    while done < len {
        let at = (address as usize).wrapping_add(done);
        let end = len.min(done + PAGE_BYTES - at % PAGE_BYTES);
        if !os::peek_into(at, &mut bytes[done..end]) {
            break;
        }
        done = end;
    }
    bytes.truncate(done);
    bytes
}

pub fn words(address: u64, count: usize) -> Vec<u64> {
    let bytes = bytes(address, count * WORD);
    let words = bytes.as_chunks().0.iter();
    words.map(|&word| u64::from_ne_bytes(word)).collect()
}

pub fn word(address: u64) -> Option<u64> {
    os::peek(address as usize, WORD)
}

pub fn c_string(address: u64) -> Option<String> {
    let bytes = bytes(address, LONGEST_NAME);
    let len = bytes.iter().position(|&byte| byte == 0)?;
    Some(String::from_utf8_lossy(&bytes[..len]).into_owned())
}

/// The text and the size of the `std::string` at `address`, if there is one that is not empty.
pub fn cxx_string(address: u64) -> Option<(String, u64)> {
    let text = |start: u64, len: u64| {
        let len = Some(len as usize).filter(|it| (1..LONGEST_NAME).contains(it))?;
        let bytes = bytes(start, len + 1);
        (bytes.iter().position(|&byte| byte == 0) == Some(len))
            .then(|| String::from_utf8_lossy(&bytes[..len]).into_owned())
    };
    let [first, len, third] = words(address, 3)[..] else {
        return None;
    };
    // libstdc++ has a pointer and a length. In libc++ the lowest bit is set if the text lies elsewhere.
    (text(first, len).map(|it| (it, 32))).or_else(|| match first & 1 {
        0 => Some((text(address + 1, (first & 0xff) >> 1)?, 24)),
        _ => Some((text(third, len)?, 24)),
    })
}

/// Where each `NAME=VALUE` of the environment lies.
pub fn environment() -> Vec<u64> {
    const CHUNK: usize = 128;
    unsafe extern "C" {
        static environ: *const *const c_char;
    }
    let mut entries = Vec::new();
    let Some(start) = word(&raw const environ as u64) else {
        return entries;
    };
    loop {
        let before = entries.len();
        let chunk = words(start + (before * WORD) as u64, CHUNK);
        entries.extend(chunk.into_iter().take_while(|&it| it != 0));
        if entries.len() - before < CHUNK {
            return entries;
        }
    }
}
