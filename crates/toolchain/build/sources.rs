//! Finds the workspace that the runtime is built in.
//!
//! `sources` mirrors the part of the workspace that the runtime is made from, with symbolic links.
//! `cargo package` puts the files in their place, so the packaged crate carries that part, with its
//! lock file and its profile. The manifests end in `.in`, as Cargo leaves other packages out.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

const MANIFEST: &str = "Cargo.toml.in";
/// The crates that lie in the runtime's own folder.
const LAYERS: [&str; 4] = ["sys", "store", "detect", "services"];

/// The checkout, or else a workspace that is laid out in `out`.
pub fn workspace(out: &Path) -> Result<PathBuf> {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("sources");
    println!("cargo::rerun-if-changed={}", sources.display());
    check_dependencies(&sources, &sources.join("runtime"))?;
    if sources.join(MANIFEST).is_symlink() {
        let manifest = sources.join(MANIFEST).canonicalize()?;
        return Ok(manifest.with_file_name(""));
    }
    let workspace = out.join("workspace");
    if workspace.exists() {
        fs::remove_dir_all(&workspace)?;
    }
    copy(&sources, &workspace).with_context(|| format!("cannot copy {}", sources.display()))?;
    let manifest = fs::read_to_string(sources.join(MANIFEST))?;
    let lines = manifest.lines().map(|line| match line.split_once(" = ") {
        Some(("members", _)) => r#"members = ["runtime"]"#,
        Some(("default-members", _)) => "",
        _ => line,
    });
    fs::write(
        workspace.join("Cargo.toml"),
        lines.collect::<Vec<_>>().join("\n"),
    )?;
    Ok(workspace)
}

/// A crate that is not mirrored would be missing from the package, and go unwatched here.
fn check_dependencies(sources: &Path, package: &Path) -> Result<()> {
    let path = package.join(MANIFEST);
    let manifest =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let ours = |line: &'_ str| {
        let name = line.strip_prefix("racewarden-")?;
        Some(name.split(['.', ' ']).next()?.to_owned())
    };
    for name in manifest.lines().filter_map(ours) {
        let parent = if LAYERS.contains(&&*name) {
            "runtime"
        } else {
            "crates"
        };
        let folder = sources.join(parent).join(&name);
        ensure!(
            folder.exists(),
            "the runtime needs {parent}/{name}. Make the folder {}, and in it run\n  \
             ln -s ../../../../../{parent}/{name}/src src\n  \
             ln -s ../../../../../{parent}/{name}/Cargo.toml {MANIFEST}",
            folder.display()
        );
        if folder != package {
            check_dependencies(sources, &folder)?;
        }
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> std::io::Result<()> {
    if !from.is_dir() {
        return fs::write(to, fs::read(from)?);
    }
    fs::create_dir(to)?;
    for entry in from.read_dir()? {
        let name = entry?.file_name();
        let text = name.to_string_lossy();
        let true_name = text.strip_suffix(".in").unwrap_or(&text);
        copy(&from.join(&name), &to.join(true_name))?;
    }
    Ok(())
}
