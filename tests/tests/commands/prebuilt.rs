//! How prebuilt libraries are bound, `--sync-library`, and the cause that names a library.

use racewarden_tests::{Compiler, Sandbox, library_flags};

const WAYS: [&str; 6] = ["latch", "pointers", "throw", "jump", "mail", "callback"];
const LINK: &str = "-L. -lprebuilt -Wl,-rpath,$PWD";

/// A sandbox with `libprebuilt.so`, and a program that uses it.
fn built(library_flags: &str, program_flags: &str) -> Sandbox {
    let sandbox = Sandbox::new(Compiler::GCC);
    let line = format!(
        "g++ -O2 -shared -fPIC {library_flags} prebuilt.cpp -o libprebuilt.so
         racewarden c++ -g -O1 {program_flags} prebuilt_user.cpp {LINK}"
    );
    sandbox.sh(&line).ok();
    sandbox
}

#[test]
fn a_named_library_orders_what_crosses_its_boundary_and_no_more() {
    for (library, program) in [("-Wl,-Bsymbolic", ""), ("", "-fno-plt -Wl,-z,now")] {
        let sandbox = built(library, program);
        let run = "racewarden run --json results.json --sync-library libprebuilt.so -- ./a.out";
        for way in WAYS {
            let clean = sandbox.sh(&format!("{run} {way}")).ok();
            assert!(!clean.stderr.contains("warning"), "{clean}");
            let racy = sandbox.sh(&format!("{run} {way} racy")).exits(66);
            let results = sandbox.results();
            assert_eq!(results.kinds(), ["data-race"], "{racy}");
            assert!(
                results
                    .sites_missing(&sandbox.path("prebuilt_user.cpp"))
                    .is_empty(),
                "{racy}"
            );
            assert!(
                results.findings()[0]["cause"]["kind"] != "prebuilt-library",
                "{racy}"
            );
        }
        sandbox.sh(&format!("{run} arguments")).ok();
    }
}

#[test]
fn an_unnamed_library_is_the_cause_in_every_format() {
    let sandbox = built("", "");
    let advice = "--sync-library libprebuilt.so";
    let mut ids = std::collections::BTreeSet::new();
    for way in ["latch", "callback"] {
        let line = format!("racewarden run --json results.json -- ./a.out {way}");
        sandbox
            .sh(&line)
            .exits(66)
            .says("cause: both threads use `libprebuilt.so`");
        for finding in sandbox.results().findings() {
            assert_eq!(finding["cause"]["kind"], "prebuilt-library");
            assert!(
                finding["cause"]["message"]
                    .as_str()
                    .unwrap()
                    .contains(advice)
            );
            ids.insert(finding["cause"]["id"].to_string());
        }
    }
    assert_eq!(ids.len(), 1);
    for format in ["text", "sarif", "junit", "html", "github"] {
        sandbox
            .sh(&format!("racewarden report --format {format} results.json"))
            .prints(advice);
    }
    sandbox.sh("./a.out latch").exits(66).says(advice);

    // Calls through pointers are not followed, so this takes an atomic instruction.
    let line = "g++ -O2 -shared -fPIC -DLOCKED prebuilt.cpp -o libprebuilt.so; ./a.out pointers";
    sandbox.sh(line).exits(66).says(advice);

    // A library that is linked and never called explains nothing.
    sandbox
        .sh(&format!(
            "racewarden cc -g race.c -Wl,--no-as-needed {LINK} -o race"
        ))
        .ok();
    let outcome = sandbox.assert_one_race("./race", "race.c");
    assert!(
        sandbox.results().findings()[0]["cause"]["kind"] != "prebuilt-library",
        "{outcome}"
    );
}

#[test]
fn a_name_that_has_no_effect_is_said_so() {
    let sandbox = Sandbox::new(Compiler::GCC);
    let line = "racewarden cc clean.c -o clean
        cc -shared -fPIC plain_library.c -o libplain.so
        racewarden cc -shared -fPIC plain_library.c -o libchecked.so
        racewarden cc clean.c -Wl,--no-as-needed -L. -lplain -lchecked -Wl,-rpath,$PWD -o linked";
    sandbox.sh(line).ok();
    let run = |name: &str, command: &str| {
        sandbox.sh(&format!(
            "racewarden run --sync-library '{name}' -- {command}"
        ))
    };
    let unused = "`--sync-library plain` had no effect";
    run("plain", "./clean").ok().says(unused);
    sandbox
        .sh("RACEWARDEN_OPTIONS=sync_library=plain ./clean")
        .ok()
        .says(unused);
    let by_one = run("plain", "sh -c './clean; ./linked'").ok();
    assert!(!by_one.stderr.contains("warning"), "{by_one}");
    run("libchecked.so", "./linked")
        .ok()
        .says("the library is instrumented");
    run("libc.so.6", "./linked")
        .ok()
        .says("Racewarden itself runs on that library");
    run("", "./clean")
        .exits(2)
        .says("expected the name of a shared library");
}

#[test]
fn a_known_library_is_bound_however_it_is_linked() {
    let Some(flags) = library_flags("liburcu-memb").map(|it| it.join(" ")) else {
        return;
    };
    let sandbox = Sandbox::new(Compiler::GCC);
    let fixture =
        racewarden_tests::repository().join("fixtures/libraries/urcu_grace_period_clean.c");
    let fixture = fixture.display();
    for way in ["-fno-plt", "-Wl,-z,now", "-fno-pie -no-pie"] {
        sandbox
            .sh(&format!(
                "racewarden cc -g {way} {fixture} {flags} && ./a.out"
            ))
            .quiet();
    }
    sandbox
        .sh("RACEWARDEN_OPTIONS=sync_library=liburcu-memb ./a.out")
        .quiet();
    let line = format!("racewarden cc -g -D_LGPL_SOURCE {fixture} {flags} && ./a.out");
    sandbox
        .sh(&line)
        .exits(66)
        .says("build without `_LGPL_SOURCE`");

    let plugin = format!("-shared -fPIC -DPLUGIN urcu_plugin.c {flags}");
    let line = format!(
        "cc {plugin} -o plain.so; racewarden cc {plugin} -o checked.so; racewarden cc -g urcu_plugin.c"
    );
    sandbox.sh(&line).ok();
    for library in ["liburcu-memb.so", "./plain.so", "./checked.so"] {
        sandbox.sh(&format!("./a.out {library}")).quiet();
    }
}

#[test]
fn boosts_inline_locks_are_recognised() {
    if library_flags("-lboost_thread <boost/thread.hpp>").is_none() {
        return;
    }
    let sandbox = Sandbox::new(Compiler::GCC);
    let line = "racewarden c++ -O1 -DOTHER_FILE -c boost_locks.cpp -o other.o
        strip --strip-debug other.o
        racewarden c++ -g -O1 boost_locks.cpp other.o -lboost_thread";
    sandbox.sh(line).ok();
    let run = |rest: &str| sandbox.sh(&format!("racewarden run --json results.json {rest}"));
    for way in ["contended", "upgraders", "backing-off", "elsewhere"] {
        run(&format!("-- ./a.out {way}")).ok();
    }
    run("--lockset -- ./a.out contended").ok();
    run("--lockset -- ./a.out signalled").ok();
    run("--lockset -- ./a.out unsignalled").exits(66);
    assert_eq!(sandbox.results().kinds(), ["lockset-violation"]);
    for (way, kind, words) in [
        ("readers", "data-race", "holding `first`"),
        ("inversion", "lock-order-inversion", "`second`"),
        ("deadlock", "deadlock", "`second`"),
    ] {
        let outcome = run(&format!("-- ./a.out {way}")).exits(66).says(words);
        assert_eq!(sandbox.results().kinds(), [kind], "{outcome}");
    }
}
