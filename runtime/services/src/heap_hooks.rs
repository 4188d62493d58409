//! Allocations that the program has hooks for, or that the options limit.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use racewarden_detect::heap::Fresh;
use racewarden_store::blocks::Block;
use racewarden_store::stacks::Site;
use racewarden_sys::options;

use crate::{heap, hook};

type OnMalloc = extern "C" fn(usize, usize);
type OnFree = extern "C" fn(usize);

/// Whether allocations must come through here.
static IS_ATTENDED: AtomicBool = AtomicBool::new(false);

/// The installed pairs of hooks, up to the first that is 0. ThreadSanitizer has room for as many.
static INSTALLED: [[AtomicUsize; 2]; 5] = [const { [const { AtomicUsize::new(0) }; 2] }; 5];

fn defined() -> (Option<OnMalloc>, Option<OnFree>) {
    (
        hook!("__sanitizer_malloc_hook": OnMalloc),
        hook!("__sanitizer_free_hook": OnFree),
    )
}

fn free_veto() -> Option<extern "C" fn(usize) -> c_int> {
    hook!("__sanitizer_ignore_free_hook": extern "C" fn(usize) -> c_int)
}

fn hooks() -> impl Iterator<Item = (Option<OnMalloc>, Option<OnFree>)> {
    let installed = INSTALLED.iter().map(|pair| {
        let [on_malloc, on_free] = pair.each_ref().map(|it| it.load(Ordering::Acquire));
        // SAFETY: each word is 0, or a function of that type that the program has installed.
        unsafe {
            (
                std::mem::transmute::<usize, Option<OnMalloc>>(on_malloc),
                std::mem::transmute::<usize, Option<OnFree>>(on_free),
            )
        }
    });
    [defined()].into_iter().chain(installed)
}

pub fn start() {
    let (options, (on_malloc, on_free)) = (options::get(), defined());
    let has_hooks = on_malloc.is_some() || on_free.is_some() || free_veto().is_some();
    let has_limits =
        options.max_allocation_size_mb != 0 || options.allocator_may_return_null == Some(false);
    IS_ATTENDED.fetch_or(has_hooks || has_limits, Ordering::Relaxed);
}

#[inline(always)]
pub fn is_attended() -> bool {
    IS_ATTENDED.load(Ordering::Relaxed)
}

/// [`heap::allocate`], within the limits and followed by the hooks.
#[cold]
#[inline(never)]
pub fn allocate(site: Site, size: usize, align: usize) -> Option<Fresh> {
    let (options, limit) = (options::get(), options::get().max_allocation_size_mb);
    if limit != 0 && size > limit.saturating_mul(1 << 20) {
        if options.allocator_may_return_null == Some(true) {
            return None;
        }
        let cause = format!("it is more than max_allocation_size_mb={limit}");
        heap::failed_allocation(site, size, &cause);
    }
    let block = heap::allocate(site, size, align);
    match block {
        Some(block) => (hooks().filter_map(|pair| pair.0)).for_each(|it| it(block.address, size)),
        None if options.allocator_may_return_null == Some(false) => {
            heap::failed_allocation(site, size, "there is not that much memory");
        }
        None => {}
    }
    block
}

/// [`heap::free`], after the hooks and unless they forbid it.
#[cold]
#[inline(never)]
pub fn free(site: Site, block: Block) {
    let address = block.address();
    if free_veto().is_none_or(|vetoes| vetoes(address) == 0) {
        (hooks().filter_map(|pair| pair.1)).for_each(|hook| hook(address));
        heap::free(site, block);
    }
}

/// Adds a pair of hooks. Gives the number of pairs that are installed, or 0 if this one is not.
///
/// # Safety
///
/// Each is 0, or a function with the signature that ThreadSanitizer's interface gives it.
pub unsafe fn install(on_malloc: usize, on_free: usize) -> c_int {
    let takes = |pair: &[AtomicUsize; 2]| {
        pair[0]
            .compare_exchange(0, on_malloc, Ordering::AcqRel, Ordering::Relaxed)
            .is_ok()
    };
    let Some(index) = (on_malloc != 0 && on_free != 0)
        .then(|| INSTALLED.iter().position(takes))
        .flatten()
    else {
        return 0;
    };
    INSTALLED[index][1].store(on_free, Ordering::Release);
    IS_ATTENDED.store(true, Ordering::Relaxed);
    index as c_int + 1
}
