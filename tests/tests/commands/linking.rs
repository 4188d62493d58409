//! Every way to link gives a program that finds its race, with Racewarden's runtime and no other.

use racewarden_tests::{Sandbox, compilers};

#[track_caller]
fn assert_builds(lines: &[&str], source: &str) {
    for compiler in compilers() {
        for line in lines {
            let sandbox = Sandbox::new(compiler);
            sandbox.sh(line).quiet();
            let symbols = sandbox
                .sh("readelf -W --dynamic --symbols a.out")
                .ok()
                .stdout;
            for foreign in ["libtsan", "libclang_rt.tsan", "_ZN6__tsan"] {
                assert!(!symbols.contains(foreign), "{line} links {foreign}");
            }
            println!("{line}");
            sandbox.assert_one_race("./a.out", source);
        }
    }
}

#[test]
fn in_one_step() {
    let lines = [
        "racewarden cc -Werror race.c",
        "racewarden cc -Werror -no-pie -O2 race.c -Wl,--gc-sections,--as-needed",
        "racewarden cc -Werror -g -gsplit-dwarf race.c",
        "racewarden c++ -Werror -x c++ race.c",
        "racewarden c++ -Werror -static-libstdc++ -static-libgcc -x c++ race.c",
        "racewarden cc -w -static-libstdc++ race.c",
        "racewarden cc -Werror -nodefaultlibs race.c -lc",
    ];
    assert_builds(&lines, "race.c");
}

#[test]
fn from_objects_archives_assembly_and_standard_input() {
    let lines = [
        "racewarden cc -c caller.c library.c; racewarden cc -Werror caller.o library.o",
        "racewarden cc -c library.c; ar rc libl.a library.o; racewarden cc caller.c -L. -ll",
        "racewarden cc -S library.c; racewarden cc -Werror caller.c library.s",
        "racewarden cc -Werror library.c -x c - < caller.c",
    ];
    assert_builds(&lines, "library.c");
}

#[test]
fn with_link_time_optimisation() {
    let lines = [
        "racewarden cc -Werror -O2 -flto caller.c library.c",
        "racewarden cc -O2 -flto -c caller.c library.c; racewarden cc -Werror -O2 -flto *.o",
    ];
    assert_builds(&lines, "library.c");
}

#[test]
fn with_the_users_own_sanitizer_flags() {
    let lines = [
        "racewarden cc -Werror -fsanitize=thread -static-libtsan -shared-libsan race.c",
        "racewarden cc -fsanitize=thread -c race.c; racewarden cc -fsanitize=thread race.o",
        "racewarden cc -Werror -fsanitize=signed-integer-overflow,thread race.c",
        "RACEWARDEN_CC=\"$RACEWARDEN_CC -fsanitize=thread\" racewarden cc race.c",
    ];
    assert_builds(&lines, "race.c");
}

#[test]
fn with_the_printed_flags() {
    let lines = [
        "$RACEWARDEN_CC -Werror -g $(racewarden flags compile) -c caller.c library.c
         $RACEWARDEN_CC -Werror caller.o library.o $(racewarden flags link)",
        "$RACEWARDEN_CC -g $(racewarden flags compile) caller.c library.c $(racewarden flags link)",
    ];
    assert_builds(&lines, "library.c");
}

#[test]
fn with_a_shared_library() {
    let lines = [
        "racewarden cc -Werror -shared -fPIC -Wl,--no-undefined library.c -o libcalls.so
         racewarden cc caller.c ./libcalls.so",
        "racewarden cc -Werror -shared -fPIC -Wl,-z,defs library.c -o libcalls.so
         racewarden cc loader.c",
        "racewarden cc -shared -fPIC library.c -o libcalls.so
         racewarden cc loader.c -Wl,--exclude-libs,ALL",
    ];
    assert_builds(&lines, "library.c");
}

#[test]
fn only_executables_get_the_runtime() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox
            .sh("racewarden cc -fPIC -c caller.c library.c")
            .quiet();
        sandbox
            .sh("racewarden cc -shared library.o -o l.so; nm l.so")
            .quiet()
            .prints("U __tsan_init");
        sandbox
            .sh("racewarden cc -r *.o -o both; nm both")
            .quiet()
            .prints("U __tsan_init");
        sandbox.sh("racewarden cc both").quiet();
        sandbox.assert_one_race("./a.out", "library.c");
    }
}
