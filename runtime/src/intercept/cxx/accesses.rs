//! The accesses that the library's functions make to strings, streams and the nodes of containers.
//!
//! Each is to fields that the headers' own code uses too, so that it meets the members that were inlined.
//! The layouts are those of the libraries' stable ABIs.

use std::ffi::{CStr, c_char};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use racewarden_detect::{access, benign};
use racewarden_services::state::Thread;
use racewarden_store::stacks::Site;
use racewarden_sys::arch::contexts::Registers;

use super::mangled::Family;
use super::rules::{Access, Object, Rule};

/// Five of the six pointers into a stream buffer's two areas, which lie here in both libraries.
const AREAS: Range<usize> = 16..56;
/// A word of a file's buffer that stands for the file.
const FILE: Range<usize> = 64..72;

/// Offsets in `basic_ios` and `basic_streambuf`.
struct Layout {
    /// The flags, the precision, the width and the state.
    settings: Range<usize>,
    width: usize,
    state: usize,
    buffer: usize,
    /// The starts of the two areas.
    areas: [usize; 2],
}

const GNU: Layout = Layout {
    settings: 8..36,
    width: 16,
    state: 32,
    buffer: 232,
    areas: [8, 32],
};
const LLVM: Layout = Layout {
    settings: 8..36,
    width: 24,
    state: 32,
    buffer: 40,
    areas: [16, 40],
};
const LLVM_FILL: Range<usize> = 144..152;

#[derive(PartialEq)]
enum Buffer {
    /// A file's or a string's, all of whose code is the library's.
    Library,
    /// That of one of libc++'s standard streams.
    Standard,
    Other,
}

/// # Safety
///
/// The word is readable. Another thread may be writing it.
pub(super) unsafe fn word(address: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe { (address as *const usize).read_volatile() }
}

/// # Safety
///
/// There is a stream buffer at `buffer`.
unsafe fn class_of(buffer: usize) -> Buffer {
    const LIBRARY: [&[u8]; 6] = [
        b"St13basic_filebufI",
        b"NSt7__cxx1115basic_stringbufI",
        b"St15basic_stringbufI",
        b"N9__gnu_cxx13stdio_filebufI",
        b"NSt3__113basic_filebufI",
        b"NSt3__115basic_stringbufI",
    ];
    const STANDARD: [&[u8]; 2] = [b"NSt3__111__stdoutbufI", b"NSt3__110__stdinbufI"];
    // SAFETY: a virtual table follows its class's `type_info`, whose second word is its name. That is
    // null under `-fno-rtti`.
    let name = unsafe {
        match word(word(buffer) - 8) {
            0 => return Buffer::Other,
            class => CStr::from_ptr(word(class + 8) as *const c_char).to_bytes(),
        }
    };
    if LIBRARY.iter().any(|it| name.starts_with(it)) {
        Buffer::Library
    } else if STANDARD.iter().any(|it| name.starts_with(it)) {
        Buffer::Standard
    } else {
        Buffer::Other
    }
}

/// Threads may share a standard stream (C++20 [iostream.objects.overview]), yet libc++'s header resets
/// the width and works out the fill in the caller's code.
fn excuse_standard_stream(ios: usize) {
    static EXCUSED: [AtomicUsize; 8] = [const { AtomicUsize::new(0) }; 8];
    let mut entries = EXCUSED.iter().map(|it| (it, it.load(Ordering::Acquire)));
    let entry = entries.find(|&(_, known)| known == ios || known == 0);
    if entry.is_none_or(|(_, known)| known == 0) {
        benign::declare(ios + LLVM.width, size_of::<usize>());
        benign::declare(ios + LLVM_FILL.start, LLVM_FILL.len());
        entry.inspect(|(entry, _)| entry.store(ios, Ordering::Release));
    }
}

struct Caller<'a> {
    thread: &'a mut Thread,
    site: Site,
    family: Family,
}

impl Caller<'_> {
    fn touch(&mut self, object: usize, bytes: Range<usize>, writes: bool) {
        let start = object.wrapping_add(bytes.start);
        match writes {
            true => access::write(self.thread, self.site, start, bytes.len()),
            false => access::read(self.thread, self.site, start, bytes.len()),
        }
    }

    /// A buffer with no areas gets each character through a virtual call, so it may be one that threads
    /// can share, as those of the standard streams are.
    ///
    /// # Safety
    ///
    /// There is a stream at `stream`.
    unsafe fn uses_stream(&mut self, stream: usize, writes: bool) {
        let layout = if self.family == Family::Gnu {
            GNU
        } else {
            LLVM
        };
        // SAFETY: the virtual table gives the offset of `basic_ios`. The library would use the buffer
        // too, unless the stream has failed.
        unsafe {
            let ios = stream.wrapping_add(word(word(stream) - 24));
            let (buffer, is_good) = (
                word(ios + layout.buffer),
                word(ios + layout.state) as u32 == 0,
            );
            if buffer == 0 || !is_good {
                return self.touch(ios, layout.settings, false);
            }
            match class_of(buffer) {
                Buffer::Library => self.touch(buffer, AREAS, writes),
                Buffer::Standard => return excuse_standard_stream(ios),
                Buffer::Other if layout.areas.iter().all(|it| word(buffer + it) == 0) => return,
                Buffer::Other => self.touch(ios, layout.width..layout.width + 8, writes),
            }
            self.touch(ios, layout.settings, false);
        }
    }

    /// # Safety
    ///
    /// `address` is that of such an object.
    unsafe fn uses(&mut self, Access { object, writes, .. }: Access, address: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match object {
                // A short string of libc++'s has its characters in all but its first byte.
                Object::String if self.family == Family::Llvm => {
                    let is_long = word(address) & 1 != 0;
                    self.touch(address, 0..if is_long { 24 } else { 1 }, writes);
                }
                Object::String => self.touch(address, 0..16, writes),
                Object::OldString => self.touch(address, 0..8, writes),
                Object::Stream => self.uses_stream(address, writes),
                Object::Buffer(offset) => self.touch(address + usize::from(offset), AREAS, writes),
                Object::File(offset) => self.touch(address + usize::from(offset), FILE, writes),
                Object::AnyBuffer if class_of(address) == Buffer::Library => {
                    self.touch(address, AREAS, writes)
                }
                Object::AnyBuffer => {}
                // The root, and the first and last nodes.
                Object::Tree => self.touch(address, 8..32, writes),
                // A node begins with the next one and the one before.
                Object::NextNode => {
                    self.touch(address, 8..16, writes);
                    self.touch(word(address + 8), 0..8, writes);
                }
                Object::LeavingNode => {
                    self.touch(word(address), 8..16, writes);
                    self.touch(word(address + 8), 0..8, writes);
                }
            }
        }
    }
}

/// Comes before the call.
///
/// # Safety
///
/// The arguments are those of a function that has this rule.
pub(super) unsafe fn make(thread: &mut Thread, site: Site, rule: &Rule, arguments: &Registers) {
    let mut caller = Caller {
        thread,
        site,
        family: rule.family,
    };
    for access in rule.accesses.into_iter().flatten() {
        // SAFETY: the caller's promise.
        unsafe { caller.uses(access, arguments[access.argument]) };
    }
}
