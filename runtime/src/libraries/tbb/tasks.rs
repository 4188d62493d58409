//! The scheduler. A task runs after it was spawned, and is ordered with no other by that. The end of a task
//! is in the headers: it lowers the count of a `wait_context`, for which the library waits.

use std::cell::Cell;

use racewarden_detect::sync;
use racewarden_services::explore;

use super::SONAMES;
use crate::libraries::call::{Wrapped, finally};

/// The virtual functions of a `task`, after its two destructors.
const EXECUTE: usize = 2;
const CANCEL: usize = 3;

/// Where the count of a `wait_context` lies.
const WAIT_COUNT: usize = 8;

/// A `filter_node` is a leaf that makes a filter, or has two children.
const CREATE_FILTER: usize = 0;
const CHILDREN: [usize; 2] = [16, 24];

/// A `base_filter`: its virtual functions, and its fields.
const RUN_FILTER: usize = 0;
const DROP_ITEM: usize = 3;
const NEXT_FILTER: usize = 8;
const FILTER_MODE: usize = 24;
const IS_SERIAL: u32 = 1;
const PIPELINE: usize = 32;

/// The first two fields of the library's `pipeline`, and a place in its `task_group_context` that stands for
/// its end.
const PIPELINE_CONTEXT: usize = 0;
const FIRST_FILTER: usize = 8;
const PIPELINE_END: usize = 8;

/// The virtual functions of a `task_scheduler_observer`, and two of its fields for its two directions.
const ON_ENTRY_AND_EXIT: [usize; 2] = [0, 1];
const OBSERVING: usize = 8;
const OBSERVED: usize = 16;

/// # Safety
///
/// An aligned word lies at `address`, and no thread is writing it.
unsafe fn word(address: usize) -> usize {
    // SAFETY: the caller's promise.
    unsafe { *(address as *const usize) }
}

impl Wrapped {
    /// Releases to an address that a new object's constructor writes, which drops what an older one had.
    fn hands_over(self, address: usize) {
        explore::write_point();
        self.with_thread(|thread, _| sync::release(thread, address));
    }

    fn takes_over(self, address: usize) {
        self.with_thread(|thread, _| sync::acquire(thread, address));
    }

    /// # Safety
    ///
    /// It is a `task`.
    unsafe fn spawns(self, task: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            self.wrap_virtual(run_task, task, EXECUTE);
            self.wrap_virtual(run_task, task, CANCEL);
        }
        self.hands_over(task);
    }

    /// `wait` returns or throws once the count of `context` is 0. Meanwhile it runs tasks.
    fn awaits(self, context: usize, wait: impl FnOnce()) {
        finally(
            || self.in_frame(wait),
            || self.takes_over(context + WAIT_COUNT),
        );
    }

    /// # Safety
    ///
    /// It is a `filter_node`.
    unsafe fn wrap_filters(self, node: usize) {
        // SAFETY: the caller's promise.
        unsafe {
            match CHILDREN.map(|child| word(node + child)) {
                [0, _] | [_, 0] => self.wrap_virtual(create_filter, node, CREATE_FILTER),
                children => children.into_iter().for_each(|it| self.wrap_filters(it)),
            }
        }
    }
}

callbacks! { call, real;
    fn run_task(task: usize, data: usize) -> usize {
        call.takes_over(task);
        real(task, data)
    }

    /// The function of `task_arena::execute`, which another thread runs if the arena is full.
    fn run_delegate(delegate: usize) -> bool {
        call.takes_over(delegate);
        finally(|| real(delegate), || call.hands_over(delegate))
    }

    fn create_filter(node: usize) -> usize {
        let filter = real(node);
        call.wrap_virtual(run_filter, filter, RUN_FILTER);
        call.wrap_virtual(drop_item, filter, DROP_ITEM);
        filter
    }

    /// A serial filter takes its items one at a time, and an item may wait before it for another thread.
    /// The first filter makes an item only while few enough are on their way, so it follows the last.
    fn run_filter(filter: usize, item: usize) -> usize {
        let is_serial = |filter| *((filter + FILTER_MODE) as *const u32) & IS_SERIAL != 0;
        let (next, pipeline) = (word(filter + NEXT_FILTER), word(filter + PIPELINE));
        if word(pipeline + FIRST_FILTER) == filter {
            call.acquires(filter + NEXT_FILTER);
        }
        if is_serial(filter) {
            call.acquires(filter + FILTER_MODE);
        }
        let end = || {
            if is_serial(filter) {
                call.releases(filter + FILTER_MODE);
            }
            match next {
                0 => call.releases(word(pipeline + FIRST_FILTER) + NEXT_FILTER),
                _ if is_serial(next) => call.releases(next + FILTER_MODE),
                _ => {}
            }
            call.releases(word(pipeline + PIPELINE_CONTEXT) + PIPELINE_END);
        };
        finally(|| real(filter, item), end)
    }

    /// A pipeline that is cancelled drops the items on their way.
    fn drop_item(filter: usize, item: usize) {
        call.acquires(filter + FILTER_MODE);
        real(filter, item);
        call.releases(word(word(filter + PIPELINE) + PIPELINE_CONTEXT) + PIPELINE_END);
    }

    fn notify_observer(observer: usize, is_worker: bool) {
        call.acquires(observer + OBSERVING);
        real(observer, is_worker);
        call.releases(observer + OBSERVED);
    }
}

/// The function that `task::suspend` calls with the point at which the task will go on.
struct Suspension {
    call: Wrapped,
    function: unsafe extern "C" fn(usize, usize),
    data: usize,
    point: Cell<usize>,
}

unsafe extern "C" fn suspends(suspension: usize, point: usize) {
    // SAFETY: the wrapper of `suspend` passed its own, which lasts until the task goes on.
    let suspension = unsafe { &*(suspension as *const Suspension) };
    suspension.point.set(point);
    // SAFETY: these are what the library would have called the program's function with.
    unsafe { (suspension.function)(suspension.data, point) };
    suspension.call.releases(point);
}

library! { TBB_TASKS, sonames: SONAMES, own_calls: Unchecked, extras: [DirectCalls, Headers]; call, real;
    /// Each form has the task first, and at most three more arguments.
    fn tbb::spawn[
        "_ZN3tbb6detail2r15spawnE*", "_ZN3tbb6detail2r17enqueueE*", "_ZN3tbb6detail2r16submitE*",
    ](task: usize, a: usize, b: usize, c: usize) {
        call.spawns(task);
        call.in_frame(|| real(task, a, b, c))
    }

    fn tbb::execute_and_wait["_ZN3tbb6detail2r116execute_and_waitE*"](task: usize, group: usize, context: usize, waiter: usize) {
        call.awaits(context, || real(task, group, context, waiter))
    }

    fn tbb::wait["_ZN3tbb6detail2r14waitERNS0_2d112wait_contextE*"](context: usize, group: usize) {
        call.awaits(context, || real(context, group))
    }

    fn tbb::task_arena::execute["_ZN3tbb6detail2r17executeE*"](arena: usize, delegate: usize) {
        call.wrap_virtual(run_delegate, delegate, 0);
        call.hands_over(delegate);
        finally(|| call.in_frame(|| real(arena, delegate)), || call.takes_over(delegate))
    }

    fn tbb::parallel_pipeline["_ZN3tbb6detail2r117parallel_pipelineE*"](group: usize, tokens: usize, filters: usize) {
        call.wrap_filters(filters);
        call.forgets(group + PIPELINE_END);
        finally(|| call.in_frame(|| real(group, tokens, filters)), || call.acquires(group + PIPELINE_END))
    }

    fn tbb::task_scheduler_observer::observe["_ZN3tbb6detail2r17observeE*"](observer: usize, is_on: bool) {
        if is_on {
            ON_ENTRY_AND_EXIT.into_iter().for_each(|index| call.wrap_virtual(notify_observer, observer, index));
            call.releases(observer + OBSERVING);
        }
        real(observer, is_on);
        if !is_on {
            call.acquires(observer + OBSERVED);
        }
    }

    fn tbb::task::suspend["_ZN3tbb6detail2r17suspendE*"](function: unsafe extern "C" fn(usize, usize), data: usize) {
        let suspension = Suspension { call, function, data, point: Cell::new(0) };
        real(suspends, &raw const suspension as usize);
        call.acquires(suspension.point.get());
    }

    fn tbb::task::resume["_ZN3tbb6detail2r16resumeE*"](point: usize) {
        call.releases(point);
        real(point)
    }
}
