//! The files that the loader has mapped.

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::arch::PAGE_BYTES;

/// A file that is or was mapped, and where.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Module {
    pub path: Vec<u8>,
    /// What the loader added to the file's addresses.
    pub bias: u64,
    pub start: u64,
    pub end: u64,
}

/// A file as the loader describes it.
pub struct Loaded<'a> {
    /// Empty for the executable.
    pub name: &'a CStr,
    pub bias: usize,
    pub headers: &'a [libc::Elf64_Phdr],
    /// How many files the process has loaded in all.
    pub(crate) loads: u64,
}

impl Loaded<'_> {
    pub fn extent(&self) -> Range<usize> {
        let segments = self
            .headers
            .iter()
            .filter(|header| header.p_type == libc::PT_LOAD);
        let start = segments.clone().map(|header| header.p_vaddr).min();
        let end = segments.map(|header| header.p_vaddr + header.p_memsz).max();
        let place = |address: Option<u64>| self.bias.wrapping_add(address.unwrap_or(0) as usize);
        place(start)..place(end)
    }

    /// Whether the runtime is part of it.
    pub fn has_runtime(&self) -> bool {
        self.extent().contains(&(loads as *const () as usize))
    }
}

/// Visits the loaded modules. None can be unloaded meanwhile.
pub fn for_each(mut visit: impl FnMut(Loaded<'_>)) {
    walk(&mut |loaded| {
        visit(loaded);
        false
    });
}

/// Visits the first module, with the loader's list locked.
pub(crate) fn with_first(mut visit: impl FnMut(Loaded<'_>)) {
    walk(&mut |loaded| {
        visit(loaded);
        true
    });
}

/// Shows `task` all the modules at once. None can be unloaded meanwhile.
pub fn with_all(mut task: impl FnMut(&[Loaded<'_>])) {
    with_first(|_| {
        let mut all = Vec::new();
        // SAFETY: the name and the headers are the loader's, and last while the outer walk does.
        for_each(|it| all.push(unsafe { std::mem::transmute::<Loaded<'_>, Loaded<'_>>(it) }));
        task(&all);
    });
}

/// How many files the process has loaded in all.
pub fn loads() -> u64 {
    let mut loads = 0;
    with_first(|first| loads = first.loads);
    loads
}

/// Tells whether to stop.
type Visitor<'a> = &'a mut dyn FnMut(Loaded<'_>) -> bool;

fn walk(mut visit: Visitor<'_>) {
    unsafe extern "C" fn step(
        info: *mut libc::dl_phdr_info,
        _: usize,
        visit: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes a valid description, and the visitor given below.
        unsafe {
            let info = &*info;
            (*visit.cast::<Visitor<'_>>())(Loaded {
                name: CStr::from_ptr(info.dlpi_name),
                bias: info.dlpi_addr as usize,
                loads: info.dlpi_adds,
                headers: std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()),
            })
            .into()
        }
    }

    crate::walks::WALKS.admit(|| {
        // SAFETY: `step` gets the type of data that it expects.
        unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) };
    });
}

/// The loaded modules, with absolute paths.
pub fn list() -> Vec<Module> {
    list_where(|_| true)
}

/// The loaded modules but the executable and the kernel's.
pub fn libraries() -> Vec<Module> {
    list_where(|name| name.contains(&b'/'))
}

/// Where each loaded module starts.
pub(crate) fn starts() -> Vec<usize> {
    let mut starts = Vec::new();
    for_each(|loaded| starts.push(loaded.extent().start));
    starts
}

/// Whether `pc` lies in one module with the runtime. That is the executable, except in a host.
pub fn is_in_executable(pc: usize) -> bool {
    let own = is_in_executable as *const () as usize;
    extent_at(own).is_some_and(|(extent, _)| extent.contains(&pc))
}

fn list_where(has_wanted_name: impl Fn(&[u8]) -> bool) -> Vec<Module> {
    let mut modules = Vec::new();
    for_each(|loaded| {
        if !has_wanted_name(loaded.name.to_bytes()) {
            return;
        }
        let extent = loaded.extent();
        let name = Path::new(OsStr::from_bytes(loaded.name.to_bytes()));
        let path = if name.is_absolute() {
            None
        } else {
            mapped_file(extent.start)
        };
        modules.push(Module {
            path: path.unwrap_or_else(|| name.as_os_str().as_bytes().to_vec()),
            bias: loaded.bias as u64,
            start: extent.start as u64,
            end: extent.end as u64,
        });
    });
    modules
}

/// The file mapped at `address`. The loader's name for it may be relative to a folder that the
/// program has left, and it has none for the executable.
fn mapped_file(address: usize) -> Option<Vec<u8>> {
    mappings()?
        .into_iter()
        .find(|mapping| mapping.bytes.contains(&address))?
        .path
}

/// The mappings that other processes may have too.
pub fn shared_memory() -> Option<Vec<Range<usize>>> {
    let shared = mappings()?.into_iter().filter(|mapping| mapping.is_shared);
    Some(shared.map(|mapping| mapping.bytes).collect())
}

/// A line of the kernel's list of mappings.
struct Mapping {
    bytes: Range<usize>,
    is_shared: bool,
    path: Option<Vec<u8>>,
}

fn mappings() -> Option<Vec<Mapping>> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        let (start, end) = std::str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        Some(Mapping {
            bytes: usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?,
            is_shared: fields.next()?.ends_with(b"s"),
            path: line
                .iter()
                .position(|&byte| byte == b'/')
                .map(|start| line[start..].to_vec()),
        })
    };
    let maps = std::fs::read("/proc/thread-self/maps").ok()?;
    Some(
        maps.split(|&byte| byte == b'\n')
            .filter_map(parse)
            .collect(),
    )
}

/// The whole pages of the loaded modules that cannot be written, now that they are relocated.
pub fn read_only_pages() -> Vec<Range<usize>> {
    let mut segments = Vec::new();
    for_each(|loaded| {
        for header in loaded.headers {
            let start = loaded.bias.wrapping_add(header.p_vaddr as usize);
            let (start, end) = (
                start / PAGE_BYTES * PAGE_BYTES,
                start + header.p_memsz as usize,
            );
            match header.p_type {
                libc::PT_LOAD if header.p_flags & libc::PF_W == 0 => {
                    segments.push(start..end.next_multiple_of(PAGE_BYTES));
                }
                libc::PT_GNU_RELRO => segments.push(start..end / PAGE_BYTES * PAGE_BYTES),
                _ => {}
            }
        }
    });
    segments
}

/// The extent of the module that holds `pc`, and how many modules the process has loaded in all.
pub fn extent_at(pc: usize) -> Option<(Range<usize>, u64)> {
    let mut found = None;
    for_each(|loaded| {
        if found.is_none() && loaded.extent().contains(&pc) {
            found = Some((loaded.extent(), loaded.loads));
        }
    });
    found
}

/// The path of the executable.
pub fn executable() -> Vec<u8> {
    std::env::current_exe().map_or_else(|_| Vec::new(), |path| path.into_os_string().into_vec())
}

impl Loaded<'_> {
    /// The first of `prefixes` with which the module's file name begins.
    fn position_in(&self, prefixes: &[&str]) -> Option<usize> {
        let file = self.name.to_bytes().rsplit(|&byte| byte == b'/').next()?;
        prefixes
            .iter()
            .position(|prefix| file.starts_with(prefix.as_bytes()))
    }
}

/// The path of a loaded module whose file name begins with one of `prefixes`.
pub fn find_named(prefixes: &[&str]) -> Option<String> {
    let mut found = None;
    for_each(|loaded| {
        if loaded.position_in(prefixes).is_some() {
            found = Some(loaded.name.to_string_lossy().into_owned());
        }
    });
    found
}

/// The parts of glibc. Before 2.34 its threads were a library of their own.
const C_LIBRARY_NAMES: [&str; 4] = ["libc.so", "ld-linux", "libpthread.so", "ld-2."];
/// The loader's file has its version in its name before 2.34, and a program may name that one.
const VERSIONED_LOADER: usize = 3;
/// The start and the length of each.
static C_LIBRARY: [[AtomicUsize; 2]; 3] = [const { [const { AtomicUsize::new(0) }; 2] }; 3];

/// The parts of glibc before 2.34 that start threads for callbacks, and the extent of each.
const NOTIFIER_NAMES: [&str; 2] = ["librt.so", "libanl.so"];
static NOTIFIERS: [[AtomicUsize; 2]; 2] = [const { [const { AtomicUsize::new(0) }; 2] }; 2];

/// Makes [`is_in_c_library`] and [`is_in_notifier`] work.
pub fn find_c_library() {
    for_each(|loaded| {
        let note = |[start, len]: &[AtomicUsize; 2]| {
            start.store(loaded.extent().start, Ordering::Relaxed);
            len.store(loaded.extent().len(), Ordering::Relaxed);
        };
        if let Some(index) = loaded.position_in(&NOTIFIER_NAMES) {
            note(&NOTIFIERS[index]);
        }
        if let Some(index) = loaded.position_in(&C_LIBRARY_NAMES) {
            note(&C_LIBRARY[if index == VERSIONED_LOADER { 1 } else { index }]);
        }
    });
}

fn holds([start, len]: &[AtomicUsize; 2], pc: usize) -> bool {
    pc.wrapping_sub(start.load(Ordering::Relaxed)) < len.load(Ordering::Relaxed)
}

/// Whether `pc` lies in a part of an older glibc that starts threads for timers and other callbacks.
pub fn is_in_notifier(pc: usize) -> bool {
    NOTIFIERS.iter().any(|extent| holds(extent, pc))
}

/// Whether `pc` lies in the loader.
pub fn is_in_loader(pc: usize) -> bool {
    holds(&C_LIBRARY[1], pc)
}

/// Whether glibc's thread functions call `memset` and the like by their public names, as they did
/// while they were a library of their own.
pub fn has_separate_libpthread() -> bool {
    let create = crate::real::Real::new("pthread_create\0");
    create.exists() && holds(&C_LIBRARY[2], create.address())
}

/// Whether `pc` lies in glibc, whose own locks the runtime cannot see.
#[inline]
pub fn is_in_c_library(pc: usize) -> bool {
    C_LIBRARY.iter().any(|extent| holds(extent, pc))
}
