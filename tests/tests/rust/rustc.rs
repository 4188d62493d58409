//! `racewarden rustc` and `racewarden run FILE.rs`.

use racewarden_tests::has_avx2;

use crate::sandbox_with;

const RACE: &str = "fixtures/rust/static_mut_race.rs";

#[test]
fn run_builds_one_file() {
    let sandbox = sandbox_with(RACE);
    sandbox.sh("mv static_mut_race.rs race.v2.rs").ok();
    (sandbox.sh("racewarden run --json results.json race.v2.rs")).exits(66);
    let missing = sandbox.results().sites_missing(&sandbox.path("race.v2.rs"));
    assert_eq!(missing, [0; 0]);

    sandbox.write("broken.rs", "fn main() { missing() }");
    (sandbox.sh("racewarden run broken.rs").exits(2)).says("cannot build broken.rs");
    (sandbox.sh("racewarden run absent.rs").exits(2)).says("cannot read absent.rs");
}

#[test]
fn a_program_reports_by_itself_whatever_its_flags() {
    let sandbox = sandbox_with(RACE);
    let flags = "-O -Cstrip=symbols -Cdebuginfo=0 -Clto=fat -Cprefer-dynamic -Cpanic=abort";
    let build = format!("racewarden rustc --edition 2021 {flags} static_mut_race.rs -o race");
    sandbox.sh(&build).ok();
    sandbox.sh("./race").exits(66).says("static_mut_race.rs:");
}

#[test]
fn vectors_hide_no_access() {
    if !has_avx2() {
        return;
    }
    let sandbox = sandbox_with("tests/programs/vectors.rs");
    for flags in ["", "-Ctarget-feature=+avx2"] {
        let line = format!("racewarden rustc --edition 2021 -Copt-level=3 {flags} vectors.rs");
        sandbox.sh(&line).ok();
        sandbox.assert_races_unless_ordered("./vectors", "vectors.rs");
    }
}

#[test]
fn questions_reach_the_compiler_unchanged() {
    let sandbox = sandbox_with(RACE);
    let plain = sandbox.sh("rustc --print sysroot").ok().stdout;
    (sandbox.sh("racewarden rustc --print sysroot").ok()).prints(&plain);
}

#[test]
fn what_cannot_be_checked_is_refused() {
    let sandbox = sandbox_with(RACE);
    for (setting, flags, cause) in [
        ("", "--target wasm32-wasip1", "target `wasm32-wasip1`"),
        ("", "-Ctarget-feature=+crt-static", "crt-static"),
        ("RACEWARDEN_RUSTC=absent", "", "compiler `absent`"),
    ] {
        let line = format!("{setting} racewarden rustc {flags} static_mut_race.rs");
        sandbox.sh(&line).exits(2).says(cause);
    }
}

#[test]
fn the_standard_librarys_locks_are_known_from_its_index() {
    let sandbox = sandbox_with(RACE);
    sandbox.write("empty.rs", "fn main() {}");
    sandbox
        .sh("racewarden rustc empty.rs && objcopy -R .debug_info empty && ./empty")
        .quiet();
    sandbox
        .sh("objcopy -R '.debug_racewarden*' empty && ./empty")
        .ok()
        .says("no debug information");
}
