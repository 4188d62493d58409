//! Condition variables. A wait gives up its mutex and takes it back; a signal orders nothing.

use std::ffi::{c_int, c_void};

use libc::clockid_t;

use super::Call;
use super::locks::{Deadline, Kind, Lock};
use crate::arch::frames::on_unwind;
use crate::watch::{Wait, blocked_on};

type Condition = *mut c_void;

impl Call {
    /// # Safety
    ///
    /// `mutex` is a mutex.
    unsafe fn waits(
        self,
        condition: Condition,
        mutex: Lock,
        is_timed: bool,
        mut wait: impl FnMut() -> c_int,
    ) -> c_int {
        let address = condition as usize;
        // SAFETY: the caller's promise.
        let checks_owner = unsafe { Kind::Mutex.checks_owner(mutex) };
        if self
            .tell(|thread, site| thread.starts_waiting(site, address, mutex as usize, checks_owner))
            != Some(true)
        {
            return wait();
        }
        let resume = |status| {
            self.tell(|thread, _| thread.stops_waiting(address));
            // SAFETY: the caller's promise.
            unsafe { self.locked(mutex, Kind::Mutex, true, status) };
        };
        let need = Wait::Condition {
            address,
            mutex: Some(mutex as usize),
        };
        // A cancelled thread has the mutex again before its clean-up handlers run.
        let status = on_unwind(
            || resume(0),
            || blocked_on(self.site, is_timed, |_| need, &mut wait),
        );
        resume(if status == libc::ENOTRECOVERABLE {
            status
        } else {
            0
        });
        status
    }

    fn signals(self, condition: Condition) {
        self.tell(|thread, site| thread.signals(site, condition as usize));
    }
}

intercept! { call, real;
    fn pthread_cond_init(condition: Condition, attributes: *const c_void) -> c_int {
        call.reset(condition, real(condition, attributes))
    }

    fn pthread_cond_destroy(condition: Condition) -> c_int {
        call.reset(condition, real(condition))
    }

    fn pthread_cond_signal(condition: Condition) -> c_int {
        call.signals(condition);
        real(condition)
    }

    fn pthread_cond_broadcast(condition: Condition) -> c_int {
        call.signals(condition);
        real(condition)
    }

    fn pthread_cond_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits(condition, mutex, false, || real(condition, mutex))
    }

    fn pthread_cond_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, true, || real(condition, mutex, deadline))
    }

    fn pthread_cond_clockwait(condition: Condition, mutex: Lock, clock: clockid_t, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, true, || real(condition, mutex, clock, deadline))
    }

    fn cnd_init(condition: Condition) -> c_int {
        call.reset(condition, real(condition))
    }

    fn cnd_destroy(condition: Condition) {
        real(condition);
        call.reset(condition, 0);
    }

    fn cnd_signal(condition: Condition) -> c_int {
        call.signals(condition);
        real(condition)
    }

    fn cnd_broadcast(condition: Condition) -> c_int {
        call.signals(condition);
        real(condition)
    }

    fn cnd_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits(condition, mutex, false, || real(condition, mutex))
    }

    fn cnd_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, true, || real(condition, mutex, deadline))
    }
}
