//! Mutexes, read/write locks and spin locks.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicI32, Ordering};

use libc::{clockid_t, timespec};
use racewarden_detect::{locks, objects, sync};
use racewarden_engine::LockMode::{self, Exclusive, Shared};
use racewarden_engine::lock_order::Precedence;
use racewarden_engine::{LockKind, LockRequest};
use racewarden_services::blocking::blocked_on;
use racewarden_services::boost_locks::{self, InnerMutex};
use racewarden_services::explore::{self, Limit, Wanted};
use racewarden_services::report;
use racewarden_services::state::Thread;
use racewarden_services::wait::Wait;
use racewarden_sys::arch::tls;
use racewarden_sys::host;

use super::Call;

pub(super) type Lock = *mut c_void;
pub(super) type Deadline = *const timespec;

/// A type of lock, and how it is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Mutex,
    Writer,
    Reader,
    Spin,
}

/// The fields that glibc's static initialisers set, and which therefore cannot move.
impl Kind {
    const MUTEX_KIND_OFFSET: usize = 16;
    const MUTEX_OWNER_OFFSET: usize = 8;
    const RWLOCK_FLAGS_OFFSET: usize = 48;
    const TYPE_BITS: c_int = 3;
    const DESTROYED: c_int = -1;
    const ROBUST: c_int = 16;
    const PRIORITY_INHERITING: c_int = 32;
    const PREFERS_WRITERS: c_int = 2;

    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    #[inline(always)]
    unsafe fn settings(self, lock: Lock) -> c_int {
        let offset = match self {
            Self::Mutex => Self::MUTEX_KIND_OFFSET,
            Self::Writer | Self::Reader => Self::RWLOCK_FLAGS_OFFSET,
            Self::Spin => return 0,
        };
        // SAFETY: the field lies within the lock.
        unsafe { AtomicI32::from_ptr(lock.byte_add(offset).cast()) }.load(Ordering::Relaxed)
    }

    /// Whether an unlock by a thread that does not hold the lock is a defined error.
    ///
    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    pub(super) unsafe fn checks_owner(self, lock: Lock) -> bool {
        // SAFETY: the caller's promise.
        let settings = unsafe { self.settings(lock) };
        let checked_types = [
            libc::PTHREAD_MUTEX_RECURSIVE,
            libc::PTHREAD_MUTEX_ERRORCHECK,
        ];
        self == Self::Mutex
            && settings != Self::DESTROYED
            && (checked_types.contains(&(settings & Self::TYPE_BITS))
                || settings & (Self::ROBUST | Self::PRIORITY_INHERITING) != 0)
    }

    /// Whether the calling thread may have taken this lock while the shared runtime was asleep.
    ///
    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    unsafe fn may_be_held_unseen(self, lock: Lock) -> bool {
        // SAFETY: the field lies within the mutex.
        let owner =
            || unsafe { AtomicI32::from_ptr(lock.byte_add(Self::MUTEX_OWNER_OFFSET).cast()) };
        host::is_hosted()
            && self == Self::Mutex
            && owner().load(Ordering::Relaxed) == tls::kernel_id::get() as c_int
    }

    /// The lock, if it is the inner mutex of a `boost::shared_mutex`.
    ///
    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    #[inline(always)]
    unsafe fn inner(self, lock: Lock) -> Option<InnerMutex> {
        // SAFETY: the caller's promise.
        (self == Self::Mutex).then(|| unsafe { InnerMutex::at(lock as usize) })?
    }

    #[inline(always)]
    fn mode(self) -> LockMode {
        if self == Self::Reader {
            Shared
        } else {
            Exclusive
        }
    }

    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    unsafe fn wanted(self, lock: Lock) -> Wanted {
        match self {
            Self::Mutex => Wanted::Mutex,
            Self::Writer => Wanted::Writer,
            Self::Reader => Wanted::Reader {
                // SAFETY: the caller's promise.
                yields_to_writers: unsafe { self.settings(lock) } == Self::PREFERS_WRITERS,
            },
            Self::Spin => Wanted::Spin,
        }
    }

    /// # Safety
    ///
    /// `lock` is a lock of this kind.
    #[inline(always)]
    unsafe fn request(self, lock: Lock, waits: bool) -> LockRequest {
        // SAFETY: the caller's promise.
        let (settings, is_mutex) = (unsafe { self.settings(lock) }, self == Self::Mutex);
        LockRequest {
            mode: self.mode(),
            waits,
            precedence: if !is_mutex && settings == Self::PREFERS_WRITERS {
                Precedence::Writers
            } else {
                Precedence::Readers
            },
            kind: if is_mutex && settings & Self::ROBUST != 0 {
                LockKind::Robust
            } else {
                LockKind::Posix
            },
        }
    }
}

impl Call {
    /// Passes on the status of an attempt to lock.
    ///
    /// # Safety
    ///
    /// `lock` is a lock of that kind.
    #[inline(always)]
    pub(super) unsafe fn locked(self, lock: Lock, kind: Kind, waits: bool, status: c_int) -> c_int {
        // A robust mutex whose owner died is taken all the same.
        if status == 0 || status == libc::EOWNERDEAD {
            // SAFETY: the caller's promise.
            let (request, inner) = unsafe { (kind.request(lock, waits), kind.inner(lock)) };
            if let Some(inner) = inner {
                self.took_inner(inner);
            }
            self.with_thread(|thread, site| {
                if !thread.is_in_lock_shell {
                    locks::locked(thread, site, lock as usize, request);
                }
            });
        } else if status == libc::EINVAL && kind == Kind::Mutex {
            // SAFETY: the caller's promise.
            if unsafe { kind.settings(lock) } == Kind::DESTROYED {
                self.with_thread(|thread, site| {
                    report::lock_of_destroyed(thread, site, lock as usize)
                });
            }
        }
        status
    }

    /// Takes note of a mutex that the thread has, if it got it while the shared runtime was asleep.
    ///
    /// # Safety
    ///
    /// `mutex` is a mutex.
    pub(super) unsafe fn adopts_hold(self, mutex: Lock) {
        let is_unseen = |thread: &mut Thread, _| {
            // SAFETY: the caller's promise.
            let is_held = unsafe { Kind::Mutex.may_be_held_unseen(mutex) };
            is_held && locks::index_of(thread, mutex as usize).is_none()
        };
        if host::is_hosted() && self.with_thread(is_unseen) == Some(true) {
            // SAFETY: the caller's promise.
            unsafe { self.locked(mutex, Kind::Mutex, false, 0) };
        }
    }

    /// Waits for a lock with `take`, which is given the time limit. `busy` tells which standard's
    /// statuses that gives.
    ///
    /// # Safety
    ///
    /// `lock` is a lock of that kind, and the limit is as the program gave it.
    #[inline(never)]
    unsafe fn contends(
        self,
        (lock, kind): (Lock, Kind),
        busy: c_int,
        limit: Limit,
        mut take: impl FnMut(Deadline) -> c_int,
    ) -> c_int {
        let address = lock as usize;
        let wait = if kind == Kind::Spin {
            Wait::Spin(address)
        } else {
            Wait::Lock {
                address,
                mode: kind.mode(),
            }
        };
        let in_own_terms = |status| {
            if busy == THREAD_BUSY {
                c11_status(status)
            } else {
                status
            }
        };
        // SAFETY: the caller's promise.
        let take = || unsafe {
            let controlled = |deadline| kind.wanted(lock).take(lock, deadline).map(in_own_terms);
            limit.wait(controlled, &mut take)
        };
        blocked_on(self.site, limit.is_timed(), |_| wait, take)
    }
}

/// C11's `thrd_busy`.
const THREAD_BUSY: c_int = 1;

/// What a function of C11 gives where its POSIX twin gives `status`.
pub(super) fn c11_status(status: c_int) -> c_int {
    const THREAD_ERROR: c_int = 2;
    const THREAD_TIMED_OUT: c_int = 4;
    match status {
        0 => 0,
        libc::ETIMEDOUT => THREAD_TIMED_OUT,
        _ => THREAD_ERROR,
    }
}

/// Declares the functions that take one kind of lock: the one that waits, the one that tries and
/// its status when that fails, and those that wait until some time.
macro_rules! lockers {
    ($($kind:ident: $lock:ident, $try:ident $busy:expr $(, $timed:ident $(, $clocked:ident)?)?;)*) => {
        intercept! { call, real; $(
            fn $lock(lock: Lock) -> c_int {
                objects::prefetch(lock as usize);
                // An attempt on a robust mutex that cannot be recovered leaves it locked.
                let is_robust = Kind::$kind.request(lock, true).kind == LockKind::Robust;
                let status = match if is_robust || explore::is_on() { $busy } else { $try::real(lock) } {
                    status if status == $busy => call.contends((lock, Kind::$kind), $busy, Limit::NONE, |_| real(lock)),
                    status => status,
                };
                call.locked(lock, Kind::$kind, true, status)
            }

            fn $try(lock: Lock) -> c_int {
                explore::read_point();
                call.locked(lock, Kind::$kind, false, real(lock))
            }

            $(fn $timed(lock: Lock, deadline: Deadline) -> c_int {
                let take = |deadline| real(lock, deadline);
                let status = call.contends((lock, Kind::$kind), $busy, Limit::realtime(deadline), take);
                call.locked(lock, Kind::$kind, false, status)
            }

            $(fn $clocked(lock: Lock, clock: clockid_t, deadline: Deadline) -> c_int {
                let take = |deadline| real(lock, clock, deadline);
                let status = call.contends((lock, Kind::$kind), $busy, Limit::on_chosen(clock, deadline), take);
                call.locked(lock, Kind::$kind, false, status)
            })?)?
        )*}
    };
}

lockers! {
    Mutex: pthread_mutex_lock, pthread_mutex_trylock libc::EBUSY,
        pthread_mutex_timedlock, pthread_mutex_clocklock;
    Writer: pthread_rwlock_wrlock, pthread_rwlock_trywrlock libc::EBUSY,
        pthread_rwlock_timedwrlock, pthread_rwlock_clockwrlock;
    Reader: pthread_rwlock_rdlock, pthread_rwlock_tryrdlock libc::EBUSY,
        pthread_rwlock_timedrdlock, pthread_rwlock_clockrdlock;
    Spin: pthread_spin_lock, pthread_spin_trylock libc::EBUSY;
    Mutex: mtx_lock, mtx_trylock THREAD_BUSY, mtx_timedlock;
}

/// Declares the functions that initialise, unlock and destroy one kind of lock.
macro_rules! keepers {
    ($($kind:ident: $init:ident($setting:ty), $unlock:ident, $destroy:ident;)*) => {
        intercept! { call, real; $(
            fn $init(lock: Lock, setting: $setting) -> c_int {
                let status = call.reset(lock, real(lock, setting));
                if Kind::$kind == Kind::Mutex && boost_locks::IS_LOADED.is_on() && status == 0 {
                    call.made_mutex(lock as usize);
                }
                status
            }

            fn $unlock(lock: Lock) -> c_int {
                explore::write_point();
                let fails = || Kind::$kind.checks_owner(lock) && !Kind::$kind.may_be_held_unseen(lock);
                match Kind::$kind.inner(lock) {
                    Some(inner) => call.unlocks_inner(inner, lock as usize),
                    None => _ = call.with_thread(|thread, site| {
                        if !thread.is_in_lock_shell {
                            locks::unlocking(thread, site, lock as usize, fails);
                        }
                    }),
                }
                let status = real(lock);
                explore::unlocked(lock as usize);
                status
            }

            /// `mtx_destroy` returns nothing. If that reads as a failure, the next `mtx_init` resets.
            fn $destroy(lock: Lock) -> c_int {
                call.with_thread(|thread, site| locks::destroying(thread, site, lock as usize));
                call.reset(lock, real(lock))
            }
        )*}
    };
}

keepers! {
    Mutex: pthread_mutex_init(*const c_void), pthread_mutex_unlock, pthread_mutex_destroy;
    Writer: pthread_rwlock_init(*const c_void), pthread_rwlock_unlock, pthread_rwlock_destroy;
    Spin: pthread_spin_init(c_int), pthread_spin_unlock, pthread_spin_destroy;
    Mutex: mtx_init(c_int), mtx_unlock, mtx_destroy;
}

intercept! { call, real;
    /// glibc takes a stream's lock unseen too, so this one only orders.
    fn flockfile(stream: Lock) {
        real(stream);
        call.with_thread(|thread, _| sync::acquire(thread, stream as usize));
    }

    fn ftrylockfile(stream: Lock) -> c_int {
        explore::read_point();
        let status = real(stream);
        if status == 0 {
            call.with_thread(|thread, _| sync::acquire(thread, stream as usize));
        }
        status
    }

    fn funlockfile(stream: Lock) {
        call.with_thread(|thread, _| sync::release(thread, stream as usize));
        real(stream);
    }
}
