//! Points the users of a loaded library's functions at thunks.
//!
//! The library's own symbol table is changed first, so that the loader gives the thunks from then on:
//! to a lazy binding, to `dlsym` and to modules that come later. What it has given already is found
//! through each module's relocations, by value. That leaves symbol versions and interposition to the
//! loader, and a function has one address throughout the process.

use std::collections::BTreeMap;
use std::mem::{MaybeUninit, offset_of};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::mm::{self, MprotectFlags};

use crate::arch::{PAGE_BYTES, instructions};
use crate::dynamic::Symbol;
use crate::modules::{self, Loaded};

const R_X86_64_64: u32 = 1;
const R_X86_64_COPY: u32 = 5;
const R_X86_64_GLOB_DAT: u32 = 6;
const R_X86_64_JUMP_SLOT: u32 = 7;

/// Runs `task` at a moment when no module is half loaded, and none can come or go. Two tasks never
/// overlap, since the loader's list stays locked.
pub fn with_settled_modules(task: impl FnOnce()) {
    let mut task = Some(task);
    while task.is_some() {
        let loads = modules::loads();
        // A module is listed before it is relocated. `dladdr` waits for a `dlopen` in progress.
        let mut unused = MaybeUninit::uninit();
        // SAFETY: it takes any address, and only writes to the second.
        unsafe { libc::dladdr(std::ptr::null(), unused.as_mut_ptr()) };
        modules::with_first(|first| {
            if let Some(task) = task.take_if(|_| first.loads == loads) {
                task();
            }
        });
    }
}

/// Makes one of the runtime's own functions jump to another, and tells whether that could be done.
///
/// # Safety
///
/// No thread is running `function`, which is at least five bytes long. The other has its signature.
pub unsafe fn replace(function: usize, replacement: usize) -> bool {
    let Some(jump) = instructions::jump(function, replacement) else {
        return false;
    };
    let (page, usual) = (
        function / PAGE_BYTES * PAGE_BYTES,
        MprotectFlags::READ | MprotectFlags::EXEC,
    );
    // SAFETY: the pages stay executable, and the caller's promise covers the write.
    unsafe {
        let protect =
            |flags| mm::mprotect(page as *mut _, function + jump.len() - page, flags).is_ok();
        protect(usual | MprotectFlags::WRITE) && {
            (function as *mut [u8; 5]).write_volatile(jump);
            protect(usual)
        }
    }
}

/// Which uses of a function get its thunk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Uses {
    All,
    /// Only calls through the procedure linkage tables of the modules that are loaded now. The function
    /// keeps its address.
    Calls,
}

/// Stores `value` in an aligned `word` of a loaded module, such as a slot of a virtual table, and tells
/// whether it could.
pub fn replace_word(word: usize, value: usize) -> bool {
    let mut is_stored = false;
    // The loader's list stays locked, so no other thread changes a page's protection meanwhile.
    modules::for_each(|module| {
        is_stored |= module.extent().contains(&word) && module.store(vec![(word, value)]);
    });
    is_stored
}

struct Redirection {
    uses: Uses,
    real: usize,
    name: Box<[u8]>,
    thunk: usize,
}

/// Functions whose symbols have been changed, and whose users have not. It is only used within
/// [`with_settled_modules`].
#[derive(Default)]
pub struct Redirections {
    functions: Vec<Redirection>,
    has_failed: bool,
}

impl Redirections {
    /// Has the loader give the thunk of each of these functions of `library`.
    pub fn add<'a>(
        &mut self,
        library: &Loaded<'_>,
        thunks: impl Iterator<Item = (Symbol<'a>, (usize, Uses))>,
    ) {
        let mut words = Vec::new();
        for (symbol, (thunk, uses)) in thunks {
            let (real, name) = (symbol.address(), symbol.name().into());
            self.functions.push(Redirection {
                uses,
                real,
                name,
                thunk,
            });
            let value = symbol.entry as usize + offset_of!(libc::Elf64_Sym, st_value);
            words.extend((uses == Uses::All).then(|| (value, thunk.wrapping_sub(library.bias))));
        }
        self.has_failed |= !library.store(words);
    }

    /// Changes every address of the functions that the loader has handed out. Tells whether all of
    /// the changes could be made.
    pub fn finish(mut self) -> bool {
        if !self.functions.is_empty() {
            self.functions.sort_unstable_by_key(|it| it.real);
            let (lazy, mut is_whole) = (self.for_lazy_calls(), true);
            modules::for_each(|module| is_whole &= module.store(self.uses_in(&module, &lazy)));
            self.has_failed |= !is_whole;
        }
        !self.has_failed
    }

    /// The thunks, by name, that a lazy binding would pass by. A name that is defined twice is left to
    /// the loader.
    fn for_lazy_calls(&self) -> BTreeMap<&[u8], usize> {
        let is_only_definition = |name: &[u8]| {
            let (name, mut count) = (String::from_utf8_lossy(name), 0);
            modules::for_each(|it| {
                count += it.symbols().map_or(0, |it| it.matching(&name).count())
            });
            count == 1
        };
        let functions = self.functions.iter().filter(|it| it.uses == Uses::Calls);
        let functions = functions.filter(|it| is_only_definition(&it.name));
        functions.map(|it| (&*it.name, it.thunk)).collect()
    }

    /// The words of `module` that hold one of the functions, each with its thunk.
    fn uses_in(&self, module: &Loaded<'_>, lazy: &BTreeMap<&[u8], usize>) -> Vec<(usize, usize)> {
        let (mut uses, Some(symbols)) = (Vec::new(), module.symbols()) else {
            return Vec::new();
        };
        for relocation in module.relocations() {
            let start = module.bias.wrapping_add(relocation.r_offset as usize);
            // SAFETY: a relocation names an entry of its module's table.
            let symbol = || unsafe { symbols.get((relocation.r_info >> 32) as usize) };
            let (size, is_named) = match relocation.r_info as u32 {
                R_X86_64_64 | R_X86_64_GLOB_DAT | R_X86_64_JUMP_SLOT => (size_of::<usize>(), true),
                // The executable has its own copy of a library's variable, such as a virtual table.
                R_X86_64_COPY => (symbol().size(), false),
                _ => continue,
            };
            if !start.is_multiple_of(align_of::<usize>()) {
                continue;
            }
            let is_call = relocation.r_info as u32 == R_X86_64_JUMP_SLOT;
            if is_call
                && !lazy.is_empty()
                && let Some(&thunk) = lazy.get(symbol().name())
            {
                uses.push((start, thunk));
                continue;
            }
            for word in (0..size / size_of::<usize>()).map(|it| start + it * size_of::<usize>()) {
                // SAFETY: the word is aligned, and the loader has relocated it.
                let value = unsafe { (word as *const usize).read_volatile() };
                let first = self.functions.partition_point(|it| it.real < value);
                let mut aliases = self.functions[first..]
                    .iter()
                    .take_while(|it| it.real == value);
                let found = aliases.find(|it| !is_named || *it.name == *symbol().name());
                let found = found.filter(|it| is_call || it.uses == Uses::All);
                uses.extend(found.map(|it| (word, it.thunk)));
            }
        }
        uses
    }
}

/// A word that the loader fills in with a symbol's address.
pub struct Reference<'a> {
    pub symbol: Symbol<'a>,
    pub value: usize,
    /// It is only called through. Until the first call it may point into its own module.
    pub is_call: bool,
}

impl Loaded<'_> {
    /// Points this module's own calls of a function at the address that `choose` gives for its name.
    /// Tells whether all of the changes could be made. The module is fully loaded.
    pub fn rebind(&self, choose: impl Fn(&[u8]) -> Option<usize>) -> bool {
        let symbols = self.symbols();
        let word = |relocation: &libc::Elf64_Rela| {
            let is_call =
                [R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT].contains(&(relocation.r_info as u32));
            // SAFETY: a relocation names an entry of its module's table.
            let symbol = unsafe {
                symbols
                    .filter(|_| is_call)?
                    .get((relocation.r_info >> 32) as usize)
            };
            Some((
                self.bias.wrapping_add(relocation.r_offset as usize),
                choose(symbol.name())?,
            ))
        };
        self.store(self.relocations().filter_map(word).collect())
    }

    /// Stores in each of the module's references the address that `choose` gives for it, if any. Tells
    /// whether all of the changes could be made. The module is fully loaded.
    ///
    /// The words of its variables, such as virtual tables, are many. They count only if they hold one of
    /// `stored`, which is sorted.
    pub fn replace_references(
        &self,
        stored: &[usize],
        choose: impl Fn(Reference<'_>) -> Option<usize>,
    ) -> bool {
        let symbols = self.symbols();
        let change = |relocation: &libc::Elf64_Rela| {
            let word = self.bias.wrapping_add(relocation.r_offset as usize);
            let kind = relocation.r_info as u32;
            let is_address = [R_X86_64_64, R_X86_64_GLOB_DAT, R_X86_64_JUMP_SLOT].contains(&kind);
            (is_address && word.is_multiple_of(align_of::<usize>())).then_some(())?;
            // SAFETY: the word is aligned, and the loader has relocated it.
            let value = unsafe { (word as *const usize).read_volatile() };
            (kind != R_X86_64_64 || stored.binary_search(&value).is_ok()).then_some(())?;
            let reference = Reference {
                // SAFETY: a relocation names an entry of its module's table.
                symbol: unsafe { symbols?.get((relocation.r_info >> 32) as usize) },
                value,
                is_call: kind == R_X86_64_JUMP_SLOT,
            };
            Some((word, choose(reference)?))
        };
        self.store(self.relocations().filter_map(change).collect())
    }

    /// How the loader has left the page at `page`.
    fn protection(&self, page: usize) -> MprotectFlags {
        let mut flags = MprotectFlags::READ;
        for header in self.headers {
            let start = self.bias.wrapping_add(header.p_vaddr as usize);
            let (first, end) = (
                start / PAGE_BYTES * PAGE_BYTES,
                start + header.p_memsz as usize,
            );
            match header.p_type {
                libc::PT_GNU_RELRO if (first..end / PAGE_BYTES * PAGE_BYTES).contains(&page) => {
                    return MprotectFlags::READ;
                }
                libc::PT_LOAD if (first..end).contains(&page) => {
                    flags.set(MprotectFlags::WRITE, header.p_flags & libc::PF_W != 0);
                    flags.set(MprotectFlags::EXEC, header.p_flags & libc::PF_X != 0);
                }
                _ => {}
            }
        }
        flags
    }

    /// Stores each value in its aligned word of the module, and tells whether all could be written.
    fn store(&self, mut words: Vec<(usize, usize)>) -> bool {
        words.sort_unstable();
        let mut is_whole = true;
        for words in words.chunk_by(|a, b| a.0 / PAGE_BYTES == b.0 / PAGE_BYTES) {
            let page = words[0].0 / PAGE_BYTES * PAGE_BYTES;
            let usual = self.protection(page);
            let protect = |flags| {
                usual.contains(MprotectFlags::WRITE)
                    // SAFETY: the page keeps every right that the loader gave it.
                    || unsafe { mm::mprotect(page as *mut _, PAGE_BYTES, flags) }.is_ok()
            };
            if !protect(usual | MprotectFlags::WRITE) {
                is_whole = false;
                continue;
            }
            for &(word, value) in words {
                // SAFETY: the word is aligned and writable, and a reader may have either value.
                unsafe { AtomicUsize::from_ptr(word as *mut usize) }
                    .store(value, Ordering::Release);
            }
            protect(usual);
        }
        is_whole
    }
}
