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
    /// What it is summed up with.
    pub group: Group,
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
    /// A module of the package in `rust`, and the Cargo profile that it is built with.
    Rust(&'static str),
}

/// Workloads that are summed up together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    /// Ordinary work in C and C++.
    C,
    /// Ordinary work in Rust.
    Rust,
    /// Patterns that can cost a detector far more than ordinary work does.
    Hard,
}

impl Group {
    /// Each, with its title.
    pub const ALL: [(Self, &str); 3] = [
        (Self::C, "C and C++"),
        (Self::Rust, "Rust"),
        (Self::Hard, "Hard cases"),
    ];
}

const fn workload(name: &'static str, source: Source, work: &'static str) -> Workload {
    let group = match source {
        Source::Rust(_) => Group::Rust,
        _ => Group::C,
    };
    Workload {
        name,
        work,
        source,
        group,
    }
}

const fn hard(name: &'static str, work: &'static str) -> Workload {
    Workload {
        group: Group::Hard,
        ..workload(name, Source::C, work)
    }
}

/// Measures start-up and exit, and stays out of the geometric means.
pub const STARTUP: Workload = workload("startup", Source::C, "an empty program");

#[rustfmt::skip]
const ALL: [Workload; 23] = [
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
    workload("rayon", Source::Rust("release"), "Rust: rayon sorts and joins"),
    workload("channels", Source::Rust("release"), "Rust: crossbeam and std channels"),
    workload("arcs", Source::Rust("release"), "Rust: Arc, Mutex and RwLock"),
    workload("tokio", Source::Rust("release"), "Rust: tokio tasks and sockets"),
    workload("words", Source::Rust("dev"), "Rust at opt-level 0: strings and maps"),
    hard("readers", "readers of one table"),
    hard("locked_readers", "the same under a read lock"),
    hard("nested_locks", "pairs of 100,000 locks"),
    hard("detached", "a detached thread a request"),
    hard("sparse", "a sparse mapping"),
    hard("suppressed_array", "a suppressed race"),
    hard("suppressed_recursion", "the same in a recursion"),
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
