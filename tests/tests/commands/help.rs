//! The commands that help to set Racewarden up: `doctor` and `completions`.

use racewarden_tests::{Sandbox, is_usable};

#[test]
fn the_doctor_tries_each_compiler_and_says_what_to_install() {
    let sandbox = Sandbox::default();
    let outcome = sandbox.sh("racewarden doctor c c++").ok();
    outcome
        .prints("ok       C: finds races with gcc")
        .prints("ok       C++: finds races with g++");

    let broken = "RACEWARDEN_CXX=absent++ RACEWARDEN_RUSTC=absent racewarden doctor";
    let outcome = sandbox
        .sh(broken)
        .ok()
        .prints("FAILED   C++")
        .prints("absent++");
    outcome
        .prints("apt install g++")
        .prints("FAILED   Rust")
        .prints("rustup");
    sandbox.sh(&format!("{broken} c c++")).exits(2);
    let outcome = sandbox
        .sh("RACEWARDEN_CACHE_DIR=race.c/cache racewarden doctor")
        .exits(2);
    outcome.prints("FAILED   runtime");
}

#[test]
fn bash_completes_commands_options_and_their_values() {
    if !is_usable("bash") {
        return;
    }
    let sandbox = Sandbox::default();
    sandbox
        .sh("racewarden completions bash > complete.bash")
        .quiet();
    sandbox.write(
        "try.bash",
        r#". ./complete.bash
COMP_WORDS=(racewarden "$@") COMP_CWORD=$#
_racewarden racewarden "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
echo "${COMPREPLY[@]}""#,
    );
    for (typed, offered) in [
        ("ga", "gate"),
        ("gate --wr", "--write-baseline"),
        ("report --format s", "sarif"),
    ] {
        assert_eq!(
            sandbox
                .sh(&format!("bash try.bash {typed}"))
                .quiet()
                .stdout
                .trim(),
            offered
        );
    }
    for shell in ["zsh", "fish"] {
        sandbox
            .sh(&format!("racewarden completions {shell}"))
            .quiet()
            .prints("write-baseline");
    }
}
