//! Explicit tasks, and the target regions that run on the host as tasks.

use std::ffi::{c_int, c_uint};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use racewarden_services::openmp::{Dependence, Kind, Task};
use racewarden_services::{blocking, explore};
use racewarden_sys::closure::Closure;

use super::super::callback::Callback;
use super::{SONAMES, Wrapped};

// From gcc's gomp-constants.h.
const TASK_DEPEND: c_uint = 1 << 3;
const TASK_NOGROUP: c_uint = 1 << 11;
const TASK_DETACH: c_uint = 1 << 13;
const TARGET_NOWAIT: c_uint = 1;
const DEPEND_IN: usize = 1;
const DEPEND_INOUTSET: usize = 5;

type Word = usize;

/// A task's dependences as the compiler lists them, or null.
type List = *const usize;

/// A list has counts, and then the addresses of each type in turn. One that starts with 0 has more types,
/// and ends with pointers to `omp_depend_t` objects.
///
/// # Safety
///
/// `list` is null or such a list.
unsafe fn dependences(list: List) -> Vec<Dependence> {
    if list.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller's promise, and the counts say how long the list is.
    let word = |index: usize| unsafe { *list.add(index) };
    let (first, total, writers, plain) = match word(0) {
        0 if word(1) == 0 => return Vec::new(),
        0 => (5, word(1), word(2) + word(3), word(2) + word(3) + word(4)),
        total => (2, total, word(1), total),
    };
    let item = |index| {
        let (address, kind) = match word(first + index) {
            address if index < writers => (address, Kind::Out),
            address if index < plain => (address, Kind::In),
            // SAFETY: an object is an address and a type.
            object => match unsafe { *(object as *const [usize; 2]) } {
                [address, DEPEND_IN] => (address, Kind::In),
                [address, DEPEND_INOUTSET] => (address, Kind::InOutSet),
                [address, _] => (address, Kind::Out),
            },
        };
        Dependence { address, kind }
    };
    (0..total).map(item).collect()
}

/// The task of the closure that is being called.
///
/// # Safety
///
/// The thread has just come through a closure of [`Wrapped::creates_task`].
unsafe fn current_task() -> *const Task {
    // SAFETY: the caller's promise.
    unsafe { Closure::current_data() }.load(Relaxed) as *const Task
}

callbacks! { call, real;
    /// A task's body runs once, and has a reference of its own. One that is cancelled leaks that.
    fn task_body(data: Word) {
        let task = Arc::from_raw(current_task());
        call.executes(&task, false, || real(data));
        call.with_thread(|_, _| drop(task));
    }

    /// The library has put the event in the first word of the data.
    fn detached_body(data: *const usize) {
        let task = Arc::from_raw(current_task());
        call.with_thread(|_, _| task.note_event(*data));
        call.executes(&task, false, || real(data));
        call.with_thread(|_, _| drop(task));
    }

    fn target_body(data: Word) {
        let task = Arc::from_raw(current_task());
        call.executes(&task, false, || {
            call.openmp(|openmp, _| openmp.leave_team());
            real(data);
        });
        call.with_thread(|_, _| drop(task));
    }

    fn taskloop_body(data: Word) {
        call.executes(&*current_task(), true, || real(data));
    }

    /// The creator runs the copy constructors inside the library, before the task can start.
    fn copier(to: Word, from: Word) {
        let task = &*current_task();
        real(to, from);
        call.openmp(|_, thread| task.publish(thread));
    }
}

impl Wrapped {
    fn executes(self, task: &Task, is_loop: bool, body: impl FnOnce()) {
        blocking::interrupt_wait(|| {
            self.openmp(|openmp, thread| openmp.begin_task(thread, task));
            body();
            explore::write_point();
            self.openmp(|openmp, thread| {
                openmp.end_task(thread, task);
                task.make_way(thread, self.real, is_loop);
            });
        });
    }

    /// `create` is given the functions for the library to call in place of `function` and `copy`. They
    /// hold one reference to the task, and the caller must drop the other inside the runtime.
    ///
    /// # Safety
    ///
    /// `list` is as for [`dependences`].
    unsafe fn creates_task(
        self,
        (body, function): (fn() -> &'static Callback, usize),
        copy: usize,
        list: List,
        create: impl FnOnce(usize, usize),
    ) -> Option<Arc<Task>> {
        explore::write_point();
        let task = self.openmp(|openmp, thread| {
            let closures = (self.closure(body, function)?, self.closure(copier, copy));
            // SAFETY: the caller's promise.
            let items = unsafe { dependences(list) };
            Some(openmp.create_task(thread, &items, closures.0, closures.1))
        });
        let Some(Some(task)) = task else {
            create(function, copy);
            return None;
        };
        let pointer = Arc::into_raw(Arc::clone(&task)) as usize;
        let point_at_task = |closure: &Closure| {
            closure.data().store(pointer, Relaxed);
            closure.address()
        };
        let copy = task.copier.as_ref().map_or(copy, point_at_task);
        self.in_frame(|| create(point_at_task(&task.body), copy));
        self.with_thread(|_, _| task.note_created(function));
        Some(task)
    }

    /// Creates a task that does nothing, but passes dependences on.
    ///
    /// # Safety
    ///
    /// `list` is as for [`dependences`], and not null.
    unsafe fn creates_empty_task(self, list: List) {
        type Create =
            unsafe extern "C" fn(usize, Word, usize, Word, Word, bool, c_uint, List, c_int, Word);
        extern "C" fn nothing(_: Word) {}
        let Some(create) = self.helper("GOMP_task") else {
            return;
        };
        // SAFETY: the caller's promise, and this is the function's signature.
        let task = unsafe {
            let create: Create = std::mem::transmute(create);
            let run = |body, _| create(body, list as Word, 0, 0, 1, true, TASK_DEPEND, list, 0, 0);
            self.creates_task((task_body, nothing as *const () as usize), 0, list, run)
        };
        self.with_thread(|_, _| drop(task));
    }

    /// `wait` waits for the children that `list` names.
    ///
    /// # Safety
    ///
    /// `list` is as for [`dependences`].
    unsafe fn follows_dependences(self, list: List, wait: impl FnOnce()) {
        self.waits_for_team(wait);
        self.openmp(|openmp, thread| {
            // SAFETY: the caller's promise.
            openmp.follow_dependences(thread, &unsafe { dependences(list) })
        });
    }

    /// `copy` moves data to or from a device, and is given the dependences to honour. With no device, it
    /// is an empty task.
    ///
    /// # Safety
    ///
    /// `list` is as for [`dependences`].
    unsafe fn moves_data(self, flags: c_uint, list: List, copy: impl FnOnce(List)) {
        // SAFETY: the caller's promise.
        unsafe {
            if list.is_null() || flags & TARGET_NOWAIT != 0 && self.has_devices() {
                copy(list);
            } else if flags & TARGET_NOWAIT != 0 {
                self.creates_empty_task(list);
                copy(std::ptr::null());
            } else {
                self.follows_dependences(list, || copy(list));
            }
        }
    }

    /// The library finds a region's code for a device by the address of its code for the host, so that
    /// cannot be wrapped if there is one.
    fn has_devices(self) -> bool {
        self.helper("omp_get_num_devices").is_none_or(|count| {
            // SAFETY: this is the function's signature.
            let count: extern "C" fn() -> c_int = unsafe { std::mem::transmute(count) };
            count() != 0
        })
    }
}

library! { TASKS, sonames: SONAMES, own_calls: Unchecked, helpers: ["GOMP_task", "omp_get_num_devices"]; call, real;
    /// An older compiler passes fewer arguments, and sets no flag for the others.
    fn GOMP_task(
        function: usize, data: Word, copy: usize, size: Word, align: Word, may_defer: Word, flags: c_uint,
        list: List, priority: Word, event: *const usize,
    ) {
        let is_detached = flags & TASK_DETACH != 0;
        let body = if is_detached { detached_body } else { task_body };
        let task = call.creates_task(
            (body, function),
            copy,
            if flags & TASK_DEPEND == 0 { std::ptr::null() } else { list },
            |function, copy| real(function, data, copy, size, align, may_defer, flags, list, priority, event),
        );
        call.with_thread(|_, _| task.filter(|_| is_detached).map(|task| task.note_event(*event)));
    }

    fn GOMP_taskloop["GOMP_taskloop", "GOMP_taskloop_ull"](
        function: usize, data: Word, copy: usize, size: Word, align: Word, flags: c_uint,
        tasks: Word, priority: Word, start: Word, end: Word, step: Word,
    ) {
        let has_group = flags & TASK_NOGROUP == 0;
        if has_group {
            call.openmp(|openmp, thread| openmp.begin_group(thread));
        }
        let create = |function, copy| real(function, data, copy, size, align, flags, tasks, priority, start, end, step);
        let task = call.creates_task((taskloop_body, function), copy, std::ptr::null(), create);
        call.openmp(|openmp, thread| {
            // There may be any number of bodies, so none has a reference of its own.
            task.as_ref().inspect(|task| Arc::decrement_strong_count(Arc::as_ptr(task)));
            match task {
                _ if has_group => openmp.end_group(thread),
                Some(task) => openmp.keep_until_barrier(task),
                None => {}
            }
        });
    }

    fn GOMP_taskwait() {
        call.waits_for_team(real);
        call.openmp(|openmp, thread| openmp.follow_children(thread));
    }

    fn GOMP_taskwait_depend(list: List) { call.follows_dependences(list, || real(list)) }
    fn GOMP_taskwait_depend_nowait(list: List) { call.creates_empty_task(list) }

    fn GOMP_taskgroup_start() {
        real();
        call.openmp(|openmp, thread| openmp.begin_group(thread));
    }

    fn GOMP_taskgroup_end() {
        call.waits_for_team(real);
        call.openmp(|openmp, thread| openmp.end_group(thread));
    }

    fn omp_fulfill_event["omp_fulfill_event", "omp_fulfill_event_"](event: usize) {
        explore::write_point();
        call.openmp(|_, thread| Task::fulfil(thread, event));
        real(event);
    }

    fn GOMP_target_ext(
        device: Word, function: usize, count: Word, addresses: Word, sizes: Word, kinds: Word, flags: c_uint,
        list: List, arguments: Word,
    ) {
        let run = |function, _| real(device, function, count, addresses, sizes, kinds, flags, list, arguments);
        if !call.has_devices() {
            let task = call.creates_task((target_body, function), 0, list, run);
            call.with_thread(|_, _| drop(task));
        } else if flags & TARGET_NOWAIT == 0 {
            run(function, 0);
            call.follows_dependences(list, || {});
        } else {
            run(function, 0);
        }
    }

    fn GOMP_target_update["GOMP_target_update_ext", "GOMP_target_enter_exit_data"](
        device: Word, count: Word, addresses: Word, sizes: Word, kinds: Word, flags: c_uint, list: List,
    ) {
        call.moves_data(flags, list, |list| real(device, count, addresses, sizes, kinds, flags, list))
    }
}
