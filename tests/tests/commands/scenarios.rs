//! The kernel, the C library and the C++ libraries.

use racewarden_tests::{Compiler, compilers, library_flags};

use crate::twins::Twins;

/// gcc's build is recorded too.
fn check_c(file: &str, flags: &str) {
    for (compiler, level) in compilers().into_iter().zip(["-O0", "-O2"]) {
        let (command, source) = (
            format!("cc -pthread {level}"),
            format!("libc/kernel/{file}"),
        );
        Twins::check_each(
            compiler,
            &command,
            &source,
            flags,
            compiler == Compiler::GCC,
        );
    }
}

#[test]
fn mapped_memory_has_no_past_and_one_object_for_each_byte() {
    check_c("memory.c", "");
}

#[test]
fn semaphores_barriers_and_completions_order_threads() {
    check_c("order.c", "");
}

#[test]
fn completions_order_threads_through_liburing() {
    if let Some(flags) = library_flags("-luring") {
        check_c("liburing.c", &flags.join(" "));
    }
}

#[test]
fn the_environment_and_the_locale_are_variables() {
    check_c("settings.c", "");
}

/// Each program is built once, with the options that leave most of its work to the library.
fn check_cxx(compiler: Compiler, objects: &str, internals: &str) {
    for (file, options) in [("objects", objects), ("internals", internals)] {
        let (command, source) = (
            format!("c++ -pthread {options}"),
            format!("libc/cxx/{file}.cpp"),
        );
        Twins::check_each(compiler, &command, &source, "", false);
    }
}

#[test]
fn libstdcxx_hides_no_race_and_adds_none() {
    check_cxx(
        Compiler::GCC,
        "-std=c++11 -O0",
        "-std=c++17 -O0 -D_GLIBCXX_USE_CXX11_ABI=0",
    );
}

#[test]
fn a_static_libstdcxx_hides_no_race_and_adds_none() {
    check_cxx(
        Compiler::GCC,
        "-std=c++17 -O2 -static-libstdc++",
        "-std=c++20 -O0 -static-libstdc++",
    );
}

#[test]
fn libcxx_hides_no_race_and_adds_none() {
    if let (Some(&clang), Some(_)) = (compilers().get(1), library_flags("-lc++")) {
        let options = "-std=c++17 -O0 -stdlib=libc++";
        check_cxx(clang, options, options);
    }
}
