//! Which of a module's C and C++ files were compiled with `-fsanitize=thread`.
//!
//! In a symbol table, each object's local symbols follow a symbol with the name of its source file. An
//! instrumented object has a constructor among them.

use std::path::Path;

use object::{Object, ObjectSymbol, SymbolKind};

use crate::elf::Elf;

/// How gcc's and LLVM's names for that constructor begin.
const CONSTRUCTORS: [&str; 2] = ["_sub_I_00099_", "tsan.module_ctor"];
const EXTENSIONS: [&str; 8] = ["c", "cc", "cp", "cpp", "cxx", "c++", "C", "ixx"];
/// What the compilers and glibc link into every program, or into any that needs it.
const STARTUP_FILES: [&str; 13] = [
    "crtstuff.c",
    "offloadstuff.c",
    "crtbegin.c",
    "crtend.c",
    "init.c",
    "elf-init.c",
    "abi-note.c",
    "static-reloc.c",
    "atexit.c",
    "at_quick_exit.c",
    "pthread_atfork.c",
    "libgcc2.c",
    "cpuinfo.c",
];

/// The C and C++ files of a module.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sources {
    /// How many are instrumented.
    pub instrumented: u64,
    /// The names of the others.
    pub plain: Vec<String>,
}

/// `None` if the table names no instrumented file, as in a module that is stripped, written in Rust or
/// optimised at link time.
pub fn sources(module: &Path) -> Option<Sources> {
    let elf = Elf::open(module)?;
    let headers = elf.headers()?;
    let mut files: Vec<(&str, bool)> = Vec::new();
    for symbol in headers.symbols().filter(|symbol| symbol.is_local()) {
        let name = symbol.name().unwrap_or_default();
        if symbol.kind() == SymbolKind::File {
            files.push((name, false));
        } else if let Some((_, is_instrumented)) = files.last_mut() {
            *is_instrumented |= CONSTRUCTORS.iter().any(|it| name.starts_with(it));
        }
    }
    files.retain(|(name, _)| {
        name.rsplit_once('.')
            .is_some_and(|(_, it)| EXTENSIONS.contains(&it))
    });
    let instrumented = files
        .iter()
        .filter(|(_, is_instrumented)| *is_instrumented)
        .count() as u64;
    files.retain(|(name, is_instrumented)| !is_instrumented && !STARTUP_FILES.contains(name));
    let plain = files.into_iter().map(|(name, _)| name.to_owned()).collect();
    (instrumented != 0).then_some(Sources {
        instrumented,
        plain,
    })
}
