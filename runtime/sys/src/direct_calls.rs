//! Points a library's direct calls of its own functions at thunks.
//!
//! A library that is linked with `-Bsymbolic`, as Qt is, calls its exported functions without the
//! loader. Only the distance in each such instruction is changed, so no code is moved.

use std::ops::Range;

use rustix::mm::{self, MprotectFlags};

use crate::arch::PAGE_BYTES;
use crate::arch::branches::{self, BRIDGE_BYTES, DISTANCE_BYTES, REACH};
use crate::modules::Loaded;
use crate::pages;

/// How linkers write the head of `.eh_frame_hdr`: its version, and the encodings of a pointer, a count
/// and the table's entries.
const USUAL_INDEX: [u8; 4] = [1, 0x1b, 0x03, 0x3b];

/// Where each function of a module starts, from the index of its call frame information.
struct Functions<'a> {
    base: usize,
    /// Sorted by the first, which is the function's distance from `base`.
    entries: &'a [[i32; 2]],
}

impl Functions<'_> {
    /// The function that has `address`, with whatever follows it up to the next one or to `limit`.
    fn around(&self, address: usize, limit: usize) -> Option<Range<usize>> {
        let start = |entry: &[i32; 2]| self.base.wrapping_add_signed(entry[0] as isize);
        let next = self.entries.partition_point(|it| start(it) <= address);
        let end = self.entries.get(next).map_or(limit, start).min(limit);
        Some(start(&self.entries[next.checked_sub(1)?])..end)
    }
}

impl Loaded<'_> {
    fn segment(&self, header: &libc::Elf64_Phdr) -> Range<usize> {
        let start = self.bias.wrapping_add(header.p_vaddr as usize);
        start..start + header.p_filesz as usize
    }

    fn functions(&self) -> Option<Functions<'_>> {
        let header = (self.headers.iter()).find(|it| it.p_type == libc::PT_GNU_EH_FRAME)?;
        let index = self.segment(header);
        // SAFETY: the segment is loaded and aligned, and stays while the module is borrowed.
        let words =
            unsafe { std::slice::from_raw_parts(index.start as *const i32, index.len() / 4) };
        let ([head, _frames, count], entries) = words.split_first_chunk()?;
        let entries = entries.as_chunks().0.get(..*count as usize)?;
        (head.to_le_bytes() == USUAL_INDEX).then_some(Functions {
            base: index.start,
            entries,
        })
    }

    /// Makes the module's direct calls of each function go to its thunk, and tells whether that could
    /// be done. `thunks` has pairs of those two, sorted. The module's code must not be running.
    pub fn redirect_direct_calls(&self, thunks: &[(usize, usize)]) -> bool {
        let is_code = |it: &&libc::Elf64_Phdr| {
            it.p_type == libc::PT_LOAD && it.p_flags == libc::PF_R | libc::PF_X
        };
        let mut segments = self.headers.iter().filter(is_code);
        thunks.is_empty() || segments.all(|it| self.redirect_in(self.segment(it), thunks).is_some())
    }

    fn redirect_in(&self, segment: Range<usize>, thunks: &[(usize, usize)]) -> Option<()> {
        let calls = calls_in(segment.clone(), &self.functions()?, thunks);
        if calls.is_empty() {
            return Some(());
        }
        let bridges = build_bridges(&segment, thunks)?;
        let first_page = segment.start / PAGE_BYTES * PAGE_BYTES;
        // SAFETY: the code stays readable and executable.
        let protect = |flags| unsafe {
            let flags = MprotectFlags::READ | MprotectFlags::EXEC | flags;
            mm::mprotect(first_page as _, segment.end - first_page, flags).ok()
        };
        protect(MprotectFlags::WRITE)?;
        for (end, index) in calls {
            let distance = (bridges + index * BRIDGE_BYTES).wrapping_sub(end) as i32;
            // SAFETY: this is the distance of a branch, and the bridge leads to a stand-in for its target.
            unsafe { ((end - DISTANCE_BYTES) as *mut i32).write_unaligned(distance) };
        }
        protect(MprotectFlags::empty())
    }
}

/// The end of each branch in a loaded `segment` to a function of `thunks`, and that function's index.
fn calls_in(
    segment: Range<usize>,
    functions: &Functions<'_>,
    thunks: &[(usize, usize)],
) -> Vec<(usize, usize)> {
    // SAFETY: every range is within the segment, which is readable and is not being changed.
    let code = |it: &Range<usize>| unsafe { std::slice::from_raw_parts(it.start as _, it.len()) };
    let wanted = |(end, target)| {
        let index = thunks.binary_search_by_key(&target, |it| it.0).ok()?;
        Some((end, index))
    };
    let (mut calls, mut done) = (Vec::new(), segment.start);
    // Decoding is slow, so it is done only for the functions that seem to have such a branch.
    for (end, _) in branches::possible(code(&segment), segment.start).filter_map(wanted) {
        if let Some(function) = functions.around(end - 1, segment.end)
            && function.start >= done
        {
            // A jump to a function's own start is a loop.
            let is_call = |&(_, target): &(usize, usize)| target != function.start;
            let found = branches::decoded(code(&function), function.start);
            calls.extend(found.filter(is_call).filter_map(wanted));
            done = function.end;
        }
    }
    calls
}

/// Maps a bridge to each thunk where all of `code` can reach it, and gives the address of the first.
fn build_bridges(code: &Range<usize>, thunks: &[(usize, usize)]) -> Option<usize> {
    const STEP: usize = 4 << 20;
    let size = (thunks.len() * BRIDGE_BYTES).next_multiple_of(PAGE_BYTES);
    let origin = code.start / STEP * STEP;
    let start = (0..REACH.saturating_sub(code.len() + 2 * STEP))
        .step_by(STEP)
        .flat_map(|distance| [origin.saturating_sub(distance), origin + distance])
        .find(|&start| start != 0 && pages::occupy(&(start..start + size)))?;
    // SAFETY: the pages have just been mapped, and nothing else knows of them.
    unsafe {
        let protect = |flags| mm::mprotect(start as _, size, MprotectFlags::READ | flags).ok();
        protect(MprotectFlags::WRITE)?;
        for (index, &(_, thunk)) in thunks.iter().enumerate() {
            ((start + index * BRIDGE_BYTES) as *mut [u8; _]).write(branches::bridge(thunk));
        }
        protect(MprotectFlags::EXEC)?;
    }
    Some(start)
}
