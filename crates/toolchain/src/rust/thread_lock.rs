//! Keeps the lock that std takes when a thread starts and ends from ordering threads.
//!
//! The lock guards the table from which std names a thread whose stack overflowed. No program can
//! rely on it, yet it would order every thread that has ended before every thread that starts
//! later. So the functions that take it are instrumented apart: their own atomic operations stay
//! plain instructions, and accesses go unchecked while they run. What they call, such as the
//! program's allocator, still synchronises.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use object::{Object, ObjectSection, ObjectSymbol, RelocationTarget, SymbolKind};

/// The std of Rust before 1.`FIRST_VERSION` has no such lock.
pub const FIRST_VERSION: u32 = 89;

/// The end of the lock's path, as both of Rust's manglings spell it.
const LOCK: &str = "14stack_overflow11thread_info4LOCK";

/// The module that the lock's users must be in. Were one inlined into a function outside it, that
/// function could run the program's code unchecked.
const MODULE: &str = "14stack_overflow";

const SKIP: &str = "disable_sanitizer_instrumentation";

/// The symbols of the functions in `object` that use the lock.
pub fn users(object: &object::File) -> Result<Vec<String>> {
    if !object.symbols().any(|it| name_of(&it).contains(LOCK)) {
        return Ok(Vec::new());
    }
    let mut users = Vec::new();
    for function in object.symbols().filter(|it| it.kind() == SymbolKind::Text) {
        if mentions(object, &function, LOCK)? {
            let name = name_of(&function);
            ensure!(
                name.contains(MODULE),
                "the lock that std takes when a thread starts and ends is inlined into `{name}`; \
                 this version of Rust is not supported"
            );
            users.push(name.to_owned());
        }
    }
    Ok(users)
}

/// LLVM's options for a first run of the pass, on every function but `users`.
pub fn args_to_skip(users: &[String]) -> impl Iterator<Item = String> {
    users
        .iter()
        .map(|user| format!("-force-attribute={user}:{SKIP}"))
}

/// LLVM's options for a second run in `folder`, on `users` alone.
pub fn args_to_finish(users: &[String], folder: &Path) -> Result<Vec<String>> {
    // Only a file can add an attribute that is a string.
    let line = |user| format!("{user},sanitize_thread_no_checking_at_run_time=1\n");
    let lines: String = users.iter().map(line).collect();
    fs::write(folder.join("attributes.csv"), lines)?;
    let mut args = vec![
        "-forceattrs-csv-path=attributes.csv".to_owned(),
        "-tsan-instrument-atomics=0".to_owned(),
        format!("-force-attribute={SKIP}"),
    ];
    for user in users {
        args.push(format!("-force-remove-attribute={user}:{SKIP}"));
        args.push(format!("-force-remove-attribute={user}:sanitize_thread"));
    }
    Ok(args)
}

/// Checks the finished object, since LLVM passes over an attribute that it does not know.
pub fn verify(object: &[u8], users: &[String]) -> Result<()> {
    let object = object::File::parse(object)?;
    for user in users {
        let function = object.symbol_by_name(user);
        let function = function.as_ref();
        let calls = |hook| function.map_or(Ok(false), |it| mentions(&object, it, hook));
        ensure!(
            calls("__tsan_ignore_thread_begin")? && !calls("__tsan_atomic")?,
            "LLVM did not leave `{user}` unchecked; this version of Rust is not supported"
        );
    }
    Ok(())
}

fn name_of<'a>(symbol: &object::Symbol<'a, '_>) -> &'a str {
    symbol.name().unwrap_or("")
}

/// Whether `function` refers to a symbol with `part` in its name. Every function and every
/// variable has a section of its own, and a reference to a local one names that section.
fn mentions(object: &object::File, function: &object::Symbol, part: &str) -> Result<bool> {
    let Some(code) = function.section_index() else {
        return Ok(false);
    };
    for (_, relocation) in object.section_by_index(code)?.relocations() {
        let RelocationTarget::Symbol(index) = relocation.target() else {
            continue;
        };
        let target = object.symbol_by_index(index)?;
        let name = match target.section_index() {
            Some(section) => object.section_by_index(section)?.name()?,
            None => name_of(&target),
        };
        if name.contains(part) {
            return Ok(true);
        }
    }
    Ok(false)
}
