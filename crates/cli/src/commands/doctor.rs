//! `racewarden doctor`: finds out what works by checking a racy program in each language.

use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use racewarden_report::results::Results;
use racewarden_report::{Kind, text};
use racewarden_toolchain::runtime::Runtime;

use crate::{console, exit};

pub const HELP: &str = "\
It builds and runs a small racy program in each language, and expects the race with its source line.
The first check of a Rust toolchain also instruments its standard library.

Exit codes:
  0  the languages that were named work or, if none was, at least one does
  2  otherwise

Examples:
  racewarden doctor
  RACEWARDEN_CC=clang racewarden doctor c";

/// How many of its last lines explain a failed check.
const LINES_SHOWN: usize = 6;

/// Optional programs, with what they are for and how to get them.
const EXTRAS: [(&str, &str, &str); 2] = [
    (
        "cargo-nextest",
        "`cargo racewarden nextest`",
        "cargo install cargo-nextest --locked",
    ),
    (
        "dot",
        "drawing `racewarden report --format dot`",
        "apt install graphviz",
    ),
];

#[derive(clap::Args)]
pub struct Args {
    /// The languages to check [default: all]
    languages: Vec<Language>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    C,
    #[value(name = "c++")]
    Cxx,
    Rust,
}

/// How to check one language.
struct Probe {
    name: &'static str,
    file: &'static str,
    source: &'static str,
    /// The variable that chooses the compiler, and its default.
    compiler: (&'static str, &'static str),
    install: &'static str,
}

impl Language {
    fn probe(self) -> Probe {
        match self {
            Self::C => Probe {
                name: "C",
                file: "probe.c",
                source: include_str!("doctor/probe.c"),
                compiler: ("RACEWARDEN_CC", "cc"),
                install: "install gcc or clang (apt install gcc)",
            },
            Self::Cxx => Probe {
                name: "C++",
                file: "probe.cpp",
                source: include_str!("doctor/probe.c"),
                compiler: ("RACEWARDEN_CXX", "c++"),
                install: "install g++ or clang (apt install g++)",
            },
            Self::Rust => Probe {
                name: "Rust",
                file: "probe.rs",
                source: include_str!("doctor/probe.rs"),
                compiler: (racewarden_toolchain::rust::COMPILER_VARIABLE, "rustc"),
                install: "install a toolchain with rustup (rustup toolchain install stable)",
            },
        }
    }
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let runtime = Runtime::unpack().map(|it| format!("unpacked as {}", it.archive.display()));
    if !tell(
        "runtime",
        runtime,
        "set RACEWARDEN_CACHE_DIR to a folder that you can write",
    )? {
        return Ok(exit::UNUSABLE.into());
    }
    let folder = tempfile::tempdir().context("cannot make a temporary folder; check TMPDIR")?;
    let languages = match &args.languages[..] {
        [] => &[Language::C, Language::Cxx, Language::Rust],
        named => named,
    };
    let mut working = 0;
    for probe in languages.iter().map(|language| language.probe()) {
        let advice = format!(
            "{}, or name a compiler in {}",
            probe.install, probe.compiler.0
        );
        working += usize::from(tell(probe.name, probe.check(folder.path()), &advice)?);
    }
    let search_path = env::var_os("PATH").unwrap_or_default();
    for (program, purpose, install) in EXTRAS {
        let found = env::split_paths(&search_path).any(|it| it.join(program).is_file());
        console::output(&match found {
            true => format!("ok       {program}: installed\n"),
            false => format!("absent   {program}: needed only for {purpose} ({install})\n"),
        })?;
    }
    let enough = working >= args.languages.len().max(1);
    Ok(if enough { 0 } else { exit::UNUSABLE }.into())
}

/// Prints the outcome of a check, and tells whether it passed.
fn tell(subject: &str, outcome: Result<String>, advice: &str) -> Result<bool> {
    let (mark, details) = match &outcome {
        Ok(details) => ("ok", details.clone()),
        Err(error) => ("FAILED", format!("{error:#}\nhelp: {advice}")),
    };
    let lines: Vec<_> = details.lines().map(text::escape).collect();
    console::output(&format!(
        "{mark:8} {subject}: {}\n",
        lines.join("\n         ")
    ))?;
    Ok(outcome.is_ok())
}

impl Probe {
    /// Goes through `racewarden run`, as a user would, but without the user's runtime options.
    fn check(&self, folder: &Path) -> Result<String> {
        let (source, json) = (folder.join(self.file), folder.join("results.json"));
        fs::write(&source, self.source)?;
        let run = Command::new(env::current_exe()?)
            .args(["run", "--timeout", "30", "--json"])
            .args([&json, &source])
            .env_remove("RACEWARDEN_OPTIONS")
            .env_remove("TSAN_OPTIONS")
            .stdin(Stdio::null())
            .output()?;
        let findings = Results::read(&json)
            .map(|it| it.findings)
            .unwrap_or_default();
        let Some(race) = findings
            .iter()
            .find(|finding| finding.kind == Kind::DataRace)
        else {
            let errors = String::from_utf8_lossy(&run.stderr);
            let lines: Vec<_> = errors.lines().collect();
            let last = lines[lines.len().saturating_sub(LINES_SHOWN)..].join("\n");
            bail!("the race in a test program was not found\n{last}");
        };
        let has_lines = race.events().all(|stack| stack.source.is_some());
        ensure!(has_lines, "a race was found, but not its source lines");
        Ok(format!("finds races with {}", self.compiler_version()))
    }

    fn compiler_version(&self) -> String {
        let (variable, default) = self.compiler;
        let chosen = env::var(variable).ok().filter(|it| !it.trim().is_empty());
        let compiler = chosen.unwrap_or_else(|| default.into());
        let mut words = compiler.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or(default));
        let printed = command
            .args(words)
            .arg("--version")
            .output()
            .map(|it| it.stdout);
        let printed = String::from_utf8_lossy(&printed.unwrap_or_default()).into_owned();
        printed.lines().next().unwrap_or(&compiler).into()
    }
}
