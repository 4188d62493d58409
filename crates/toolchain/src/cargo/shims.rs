//! The programs that Cargo and build scripts run in place of the compilers. Each is a link to
//! `cargo-racewarden`, which tells from its name which one it is.

use std::ffi::{OsStr, OsString};
use std::fs::{self, OpenOptions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, process};

use anyhow::{Context, Result};

use super::settings::{Settings, compiler_variables};
use crate::cc::{self, Language};
use crate::job::Job;
use crate::runtime;
use crate::rust::{self, Invocation, RECIPE, TARGET, Toolchain};

/// The folder in which Cargo compiles for the target. All else that it builds runs during the build.
const OBJECTS: &str = "RACEWARDEN_CARGO_OBJECTS";
const SYSROOT: &str = "RACEWARDEN_CARGO_SYSROOT";
const USERS_RUSTC: &str = "RACEWARDEN_CARGO_RUSTC";
const USERS_WRAPPER: &str = "RACEWARDEN_CARGO_RUSTC_WRAPPER";
const USERS_RUSTDOC: &str = "RACEWARDEN_CARGO_RUSTDOC";

/// Cargo does not see the flags that a wrapper adds. So each crate is said to depend on the first of
/// these variables, and each program on the second too, which makes Cargo rebuild what is stale.
const RECIPE_KEY: &str = "RACEWARDEN_CARGO_RECIPE";
const RUNTIME_KEY: &str = "RACEWARDEN_CARGO_RUNTIME";

/// One of the programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shim {
    /// Cargo's `RUSTC_WRAPPER`.
    Rustc,
    /// Cargo's `RUSTDOC`, which compiles doctests without the wrapper.
    Rustdoc,
    /// A compiler for the `cc` crate.
    Compiler(Language),
}

const ALL: [(Shim, &str); 4] = [
    (Shim::Rustc, "racewarden-rustc-wrapper"),
    (Shim::Rustdoc, "racewarden-rustdoc"),
    (Shim::Compiler(Language::C), "racewarden-target-cc"),
    (Shim::Compiler(Language::Cxx), "racewarden-target-c++"),
];

/// Makes the links in `folder`, and gives the environment in which Cargo uses them.
pub(super) fn install(
    folder: &Path,
    sysroot: &Path,
    settings: &Settings,
) -> Result<Vec<(OsString, OsString)>> {
    let mut environment = Vec::new();
    let mut set = |name: &str, value: &OsStr| environment.push((name.into(), value.to_owned()));
    set(OBJECTS, folder.join(TARGET).as_ref());
    set(SYSROOT, sysroot.as_ref());
    set(USERS_RUSTC, settings.rustc.as_ref());
    set(USERS_RUSTDOC, settings.rustdoc.as_ref());
    let wrapper = settings.rustc_wrapper.clone().unwrap_or_default();
    set(USERS_WRAPPER, wrapper.as_ref());
    set(RECIPE_KEY, RECIPE.to_string().as_ref());
    set(RUNTIME_KEY, runtime::HASH.as_ref());

    // The `cc` crate compiles again when its compiler's path changes, so that stands for the choice.
    let mut choice = DefaultHasher::new();
    RECIPE.hash(&mut choice);
    for (language, compiler) in &settings.compilers {
        (language.variable(), compiler).hash(&mut choice);
        set(language.variable(), compiler);
    }
    let links = folder.join(format!("shims/{:016x}", choice.finish()));
    let this = env::current_exe().context("cannot find this executable")?;
    for (shim, name) in ALL {
        let link = links.join(name);
        ensure_link(&link, &this).with_context(|| format!("cannot make {}", link.display()))?;
        match shim {
            Shim::Rustc => set("RUSTC_WRAPPER", link.as_ref()),
            Shim::Rustdoc => set("RUSTDOC", link.as_ref()),
            // Some shells drop the first spelling, which has hyphens.
            Shim::Compiler(language) => {
                for variable in &compiler_variables(language)[..2] {
                    set(variable, link.as_ref());
                }
            }
        }
    }
    Ok(environment)
}

/// The link appears by a rename, so a build that is running never misses it.
fn ensure_link(link: &Path, target: &Path) -> io::Result<()> {
    if fs::read_link(link).is_ok_and(|found| found == target) {
        return Ok(());
    }
    fs::create_dir_all(link.with_file_name(""))?;
    let draft = link.with_extension(process::id().to_string());
    let _ = fs::remove_file(&draft);
    std::os::unix::fs::symlink(target, &draft)?;
    fs::rename(draft, link)
}

impl Shim {
    /// The shim that a process started as `program` is, if any.
    pub fn named(program: &OsStr) -> Option<Self> {
        let name = Path::new(program).file_name()?;
        ALL.iter().find(|it| name == it.1).map(|it| it.0)
    }

    /// Runs the real program, and becomes it unless there is more to do after it.
    pub fn run(self, args: Vec<OsString>) -> Result<ExitStatus> {
        match self {
            Self::Rustc => rustc(args),
            Self::Rustdoc => rustdoc(args),
            Self::Compiler(language) => {
                let folder = env::var_os("OUT_DIR").map(PathBuf::from);
                // A makefile that has lost the environment still compiles for the target.
                match folder.is_none_or(|it| is_for_target(&it)) {
                    true => cc::job(language, args, &mut |_| {})?.run("the compiler"),
                    false => become_(cc::plain_command(language, args)?),
                }
            }
        }
    }
}

fn variable(name: &str) -> Result<OsString> {
    env::var_os(name).with_context(|| format!("{name} is not set; run `cargo racewarden`"))
}

fn is_for_target(folder: &Path) -> bool {
    env::var_os(OBJECTS).is_some_and(|objects| folder.starts_with(objects))
}

fn instrumented(invocation: Invocation) -> Result<Vec<OsString>> {
    let sysroot = match &invocation.sysroot {
        None => variable(SYSROOT)?.into(),
        Some(users) => {
            rust::instrumented_sysroot(&Toolchain::ask(&[variable(USERS_RUSTC)?], Some(users))?)?
        }
    };
    rust::instrumented_args(invocation, &sysroot)
}

/// `line` begins with the compiler.
fn rustc(line: Vec<OsString>) -> Result<ExitStatus> {
    let wrapper = env::var_os(USERS_WRAPPER).filter(|wrapper| {
        // Under a second `cargo racewarden`, started by a test, the user's wrapper is this one.
        !wrapper.is_empty() && Shim::named(wrapper).is_none()
    });
    let mut words = wrapper.into_iter().chain(line);
    let mut command = Command::new(words.next().context("no compiler to run")?);
    let args: Vec<_> = words.collect();
    let invocation = Invocation::parse(args.clone())?;
    // A test may start a Cargo of its own, with another target folder.
    let is_ours = invocation.out_dir.as_deref().is_some_and(is_for_target);
    if !(is_ours && invocation.target.is_some() && invocation.is_for_checking()) {
        command.args(&args).args(rust::expect_checked(&args));
        if invocation.prints_cfg && invocation.target.is_some() {
            command.args(rust::CRATE_SWITCHES).arg(rust::CHECKED);
        }
        return become_(command);
    }
    let dependency_file = invocation.dependency_file();
    let keys = [RECIPE_KEY, RUNTIME_KEY];
    let keys = &keys[..if invocation.links_executable() { 2 } else { 1 }];
    let library = invocation.c_library();
    command.args(instrumented(invocation)?);
    let status = Job { command, library }.wait("the Rust compiler")?;
    if let Some(path) = dependency_file.filter(|path| status.success() && path.exists()) {
        add_dependencies(&path, keys)
            .with_context(|| format!("cannot add to {}", path.display()))?;
    }
    Ok(status)
}

/// Adds the lines that rustc writes for a crate that reads `variables` with `env!`.
fn add_dependencies(path: &Path, variables: &[&str]) -> Result<()> {
    let mut file = OpenOptions::new().append(true).open(path)?;
    for name in variables {
        writeln!(file, "# env-dep:{name}={}", variable(name)?.display())?;
    }
    Ok(())
}

fn rustdoc(args: Vec<OsString>) -> Result<ExitStatus> {
    let users = variable(USERS_RUSTDOC)?;
    let is_shim = Shim::named(&users).is_some();
    let mut command = Command::new(if is_shim { "rustdoc".into() } else { users });
    let invocation = Invocation::parse(args.clone())?;
    match invocation.is_test && invocation.target.is_some() {
        true => command.args(instrumented(invocation)?),
        false => command.args(args),
    };
    become_(command)
}

fn become_(mut command: Command) -> Result<ExitStatus> {
    Err(command.exec()).with_context(|| cannot_run(&command))
}

fn cannot_run(command: &Command) -> String {
    format!("cannot run `{}`", command.get_program().display())
}
