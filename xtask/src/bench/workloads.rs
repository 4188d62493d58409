//! The programs that are measured. Each takes a thread count and a scale as its arguments.

use anyhow::{Result, bail};

use crate::third_party::Library;

/// A program under `fixtures/bench`.
#[derive(Clone, Copy)]
pub struct Workload {
    /// What `--only` calls it, and the stem of its binaries and of a C or C++ source file.
    pub name: &'static str,
    /// The kind of work that it stands for.
    pub work: &'static str,
    /// What it is made of.
    pub source: Source,
}

/// What a workload is built from.
#[derive(Clone, Copy)]
pub enum Source {
    /// One C file.
    C,
    /// One C file and a library, which is instrumented too.
    CWith(Library),
    /// One C++ file.
    Cpp,
    /// A module of the package in `rust`.
    Rust,
}

const fn workload(name: &'static str, source: Source, work: &'static str) -> Workload {
    Workload { name, work, source }
}

/// Measures start-up and exit, and stays out of the geometric means.
pub const STARTUP: Workload = workload("startup", Source::C, "an empty program");

#[rustfmt::skip]
const ALL: [Workload; 15] = [
    workload("zstd", Source::CWith(Library::Zstd), "zstd level 3"),
    workload("sqlite", Source::CWith(Library::Sqlite), "SQLite, one connection a thread"),
    workload("sweep", Source::C, "array sweeps"),
    workload("scan", Source::C, "byte scans of shared data"),
    workload("malloc", Source::C, "malloc and free"),
    workload("copy", Source::C, "memcpy and memset"),
    workload("locks", Source::C, "short critical sections"),
    workload("ring", Source::C, "release/acquire ring"),
    workload("spawn", Source::C, "thread start and join"),
    workload("objects", Source::Cpp, "C++ maps, strings, shared_ptr"),
    workload("rayon", Source::Rust, "Rust: rayon sorts and joins"),
    workload("channels", Source::Rust, "Rust: crossbeam and std channels"),
    workload("arcs", Source::Rust, "Rust: Arc, Mutex and RwLock"),
    workload("tokio", Source::Rust, "Rust: tokio tasks and sockets"),
    STARTUP,
];

/// The workloads with these names, or all of them for no names.
pub fn select(names: &[String]) -> Result<Vec<Workload>> {
    let known = ALL.map(|workload| workload.name);
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        bail!("no workload `{name}`; there are {}", known.join(", "));
    }
    let wanted = |name| names.is_empty() || names.iter().any(|wanted| wanted == name);
    Ok(ALL.into_iter().filter(|each| wanted(each.name)).collect())
}
