//! The user's choice of the programs that the shims stand in for.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail};
use cargo_config2::Config;

use super::Args;
use crate::cc::Language;
use crate::rust::TARGET;

/// What Cargo and the `cc` crate would run.
pub struct Settings {
    pub rustc: PathBuf,
    pub rustc_wrapper: Option<PathBuf>,
    pub rustdoc: PathBuf,
    /// The C and C++ compilers, where they are not the default.
    pub compilers: Vec<(Language, OsString)>,
}

impl Settings {
    /// Reads the environment, `--config` and Cargo's configuration files. Refuses another target.
    pub fn load(args: &Args) -> Result<Self> {
        let config = Config::load().context("cannot read Cargo's configuration")?;
        ensure_target(args, &config)?;
        let overrides = args.values("--config").into_iter().map(Override::read);
        let overrides = overrides.collect::<Result<Vec<_>>>()?;
        let program = |variable: &str, key: &str, configured: &Option<PathBuf>| {
            (env::var_os(variable).map(PathBuf::from))
                .or_else(|| overrides.iter().rev().find_map(|it| it.program(key)))
                .or_else(|| configured.clone())
                .filter(|path| !path.as_os_str().is_empty())
                .map(|path| anchored(path, config.current_dir()))
        };
        let build = &config.build;
        let chosen = |language| Some((language, compiler(language, &config)?));
        Ok(Self {
            rustc: program("RUSTC", "rustc", &build.rustc).unwrap_or_else(|| "rustc".into()),
            rustc_wrapper: program("RUSTC_WRAPPER", "rustc-wrapper", &build.rustc_wrapper),
            rustdoc: program("RUSTDOC", "rustdoc", &build.rustdoc)
                .unwrap_or_else(|| "rustdoc".into()),
            compilers: [Language::C, Language::Cxx]
                .into_iter()
                .filter_map(chosen)
                .collect(),
        })
    }
}

fn ensure_target(args: &Args, config: &Config) -> Result<()> {
    let given = args.values("--target");
    let given = given.iter().map(|target| target.to_string_lossy());
    let targets = config.build_target_for_cli(given)?;
    let is_other = |target: &&String| ![TARGET, "host-tuple"].contains(&target.as_str());
    if let Some(target) = targets.iter().find(is_other) {
        bail!("cannot check the target `{target}`; only `--target {TARGET}` is supported");
    }
    Ok(())
}

/// The variables in which the `cc` crate looks for a compiler, in its order.
pub fn compiler_variables(language: Language) -> [String; 4] {
    let name = match language {
        Language::C => "CC",
        Language::Cxx => "CXX",
    };
    [
        format!("{name}_{TARGET}"),
        format!("{name}_{}", TARGET.replace('-', "_")),
        format!("HOST_{name}"),
        name.to_owned(),
    ]
}

fn compiler(language: Language, config: &Config) -> Option<OsString> {
    let value = |name: &str| {
        let configured = config.env.get(name);
        let forced = configured.filter(|it| it.force).map(|it| it.value.clone());
        (forced.or_else(|| env::var_os(name)))
            .or_else(|| Some(configured?.value.clone()))
            .filter(|value| !value.is_empty())
    };
    value(language.variable())
        .or_else(|| compiler_variables(language).iter().find_map(|it| value(it)))
}

/// A program's path as Cargo takes it: a bare name is looked up, and any other lies below `base`.
fn anchored(path: PathBuf, base: &Path) -> PathBuf {
    match path.as_os_str().as_encoded_bytes().contains(&b'/') {
        true => base.join(path),
        false => path,
    }
}

/// One `--config`: a `KEY=VALUE`, or a file.
struct Override {
    table: toml::Table,
    /// What its paths are relative to, if not the current folder.
    base: PathBuf,
}

impl Override {
    fn read(value: &OsStr) -> Result<Self> {
        let context = || format!("cannot read `--config {}`", value.display());
        let (text, base) = if Path::new(value).is_file() {
            let file = std::path::absolute(value)?;
            let base = file.ancestors().nth(2).unwrap_or(Path::new("/"));
            (
                fs::read_to_string(&file).with_context(context)?,
                base.into(),
            )
        } else {
            (value.to_string_lossy().into_owned(), PathBuf::new())
        };
        let table = toml::from_str(&text).with_context(context)?;
        Ok(Self { table, base })
    }

    fn program(&self, key: &str) -> Option<PathBuf> {
        let path = self.table.get("build")?.get(key)?.as_str()?;
        Some(anchored(path.into(), &self.base))
    }
}
