//! Libraries that have been unloaded, whose addresses may still be in histories and stacks.
//!
//! Their addresses stay reserved, so that a later library cannot be taken for them.

use std::collections::VecDeque;
use std::ops::Range;

use racewarden_symbolize::Module;

use super::lock::Mutex;
use super::{modules, pages};
use crate::arch::PAGE_BYTES;

/// How many are remembered.
const MOST: usize = 1024;

pub(crate) struct Unloaded {
    module: Module,
    /// Empty if something else was mapped there first.
    reserved: Range<usize>,
}

/// Oldest first.
pub(crate) static UNLOADED: Mutex<VecDeque<Unloaded>> = Mutex::new(VecDeque::new());

/// Latest first.
pub(super) fn list() -> Vec<Module> {
    let unloaded = UNLOADED.lock();
    unloaded.iter().rev().map(|it| it.module.clone()).collect()
}

/// Remembers those of `libraries` that are gone, and gives the addresses that it has reserved.
pub(crate) fn remember(mut libraries: Vec<Module>) -> Vec<Range<usize>> {
    let starts = modules::starts();
    libraries.retain(|module| !starts.contains(&(module.start as usize)));
    let mut unloaded = UNLOADED.lock();
    let mut extents = Vec::new();
    for module in libraries {
        let start = module.start as usize / PAGE_BYTES * PAGE_BYTES;
        let extent = start..(module.end as usize).next_multiple_of(PAGE_BYTES);
        let reserved = if pages::occupy(&extent) { extent } else { 0..0 };
        extents.push(reserved.clone());
        unloaded.push_back(Unloaded { module, reserved });
        if unloaded.len() > MOST
            && let Some(oldest) = unloaded.pop_front()
        {
            // SAFETY: the pages are ours, and nothing can use them.
            unsafe { pages::unmap(oldest.reserved) };
        }
    }
    extents
}
