//! What the C library's functions access, and the order that passes through descriptors. The
//! programs are in `fixtures/libc`.

use std::collections::BTreeSet;

use racewarden_tests::{Compiler, Run, Sandbox, compilers, repository};
use serde_json::Value;

fn build(compiler: Compiler, source: &str, flags: &str) -> Sandbox {
    let sandbox = Sandbox::empty(compiler);
    let source = repository().join("fixtures/libc").join(source);
    let mut command = sandbox.shell(&format!("racewarden cc -g -w {flags} \"$0\""));
    command.arg(source).run().quiet();
    sandbox
}

/// The line of `file` that made the earlier access, and the probe that made the later one.
fn line_and_probe(finding: &Value, file: &str) -> Option<String> {
    let frames = |index: usize| {
        finding["stacks"][index]["frames"]
            .as_array()
            .unwrap()
            .iter()
    };
    let mut functions = frames(0).filter_map(|frame| frame["function"].as_str());
    let probe = functions.find(|name| name.starts_with("probe_"))?;
    let is_row = |frame: &&Value| frame["file"].as_str().is_some_and(|it| it.ends_with(file));
    Some(format!("{} {probe}", frames(1).find(is_row)?["line"]))
}

/// gcc calls the plain names, and clang the `_chk` and 64-bit ones.
fn check_family(file: &str) {
    let flags = [
        "-O0 -fno-builtin",
        "-O2 -D_FORTIFY_SOURCE=2 -D_FILE_OFFSET_BITS=64",
    ];
    for (compiler, flags) in compilers().into_iter().zip(flags) {
        let sandbox = build(compiler, &format!("tables/{file}"), flags);
        sandbox.sh("./a.out").ok();
        let outcome = sandbox
            .sh("racewarden run --json results.json -- ./a.out inside")
            .exits(66);
        let expected: BTreeSet<_> = outcome.stdout.lines().map(str::to_owned).collect();
        let found: BTreeSet<_> = (sandbox.results().findings().iter())
            .map(|finding| line_and_probe(finding, file).unwrap_or_else(|| finding.to_string()))
            .collect();
        let wrong: Vec<_> = expected.symmetric_difference(&found).collect();
        assert!(expected.len() > 20 && wrong.is_empty(), "{file}: {wrong:?}");
    }
}

#[test]
fn formats_touch_their_own_bytes() {
    check_family("formats.c");
}

#[test]
fn strings_numbers_and_dates_touch_their_own_bytes() {
    check_family("strings.c");
}

#[test]
fn files_and_streams_touch_their_own_bytes() {
    check_family("files.c");
}

#[test]
fn sockets_and_name_services_touch_their_own_bytes() {
    check_family("network.c");
}

#[test]
fn each_channel_orders_by_itself() {
    let sandbox = build(Compiler::GCC, "channels/channels.c", "-O1");
    let kinds = sandbox.sh("./a.out").ok().stdout;
    assert!(kinds.lines().count() > 20);
    for kind in kinds.lines() {
        println!("{kind}");
        sandbox.sh(&format!("./a.out {kind}")).quiet();
        if !kind.starts_with("shared-") {
            let outcome = sandbox.sh(&format!("./a.out {kind} other")).exits(66);
            outcome.says("`payload`").says("1 finding");
        }
    }
    let with = |option: &str, arguments: &str| {
        sandbox.sh(&format!(
            "TSAN_OPTIONS=io_sync={option} ./a.out {arguments}"
        ))
    };
    with("0", "pipe").exits(66).says("`payload`");
    with("1", "pipe").quiet();
    with("2", "pipe other").quiet();
}

#[test]
fn a_race_on_a_descriptor_names_it_and_its_making() {
    let sandbox = build(Compiler::GCC, "descriptor_race.c", "-O0");
    sandbox
        .sh("racewarden run --json results.json -- ./a.out")
        .exits(66)
        .says("close of descriptor 202 races with an earlier use")
        .says("close of descriptor 200 races with an earlier close")
        .says("use of descriptor 201 races with an earlier close")
        .says("races with an earlier opening")
        .says("closed here by thread `main`")
        .says("opened by thread `main`: dup2");
    let results = sandbox.results();
    let is_last = |finding: &&Value| finding["place"]["memory"]["number"] == 202;
    let finding = results.findings().iter().find(is_last).unwrap();
    let memory = &finding["place"]["memory"];
    assert_eq!(memory["type"], "descriptor");
    let opening = &finding["stacks"][memory["opening"].as_u64().unwrap() as usize];
    assert_eq!(opening["frames"][0]["function"], "dup2");
}

#[test]
fn a_name_service_is_kept_in_order_by_the_c_library() {
    let sandbox = build(Compiler::GCC, "plugins/users.c", "-O1");
    let source = repository().join("fixtures/libc/plugins/users.c");
    let mut plugin = sandbox.shell("cc -DPLUGIN -shared -fPIC -o libnss_sample.so.2 \"$0\"");
    plugin.arg(source).run().quiet();
    sandbox.sh("LD_LIBRARY_PATH=. ./a.out").quiet();
}
