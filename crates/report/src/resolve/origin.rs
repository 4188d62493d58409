//! Tells the user's code from libraries and from the runtime.

use racewarden_symbolize::{Code, demangle};

use crate::Frame;
use crate::names::file_name;

const INTERCEPTOR_PREFIX: &str = "__interceptor_";
/// A prebuilt library's wrapper has this before its name, and a slash after it.
const WRAPPER_PREFIX: &str = "__racewarden_wrapper_";
const RUNTIME_PREFIXES: [&str; 8] = [
    "__racewarden_",
    "__tsan_",
    "racewarden_runtime::",
    "racewarden_services::",
    "racewarden_detect::",
    "racewarden_store::",
    "racewarden_sys::",
    "racewarden_engine::",
];

/// Where system headers lie, and where rustc says that its library's sources do.
const LIBRARY_ROOTS: [&str; 4] = [
    "/usr/include/",
    "/usr/local/include/",
    "/rustc/",
    "/rust/deps/",
];
/// The compilers' own headers and libraries, wherever they are installed.
const TOOLCHAIN_FOLDERS: [&str; 4] = ["/include/c++/", "/lib/gcc/", "/lib/clang/", "/lib/rustlib/"];
const SYSTEM_MODULE_ROOTS: [&str; 4] = ["/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/"];
const C_LIBRARY_MODULES: [&str; 3] = ["libc.so", "libpthread.so", "ld-linux"];
const LANGUAGE_MODULES: [&str; 5] = [
    "libstdc++.",
    "libc++.",
    "libc++abi.",
    "libgcc_s.",
    "libstd-",
];
const LIBRARY_NAMESPACES: [&str; 5] = ["std::", "__gnu_cxx::", "__gthread_", "core::", "alloc::"];

/// The name of the intercepted function, if `code` lies in an interceptor.
pub fn intercepted(code: &Code) -> Option<String> {
    enclosing_names(code).find_map(|name| match name.strip_prefix(WRAPPER_PREFIX) {
        Some(rest) => rest.split('/').next().map(String::from),
        None => name.strip_prefix(INTERCEPTOR_PREFIX).map(demangle),
    })
}

/// Whether `code` lies in a function of the runtime, whatever was inlined into that.
pub fn is_runtime(code: &Code) -> bool {
    enclosing_names(code).any(|name| has_prefix(name.trim_start_matches('<'), &RUNTIME_PREFIXES))
}

fn enclosing_names(code: &Code) -> impl Iterator<Item = &String> {
    let function = code.frames.last().and_then(|it| it.function.as_ref());
    code.symbols.iter().chain(function)
}

/// Whether `module` is the C library or the loader, which call `main` and constructors.
pub fn is_c_library(module: &str) -> bool {
    has_prefix(file_name(module), &C_LIBRARY_MODULES)
}

/// Whether `frame`, which called `callee`, is the C `main` that rustc generates.
pub fn is_rust_entry(frame: &Frame, callee: &Frame) -> bool {
    let callee = callee.function.as_deref().unwrap_or("");
    frame.function.as_deref() == Some("main") && callee.starts_with("std::rt::lang_start")
}

/// Whether the frame belongs to the system or to a language's standard library.
pub fn is_library(frame: &Frame) -> bool {
    let module = frame.module.as_deref().unwrap_or("");
    if is_c_library(module) || has_prefix(file_name(module), &LANGUAGE_MODULES) {
        return true;
    }
    match &frame.file {
        Some(file) => {
            has_prefix(file, &LIBRARY_ROOTS) || TOOLCHAIN_FOLDERS.iter().any(|it| file.contains(it))
        }
        None => {
            let function = frame.function.as_deref().unwrap_or("");
            has_prefix(module, &SYSTEM_MODULE_ROOTS)
                || has_prefix(function.trim_start_matches('<'), &LIBRARY_NAMESPACES)
        }
    }
}

fn has_prefix(text: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| text.starts_with(prefix))
}
