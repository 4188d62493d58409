//! The names that a program gives to the objects of a library that is not instrumented.

use std::ffi::{CString, c_char};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use racewarden_report::raw::{Problem, Region};
use racewarden_sys::arch::ADDRESS_BITS;

use super::string;

/// ThreadSanitizer has room for as many.
pub const MOST_TAGS: usize = 1024;

/// What each tag calls its objects. 0 is no tag. A name is never freed, as a report may be using it.
static NAMES: [AtomicPtr<c_char>; MOST_TAGS] = [const { AtomicPtr::new(null_mut()) }; MOST_TAGS];

/// Addresses that were lately given a tag, each with the tag above it. A report can do without.
static TAGGED: [AtomicUsize; 4093] = [const { AtomicUsize::new(0) }; 4093];

pub fn name_tag(tag: usize, name: String) {
    if let Some(slot) = NAMES.get(tag).filter(|_| tag != 0) {
        let name = CString::new(name).unwrap_or_default();
        slot.store(name.into_raw(), Ordering::Release);
    }
}

pub fn tag_address(address: usize, tag: usize) {
    let (slot, entry) = (
        &TAGGED[address % TAGGED.len()],
        tag << ADDRESS_BITS | address,
    );
    if tag < MOST_TAGS && slot.load(Ordering::Relaxed) != entry {
        slot.store(entry, Ordering::Relaxed);
    }
}

/// What the program calls the object at `address`, or null.
pub fn type_at(address: usize) -> *const c_char {
    let entry = TAGGED[address % TAGGED.len()].load(Ordering::Relaxed);
    let name = NAMES.get(entry >> ADDRESS_BITS);
    name.filter(|_| entry % (1 << ADDRESS_BITS) == address)
        .map_or(null_mut(), |name| name.load(Ordering::Acquire))
}

/// A note for a race on an object that has a tag.
pub(crate) fn note_on(problem: &Problem) -> Option<String> {
    let Problem::DataRace { place, .. } = problem else {
        return None;
    };
    let block = match &place.region {
        Region::Heap(block) => block.address,
        _ => place.address,
    };
    let mut names = [place.address, block]
        .into_iter()
        .map(|it| type_at(it as usize));
    // SAFETY: a name is a C string that stays for good.
    let name = unsafe { string(names.find(|name| !name.is_null())?) };
    Some(format!("the program's tag for this memory is `{name}`"))
}
