//! A loaded module's dynamic symbols and relocations. See "Dynamic Section" in the System V ABI.

use std::ffi::{CStr, c_char};
use std::ops::Range;

use libc::{Elf64_Rela, Elf64_Sym};

use crate::modules::Loaded;
use crate::real::candidates;

const DT_NULL: usize = 0;
const DT_NEEDED: usize = 1;
const DT_PLTRELSZ: usize = 2;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_STRSZ: usize = 10;
const DT_SONAME: usize = 14;
const DT_JMPREL: usize = 23;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_RELACOUNT: usize = 0x6fff_fff9;
const STT_FUNC: u8 = 2;

/// An entry of a module's dynamic symbol table.
#[derive(Clone, Copy)]
pub struct Symbol<'a> {
    pub(crate) entry: *const Elf64_Sym,
    name: &'a c_char,
    bias: usize,
}

impl<'a> Symbol<'a> {
    fn read(self) -> Elf64_Sym {
        // SAFETY: the entry lies in the table of a module that stays loaded.
        unsafe { *self.entry }
    }

    pub fn name(self) -> &'a [u8] {
        // SAFETY: it is a C string in the module's string table.
        unsafe { CStr::from_ptr(self.name) }.to_bytes()
    }

    /// Where the loader takes it to be.
    pub fn address(self) -> usize {
        self.bias.wrapping_add(self.read().st_value as usize)
    }

    pub(crate) fn size(self) -> usize {
        self.read().st_size as usize
    }

    pub fn is_defined(self) -> bool {
        self.read().st_shndx != 0
    }

    /// Whether the module defines it as a function. An indirect function is not one.
    pub fn is_function(self) -> bool {
        self.is_defined() && self.read().st_info & 0xf == STT_FUNC
    }
}

/// A module's dynamic symbol table.
#[derive(Clone, Copy)]
pub struct Symbols<'a> {
    entries: *const Elf64_Sym,
    names: &'a [u8],
    gnu_hash: Option<*const u32>,
    hash: Option<*const [u32; 2]>,
    bias: usize,
}

impl<'a> Symbols<'a> {
    /// # Safety
    ///
    /// The table has an entry at `index`.
    pub(crate) unsafe fn get(self, index: usize) -> Symbol<'a> {
        // SAFETY: the caller's promise, and the loader trusts the entry's name too.
        unsafe {
            let entry = self.entries.add(index);
            Symbol {
                entry,
                name: &*self.names.as_ptr().add((*entry).st_name as usize).cast(),
                bias: self.bias,
            }
        }
    }

    /// Only a hash table tells how many symbols there are.
    fn count(self) -> usize {
        let Some(words) = self.gnu_hash else {
            // SAFETY: the older table's second word is the number of symbols.
            return self
                .hash
                .map_or(0, |header| unsafe { (*header)[1] } as usize);
        };
        // SAFETY: the table is laid out as `candidates` describes.
        let word = |index: usize| unsafe { *words.add(index) } as usize;
        let (bucket_count, first_hashed, buckets) = (word(0), word(1), 4 + 2 * word(2));
        let is_last = |&index: &usize| word(buckets + bucket_count + index - first_hashed) & 1 != 0;
        match (buckets..buckets + bucket_count).map(word).max() {
            None | Some(0) => first_hashed,
            Some(start) => (start..).find(is_last).unwrap_or(start) + 1,
        }
    }

    fn range(self, indices: Range<usize>) -> impl Iterator<Item = Symbol<'a>> {
        // SAFETY: the callers have their indices from a hash table.
        indices.map(move |index| unsafe { self.get(index) })
    }

    pub fn all(self) -> impl Iterator<Item = Symbol<'a>> {
        self.range(1..self.count())
    }

    /// The definitions whose names fit `pattern`, in which `*` stands for any characters.
    pub fn matching(self, pattern: &str) -> impl Iterator<Item = Symbol<'a>> {
        let indices = match pattern.contains('*') {
            true => 1..self.count(),
            // SAFETY: these are the module's hash tables.
            false => unsafe { candidates(self.gnu_hash, self.hash, pattern.as_bytes()) },
        };
        let start = pattern.split('*').next().unwrap_or_default().as_bytes();
        self.range(indices).filter(move |symbol| {
            let text = self
                .names
                .get(symbol.read().st_name as usize..)
                .unwrap_or_default();
            text.starts_with(start)
                && symbol.is_defined()
                && fits(pattern.as_bytes(), symbol.name())
        })
    }
}

/// Whether all of `name` fits `pattern`, in which `*` stands for any characters.
pub fn fits(pattern: &[u8], name: &[u8]) -> bool {
    match pattern.iter().position(|&byte| byte == b'*') {
        None => pattern == name,
        Some(star) => name.strip_prefix(&pattern[..star]).is_some_and(|rest| {
            (0..=rest.len()).any(|skipped| fits(&pattern[star + 1..], &rest[skipped..]))
        }),
    }
}

impl<'a> Loaded<'a> {
    /// The values that the dynamic section gives for `tag`.
    fn values(&self, tag: usize) -> impl Iterator<Item = usize> + use<'a> {
        let header = (self.headers.iter()).find(|header| header.p_type == libc::PT_DYNAMIC);
        let entries: &[[usize; 2]] = header.map_or(&[], |header| {
            let start = self.bias.wrapping_add(header.p_vaddr as usize) as *const [usize; 2];
            let len = header.p_memsz as usize / size_of::<[usize; 2]>();
            // SAFETY: the segment is mapped, and is pairs of a tag and a value.
            unsafe { std::slice::from_raw_parts(start, len) }
        });
        let entries = entries.iter().take_while(|[tag, _]| *tag != DT_NULL);
        entries.filter(move |it| it[0] == tag).map(|it| it[1])
    }

    fn value(&self, tag: usize) -> Option<usize> {
        self.values(tag).next()
    }

    /// glibc relocates the entry where it lies, unless the segment is read-only.
    fn table<T>(&self, tag: usize) -> Option<*const T> {
        let (table, extent) = (self.value(tag)?, self.extent());
        let places = [table, table.wrapping_add(self.bias)];
        Some(places.into_iter().find(|it| extent.contains(it))? as *const T)
    }

    /// The table at `tag`, whose length in bytes is at `size_tag`.
    fn slice<T>(&self, tag: usize, size_tag: usize) -> Option<&'a [T]> {
        let (table, size) = (self.table::<T>(tag)?, self.value(size_tag)?);
        // SAFETY: the loader reads these bytes too, and nothing writes them.
        (size <= self.extent().end - table as usize)
            .then(|| unsafe { std::slice::from_raw_parts(table, size / size_of::<T>()) })
    }

    pub(crate) fn dynamic_strings(&self) -> &'a [u8] {
        self.slice(DT_STRTAB, DT_STRSZ).unwrap_or_default()
    }

    fn string(&self, offset: usize) -> Option<&'a [u8]> {
        let text = self.dynamic_strings().get(offset..)?;
        Some(CStr::from_bytes_until_nul(text).ok()?.to_bytes())
    }

    /// The last part of the loader's name for it.
    pub fn file_name(&self) -> &'a [u8] {
        let mut parts = self.name.to_bytes().rsplit(|&byte| byte == b'/');
        parts.next().unwrap_or_default()
    }

    /// Its soname, or else its file's name.
    pub fn soname(&self) -> &'a [u8] {
        let declared = self.value(DT_SONAME).and_then(|it| self.string(it));
        declared.unwrap_or_else(|| self.file_name())
    }

    /// The sonames of the libraries that it was linked against.
    pub fn needed(&self) -> impl Iterator<Item = &'a [u8]> {
        self.values(DT_NEEDED).filter_map(|it| self.string(it))
    }

    pub fn symbols(&self) -> Option<Symbols<'a>> {
        Some(Symbols {
            entries: self.table(DT_SYMTAB)?,
            names: self.slice(DT_STRTAB, DT_STRSZ)?,
            gnu_hash: self.table(DT_GNU_HASH),
            hash: self.table(DT_HASH),
            bias: self.bias,
        })
    }

    /// Its relocations, but for the leading ones that only add the bias.
    pub(crate) fn relocations(&self) -> impl Iterator<Item = &'a Elf64_Rela> + use<'a> {
        let data = self.slice(DT_RELA, DT_RELASZ).unwrap_or_default();
        let calls = self.slice(DT_JMPREL, DT_PLTRELSZ).unwrap_or_default();
        let relative = self.value(DT_RELACOUNT).unwrap_or(0);
        data.iter().skip(relative).chain(calls)
    }

    /// The addresses that its relocations store without naming a symbol.
    pub(crate) fn relative_values(&self) -> impl Iterator<Item = usize> {
        const R_X86_64_RELATIVE: u64 = 8;
        let all: &[Elf64_Rela] = self.slice(DT_RELA, DT_RELASZ).unwrap_or_default();
        let relative = all.iter().filter(|it| it.r_info == R_X86_64_RELATIVE);
        relative.map(|it| self.bias.wrapping_add(it.r_addend as usize))
    }

    /// Whether it calls `__tsan_init`, as a constructor of every instrumented file does.
    pub fn calls_hooks(&self) -> bool {
        self.imports().any(|name| name == b"__tsan_init")
    }

    /// The names that its relocations refer to and that it does not define.
    pub fn imports(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let symbols = self.symbols();
        self.relocations().filter_map(move |relocation| {
            // SAFETY: a relocation names an entry of its module's table.
            let symbol = unsafe { symbols?.get((relocation.r_info >> 32) as usize) };
            (!symbol.is_defined()).then(|| symbol.name())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_characters() {
        let pattern = b"_ZN4absl*5Mutex4LockEv";
        assert!(fits(pattern, b"_ZN4absl5Mutex4LockEv"));
        assert!(fits(pattern, b"_ZN4absl7debian35Mutex4LockEv"));
        assert!(!fits(pattern, b"_ZN4absl5Mutex4LockEv.cold"));
        assert!(!fits(b"lock", b"unlock") && !fits(b"a*ab", b"ab"));
    }

    #[test]
    fn a_pattern_and_a_name_find_the_same_function() {
        let mut found = Vec::new();
        crate::modules::for_each(|module| {
            if module.soname() == b"libc.so.6" {
                let symbols = module.symbols().unwrap();
                found.extend(symbols.matching("bsearch").map(Symbol::address));
                found.extend(symbols.matching("bs*rch").map(Symbol::address));
                assert!(!module.calls_hooks());
            }
        });
        assert_eq!(found, [libc::bsearch as *const () as usize; 2]);
    }
}
