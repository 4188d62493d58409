//! The flags that make each compiler instrument code without linking its own runtime.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::invocation::{Invocation, Product};
use crate::cache;

/// gcc's driver links libtsan whenever it sees `-fsanitize=thread`. These specs hand the option to
/// the preprocessor, the compiler proper and the link-time optimiser, past the driver.
///
/// `%{v:}` expands to nothing. It keeps the space before it, without which Debian's gcc joins the
/// option to the next one under `-save-temps`.
const GCC_SPECS: &str = "\
*cc1_options:
+ -fsanitize=thread %{v:}

*cpp_options:
+ -fsanitize=thread %{v:}

";

/// Compiler caches key on the path of the specs, so other specs need another name.
const GCC_SPECS_NAME: &str = "gcc-thread-2.specs";

/// gcc turns small calls of these into plain stores after its instrumentation pass, where neither
/// a hook nor an interceptor sees them.
const GCC_INLINED_FUNCTIONS: [&str; 12] = [
    "bcopy", "bzero", "memcpy", "memmove", "mempcpy", "memset", "stpcpy", "stpncpy", "strcat",
    "strcpy", "strncat", "strncpy",
];

/// Writes gcc's specs file into the cache.
pub fn unpack_gcc_specs() -> Result<PathBuf> {
    cache::with_folder(|folder| cache::ensure_file(folder, GCC_SPECS_NAME, GCC_SPECS.as_bytes()))
}

/// What gcc needs wherever it generates code, which under `-flto` is the link step.
pub fn gcc_code_generation(specs: &Path) -> Vec<OsString> {
    let mut specs_flag = OsString::from("-specs=");
    specs_flag.push(specs);
    vec![
        specs_flag,
        // gcc warns that fences are unsupported, but it emits the hook and the runtime models it.
        "-Wno-tsan".into(),
        // These two keep comparisons as calls. `-fno-builtin-strcmp` would as well, but it would
        // also stop `strcmp` from working in constant expressions.
        "-fno-optimize-strlen".into(),
        "--param=builtin-string-cmp-inline-length=0".into(),
        // An explicit `__builtin_memcpy`, as in libstdc++, is a call unless it is small.
        #[cfg(target_arch = "x86_64")]
        "-mstringop-strategy=libcall".into(),
    ]
}

/// What gcc needs to compile a source file.
pub fn gcc_instrumentation(specs: &Path) -> Vec<OsString> {
    let mut flags = gcc_code_generation(specs);
    flags.extend(GCC_INLINED_FUNCTIONS.map(|name| format!("-fno-builtin-{name}").into()));
    // The fortified headers call the builtins by name, which undoes the flags above. `-Wp` puts
    // this after the user's definition, whether that is `-D` or `-Wp,-D`.
    flags.push("-Wp,-U_FORTIFY_SOURCE".into());
    flags
}

/// What clang needs to compile a source file.
pub fn clang_instrumentation() -> Vec<OsString> {
    vec![
        "-fsanitize=thread".into(),
        "-fno-sanitize-link-runtime".into(),
    ]
}

/// The flags to add to a call of gcc.
pub fn for_gcc(invocation: &Invocation, specs: &Path) -> Vec<OsString> {
    if !invocation.has_source {
        return gcc_code_generation(specs);
    }
    let mut flags = gcc_instrumentation(specs);
    flags.extend(wants_line_tables(invocation).then(|| "-g1".into()));
    flags
}

/// The flags to add to a call of clang. It instruments before link-time optimisation, and warns
/// about flags that it has no use for, so a call without a source file gets none.
pub fn for_clang(invocation: &Invocation) -> Vec<OsString> {
    if !invocation.has_source {
        return Vec::new();
    }
    let mut flags = if invocation.has_other_sanitizer {
        // The other sanitizer's runtime must be linked, so the driver is not told about this one.
        vec!["-Xclang".into(), "-fsanitize=thread".into()]
    } else {
        clang_instrumentation()
    };
    flags.extend(wants_line_tables(invocation).then(|| "-gline-tables-only".into()));
    flags
}

fn wants_line_tables(invocation: &Invocation) -> bool {
    !invocation.has_debug_level && invocation.product != Product::Text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cc::words;

    fn added(line: &str) -> (Vec<OsString>, Vec<OsString>) {
        let invocation = Invocation::parse(words(line)).unwrap();
        (
            for_gcc(&invocation, Path::new("/s")),
            for_clang(&invocation),
        )
    }

    #[test]
    fn line_tables_are_added_unless_the_user_chose_a_level() {
        for (line, expected) in [
            ("-c a.c", true),
            ("a.c -gsplit-dwarf -gz", true),
            ("-c a.c -g", false),
            ("-c a.c -g0", false),
            ("-c a.c -gdwarf-4", false),
            ("-E a.c", false),
            ("a.o", false),
        ] {
            let (gcc, clang) = added(line);
            assert_eq!(gcc.contains(&"-g1".into()), expected, "{line}");
            assert_eq!(
                clang.contains(&"-gline-tables-only".into()),
                expected,
                "{line}"
            );
        }
    }

    #[test]
    fn only_gcc_instruments_at_the_link_step() {
        let (gcc, clang) = added("-flto a.o");
        assert_eq!(gcc[0], "-specs=/s");
        assert!(clang.is_empty());
    }

    #[test]
    fn clang_still_links_the_runtime_of_another_sanitizer() {
        assert_eq!(
            added("-g -fsanitize=undefined a.c").1,
            ["-Xclang", "-fsanitize=thread"]
        );
    }
}
