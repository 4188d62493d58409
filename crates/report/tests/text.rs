//! From real stacks to the text that a user reads.

mod support;

use racewarden_report::raw::*;
use racewarden_report::{Finding, Frame, Resolver, text};
use support::Run;

fn queue(flags: &str) -> Run {
    let script = format!("gcc {flags} queue.c hooks.o -o app");
    Run::new("queue.c", include_str!("programs/queue.c"), &script)
}

/// The report as it reads in the program's folder.
fn report(run: &Run, raw: &RawFinding) -> String {
    let json = serde_json::to_string(&Resolver::new().resolve(raw)).unwrap();
    let finding: Finding = serde_json::from_str(&json.replace(&run.folder(), "")).unwrap();
    text::render(&finding, false)
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no `{part}` in:\n{text}");
}

fn thread(run: &Run, number: ThreadNumber, name: &str) -> RawThread {
    let (name, started) = (Some(name.into()), Some(run.event("start", 0)));
    RawThread {
        number,
        name,
        started,
    }
}

fn block(run: &Run, freed: Option<RawEvent>) -> HeapBlock {
    let (address, allocated) = (run.place("drain").address - 8, run.event("start", 0));
    HeapBlock {
        address,
        size: 64,
        allocated,
        freed,
    }
}

#[test]
fn a_race_on_a_global() {
    let run = queue("-g");
    let lock = RawLock {
        place: run.place("start"),
        shared: false,
    };
    let mut raw = run.finding(Problem::DataRace {
        access: run.access("drain", 2, Action::Write),
        earlier: RawAccess {
            locks: Some(vec![lock]),
            ..run.access("produce", 1, Action::Write)
        },
        place: run.place("drain"),
    });
    raw.threads = vec![thread(&run, 1, "producer"), thread(&run, 2, "consumer")];
    let expected = r#"error[data-race]: write of `payload` (4 bytes) races with an earlier write
  --> queue.c:7:3
   |
 7 |   __tsan_event("drain", &payload);
   |   ^ written here by thread `consumer`, holding no lock
   |
  ::: queue.c:11:12
   |
11 |     /* 数 */ __tsan_event("produce", &payload);
   |              - written earlier by thread `producer`, holding `queue_lock`
   |
   = consumer: drain (queue.c:7) <- consume (queue.c:9) <- main (queue.c:19), started at queue.c:18
   = producer: produce (queue.c:11) <- main (queue.c:20), started at queue.c:18
   = cause: the write at queue.c:7 does not hold `queue_lock`, which the write at queue.c:11 does
"#;
    assert_eq!(report(&run, &raw), expected);

    let finding = Resolver::new().resolve(&raw);
    assert_eq!(
        finding.message,
        "write of `payload` races with an earlier write"
    );
    let roles: Vec<_> = finding.stacks.iter().map(|it| it.role.as_str()).collect();
    assert_eq!(roles, ["write", "earlier write", "thread start", "cause"]);
    assert_has(
        &text::render(&finding, true),
        "\x1b[1;31merror[data-race]\x1b[0m",
    );
}

#[test]
fn a_use_after_free_through_an_interceptor_and_a_recursion() {
    let run = queue("-g");
    let raw = run.finding(Problem::UseAfterFree {
        access: run.access("drain", 1, Action::Read),
        block: block(&run, Some(run.event("release", 0))),
    });
    let expected = r#"error[use-after-free]: read of heap memory (4 bytes) after it was freed
  --> queue.c:7:3
   |
 7 |   __tsan_event("drain", &payload);
   |   ^ read here by thread `T1`, holding no lock
   |
  ::: queue.c:15:8
   |
15 |   else release("release", &payload);
   |        - freed earlier by thread `main`
   |
   = T1: drain (queue.c:7) <- consume (queue.c:9) <- main (queue.c:19)
   = main: operator delete
       <- descend (queue.c:15)
       <- descend (queue.c:14) [50 times]
       <- main (queue.c:21)
   = memory: 8 bytes into a heap block of 64 bytes
   = allocated by thread `main`: main (queue.c:18)
"#;
    assert_eq!(report(&run, &raw), expected);
}

#[test]
fn a_double_free_on_one_line_shows_the_line_once() {
    let run = queue("-g");
    let mut raw = run.finding(Problem::DoubleFree {
        free: run.event("again", 1),
        block: block(&run, Some(run.event("again", 2))),
    });
    raw.threads = vec![thread(&run, 1, "pool"), thread(&run, 2, "pool")];
    let expected = r#"error[double-free]: free of heap memory that was already freed
  --> queue.c:22:3
   |
22 |   release("again", &payload);
   |   ^ freed here by thread `pool (T1)`
   |   - freed earlier by thread `pool (T2)`
"#;
    assert_has(&report(&run, &raw), expected);
}

#[test]
fn heap_locks_and_frees_are_called_what_they_are() {
    let run = queue("-g");
    let place = Place {
        address: 0x40,
        region: Region::Heap(block(&run, None)),
    };
    let locks = Some(vec![RawLock {
        place: place.clone(),
        shared: true,
    }]);
    let raw = run.finding(Problem::DataRace {
        access: RawAccess {
            locks,
            ..run.access("again", 1, Action::Free)
        },
        earlier: run.access("start", 0, Action::Allocate),
        place,
    });
    let text = report(&run, &raw);
    assert_has(
        &text,
        "free of heap memory (4 bytes) races with an earlier allocation",
    );
    assert_has(
        &text,
        "holding the lock at 0x40 (allocated at queue.c:18) for reading",
    );
}

#[test]
fn a_lost_stack_names_its_thread_and_the_cure() {
    let run = queue("-g");
    let mut earlier = run.access("produce", 7, Action::Read);
    (earlier.event.stack, earlier.locks) = (Vec::new(), None);
    let (access, place) = (run.access("drain", 1, Action::Write), run.place("drain"));
    let text = report(
        &run,
        &run.finding(Problem::DataRace {
            access,
            earlier,
            place,
        }),
    );
    assert_has(&text, "- read earlier by thread `T7`\n");
    assert_has(
        &text,
        "the history of thread `T7` does not reach back to the earlier read",
    );
    assert_has(
        &text,
        "`--history EVENTS` (`RACEWARDEN_OPTIONS=history=N`; the default is 1048576)",
    );
}

#[test]
fn missing_debug_information_gets_a_hint() {
    let run = queue("");
    let text = report(&run, &run.race("drain", "produce"));
    assert_has(&text, "T1: consume (app+0x");
    assert_eq!(text.matches("build it with -g").count(), 1, "{text}");

    let run = queue("-s");
    let text = report(&run, &run.race("drain", "produce"));
    assert_has(&text, "write of a global (4 bytes)");
    assert_has(&text, "--> app+0x");
    assert_has(&text, "`app` is stripped");
}

#[test]
fn library_frames_are_folded() {
    let source = r#"#include <thread>
#include <vector>
extern "C" void __tsan_event(const char *, const void *);
struct Item { Item() { __tsan_event("made", this); } };
void fill() { std::vector<Item> items(1); }
int main() { std::thread(fill).join(); }
"#;
    let run = Run::new(
        "fill.cpp",
        source,
        "g++ -g -pthread fill.cpp hooks.o -o app",
    );
    let text = report(&run, &run.race("made", "made"));
    assert_has(
        &text,
        "T1: Item::Item (fill.cpp:4) <- std::vector::vector [+",
    );
    assert_has(&text, " library frames] <- fill (fill.cpp:5)\n");
}

#[test]
fn the_programs_strings_stay_text() {
    let hostile = "\x1b[2J\x07\r\u{9b}\u{202e}\u{2066}";
    let source = format!(
        "void __tsan_event(const char *, const void *);\nint main(void) {{ {} __tsan_event(\"e\", 0); /* {} */ {} }}\n",
        ";".repeat(500),
        hostile.replace('\r', ""),
        ";".repeat(50_000),
    );
    let run = Run::new("a\x1b.c", &source, "gcc -g -w a?.c hooks.o -o app");
    let mut raw = run.race("e", "e");
    let name = Some(format!("{hostile}\nerror: forged"));
    raw.threads = vec![RawThread {
        number: 1,
        name,
        started: None,
    }];
    let mut finding = Resolver::new().resolve(&raw);
    finding.message += hostile;
    finding.notes.push(hostile.into());
    finding.stacks[0].role = hostile.into();
    finding.stacks[1].frames[0].function = Some(hostile.into());
    let text = text::render(&finding, false) + &text::warning(hostile, false);
    assert!(
        text.chars()
            .all(|it| it == '\n' || (' '..='~').contains(&it)),
        "{text:?}"
    );
    assert!(
        text.lines()
            .all(|line| line.len() < 240 && !line.starts_with("error: forged"))
    );
    assert_has(&text, r#";;; __tsan_event("e", 0); /* \u{1b}[2J"#);
}

#[test]
fn a_deep_stack_keeps_both_ends() {
    let run = queue("-g");
    let mut finding = Resolver::new().resolve(&run.race("drain", "produce"));
    let frame = |depth| Frame {
        function: Some(format!("f{depth}")),
        ..Frame::default()
    };
    finding.stacks[0].frames = (0..10_000).map(frame).collect();
    let text = text::render(&finding, false);
    assert!(text.lines().count() < 50);
    for part in ["T1: f0\n", "<- [9980 more frames]\n", "<- f9999\n"] {
        assert_has(&text, part);
    }
}

#[test]
fn wild_addresses_are_shown_as_they_are() {
    let event = RawEvent {
        thread: None,
        stack: vec![0, u64::MAX],
    };
    let block = HeapBlock {
        address: u64::MAX,
        size: 0,
        allocated: event.clone(),
        freed: None,
    };
    let access = RawAccess {
        event,
        action: Action::Read,
        address: 0,
        size: u64::MAX,
        locks: None,
    };
    let problem = Problem::UseAfterFree { access, block };
    let raw = RawFinding {
        clues: Default::default(),
        live: Default::default(),
        problem,
        threads: Vec::new(),
        modules: Vec::new(),
    };
    let text = text::render(&Resolver::new().resolve(&raw), false);
    assert_has(&text, "unknown: 0xfffffffffffffffe");
    assert_has(&text, "read here by a thread that has ended");
}
