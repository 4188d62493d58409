//! OpenMP. Its library orders the program's threads by means that the runtime cannot see.
//!
//! LLVM's libomp tells a tool of each construct (OpenMP 5.0, chapter 4, "OMPT Interface"), and
//! LLVM's Archer is the tool that turns those into annotations. libomp asks the executable for a
//! tool first, so the runtime answers with Archer, wherever that is installed.

use std::ffi::{CString, c_char, c_int, c_uint};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use racewarden_services::callers;
use racewarden_services::hooks::openmp::IS_ANNOTATED;
use racewarden_sys::{imports, os};
use rustix::fs::{Mode, OFlags};

use super::inside;

const ARCHER: &str = "libarcher.so";

type Initialize = unsafe extern "C" fn(usize, c_int, usize) -> c_int;
type StartTool = unsafe extern "C" fn(c_uint, *const c_char) -> *mut Tool;

/// The start of `ompt_start_tool_result_t`.
#[repr(C)]
pub(crate) struct Tool {
    initialize: Initialize,
}

static ARCHERS_INITIALIZE: AtomicUsize = AtomicUsize::new(0);

unsafe extern "C" {
    safe static environ: AtomicPtr<*const c_char>;
}

/// Where Archer may be: on the loader's path, beside `libomp`, or in Debian's folders, newest first.
fn places(libomp: Option<PathBuf>) -> Vec<PathBuf> {
    let folders = std::fs::read_dir("/usr/lib")
        .into_iter()
        .flatten()
        .flatten();
    let version = |name: &str| name.strip_prefix("llvm-")?.parse::<u32>().ok();
    let mut installed: Vec<_> = folders
        .filter_map(|entry| Some((version(entry.file_name().to_str()?)?, entry.path())))
        .collect();
    installed.sort();
    let real = libomp.as_deref().and_then(resolved);
    let beside = (libomp.into_iter().chain(real)).map(|path| path.with_file_name(ARCHER));
    let installed = (installed.iter().rev()).map(|(_, folder)| folder.join("lib").join(ARCHER));
    let found = beside.chain(installed).filter(|path| path.exists());
    [Path::new(ARCHER).into()]
        .into_iter()
        .chain(found)
        .collect()
}

/// `Path::canonicalize` would hand a block of the program's heap to glibc's own `free`.
fn resolved(path: &Path) -> Option<PathBuf> {
    let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
    std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()
}

/// # Safety
///
/// `library` is a handle for `dlsym`, and `version` a C string.
unsafe fn start_tool_of(
    library: *mut libc::c_void,
    number: c_uint,
    version: *const c_char,
) -> *mut Tool {
    // SAFETY: the caller's promise, and the standard gives the function this type.
    unsafe {
        let start: Option<StartTool> =
            std::mem::transmute(libc::dlsym(library, c"ompt_start_tool".as_ptr()));
        start.map_or(null_mut(), |start| start(number, version))
    }
}

/// Archer tells the user to set `ignore_noninstrumented_modules` unless it reads that in the
/// environment. The runtime has done the like already, so for this one call Archer reads it there.
unsafe extern "C" fn initialize(lookup: usize, device: c_int, data: usize) -> c_int {
    let own = environ.load(Ordering::Relaxed);
    // SAFETY: the environment is null or a list that ends in null.
    let entries = (0..).map_while(|index| (!own.is_null()).then(|| unsafe { *own.add(index) }));
    let first = c"TSAN_OPTIONS=ignore_noninstrumented_modules=1".as_ptr();
    let entries = entries.take_while(|entry| !entry.is_null());
    // Another thread may be reading the copy afterwards, so it stays.
    let copy = inside(|| Vec::from_iter([first].into_iter().chain(entries).chain([null()])).leak());
    environ.store(copy.as_mut_ptr(), Ordering::Release);
    // SAFETY: the word holds Archer's function, which gets the arguments that were meant for it.
    let status = unsafe {
        let archers: Initialize = std::mem::transmute(ARCHERS_INITIALIZE.load(Ordering::Relaxed));
        archers(lookup, device, data)
    };
    let _ = environ.compare_exchange(copy.as_mut_ptr(), own, Ordering::Release, Ordering::Relaxed);
    IS_ANNOTATED.store(status != 0, Ordering::Relaxed);
    status
}

/// Archer, unless the program has chosen a tool itself.
///
/// # Safety
///
/// `version` is a C string.
unsafe fn tool(caller: usize, number: c_uint, version: *const c_char) -> *mut Tool {
    // SAFETY: the caller's promise, the paths are C strings, and a tool's result is its to change.
    unsafe {
        let linked = start_tool_of(libc::RTLD_NEXT, number, version);
        let named = libc::getenv(c"OMP_TOOL_LIBRARIES".as_ptr());
        if !linked.is_null() || named.as_ref().is_some_and(|&first| first != 0) {
            IS_ANNOTATED.store(true, Ordering::Relaxed);
            return linked;
        }
        let paths: Vec<CString> = inside(|| {
            let libomp = imports::module_at(caller).map(|module| module.path.into());
            let text = |path: PathBuf| CString::new(path.into_os_string().into_vec()).ok();
            places(libomp).into_iter().filter_map(text).collect()
        });
        let mut opened = (paths.iter()).map(|path| libc::dlopen(path.as_ptr(), libc::RTLD_LAZY));
        let library = opened.find(|library| !library.is_null());
        inside(|| drop(paths));
        // The failures are none of the program's.
        libc::dlerror();
        let tool = library.map_or(null_mut(), |it| start_tool_of(it, number, version));
        if let Some(tool) = tool.as_mut() {
            let archers = std::mem::replace(&mut tool.initialize, initialize);
            ARCHERS_INITIALIZE.store(archers as usize, Ordering::Relaxed);
        }
        tool
    }
}

intercept! { call, real;
    fn ompt_start_tool(number: c_uint, version: *const c_char) -> *mut Tool {
        callers::ignore_openmp();
        os::keeping_errno(|| tool(call.site.pc, number, version))
    }
}
