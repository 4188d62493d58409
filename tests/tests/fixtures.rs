//! Checks the verdict on every fixture, with each compiler at each optimisation level.
//! `fixtures/README.md` describes the header that gives the right one.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use libtest_mimic::{Arguments, Failed, Trial};
use racewarden_tests::{Compiler, Results, Run, Running, Sandbox, compilers, repository};

const LEVELS: [&str; 3] = ["-O0", "-O1", "-O2"];
const RUST_LEVELS: [&str; 2] = ["-Copt-level=0", "-Copt-level=3"];
const TIME_LIMIT: Duration = Duration::from_secs(120);

/// How many times each build is run. Every run must give the right verdict.
const RUNS_VARIABLE: &str = "RACEWARDEN_TEST_RUNS";

fn main() -> ExitCode {
    let runs = std::env::var(RUNS_VARIABLE).map_or(1, |runs| runs.parse().expect(RUNS_VARIABLE));
    assert!(runs > 0, "{RUNS_VARIABLE} must be at least 1");
    let usable = compilers();
    let mut trials = Vec::new();
    for path in fixtures() {
        let name = path
            .strip_prefix(repository().join("fixtures"))
            .unwrap()
            .display();
        if path.extension().is_some_and(|it| it == "rs") {
            for level in RUST_LEVELS {
                let (path, name) = (path.clone(), format!("{name}::rustc{level}"));
                trials.push(Trial::test(name, move || {
                    check(&path, Compiler::GCC, level, runs)
                }));
            }
            continue;
        }
        for compiler in [Compiler::GCC, Compiler::clang()] {
            for level in LEVELS {
                let path = path.clone();
                let name = format!("{name}::{}{level}", compiler.family);
                let trial = Trial::test(name, move || check(&path, compiler, level, runs));
                trials.push(trial.with_ignored_flag(!usable.contains(&compiler)));
            }
        }
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn fixtures() -> BTreeSet<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let found: BTreeSet<_> = entries(repository().join("fixtures"))
        .filter(|folder| folder.is_dir() && !folder.ends_with("bench"))
        .flat_map(entries)
        .filter(|file| {
            file.extension()
                .is_some_and(|it| it == "c" || it == "cpp" || it == "rs")
        })
        .collect();
    assert!(!found.is_empty(), "no fixtures");
    found
}

/// What a fixture's header says.
struct Header {
    /// The kinds that may be reported. Empty for a clean program.
    kinds: BTreeSet<String>,
    compiler_flags: Vec<String>,
}

impl Header {
    fn parse(source: &str) -> Result<Self, Failed> {
        let field = |key: &str| {
            let start = format!("// {key}:");
            source
                .lines()
                .find_map(|line| line.strip_prefix(&start))
                .unwrap_or_default()
                .trim()
        };
        let words = |key| field(key).split_whitespace().map(String::from);
        if field("expect").is_empty() {
            return Err("the header has no `// expect:` line".into());
        }
        if !field("mode").is_empty() {
            return Err(format!("the header has the unknown mode `{}`", field("mode")).into());
        }
        Ok(Self {
            kinds: words("expect").filter(|kind| kind != "clean").collect(),
            compiler_flags: words("flags").collect(),
        })
    }

    /// What is wrong with the verdict of one run, if anything.
    fn fault(&self, path: &Path, code: Option<i32>, results: &Results) -> Option<String> {
        let kinds = results.kinds();
        let missing = results.sites_missing(path);
        let right_code = if self.kinds.is_empty() { 0 } else { 66 };
        if let Some(kind) = kinds.iter().find(|&&kind| !self.kinds.contains(kind)) {
            Some(format!("false alarm: {kind}"))
        } else if kinds.is_empty() && !self.kinds.is_empty() {
            Some(format!("missed: {:?}", self.kinds))
        } else if code != Some(right_code) {
            Some(format!("the exit code should be {right_code}"))
        } else if !missing.is_empty() {
            Some(format!("no stack shows lines {missing:?}"))
        } else {
            None
        }
    }
}

fn check(path: &Path, compiler: Compiler, level: &str, runs: u32) -> Result<(), Failed> {
    let header = Header::parse(&fs::read_to_string(path)?)?;
    let sandbox = Sandbox::empty(compiler);
    let mut build = sandbox.command("racewarden");
    build.args(match path.extension().and_then(|it| it.to_str()) {
        Some("c") => ["cc", "-std=gnu17", "-pthread"],
        Some("rs") => ["rustc", "--edition", "2021"],
        _ => ["c++", "-std=c++20", "-pthread"],
    });
    build
        .args([level, "-g", "-o", "a.out"])
        .arg(path)
        .args(&header.compiler_flags)
        .run()
        .ok();

    for run in 1..=runs {
        let json = format!("{run}.json");
        let mut command = sandbox.command("racewarden");
        command.args(["run", "--json", &json, "--", "./a.out"]);
        let outcome = Running::start(&mut command, "").finish_within(TIME_LIMIT);
        let json = sandbox.path(&json);
        let fault = match json.exists() {
            true => header.fault(path, outcome.status.code(), &Results::read(&json)),
            false => Some("no results file".into()),
        };
        if let Some(fault) = fault {
            return Err(format!("{fault}, in run {run} of {outcome}").into());
        }
    }
    Ok(())
}
