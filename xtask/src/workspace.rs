//! Where things are in the checkout, and its own `racewarden` command.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::process::output_of;

/// The root of the checkout.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask is a folder of the checkout")
}

/// A file under `fixtures/bench`.
pub fn bench_fixture(name: &str) -> PathBuf {
    root().join("fixtures/bench").join(name)
}

/// A folder under `target`, created if it is missing.
pub fn output_folder(name: &str) -> Result<PathBuf> {
    let target = env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into());
    let folder = root().join(target).join(name);
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    Ok(folder)
}

/// The Cargo that started this chore, set to run in the checkout.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(root());
    // `cargo run` describes this package in the environment. Build scripts that watch these
    // variables would rerun at every switch between a chore and a build by hand.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Builds the `racewarden` command for release and returns its path.
pub fn build_racewarden() -> Result<PathBuf> {
    build_commands("release")
}

/// The same with any profile. The other commands lie beside it.
pub fn build_commands(profile: &str) -> Result<PathBuf> {
    #[derive(Deserialize)]
    struct Message {
        executable: Option<PathBuf>,
    }

    let messages = output_of(cargo().args([
        "build",
        "--profile",
        profile,
        "--package=racewarden",
        "--message-format=json-render-diagnostics",
    ]))?;
    messages
        .lines()
        .filter_map(|line| serde_json::from_str::<Message>(line).ok()?.executable)
        .find(|path| path.ends_with("racewarden"))
        .context("Cargo built no `racewarden` command")
}
