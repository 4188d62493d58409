//! How the wrapper finds the compiler, and how it is found itself.

use racewarden_tests::{Compiler, Sandbox, compilers, is_usable};

const COMPILE: &str = "racewarden-cc -Werror -c library.c; nm library.o";

#[test]
fn the_family_is_told_whatever_the_compiler_is_called() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        let real = sandbox.sh("command -v $RACEWARDEN_CC").ok().stdout;
        let real = real.trim();
        for misleading in ["scripts/gcc", "scripts/clang", "my tools/mpicc"] {
            sandbox.script(misleading, &format!("exec {real} \"$@\""));
        }
        sandbox.sh(&format!("ln -s {real} cc")).ok();
        let launched = format!("env {}", compiler.cc);
        for setting in [
            "./cc",
            "scripts/gcc",
            "scripts/clang",
            "my tools/mpicc",
            &launched,
        ] {
            let line = format!("rm -f library.o; export RACEWARDEN_CC='{setting}'; {COMPILE}");
            sandbox.sh(&line).quiet().prints("__tsan_write4");
        }
    }
}

#[test]
fn the_wrapper_may_stand_in_for_cc() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("mkdir link; ln -s \"$(command -v racewarden-cc)\" link/cc")
        .ok();
    sandbox.script("script/cc", "exec racewarden cc \"$@\"");
    for folder in ["link", "script"] {
        let line = format!("unset RACEWARDEN_CC; PATH=$PWD/{folder}:$PATH; rm -f a.out; cc race.c");
        sandbox.sh(&line).quiet();
        sandbox.assert_one_race("./a.out", "race.c");
    }
}

#[test]
fn ccache_keeps_the_objects_of_each_compiler_apart() {
    let clang = Compiler::clang().cc;
    if !(is_usable("ccache") && is_usable(clang)) {
        return;
    }
    let sandbox = Sandbox::default();
    for (compiler, mark) in [("gcc", "GCC"), (clang, "clang")].repeat(2) {
        // Without the sloppiness, ccache would not try its direct mode on files as new as these.
        let line = format!(
            "export CCACHE_DIR=$PWD/ccache RACEWARDEN_CC={compiler}
            export CCACHE_SLOPPINESS=include_file_ctime,include_file_mtime
            ccache racewarden-cc -Werror -MD -c library.c; readelf -p .comment library.o"
        );
        sandbox.sh(&line).quiet().prints(mark);
        assert!(!sandbox.read("library.d").contains("compiler-"));
    }
    let line = "CCACHE_DIR=$PWD/ccache ccache --print-stats";
    sandbox.sh(line).ok().prints("preprocessed_cache_hit\t2");
}

#[test]
fn an_unusable_compiler_is_named() {
    let sandbox = Sandbox::default();
    sandbox.script("again", "exec racewarden cc \"$@\"");
    for (setting, complaint) in [
        ("no-such-cc", "cannot find the compiler `no-such-cc`"),
        ("racewarden-cc", "`racewarden-cc` is Racewarden itself"),
        ("./again", "`./again` is Racewarden itself"),
        ("true", "is neither gcc nor clang"),
    ] {
        sandbox
            .sh(&format!("RACEWARDEN_CC={setting} {COMPILE}"))
            .exits(2)
            .says(complaint);
    }
}

#[test]
fn any_command_completes_a_new_installation() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("mkdir bin; cp $(command -v racewarden-cc) $(command -v racewarden-cxx) bin")
        .ok();
    sandbox
        .sh("bin/racewarden-cc --version; bin/racewarden-c++ --version")
        .quiet()
        .prints("g++");
}
