//! Crashes, jumps, libraries that come and go, and the layouts of the address space.

use racewarden_tests::{Sandbox, compilers};
use serde_json::Value;

fn functions(stack: &Value) -> String {
    let frames = stack["frames"].as_array().unwrap().iter();
    let names: Vec<_> = frames.map(|it| it["function"].as_str().unwrap()).collect();
    names.join(" ")
}

#[test]
fn a_crash_shows_its_stack_and_keeps_its_signal() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden cc -g crashes.c").ok();
        for (how, signal, cause, frame) in [
            (
                "store",
                11,
                "SIGSEGV: bad access to 0x0",
                "fail (crashes.c:17)",
            ),
            ("library", 11, "SIGSEGV", "fail (crashes.c:18)"),
            ("atomic", 11, "SIGSEGV", "fail (crashes.c:19)"),
            ("jump", 11, "SIGSEGV", "work (crashes.c:27)"),
            ("divide", 8, "SIGFPE", "fail (crashes.c:21)"),
            (
                "overflow",
                11,
                "the stack overflowed",
                "recurse (crashes.c:13)",
            ),
            ("assert", 6, "the program aborted", "fail (crashes.c:23)"),
        ] {
            let line = format!("ulimit -c 0; racewarden run --json results.json -- ./a.out {how}");
            sandbox
                .sh(&line)
                .exits(128 + signal)
                .says(cause)
                .says(frame);
            assert!(sandbox.results().findings().is_empty());
        }
        let alone = "ulimit -c 0; ./a.out store || exit $?";
        sandbox.sh(alone).exits(139).says("fail (crashes.c:17)");
        let unhandled = sandbox.sh(&format!("export TSAN_OPTIONS=handle_segv=0; {alone}"));
        assert!(!unhandled.exits(139).stderr.contains("crashes.c"));
    }
}

#[test]
fn stacks_are_right_after_jumps_and_switches() {
    for compiler in compilers() {
        let sandbox = Sandbox::new(compiler);
        sandbox.sh("racewarden cc -g jumps.c").ok();
        sandbox.sh("TSAN_OPTIONS=report_bugs=0 ./a.out").ok();
        sandbox
            .sh("racewarden run --json results.json -- ./a.out")
            .exits(66);
        let results = sandbox.results();
        let stacks = results
            .findings()
            .iter()
            .map(|it| functions(&it["stacks"][0]));
        let mut stacks: Vec<_> = stacks.collect();
        stacks.sort();
        let outside = "wander in_turn main";
        assert_eq!(stacks, ["step body", outside, outside, outside]);
    }
}

#[test]
fn an_unloaded_library_keeps_its_names() {
    let sandbox = Sandbox::default();
    for name in ["first", "second"] {
        let source = format!("void {name}(int *shared) {{\n  *shared = 1; // <- site\n}}\n");
        sandbox.write(&format!("{name}.c"), &source);
        sandbox
            .sh(&format!(
                "racewarden cc -g -shared -fPIC {name}.c -o lib{name}.so"
            ))
            .ok();
    }
    sandbox.sh("racewarden cc -g unloader.c").ok();
    sandbox.assert_one_race("./a.out", "first.c");
}

#[test]
fn a_library_loads_others_from_its_own_path_and_brings_its_own_exceptions() {
    let sandbox = Sandbox::default();
    sandbox.write(
        "plugins/inner.cpp",
        "extern \"C\" int inner() { try { throw 7; } catch (int value) { return value; } }",
    );
    sandbox.write(
        "outer.c",
        "#include <dlfcn.h>\n\
         int outer(void) { return ((int (*)(void))dlsym(dlopen(\"libinner.so\", 2), \"inner\"))(); }",
    );
    sandbox.write(
        "host.c",
        "int outer(void);\nint main(void) { return outer(); }",
    );
    sandbox
        .sh(
            "racewarden c++ -shared -fPIC plugins/inner.cpp -o plugins/libinner.so
             racewarden cc -shared -fPIC outer.c -o libouter.so -Wl,-rpath,'$ORIGIN/plugins'
             racewarden cc -rdynamic host.c -L. -louter -Wl,-rpath,'$ORIGIN'",
        )
        .ok();
    sandbox.sh("./a.out").exits(7);
}

#[test]
fn any_layout_of_the_address_space_works() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -g race.c").ok();
    for command in [
        "setarch x86_64 -L ./a.out",
        "setarch x86_64 -R ./a.out",
        "sh -c 'ulimit -s $(ulimit -H -s); exec ./a.out'",
    ] {
        sandbox.assert_one_race(command, "race.c");
    }
}

#[test]
fn too_little_address_space_is_explained() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc race.c").ok();
    let limited = sandbox.sh("ulimit -v 2000000; ./a.out");
    limited.exits(2).says("Raise `ulimit -v`");
}

#[test]
fn an_access_to_a_wild_address_faults_at_that_address() {
    let sandbox = Sandbox::default();
    sandbox.sh("racewarden cc -O1 wild.c").quiet();
    sandbox.sh("racewarden run -- ./a.out").ok();
}
