//! Users and groups. The forms without `_r` write one result for all threads.

use std::ffi::c_int;

use libc::{gid_t, group, passwd, spwd, uid_t};

use crate::intercept::table::{Bytes, Text};

type Found = *const usize;

table! { result;
    getpwnam(name: Text) -> *const passwd [text(name)] in plugins ok [set(result)];
    getpwuid getpwent fgetpwent() -> *const passwd [] in plugins ok [set(result)];
    getpwnam_r(name: Text, entry: *const passwd, buffer: Bytes, size: usize, found: Found)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found)];
    getpwuid_r fgetpwent_r(_key: usize, entry: *const passwd, buffer: Bytes, size: usize, found: Found)
        [] in plugins then [looked_up(entry, buffer, size, found)];
    getpwent_r(entry: *const passwd, buffer: Bytes, size: usize, found: Found) [] in plugins then [looked_up(entry, buffer, size, found)];

    getgrnam(name: Text) -> *const group [text(name)] in plugins ok [set(result)];
    getgrgid getgrent fgetgrent() -> *const group [] in plugins ok [set(result)];
    getgrnam_r(name: Text, entry: *const group, buffer: Bytes, size: usize, found: Found)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found)];
    getgrgid_r fgetgrent_r(_key: usize, entry: *const group, buffer: Bytes, size: usize, found: Found)
        [] in plugins then [looked_up(entry, buffer, size, found)];
    getgrent_r(entry: *const group, buffer: Bytes, size: usize, found: Found) [] in plugins then [looked_up(entry, buffer, size, found)];
    setpwent endpwent setgrent endgrent() [] in plugins;

    getspnam(name: Text) -> *const spwd [text(name)] in plugins ok [set(result)];
    getspnam_r(name: Text, entry: *const spwd, buffer: Bytes, size: usize, found: Found)
        [text(name)] in plugins then [looked_up(entry, buffer, size, found)];

    getgrouplist(user: Text, _own: gid_t, groups: *const gid_t, count: *const c_int) -> c_int
        [text(user)] in plugins ok [sets(groups, result)] then [set(count)];
    initgroups(user: Text) [text(user)] in plugins;
    getgroups __getgroups_chk(room: c_int, groups: *const gid_t) -> c_int [] if room != 0 => [sets(groups, result)];
    getresuid getresgid(real: *const uid_t, effective: *const uid_t, saved: *const uid_t) -> c_int [] ok [set(real) set(effective) set(saved)];
    getlogin_r __getlogin_r_chk(name: Text, size: usize) -> c_int [] in plugins if result == 0 => [new_text_up_to(name, size)];
}
