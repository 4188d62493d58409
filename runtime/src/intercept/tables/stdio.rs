//! Streams. glibc's own reads and writes do not come to us, so a call on a stream counts as one on
//! its descriptor. A stream's own lock orders nothing.

use std::ffi::{CStr, c_int};

use racewarden_services::descriptors;
use racewarden_sys::os::keeping_errno;

use crate::intercept::table::{Bytes, Effects, Text, Wide};

/// The start of glibc's `FILE`. Its headers use these fields, so they stay where they are.
#[repr(C)]
pub(super) struct File {
    flags: c_int,
    read_next: usize,
    read_end: usize,
    read_start: usize,
    write_start: usize,
    write_next: usize,
    write_end: usize,
}

pub(super) type Stream = *const File;

unsafe extern "C" {
    pub(super) static stdin: Stream;
    pub(super) static stdout: Stream;
    static stderr: Stream;
}

/// Negative if the stream has none.
///
/// # Safety
///
/// Here and below, `stream` is null or open.
unsafe fn descriptor(stream: Stream) -> c_int {
    if stream.is_null() {
        return -1;
    }
    // A test may have replaced the function with a mock.
    static FILENO: racewarden_sys::real::Real = racewarden_sys::real::Real::new("fileno\0");
    // SAFETY: see above, and that is the function's signature.
    keeping_errno(|| unsafe {
        std::mem::transmute::<usize, unsafe extern "C" fn(Stream) -> c_int>(FILENO.address())(
            stream,
        )
    })
}

/// How many bytes can be added without a flush. That is none if the stream is flushed by lines.
#[inline(always)]
unsafe fn room(stream: Stream) -> usize {
    if stream.is_null() {
        return 0;
    }
    // SAFETY: see above. A value that another thread is changing is at worst out of date.
    unsafe {
        let next = (&raw const (*stream).write_next).read_volatile();
        let end = (&raw const (*stream).write_end).read_volatile();
        end.saturating_sub(next)
    }
}

/// The flags that `fopen` would give `open`, as far as they concern the file's name.
///
/// # Safety
///
/// `mode` is a string.
unsafe fn flags(mode: Text) -> c_int {
    // SAFETY: the caller's promise.
    match unsafe { CStr::from_ptr(mode) }.to_bytes() {
        [b'r', ..] => 0,
        mode if mode.contains(&b'x') => libc::O_CREAT | libc::O_EXCL,
        _ => libc::O_CREAT,
    }
}

impl Effects {
    /// Comes before a call that may flush the stream, and after the effects that the reader may
    /// rely on.
    pub(super) unsafe fn flushes(self, stream: Stream) {
        // SAFETY: see `Effects`.
        unsafe { self.outputs(stream, usize::MAX) };
    }

    /// The same for a call that adds `size` bytes. If they only go into the buffer, it sends nothing.
    #[inline(never)]
    pub(super) unsafe fn outputs(self, stream: Stream, size: usize) {
        // SAFETY: see `Effects`.
        let (file, is_kept) = unsafe { (descriptor(stream), size < room(stream)) };
        self.0.with_thread(|thread, site| {
            let route = descriptors::uses_through_stream(thread, site, file);
            if !is_kept {
                route.send(thread);
            }
        });
    }

    /// Comes before a call that may refill the stream, and gives what `got_input` takes.
    #[inline(never)]
    pub(super) unsafe fn inputs(self, stream: Stream) -> Option<descriptors::Route> {
        // SAFETY: see `Effects`.
        let file = unsafe { descriptor(stream) };
        self.0
            .with_thread(|thread, site| descriptors::uses_through_stream(thread, site, file))
    }

    #[inline(never)]
    pub(super) fn got_input(self, route: Option<descriptors::Route>) {
        self.0
            .with_thread(|thread, _| route.map(|it| it.receive(thread)));
    }

    /// A character that only goes into the buffer costs nothing.
    #[inline(always)]
    unsafe fn outputs_character(self, stream: Stream) {
        // SAFETY: see `Effects`.
        unsafe {
            if room(stream) == 0 {
                self.flushes(stream);
            }
        }
    }

    #[inline(always)]
    unsafe fn inputs_character(self, stream: Stream) -> Option<descriptors::Route> {
        // SAFETY: see `Effects`, and `room`.
        unsafe {
            let next = (&raw const (*stream).read_next).read_volatile();
            (next >= (&raw const (*stream).read_end).read_volatile())
                .then(|| self.inputs(stream))?
        }
    }

    /// The buffer and its size change only if the line did not fit.
    unsafe fn new_line(
        self,
        line: *const Text,
        size: *const usize,
        old: (Text, usize),
        len: isize,
    ) {
        // SAFETY: see `Effects`.
        let new = unsafe { self.buffer(line, size) };
        if new != old {
            self.set(line);
            self.set(size);
        }
        self.sets(new.0, len + 1);
    }

    unsafe fn buffer(self, line: *const Text, size: *const usize) -> (Text, usize) {
        // SAFETY: see `Effects`.
        unsafe { (self.value(line), self.value(size)) }
    }

    /// Closing flushes the stream.
    unsafe fn closes_stream(self, stream: Stream) {
        // SAFETY: see `Effects`.
        let file = unsafe { descriptor(stream) };
        let route = self
            .0
            .with_thread(|thread, _| descriptors::route(thread, file));
        self.closes(file);
        self.0
            .with_thread(|thread, _| route.map(|it| it.send(thread)));
    }

    /// `freopen` keeps the number, and puts another file under it.
    fn reopened(self, file: c_int) {
        descriptors::lose(file..=file);
    }
}

table! { result;
    fopen fopen64 setmntent(path: Text, mode: Text) -> Stream
        [text(mode) opens(path, flags(mode))] ok [opened(descriptor(result))] then [tried(path, flags(mode))];
    freopen freopen64(path: Text, mode: Text, stream: Stream) -> Stream
        [text(mode) opens(path, flags(mode)) flushes(stream) reopened(descriptor(stream))]
        ok [reopened(descriptor(result))] then [tried(path, flags(mode))];
    fdopen(file: c_int, mode: Text) [text(mode) uses(file)];
    tmpfile tmpfile64() -> Stream [] ok [opened(descriptor(result))];
    popen(command: Text, mode: Text) -> Stream [environment() text(command) text(mode)] ok [opened(descriptor(result))];
    fmemopen(_buffer: Bytes, _size: usize, mode: Text) [text(mode)];
    fclose pclose endmntent(stream: Stream) [closes_stream(stream)];

    fflush fflush_unlocked __overflow(stream: Stream) [flushes(stream)];
    fseek fseeko fseeko64 rewind(stream: Stream) [flushes(stream)];
    fsetpos fsetpos64(stream: Stream, position: *const libc::off_t) [get(position) flushes(stream)];
    fgetpos fgetpos64(_stream: Stream, position: *const libc::off_t) -> c_int [] ok [set(position)];

    fwrite fwrite_unlocked(items: Bytes, size: usize, count: usize, stream: Stream) [gets(items, size.saturating_mul(count)) outputs(stream, size.saturating_mul(count))];
    fputs fputs_unlocked(line: Text, stream: Stream) [text(line) -> len outputs(stream, len)];
    fputws fputws_unlocked(line: Wide, stream: Stream) [text(line) flushes(stream)];
    puts(line: Text) [text(line) -> len outputs(stdout, len + 1)];
    perror(prefix: Text) [text(prefix) flushes(stderr)];
    fputc putc fputc_unlocked putc_unlocked _IO_putc(_byte: c_int, stream: Stream) [outputs_character(stream)];
    putchar putchar_unlocked() [outputs_character(stdout)];
    fputwc putwc(_character: c_int, stream: Stream) [flushes(stream)];

    fread fread_unlocked(items: Bytes, size: usize, _count: usize, stream: Stream)
        [inputs(stream) -> route] then [got_input(route) sets(items, size * result)];
    __fread_chk __fread_unlocked_chk(items: Bytes, _room: usize, size: usize, _count: usize, stream: Stream)
        [inputs(stream) -> route] then [got_input(route) sets(items, size * result)];
    fgets fgets_unlocked(_line: Text, _size: c_int, stream: Stream) -> Text [inputs(stream) -> route] then [got_input(route) new_text(result)];
    __fgets_chk __fgets_unlocked_chk(_line: Text, _room: usize, _size: c_int, stream: Stream) -> Text
        [inputs(stream) -> route] then [got_input(route) new_text(result)];
    fgetws fgetws_unlocked(_line: Wide, _size: c_int, stream: Stream) -> Wide [inputs(stream) -> route] then [got_input(route) new_text(result)];
    __fgetws_chk __fgetws_unlocked_chk(_line: Wide, _room: usize, _size: c_int, stream: Stream) -> Wide
        [inputs(stream) -> route] then [got_input(route) new_text(result)];
    getline(line: *const Text, size: *const usize, stream: Stream) -> isize
        [buffer(line, size) -> old inputs(stream) -> route] then [got_input(route) new_line(line, size, old, result)];
    getdelim __getdelim(line: *const Text, size: *const usize, _end: c_int, stream: Stream) -> isize
        [buffer(line, size) -> old inputs(stream) -> route] then [got_input(route) new_line(line, size, old, result)];
    fgetc getc fgetc_unlocked getc_unlocked _IO_getc(stream: Stream) [inputs_character(stream) -> route] if route.is_some() => [got_input(route)];
    getchar getchar_unlocked() [inputs_character(stdin) -> route] if route.is_some() => [got_input(route)];
    __uflow fgetwc getwc(stream: Stream) [inputs(stream) -> route] then [got_input(route)];

    tmpnam tmpnam_r ctermid() -> Text [] ok [new_text(result)];
    tempnam(folder: Text, prefix: Text) -> Text [text(folder) text(prefix)] ok [new_text(result)];
}
