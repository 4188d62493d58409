//! One-time initialisation. GLib's macros first test the control with an atomic load of their own, so the
//! release goes to the atomic there.

use racewarden_detect::sync;
use racewarden_services::explore;

use super::{Flag, GLIB, Word, Wrapped};

/// A call of `g_once_impl`. It lies on the stack of the thread that would run `routine`.
struct Attempt {
    call: Wrapped,
    control: usize,
    routine: extern "C" fn(Word) -> Word,
    argument: Word,
}

extern "C" fn attempt_once(attempt: &Attempt) -> Word {
    let result = (attempt.routine)(attempt.argument);
    attempt.call.has_initialised(attempt.control);
    result
}

impl Wrapped {
    fn has_initialised(self, control: usize) {
        explore::write_point();
        self.with_thread(|thread, _| sync::release(thread, control));
    }

    /// `wait` returns once `control` is initialised, or the thread is to initialise it.
    fn awaits_initialisation<R>(self, control: usize, wait: impl FnOnce() -> R) -> R {
        let result = self.in_frame(wait);
        self.with_thread(|thread, _| sync::acquire(thread, control));
        result
    }
}

library! { ONCE, sonames: GLIB, own_calls: Unchecked; call, real;
    /// A `GOnce` starts with its status.
    fn g_once_impl(control: usize, routine: Word, argument: Word) -> Word {
        let attempt = Attempt { call, control, routine: std::mem::transmute::<Word, extern "C" fn(Word) -> Word>(routine), argument };
        call.awaits_initialisation(control, || real(control, attempt_once as *const () as Word, &raw const attempt as Word))
    }

    fn g_once_init_enter["g_once_init_enter", "g_once_init_enter_pointer", "g_once_init_enter_impl"](control: usize) -> Flag {
        call.awaits_initialisation(control, || real(control))
    }

    fn g_once_init_leave["g_once_init_leave", "g_once_init_leave_pointer"](control: usize, value: Word) {
        call.has_initialised(control);
        real(control, value);
    }
}
