//! The Rust workloads, as a static library that holds their dependencies and std too. One set of
//! instrumented objects can then be linked with each runtime.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::workloads::Workload;
use crate::compile::{Unit, files_in};
use crate::process::output_of;
use crate::workspace::{self, bench_fixture};

/// The C file that starts `workload`.
pub fn main_of(workload: Workload) -> Unit {
    Unit {
        source: bench_fixture("rust/main.c"),
        flags: vec![format!("-DWORKLOAD=\"{}\"", workload.name)],
    }
}

/// The library as `cargo build` makes it.
pub fn plain_library(profile: &str) -> Result<PathBuf> {
    library(workspace::cargo(), profile)
}

/// The library as `cargo racewarden build` makes it.
pub fn instrumented_library(profile: &str) -> Result<PathBuf> {
    let command = workspace::build_racewarden()?.with_file_name("cargo-racewarden");
    library(Command::new(command), profile)
}

fn library(mut cargo: Command, profile: &str) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Artifact {
        filenames: Vec<PathBuf>,
    }

    cargo
        .args([
            "build",
            "--profile",
            profile,
            "--locked",
            "--lib",
            "--manifest-path",
        ])
        .arg(bench_fixture("rust/Cargo.toml"))
        .args(["--message-format=json-render-diagnostics", "--target-dir"])
        .arg(workspace::output_folder("bench/rust")?);
    output_of(&mut cargo)?
        .lines()
        .filter_map(|line| serde_json::from_str::<Artifact>(line).ok())
        .flat_map(|artifact| artifact.filenames)
        .find(|file| file.ends_with("libworkloads.a"))
        .context("Cargo built no libworkloads.a")
}

/// The linker arguments for the ThreadSanitizer runtime that comes with the Rust toolchain.
pub fn thread_sanitizer() -> Result<Vec<OsString>> {
    let folder = output_of(Command::new("rustc").arg("--print=target-libdir"))?;
    let folder = Path::new(folder.trim_end());
    let runtime = files_in(folder, "a")?
        .into_iter()
        .find(|file| file.to_string_lossy().ends_with("_rt.tsan.a"))
        .with_context(|| format!("{} has no ThreadSanitizer runtime", folder.display()))?;
    Ok(vec![
        "-Wl,--whole-archive".into(),
        runtime.into(),
        "-Wl,--no-whole-archive".into(),
    ])
}
