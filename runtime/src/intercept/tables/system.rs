//! What the system tells of itself, of the process, and of its threads and terminals.

use std::ffi::c_int;

use libc::{pthread_attr_t, rlimit, sched_param, termios};

use crate::intercept::table::{Bytes, Text};

type Attributes = *const pthread_attr_t;

// Rust's std and the runtime call these. Being interceptors binds those calls to the real functions, so that
// a test's mock does not see them.
intercept! { call, real;
    fn isatty(descriptor: c_int) -> c_int {
        real(descriptor)
    }

    fn sysconf(name: c_int) -> std::ffi::c_long {
        real(name)
    }

    fn getpid() -> c_int {
        real()
    }

    fn getppid() -> c_int {
        real()
    }

    fn dirfd(folder: *mut libc::DIR) -> c_int {
        real(folder)
    }
}

table! { result;
    uname(names: *const libc::utsname) -> c_int [] ok [set(names)];
    sysinfo(figures: *const libc::sysinfo) -> c_int [] ok [set(figures)];
    getloadavg(loads: *const f64) -> c_int [] ok [sets(loads, result)];
    gethostname __gethostname_chk getdomainname __getdomainname_chk(name: Text, size: usize) -> c_int [] ok [new_text_up_to(name, size)];
    confstr __confstr_chk(_name: c_int, value: Text, size: usize) [] then [sets(value, size.min(result))];
    getentropy(bytes: Bytes, size: usize) -> c_int [] ok [sets(bytes, size)];
    getmntent() -> *const libc::mntent [] ok [set(result)];
    getmntent_r(_stream: usize, _entry: usize, buffer: Text) -> *const libc::mntent [] ok [set(result) new_text(buffer)];

    getrusage(_who: c_int, usage: *const libc::rusage) -> c_int [] ok [set(usage)];
    getrlimit getrlimit64(_resource: c_int, limit: *const rlimit) -> c_int [] ok [set(limit)];
    setrlimit setrlimit64(_resource: c_int, limit: *const rlimit) [get(limit)];
    prlimit prlimit64(_process: c_int, _resource: c_int, new: *const rlimit, old: *const rlimit) -> c_int [get(new)] ok [set(old)];

    sched_getaffinity pthread_getaffinity_np(_owner: usize, size: usize, processors: Bytes) -> c_int [] if result == 0 => [sets(processors, size)];
    sched_setaffinity pthread_setaffinity_np(_owner: usize, size: usize, processors: Bytes) -> c_int [] if result == 0 => [gets(processors, size)];
    sched_getparam(_process: c_int, priority: *const sched_param) -> c_int [] ok [set(priority)];
    pthread_getschedparam(_thread: usize, policy: *const c_int, priority: *const sched_param) -> c_int [] if result == 0 => [set(policy) set(priority)];
    pthread_attr_getstacksize pthread_attr_getguardsize(attributes: Attributes, size: *const usize) [get(attributes) set(size)];
    pthread_attr_getstack(attributes: Attributes, start: *const usize, size: *const usize) [get(attributes) set(start) set(size)];
    pthread_attr_getdetachstate pthread_attr_getscope pthread_attr_getinheritsched pthread_attr_getschedpolicy
        pthread_attr_getschedparam(attributes: Attributes, value: *const c_int) [get(attributes) set(value)];

    tcgetattr(terminal: c_int, settings: *const termios) -> c_int [uses(terminal)] ok [set(settings)];
    tcsetattr(terminal: c_int, _when: c_int, settings: *const termios) [uses(terminal) get(settings)];
    ttyname ptsname(terminal: c_int) -> Text [uses(terminal)] ok [new_text(result)];
    ttyname_r __ttyname_r_chk ptsname_r __ptsname_r_chk(terminal: c_int, name: Text) -> c_int [uses(terminal)] if result == 0 => [new_text(name)];
}
