//! Notices the modules that have instrumented code. Each such object file calls `__tsan_init` from a
//! constructor.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use racewarden_detect::memory;
use racewarden_detect::thread::Thread;
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{imports, modules};

use crate::sink::SINK;
use crate::{binding, recorder};

static HAS_MET_ANY: AtomicBool = AtomicBool::new(false);

/// An access hook has been called. Code that calls the hooks by hand has no such constructor.
#[inline(always)]
pub fn hook_ran() {
    #[cold]
    fn first() {
        if !HAS_MET_ANY.swap(true, Ordering::Relaxed) && SINK.lock().has_journal() {
            with_signals_blocked(|| SINK.lock().instrumented(&modules::executable()));
        }
    }
    if !HAS_MET_ANY.load(Ordering::Relaxed) {
        first();
    }
}

/// A constructor has called `__tsan_init`, which returns to `pc`. If that was a tail call, `pc` lies in
/// what runs the constructors: the loader for a library, and the C library for the executable.
pub fn constructor_ran(thread: &mut Thread, pc: usize) {
    HAS_MET_ANY.store(true, Ordering::Relaxed);
    binding::catch_up();
    static HAS_TOLD_OF_EXECUTABLE: AtomicBool = AtomicBool::new(false);
    let is_executable = !modules::is_in_loader(pc)
        && (modules::is_in_c_library(pc) || modules::is_in_executable(pc));
    if !is_executable {
        library_started(thread, pc);
    } else if !HAS_TOLD_OF_EXECUTABLE.swap(true, Ordering::Relaxed) && SINK.lock().has_journal() {
        with_signals_blocked(|| SINK.lock().instrumented(&modules::executable()));
    }
}

/// The loader maps a library unseen, perhaps where a stack or another library has been.
fn library_started(thread: &mut Thread, pc: usize) {
    // The start of the module that called last, and the count of loads then.
    static LAST: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
    let Some((extent, loads)) = modules::extent_at(pc) else {
        return;
    };
    let now = [extent.start as u64, loads];
    let before = [0, 1].map(|index| LAST[index].swap(now[index], Ordering::Relaxed));
    if before != now {
        memory::forget(thread, extent);
        recorder::note_modules();
    }
    if before[1] != loads && SINK.lock().has_journal() {
        with_signals_blocked(|| {
            let is_instrumented = |start: u64| {
                imports::module_at(start as usize).is_some_and(|it| it.is_instrumented)
            };
            for library in modules::libraries()
                .into_iter()
                .filter(|it| is_instrumented(it.start))
            {
                SINK.lock().instrumented(&library.path);
            }
        });
    }
}
