//! Files by name. Making, renaming or removing a name happens before finding that it is there or gone.

use std::ffi::{CStr, c_int, c_uint};

use libc::EFAULT;
use racewarden_services::descriptors::Channel;
use racewarden_sys::os::{errno, keeping_errno};

use crate::intercept::table::{Bytes, Effects, Text};

type Status = *const libc::stat;

impl Effects {
    /// Reads a path, and gives the channel of its name.
    unsafe fn name(self, path: Text) -> Option<Channel> {
        // SAFETY: see `Effects`.
        unsafe { (self.text(path) != 0).then(|| Channel::of_name(CStr::from_ptr(path).to_bytes())) }
    }

    #[inline(never)]
    pub(in crate::intercept) unsafe fn changes(self, path: Text) {
        // SAFETY: see `Effects`.
        if let Some(name) = unsafe { self.name(path) } {
            self.sends_into(name);
        }
    }

    /// Follows the call, which may have found the path itself to be no string.
    #[inline(never)]
    pub(in crate::intercept) unsafe fn finds(self, path: Text) {
        // The error may be an older call's, so the kernel is asked again.
        // SAFETY: it takes any address.
        let is_refused = || unsafe { libc::access(path, libc::F_OK) } != 0 && errno() == EFAULT;
        if errno() == EFAULT && keeping_errno(is_refused) {
            return;
        }
        // SAFETY: see `Effects`.
        if let Some(name) = unsafe { self.name(path) } {
            self.received_from(name);
        }
    }
}

table! { result;
    stat stat64 lstat lstat64(path: Text, status: Status) -> c_int [] ok [set(status)] then [finds(path)];
    fstat fstat64(file: c_int, status: Status) -> c_int [uses(file)] ok [set(status)];
    fstatat fstatat64(folder: c_int, path: Text, status: Status) -> c_int [uses(folder)] ok [set(status)] then [finds(path)];
    statx(folder: c_int, path: Text, _flags: c_int, _mask: c_uint, status: *const libc::statx) -> c_int
        [uses(folder)] ok [set(status)] then [finds(path)];
    __xstat __xstat64 __lxstat __lxstat64(_version: c_int, path: Text, status: Status) -> c_int [] ok [set(status)] then [finds(path)];
    __fxstat __fxstat64(_version: c_int, file: c_int, status: Status) -> c_int [uses(file)] ok [set(status)];
    __fxstatat __fxstatat64(_version: c_int, folder: c_int, path: Text, status: Status) -> c_int
        [uses(folder)] ok [set(status)] then [finds(path)];
    statfs statfs64(path: Text, status: *const libc::statfs) -> c_int [text(path)] ok [set(status)];
    fstatfs fstatfs64(file: c_int, status: *const libc::statfs) -> c_int [uses(file)] ok [set(status)];
    statvfs statvfs64(path: Text, status: *const libc::statvfs) -> c_int [text(path)] ok [set(status)];
    fstatvfs fstatvfs64(file: c_int, status: *const libc::statvfs) -> c_int [uses(file)] ok [set(status)];
    access(path: Text) [] then [finds(path)];
    faccessat(folder: c_int, path: Text) [uses(folder)] then [finds(path)];

    unlink remove rmdir shm_unlink(path: Text) [changes(path)];
    unlinkat(folder: c_int, path: Text) [uses(folder) changes(path)];
    mkdir mkfifo(path: Text) [changes(path)] then [finds(path)];
    mkdirat mkfifoat(folder: c_int, path: Text) [uses(folder) changes(path)] then [finds(path)];
    rename(old: Text, new: Text) [changes(old) changes(new)] then [finds(old)];
    renameat renameat2(from: c_int, old: Text, to: c_int, new: Text) [uses(from) uses(to) changes(old) changes(new)] then [finds(old)];
    link symlink(old: Text, new: Text) [text(old) changes(new)] then [finds(new)];
    linkat(from: c_int, old: Text, to: c_int, new: Text) [uses(from) uses(to) text(old) changes(new)] then [finds(new)];
    symlinkat(old: Text, to: c_int, new: Text) [uses(to) text(old) changes(new)] then [finds(new)];
    mkdtemp(template: Text) [new_text(template)];

    chdir chmod chown lchown truncate truncate64(path: Text) [text(path)];
    fchmodat fchownat(folder: c_int, path: Text) [uses(folder) text(path)];
    utimes(path: Text, times: *const [libc::timeval; 2]) [text(path) get(times)];
    utimensat(folder: c_int, path: Text, times: *const [libc::timespec; 2]) [uses(folder) text(path) get(times)];
    futimens(file: c_int, times: *const [libc::timespec; 2]) [uses(file) get(times)];

    readlink __readlink_chk(path: Text, target: Bytes) -> isize [] ok [sets(target, result)] then [finds(path)];
    readlinkat __readlinkat_chk(folder: c_int, path: Text, target: Bytes) -> isize [uses(folder)] ok [sets(target, result)] then [finds(path)];
    realpath __realpath_chk canonicalize_file_name(path: Text) -> Text [text(path)] ok [new_text(result)];
    getcwd __getcwd_chk get_current_dir_name() -> Text [] ok [new_text(result)];

    getxattr lgetxattr(path: Text, name: Text, value: Bytes, size: usize) -> isize [text(path) text(name)] if size != 0 => [sets(value, result)];
    fgetxattr(file: c_int, name: Text, value: Bytes, size: usize) -> isize [uses(file) text(name)] if size != 0 => [sets(value, result)];
    listxattr llistxattr(path: Text, names: Bytes, size: usize) -> isize [text(path)] if size != 0 => [sets(names, result)];
    flistxattr(file: c_int, names: Bytes, size: usize) -> isize [uses(file)] if size != 0 => [sets(names, result)];
    setxattr lsetxattr(path: Text, name: Text, value: Bytes, size: usize) -> c_int [text(path) text(name)] ok [gets(value, size)];
    fsetxattr(file: c_int, name: Text, value: Bytes, size: usize) -> c_int [uses(file) text(name)] ok [gets(value, size)];
}
