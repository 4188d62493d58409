//! Calls that begin while the shared runtime is asleep, and may return after it has woken.
//!
//! A host's threads are often blocked while it loads its first instrumented library, and what wakes
//! them hands them that library's data. So the gates of these functions do not jump to the real ones,
//! but to a wrapper that then does the interceptor's second half. A call that cannot block needs one too,
//! since its thread may be preempted just past the gate.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use racewarden_detect::sync;
use racewarden_services::lifecycle;
use racewarden_store::stacks::{InterceptorId, Site};
use racewarden_sys::arch::contexts::{Registers, spare_of_jump_buffer};
use racewarden_sys::{host, os, real};

use super::locks::{Kind, Lock};
use super::table::Effects;
use super::{Call, loader};

/// Defines the wrappers. Each function takes up to six integers or pointers, and the body has them
/// and the result.
///
/// A body runs as an `unsafe` block, which is sound as in `intercept!`.
macro_rules! after_waking {
    ($call:ident, $arguments:ident, $result:ident; $($($name:ident)+ $body:block)*) => {$($(
        #[allow(non_snake_case)]
        mod $name {
            use super::*;

            #[allow(clashing_extern_declarations)]
            unsafe extern "C" {
                #[link_name = concat!("__interceptor_", stringify!($name))]
                safe fn stub();
                #[link_name = concat!("__wrap_", stringify!($name))]
                fn real(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize;
            }

            #[unsafe(export_name = concat!("__racewarden_shared_asleep_", stringify!($name)))]
            #[allow(unused, clippy::undocumented_unsafe_blocks)]
            unsafe extern "C" fn wrapper(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
                let result = unsafe { real(a, b, c, d, e, f) };
                if host::is_awake() {
                    let ($call, $arguments, $result) = (call_of(stub), [a, b, c, d], result as c_int);
                    os::keeping_errno(|| unsafe { $body });
                }
                result
            }
        }
    )+)*};
}

/// The caller is not known, but it was not instrumented. Nor is the stub, which stands for it.
#[cold]
fn call_of(stub: extern "C" fn()) -> Call {
    let site = Site::new(stub as usize + 1, InterceptorId::of_stub(stub));
    Call { site }
}

after_waking! { call, arguments, result;
    pthread_mutex_lock pthread_mutex_trylock pthread_mutex_timedlock pthread_mutex_clocklock
    mtx_lock mtx_trylock mtx_timedlock {
        call.locked(arguments[0] as Lock, Kind::Mutex, false, result);
    }

    pthread_rwlock_wrlock pthread_rwlock_trywrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock {
        call.locked(arguments[0] as Lock, Kind::Writer, false, result);
    }

    pthread_rwlock_rdlock pthread_rwlock_tryrdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock {
        call.locked(arguments[0] as Lock, Kind::Reader, false, result);
    }

    pthread_spin_lock pthread_spin_trylock {
        call.locked(arguments[0] as Lock, Kind::Spin, false, result);
    }

    pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait cnd_wait cnd_timedwait {
        call.adopts_hold(arguments[1] as Lock);
    }

    sem_wait sem_trywait sem_timedwait sem_clockwait {
        call.waited(arguments[0] as Lock, result);
    }

    pthread_barrier_wait flockfile {
        call.with_thread(|thread, _| sync::acquire(thread, arguments[0]));
    }

    pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np thrd_join {
        if result == 0 {
            call.with_thread(|thread, _| lifecycle::host::joined(thread, arguments[0] as _));
        }
    }

    read __read_chk readv recv __recv_chk recvfrom __recvfrom_chk recvmsg recvmmsg eventfd_read
    mq_receive mq_timedreceive {
        if result >= 0 {
            Effects(call).received(arguments[0] as c_int);
        }
    }

    poll __poll_chk ppoll __ppoll_chk {
        if result > 0 {
            Effects(call).polled(arguments[0] as _, arguments[1] as _);
        }
    }

    select pselect {
        if result > 0 {
            let [count, sets @ ..] = arguments;
            Effects(call).selected(count as c_int, sets.map(|set| set as _), result);
        }
    }

    epoll_wait epoll_pwait epoll_pwait2 {
        if result > 0 {
            Effects(call).got_events(arguments[0] as c_int, arguments[1] as _, result);
        }
    }
}

/// A once control, and its routine.
type Attempt = (usize, Option<extern "C" fn()>);

// Unlike the runtime's own words, this is found through the loader, and so can be used while asleep.
thread_local!(static ATTEMPT: Cell<Attempt> = const { Cell::new((0, None)) });

unsafe extern "C" {
    safe fn __interceptor_pthread_once();
    fn __wrap_pthread_once(control: *mut c_void, routine: extern "C" fn()) -> c_int;
}

/// The routine itself may be what loads the library.
#[unsafe(export_name = "__racewarden_shared_asleep_pthread_once")]
unsafe extern "C" fn once(control: *mut c_void, routine: extern "C" fn()) -> c_int {
    extern "C" fn attempt() {
        let (control, routine) = ATTEMPT.get();
        routine.inspect(|routine| routine());
        if host::is_awake() {
            let call = call_of(__interceptor_pthread_once);
            call.with_thread(|thread, _| sync::release(thread, control));
        }
    }

    ATTEMPT.set((control as usize, Some(routine)));
    // SAFETY: the control is the program's.
    let status = unsafe { __wrap_pthread_once(control, attempt) };
    if host::is_awake() {
        let call = call_of(__interceptor_pthread_once);
        call.with_thread(|thread, _| sync::acquire(thread, control as usize));
    }
    status
}

// The call that loads the first instrumented library runs its constructors, and orders them.
racewarden_sys::detour_function!(
    #[unsafe(export_name = "__racewarden_shared_asleep_dlopen")]
    open,
    choose_open
);

thread_local!(static OPENING_FLAGS: Cell<c_int> = const { Cell::new(0) });

/// The flags of the last `dlopen` that the calling thread began while the runtime was asleep.
pub(crate) fn opening_flags() -> c_int {
    OPENING_FLAGS.get()
}

unsafe extern "C" fn choose_open(arguments: &mut Registers) -> usize {
    OPENING_FLAGS.set(arguments[1] as c_int);
    // SAFETY: this is the name that the program passes to `dlopen`.
    match unsafe { loader::is_plain_path(arguments[0] as _) } {
        true => open_by_path as *const () as usize,
        false => libc::dlopen as *const () as usize,
    }
}

unsafe extern "C" fn open_by_path(name: *const std::ffi::c_char, flags: c_int) -> *mut c_void {
    // SAFETY: these are the arguments of the program's `dlopen`.
    let library = unsafe { libc::dlopen(name, flags) };
    if host::is_awake() {
        loader::pass_through_loader();
    }
    library
}

/// Defines wrappers that mark a `jmp_buf` as set outside all instrumented calls, for a `longjmp` that
/// comes after the runtime has woken.
macro_rules! marking_buffers {
    ($($name:ident)+) => {$(
        mod $name {
            use super::*;

            unsafe extern "C" {
                #[link_name = concat!("__wrap_", stringify!($name))]
                fn set();
            }

            racewarden_sys::detour_function!(
                #[unsafe(export_name = concat!("__racewarden_shared_asleep_", stringify!($name)))]
                wrapper,
                mark
            );

            unsafe extern "C" fn mark(arguments: &mut Registers) -> usize {
                // Another runtime may have marked it.
                if real::has_glibc() && !host::is_barred() {
                    // SAFETY: the first argument is a `jmp_buf` of glibc's.
                    unsafe { *spare_of_jump_buffer(arguments[0]) = 0 };
                }
                set as *const () as usize
            }
        }
    )+};
}

marking_buffers!(setjmp _setjmp __sigsetjmp);
