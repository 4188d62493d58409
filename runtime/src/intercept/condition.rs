//! Condition variables. A wait gives up its mutex and takes it back; a signal orders nothing.

use std::ffi::{c_int, c_void};

use libc::clockid_t;
use racewarden_engine::LockMode;

use super::Call;
use super::locks::{Deadline, Lock};
use crate::arch::frames::on_unwind;

type Condition = *mut c_void;

impl Call {
    fn waits(self, condition: Condition, mutex: Lock, wait: impl FnMut() -> c_int) -> c_int {
        self.uses(condition);
        let held = self.unlocking(mutex);
        let relock = || _ = self.locked(mutex, LockMode::Exclusive, 0);
        // A cancelled thread has the mutex again before its clean-up handlers run.
        let status = on_unwind(relock, wait);
        if status != libc::ENOTRECOVERABLE && (held || status != libc::EPERM) {
            relock();
        }
        status
    }
}

intercept! { call, real;
    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_init(condition: Condition, attributes: *const c_void) -> c_int {
        call.reset(condition, real(condition, attributes))
    }

    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_destroy(condition: Condition) -> c_int {
        call.reset(condition, real(condition))
    }

    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_signal(condition: Condition) -> c_int {
        call.uses(condition);
        real(condition)
    }

    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_broadcast(condition: Condition) -> c_int {
        call.uses(condition);
        real(condition)
    }

    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits(condition, mutex, || real(condition, mutex))
    }

    #[version = c"GLIBC_2.3.2"]
    fn pthread_cond_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, || real(condition, mutex, deadline))
    }

    fn pthread_cond_clockwait(condition: Condition, mutex: Lock, clock: clockid_t, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, || real(condition, mutex, clock, deadline))
    }

    fn cnd_init(condition: Condition) -> c_int {
        call.reset(condition, real(condition))
    }

    fn cnd_destroy(condition: Condition) {
        real(condition);
        call.reset(condition, 0);
    }

    fn cnd_signal(condition: Condition) -> c_int {
        call.uses(condition);
        real(condition)
    }

    fn cnd_broadcast(condition: Condition) -> c_int {
        call.uses(condition);
        real(condition)
    }

    fn cnd_wait(condition: Condition, mutex: Lock) -> c_int {
        call.waits(condition, mutex, || real(condition, mutex))
    }

    fn cnd_timedwait(condition: Condition, mutex: Lock, deadline: Deadline) -> c_int {
        call.waits(condition, mutex, || real(condition, mutex, deadline))
    }
}
