//! Runs the programs of many scenarios, each with a faulty twin, that `fixtures/libraries/twins.h` and
//! `fixtures/libc/scenarios.h` describe.

use racewarden_tests::{Compiler, Outcome, Run, Sandbox, repository};

/// A program whose scenarios all had the right verdicts.
pub struct Twins(Sandbox);

impl Twins {
    /// Builds `source` with `command`. Each scenario must be clean, and its twin must have findings of
    /// one kind.
    pub fn check(compiler: Compiler, command: &str, source: &str, flags: &str) -> Self {
        Self::check_each(
            compiler,
            command,
            &format!("libraries/{source}"),
            flags,
            false,
        )
    }

    /// The same for any fixture. If `is_recorded`, the analysis of each run's recording must agree.
    pub fn check_each(
        compiler: Compiler,
        command: &str,
        source: &str,
        flags: &str,
        is_recorded: bool,
    ) -> Self {
        let sandbox = Sandbox::empty(compiler);
        let build = format!("racewarden {command} -g -w \"$0\" {flags}");
        let source = repository().join("fixtures").join(source);
        sandbox.shell(&build).arg(source).run().quiet();
        let list = sandbox.sh("./a.out").ok().stdout;
        assert!(list.lines().count() > 5);
        let mut wrong = Vec::new();
        for (name, kind) in list.lines().map(|line| line.split_once(' ').unwrap()) {
            let mode = match kind {
                "lockset-violation" => "--lockset",
                _ => "",
            };
            for (twin, code, kinds) in [("", 0, &[][..]), ("faulty", 66, &[kind])] {
                let run = format!("--timeout 60 -- ./a.out {name} {twin}");
                let mut lines = vec![format!("racewarden run {mode} --json results.json {run}")];
                // A recording does not tell of a misuse by a wait, or of a process that was stopped.
                if is_recorded && !matches!(kinds, ["lock-misuse" | "deadlock"]) {
                    let analyze = "racewarden analyze --json results.json trace";
                    lines.push(format!(
                        "racewarden run {mode} --trace trace {run} || true; {analyze}"
                    ));
                }
                for line in lines {
                    let (outcome, results) = (sandbox.sh(&line), sandbox.results());
                    let mut found = results.kinds();
                    found.dedup();
                    if outcome.status.code() != Some(code) || found != kinds {
                        wrong.push(outcome.to_string());
                    }
                }
            }
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
        Self(sandbox)
    }

    /// Runs the twin of one scenario again, for its report.
    pub fn faulty(&self, name: &str) -> Outcome {
        self.0.sh(&format!("./a.out {name} faulty")).exits(66)
    }
}
