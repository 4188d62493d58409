//! How reports show the source's names for locks and data. `fixtures/names` covers the data's forms.

use racewarden_tests::Sandbox;

const NAMED: [&str; 5] = [
    "write of `account::balance` (8 bytes) races with",
    "does not hold `account::guard`, which",
    "`server.log_mu` locked here",
    "`server.mu` are taken in both orders",
    "cycle: `account::guard` at 0x",
];

#[test]
fn a_run_and_its_recording_name_members_until_the_program_is_rebuilt() {
    let sandbox = Sandbox::default();
    let build = "racewarden cc -g -Wl,--build-id named_locks.c";
    sandbox.sh(build).quiet();
    let live = sandbox.sh("racewarden run --trace trace --json results.json -- ./a.out");
    let live = live.exits(66).says("`turn` locked here");
    let html = sandbox.sh("racewarden report --format html results.json");
    assert!(html.ok().stdout.contains("<code>account::balance</code>"));
    let analyze = || sandbox.sh("racewarden analyze trace >&2").exits(66);
    for outcome in [live, analyze()] {
        NAMED
            .iter()
            .fold(outcome, |outcome, text| outcome.says(text));
    }

    let race = sandbox.results().findings()[0].clone();
    assert_eq!(race["variable"], "account::balance");
    assert_eq!(
        race["message"],
        "write of heap memory races with an earlier write"
    );

    sandbox.sh(&format!("{build} -Dbalance=renamed")).quiet();
    let stale = analyze().says("write of heap memory").says("`server`+40");
    assert!(!stale.stderr.contains("renamed"), "{stale}");
}
