//! Each format's meaning, its oddities, the ways it is saved, and its faults.

mod support;

use std::io::Write;

use flate2::write::GzEncoder;
use racewarden_engine::lock_order::Cycles;
use racewarden_report::results::{Incomplete, Results};
use racewarden_report::suppress;
use racewarden_trace::{Options, limits};
use support::{analyse, analyse_with, gist, lines, outcome};

fn messages(results: &Results) -> Vec<&str> {
    results.findings.iter().map(|it| &it.message[..]).collect()
}

/// STD from `thread:op(operand)` words. Each event's location is its line.
fn std(words: &str) -> String {
    let line = |(line, word): (u32, &str)| format!("{}|{line}\n", word.replace(':', "|"));
    (1..).zip(words.split_whitespace()).map(line).collect()
}

/// JSON Lines from `thread op target more` clauses, where `more` is an order or a capacity.
fn json(clauses: &str) -> String {
    let line = |(line, clause): (u32, &str)| {
        let mut words = clause.split_whitespace();
        let [thread, op, target, more] = [(); 4].map(|()| words.next());
        let event = serde_json::json!({
            "thread": thread, "op": op, "target": target, "order": more, "capacity": more,
            "at": format!("a.go:{line}"),
        });
        format!("{event}\n")
    };
    (1..).zip(clauses.split(';')).map(line).collect()
}

/// RapidBin from (thread, code, operand), with 4 of everything declared.
fn rapid_bin(events: &[(u64, u64, u64)]) -> Vec<u8> {
    let mut bytes = vec![0, 4, 0, 0, 0, 4, 0, 0, 0, 4];
    bytes.extend((events.len() as u64).to_be_bytes());
    for (at, (thread, code, operand)) in (1u64..).zip(events) {
        bytes.extend((thread | code << 10 | operand << 14 | at << 48).to_be_bytes());
    }
    bytes
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[track_caller]
fn fault(trace: impl AsRef<[u8]>) -> String {
    let (results, error) = outcome(trace.as_ref(), Options::default());
    assert_eq!(results.incomplete, Some(Incomplete::Failed));
    error.unwrap()
}

const RACY_STD: &str = "T0|fork(T1)|1\nT0|w(größe🔒)|2\nT1|r(größe🔒)|3\n";
const RECORDING: &[u8] = include_bytes!("data/recording-v1.trace");
const LOG: &str = "\
starting | up
@  Enter(0,test/Test.main([Ljava/lang/String;)V) from null
@   Wr(0,null.Test.early_I)  Final  Test.java:9:7
@   Start(0,1)
@   Start(0,1)
@   Wr(0,null.Test.data_I) [0 -> 1]  Final  Test.java:10:7
@   VWr(0,null.Test.ready_Z)  Final
@    VRd(1,null.Test.ready_Z)  Final
@    Rd(1,null.Test.data_I)  Final  Test.java:20:7
{ the program prints }
@    Acquire(1,@03)
@    Wait(1,@03)
@   test acquire @03
@   Acquire(0,@03)
@   Wr(0,@05.Test.box_I)  Final  Test.java:12:7
@   Notify(0,@03,false)
@   Release(0,@03)
@   AWr(0,@04[2])  Final  Test.java:13:9
@   Join(0,1)
@    Wait(1,@03)
@    Wr(1,@05.Test.box_I)  Final  Test.java:22:7
@    Release(1,@03)
@    Rd(1,null.Test.early_I)  Final  Test.java:23:7
@    ARd(1,@04[2])  Final  Test.java:24:9
@   Join(0,1)
@   Rd(0,@05.Test.box_I)  Final  Test.java:15:7
";

#[test]
fn the_oddities_of_std_files_keep_their_meaning() {
    for (words, races) in [
        ("T6:w(x) T6:fork(9) T9:w(x) T6:join(9) T6:r(x)", 0),
        ("T9:begin T6:w(x) T6:fork(9) T9:w(x) T9:end T9:w(x)", 0),
        ("T6:w(x) T6:fork(9) 9:w(x) T9:r(x)", 1),
        ("T1:w(x) T1:fork(1) 1:w(x) T1:w(y) 1:w(y)", 1),
        ("T1:fork(T0) T0:w(x) T0:fork(T1) T1:w(x)", 0),
        ("a:fork(b) b:w(x) a:join(b) c:join(b) c:w(x)", 0),
        (
            "a:fork(b) a:join(b) a:fork(c) b:w(x) c:w(x) b:w(y) a:w(y)",
            2,
        ),
        (
            "a:acq(x) a:acq(x) a:w(x) a:rel(x) a:rel(x) b:acq(x) b:w(x)",
            0,
        ),
        ("a:acq(m) a:acq(m) a:w(x) a:rel(m) b:acq(m) b:w(x)", 1),
        (
            "a:acq(m) a:w(x) a:wait(m) b:acq(m) b:w(x) b:rel(m) a:r(x)",
            0,
        ),
        ("a:w(f(x)) a:branch(3) a:beginMethod b:r(f(x)) b:r(f(y))", 1),
    ] {
        let stats = analyse(std(words)).stats;
        let events = words.split_whitespace().count() as u64;
        let expected = (Some(events), Some(races));
        assert_eq!((stats.events, stats.racy_variables), expected, "{words}");
    }
    assert!(fault(std("a:fork(9) T9:w(x) 9:w(x)")).starts_with("t:3: the fork of `9`"));
}

#[test]
fn a_road_runner_log_keeps_the_order_of_volatiles_and_waits() {
    let results = analyse(LOG);
    assert_eq!(
        messages(&results),
        ["read of `@04[2]` races with an earlier write"]
    );
    assert_eq!(lines(&results.findings[0]), [24, 13]);
    assert_eq!(results.stats.events, Some(23));
}

#[test]
fn requests_that_the_trace_ends_in_are_a_deadlock_and_no_inversion_besides() {
    let crossed = [(1, 0, 0), (2, 0, 1), (1, 8, 1), (2, 8, 0), (1, 7, 0)];
    let results = analyse(rapid_bin(&crossed));
    assert_eq!(
        messages(&results),
        ["threads `T1` and `T2` wait for each other"]
    );
    assert!(analyse(rapid_bin(&crossed[..3])).findings.is_empty());
    assert!(analyse(std("a:acq(m) a:req(m)")).findings.is_empty());
}

#[test]
fn lock_order_and_locksets_follow_the_options() {
    let both = "a lock m; a lock n; a unlock n; a unlock m; b lock n; b lock m";
    let count = |clauses: &str, lock_order| {
        let options = Options {
            lock_order: Some(lock_order),
            ..Options::default()
        };
        analyse_with(json(clauses), options).findings.len()
    };
    let (feasible, strict) = (Some(Cycles::Feasible), Some(Cycles::Strict));
    assert_eq!([feasible, None].map(|it| count(both, it)), [1, 0]);
    let ordered = both.replace("b lock n", "a fork b; b lock n");
    assert_eq!([feasible, strict].map(|it| count(&ordered, it)), [0, 1]);
    assert_eq!(count(&both.replace("b lock m", "b try_lock m"), strict), 0);

    let hidden = json("a write x; a lock m; a unlock m; b lock m; b unlock m; b write x");
    let handed = json("a channel c 1; a write x; a send c; b recv c; b write x");
    let lockset = || Options {
        lockset: true,
        ..Options::default()
    };
    assert!(analyse(&hidden).findings.is_empty());
    assert_eq!(
        messages(&analyse_with(hidden, lockset())),
        ["write of `x` shares no lock with an earlier write"]
    );
    assert!(analyse_with(handed, lockset()).findings.is_empty());
}

#[test]
fn a_plain_write_ends_a_release_sequence_and_any_thread_may_unlock() {
    let overwritten = "a write x; a store f release; a write f; b load f acquire; b read x";
    assert_eq!(analyse(json(overwritten)).stats.racy_variables, Some(2));
    let passed = "a lock m; a fork b; b write x; b unlock m; c lock m; c write x; c lock n; \
        c unlock n; c unlock m; a lock n; a unlock n; d lock n; d lock k";
    assert!(analyse(json(passed)).findings.is_empty());
}

#[test]
fn a_suppressed_variable_hides_no_other_with_the_same_locations() {
    for at in [0, 7] {
        let trace = format!("a|w(x)|{at}\nb|w(x)|{at}\na|w(y)|{at}\nb|w(y)|{at}\n");
        assert_eq!(analyse(&trace).findings.len(), if at == 0 { 2 } else { 1 });
        let options = Options {
            rules: suppress::parse("race:^x$", "rules").unwrap(),
            ..Options::default()
        };
        assert_eq!(
            messages(&analyse_with(trace, options)),
            ["write of `y` races with an earlier write"]
        );
    }
}

#[test]
fn findings_past_the_limit_are_counted_and_make_the_results_incomplete() {
    let trace = std("a:w(x) b:w(x) a:w(y) b:w(y) a:w(z) b:w(z)");
    for (most_findings, incomplete) in [(2, Some(Incomplete::TooManyFindings)), (3, None)] {
        let options = Options {
            most_findings,
            ..Options::default()
        };
        let results = analyse_with(&trace, options);
        assert_eq!(results.findings.len(), most_findings);
        assert_eq!(results.stats.racy_variables, Some(3));
        assert_eq!(results.incomplete, incomplete);
    }
}

#[test]
fn text_reads_the_same_however_it_is_saved() {
    let racy_json = json("a fork b; a write größe🔒; b load größe🔒 acquire");
    // The padding moves a pair of surrogates across the edge of the decoder's buffer.
    let long = "T0|w(🔒🔒🔒🔒🔒🔒🔒🔒🔒🔒🔒)|4\n".repeat(3000) + RACY_STD;
    for plain in [RACY_STD, &racy_json, LOG, &long] {
        let expected = analyse(plain);
        assert_eq!(expected.findings.len(), 1);
        let shouted = ["fork", "w(", "r(", "write", "acquire", "Wr("]
            .iter()
            .fold(plain.to_owned(), |text, op| {
                text.replace(op, &op.to_uppercase())
            });
        let marked = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
        let forms: [Vec<u8>; 10] = [
            shouted.into(),
            plain.trim_end().into(),
            plain.replace('\n', "\r").into(),
            format!("\n \n{}\x1a", plain.replace('\n', " \t\n\n  ")).into(),
            plain.replace('|', " | ").replace(")|", " )|").into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            plain.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            (marked.chars().flat_map(|it| u32::from(it).to_le_bytes())).collect(),
            [gzip(&plain.as_bytes()[..9]), gzip(&plain.as_bytes()[9..])].concat(),
            marked.into(),
        ];
        for form in forms {
            let (results, error) = outcome(&form, Options::default());
            assert_eq!((error, gist(&results)), (None, gist(&expected)));
        }
    }
}

#[test]
fn a_bad_record_is_named_with_its_place_and_cause() {
    let event = |fields: &str| format!("{}\r\n{{\"thread\":\"a\",{fields}}}", json("a read x"));
    let patched = |index: usize, byte: u8| {
        let mut bytes = rapid_bin(&[(0, 2, 0), (0, 3, 1)]);
        bytes[index] = byte;
        bytes
    };
    let mut damaged = RECORDING.to_vec();
    damaged[30] ^= 1;
    let cases: [(Vec<u8>, &str); 30] = [
        ("".into(), "t: the trace is empty"),
        ("\u{feff} \r\n".into(), "t: the trace is empty"),
        (rapid_bin(&[]), "t: the trace is empty"),
        ("some words".into(), "t:1: this is text, but not"),
        ("title\nT0|w(x)|1".into(), "t:1: `title` is not thread|op"),
        (
            "T0|w(x)|1\r\n\r\nT0|x(y)|2".into(),
            "t:3: `x` is no operation",
        ),
        ("T0|w()|1".into(), "t:1: the operand is empty"),
        ("T0|w(x)|2147483648".into(), "t:1: the location"),
        ("T0|w(x)|w(y)|1".into(), "t:1: the line has more than"),
        ("out\n@  Wr(1".into(), "t:2: `@  Wr(1` is not Op("),
        (event(r#""op":"poke""#).into(), "t:3: `poke` is no `op`"),
        (event(r#""op":"read""#).into(), "t:3: `target` is missing"),
        (event(r#""op":"#).into(), "t:3: bad JSON"),
        (json("a load x").into(), "t:1: `order` is missing"),
        (json("a load x lax").into(), "t:1: `lax` is no `order`"),
        (json("a send c").into(), "which has not been declared"),
        (json("a channel c 1; a send c; a send c").into(), "is full"),
        (json("a channel c 1; a recv c").into(), "is empty and not"),
        (
            json("a channel c 1; a close c; a send c").into(),
            "is closed",
        ),
        (
            json("a channel c 0; a send c; a read x").into(),
            "t:3: thread `a` goes on",
        ),
        (
            json("a channel c 99999999").into(),
            "t:1: `capacity` is 99999999",
        ),
        (
            event(r#""op":"read","address":8,"size":0"#).into(),
            "t:3: `size` is 0",
        ),
        (
            patched(0, 0x7f),
            "t: offset 0: this is neither text nor a recording",
        ),
        (patched(10, 0x7f), "events, past the limit"),
        (patched(17, 1), "t: offset 26: the file goes on"),
        (patched(32, 0x3c), "t: offset 26: 15 is no operation code"),
        (patched(33, 9), "t: offset 26: the event names thread 9"),
        (damaged, "t: offset 12: the block's checksum is wrong"),
        (
            [&RECORDING[..12], &[0xff; 12]].concat(),
            "t: offset 12: a block declares",
        ),
        ([&RECORDING[..8], &[2, 0, 0, 0]].concat(), "is of version 2"),
    ];
    for (trace, expected) in cases {
        let error = fault(trace);
        assert!(error.contains(expected), "{error} lacks {expected}");
    }
}

#[test]
fn an_endless_line_is_refused_at_the_limit() {
    let mut analysis = racewarden_trace::Analysis::new(Options::default());
    let (_, error) = analysis.add("t", &mut std::io::repeat(b'x'));
    let error = error.unwrap().in_file("t");
    assert!(error.starts_with("t:1: the line is longer than the limit"));
}

#[test]
fn any_number_of_threads_may_come_and_go() {
    let thread = |it| format!("T0|fork(C{it})|1\nC{it}|w(x)|2\nT0|join(C{it})|3\n");
    let trace: String = (0..limits::LIVE_THREADS + 10).map(thread).collect();
    let (results, error) = outcome(trace.as_bytes(), Options::default());
    assert_eq!((error, results.complete), (None, true));
    assert!(results.findings.is_empty() && results.warnings.is_empty());
}

#[test]
fn the_first_version_of_the_recording_still_reads() {
    let results = analyse(RECORDING);
    assert!(results.complete);
    let [race] = &results.findings[..] else {
        panic!("{results:?}")
    };
    assert_eq!(race.message, "write of `total` races with an earlier write");
    assert_eq!(race.stacks[0].frames[0].function.as_deref(), Some("main"));
}

#[test]
fn no_prefix_of_a_binary_trace_is_complete_and_each_is_read_as_far_as_it_goes() {
    let binary = rapid_bin(&[(0, 3, 1), (1, 3, 1), (1, 2, 2)]);
    for trace in [RECORDING, &binary, &gzip(RACY_STD.as_bytes())] {
        let step = trace.len() / 200 + 1;
        for len in (0..trace.len()).rev().step_by(step) {
            let (results, _) = outcome(&trace[..len], Options::default());
            assert!(!results.complete, "{len} of {}", trace.len());
        }
        let results = analyse(&trace[..trace.len() - 1]);
        assert_eq!(results.incomplete, Some(Incomplete::Truncated));
        assert_eq!(results.findings.len(), 1);
        assert!(results.warnings[0].starts_with("t is truncated"));
    }
}
