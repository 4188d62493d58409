//! Lets a command save its work when memory runs out. Rust would abort.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Mutex;

/// The memory that is kept back for saving the work. It is never touched until then.
const RESERVE_BYTES: usize = 16 << 20;

/// What saves the work, and gives the exit code.
type LastStep = Box<dyn FnOnce() -> u8 + Send>;

static PLAN: Mutex<Option<(Vec<u8>, LastStep)>> = Mutex::new(None);

/// The system's allocator. If that fails, a command that has work to save does so, and exits.
#[doc(hidden)]
pub struct Allocator;

/// Runs `task`. If memory runs out meanwhile, the process runs `last_step` and exits.
pub fn guarded<R>(last_step: LastStep, task: impl FnOnce() -> R) -> R {
    let mut reserve = Vec::new();
    let _ = reserve.try_reserve_exact(RESERVE_BYTES);
    set_plan(Some((reserve, last_step)));
    let result = task();
    set_plan(None);
    result
}

fn set_plan(plan: Option<(Vec<u8>, LastStep)>) -> Option<(Vec<u8>, LastStep)> {
    std::mem::replace(&mut *PLAN.lock().ok()?, plan)
}

fn checked(block: *mut u8) -> *mut u8 {
    #[cold]
    extern "C" fn save_and_exit() {
        if let Some((reserve, last_step)) = set_plan(None) {
            drop(reserve);
            std::process::exit(last_step().into());
        }
    }
    if block.is_null() {
        save_and_exit();
    }
    block
}

// SAFETY: each call is passed on to the system's allocator, and its result is passed back. Nothing
// unwinds from here, since a panic cannot leave an `extern "C"` function.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        checked(unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}
