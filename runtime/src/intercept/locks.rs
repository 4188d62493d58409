//! Mutexes, read/write locks and spin locks.

use std::ffi::{c_int, c_void};

use libc::{clockid_t, timespec};
use racewarden_engine::LockMode::{self, Exclusive, Shared};

use super::Call;

pub(super) type Lock = *mut c_void;
pub(super) type Deadline = *const timespec;

impl Call {
    /// Passes on the status of an attempt to lock.
    #[inline(always)]
    pub(super) fn locked(self, lock: Lock, mode: LockMode, status: c_int) -> c_int {
        // A robust mutex whose owner died is taken all the same.
        if status == 0 || status == libc::EOWNERDEAD {
            self.tell(|thread, site| thread.locked(site, lock as usize, mode));
        }
        status
    }

    /// Tells whether the thread held the lock.
    #[inline(always)]
    pub(super) fn unlocking(self, lock: Lock) -> bool {
        self.tell(|thread, site| thread.unlocking(site, lock as usize)) == Some(true)
    }
}

/// Declares the functions that take a lock, each with its mode and further arguments.
macro_rules! lockers {
    ($($mode:ident $name:ident($($argument:ident: $type:ty),*);)*) => {
        intercept! { call, real; $(
            fn $name(lock: Lock $(, $argument: $type)*) -> c_int {
                call.locked(lock, $mode, real(lock $(, $argument)*))
            }
        )*}
    };
}

lockers! {
    Exclusive pthread_mutex_lock();
    Exclusive pthread_mutex_trylock();
    Exclusive pthread_mutex_timedlock(deadline: Deadline);
    Exclusive pthread_mutex_clocklock(clock: clockid_t, deadline: Deadline);
    Exclusive pthread_rwlock_wrlock();
    Exclusive pthread_rwlock_trywrlock();
    Exclusive pthread_rwlock_timedwrlock(deadline: Deadline);
    Exclusive pthread_rwlock_clockwrlock(clock: clockid_t, deadline: Deadline);
    Shared pthread_rwlock_rdlock();
    Shared pthread_rwlock_tryrdlock();
    Shared pthread_rwlock_timedrdlock(deadline: Deadline);
    Shared pthread_rwlock_clockrdlock(clock: clockid_t, deadline: Deadline);
    Exclusive pthread_spin_lock();
    Exclusive pthread_spin_trylock();
    Exclusive mtx_lock();
    Exclusive mtx_trylock();
    Exclusive mtx_timedlock(deadline: Deadline);
}

macro_rules! unlockers {
    ($($name:ident)*) => {
        intercept! { call, real; $(
            fn $name(lock: Lock) -> c_int {
                call.unlocking(lock);
                real(lock)
            }
        )*}
    };
}

unlockers!(pthread_mutex_unlock pthread_rwlock_unlock pthread_spin_unlock mtx_unlock);

intercept! { call, real;
    fn pthread_mutex_init(lock: Lock, attributes: *const c_void) -> c_int {
        call.reset(lock, real(lock, attributes))
    }

    fn pthread_mutex_destroy(lock: Lock) -> c_int {
        call.reset(lock, real(lock))
    }

    fn pthread_rwlock_init(lock: Lock, attributes: *const c_void) -> c_int {
        call.reset(lock, real(lock, attributes))
    }

    fn pthread_rwlock_destroy(lock: Lock) -> c_int {
        call.reset(lock, real(lock))
    }

    fn pthread_spin_init(lock: Lock, shared: c_int) -> c_int {
        call.reset(lock, real(lock, shared))
    }

    fn pthread_spin_destroy(lock: Lock) -> c_int {
        call.reset(lock, real(lock))
    }

    fn mtx_init(lock: Lock, kind: c_int) -> c_int {
        call.reset(lock, real(lock, kind))
    }

    fn mtx_destroy(lock: Lock) {
        real(lock);
        call.reset(lock, 0);
    }
}
