//! `cargo xtask dist`: an archive that works wherever it is unpacked.
//!
//! The runtime's files and every flag come from the command that goes in the archive, so the
//! pkg-config and CMake files cannot drift from the wrappers.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::output_of;
use crate::workspace::{self, root};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const COMMANDS: [&str; 4] = [
    "racewarden",
    "racewarden-cc",
    "racewarden-cxx",
    "cargo-racewarden",
];
const DOCUMENTS: [&str; 4] = ["README.md", "LICENSE-APACHE", "LICENSE-MIT", "docs"];

/// Stands for the unpacked folder in flags.
const PREFIX: &str = "@PREFIX@";

#[derive(clap::Args, Clone, Copy)]
#[group(id = "build")]
pub struct Options {
    /// Build the commands without optimisation, which is quicker. The runtime is the same
    #[arg(long)]
    pub debug: bool,
}

/// The flags for one family of compilers.
struct Flags {
    compile: Vec<String>,
    link: Vec<String>,
}

pub fn run(options: Options) -> Result<()> {
    println!("{}", build(options)?.display());
    Ok(())
}

/// The name of the archive, without its extension, and of the folder in it.
pub fn name() -> String {
    format!("racewarden-{VERSION}-x86_64-linux-gnu")
}

/// Gives the path of the archive.
pub fn build(options: Options) -> Result<PathBuf> {
    let built = workspace::build_commands(if options.debug { "dev" } else { "release" })?;
    let output = workspace::output_folder("dist")?;
    let tree = output.join(name());
    if tree.exists() {
        fs::remove_dir_all(&tree)?;
    }
    for command in COMMANDS {
        let path = tree.join("bin").join(command);
        copy(&built.with_file_name(command), &path)?;
        output_of(Command::new("strip").arg("--strip-debug").arg(path))?;
    }
    symlink("racewarden-cxx", tree.join("bin/racewarden-c++"))?;
    copy(&root().join("include"), &tree.join("include"))?;
    for document in DOCUMENTS {
        let folder = tree.join("share/doc/racewarden");
        copy(&root().join(document), &folder.join(document))?;
    }
    let (gcc, clang) = (flags(&tree, "gcc")?, flags(&tree, "clang")?);
    write_pkg_config(&tree, "racewarden", "gcc", &gcc)?;
    write_pkg_config(&tree, "racewarden-clang", "clang", &clang)?;
    write_cmake(&tree, &gcc, &clang)?;

    let archive = output.join(name() + ".tar.gz");
    output_of(
        Command::new("tar")
            .args(["--sort=name", "--owner=0", "--group=0", "--numeric-owner"])
            .args(["--mode=u+rw,go+rX,go-w", "-czf"])
            .arg(&archive)
            .arg(name())
            .current_dir(&output),
    )?;
    Ok(archive)
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    if from.is_dir() {
        let copy_entry = |name: std::ffi::OsString| copy(&from.join(&name), &to.join(&name));
        return (from.read_dir()?).try_for_each(|entry| copy_entry(entry?.file_name()));
    }
    fs::create_dir_all(to.with_file_name(""))?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(())
}

/// Asks the command in `tree` for its flags, and moves the files that they name into `tree`.
fn flags(tree: &Path, family: &str) -> Result<Flags> {
    // Its path has no character that the command would have to escape.
    let cache = tempfile::TempDir::with_prefix_in("racewarden-dist-", "/tmp")?;
    let folder = cache.path().to_string_lossy();
    let relocate = |flag: &str| -> Result<String> {
        let Some(start) = flag.find(&*folder) else {
            return Ok(flag.into());
        };
        let (option, file) = (&flag[..start], Path::new(&flag[start..]));
        let name = file.file_name().unwrap_or_default().display();
        let place = match file.extension().is_some_and(|it| it == "a") {
            true => format!("lib/{name}"),
            false => format!("lib/racewarden/{name}"),
        };
        copy(file, &tree.join(&place))?;
        Ok(format!("{option}{PREFIX}/{place}"))
    };
    let of_step = |step: &str| -> Result<Vec<String>> {
        let line = output_of(
            Command::new(tree.join("bin/racewarden"))
                .args(["flags", step, "--for", family])
                .env("RACEWARDEN_CACHE_DIR", cache.path()),
        )?;
        line.split_whitespace().map(relocate).collect()
    };
    Ok(Flags {
        compile: of_step("compile")?,
        link: of_step("link")?,
    })
}

fn fill_in(tree: &Path, path: &str, template: &str, values: &[(&str, &str)]) -> Result<()> {
    let replace = |text: String, (name, value): &(&str, &str)| text.replace(name, value);
    let text = (values.iter()).fold(template.replace("@VERSION@", VERSION), replace);
    let path = tree.join(path);
    fs::create_dir_all(path.with_file_name(""))?;
    fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))
}

fn write_pkg_config(tree: &Path, package: &str, compiler: &str, flags: &Flags) -> Result<()> {
    // pkgconf does not escape the spaces of a path in a run of `-Wl` options, so `-L` parts them.
    let link = flags.link.iter().map(|flag| match flag {
        _ if flag.ends_with(".a") => "-lracewarden".into(),
        _ if flag.starts_with("-Wl,--dynamic-list") => format!("-L{PREFIX}/lib {flag}"),
        _ => flag.clone(),
    });
    let values = [
        ("@COMPILER@", compiler),
        ("@COMPILE@", &flags.compile.join(" ")),
        ("@LINK@", &link.collect::<Vec<_>>().join(" ")),
        (PREFIX, "${prefix}"),
    ];
    let path = format!("lib/pkgconfig/{package}.pc");
    fill_in(tree, &path, include_str!("racewarden.pc.in"), &values)
}

fn write_cmake(tree: &Path, gcc: &Flags, clang: &Flags) -> Result<()> {
    let list = |flags: &[&str]| flags.join(";").replace(',', "$<COMMA>");
    let all = |flags: &[String]| list(&flags.iter().map(String::as_str).collect::<Vec<_>>());
    // clang needs only what links the runtime. Libraries must come after the objects.
    let (mut options, mut libraries) = (Vec::new(), Vec::new());
    for flag in &clang.link {
        match flag.ends_with(".a") || flag.starts_with("-l") {
            true => libraries.push(flag.trim_start_matches("-Wl,")),
            false => options.push(flag.as_str()),
        }
    }
    let only_gcc = gcc.link.iter().filter(|flag| !clang.link.contains(flag));
    let values = [
        ("@GCC_COMPILE@", &*all(&gcc.compile)),
        ("@CLANG_COMPILE@", &all(&clang.compile)),
        ("@GCC_LINK@", &all(&only_gcc.cloned().collect::<Vec<_>>())),
        ("@RUNTIME_OPTIONS@", &list(&options)),
        ("@RUNTIME_LIBRARIES@", &list(&libraries)),
        (PREFIX, "${_racewarden_prefix}"),
    ];
    for (name, template) in [
        ("Config", include_str!("RacewardenConfig.cmake.in")),
        (
            "ConfigVersion",
            include_str!("RacewardenConfigVersion.cmake.in"),
        ),
    ] {
        let path = format!("lib/cmake/Racewarden/Racewarden{name}.cmake");
        fill_in(tree, &path, template, &values)?;
    }
    Ok(())
}
