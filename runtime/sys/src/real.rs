//! The addresses of the functions that interceptors stand in for.
//!
//! Each is looked up at its first call, in the symbol tables of the libraries that the program
//! started with. `dlsym` cannot do that: it takes the loader's lock, perhaps in a signal handler or
//! while a library's constructor waits for this thread, and it changes what `dlerror` says.
//!
//! Nothing here uses a library function, or compiles to one: that may be the one that is wanted.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicUsize, Ordering};

use libc::Elf64_Sym;

use crate::{host, os};

/// A library's function.
#[repr(C)]
pub struct Real {
    /// First, because the function's `__wrap_` stub reads it. 0 until the function has been found,
    /// so assembly jumps to that stub and not through this word.
    address: AtomicUsize,
    name: &'static CStr,
    is_missing: AtomicBool,
}

impl Real {
    /// `name` ends in a NUL. Of a symbol with several versions, the default one is meant.
    pub const fn new(name: &'static str) -> Self {
        let Ok(name) = CStr::from_bytes_with_nul(name.as_bytes()) else {
            panic!("the name does not end in a NUL");
        };
        Self {
            address: AtomicUsize::new(0),
            name,
            is_missing: AtomicBool::new(false),
        }
    }

    pub fn name(&self) -> &'static CStr {
        self.name
    }

    /// Whether any library has the function.
    pub fn exists(&self) -> bool {
        self.address.load(Ordering::Relaxed) != 0 || self.look_up().is_some()
    }

    /// Ends the process if no library has the function.
    #[inline(always)]
    pub fn address(&self) -> usize {
        match self.address.load(Ordering::Relaxed) {
            0 => self.bind(),
            address => address,
        }
    }

    #[cold]
    #[inline(never)]
    pub extern "C" fn bind(&self) -> usize {
        let found = self.look_up().or_else(|| for_host(self.name));
        found.unwrap_or_else(|| {
            crate::fatal::fatal(&format!(
                "the program calls {:?}, which none of the libraries that it started with has",
                self.name
            ))
        })
    }

    #[cold]
    fn look_up(&self) -> Option<usize> {
        if self.is_missing.load(Ordering::Relaxed) {
            return None;
        }
        // A call of such a library's interceptor would start it, before this runtime has withdrawn.
        let usable = libraries().filter(|library| !host::is_barred() || !library.is_rival());
        let found = find_in(usable, self.name).or_else(|| stand_in(self.name));
        match found {
            Some(address) => self.address.store(address, Ordering::Relaxed),
            None => self.is_missing.store(true, Ordering::Relaxed),
        }
        found
    }
}

/// The first definition of `name` that is not a shared runtime's.
fn find_in(libraries: impl Iterator<Item = &'static Library>, name: &CStr) -> Option<usize> {
    libraries.filter_map(Symbols::of).find_map(|symbols| {
        let address = symbols.find(name)?;
        symbols.runtime_state().is_none().then_some(address)
    })
}

/// What the shared runtime calls if the first libraries do not have `name`. Its export hides a library
/// that came later, which may be unloaded again, so the answer is not kept. It also makes a program
/// that probes for the function believe that there is one.
fn for_host(name: &CStr) -> Option<usize> {
    extern "C" fn nothing() -> usize {
        0
    }

    extern "C" fn unsupported() -> isize {
        os::set_errno(libc::ENOSYS);
        -1
    }

    type Search<'a> = (&'a CStr, Option<usize>);

    /// The loader's list is locked while this runs.
    unsafe extern "C" fn search(_: *mut libc::dl_phdr_info, _: usize, data: *mut c_void) -> c_int {
        // SAFETY: this is the pair that is passed below.
        let (name, found) = unsafe { &mut *data.cast::<Search<'_>>() };
        let later = std::iter::successors(bounds().1.next(), |library| library.next());
        *found = find_in(later, name);
        1
    }

    own_library()?;
    let mut data: Search<'_> = (name, None);
    // SAFETY: `search` gets the type of data that it expects.
    unsafe { libc::dl_iterate_phdr(Some(search), (&raw mut data).cast()) };
    // The sanitizers' functions have a capital or one of these prefixes, and may do nothing.
    let prefixes: [&[u8]; 3] = [b"__tsan_", b"__sanitizer_", b"ompt_"];
    // SAFETY: the name is a C string.
    let is_optional = (prefixes.iter()).any(|it| unsafe { starts_with(name.as_ptr(), it) })
        || name.to_bytes().first().is_some_and(u8::is_ascii_uppercase);
    data.1.or(Some(match is_optional {
        true => nothing as *const () as usize,
        false => unsupported as *const () as usize,
    }))
}

/// Before glibc 2.33, `stat` and its relatives were linked into each program, where an interceptor now
/// takes their place. On x86-64 each is just a system call.
fn stand_in(name: &CStr) -> Option<usize> {
    unsafe extern "C" fn call<const NUMBER: libc::c_long>(
        a: usize,
        b: usize,
        c: usize,
        d: usize,
    ) -> i32 {
        // SAFETY: the arguments are the function's, and the kernel ignores those that it does not take.
        unsafe { libc::syscall(NUMBER, a, b, c, d) as i32 }
    }
    let function = match name.to_bytes() {
        [b's', b't', b'a', b't'] | [b's', b't', b'a', b't', b'6', b'4'] => {
            call::<{ libc::SYS_stat }> as *const ()
        }
        [b'l', b's', b't', b'a', b't', ..] => call::<{ libc::SYS_lstat }> as *const (),
        [b'f', b's', b't', b'a', b't', b'a', b't', ..] => {
            call::<{ libc::SYS_newfstatat }> as *const ()
        }
        [b'f', b's', b't', b'a', b't'] | [b'f', b's', b't', b'a', b't', b'6', b'4'] => {
            call::<{ libc::SYS_fstat }> as *const ()
        }
        [b'm', b'k', b'n', b'o', b'd'] => call::<{ libc::SYS_mknod }> as *const (),
        [b'm', b'k', b'n', b'o', b'd', b'a', b't'] => call::<{ libc::SYS_mknodat }> as *const (),
        _ => return None,
    };
    Some(function as usize)
}

/// `struct link_map` of `<link.h>`.
#[repr(C)]
struct Library {
    bias: usize,
    name: *const c_char,
    /// Pairs of a tag and a value, up to the tag 0.
    dynamic: *const [usize; 2],
    next: AtomicPtr<Library>,
}

/// The start of `struct r_debug`.
#[repr(C)]
struct Loader {
    version: i32,
    executable: &'static Library,
}

unsafe extern "C" {
    safe static _r_debug: Loader;
}

impl Library {
    fn next(&self) -> Option<&'static Self> {
        // SAFETY: callers stay among the first libraries, which are never unloaded.
        unsafe { self.next.load(Ordering::Relaxed).as_ref() }
    }

    fn is_rival(&'static self) -> bool {
        let defines = |name| find_in(std::iter::once(self), name).is_some();
        defines(c"__asan_init") || defines(c"__tsan_init")
    }

    /// The kernel's own library has functions with glibc's names that do not set `errno`.
    fn is_vdso(&self) -> bool {
        // SAFETY: the name is a C string.
        unsafe { starts_with(self.name, b"linux-vdso.") }
    }
}

/// glibc's loader. The shared runtime may have been preloaded by another, and has null for it then.
fn glibc_loader() -> Option<&'static Loader> {
    // SAFETY: it is null, or the loader's own.
    unsafe { std::hint::black_box(&raw const _r_debug).as_ref() }
}

pub fn has_glibc() -> bool {
    glibc_loader().is_some()
}

fn executable() -> &'static Library {
    let musl_loader = || {
        let place: *const &'static Loader;
        // SAFETY: musl keeps the address of its own list in this variable.
        unsafe {
            std::arch::asm!(
                ".weak _dl_debug_addr",
                "mov {}, [rip + _dl_debug_addr@GOTPCREL]",
                out(reg) place,
                options(nostack, preserves_flags, nomem, pure),
            );
            *place
        }
    };
    glibc_loader().unwrap_or_else(musl_loader).executable
}

/// Comes before the program can load another library, and so unload one during a lookup. Keeps any
/// other runtime among the libraries from waking.
pub fn note_libraries() {
    for state in libraries().filter_map(|library| Symbols::of(library)?.runtime_state()) {
        state.store(host::BARRED, Ordering::Relaxed);
    }
}

/// The module that has the runtime, and the last of the libraries that the program started with.
fn bounds() -> (&'static Library, &'static Library) {
    static OWN: AtomicPtr<Library> = AtomicPtr::new(null_mut());
    static LAST: AtomicPtr<Library> = AtomicPtr::new(null_mut());
    if LAST.load(Ordering::Acquire).is_null() {
        let all = || std::iter::successors(Some(executable()), |library| library.next());
        let is_own = |library: &&'static Library| {
            let state = Symbols::of(library).and_then(|symbols| symbols.runtime_state());
            state.is_some_and(|state| std::ptr::eq(state, &host::STATE))
        };
        let pointer = |it: Option<_>| std::ptr::from_ref(it.unwrap_or(executable())).cast_mut();
        OWN.store(pointer(all().find(is_own)), Ordering::Relaxed);
        LAST.store(pointer(all().last()), Ordering::Release);
    }
    // SAFETY: both have been set, and neither is ever unloaded.
    unsafe {
        (
            &*OWN.load(Ordering::Relaxed),
            &*LAST.load(Ordering::Relaxed),
        )
    }
}

/// The libraries that the program started with and that the loader searches after the runtime, in order.
fn libraries() -> impl Iterator<Item = &'static Library> {
    let (own, last) = bounds();
    let next = move |library: &&Library| (!std::ptr::eq(*library, last)).then(|| library.next())?;
    std::iter::successors(next(&own), next).filter(|library| !library.is_vdso())
}

/// The loader's name for the shared runtime, if this is that.
pub fn own_library() -> Option<&'static CStr> {
    let own = bounds().0;
    // SAFETY: the name is a C string.
    (!std::ptr::eq(own, executable())).then(|| unsafe { CStr::from_ptr(own.name) })
}

/// Whether the program started with AddressSanitizer's or ThreadSanitizer's shared runtime.
pub fn has_rival() -> bool {
    libraries().any(Library::is_rival)
}

/// Whether the executable exports a definition of `name`.
pub fn is_in_executable(name: &CStr) -> bool {
    find_in(std::iter::once(executable()), name).is_some()
}

/// # Safety
///
/// `string` is a C string, and `prefix` has no NUL before its last byte.
unsafe fn starts_with(string: *const c_char, prefix: &[u8]) -> bool {
    // SAFETY: every byte before this one was equal, and so not the NUL.
    let is_equal = |(index, &byte)| unsafe { string.add(index).read_volatile() } as u8 == byte;
    prefix.iter().enumerate().all(is_equal)
}

/// A library's dynamic symbols. See "Dynamic Section" in the System V ABI.
struct Symbols {
    library: &'static Library,
    table: *const Elf64_Sym,
    names: *const c_char,
}

const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;
const STT_GNU_IFUNC: u8 = 10;
const VERSYM_HIDDEN: u16 = 0x8000;

impl Library {
    /// The address that the dynamic section gives for `tag`. The loader may have added the bias.
    fn table<T>(&self, tag: usize) -> Option<*const T> {
        // SAFETY: the walk stops at the section's last entry.
        let entries = (0..).map(|index| unsafe { *self.dynamic.add(index) });
        let mut entries = entries.take_while(|entry| entry[0] != 0);
        let [_, address] = entries.find(|entry| entry[0] == tag)?;
        let bias = if address < self.bias { self.bias } else { 0 };
        Some((address + bias) as *const T)
    }
}

/// The indices that a symbol called `name` can have.
///
/// # Safety
///
/// The tables are those of a loaded module.
pub(crate) unsafe fn candidates(
    gnu_hash: Option<*const u32>,
    old: Option<*const [u32; 2]>,
    name: &[u8],
) -> std::ops::Range<usize> {
    let Some(words) = gnu_hash else {
        // SAFETY: the older table's second word is the number of symbols.
        return 0..old.map_or(0, |header| unsafe { (*header)[1] } as usize);
    };
    let step = |hash: u32, &byte: &u8| hash.wrapping_mul(33).wrapping_add(byte.into());
    let hash = name.iter().fold(5381, step) as usize;
    // SAFETY: the table is four words, a filter of double words, the buckets, and then a word
    // for each hashed symbol, whose lowest bit marks the last of a bucket.
    let word = |index: usize| unsafe { *words.add(index) } as usize;
    let (bucket_count, first_hashed, buckets) = (word(0), word(1), 4 + 2 * word(2));
    let is_last = |&index: &usize| word(buckets + bucket_count + index - first_hashed) & 1 != 0;
    match hash.checked_rem(bucket_count).map(|at| word(buckets + at)) {
        None | Some(0) => 0..0,
        Some(start) => start..(start..).find(is_last).unwrap_or(start) + 1,
    }
}

impl Symbols {
    fn of(library: &'static Library) -> Option<Self> {
        Some(Self {
            library,
            table: library.table(DT_SYMTAB)?,
            names: library.table(DT_STRTAB)?,
        })
    }

    /// The library's state, if it is a shared runtime.
    fn runtime_state(&self) -> Option<&'static AtomicU8> {
        // SAFETY: that is what a runtime exports under this name.
        (self.find(host::EXPORTED_STATE)).map(|state| unsafe { &*(state as *const AtomicU8) })
    }

    /// Prefers the default version. A function that is only kept for old programs has none.
    fn find(&self, name: &CStr) -> Option<usize> {
        let versions = self.library.table::<u16>(DT_VERSYM);
        // SAFETY: the loader has used these tables, and a candidate is an index into them. The
        // value of an indirect function is a routine that gives its address.
        unsafe {
            let is_definition = |&index: &usize| {
                let symbol = &*self.table.add(index);
                let its_name = self.names.add(symbol.st_name as usize);
                symbol.st_shndx != 0 && starts_with(its_name, name.to_bytes_with_nul())
            };
            let is_old = |&index: &usize| {
                versions.is_some_and(|versions| *versions.add(index) & VERSYM_HIDDEN != 0)
            };
            let (gnu_hash, old) = (self.library.table(DT_GNU_HASH), self.library.table(DT_HASH));
            let definitions = candidates(gnu_hash, old, name.to_bytes()).filter(is_definition);
            let symbol = &*self.table.add(definitions.min_by_key(is_old)?);
            let address = self.library.bias.wrapping_add(symbol.st_value as usize);
            Some(match symbol.st_info & 0xf {
                STT_GNU_IFUNC => std::mem::transmute::<usize, extern "C" fn() -> usize>(address)(),
                _ => address,
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lookup_agrees_with_the_loader() {
        let (old, new) = (c"GLIBC_2.2.5", c"GLIBC_2.3.2");
        for (name, version) in [
            ("qsort\0", old),
            ("strlen\0", old),
            ("pthread_cond_wait\0", new),
            ("memcpy\0", c"GLIBC_2.14"),
            ("__xstat\0", old),
            ("gettimeofday\0", old),
            ("clock_gettime\0", c"GLIBC_2.17"),
        ] {
            // SAFETY: both are C strings.
            let expected =
                unsafe { libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), version.as_ptr()) };
            assert_eq!(Real::new(name).address(), expected as usize, "{name}");
        }
        assert!(!Real::new("qsor\0").exists() && !Real::new("qsort_\0").exists());
    }
}
