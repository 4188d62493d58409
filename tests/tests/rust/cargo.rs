//! `cargo racewarden`.

use racewarden_tests::{Sandbox, is_usable};

use crate::{own_functions, sandbox_with, tests_named};

const RACY_TESTS: [&str; 2] = [
    "tests::two_cashiers_share_a_till",
    "the_test_is_a_grandparent",
];

fn shop() -> Sandbox {
    sandbox_with("tests/projects/shop")
}

#[test]
fn a_correct_workspace_passes_and_nothing_is_built_twice() {
    let sandbox = shop();
    sandbox.sh("cargo build").ok();
    let first = sandbox.sh("cargo racewarden test --workspace").ok();
    assert_eq!(first.stdout.matches(" ... ok").count(), 5, "{first}");
    first.says("no findings in ");
    for line in ["cargo racewarden test --workspace --tests", "cargo build"] {
        let again = sandbox.sh(line).ok();
        assert!(!again.stderr.contains("Compiling"), "{again}");
    }
}

#[test]
fn findings_name_their_tests_under_one_summary() {
    let sandbox = shop();
    let line = "cargo racewarden test -p till --json results.json --features racy";
    let outcome = sandbox.sh(&format!("{line} --tests")).exits(66);
    assert_eq!(tests_named(&sandbox.results()), RACY_TESTS);
    assert_eq!(
        outcome.stderr.matches(" findings (").count(),
        1,
        "{outcome}"
    );
    for harness in ["__rust_try", "__rust_begin_short_backtrace", "run_test"] {
        assert!(!outcome.stderr.contains(harness), "{outcome}");
    }
    let rerun = "-p till --features racy --tests -- --exact tests::two_cashiers_share_a_till";
    (outcome.says("= test: tests::two_cashiers_share_a_till"))
        .says(&format!("    cargo racewarden test {rerun}\n"));

    // The 2024 edition compiles doctests together, and the others each by itself.
    for (edition, name) in [
        ("2024", "till/src/lib.rs - in_turn (line 30)"),
        ("2021", "lib.rs (line 30)"),
    ] {
        let doctests = format!("sed -i s/2024/{edition}/ till/Cargo.toml; {line} --doc");
        sandbox.sh(&doctests).exits(66).says("till::Till::book");
        assert_eq!(tests_named(&sandbox.results()), [name]);
    }

    if is_usable("cargo-nextest") {
        sandbox.sh(&line.replace(" test ", " nextest ")).exits(66);
        assert_eq!(tests_named(&sandbox.results()), RACY_TESTS);
        let alone = format!("cargo racewarden nextest --fail-tests --color never {rerun}");
        sandbox.sh(&alone).exits(66).says("0 passed, 1 failed");
        // A time limit has the tests built first, and nextest refuses these options for that.
        for option in ["--no-fail-fast", "--max-fail 2"] {
            let nextest = line.replace(" test ", " nextest ");
            let line = format!("{nextest} --timeout 100 {option}");
            sandbox.sh(&line).exits(66);
        }
    }
}

#[test]
fn crates_with_inline_assembly_are_switched_to_what_can_be_seen() {
    let sandbox = sandbox_with("tests/projects/switches");
    let line = "cargo racewarden run --offline --json results.json";
    sandbox.sh(line).ok();
    sandbox.sh(&format!("{line} -- unordered")).exits(66);
    let missing = sandbox
        .results()
        .sites_missing(&sandbox.path("src/main.rs"));
    assert_eq!(missing, [0; 0]);
}

#[test]
fn every_profile_gives_the_same_stacks() {
    let sandbox = shop();
    let stacks_under = |profile: &str| {
        let run = "cargo racewarden run --json results.json --example day --features racy";
        let outcome = sandbox.sh(&format!("{run} --profile {profile} -- --json x"));
        outcome
            .exits(66)
            .prints(r#"8 ["--json", "x"] (true, false)"#);
        let results = sandbox.results();
        let stacks = own_functions(&results.findings()[0]);
        stacks.iter().map(|it| it.join(" <- ")).collect::<Vec<_>>()
    };
    let expected = ["evening", "morning"].map(|caller| {
        format!(
            "till::Till::book <- day::{caller} <- day::main::{{{{closure}}}} <- \
            till::in_turn::{{{{closure}}}}::{{{{closure}}}}"
        )
    });
    for profile in ["dev", "release", "thin"] {
        assert_eq!(stacks_under(profile), expected, "{profile}");
    }
}

#[test]
fn the_users_flags_wrapper_and_linker_are_kept() {
    let sandbox = shop();
    let log = sandbox.path("log");
    let log = log.display();
    sandbox.script(
        "wrapper",
        &format!(r#"echo wrapper "$@" >> {log}; exec "$@""#),
    );
    sandbox.script(
        "linker",
        &format!(r#"echo linker "$@" >> {log}; exec cc "$@""#),
    );
    sandbox.write(
        ".cargo/config.toml",
        "build = { rustc-wrapper = './wrapper', target-dir = 'out', build-dir = 'objects' }\n\
        target.x86_64-unknown-linux-gnu.linker = './linker'",
    );
    let build = "RUSTFLAGS='--cfg from_environment' cargo racewarden build --example day";
    sandbox.sh(build).ok();
    let program = "out/racewarden/x86_64-unknown-linux-gnu/debug/examples/day";
    let run = sandbox.sh(&format!("racewarden run -- {program}"));
    run.ok().prints("8 [] (false, true)");
    let log = sandbox.read("log");
    let logged = |who, what| {
        log.lines()
            .any(|it| it.starts_with(who) && it.contains(what))
    };
    assert!(logged("wrapper", "function(tsan)"), "{log}");
    assert!(logged("linker", "libracewarden.a"), "{log}");
}

#[test]
fn rust_races_with_c_and_cpp_in_one_crate() {
    let sandbox = sandbox_with("tests/projects/ffi");
    // `cc` is in Cargo's cache, as a dependency of these tests.
    let line = "cargo racewarden run --offline --json results.json";
    sandbox.sh(line).exits(66);
    let results = sandbox.results();
    assert_eq!(results.kinds(), ["data-race", "data-race"]);
    for (finding, foreign) in results
        .findings()
        .iter()
        .zip(["count_in_c", "reset_in_cpp"])
    {
        let expected = [vec!["ffi::main"], vec![foreign, "ffi::main::{{closure}}"]];
        assert_eq!(own_functions(finding), expected);
    }
    for file in ["src/main.rs", "src/count.c", "src/reset.cpp"] {
        assert_eq!(results.sites_missing(&sandbox.path(file)), [0; 0], "{file}");
    }
}

#[test]
fn a_time_limit_leaves_out_the_build() {
    let sandbox = shop();
    sandbox.script(
        "slow",
        r#"case "$*" in *examples/day.rs*) sleep 6;; esac; exec "$@""#,
    );
    let slow = r#"--config 'build.rustc-wrapper="./slow"'"#;
    let started = std::time::Instant::now();
    let line = format!("cargo racewarden run --timeout 5 {slow} --example day");
    sandbox.sh(&line).ok().prints("8 []");
    assert!(started.elapsed().as_secs() >= 6);
}

#[test]
fn a_run_that_checks_nothing_fails_with_the_cause() {
    let sandbox = shop();
    for (args, cause) in [
        ("test --target wasm32-wasip1", "target `wasm32-wasip1`"),
        (
            "test --manifest-path absent/Cargo.toml",
            "absent/Cargo.toml",
        ),
        ("test -p macros --lib", "nothing was checked"),
        ("test -p absent", "nothing was checked"),
    ] {
        let outcome = sandbox.sh(&format!("cargo racewarden {args} --json results.json"));
        outcome.exits(2).says(cause);
        assert_eq!(sandbox.results().0["complete"], false);
    }
    (sandbox
        .sh("cargo racewarden test --no-run --lockset")
        .exits(2))
    .says("only builds");
}

#[test]
fn checked_code_has_a_cfg_and_the_project_has_settings() {
    let sandbox = sandbox_with("fixtures/rust/static_mut_race.rs");
    sandbox.write(
        "Cargo.toml",
        "[package]\nname = 'app'\nedition = '2021'\n[workspace]\n",
    );
    sandbox
        .sh("mkdir src && mv static_mut_race.rs src/main.rs")
        .ok();
    sandbox.write(
        "src/main.rs",
        &(sandbox.read("src/main.rs") + "const _: () = assert!(cfg!(racewarden));\n"),
    );
    sandbox.write("racewarden.toml", "fail-on = 'none'\n");
    let outcome = sandbox
        .sh("cd src; cargo racewarden run")
        .ok()
        .says("error[data-race]");
    assert!(!outcome.stderr.contains("unexpected"), "{outcome}");
}
