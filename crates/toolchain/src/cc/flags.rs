//! The flags that make each compiler instrument code without linking its own runtime.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::invocation::{Invocation, Product};
use crate::{cache, vectorizer};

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

/// Compiler caches key on the path of the specs, so other specs need another name.
const GCC_SOURCE_SPECS_NAME: &str = "gcc-source-1.specs";

/// The specs for compiling a source file.
///
/// `-fno-builtin-memset` does not reach an explicit `__builtin_memset`, as in `std::fill`. So in C++
/// a macro turns that and its relatives into calls through a pointer that the optimiser cannot follow.
/// libc++, which comes with `-nostdinc++`, writes `::` before them, and C has no `__builtin_launder`.
///
/// `-fhardened` would warn that `_FORTIFY_SOURCE` has been undefined.
fn gcc_source_specs() -> String {
    let opaque = |name| {
        let builtin = format!("__builtin_{name}");
        let address = format!("__builtin_launder(reinterpret_cast<char*>(&{builtin}))");
        let function = format!("reinterpret_cast<__typeof__(&{builtin})>({address})");
        format!("-D{builtin}(...)=(__extension__({function}))(__VA_ARGS__)")
    };
    let macros = ["memcpy", "memmove", "memset"].map(opaque).join(" ");
    let hardened = "%{fhardened:-Wno-hardened} %{v:}";
    format!(
        "*cc1plus:\n+ %{{!nostdinc++:-Wno-variadic-macros {macros}}}\n\n\
         *cc1_options:\n+ {hardened}\n\n*cpp_options:\n+ {hardened}\n\n"
    )
}

/// gcc turns small calls of these into plain stores after its instrumentation pass, where neither
/// a hook nor an interceptor sees them.
const GCC_INLINED_FUNCTIONS: [&str; 12] = [
    "bcopy", "bzero", "memcpy", "memmove", "mempcpy", "memset", "stpcpy", "stpncpy", "strcat",
    "strcpy", "strncat", "strncpy",
];

/// See [`vectorizer`]. clang cannot split wide vectors as rustc does, and the vectoriser of
/// straight-line code makes them for a sum of many elements whatever width is preferred.
const CLANG_NARROW_VECTORS: [&str; 2] = ["-fno-slp-vectorize", "-mprefer-vector-width=128"];
const CLANG_NO_LOOP_VECTORS: &str = "-fno-vectorize";

/// gcc's specs files in the cache.
pub struct GccSpecs {
    code_generation: PathBuf,
    source: PathBuf,
}

impl GccSpecs {
    /// Writes them if they are missing.
    pub fn unpack() -> Result<Self> {
        let source = gcc_source_specs();
        cache::with_folder(|folder| {
            Ok(Self {
                code_generation: cache::ensure_file(folder, GCC_SPECS_NAME, GCC_SPECS.as_bytes())?,
                source: cache::ensure_file(folder, GCC_SOURCE_SPECS_NAME, source.as_bytes())?,
            })
        })
    }
}

fn specs_flag(specs: &Path) -> OsString {
    let mut flag = OsString::from("-specs=");
    flag.push(specs);
    flag
}

/// What gcc needs wherever it generates code, which under `-flto` is the link step.
pub fn gcc_code_generation(specs: &GccSpecs) -> Vec<OsString> {
    vec![
        specs_flag(&specs.code_generation),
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

/// Tells a program that it is being checked.
const DEFINITION: &str = "-D__RACEWARDEN__=1";

/// What gcc needs to compile a source file.
pub fn gcc_instrumentation(specs: &GccSpecs) -> Vec<OsString> {
    let mut flags = gcc_code_generation(specs);
    flags.extend(GCC_INLINED_FUNCTIONS.map(|name| format!("-fno-builtin-{name}").into()));
    // The fortified headers call the builtins by name, which undoes the flags above. `-Wp` puts
    // this after the user's definition, whether that is `-D` or `-Wp,-D`.
    flags.push("-Wp,-U_FORTIFY_SOURCE".into());
    flags.push(DEFINITION.into());
    flags.push(specs_flag(&specs.source));
    flags
}

/// What clang needs to compile a source file, whatever other options it has. A later `-O` turns the
/// vectorisers on again, and then the width still keeps most of their accesses in view.
pub fn clang_for_any_processor() -> Vec<OsString> {
    let mut flags = clang_instrumentation();
    flags.extend(CLANG_NARROW_VECTORS.map(Into::into));
    flags.extend([CLANG_NO_LOOP_VECTORS, DEFINITION].map(Into::into));
    flags
}

fn clang_instrumentation() -> Vec<OsString> {
    vec![
        "-fsanitize=thread".into(),
        "-fno-sanitize-link-runtime".into(),
    ]
}

/// The flags to add to a call of gcc.
pub fn for_gcc(invocation: &Invocation, specs: &GccSpecs) -> Vec<OsString> {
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
    flags.extend(CLANG_NARROW_VECTORS.map(Into::into));
    // The driver would warn of a definition for a file that has been preprocessed.
    flags.extend(["-Xclang", DEFINITION].map(Into::into));
    if invocation.may_use_avx {
        flags.push(CLANG_NO_LOOP_VECTORS.into());
    } else if invocation.product != Product::Text {
        let options = vectorizer::LLVM_OPTIONS.into_iter();
        flags.extend(options.flat_map(|option| ["-mllvm".into(), option.into()]));
    }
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
        let specs = GccSpecs {
            code_generation: "/s".into(),
            source: "/t".into(),
        };
        (for_gcc(&invocation, &specs), for_clang(&invocation))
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
            added("-g -fsanitize=undefined a.c").1[..2],
            ["-Xclang", "-fsanitize=thread"]
        );
    }

    #[test]
    fn clang_vectorises_loops_unless_it_may_use_avx() {
        for (options, is_vectorised) in [
            ("", true),
            ("-march=x86-64-v2 -mtune=native -msse4.2 -mno-avx", true),
            ("-march=native", false),
            ("-mavx2", false),
            ("-mfma", false),
        ] {
            let flags = added(&format!("-c a.c {options}")).1;
            let is_off = flags.contains(&CLANG_NO_LOOP_VECTORS.into());
            assert_eq!(!is_off, is_vectorised, "{options}");
        }
    }
}
