//! Making and keeping the instrumented sysroot.

use racewarden_tests::{Running, Sandbox};

use crate::sandbox_with;

const TARGET_FOLDER: &str = "lib/rustlib/x86_64-unknown-linux-gnu";
const MAKING: &str = "instrumenting the standard library";

/// Builds against `fake`, a toolchain of links to the real one, with a cache of its own. A library
/// without std needs only `core` and what every crate links.
const BUILD: &str = "RACEWARDEN_CACHE_DIR=cache RACEWARDEN_RUSTC=./rustc \
    racewarden rustc --crate-type lib --emit metadata empty.rs";

fn fake_toolchain() -> Sandbox {
    let sandbox = sandbox_with("tests/projects/ffi/src/count.c");
    sandbox.write("empty.rs", "#![no_std]");
    sandbox.script(
        "rustc",
        r#"[ "$1" = --print=sysroot ] && exec echo "$PWD/fake"; exec rustc "$@""#,
    );
    let copy = format!(
        r#"real="$(rustc --print sysroot)/{TARGET_FOLDER}"; fake=fake/{TARGET_FOLDER}
        mkdir -p $fake/lib $fake/bin
        ln -s "$real"/bin/rust-lld $fake/bin
        for crate in std core compiler_builtins; do ln -s "$real"/lib/lib$crate-* $fake/lib; done
        ln -s $fake target"#
    );
    sandbox.sh(&copy).ok();
    sandbox
}

#[test]
fn it_is_made_once_by_builds_that_start_together_and_again_when_damaged() {
    let sandbox = fake_toolchain();
    let builds = ["a", "b"].map(|name| format!("{BUILD} -o {name}.rmeta"));
    let builds = builds.map(|line| Running::start(&mut sandbox.shell(&line), ""));
    let outcomes = builds.map(|build| build.finish().ok());
    let makers = outcomes.iter().filter(|it| it.stderr.contains(MAKING));
    assert_eq!(makers.count(), 1);
    sandbox.sh(BUILD).ok().quiet();

    let core = format!("cache/rust-*/{TARGET_FOLDER}/lib/libcore-*.rlib");
    let damage = format!("cp {core} intact; printf x | dd of=$(echo {core}) conv=notrunc");
    sandbox.sh(&damage).ok();
    sandbox.sh(BUILD).ok().says(MAKING);
    sandbox.sh(&format!("cmp intact {core}")).ok();
}

#[test]
fn a_toolchain_that_cannot_be_instrumented_is_named_with_the_cause() {
    let replace_std = |with: &str| {
        format!("std=target/lib/libstd-0.rlib; rm target/lib/libcore-* target/lib/libstd-*; {with}")
    };
    let no_bitcode = replace_std("cc -c count.c -o std.rcgu.o; ar rc $std std.rcgu.o");
    let no_lock = replace_std("rustc --crate-type lib empty.rs -o $std");
    for (damage, cause) in [
        ("rm target/bin/rust-lld", "bin/rust-lld; those that rustup"),
        ("rm target/lib/libstd-*", "has no libstd"),
        (&no_bitcode, "std.rcgu.o has no bitcode"),
        (&no_lock, "cannot find the lock"),
        (&replace_std("echo > $std"), "not an archive"),
    ] {
        let sandbox = fake_toolchain();
        sandbox.sh(damage).ok();
        let outcome = sandbox.sh(BUILD).exits(2);
        outcome.says("cannot instrument").says("/fake").says(cause);
        // Nothing half made is left for a later build to use.
        assert_eq!(sandbox.sh("find cache -mindepth 1 -type d").ok().stdout, "");
    }
}

#[test]
fn a_toolchain_for_another_host_is_refused() {
    let sandbox = fake_toolchain();
    sandbox.script("rustc", "echo 'host: aarch64-apple-darwin'");
    sandbox.sh(BUILD).exits(2).says("`aarch64-apple-darwin`");
}
