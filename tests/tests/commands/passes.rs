//! Runs that must not pass, although no finding arrives in the usual way.

use racewarden_tests::Sandbox;

const RUN: &str = "racewarden run --json results.json";

fn built(source: &str) -> Sandbox {
    let sandbox = Sandbox::default();
    sandbox.sh(&format!("racewarden cc -g {source}")).quiet();
    sandbox
}

#[test]
fn a_process_with_an_environment_of_its_own_still_reports_to_the_run() {
    let sandbox = built("cut_off.c");
    for command in [
        "./a.out spawn",
        "./a.out exec",
        "./a.out orphan",
        "env -i ./a.out child",
    ] {
        sandbox.sh(&format!("{RUN} -- {command} race")).exits(66);
        assert_eq!(sandbox.results().kinds(), ["data-race"], "{command}");
        sandbox.sh(&format!("{RUN} -- {command}")).ok();
    }
}

#[test]
fn an_empty_journal_variable_keeps_a_process_out_of_the_run() {
    let script = "RACEWARDEN_JOURNAL_DIR= ./a.out child race; ./a.out child";
    built("cut_off.c")
        .sh(&format!("{RUN} -- sh -c '{script}'"))
        .ok()
        .says("data-race");
}

#[test]
fn a_finding_that_cannot_be_journalled_makes_the_run_incomplete() {
    let sandbox = built("cut_off.c");
    for way in ["descriptors", "size"] {
        // The limit on size would apply to standard error too, if that were a file.
        let run = |rest: &str| {
            sandbox.sh(&format!(
                "{RUN} -- sh -c './a.out {way} {rest} 2> /dev/null'"
            ))
        };
        run("race").exits(2).says("could not write a finding");
        assert_eq!(sandbox.results().0["incomplete"], "failed");
        sandbox.sh("racewarden gate results.json").exits(2);
        run("").ok();
    }
}

#[test]
fn a_program_that_was_only_linked_is_refused() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("cc -g -c race.c && racewarden cc -pthread race.o")
        .quiet();
    sandbox
        .sh(&format!("{RUN} -- ./a.out"))
        .exits(2)
        .says("none of its code was compiled with it");
    assert_eq!(sandbox.results().0["incomplete"], "nothing-checked");
    sandbox.sh("racewarden gate results.json").exits(2);
}

#[test]
fn a_program_that_was_only_linked_is_named_among_others() {
    let sandbox = built("cut_off.c");
    sandbox
        .sh("cc -g -c race.c && racewarden cc -pthread race.o -o stale")
        .quiet();
    let outcome = sandbox
        .sh(&format!("{RUN} -- sh -c './a.out child; ./stale'"))
        .ok();
    outcome.says("stale` is linked with Racewarden, but none of its code");
    assert_eq!(sandbox.results().0["warnings"].as_array().unwrap().len(), 1);
}

#[test]
fn a_half_instrumented_build_shows() {
    let sandbox = Sandbox::default();
    sandbox.write("old.c", "int old(void) { return 0; }\n");
    sandbox.write(
        "new.c",
        "int old(void);\nint main(void) { return old(); }\n",
    );
    sandbox
        .sh("cc -c old.c && racewarden cc -O2 new.c old.o")
        .quiet();
    let line = "checked 1 of the 2 source files of `a.out`; not instrumented: old.c";
    sandbox.sh(&format!("{RUN} -- ./a.out")).ok().says(line);
    let module = &sandbox.results().0["stats"]["modules"][0];
    assert_eq!(
        (&module["instrumented_files"], &module["plain_files"][0]),
        (&1.into(), &"old.c".into())
    );
}

#[test]
fn a_plain_program_with_an_instrumented_library_is_checked() {
    let sandbox = Sandbox::default();
    sandbox.write("part.c", "int part(void) { return 0; }\n");
    sandbox.write(
        "host.c",
        "int part(void);\nint main(void) { return part(); }\n",
    );
    let build = "racewarden cc -O2 -shared -fPIC part.c -o libpart.so && cc -c host.c";
    sandbox
        .sh(&format!("{build} && racewarden cc host.o ./libpart.so"))
        .quiet();
    sandbox.sh(&format!("{RUN} -- ./a.out")).ok();
    let modules = sandbox.results().0["stats"]["modules"]
        .as_array()
        .unwrap()
        .clone();
    assert_eq!(modules.len(), 1);
    assert!(
        modules[0]["path"]
            .as_str()
            .unwrap()
            .ends_with("/libpart.so")
    );
}

#[test]
fn suppressing_all_races_but_one_leaves_that_one() {
    let sandbox = built("hidden.c");
    let cases: [(&str, &[&str]); 2] = [
        ("reads", &["log_progress", "send_bill"]),
        (
            "fields",
            &["count_visit", "pay", "count_read", "count_write"],
        ),
    ];
    for (case, functions) in cases {
        for left in functions.iter().map(Some).chain([None]) {
            let rules = functions.iter().filter(|&it| Some(it) != left);
            sandbox.write(
                "rules",
                &rules.map(|it| format!("race:^{it}$\n")).collect::<String>(),
            );
            let outcome = sandbox.sh(&format!("{RUN} --suppressions rules -- ./a.out {case}"));
            match left {
                Some(function) => outcome.exits(66).says(function),
                None => outcome.ok(),
            };
            assert_eq!(
                sandbox.results().findings().len(),
                usize::from(left.is_some())
            );
        }
    }
}

#[test]
fn deep_binding_is_warned_of() {
    let sandbox = Sandbox::default();
    let main = "int main(void) { return !dlopen(\"libm.so.6\", RTLD_NOW | FLAG); }";
    sandbox.write(
        "host.c",
        &format!("#define _GNU_SOURCE\n#include <dlfcn.h>\n{main}\n"),
    );
    sandbox
        .sh("racewarden cc -DFLAG=RTLD_DEEPBIND host.c -ldl && ./a.out")
        .ok()
        .says("RTLD_DEEPBIND");
    sandbox
        .sh("racewarden cc -DFLAG=0 host.c -ldl && ./a.out")
        .quiet();
}

#[test]
fn a_second_detector_is_refused() {
    let sandbox = built("clean.c");
    sandbox.write("empty.c", "int empty;\n");
    sandbox
        .sh("cc -shared -fPIC empty.c -o libtsan.so.2")
        .quiet();
    sandbox
        .sh("LD_PRELOAD=./libtsan.so.2 ./a.out")
        .exits(2)
        .says("ThreadSanitizer's runtime");
}

#[test]
fn an_analysis_that_runs_out_of_memory_keeps_its_findings() {
    let sandbox = Sandbox::default();
    let race = r"T0|fork(T1)|1\nT0|w(X)|2\nT1|w(X)|3\n";
    let trace = format!(r#"BEGIN {{ printf "{race}"; for (;;) printf "T0|w(V%d)|4\n", i++ }}"#);
    let analyze = "racewarden analyze --json results.json -";
    let outcome = sandbox.sh(&format!("awk '{trace}' | (ulimit -v 120000; {analyze})"));
    outcome
        .exits(2)
        .says("standard input: out of memory")
        .says("data-race");
    assert_eq!(sandbox.results().kinds(), ["data-race"]);
    assert_eq!(sandbox.results().0["complete"], false);
}
