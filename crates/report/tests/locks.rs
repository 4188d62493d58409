//! Findings about locks, waits and threads, from real stacks.

#[allow(dead_code, reason = "each test file uses a part of it")]
mod support;

use racewarden_report::journal::{JournalReader, Record, VERSION};
use racewarden_report::raw::*;
use racewarden_report::results::Results;
use racewarden_report::{Finding, Kind, Resolver, text};
use support::Run;

const SOURCE: &str = r#"void __tsan_event(const char *name, const void *address);
union { long words[5]; } a, b, c;
void forward(void) {
  __tsan_event("a1", &a);
  __tsan_event("b2", &b);
}
void backward(void) {
  __tsan_event("b1", &b);
  __tsan_event("a2", &a);
}
int main(void) {
  forward();
  backward();
  __tsan_event("c", &c);
}
"#;

fn program() -> Run {
    Run::new("locks.c", SOURCE, "gcc -g locks.c hooks.o -o app")
}

fn hold(run: &Run, name: &str) -> RawHold {
    let (place, shared) = (run.place(name), false);
    RawHold {
        lock: RawLock { place, shared },
        taken_at: run.event(name, 0).stack,
    }
}

fn edges(run: &Run) -> Vec<RawEdge> {
    let edge = |thread, held, wanted| RawEdge {
        thread: Some(thread),
        held: hold(run, held),
        wanted: hold(run, wanted),
    };
    vec![edge(1, "a1", "b2"), edge(2, "b1", "a2")]
}

fn waiters(run: &Run) -> Vec<RawWaiter> {
    let waiter = |thread, held, wanted, blocker| RawWaiter {
        event: run.event(wanted, thread),
        waits_for: RawWait::Lock(hold(run, wanted).lock),
        holds: vec![hold(run, held)],
        blocked_by: vec![blocker],
    };
    vec![waiter(1, "a1", "b2", 2), waiter(2, "b1", "a2", 1)]
}

fn inversion(run: &Run, edges: Vec<RawEdge>) -> Finding {
    resolve(run, Problem::LockOrderInversion { edges })
}

fn deadlock(run: &Run) -> Finding {
    let (waiters, is_cycle) = (waiters(run), true);
    resolve(run, Problem::Deadlock { waiters, is_cycle })
}

fn resolve(run: &Run, problem: Problem) -> Finding {
    let finding = Resolver::new().resolve(&run.finding(problem));
    let json = serde_json::to_string(&finding).unwrap();
    assert_eq!(serde_json::from_str::<Finding>(&json).unwrap(), finding);
    serde_json::from_str(&json.replace(&run.folder(), "")).unwrap()
}

#[track_caller]
fn assert_shows(finding: &Finding, parts: &[&str]) {
    let text = text::render(finding, false);
    println!("{text}");
    for part in parts {
        assert!(text.contains(part), "no `{part}` in:\n{text}");
    }
}

#[test]
fn an_inversion_shows_both_acquisitions_of_each_edge() {
    let run = program();
    let parts = [
        "error[lock-order-inversion]: `a` and `b` are taken in both orders, which can deadlock",
        "--> locks.c:5:3",
        "^ `b` locked here by thread `T1`, holding `a`",
        "- `a` locked earlier by thread `T1`",
        "^ `a` locked here by thread `T2`, holding `b`",
        "= cycle: `a` -> `b` -> `a`",
        "= T2: backward (locks.c:8) <- main (locks.c:13)",
    ];
    assert_shows(&inversion(&run, edges(&run)), &parts);
    let long = inversion(&run, [&edges(&run)[..]; 20].concat());
    assert_shows(&long, &["40 locks", "56 more acquisitions"]);
}

#[test]
fn a_cycle_is_named_by_its_sites_and_locks_wherever_it_starts() {
    let run = program();
    let key = |edges| {
        let finding = inversion(&run, edges);
        (finding.identity(), finding.fingerprint)
    };
    let (plain, mut turned, mut other) = (key(edges(&run)), edges(&run), edges(&run));
    turned.rotate_left(1);
    assert_eq!(key(turned), plain);
    assert_eq!(key([edges(&run), edges(&run)].concat()), plain);
    other[0].wanted.lock.place = run.place("c");
    other[1].held.lock.place = run.place("c");
    let other = key(other);
    assert!(other.0 != plain.0 && other.1 != plain.1);
}

#[test]
fn a_deadlock_shows_who_holds_and_who_waits() {
    let run = program();
    let parts = [
        "error[deadlock]: threads `T1` and `T2` wait for each other",
        "^ thread `T1` waits here for `b`, holding `a`",
        "::: locks.c:8:3",
        "- `b` locked earlier by thread `T2`",
        "= waiting: `T1` for `T2`, `T2` for `T1`",
    ];
    assert_shows(&deadlock(&run), &parts);

    let (mut waiters, is_cycle) = (waiters(&run), false);
    waiters[0].waits_for = RawWait::Condition(run.place("c"));
    waiters[1].waits_for = RawWait::Join(1);
    let parts = [
        "every thread is blocked",
        "waits here for the condition `c`",
        "waits here for the end of thread `T1`",
    ];
    assert_shows(
        &resolve(&run, Problem::Deadlock { waiters, is_cycle }),
        &parts,
    );
}

#[test]
fn misuse_leaks_and_lockset_violations() {
    let run = program();
    let misuse = Problem::LockMisuse {
        misuse: Misuse::UnlockOtherThreads,
        event: run.event("a2", 2),
        lock: run.place("a2"),
        related: Some(run.event("a1", 1)),
    };
    let parts = [
        "error[lock-misuse]: unlock of `a` that another thread holds",
        "^ `a` unlocked here by thread `T2`",
        "- `a` locked earlier by thread `T1`",
    ];
    assert_shows(&resolve(&run, misuse), &parts);

    let mut leak = run.finding(Problem::ThreadLeak { thread: 3 });
    leak.threads.push(RawThread {
        number: 3,
        name: Some("idle".into()),
        started: Some(run.event("c", 0)),
    });
    let parts = ["thread `idle` ended", "^ started here by thread `main`"];
    assert_shows(&Resolver::new().resolve(&leak), &parts);

    let violation = Problem::LocksetViolation {
        access: run.access("a2", 2, Action::Write),
        earlier: run.access("a1", 1, Action::Read),
        place: run.place("a1"),
    };
    let parts = ["error[lockset-violation]: write of `a` (4 bytes) shares no lock with an"];
    assert_shows(&resolve(&run, violation), &parts);
}

/// The results of processes that each report these findings.
fn gather(processes: &[&[&Finding]]) -> Results {
    let folder = tempfile::tempdir().unwrap();
    for (pid, findings) in (1..).zip(processes) {
        let (version, program) = (VERSION, "app".into());
        let mut lines = Record::Started {
            version,
            pid,
            program,
            lists_modules: false,
        }
        .to_line();
        for (id, &finding) in (0..).zip(*findings) {
            let finding = finding.clone();
            lines.extend(Record::Resolved { id, finding }.to_line());
        }
        std::fs::write(folder.path().join(pid.to_string()), lines).unwrap();
    }
    JournalReader::new(folder.path()).finish().unwrap().1
}

#[test]
fn a_deadlock_withdraws_the_inversion_of_its_own_process() {
    let run = program();
    let (inversion, deadlock) = (inversion(&run, edges(&run)), deadlock(&run));
    let counts = |results: Results| -> Vec<_> {
        results
            .findings
            .iter()
            .map(|it| (it.kind, it.count))
            .collect()
    };
    assert_eq!(
        counts(gather(&[&[&inversion, &deadlock]])),
        [(Kind::Deadlock, 1)]
    );
    assert_eq!(
        counts(gather(&[&[&inversion], &[&inversion, &deadlock]])),
        [(Kind::LockOrderInversion, 1), (Kind::Deadlock, 1)]
    );
}

#[test]
fn a_snapshot_is_no_finding() {
    let run = program();
    let mut waiters = waiters(&run);
    waiters[1].waits_for = RawWait::Nothing;
    let snapshot = resolve(&run, Problem::Snapshot { waiters });
    let results = gather(&[&[&snapshot], &[&snapshot]]);
    assert_eq!((results.findings.len(), results.snapshots.len()), (0, 2));
    let parts = [
        "note[snapshot]: where each thread was at the time limit, in `app` (process 2)",
        "thread `T2` was last seen here, holding `b`",
    ];
    assert_shows(&results.snapshots[1], &parts);
}
