//! Calendar time. The forms without `_r` write one result for all threads.

use std::ffi::c_int;

use libc::{itimerval, time_t, timespec, tm};

use crate::intercept::table::{Text, Wide};

type Time = *const time_t;
type Date = *const tm;

table! { result;
    localtime localtime_r(time: Time) -> Date [environment() get(time)] ok [set(result)];
    gmtime gmtime_r(time: Time) -> Date [get(time)] ok [set(result)];
    mktime timelocal(date: Date) [environment() set(date)];
    timegm(date: Date) [set(date)];
    ctime ctime_r(time: Time) -> Text [environment() get(time)] ok [new_text(result)];
    asctime asctime_r(date: Date) -> Text [get(date)] ok [new_text(result)];
    strftime(to: Text, _size: usize, format: Text, date: Date)
        [locale() text(format) get(date)] if result != 0 => [sets(to, result + 1)];
    strftime_l __strftime_l(to: Text, _size: usize, format: Text, date: Date)
        [text(format) get(date)] if result != 0 => [sets(to, result + 1)];
    wcsftime(to: Wide, _size: usize, format: Wide, date: Date)
        [locale() text(format) get(date)] if result != 0 => [sets(to, result + 1)];
    wcsftime_l(to: Wide, _size: usize, format: Wide, date: Date)
        [text(format) get(date)] if result != 0 => [sets(to, result + 1)];
    strptime(input: Text, format: Text, date: Date) -> Text
        [locale() text(format)] ok [gets(input, result.offset_from(input)) set(date)];
    strptime_l(input: Text, format: Text, date: Date) -> Text
        [text(format)] ok [gets(input, result.offset_from(input)) set(date)];

    clock_getres(_clock: c_int, resolution: *const timespec) -> c_int [] ok [set(resolution)];
    clock_getcpuclockid pthread_getcpuclockid(_owner: usize, clock: *const c_int) -> c_int [] if result == 0 => [set(clock)];
    getitimer(_timer: c_int, left: *const itimerval) -> c_int [] ok [set(left)];
    times(used: *const libc::tms) [set(used)];
}
