//! What scripts rely on: the commands, their options, their variables and their exit codes.

use racewarden_tests::Sandbox;

use crate::{entries, sandbox_with};

/// The arguments before `--help` are parsed and their values checked, but nothing is run.
fn parses(sandbox: &Sandbox, line: &str) -> bool {
    sandbox.sh(&format!("{line} --help")).status.success()
}

/// `cargo racewarden` passes the options that it does not know to Cargo, and lists the others.
fn assert_is_not_cargos(sandbox: &Sandbox, command: &str, options: &str) {
    let help = sandbox.sh(&format!("{command} {options} --help")).ok();
    let is_option = |word: &&str| word.starts_with("--");
    for option in options.split(' ').filter(is_option) {
        let is_listed = help.stdout.split_whitespace().any(|word| word == option);
        assert!(is_listed, "no {option} in {help}");
    }
}

#[test]
fn every_command_takes_every_option() {
    let sandbox = sandbox_with("");
    for wrong in ["rum", "run --jsom a", "report --format txet a.json"] {
        assert!(!parses(&sandbox, &format!("racewarden {wrong}")), "{wrong}");
    }
    for line in entries("interface/commands.txt") {
        let whole = line.replace("CHECK", "racewarden run");
        assert!(parses(&sandbox, &whole), "`{whole}` is refused");
        if let Some(options) = line.strip_prefix("CHECK ") {
            for name in ["test", "nextest", "run"] {
                let command = format!("cargo-racewarden racewarden {name}");
                assert_is_not_cargos(&sandbox, &command, options);
            }
        }
    }
    for command in ["racewarden", "cargo-racewarden"] {
        for (flags, text) in [(["-V", "--version"], command), (["-h", "help"], "Usage")] {
            for flag in flags {
                sandbox.sh(&format!("{command} {flag}")).ok().prints(text);
            }
        }
    }
}

/// `cargo racewarden` leaves links with these names in target folders, and is Cargo's runner.
#[test]
fn the_hidden_entry_points_answer() {
    let sandbox = sandbox_with("");
    let line = "mkdir notes; cargo-racewarden --note-launch notes ./app; ls notes | wc -l";
    assert_eq!(sandbox.sh(line).quiet().stdout, "1\n");
    for name in ["rustc-wrapper", "rustdoc", "target-cc", "target-c++"] {
        let link = format!("./racewarden-{name}");
        let line = format!("ln -s \"$(command -v cargo-racewarden)\" {link}; {link} --version");
        let outcome = sandbox.sh(&line);
        assert!(!outcome.stdout.contains("cargo-racewarden"), "{outcome}");
    }
}

#[test]
fn each_wrapper_runs_the_compiler_that_its_variable_names() {
    let sandbox = sandbox_with("");
    for (variable, command) in [
        ("RACEWARDEN_CC", "racewarden cc"),
        ("RACEWARDEN_CC", "racewarden-cc"),
        ("RACEWARDEN_CXX", "racewarden c++"),
        ("RACEWARDEN_CXX", "racewarden-c++"),
        ("RACEWARDEN_CXX", "racewarden-cxx"),
        ("RACEWARDEN_RUSTC", "racewarden rustc"),
    ] {
        let outcome = sandbox.sh(&format!("{variable}=absent-compiler {command} faults.c"));
        outcome.exits(2).says("absent-compiler");
    }
}

#[test]
fn variables_choose_the_cache_and_the_checkout() {
    let sandbox = sandbox_with("");
    for (setting, cache) in [
        ("RACEWARDEN_CACHE_DIR=$PWD/own", "/own/"),
        ("XDG_CACHE_HOME=$PWD/xdg", "/xdg/racewarden/"),
        ("HOME=$PWD/home", "/home/.cache/racewarden/"),
    ] {
        let line = format!("env -u RACEWARDEN_CACHE_DIR {setting} racewarden flags link");
        sandbox.sh(&line).quiet().prints(cache);
    }
    for variable in ["GITHUB_WORKSPACE", "CI_PROJECT_DIR"] {
        let line = format!("{variable}=/checkout racewarden run --json results.json -- true");
        sandbox.sh(&line).exits(2);
        assert_eq!(sandbox.results().0["root"], "/checkout");
    }
}

#[test]
fn exit_codes_keep_their_meanings() {
    let sandbox = sandbox_with("faults");
    for (code, line) in [
        (0, "./faults clean"),
        (66, "./faults race"),
        (66, "./faults deadlock"),
        (9, "TSAN_OPTIONS=exitcode=9 ./faults race"),
        (0, "racewarden run -- ./faults clean"),
        (66, "racewarden run -- ./faults race"),
        (0, "racewarden run --fail-on none -- ./faults race"),
        (2, "racewarden run --fail-on none -- ./faults deadlock"),
        (7, "racewarden run -- sh -c './faults; exit 7'"),
        (137, "racewarden run -- sh -c './faults; kill -KILL $$'"),
        (124, "racewarden run --timeout 1 -- ./faults stall"),
        (2, "racewarden run -- true"),
        (2, "racewarden run -- ./absent"),
        (2, "racewarden run --no-such-option"),
        (2, "racewarden cc -static faults.c"),
        (0, "racewarden analyze recording"),
        (66, "racewarden analyze recording.1"),
        (2, "racewarden analyze absent"),
        (2, "racewarden convert absent"),
        (66, "racewarden gate results.json"),
        (2, "racewarden gate endings.json"),
        (0, "racewarden report results.json"),
        (2, "racewarden report absent.json"),
        (2, "RACEWARDEN_CC=absent racewarden doctor c"),
    ] {
        sandbox.sh(line).exits(code);
    }
}
