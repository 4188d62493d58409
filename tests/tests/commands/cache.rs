//! The runtime is unpacked wherever it can be, and repaired.

use racewarden_tests::Sandbox;

#[test]
fn the_cache_follows_xdg_and_falls_back_to_a_temporary_folder() {
    let sandbox = Sandbox::default();
    for (settings, folder) in [
        ("XDG_CACHE_HOME=$PWD/xdg HOME=$PWD/home", "xdg/racewarden/"),
        ("HOME=$PWD/home", "home/.cache/racewarden/"),
        ("HOME=$PWD/race.c TMPDIR=$PWD", "racewarden-cache-"),
        ("TMPDIR=$PWD", "racewarden-cache-"),
        ("RACEWARDEN_CACHE_DIR=relative", "relative/"),
    ] {
        let line = format!("unset RACEWARDEN_CACHE_DIR; {settings} racewarden flags link");
        sandbox
            .sh(&line)
            .quiet()
            .prints(sandbox.path(folder).to_str().unwrap());
    }
}

#[test]
fn an_unusable_choice_of_cache_is_an_error() {
    let line = "RACEWARDEN_CACHE_DIR=race.c/cache racewarden cc race.c";
    Sandbox::default()
        .sh(line)
        .exits(2)
        .says("cannot use race.c/cache (RACEWARDEN_CACHE_DIR)");
}

#[test]
fn a_damaged_cache_is_repaired_by_builds_that_run_at_once() {
    let sandbox = Sandbox::default();
    let line = r#"
        export RACEWARDEN_CACHE_DIR="$PWD/odd, name"
        racewarden cc -c race.c
        racewarden flags link
        find "$RACEWARDEN_CACHE_DIR" -type f -exec sh -c 'printf junk 1<> "$0"' {} ';'
        for n in 1 2 3 4; do racewarden cc race.o -o app$n & done
        wait"#;
    sandbox.sh(line).quiet();
    sandbox.assert_one_race("sh -c './app1; ./app2; ./app3; ./app4'", "race.c");
    assert_eq!(sandbox.results().0["stats"]["processes"], 4);
}
