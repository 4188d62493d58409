//! ThreadSanitizer's interface, beyond the verdicts of `fixtures/annotations`.

use std::collections::BTreeSet;

use racewarden_tests::{Compiler, Sandbox, compilers, is_usable, repository};

/// The status that `hooked.c` returns.
const OWN_STATUS: i32 = 7;

/// With clang, whose headers declare the whole interface.
fn hooked() -> Option<Sandbox> {
    is_usable(Compiler::clang().cc).then(|| {
        let sandbox = Sandbox::new(Compiler::clang());
        sandbox.sh("racewarden cc -g hooked.c").quiet();
        sandbox
    })
}

#[test]
fn the_programs_hooks_hear_of_a_finding_and_decide_its_status() {
    let Some(sandbox) = hooked() else { return };
    for runner in ["", "racewarden run --"] {
        let outcome = sandbox.sh(&format!("{runner} ./a.out race")).exits(66);
        assert!(!outcome.stderr.contains("warning"), "{outcome}");
        outcome
            .prints("SUMMARY: Racewarden: data-race hooked.c:")
            .prints(" in withdraw\ndata-race: 2 accesses, 2 threads, 8 bytes in deposit of teller")
            .prints("finalize 1\n");
    }
    sandbox.sh("./a.out race forgive").exits(OWN_STATUS);
    sandbox.sh("./a.out fail").exits(66).prints("finalize 0\n");

    sandbox.write("all.supp", "race:withdraw");
    let suppressed = sandbox.sh("racewarden run --suppressions all.supp -- ./a.out race");
    assert_eq!(suppressed.exits(OWN_STATUS).stdout, "finalize 0\n");

    sandbox
        .sh("TSAN_OPTIONS=halt_on_error=1 ./a.out race")
        .exits(66)
        .says(" last_words at ");
}

#[test]
fn the_program_may_ask_about_its_memory_and_move_the_report() {
    let Some(sandbox) = hooked() else { return };
    assert_eq!(sandbox.sh("./a.out ask").exits(OWN_STATUS).stderr, "");
    let moved = sandbox.sh("./a.out log race").exits(66);
    assert_eq!(moved.stderr, "");
    let path = moved.stdout.lines().last().unwrap();
    assert!(sandbox.read(path).contains("error[data-race]"));
}

#[test]
fn a_thread_that_ends_inside_an_ignored_region_is_named() {
    let Some(sandbox) = hooked() else { return };
    sandbox
        .sh("./a.out region")
        .exits(OWN_STATUS)
        .says("warning: thread `T1` ended inside a region that ignores its synchronisation")
        .says("in stop_ordering at ");
}

#[test]
fn the_header_annotates_a_shared_library_and_vanishes_without_instrumentation() {
    let include = repository().join("include");
    let flags = format!(
        "-I'{}' -Wall -Wextra -pedantic -Werror -shared -fPIC annotated_library.c -o libcalls.so",
        include.display()
    );
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden cc loader.c").quiet();
        for language in ["c", "c++ -fno-exceptions"] {
            let plain = format!("$RACEWARDEN_CC -x {language} {flags} -Wl,--no-undefined");
            sandbox.sh(&plain).quiet();
            sandbox
                .sh(&format!("racewarden cc -x {language} {flags}; ./a.out"))
                .quiet();
        }
        sandbox
            .sh("TSAN_OPTIONS=enable_annotations=0 ./a.out")
            .exits(66);
    }
}

#[test]
fn the_programs_own_stand_ins_for_annotations_give_way() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "stubs.c",
        "LINKAGE void AnnotateIgnoreWritesBegin(void) {}\n\
         LINKAGE void AnnotateIgnoreWritesEnd(void) {}",
    );
    sandbox.write(
        "quiet.c",
        "void AnnotateIgnoreWritesBegin(void), AnnotateIgnoreWritesEnd(void);\nint calls;\n\
         void count_call(void) { AnnotateIgnoreWritesBegin(); calls++; AnnotateIgnoreWritesEnd(); }",
    );
    let build = "racewarden cc caller.c quiet.c";
    for line in [
        format!("{build} stubs.c '-DLINKAGE=__attribute__((weak))'"),
        format!("gcc -c -DLINKAGE= stubs.c; ar rc stubs.a stubs.o; {build} stubs.a"),
    ] {
        sandbox.sh(&format!("{line}; ./a.out")).quiet();
    }
    // ThreadSanitizer cannot link this.
    sandbox.sh(&format!("{build} stubs.o; ./a.out")).exits(66);
}

#[test]
fn every_public_function_of_clangs_runtime_is_exported() {
    let clang = Compiler::clang();
    if !is_usable("clang-22") {
        return;
    }
    let sandbox = Sandbox::new(clang);
    let functions = |line: &str| -> BTreeSet<String> {
        let listing = sandbox.sh(line).ok().stdout;
        let name = |line: &str| Some(line.split_whitespace().nth(2)?.to_owned());
        listing.lines().filter_map(name).collect()
    };
    let ours = functions("racewarden cc clean.c; nm -D --defined-only a.out");
    let theirs = functions("clang-22 -fsanitize=thread clean.c; nm -D --defined-only a.out");
    let public = [
        "__tsan_",
        "__sanitizer_",
        "Annotate",
        "WTF",
        "Running",
        "Valgrind",
        "Thread",
    ];
    // The interface for Java, the runtime's own workings, and hooks that programs only define.
    let left_out = "_java_ __tsan_resume __tsan_setjmp _initialization _start_func _default_ \
        _symbolize_external __tsan_on_report __sanitizer_on_print _hook";
    let missing: Vec<_> = (theirs.difference(&ours))
        .filter(|name| public.iter().any(|start| name.starts_with(start)))
        .filter(|name| !left_out.split(' ').any(|part| name.contains(part)))
        .collect();
    assert!(
        theirs.contains("__tsan_acquire") && missing.is_empty(),
        "{missing:?}"
    );
}
