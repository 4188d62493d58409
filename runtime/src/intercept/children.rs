//! Child processes. `fork` itself runs the handlers of `crate::fork`, and `posix_spawn`, `system` and
//! `popen` run none of the program's code in the child.

use std::ffi::{c_int, c_long, c_void};
use std::ptr::null;

use libc::{CLONE_SETTLS, CLONE_VFORK, CLONE_VM, pid_t, rusage, siginfo_t};
use racewarden_services::{ending, entry, lifecycle, recorder, state, watchdog};
use racewarden_sys::warning::Warning;
use racewarden_sys::{os, vfork_function};

use super::Call;
use super::table::{Effects, Text};
use crate::fork;

type Routine = extern "C" fn(*mut c_void) -> c_int;
type Start = (Routine, *mut c_void, fn());

vfork_function!(borrowing_vfork, after_vfork);

extern "C" fn after_vfork(result: c_long) -> pid_t {
    match result {
        0 => lifecycle::vfork::start_child(),
        1.. => lifecycle::vfork::resume_parent(),
        _ => os::set_errno(-result as c_int),
    }
    result.max(-1) as pid_t
}

extern "C" fn start_child(start: *mut c_void) -> c_int {
    // SAFETY: the child has a copy of the parent's frame, or the parent waits in it.
    let (routine, argument, prepare) = unsafe { *start.cast::<Start>() };
    prepare();
    let status = routine(argument);
    // Only this thread exits now, and a watchdog would keep the process alive.
    entry::try_with(|_| watchdog::thread_ended());
    status
}

impl Call {
    fn reaps(self, child: pid_t, status: *mut c_int, usage: *mut rusage) -> pid_t {
        if child > 0 && !status.is_null() {
            self.writes(status, size_of::<c_int>());
        }
        if child > 0 && !usage.is_null() {
            self.writes(usage, size_of::<rusage>());
        }
        child
    }
}

/// A list of strings that ends in null.
type Texts = *const Text;

impl Effects {
    unsafe fn texts(self, list: Texts) {
        // SAFETY: see `Effects`. A null list gives a null string.
        unsafe {
            let texts = (0..).map(|index| self.value(list.wrapping_add(index).cast::<usize>()));
            texts
                .take_while(|&text| text != 0)
                .for_each(|text| _ = self.text(text as Text));
        }
    }

    /// Reads what a new program is given. With no `variables`, it gets the environment.
    unsafe fn starts(self, path: Text, arguments: Texts, variables: Option<Texts>) {
        // SAFETY: see `Effects`.
        unsafe {
            self.text(path);
            self.texts(arguments);
            variables.map_or_else(|| self.environment(), |list| self.texts(list));
        }
    }

    /// Comes before the process is given to a new program.
    unsafe fn executes(self, path: Text, arguments: Texts, variables: Option<Texts>) {
        if !state::is_vfork_child() {
            // SAFETY: see `Effects`.
            unsafe { self.starts(path, arguments, variables) };
        }
        ending::settle();
        entry::try_with(|thread| recorder::execs(thread.number()));
    }
}

intercept_before! { call, arguments;
    fn vfork {
        return borrowing_vfork as *const () as usize;
    }

    fn execl, execlp {
        Effects(call).executes(arguments[0] as Text, null(), None);
    }

    fn execle {
        Effects(call).executes(arguments[0] as Text, null(), Some(null()));
    }

    fn execv, execvp {
        Effects(call).executes(arguments[0] as Text, arguments[1] as Texts, None);
    }

    fn execve, execvpe {
        Effects(call).executes(arguments[0] as Text, arguments[1] as Texts, Some(arguments[2] as Texts));
    }

    fn fexecve {
        Effects(call).executes(null(), arguments[1] as Texts, Some(arguments[2] as Texts));
    }

    fn execveat {
        Effects(call).executes(arguments[1] as Text, arguments[2] as Texts, Some(arguments[3] as Texts));
    }
}

type Actions = *const libc::posix_spawn_file_actions_t;
type Attributes = *const libc::posix_spawnattr_t;

table! { result;
    posix_spawn(child: *const pid_t, path: Text, actions: Actions, attributes: Attributes, arguments: Texts, variables: Texts) -> c_int
        [starts(path, arguments, Some(variables)) get(actions) get(attributes)] if result == 0 => [set(child)];
    posix_spawnp(child: *const pid_t, name: Text, actions: Actions, attributes: Attributes, arguments: Texts, variables: Texts) -> c_int
        [environment() starts(name, arguments, Some(variables)) get(actions) get(attributes)] if result == 0 => [set(child)];
    posix_spawn_file_actions_init posix_spawn_file_actions_destroy posix_spawn_file_actions_addclose
        posix_spawn_file_actions_adddup2(actions: Actions) [set(actions)];
    posix_spawn_file_actions_addopen(actions: Actions, _descriptor: c_int, path: Text) [set(actions) text(path)];
    system(command: Text) [starts(command, null(), None)];
}

intercept! { call, real;
    fn _Fork() -> pid_t {
        fork::forking(real)
    }

    /// It is variadic, but its arguments are all integers.
    fn clone(routine: Routine, stack: usize, flags: c_int, argument: *mut c_void, a: usize, b: usize, c: usize) -> pid_t {
        let start = |prepare: fn()| {
            let mut start: Start = (routine, argument, prepare);
            real(start_child, stack, flags, (&raw mut start).cast(), a, b, c)
        };
        let child;
        if flags & (CLONE_VM | CLONE_SETTLS) == 0 {
            fork::before_fork();
            child = start(|| fork::in_child());
            fork::in_parent();
        } else if flags & (CLONE_VFORK | CLONE_SETTLS) == CLONE_VFORK {
            child = start(lifecycle::vfork::start_child);
            lifecycle::vfork::resume_parent();
        } else {
            Warning::OwnThreads.raise();
            // This gives the warning.
            call.with_thread(|_, _| {});
            child = real(routine, stack, flags, argument, a, b, c);
        }
        child
    }

    fn wait(status: *mut c_int) -> pid_t {
        call.reaps(real(status), status, std::ptr::null_mut())
    }

    fn waitpid(child: pid_t, status: *mut c_int, options: c_int) -> pid_t {
        call.reaps(real(child, status, options), status, std::ptr::null_mut())
    }

    fn wait3(status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t {
        call.reaps(real(status, options, usage), status, usage)
    }

    fn wait4(child: pid_t, status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t {
        call.reaps(real(child, status, options, usage), status, usage)
    }

    fn waitid(kind: c_int, id: pid_t, info: *mut siginfo_t, options: c_int) -> c_int {
        let status = real(kind, id, info, options);
        if status == 0 && !info.is_null() {
            call.writes(info, size_of::<siginfo_t>());
        }
        status
    }
}
