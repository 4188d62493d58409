//! Finishes an instrumented shared library, so that a plain program can be linked against it and so that
//! it says what it needs if it is loaded without a runtime.
//!
//! Linkers have no option for either, so this edits the library's dynamic symbols. Its references to the
//! runtime become weak, and the one to [`advice::SYMBOL`] strong. That symbol is given a section but no
//! address: a linker then takes it for defined, and the loader does not.

use std::collections::BTreeSet;
use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result};
use object::elf::{self, FileHeader64, Sym64};
use object::read::elf::{FileHeader, SectionHeader, Sym};
use object::{LittleEndian as Le, ReadCache, ReadRef, bytes_of};

use crate::{advice, runtime};

/// Bytes to write, and where.
type Edit = (u64, Vec<u8>);

/// Leaves a file alone that is not an instrumented library, or is not there.
pub fn finish(path: &Path) -> Result<()> {
    if !path.is_file() {
        return Ok(());
    }
    let edit = || -> Result<()> {
        let edits = edits(&ReadCache::new(fs::File::open(path)?)).unwrap_or_default();
        if !edits.is_empty() {
            let file = OpenOptions::new().write(true).open(path)?;
            (edits.iter()).try_for_each(|(place, bytes)| file.write_all_at(bytes, *place))?;
        }
        Ok(())
    };
    edit().with_context(|| format!("cannot finish the library {}", path.display()))
}

/// The runtime's functions that no other library has. Those of the sanitizers' interface have a capital or
/// one of these prefixes.
fn interface() -> BTreeSet<&'static [u8]> {
    let is_own = |name: &&str| {
        ["__tsan_", "__sanitizer_"]
            .iter()
            .any(|it| name.starts_with(it))
            || name.starts_with(|first: char| first.is_ascii_uppercase())
    };
    runtime::exports()
        .filter(is_own)
        .map(str::as_bytes)
        .collect()
}

fn edits<'a>(data: impl ReadRef<'a>) -> Option<Vec<Edit>> {
    let sections = FileHeader64::<Le>::parse(data)
        .ok()?
        .sections(Le, data)
        .ok()?;
    let symbols = sections.symbols(Le, data, elf::SHT_DYNSYM).ok()?;
    let start = sections.section(symbols.section()).ok()?.sh_offset(Le);
    let versions = (sections.iter()).find(|it| it.sh_type(Le) == elf::SHT_GNU_VERSYM);
    let (interface, mut edits, mut is_instrumented) = (interface(), Vec::new(), false);
    let imports = symbols.iter().zip(0..).filter(|it| it.0.is_undefined(Le));
    for (symbol, index) in imports {
        let (name, mut changed) = (symbols.symbol_name(Le, symbol).ok()?, *symbol);
        is_instrumented |= name == b"__tsan_init" && !symbol.is_weak();
        if name == advice::SYMBOL.as_bytes() {
            changed.set_st_info(elf::STB_GLOBAL, elf::STT_NOTYPE);
            changed.st_shndx.set(Le, symbols.section().0 as u16);
            // Linkers refuse a definition with the version that they give an import.
            let global = elf::VER_NDX_GLOBAL.to_le_bytes();
            edits.extend(versions.map(|it| (it.sh_offset(Le) + 2 * index, global.to_vec())));
        } else if interface.contains(name) {
            changed.set_st_info(elf::STB_WEAK, symbol.st_type());
        } else {
            continue;
        }
        let place = start + index * size_of::<Sym64<Le>>() as u64;
        edits.push((place, bytes_of(&changed).to_vec()));
    }
    // Without the advice, nothing would keep the loader from running the library with null for its hooks.
    let has_advice =
        (symbols.iter()).any(|it| symbols.symbol_name(Le, it) == Ok(advice::SYMBOL.as_bytes()));
    (is_instrumented && has_advice).then_some(edits)
}
