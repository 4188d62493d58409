//! Libraries that have been unloaded, whose addresses may still be in histories and stacks.
//!
//! Their addresses stay reserved, so that a later library cannot be taken for them.

use std::collections::VecDeque;
use std::ops::Range;

use crate::arch::PAGE_BYTES;
use crate::lock::Mutex;
use crate::modules::{self, Module};
use crate::{pages, rank};

/// How many are remembered.
const MOST: usize = 1024;

pub struct Unloaded {
    module: Module,
    /// Empty if something else was mapped there first.
    reserved: Range<usize>,
}

/// Oldest first.
pub static UNLOADED: Mutex<VecDeque<Unloaded>, { rank::UNLOADED_MODULES }> =
    Mutex::new(VecDeque::new());

/// Every module, with an absolute path. Those that have been unloaded come last, the latest first.
pub fn all_modules() -> Vec<Module> {
    let mut modules = modules::list();
    modules.extend(UNLOADED.lock().iter().rev().map(|it| it.module.clone()));
    modules
}

/// Remembers those of `libraries` that are gone, and gives the addresses that it has reserved.
pub fn remember(mut libraries: Vec<Module>) -> Vec<Range<usize>> {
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
