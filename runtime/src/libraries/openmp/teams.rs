//! Parallel regions, barriers and worksharing constructs.
//!
//! Handing out iterations, sections and `single` blocks orders nothing, so few of those functions have a
//! wrapper. Where a wrapper serves several functions, it passes on as many words as the longest takes:
//! the others lie in the caller's frame, and reading them does no harm.

use std::ffi::c_uint;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use racewarden_services::openmp::Team;
use racewarden_services::wait::Wait;
use racewarden_services::{blocking, explore, sink};
use racewarden_sys::closure::Closure;

use super::{SONAMES, Wrapped};

/// The most loops of one doacross nest. The function that waits is variadic, with a word for each.
const DEEPEST_NEST: usize = 64;

/// The words of a variadic call that follow the six in registers. As an argument, this lies on the stack
/// just as they do.
#[derive(Clone, Copy)]
#[repr(C)]
struct StackWords([usize; DEEPEST_NEST - 6]);

/// What the threads of a region are given. It lasts until the region has ended.
struct Region {
    call: Wrapped,
    team: Arc<Team>,
    body: Closure,
}

callbacks! { call, real;
    fn implicit_task(data: usize) {
        let region = &*(Closure::current_data().load(Relaxed) as *const Region);
        region.begin_implicit_task();
        real(data);
        region.end_implicit_task();
    }
}

impl Region {
    fn begin_implicit_task(&self) {
        if let Some(count) = self
            .call
            .helper("omp_get_num_threads")
            .filter(|_| !explore::is_on())
        {
            // SAFETY: this is the function's signature.
            let count: extern "C" fn() -> u32 = unsafe { std::mem::transmute(count) };
            self.team.spread.enable(count());
        }
        self.call.with_thread(|thread, _| {
            blocking::withdraw(thread);
            let (openmp, detector) = thread.openmp();
            openmp.begin_implicit_task(detector, Arc::clone(&self.team));
        });
    }

    /// A thread of the pool goes on waiting until it is given another region.
    fn end_implicit_task(&self) {
        explore::write_point();
        self.call.with_thread(|thread, site| {
            let (openmp, detector) = thread.openmp();
            openmp.end_implicit_task(detector);
            blocking::announce(thread, site, Wait::Barrier(self.team.barrier()));
        });
    }
}

impl Wrapped {
    /// The thread is about to have a team execute `function`.
    fn opens_region(self, function: usize) -> Option<Box<Region>> {
        explore::write_point();
        let region = self.openmp(|_, thread| {
            let body = self.closure(implicit_task, function)?;
            let (call, team) = (self, Team::new(thread));
            Some(Box::new(Region { call, team, body }))
        })??;
        (region.body.data()).store(&raw const *region as usize, Relaxed);
        Some(region)
    }

    /// The whole team has ended.
    fn closes_region(self, region: Box<Region>) {
        self.with_thread(|thread, _| {
            blocking::withdraw(thread);
            region.team.join(thread);
            drop(region);
        });
    }

    /// `run` has a team execute the function that it is given, and waits for them.
    fn region<R>(self, function: usize, run: impl FnOnce(usize) -> R) -> R {
        let Some(region) = self.opens_region(function) else {
            return run(function);
        };
        let result = self.in_frame(|| run(region.body.address()));
        self.closes_region(region);
        result
    }

    /// `start` gives the function to the other threads. This one calls `function` itself, and then
    /// `GOMP_parallel_end`, as code from gcc before 4.9 does.
    fn starts_region(self, function: usize, start: impl FnOnce(usize)) {
        let Some(region) = self.opens_region(function) else {
            return start(function);
        };
        self.in_frame(|| start(region.body.address()));
        region.begin_implicit_task();
        self.openmp(|openmp, _| *openmp.open_region() = Box::into_raw(region) as usize);
    }

    /// `ask` gives a section or a chunk, or the default if none is left.
    fn asks_for_work<R: Default + PartialEq>(self, ask: impl FnOnce() -> R) -> R {
        self.openmp(|openmp, _| openmp.ask_for_work(self.site.pc));
        let work = ask();
        if work == R::default() {
            self.openmp(|openmp, _| openmp.note_no_work());
        }
        work
    }

    /// `wait` waits at the team's barrier, unless `has_passed` says otherwise of its result.
    fn barrier_if<R: Copy>(
        self,
        wait: impl FnOnce() -> R,
        has_passed: impl FnOnce(R) -> bool,
    ) -> R {
        self.openmp(|openmp, thread| openmp.arrive(thread));
        let result = self.waits_for_team(wait);
        if has_passed(result) {
            self.openmp(|openmp, thread| openmp.pass_barrier(thread));
        }
        result
    }

    fn barrier(self, wait: impl FnOnce()) {
        self.barrier_if(wait, |()| true);
    }

    /// `wait` tells whether the region has been cancelled.
    fn cancellable_barrier(self, wait: impl FnOnce() -> bool) -> bool {
        self.barrier_if(wait, |is_cancelled| !is_cancelled)
    }

    /// `start` enters a worksharing construct. It replaces the size at `scratch` with the address of
    /// that much memory, which the team shares.
    ///
    /// # Safety
    ///
    /// `scratch` is null or readable.
    unsafe fn enters<R>(
        self,
        depth: c_uint,
        scratch: *const usize,
        start: impl FnOnce() -> R,
    ) -> R {
        if depth as usize > DEEPEST_NEST {
            self.with_thread(|_, _| {
                sink::fatal(&format!(
                    "cannot check an OpenMP loop with `ordered({depth})`: the most is {DEEPEST_NEST}"
                ))
            });
        }
        // SAFETY: the caller's promise.
        let read = || unsafe { scratch.as_ref() }.copied().unwrap_or(0);
        let (size, result, address) = (read(), start(), read());
        self.openmp(|openmp, thread| {
            openmp.enter_loop(thread, depth as usize, address..address + size);
        });
        result
    }
}

type Word = usize;

library! { TEAMS, sonames: SONAMES, own_calls: Unchecked, helpers: ["omp_get_num_threads"]; call, real;
    fn GOMP_parallel["GOMP_parallel", "GOMP_parallel_reductions"](function: usize, data: Word, threads: Word, flags: Word) -> c_uint {
        call.region(function, |function| real(function, data, threads, flags))
    }

    fn GOMP_parallel_sections(function: usize, data: Word, threads: Word, count: Word, flags: Word) {
        call.region(function, |function| real(function, data, threads, count, flags))
    }

    fn GOMP_parallel_loop[
        "GOMP_parallel_loop_static", "GOMP_parallel_loop_dynamic", "GOMP_parallel_loop_guided",
        "GOMP_parallel_loop_runtime", "GOMP_parallel_loop_nonmonotonic_dynamic",
        "GOMP_parallel_loop_nonmonotonic_guided", "GOMP_parallel_loop_nonmonotonic_runtime",
        "GOMP_parallel_loop_maybe_nonmonotonic_runtime",
    ](function: usize, a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, g: Word) {
        call.region(function, |function| real(function, a, b, c, d, e, f, g))
    }

    fn GOMP_parallel_start[
        "GOMP_parallel_start", "GOMP_parallel_sections_start", "GOMP_parallel_loop_static_start",
        "GOMP_parallel_loop_dynamic_start", "GOMP_parallel_loop_guided_start", "GOMP_parallel_loop_runtime_start",
    ](function: usize, a: Word, b: Word, c: Word, d: Word, e: Word, f: Word) {
        call.starts_region(function, |function| real(function, a, b, c, d, e, f))
    }

    fn GOMP_parallel_end() {
        let open = call.openmp(|openmp, _| std::mem::take(openmp.open_region())).filter(|&it| it != 0);
        let region = open.map(|it| Box::from_raw(it as *mut Region));
        region.as_ref().inspect(|it| it.end_implicit_task());
        call.in_frame(real);
        if let Some(region) = region {
            call.closes_region(region);
        }
    }

    fn GOMP_sections_next() -> c_uint { call.asks_for_work(real) }

    fn GOMP_loop_next[
        "GOMP_loop_dynamic_next", "GOMP_loop_guided_next", "GOMP_loop_runtime_next",
        "GOMP_loop_nonmonotonic_dynamic_next", "GOMP_loop_nonmonotonic_guided_next",
        "GOMP_loop_nonmonotonic_runtime_next", "GOMP_loop_maybe_nonmonotonic_runtime_next",
        "GOMP_loop_ull_dynamic_next", "GOMP_loop_ull_guided_next", "GOMP_loop_ull_runtime_next",
        "GOMP_loop_ull_nonmonotonic_dynamic_next", "GOMP_loop_ull_nonmonotonic_guided_next",
        "GOMP_loop_ull_nonmonotonic_runtime_next", "GOMP_loop_ull_maybe_nonmonotonic_runtime_next",
    ](start: Word, end: Word) -> bool {
        call.asks_for_work(|| real(start, end))
    }

    fn GOMP_barrier() { call.barrier(real) }
    fn GOMP_loop_end() { call.barrier(real) }
    fn GOMP_sections_end() { call.barrier(real) }
    fn GOMP_barrier_cancel() -> bool { call.cancellable_barrier(real) }
    fn GOMP_loop_end_cancel() -> bool { call.cancellable_barrier(real) }
    fn GOMP_sections_end_cancel() -> bool { call.cancellable_barrier(real) }

    /// It gives null to the thread that runs the block, which meets the others at the block's end.
    fn GOMP_single_copy_start() -> usize { call.barrier_if(real, |data| data != 0) }
    fn GOMP_single_copy_end(data: Word) { call.barrier(|| real(data)) }

    fn GOMP_workshare_task_reduction_unregister(is_cancelled: bool) {
        call.barrier_if(|| real(is_cancelled), |()| !is_cancelled)
    }

    fn GOMP_loop_ordered_start[
        "GOMP_loop_ordered_static_start", "GOMP_loop_ordered_dynamic_start",
        "GOMP_loop_ordered_guided_start", "GOMP_loop_ordered_runtime_start",
        "GOMP_loop_ull_ordered_static_start", "GOMP_loop_ull_ordered_dynamic_start",
        "GOMP_loop_ull_ordered_guided_start", "GOMP_loop_ull_ordered_runtime_start",
    ](a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, g: Word) -> bool {
        call.enters(0, std::ptr::null(), || real(a, b, c, d, e, f, g))
    }

    fn GOMP_loop_start["GOMP_loop_start", "GOMP_loop_ordered_start"]
        (a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, g: Word, h: Word, scratch: *mut usize) -> bool {
        call.enters(0, scratch, || real(a, b, c, d, e, f, g, h, scratch))
    }

    fn GOMP_loop_ull_start["GOMP_loop_ull_start", "GOMP_loop_ull_ordered_start"]
        (a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, g: Word, h: Word, i: Word, scratch: *mut usize) -> bool {
        call.enters(0, scratch, || real(a, b, c, d, e, f, g, h, i, scratch))
    }

    fn GOMP_sections2_start(count: Word, reductions: Word, scratch: *mut usize) -> c_uint {
        call.enters(0, scratch, || real(count, reductions, scratch))
    }

    fn GOMP_ordered_start() {
        call.waits_for_team(real);
        call.openmp(|openmp, thread| openmp.latest_loop().map(|it| it.ordered.acquire(thread)));
    }

    fn GOMP_ordered_end() {
        call.openmp(|openmp, thread| openmp.latest_loop().map(|it| it.ordered.release(thread)));
        real();
    }

    fn GOMP_loop_doacross_start[
        "GOMP_loop_doacross_static_start", "GOMP_loop_doacross_dynamic_start",
        "GOMP_loop_doacross_guided_start", "GOMP_loop_doacross_runtime_start",
        "GOMP_loop_ull_doacross_static_start", "GOMP_loop_ull_doacross_dynamic_start",
        "GOMP_loop_ull_doacross_guided_start", "GOMP_loop_ull_doacross_runtime_start",
    ](depth: c_uint, a: Word, b: Word, c: Word, d: Word) -> bool {
        call.enters(depth, std::ptr::null(), || real(depth, a, b, c, d))
    }

    fn GOMP_loop_doacross_start["GOMP_loop_doacross_start", "GOMP_loop_ull_doacross_start"]
        (depth: c_uint, a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, scratch: *mut usize) -> bool {
        call.enters(depth, scratch, || real(depth, a, b, c, d, e, f, scratch))
    }

    fn GOMP_doacross_post["GOMP_doacross_post", "GOMP_doacross_ull_post"](iteration: *const usize) {
        explore::write_point();
        call.openmp(|openmp, thread| {
            openmp.latest_loop().map(|it| it.post(thread, std::slice::from_raw_parts(iteration, it.depth)))
        });
        real(iteration);
    }

    fn GOMP_doacross_wait["GOMP_doacross_wait", "GOMP_doacross_ull_wait"]
        (a: Word, b: Word, c: Word, d: Word, e: Word, f: Word, rest: StackWords) {
        real(a, b, c, d, e, f, rest);
        call.openmp(|openmp, thread| {
            let numbers = [a, b, c, d, e, f].into_iter().chain(rest.0);
            openmp.latest_loop().map(|it| it.follow(thread, numbers.take(it.depth).collect()))
        });
    }
}
