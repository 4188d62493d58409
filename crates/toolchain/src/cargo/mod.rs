//! Builds a Cargo project with instrumentation.
//!
//! Cargo is given `--target`, which makes it compile build scripts and procedural macros apart from
//! the program, and a target folder of its own. It reaches rustc, rustdoc and the C compilers through
//! [`shims`], so every flag that the user has set arrives as usual.

mod args;
mod settings;
pub mod shims;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub use args::Args;
use settings::Settings;

use crate::rust::{self, TARGET, Toolchain};

/// Our folder in the project's target folder.
const FOLDER: &str = "racewarden";

/// A project that is ready to be built.
pub struct Project {
    /// What is added to each of Cargo's subcommands.
    options: Vec<OsString>,
    environment: Vec<(OsString, OsString)>,
}

impl Project {
    /// Finds the project that `args` select, and makes the sysroot and the shims.
    pub fn prepare(args: &Args) -> Result<Self> {
        let settings = Settings::load(args)?;
        let (target_dir, build_dir) = folders(args)?;
        let toolchain = Toolchain::ask(&[settings.rustc.clone().into()], None)?;
        let sysroot = rust::instrumented_sysroot(&toolchain)?;

        let mut options = vec!["--target".into(), TARGET.into(), "--target-dir".into()];
        options.push(target_dir.clone().into());
        if let Some(folder) = &build_dir {
            // A JSON string is a TOML string too.
            let setting = format!("build.build-dir={}", serde_json::to_string(folder)?);
            options.extend(["--config".into(), setting.into()]);
        }
        let objects = build_dir.unwrap_or(target_dir);
        Ok(Self {
            options,
            environment: shims::install(&objects, &sysroot, &settings)?,
        })
    }

    /// Cargo's command for `subcommand`, which may end in options, followed by `args`.
    pub fn command(&self, subcommand: &[&str], args: &Args) -> Command {
        let mut command = cargo();
        command
            .args(subcommand)
            .args(&self.options)
            .args(args.without(&["--target", "--target-dir"]))
            .envs(self.environment.iter().cloned());
        command
    }
}

/// The Cargo that started this command, so that `cargo +TOOLCHAIN` holds.
fn cargo() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
}

/// Our target folder, and our folder for intermediate files if the user keeps those elsewhere.
fn folders(args: &Args) -> Result<(PathBuf, Option<PathBuf>)> {
    let mut command = cargo();
    command.args(["metadata", "--no-deps", "--format-version=1"]);
    for option in ["--manifest-path", "--config", "-Z"] {
        for value in args.values(option) {
            command.arg(option).arg(value);
        }
    }
    let output = command.stdin(Stdio::null()).output();
    let output = output.context("cannot run `cargo metadata`")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "cannot read the Cargo project: {}",
        complaint.trim().trim_start_matches("error: ")
    );
    let metadata: serde_json::Value =
        serde_json::from_slice(&output.stdout).context("cannot read Cargo's metadata")?;
    let folder = |key: &str| metadata[key].as_str().map(PathBuf::from);
    let usual = folder("target_directory").context("Cargo's metadata has no target folder")?;
    let build_dir = folder("build_directory").filter(|folder| *folder != usual);
    let target_dir = match args.values("--target-dir").pop() {
        Some(chosen) => std::path::absolute(chosen)?,
        None => usual,
    };
    Ok((target_dir.join(FOLDER), build_dir.map(|it| it.join(FOLDER))))
}
