//! Which findings are the same problem, within a build and across builds.

mod support;

use std::collections::BTreeSet;

use racewarden_report::raw::{HeapBlock, Problem};
use racewarden_report::{Finding, Resolver};
use support::Run;

/// `TOUCH` takes its event's name from a counter, so that lines can be identical.
const BANK: &str = r#"void __tsan_event(const char *, const void *), release(const char *, const void *);
static char name[] = "`";
#define TOUCH(x) (name[0]++, __tsan_event(name, &x))
int total, other;
// above
void deposit(void) {
  // inside
  TOUCH(total); TOUCH(other); // a, b
  TOUCH(total); // c
  TOUCH(total); // d
}
void audit(void) {
  TOUCH(total); // e
}
int main(void) {
  deposit();
  audit();
  release("x", &total);
  release("y", &total);
}
"#;

fn bank(source: &str, flags: &str) -> Run {
    Run::new(
        "bank.c",
        source,
        &format!("gcc {flags} bank.c hooks.o -o app"),
    )
}

fn race(run: &Run, write: &str, read: &str) -> Finding {
    Resolver::new().resolve(&run.race(write, read))
}

fn fingerprints(run: &Run) -> Vec<String> {
    let sites = ["a", "c", "d", "e"];
    let pairs = (0..4).flat_map(|one| (one..4).map(move |other| (sites[one], sites[other])));
    pairs
        .map(|(one, other)| race(run, one, other).fingerprint)
        .collect()
}

#[test]
fn order_direction_and_variable_do_not_matter() {
    let run = bank(BANK, "-g");
    let first = race(&run, "a", "e");
    for repeat in [race(&run, "e", "a"), race(&run, "b", "e")] {
        assert_eq!(first.identity(), repeat.identity());
        assert_eq!(first.fingerprint, repeat.fingerprint);
    }
    assert_ne!(first.identity(), race(&run, "c", "e").identity());
}

#[test]
fn the_fingerprint_is_the_documented_hash() {
    let text = "data-race\nbank.c\taudit\tTOUCH(total);\t0\nbank.c\tdeposit\tTOUCH(total);\t1";
    let hash = text.bytes().fold(0xcbf29ce484222325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100000001b3)
    });
    assert_eq!(
        race(&bank(BANK, "-g"), "d", "e").fingerprint,
        format!("{hash:016x}")
    );
}

#[test]
fn fingerprints_differ_between_races_and_survive_edits() {
    let before = fingerprints(&bank(BANK, "-g"));
    assert_eq!(before.iter().collect::<BTreeSet<_>>().len(), before.len());

    let edited = BANK
        .replace(
            "// above",
            "void added(void) {\n  TOUCH(total);\n  other = 2;\n}\n",
        )
        .replace("// inside", "other = 1;\n\n")
        .replace("  TOUCH(total); // d", "\tTOUCH( total ); /* reworded */\r");
    let optimised = "-gdwarf-4 -O2 -fno-optimize-sibling-calls";
    assert_eq!(fingerprints(&bank(&edited, optimised)), before);
}

#[test]
fn without_the_source_fingerprints_still_differ_and_survive_moved_functions() {
    let without_source = |source: &str| {
        let run = bank(source, "-g");
        std::fs::remove_file(run.folder() + "bank.c").unwrap();
        fingerprints(&run)
    };
    let before = without_source(BANK);
    assert_eq!(before.iter().collect::<BTreeSet<_>>().len(), before.len());
    assert_eq!(without_source(&BANK.replace("// above", "\n\n")), before);
}

#[test]
fn callers_of_one_interceptor_stay_apart_however_little_is_known() {
    for flags in ["-g", "", "-s"] {
        let (run, again) = (bank(BANK, flags), bank(BANK, flags));
        // The runtime's stack for an intercepted call begins in the interceptor.
        let from_interceptor = |run: &Run, name| {
            let mut free = run.event(name, 1);
            free.stack.remove(0);
            let block = HeapBlock {
                address: 0,
                size: 1,
                allocated: run.event("a", 0),
                freed: Some(run.event("a", 0)),
            };
            let problem = Problem::DoubleFree { free, block };
            Resolver::new().resolve(&run.finding(problem))
        };
        let first = from_interceptor(&run, "x");
        assert_ne!(
            first.identity(),
            from_interceptor(&run, "y").identity(),
            "{flags}"
        );
        assert_eq!(
            first.fingerprint,
            from_interceptor(&again, "x").fingerprint,
            "{flags}"
        );
    }
}

#[test]
fn rust_fingerprints_survive_symbol_hashes_and_renumbered_closures() {
    let source = r#"unsafe extern "C" { safe fn __tsan_event(name: *const i8, address: &u32); }
static TOTAL: u32 = 0;
fn main() {
    // above
    Some(()).map(|()| __tsan_event(c"closure".as_ptr(), &TOTAL));
    __tsan_event(c"main".as_ptr(), &TOTAL);
}
"#;
    let finding = |source: &str, flags: &str| {
        let script = format!("rustc --edition 2024 -g {flags} bank.rs -Clink-arg=hooks.o -o app");
        race(&Run::new("bank.rs", source, &script), "closure", "main")
    };
    let before = finding(source, "-Cmetadata=one");
    assert_eq!(
        before.message,
        "write of `bank::TOTAL` races with an earlier read"
    );
    let own = before.stacks[0]
        .frames
        .iter()
        .filter(|frame| !frame.library);
    assert_eq!(
        own.map(|frame| frame.line).collect::<Vec<_>>(),
        [Some(5), Some(5)]
    );

    let edited = source.replace("// above", "(|| ())();\n");
    let after = finding(&edited, "-Cmetadata=two -Csymbol-mangling-version=v0");
    assert_eq!(after.fingerprint, before.fingerprint);
}

/// A program whose functions call `append`, which the debug information places in `folder`.
fn with_dependency(folder: &str) -> Run {
    let source = format!(
        r#"void __tsan_event(const char *, const void *), append(const char *);
int total;
void note(const char *name) {{ append(name); }}
void queue(const char *name) {{ append(name); }}
int main(void) {{
  note("note");
  note("note_again");
  queue("queue");
}}
#line 1 "{folder}/buffer.c"
void append(const char *name) {{ __tsan_event(name, &total); }}
"#
    );
    bank(&source, "-g")
}

#[test]
fn a_site_in_a_dependency_includes_the_users_own_frame() {
    let own = with_dependency("/app/registry/src/vendors");
    let [note, queue] = ["note", "queue"].map(|name| race(&own, name, name));
    assert_eq!(note.identity(), queue.identity());
    assert_eq!(note.fingerprint, queue.fingerprint);
    assert_eq!(note.former_fingerprint, None);
    let without_callers = Some(note.fingerprint);

    let mut fingerprints = BTreeSet::new();
    for folder in [
        "/cargo/registry/src/host-0123456789abcdef/buffer-1.0.0/src",
        "/cargo/git/checkouts/buffer-0123456789abcdef/0123456",
        "/app/vendor/buffer/src",
        "/app/third_party/buffer",
        "/app/build/_deps/buffer-src",
    ] {
        let run = with_dependency(folder);
        let [note, again, queue] = ["note", "note_again", "queue"].map(|it| race(&run, it, it));
        assert_eq!(note.identity(), again.identity(), "{folder}");
        assert_ne!(note.identity(), queue.identity(), "{folder}");
        assert_eq!(note.fingerprint, again.fingerprint, "{folder}");
        assert_ne!(note.fingerprint, queue.fingerprint, "{folder}");
        assert_eq!(note.former_fingerprint, without_callers, "{folder}");
        assert_eq!(queue.former_fingerprint, without_callers, "{folder}");
        fingerprints.insert(note.fingerprint);
    }
    assert_eq!(fingerprints.len(), 1);
}

#[test]
fn a_race_wholly_inside_a_package_does_not_stand_for_those_that_the_user_calls() {
    let run = with_dependency("/app/build/_deps/buffer-src");
    let mut raw = run.race("note", "note");
    if let Problem::DataRace {
        access, earlier, ..
    } = &mut raw.problem
    {
        // What is left is the hook and `append`.
        access.event.stack.truncate(2);
        earlier.event.stack.truncate(2);
    }
    let (inside, called) = (Resolver::new().resolve(&raw), race(&run, "note", "note"));
    assert_eq!(inside.former_fingerprint, called.former_fingerprint);
    assert!(called.fingerprints().all(|it| *it != inside.fingerprint));
}
