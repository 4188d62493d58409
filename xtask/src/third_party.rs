//! zstd, SQLite and the other crates pinned in `xtask/sources`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::compile::{Unit, files_in};
use crate::process::output_of;
use crate::workspace;

/// A C library that programs are built with.
#[derive(Clone, Copy, PartialEq)]
pub enum Library {
    /// The multi-threaded compressor of zstd.
    Zstd,
    /// The SQLite amalgamation in its default configuration.
    Sqlite,
}

/// Level 3 never reaches these strategies, and they take most of the library's compile time.
const UNUSED_ZSTD_STRATEGIES: [&str; 6] =
    ["GREEDY", "LAZY", "LAZY2", "BTLAZY2", "BTOPT", "BTULTRA"];

/// A downloaded crate.
#[derive(Deserialize)]
pub struct Package {
    pub name: String,
    pub version: String,
    pub manifest_path: PathBuf,
}

impl Library {
    /// Everything to compile for a program made of `main` and this library.
    pub fn units_with(self, main: PathBuf) -> Result<Vec<Unit>> {
        let manifest = self.package()?.manifest_path;
        let (folder, mut sources, mut flags) = match self {
            Self::Zstd => {
                let folder = manifest.with_file_name("zstd").join("lib");
                let mut sources = files_in(&folder.join("common"), "c")?;
                sources.extend(files_in(&folder.join("compress"), "c")?);
                let mut flags = vec!["-DZSTD_MULTITHREAD".to_owned()];
                flags.extend(
                    UNUSED_ZSTD_STRATEGIES
                        .map(|name| format!("-DZSTD_EXCLUDE_{name}_BLOCK_COMPRESSOR")),
                );
                (folder, sources, flags)
            }
            Self::Sqlite => {
                let folder = manifest.with_file_name("sqlite3");
                let sources = vec![folder.join("sqlite3.c")];
                (folder, sources, Vec::new())
            }
        };
        flags.push(format!("-I{}", folder.display()));
        sources.push(main);
        let unit = |source| Unit {
            source,
            flags: flags.clone(),
        };
        Ok(sources.into_iter().map(unit).collect())
    }

    /// The name and version of the crate that carries the sources.
    pub fn origin(self) -> Result<String> {
        let Package { name, version, .. } = self.package()?;
        Ok(format!("{name} {version}"))
    }

    fn package(self) -> Result<Package> {
        Package::pinned(match self {
            Self::Zstd => "zstd-sys",
            Self::Sqlite => "libsqlite3-sys",
        })
    }
}

impl Package {
    /// Has Cargo download the crate if need be.
    pub fn pinned(name: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Metadata {
            packages: Vec<Package>,
        }

        let metadata = output_of(workspace::cargo().args([
            "metadata",
            "--locked",
            "--format-version=1",
            "--manifest-path=xtask/sources/Cargo.toml",
        ]))?;
        serde_json::from_str::<Metadata>(&metadata)?
            .packages
            .into_iter()
            .find(|package| package.name == name)
            .with_context(|| format!("xtask/sources does not depend on {name}"))
    }
}
