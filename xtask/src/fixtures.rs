//! `cargo xtask fixtures`: every build of every fixture, where `cargo test` checks two.

use std::num::NonZeroU32;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::toolchains::Toolchain;
use crate::{process, workspace};

/// The arguments of `cargo xtask fixtures`.
#[derive(clap::Args)]
pub struct Options {
    /// Check only the builds whose names, such as `sync/barrier_clean.c::gcc-O1`, contain this
    filter: Option<String>,
    /// How often each build is run. Every run must give the right verdict
    #[arg(long, value_name = "COUNT", default_value = "1")]
    runs: NonZeroU32,
    /// Check the builds that can use this toolchain, with it in place of the machine's
    #[arg(long, value_enum)]
    toolchain: Option<Toolchain>,
}

/// Runs the fixtures' test program, and fails if it does or if the filter leaves nothing.
pub fn run(options: &Options) -> Result<()> {
    let listed = process::output_of(tests(options)?.arg("--list"))?;
    ensure!(
        listed.contains(": test"),
        "no fixture's name contains {}",
        options.filter.as_deref().unwrap_or_default()
    );
    let status = tests(options)?.status().context("cannot start Cargo")?;
    ensure!(status.success(), "a fixture has the wrong verdict");
    Ok(())
}

fn tests(options: &Options) -> Result<Command> {
    let mut cargo = workspace::cargo();
    cargo
        .args([
            "test",
            "--package=racewarden-tests",
            "--test=fixtures",
            "--",
        ])
        .args(&options.filter)
        .env("RACEWARDEN_TEST_ALL_BUILDS", "1")
        .env("RACEWARDEN_TEST_RUNS", options.runs.to_string());
    if let Some(toolchain) = options.toolchain {
        cargo.env("RACEWARDEN_TEST_TOOLS_DIR", toolchain.install()?);
        for part in toolchain.other_builds() {
            cargo.args(["--skip", part]);
        }
    }
    Ok(cargo)
}
