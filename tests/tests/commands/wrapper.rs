//! The wrapper behaves like the compiler at every stage before linking.

use racewarden_tests::{Sandbox, compilers, has_avx2};

fn is_instrumented(sandbox: &Sandbox, object: &str) -> bool {
    sandbox
        .sh(&format!("nm {object}"))
        .ok()
        .stdout
        .contains("U __tsan_write4")
}

#[test]
fn questions_get_the_compilers_own_answer() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        for args in [
            "",
            "--version",
            "--help",
            "-v",
            "-dumpmachine",
            "-dumpversion",
            "-print-file-name=libc.so",
            "-MM caller.c",
            "-fsyntax-only library.c",
            "-c missing.c",
            "library.c -o",
        ] {
            let answer = |driver: &str| {
                let outcome = sandbox.sh(&format!("{driver} {args}"));
                (outcome.status, outcome.stdout, outcome.stderr)
            };
            let plain = answer(&format!("$(command -v {})", compiler.cc));
            assert_eq!(answer("racewarden cc"), plain, "{args}");
        }
    }
}

#[test]
fn the_preprocessor_knows_that_the_code_is_instrumented() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        let test = match compiler.family {
            "gcc" => "defined __SANITIZE_THREAD__",
            _ => "__has_feature(thread_sanitizer)",
        };
        sandbox.write("probe.c", &format!("#if {test}\nint checked;\n#endif\n"));
        sandbox
            .sh("racewarden cc -Werror -E probe.c")
            .quiet()
            .prints("int checked;");
        sandbox
            .sh("racewarden c++ -Werror -E -x c++ - < probe.c")
            .quiet()
            .prints("int checked;");
        sandbox
            .sh("racewarden cc -save-temps -c probe.c; nm probe.o")
            .quiet()
            .prints("checked");
    }
}

#[test]
fn every_way_to_compile_instruments_without_a_warning() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        for line in [
            "racewarden-cc -Werror -Wall -c library.c -o out.o",
            "racewarden-c++ -Werror -c -x c++ library.c -o out.o",
            "racewarden-cxx -Werror -c -xc - -o out.o < library.c",
            "racewarden cc -Werror -S library.c; racewarden cc -Werror -c library.s -o out.o",
            "racewarden cc -Werror -E library.c > l.i; racewarden cc -Werror -c l.i -o out.o",
            // With any debug information, clang warns about its own saved assembly.
            "racewarden cc -Werror -g0 -save-temps -c library.c -o out.o",
            "racewarden cc -Werror -fno-sanitize=all -fsanitize=thread -c library.c -o out.o",
        ] {
            sandbox.sh(&format!("rm -f out.o; {line}")).quiet();
            assert!(is_instrumented(&sandbox, "out.o"), "{line}");
        }
    }
}

#[test]
fn a_file_can_opt_out() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc -fsanitize=thread -fno-sanitize=thread -c library.c")
            .quiet();
        assert!(!is_instrumented(&sandbox, "library.o"));
    }
}

#[test]
fn side_outputs_land_where_the_plain_compiler_puts_them() {
    for compiler in compilers() {
        for args in [
            "-MD caller.c library.c -o out/app",
            "-MMD -MF out/deps -c library.c",
            "-g -gsplit-dwarf caller.c library.c -o out/app",
            "-save-temps caller.c library.c",
            "in_turn.h",
        ] {
            let files = |driver: &str| {
                let line = format!("mkdir out; {driver} -pthread {args}; find . | sort");
                Sandbox::new(compiler).sh(&line).ok().stdout
            };
            assert_eq!(files("racewarden cc"), files(compiler.cc), "{args}");
        }
    }
}

#[test]
fn a_precompiled_header_is_used() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.write("pre.h", "#define FROM_HEADER 1\n");
        sandbox.write(
            "user.c",
            "int value;\nvoid set(void) { value = FROM_HEADER; }\n",
        );
        sandbox
            .sh("racewarden cc -Werror -x c-header pre.h -o only.h.gch")
            .quiet();
        sandbox
            .sh("racewarden cc -Werror -Winvalid-pch -include only.h -c user.c")
            .quiet();
        assert!(is_instrumented(&sandbox, "user.o"));
    }
}

#[test]
fn response_files_may_be_nested_quoted_and_huge() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.write("inner args", "-fsanitize=thread\n-o \"my app\"\n");
        // More than a command line holds under the default stack limit.
        let padding = format!("-Wl,-u,{}\n", "x".repeat(2000)).repeat(1200);
        sandbox.write("small", "'@inner args' race.c");
        sandbox.write("huge", "'@inner args' race.o @padding");
        sandbox.write("padding", &padding);
        sandbox.sh("racewarden cc @small").quiet();
        sandbox.assert_one_race("'./my app'", "race.c");
        sandbox
            .sh("rm 'my app'; racewarden cc -c race.c; racewarden cc @huge")
            .quiet();
        sandbox.assert_one_race("'./my app'", "race.c");

        sandbox.write("loop", "@loop");
        sandbox
            .sh("racewarden cc @loop")
            .exits(2)
            .says("response file loop includes itself");
    }
}

#[test]
fn small_library_calls_are_not_hidden_by_the_optimiser() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        for flags in ["-O1", "-O2", "-Os", "-O2 -D_FORTIFY_SOURCE=2", "-O2 -flto"] {
            sandbox
                .sh(&format!("racewarden cc -g {flags} small_calls.c"))
                .ok();
            let outcome = sandbox
                .sh("racewarden run --json results.json -- ./a.out")
                .exits(66);
            let missing = sandbox
                .results()
                .sites_missing(&sandbox.path("small_calls.c"));
            assert!(
                missing.is_empty(),
                "{flags} hides lines {missing:?}: {outcome}"
            );
        }
    }
}

#[test]
fn small_algorithms_are_not_hidden_by_the_optimiser() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        for flags in ["-O1 -std=c++11", "-O2 -std=c++20", "-O2 -flto"] {
            let strict = "-Wall -Wextra -Werror";
            let line = format!("racewarden c++ {flags} {strict} small_algorithms.cpp");
            sandbox.sh(&line).quiet();
            sandbox.assert_races_unless_ordered("./a.out", "small_algorithms.cpp");
        }
        sandbox.write("old.cpp", "#include <algorithm>\n");
        let line = "racewarden c++ -std=c++98 -pedantic -Werror -c old.cpp";
        sandbox.sh(line).quiet();
    }
}

#[test]
fn vectors_hide_no_access() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        let mut builds = vec!["racewarden cc -O3 vectors.c"];
        if has_avx2() {
            builds.push("racewarden cc -O3 -mavx2 -mtune=skylake vectors.c");
            builds.push(
                "$RACEWARDEN_CC -g -O3 -mavx2 $(racewarden flags compile) -c vectors.c
                racewarden cc vectors.o",
            );
        }
        for line in builds {
            println!("{line}");
            sandbox.sh(line).quiet();
            sandbox.assert_races_unless_ordered("./a.out", "vectors.c");
        }
    }
}

#[test]
fn wide_vectors_are_checked_or_warned_of() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        let source =
            "#include <immintrin.h>\nvoid copy(__m256i *to, __m256i *from) { *to = *from; }\n";
        sandbox.write("wide.c", source);
        let outcome = sandbox
            .sh("racewarden cc -O1 -mavx2 -Werror -c wide.c; nm wide.o")
            .ok();
        let is_checked = outcome.stdout.contains("__tsan_write_range");
        let is_warned_of = outcome.stderr.contains("warning: wide.c:2: clang does not");
        assert_ne!(is_checked, is_warned_of, "{outcome}");
    }
}

#[test]
fn thread_sanitizers_own_runtime_is_never_linked() {
    let sandbox = Sandbox::default();
    for flags in [
        "-ltsan",
        "-l tsan",
        "-Wl,--no-as-needed,-ltsan",
        "$(gcc -print-file-name=libtsan.so)",
    ] {
        let line = format!("racewarden cc race.c {flags}; readelf -d a.out");
        assert!(!sandbox.sh(&line).quiet().stdout.contains("libtsan"));
        sandbox.assert_one_race("./a.out", "race.c");
    }
}

#[test]
fn what_cannot_be_checked_is_refused() {
    let sandbox = Sandbox::default();
    for flag in ["-static", "-static-pie", "-fsanitize=address"] {
        sandbox
            .sh(&format!("racewarden cc {flag} race.c"))
            .exits(2)
            .says(flag);
        assert!(!sandbox.path("a.out").exists());
    }
}
