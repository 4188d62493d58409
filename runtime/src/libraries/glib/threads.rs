//! Threads, thread pools, and what main loops order besides their contexts' locks.
//!
//! A pool's queue orders each job after its push. The pool's function is wrapped for the other direction.

use std::ffi::{c_int, c_uint};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use racewarden_services::sync_point::SyncPoint;
use racewarden_sys::closure::Closure;

use super::{Flag, GLIB, Word, Wrapped};

/// The start of a `GThreadPool`, which is public.
#[repr(C)]
struct PublicPool {
    function: usize,
}

/// The data of the closure that is a pool's function.
struct Pool {
    /// Each job releases to it as it ends.
    done: SyncPoint,
    /// Whether it has one thread at most. That need not always be the same one.
    is_serial: AtomicBool,
    function: Closure,
}

callbacks! { call, real;
    fn pool_job(item: Word, data: Word) {
        let pool = &*(Closure::current_data().load(Relaxed) as *const Pool);
        if pool.is_serial.load(Relaxed) {
            call.follows_jobs(pool);
        }
        real(item, data);
        call.with_thread(|thread, _| pool.done.release(thread));
    }

    /// GLib keeps the handlers of messages under a global lock, which orders nothing.
    fn log_handler(a: Word, b: Word, c: Word, d: Word) -> Word {
        call.acquires(call.key(0));
        real(a, b, c, d)
    }
}

/// The pool's own data, unless it was made before GLib was bound.
///
/// # Safety
///
/// `pool` is null or alive, and the result is not used after it has been freed.
unsafe fn own<'a>(pool: *const PublicPool) -> Option<&'a Pool> {
    // SAFETY: the caller's promise. A thunk of this routine is a closure whose data is a `Pool`.
    unsafe {
        let function = pool.as_ref()?.function;
        pool_job().target_of(function)?;
        (Closure::data_at(function).load(Relaxed) as *const Pool).as_ref()
    }
}

impl Wrapped {
    /// `create` is given the function for the pool to call in place of `function`.
    fn creates_pool(
        self,
        function: usize,
        threads: c_int,
        create: impl FnOnce(usize) -> Word,
    ) -> Word {
        let wrapped = self.with_thread(|thread, _| {
            let pool = Box::leak(Box::new(Pool {
                function: self.closure(pool_job, function)?,
                done: SyncPoint::new(thread),
                is_serial: AtomicBool::new(threads == 1),
            }));
            (pool.function.data()).store(&raw const *pool as usize, Relaxed);
            Some(pool.function.address())
        });
        self.in_frame(|| create(wrapped.flatten().unwrap_or(function)))
    }

    fn follows_jobs(self, pool: &Pool) {
        self.with_thread(|thread, _| pool.done.acquire(thread));
    }

    fn sets_log_handler(self, handler: usize) -> usize {
        self.releases(self.key(0));
        self.wrap(log_handler, handler)
    }
}

library! { THREADS, sonames: GLIB, own_calls: Unchecked; call, real;
    fn g_thread_new["g_thread_new", "g_thread_try_new"](name: Word, function: Word, data: Word, error: Word) -> Word {
        call.in_frame(|| real(name, function, data, error))
    }

    fn g_thread_join(thread: Word) -> Word { call.in_frame(|| real(thread)) }

    fn g_thread_pool_new(function: usize, data: Word, threads: c_int, is_exclusive: Flag, error: Word) -> Word {
        call.creates_pool(function, threads, |function| real(function, data, threads, is_exclusive, error))
    }

    fn g_thread_pool_new_full(function: usize, data: Word, free: Word, threads: c_int, is_exclusive: Flag, error: Word) -> Word {
        call.creates_pool(function, threads, |function| real(function, data, free, threads, is_exclusive, error))
    }

    fn g_thread_pool_push(pool: Word, item: Word, error: Word) -> Flag { call.in_frame(|| real(pool, item, error)) }

    fn g_thread_pool_set_max_threads(pool: *const PublicPool, threads: c_int, error: Word) -> Flag {
        own(pool).inspect(|it| it.is_serial.store(threads == 1, Relaxed));
        call.in_frame(|| real(pool, threads, error))
    }

    fn g_thread_pool_get_num_threads(pool: *const PublicPool) -> c_uint {
        let count = real(pool);
        own(pool).filter(|_| count == 0).inspect(|it| call.follows_jobs(it));
        count
    }

    /// Without the wait, jobs may run at any later time, so the pool's data is kept for good.
    fn g_thread_pool_free(pool: *const PublicPool, drops_jobs: Flag, waits: Flag) {
        let data = own(pool).filter(|_| waits != 0).map(std::ptr::from_ref);
        call.in_frame(|| real(pool, drops_jobs, waits));
        if let Some(data) = data {
            call.follows_jobs(&*data);
            call.with_thread(|_, _| drop(Box::from_raw(data.cast_mut())));
        }
    }

    fn g_main_loop_quit(main_loop: usize) {
        call.releases(main_loop);
        real(main_loop);
    }

    fn g_main_loop_is_running(main_loop: usize) -> Flag {
        let is_running = real(main_loop);
        call.acquires_when(main_loop, Flag::from(is_running == 0));
        is_running
    }

    /// A context starts with its lock, which the last reference takes before it destroys the sources.
    fn g_main_context_unref(context: usize) {
        call.releases(context);
        real(context);
    }

    fn g_log_set_handler["g_log_set_handler", "g_log_set_handler_full"](domain: Word, levels: Word, handler: usize, data: Word, free: Word) -> c_uint {
        real(domain, levels, call.sets_log_handler(handler), data, free)
    }

    fn g_log_set_writer_func(writer: usize, data: Word, free: Word) { real(call.sets_log_handler(writer), data, free) }

    /// It gives the last handler back, and programs compare that with their own.
    fn g_log_set_default_handler(handler: usize, data: Word) -> usize {
        let last = real(call.sets_log_handler(handler), data);
        log_handler().target_of(last).map_or(last, |it| it.real)
    }
}
