//! `racewarden report`: each format is read back by a program that other people wrote for it.

use racewarden_tests::{Run, Sandbox, is_usable, is_usable_python_module, repository};
use serde_json::{Value, json};
use serde_sarif::sarif::Sarif;

/// The thread's name in `markup.c`, as every format must show it.
const THREAD: &str = r#"<s id=x>"&\u{1b}[1m"#;
/// What the lock `ledger` is renamed to.
const LOCK: &str = r#"<s>&amp;\N"]; a -> b"#;

/// A real race in `src/a b,c.c` of a repository, and the sample of findings about locks, of which
/// the misuse is in the baseline.
fn with_results() -> Sandbox {
    let sandbox = Sandbox::default();
    let build = "mkdir .git src results; mv markup.c 'src/a b,c.c'; racewarden cc -g -I. src/*.c";
    sandbox.sh(build).quiet();
    sandbox
        .sh("cd src; racewarden run --json ../results/race.json -- ../a.out")
        .exits(66);
    let sample = repository().join("crates/report/tests/data/locks-v1.json");
    let sample = std::fs::read_to_string(sample).unwrap();
    let renamed = sample.replace(r#""ledger""#, &json!(LOCK).to_string());
    sandbox.write("results/locks.json", &renamed);
    sandbox.write("known", "e47a81f09c3b5d26");
    sandbox
}

#[track_caller]
fn report(sandbox: &Sandbox, options: &str) -> String {
    let outcome = sandbox.sh(&format!(
        "racewarden report --baseline known {options} results"
    ));
    let page = outcome.ok().stdout;
    assert!(!page.contains('\x1b'), "{page}");
    page
}

#[test]
fn sarif_has_what_code_scanning_needs() {
    let text = report(&with_results(), "--format sarif");
    let log: Value = serde_json::from_str(&text).unwrap();
    // The typed parser drops any property that SARIF does not have.
    let typed: Sarif = serde_json::from_str(&text).unwrap();
    assert_eq!(serde_json::to_value(typed).unwrap(), log);
    assert_eq!(log["version"], "2.1.0");

    let run = &log["runs"][0];
    let race = &run["results"][0];
    let place = |location: &Value| {
        let physical = &location["physicalLocation"];
        json!([
            physical["artifactLocation"]["uri"],
            physical["region"]["startLine"]
        ])
    };
    assert_eq!(place(&race["locations"][0]), json!(["src/a%20b%2Cc.c", 13]));
    assert_eq!(
        place(&race["relatedLocations"][0]),
        json!(["src/a%20b%2Cc.c", 9])
    );
    let message = race["message"]["text"].as_str().unwrap();
    let link = r#"[written earlier by thread `<s id=x>"&\\u{{1b}}\[1m`, holding no lock](1)"#;
    assert!(message.contains(link), "{message}");
    let flows = race["codeFlows"][0]["threadFlows"].as_array().unwrap();
    let last_steps = flows
        .iter()
        .map(|it| it["locations"].as_array().unwrap().last().unwrap());
    assert!(
        last_steps
            .map(|step| place(&step["location"])[1].clone())
            .eq([13, 9])
    );

    let rules = run["tool"]["driver"]["rules"].as_array().unwrap();
    let results = run["results"].as_array().unwrap();
    for result in results {
        let rule = rules
            .iter()
            .find(|rule| rule["id"] == result["ruleId"])
            .unwrap();
        assert!(rule["help"]["text"].is_string());
        let fingerprint = &result["partialFingerprints"]["primaryLocationLineHash"];
        assert_eq!(fingerprint.as_str().unwrap().len(), 16);
    }
    assert!(
        results
            .iter()
            .map(|it| &it["baselineState"])
            .eq(["new", "new", "new", "unchanged"].iter())
    );
    assert_eq!(place(&results[1]["locations"][0]), json!(["bank.c", 12]));
}

#[test]
fn junit_has_a_case_for_each_finding_and_an_error_for_a_gap() {
    let Some(python) = is_usable_python_module("junitparser") else {
        return;
    };
    let sandbox = with_results();
    sandbox
        .sh("racewarden run --json results/none.json -- true")
        .exits(2);
    report(&sandbox, "-o report.xml");
    let script = "\
import json, junitparser
suite, = junitparser.JUnitXml.fromfile('report.xml')
counts = [suite.tests, suite.failures, suite.skipped, suite.errors]
print(json.dumps([counts, [[type(it).__name__, it.text] for case in suite for it in case.result]]))";
    let printed = sandbox
        .command(python)
        .args(["-c", script])
        .run()
        .ok()
        .stdout;
    let (counts, cases): ([u8; 4], Vec<(String, Option<String>)>) =
        serde_json::from_str(&printed).unwrap();
    assert_eq!(counts, [5, 3, 1, 1]);
    let outcomes = cases.iter().map(|(outcome, _)| outcome);
    assert!(outcomes.eq(["Failure", "Failure", "Failure", "Skipped", "Error"]));
    for (case, part) in [
        (0, THREAD),
        (0, "<s id=y> ]]>"),
        (1, LOCK),
        (4, "none.json"),
    ] {
        assert!(cases[case].1.as_ref().unwrap().contains(part), "{printed}");
    }
}

#[test]
fn graphviz_draws_each_cycle() {
    if !is_usable("dot") {
        return;
    }
    let sandbox = with_results();
    report(&sandbox, "-o report.dot");
    let graph: Value =
        serde_json::from_str(&sandbox.sh("dot -Tjson report.dot").ok().stdout).unwrap();
    let drawn = |node: &Value| {
        let steps = graph["objects"][node.as_u64().unwrap() as usize]["_ldraw_"].as_array();
        steps
            .unwrap()
            .iter()
            .find_map(|step| step["text"].as_str())
            .unwrap()
    };
    let edges = graph["edges"].as_array().unwrap().iter();
    let mut edges: Vec<_> = edges
        .map(|edge| (drawn(&edge["tail"]), drawn(&edge["head"])))
        .collect();
    edges.sort();
    let (teller, auditor) = ("thread teller", "thread auditor");
    let expected = [
        (LOCK, "accounts"),
        (LOCK, teller),
        ("accounts", LOCK),
        (auditor, LOCK),
        (teller, auditor),
    ];
    assert_eq!(edges, expected);
}

#[test]
fn an_annotation_is_one_line_for_each_new_finding() {
    let page = report(&with_results(), "--format github");
    let commands: Vec<_> = page
        .lines()
        .filter(|line| line.starts_with("::error "))
        .collect();
    assert_eq!(commands.len(), 3, "{page}");
    let start = "::error file=src/a b%2Cc.c,line=13,title=data-race%3A write of `total`";
    assert!(commands[0].starts_with(start), "{page}");
    assert!(
        commands[0].contains(THREAD) && commands[0].contains("]]> %250A%0A"),
        "{page}"
    );
}

#[test]
fn merged_json_is_a_results_file_that_reads_the_same() {
    let sandbox = with_results();
    report(&sandbox, "-o results.json");
    let kinds = [
        "data-race",
        "lock-order-inversion",
        "deadlock",
        "lock-misuse",
    ];
    assert_eq!(sandbox.results().kinds(), kinds);
    let text = report(&sandbox, "");
    assert!(
        text.contains(THREAD) && text.contains("--> src/a b,c.c:13:"),
        "{text}"
    );
    assert_eq!(
        sandbox
            .sh("racewarden report --baseline known results.json")
            .ok()
            .stdout,
        text
    );
    sandbox
        .sh("racewarden report absent.json")
        .exits(2)
        .says("absent.json");
}

#[test]
fn text_is_coloured_on_a_terminal_unless_that_is_refused() {
    if !is_usable("script") {
        return;
    }
    let sandbox = with_results();
    for (setting, coloured) in [("TERM=xterm", true), ("NO_COLOR=1", false)] {
        let line = format!("{setting} script -qec 'racewarden report results' /dev/null");
        let outcome = sandbox.sh(&line).ok().prints(THREAD);
        assert_eq!(outcome.stdout.contains('\x1b'), coloured, "{outcome}");
    }
}

#[test]
fn the_page_filters_and_shows_markup_as_text() {
    if !is_usable("chromium") {
        return;
    }
    let sandbox = with_results();
    report(&sandbox, "-o report.html");
    let seen = use_page(&sandbox);
    let (race, inversion, misuse) = ("data-race", "lock-order-inversion", "lock-misuse");
    assert_eq!(
        seen["atFirst"],
        json!([race, inversion, "deadlock", misuse])
    );
    assert_eq!(seen["searched"], json!(["deadlock"]));
    assert_eq!(seen["cleared"], seen["atFirst"]);
    assert_eq!(seen["unticked"], json!([race, inversion, misuse]));
    assert_eq!(seen["onlyNew"], json!([race, inversion]));

    assert_eq!(
        json!([seen["injected"], seen["fetched"], seen["sideBySide"]]),
        json!([0, 0, true])
    );
    for part in [
        THREAD,
        LOCK,
        "</script><s id=y>",
        "static void second(void) {",
    ] {
        assert!(
            seen["text"].as_str().unwrap().contains(part),
            "no {part} in {seen}"
        );
    }
    let drawings = json!([
        ["accounts", LOCK],
        ["thread teller", "thread auditor", LOCK]
    ]);
    assert_eq!(seen["drawings"], drawings);
}

/// What `drive_page.html` saw in a browser that has no network.
fn use_page(sandbox: &Sandbox) -> Value {
    let mut browser = sandbox.command("chromium");
    browser.env("HOME", sandbox.path("home")).args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--user-data-dir=profile",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]);
    // Chromium refuses to start its sandbox as root.
    browser.args(
        rustix::process::geteuid()
            .is_root()
            .then_some("--no-sandbox"),
    );
    let outcome = browser
        .arg(sandbox.path("drive_page.html"))
        .run()
        .ok()
        .prints("<body>SEEN ");
    let encoded = outcome
        .stdout
        .split(' ')
        .find(|word| word.starts_with('%'))
        .unwrap();
    let unescape = |piece: &str| {
        let (code, rest) = piece.split_at(2);
        [&[u8::from_str_radix(code, 16).unwrap()], rest.as_bytes()].concat()
    };
    let json: Vec<_> = encoded.split('%').skip(1).flat_map(unescape).collect();
    serde_json::from_slice(&json).unwrap()
}
