//! Condition variables. A wait gives up its mutex and takes it back; a signal orders nothing.

use std::convert::identity;
use std::ffi::{c_int, c_void};

use libc::clockid_t;
use racewarden_detect::conditions;
use racewarden_services::blocking::blocked_on;
use racewarden_services::boost_locks;
use racewarden_services::explore::{self, Limit};
use racewarden_services::wait::Wait;
use racewarden_sys::arch::frames::on_unwind;

use super::Call;
use super::locks::{Deadline, Kind, Lock, c11_status};

type Condition = *mut c_void;

impl Call {
    /// Waits with `real`, which is given the time limit. `in_own_terms` makes its status of that of
    /// the POSIX function.
    ///
    /// # Safety
    ///
    /// `mutex` is a mutex, and the limit is as the program gave it.
    unsafe fn waits(
        self,
        (condition, mutex): (Condition, Lock),
        limit: Limit,
        in_own_terms: fn(c_int) -> c_int,
        mut real: impl FnMut(Deadline) -> c_int,
    ) -> c_int {
        let address = condition as usize;
        if boost_locks::IS_LOADED.is_on() {
            self.uses_condition(address, true);
        }
        // SAFETY: the caller's promise.
        let checks_owner = unsafe {
            self.adopts_hold(mutex);
            Kind::Mutex.checks_owner(mutex)
        };
        if self.with_thread(|thread, site| {
            conditions::starts_waiting(thread, site, address, mutex as usize, checks_owner)
        }) != Some(true)
        {
            return real(limit.time());
        }
        // SAFETY: the caller's promise.
        let mut wait = || unsafe {
            let controlled =
                |deadline| explore::await_condition(self.site, address, mutex, deadline);
            limit.wait(|deadline| controlled(deadline).map(in_own_terms), &mut real)
        };
        let resume = |status| {
            self.with_thread(|thread, _| conditions::stops_waiting(thread, address));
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
            || blocked_on(self.site, limit.is_timed(), |_| need, &mut wait),
        );
        resume(if status == libc::ENOTRECOVERABLE {
            status
        } else {
            0
        });
        status
    }

    /// Comes before up to `most` waiters are woken.
    fn signals(self, condition: Condition, most: usize) {
        explore::write_point();
        if boost_locks::IS_LOADED.is_on() {
            self.uses_condition(condition as usize, false);
        }
        self.with_thread(|thread, site| conditions::signals(thread, site, condition as usize));
        explore::notify(condition as usize, most);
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
        call.signals(condition, 1);
        real(condition)
    }

    fn pthread_cond_broadcast(condition: Condition) -> c_int {
        call.signals(condition, usize::MAX);
        real(condition)
    }

    fn pthread_cond_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits((condition, mutex), Limit::NONE, identity, |_| real(condition, mutex))
    }

    fn pthread_cond_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits((condition, mutex), Limit::on_either(deadline), identity, |deadline| real(condition, mutex, deadline))
    }

    fn pthread_cond_clockwait(condition: Condition, mutex: Lock, clock: clockid_t, deadline: Deadline) -> c_int {
        call.waits((condition, mutex), Limit::on_chosen(clock, deadline), identity, |deadline| real(condition, mutex, clock, deadline))
    }

    fn cnd_init(condition: Condition) -> c_int {
        call.reset(condition, real(condition))
    }

    fn cnd_destroy(condition: Condition) {
        real(condition);
        call.reset(condition, 0);
    }

    fn cnd_signal(condition: Condition) -> c_int {
        call.signals(condition, 1);
        real(condition)
    }

    fn cnd_broadcast(condition: Condition) -> c_int {
        call.signals(condition, usize::MAX);
        real(condition)
    }

    fn cnd_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits((condition, mutex), Limit::NONE, c11_status, |_| real(condition, mutex))
    }

    fn cnd_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits((condition, mutex), Limit::realtime(deadline), c11_status, |deadline| real(condition, mutex, deadline))
    }
}
