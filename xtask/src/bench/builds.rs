//! The four builds of a workload: plain, and one set of instrumented objects linked three ways.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use clap::ValueEnum;

use super::rust;
use super::workloads::{Source, Workload};
use crate::compile::{Compiler, Unit};
use crate::process::output_of;
use crate::workspace::{self, bench_fixture};

/// The C compiler of every build, and the origin of ThreadSanitizer's runtime.
pub const CLANG: &str = "clang-22";
/// Its C++ driver.
pub const CLANG_CPP: &str = "clang++-22";
/// The flags of every build.
pub const FLAGS: [&str; 2] = ["-O2", "-g"];
const INSTRUMENT: &str = "-fsanitize=thread";

/// One way to build a workload.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Build {
    /// No instrumentation. Outputs and costs are compared with this build's, so it always runs.
    #[value(skip)]
    Plain,
    /// Hooks that only perform the atomic operations and copies
    Empty,
    /// ThreadSanitizer: clang's, or for Rust the toolchain's own
    Tsan,
    /// The runtime of this checkout
    Racewarden,
}

impl Build {
    /// The heading of its column.
    pub fn title(self) -> &'static str {
        match self {
            Self::Plain => "Plain",
            Self::Empty => "Empty hooks",
            Self::Tsan => "ThreadSanitizer",
            Self::Racewarden => "Racewarden",
        }
    }

    fn suffix(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Empty => "empty",
            Self::Tsan => "tsan",
            Self::Racewarden => "racewarden",
        }
    }

    /// The linker arguments that supply the hooks.
    fn runtime(self) -> Result<Vec<OsString>> {
        Ok(match self {
            Self::Plain => Vec::new(),
            Self::Empty => {
                let hooks = [bench_fixture("empty_hooks.c").into()];
                let objects = Compiler::new(CLANG, &FLAGS)?.objects(&hooks, &object_cache()?)?;
                objects.into_iter().map(OsString::from).collect()
            }
            Self::Tsan => vec![INSTRUMENT.into()],
            Self::Racewarden => {
                let mut racewarden = Command::new(workspace::build_racewarden()?);
                racewarden.env("RACEWARDEN_CC", CLANG);
                let flags = output_of(racewarden.args(["flags", "link"]))?;
                flags.split_whitespace().map(OsString::from).collect()
            }
        })
    }
}

/// Builds workloads in each of several ways.
pub struct Builder {
    runtimes: Vec<(Build, Vec<OsString>)>,
}

impl Builder {
    /// Prepares the runtimes of `builds`.
    pub fn new(builds: &[Build]) -> Result<Self> {
        let runtimes = builds.iter().map(|&build| Ok((build, build.runtime()?)));
        let runtimes = runtimes.collect::<Result<_>>()?;
        Ok(Self { runtimes })
    }

    /// Links `target/bench/WORKLOAD-BUILD` for each build.
    pub fn programs(&self, workload: Workload) -> Result<Vec<(Build, PathBuf)>> {
        let file = |extension| bench_fixture(workload.name).with_extension(extension);
        let (driver, units) = match workload.source {
            Source::C => (CLANG, vec![Unit::from(file("c"))]),
            Source::CWith(library) => (CLANG, library.units_with(file("c"))?),
            Source::Cpp => (CLANG_CPP, vec![Unit::from(file("cpp"))]),
            Source::Rust(_) => (CLANG, vec![rust::main_of(workload)]),
        };
        let (folder, cache) = (workspace::output_folder("bench")?, object_cache()?);
        let compiler = Compiler::new(driver, &FLAGS)?;
        let mut plain = compiler.objects(&units, &cache)?;
        let mut instrumented = Compiler::new(driver, &[&FLAGS[..], &[INSTRUMENT]].concat())?
            .objects(&units, &cache)?;
        let is_rust = matches!(workload.source, Source::Rust(_));
        if let Source::Rust(profile) = workload.source {
            plain.push(rust::plain_library(profile)?);
            instrumented.push(rust::instrumented_library(profile)?);
        }

        let link = |(build, runtime): &(Build, Vec<OsString>)| {
            let program = folder.join(format!("{}-{}", workload.name, build.suffix()));
            let objects = match build {
                Build::Plain => &plain,
                _ => &instrumented,
            };
            let runtime = match build {
                Build::Tsan if is_rust => &rust::thread_sanitizer()?,
                _ => runtime,
            };
            compiler.link(objects, runtime, &program)?;
            Ok((*build, program))
        };
        self.runtimes.iter().map(link).collect()
    }
}

fn object_cache() -> Result<PathBuf> {
    workspace::output_folder("bench/objects")
}
