//! The checks themselves, on small crates with planted faults.

use racewarden_tests::{Compiler, Sandbox};

use crate::{breaches, crate_cycles, dependency_breaches, packages};

/// Asserts the first line of each message about a crate of `files`, the first of which is its root.
#[track_caller]
fn check(folder: Option<&str>, files: &[(&str, &str)], expected: &[&str]) {
    let sandbox = Sandbox::empty(Compiler::GCC);
    for (name, text) in files {
        sandbox.write(name, text);
    }
    let found = breaches(&sandbox.path(files[0].0), folder);
    let headings: Vec<_> = found.iter().filter_map(|it| it.lines().next()).collect();
    assert_eq!(headings, expected, "in {files:?}");
}

/// Checks a crate in which `b` uses `a`, and `a` has `code`.
#[track_caller]
fn check_a(code: &str, expected: &[&str]) {
    let root = "mod c; mod a; #[macro_use] mod b;
        pub use b::{B as Renamed, inner::*}; pub const LIMIT: u8 = 1; pub struct Holder(b::B);";
    let b = "use crate::a::A; pub struct B; macro_rules! of_b { () => {} }
        pub mod inner { pub struct Globbed; }";
    let a = format!("pub struct A; {code}");
    let files = [
        ("lib.rs", root),
        ("a.rs", &a),
        ("b/mod.rs", b),
        ("c.rs", ""),
    ];
    check(None, &files, expected);
}

#[test]
fn a_cycle_is_seen_however_it_is_written() {
    for code in [
        "use crate::b::B;",
        "use crate::b;",
        "use super::b::*;",
        "use crate::{c, b::{self as other}};",
        "use {std::fmt, crate::{b::inner::Globbed}};",
        "fn f() { use crate::b::B; }",
        "fn f(_: Vec<crate::b::B>) {}",
        "fn f() { 0..crate::b::made_by_a_macro() }",
        "mod inner { fn f() { super::super::b::B; } }",
        "fn f() { vec![crate::b::B]; }",
        "macro_rules! m { () => { $crate::b::B } }",
        "macro_rules! m { () => { use $crate::{b::B, c}; } }",
        "use crate::Renamed;",
        "use super::Globbed;",
        "use crate::*; fn f(_: Renamed) {}",
        "use super::*; fn f() { b::B; }",
        "use crate as root; fn f(_: root::Renamed) {}",
        "fn f() { of_b!() }",
        "fn f() { crate::of_b!() }",
        "#[cfg(not(test))] use crate::b::B;",
    ] {
        check_a(code, &["a cycle among a, b"]);
    }
}

#[test]
fn a_cycle_is_seen_through_an_item_of_the_root() {
    check_a("use crate::Holder;", &["a cycle among Holder, a, b"]);
}

#[test]
fn what_only_looks_like_an_import_is_none() {
    for code in [
        "use crate::{c, LIMIT};",
        "use other::b::B;",
        "mod b { pub struct B; } use b::B;",
        "mod b {} mod inner { use super::b; }",
        "use super::*; fn f(b: A) { b.b; }",
        "/// See [`crate::b::B`].\nconst TEXT: &str = \"crate::b\";",
        "macro_rules! of_b { () => {} } fn f() { of_b!() }",
        "#[cfg(test)] mod tests { use crate::b::B; }",
    ] {
        check_a(code, &[]);
    }
}

#[test]
fn a_long_cycle_is_followed_into_nested_and_relocated_files() {
    let files = [
        (
            "main.rs",
            "mod a; mod b; #[path = \"x/y.rs\"] mod c; mod d;",
        ),
        ("a.rs", "mod deep;"),
        ("a/deep.rs", "use crate::b;"),
        ("b.rs", "use crate::{c, d};"),
        ("x/y.rs", "use crate::a;"),
        ("d.rs", ""),
    ];
    check(None, &files, &["a cycle among a, b, c"]);
}

#[test]
fn a_module_uses_only_earlier_ones() {
    let upward = "mod b { use crate::A; } mod a { pub struct A; } pub use a::A;";
    check(None, &[("lib.rs", upward)], &["b uses the later a"]);
    let downward = "mod b {} mod a { use crate::b; }";
    check(None, &[("lib.rs", downward)], &[]);
}

#[test]
fn the_children_of_a_folder_are_checked_if_it_is_named() {
    let root = "mod a {} mod replay {
        mod x { use super::Y; } mod y { use crate::replay::x; pub struct Y; } use y::Y; }";
    let cycle = &["in replay, a cycle among x, y"][..];
    for (folder, expected) in [
        (None, &[][..]),
        (Some("a"), &[]),
        (Some("replay"), cycle),
        (Some("*"), cycle),
    ] {
        check(folder, &[("lib.rs", root)], expected);
    }
}

#[test]
fn a_layer_of_the_runtime_may_use_only_what_is_below_it() {
    let used = ["runtime/sys", "crates/engine", "crates/report"];
    assert!(dependency_breaches("runtime/services", &used).is_empty());
    assert_eq!(
        dependency_breaches("runtime/detect", &used),
        ["runtime/detect depends on crates/report"]
    );
    assert_eq!(
        dependency_breaches("runtime/sys", &["runtime/store"]),
        ["runtime/sys depends on runtime/store"]
    );
    assert_eq!(dependency_breaches("runtime/unlisted", &used).len(), 1);
}

#[test]
fn a_cycle_among_crates_is_seen_even_through_tests() {
    let sandbox = Sandbox::empty(Compiler::GCC);
    sandbox.write("Cargo.toml", "[workspace]\nmembers = ['a', 'b', 'c']");
    for (name, table, used) in [
        ("a", "dependencies", "b"),
        ("b", "dev-dependencies", "a"),
        ("c", "dependencies", "a"),
    ] {
        let manifest = format!("package.name = '{name}'\n{table}.{used}.path = '../{used}'");
        sandbox.write(&format!("{name}/Cargo.toml"), &manifest);
        sandbox.write(&format!("{name}/src/lib.rs"), "");
    }
    assert_eq!(crate_cycles(&packages(&sandbox.path(""))), ["a, b"]);
}
