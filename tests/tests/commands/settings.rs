//! `racewarden.toml`, and the macro by which a program knows that it is checked.

use racewarden_tests::{Sandbox, compilers};

/// The status that `two_callers.c` returns.
const OWN_STATUS: i32 = 7;
const SETTINGS: &str =
    "# Known races\nsuppressions = [\"all.supp\"]\ntimeout = 60\nlockset = false\n";

#[test]
fn the_nearest_file_gives_defaults_however_it_was_saved() {
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden cc -g two_callers.c; mkdir -p a/b")
        .quiet();
    sandbox.write("all.supp", "race_top:^bump$\n");
    sandbox.write("other.supp", "race:nothing\n");
    let utf16 = "\u{feff}".encode_utf16().chain(SETTINGS.encode_utf16());
    for bytes in [
        SETTINGS.into(),
        format!("\u{feff}{}", SETTINGS.replace('\n', "\r\n")).into_bytes(),
        SETTINGS.replace('\n', "\r").into_bytes(),
        utf16.flat_map(u16::to_le_bytes).collect(),
    ] {
        std::fs::write(sandbox.path("racewarden.toml"), bytes).unwrap();
        sandbox
            .sh("cd a/b; racewarden run -- ../../a.out")
            .exits(OWN_STATUS)
            .says("1 suppressed");
    }
    sandbox
        .sh("racewarden run --suppressions other.supp -- ./a.out")
        .exits(66);
    sandbox
        .sh("RACEWARDEN_SETTINGS= racewarden run --json results.json -- ./a.out")
        .exits(66);
    sandbox.sh("racewarden gate results.json").ok();
    sandbox.write(
        "racewarden.toml",
        "trace = 'trace'\nfail-on = ['deadlock', 'thread-leak']\n",
    );
    sandbox.sh("racewarden gate results.json").ok();
    sandbox
        .sh("racewarden run --explore 1 -- ./a.out; test ! -e trace")
        .ok();
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let sandbox = Sandbox::default();
    for (text, error) in [
        (
            "lockset = true\r\nsupressions = []",
            ":2: `supressions` is no setting; the nearest is `suppressions`",
        ),
        (
            "\n\nfail_on = 'none'",
            ":3: `fail_on` is no setting; the nearest is `fail-on`",
        ),
        ("\nlockset = 'yes'", ":2: `lockset` is true or false"),
        ("\ntimeout = -1", ":2: invalid value '-1'"),
        (
            "baseline = ['a', 'b']",
            ":1: `baseline` takes one value, not a list",
        ),
        (
            "write-baseline = 'a'",
            ":1: `write-baseline` can only be given on the command line",
        ),
        (
            "\n[run]\nlockset = true",
            ":2: settings go at the top level",
        ),
        ("lockset = true\nbaseline = known", ":2: "),
        (
            "seed = 3",
            ": the following required arguments were not provided",
        ),
    ] {
        sandbox.write("racewarden.toml", text);
        sandbox
            .sh("racewarden run -- true")
            .exits(2)
            .says(&format!("racewarden.toml{error}"));
    }
    sandbox.sh("racewarden run --help").ok();
}

#[test]
fn checked_code_has_a_macro() {
    for compiler in compilers() {
        let sandbox = Sandbox::empty(compiler);
        sandbox.write("a.c", "_Static_assert(__RACEWARDEN__ == 1, \"checked\");\n");
        sandbox
            .sh("racewarden cc -Werror -E a.c -o a.i && racewarden cc -Werror -c a.i")
            .quiet();
    }
}
