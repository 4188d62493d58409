//! An installed Rust toolchain.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::TARGET;

/// A compiler's version and files.
#[derive(Clone, Debug)]
pub struct Toolchain {
    /// As in `1.95.0` or `1.97.0-nightly`.
    pub release: String,
    /// Where its standard library comes from.
    pub sysroot: PathBuf,
    /// Its own sysroot, which has its linker even if the user names another.
    home: PathBuf,
    /// The major version of its LLVM.
    pub(super) llvm: u32,
}

impl Toolchain {
    /// Asks the compiler that the words of `compiler` run. `sysroot` replaces its own.
    pub fn ask(compiler: &[OsString], sysroot: Option<&Path>) -> Result<Self> {
        let version = answer(compiler, "-vV")?;
        let field = |name: &str| {
            let mut lines = version.lines();
            let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
            value.with_context(|| format!("`{} -vV` gives no {name}", compiler[0].display()))
        };
        let host = field("host")?;
        ensure!(
            host == TARGET,
            "the Rust toolchain is for `{host}`; only {TARGET} is supported"
        );
        let home = PathBuf::from(answer(compiler, "--print=sysroot")?.trim_end());
        let llvm = field("LLVM version")?.split('.').next().unwrap_or_default();
        Ok(Self {
            llvm: (llvm.parse()).with_context(|| format!("`{llvm}` is no version of LLVM"))?,
            release: field("release")?.to_owned(),
            sysroot: std::path::absolute(sysroot.unwrap_or(&home))?,
            home,
        })
    }

    /// Whether it is older than Rust 1.`minor`.
    pub(super) fn is_before(&self, minor: u32) -> bool {
        let own = self.release.strip_prefix("1.");
        let own = own.and_then(|rest| rest.split('.').next()?.parse::<u32>().ok());
        own.is_some_and(|own| own < minor)
    }

    /// The folder of the standard library's files.
    pub fn libraries(&self) -> PathBuf {
        target_folder(&self.sysroot).join("lib")
    }

    /// The folder of the tools that rustc links with.
    pub fn tools(&self) -> PathBuf {
        target_folder(&self.home).join("bin")
    }

    /// The linker that comes with it, which has its LLVM.
    pub(super) fn linker(&self) -> PathBuf {
        self.tools().join("rust-lld")
    }
}

/// The part of a sysroot that is for the target.
pub fn target_folder(sysroot: &Path) -> PathBuf {
    sysroot.join("lib/rustlib").join(TARGET)
}

fn answer(compiler: &[OsString], question: &str) -> Result<String> {
    let name = compiler[0].display();
    let output = Command::new(&compiler[0])
        .args(&compiler[1..])
        .arg(question)
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run the Rust compiler `{name}`"))?;
    ensure!(
        output.status.success(),
        "`{name} {question}` failed: {}",
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
