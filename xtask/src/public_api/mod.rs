//! `cargo xtask public-api`: code and programs that were written for the release still work.
//!
//! The release's documentation, as JSON, is turned into a crate that uses each public item with its
//! released signature, and rustc checks that crate against today's libraries. A tool that compares
//! two lists of items would not accept an alias for a renamed type, or not notice a changed
//! parameter type.

mod exports;
mod syntax;
mod uses;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::process::{output_of, write_script};
use crate::workspace;
use uses::Use;

/// The commit of release 0.1.0.
const RELEASE: &str = "ebd7c14";

/// The release's libraries.
const PACKAGES: [&str; 9] = [
    "racewarden",
    "racewarden-engine",
    "racewarden-formats",
    "racewarden-gate",
    "racewarden-recording",
    "racewarden-report",
    "racewarden-symbolize",
    "racewarden-toolchain",
    "racewarden-trace",
];

/// The arguments of `cargo xtask public-api`.
#[derive(clap::Args)]
pub struct Options {
    /// Check only this
    #[arg(long, value_enum)]
    only: Option<Part>,
    /// Build the release here and keep it for the next time. It must lie outside the checkout
    #[arg(long, value_name = "FOLDER")]
    keep: Option<PathBuf>,
    /// The release's commands, if they are installed, in place of building them
    #[arg(long, value_name = "FOLDER")]
    released_commands: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// The crates' public functions and types
    Crates,
    /// Programs that the release built, under today's commands
    Programs,
}

/// Runs the checks, and fails at the first that does.
pub fn run(options: &Options) -> Result<()> {
    let temporary = tempfile::tempdir()?;
    let release = unpack_release(options.keep.as_deref().unwrap_or(temporary.path()))?;
    if options.only != Some(Part::Programs) {
        check_crates(&release)?;
    }
    if options.only != Some(Part::Crates) {
        let commands = match &options.released_commands {
            Some(folder) => std::path::absolute(folder)?,
            None => {
                output_of(cargo_in(&release).args(["build", "--package=racewarden"]))?;
                release.join("target/debug")
            }
        };
        check_programs(&commands)?;
    }
    Ok(())
}

/// Gives the folder of the release's sources, within `parent`.
fn unpack_release(parent: &Path) -> Result<PathBuf> {
    let folder = std::path::absolute(parent)?.join(RELEASE);
    // Below the checkout's target folder, the two would share one build of the runtime.
    ensure!(
        !folder.starts_with(workspace::root()),
        "{} is inside the checkout",
        parent.display()
    );
    if !folder.exists() {
        let mut clone = Command::new("git");
        clone.args(["clone", "--quiet", "--no-checkout"]);
        output_of(clone.arg(workspace::root()).arg(&folder))?;
    }
    let mut checkout = Command::new("git");
    checkout.args(["checkout", "--quiet", "--detach", RELEASE]);
    output_of(checkout.current_dir(&folder))
        .with_context(|| format!("cannot check out {RELEASE}; is this a shallow clone?"))?;
    Ok(folder)
}

fn cargo_in(release: &Path) -> Command {
    let mut cargo = workspace::cargo();
    cargo.current_dir(release);
    cargo.env("CARGO_TARGET_DIR", release.join("target"));
    cargo
}

/// Makes `cargo` run `subcommand` on the released packages' libraries.
fn on_libraries<'a>(cargo: &'a mut Command, subcommand: &str) -> &'a mut Command {
    cargo.args([subcommand, "--lib", "--all-features"]);
    cargo.args(PACKAGES.map(|name| format!("--package={name}")))
}

fn check_crates(release: &Path) -> Result<()> {
    let uses = uses::of(&document(release)?);
    let source = workspace::output_folder("public-api")?.join("uses.rs");
    // One use a line, so that an error's line names the item.
    let line = |(number, it): (usize, &Use)| format!("mod use{number} {{ {} }}\n", it.code);
    let text: String = uses.iter().enumerate().map(line).collect();
    fs::write(&source, text)?;

    let errors = compile(&source, &uses, cargo_in(release))?;
    ensure!(
        errors.is_empty(),
        "this chore is at fault: the release itself refuses {}:\n{}",
        source.display(),
        errors.join("\n")
    );
    let errors = compile(&source, &uses, workspace::cargo())?;
    ensure!(
        errors.is_empty(),
        "code that was written for {RELEASE} no longer compiles ({}):\n{}",
        source.display(),
        errors.join("\n")
    );
    println!("{} uses of the released crates still compile", uses.len());
    Ok(())
}

fn document(release: &Path) -> Result<Vec<rustdoc_types::Crate>> {
    let mut cargo = cargo_in(release);
    // rustdoc's JSON is unstable. In Cargo's environment this variable would change how dependencies
    // are built.
    let rustdoc = release.join("rustdoc-json");
    let line = "env RUSTC_BOOTSTRAP=1 rustdoc -Zunstable-options --output-format=json \"$@\"";
    write_script(&rustdoc, line)?;
    cargo.env("RUSTDOC", rustdoc);
    output_of(on_libraries(&mut cargo, "doc").arg("--no-deps"))?;
    let read = |package: &&str| {
        let name = package.replace('-', "_");
        let path = release.join(format!("target/doc/{name}.json"));
        let text = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        serde_json::from_slice(&text).with_context(|| {
            format!(
                "{} is not in rustdoc's format {}; update the crate rustdoc-types",
                path.display(),
                rustdoc_types::FORMAT_VERSION
            )
        })
    };
    PACKAGES.iter().map(read).collect()
}

fn messages(text: &str) -> impl Iterator<Item = Value> {
    text.lines().filter_map(|it| serde_json::from_str(it).ok())
}

/// The errors in `source`, against the libraries of the workspace in which `cargo` runs.
fn compile(source: &Path, uses: &[Use], mut cargo: Command) -> Result<Vec<String>> {
    on_libraries(&mut cargo, "check").arg("--message-format=json-render-diagnostics");
    let built = output_of(&mut cargo)?;
    let library = |message: Value| {
        // What build scripts and macros use is compiled in full, and comes first in this list.
        let file = message["filenames"][0].as_str()?;
        let name = message["target"]["name"].as_str()?;
        (file.ends_with(".rmeta")).then(|| (name.to_owned(), PathBuf::from(file)))
    };
    let libraries: BTreeMap<_, _> = messages(&built).filter_map(library).collect();
    let folder = libraries.values().find_map(|file| file.parent());
    let folder = folder.context("Cargo checked no library")?;

    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "--crate-type=lib", "--emit=metadata"]);
    rustc.args(["--cap-lints=allow", "--error-format=json"]);
    rustc.arg(format!("-Ldependency={}", folder.display()));
    for (name, file) in &libraries {
        rustc.arg(format!("--extern={name}={}", file.display()));
    }
    rustc.arg(source).arg("-o");
    let output = rustc.arg(source.with_extension("rmeta")).output();
    let output = output.context("cannot start rustc")?;
    let complaints = String::from_utf8_lossy(&output.stderr);
    let describe = |error: Value| {
        let mut spans = error["spans"].as_array()?.iter();
        let span = spans.find(|span| span["is_primary"] == true)?;
        let line = span["line_start"].as_u64()? as usize;
        let item = &uses.get(line - 1)?.item;
        let label = span["label"].as_str().unwrap_or_default();
        let message = error["message"].as_str()?;
        Some(format!("  line {line}, {item}: {message}; {label}"))
    };
    let errors: Vec<_> = messages(&complaints).filter_map(describe).collect();
    if errors.is_empty() && !output.status.success() {
        bail!("rustc failed:\n{complaints}");
    }
    Ok(errors)
}

/// Runs the tests of what was released, on programs that the release's `commands` build.
fn check_programs(commands: &Path) -> Result<()> {
    ensure!(
        commands.join("racewarden").is_file(),
        "{} has no `racewarden`",
        commands.display()
    );
    let mut cargo = workspace::cargo();
    cargo.args(["test", "--package=racewarden-tests", "--test=released"]);
    cargo.env("RACEWARDEN_TEST_BUILDER_DIR", commands);
    let status = cargo.status().context("cannot start Cargo")?;
    ensure!(
        status.success(),
        "a program that {RELEASE} built no longer works"
    );
    Ok(())
}
