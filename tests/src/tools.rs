//! The programs that the tests run: Racewarden's commands, compilers and build systems.

use std::env;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use crate::{Run, Running};

/// Names a folder of installed commands to test, in place of the checkout's.
const BIN_VARIABLE: &str = "RACEWARDEN_TEST_BIN_DIR";

/// The root of the checkout whose Cargo runs the tests, which a copied target folder does not know.
pub fn repository() -> &'static Path {
    static PACKAGE: LazyLock<PathBuf> = LazyLock::new(|| {
        let running = env::var_os("CARGO_MANIFEST_DIR");
        running.map_or(env!("CARGO_MANIFEST_DIR").into(), PathBuf::from)
    });
    PACKAGE.parent().unwrap()
}

/// The folder with `racewarden` in it.
pub fn bin_folder() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = match env::var_os(BIN_VARIABLE) {
            Some(folder) => std::path::absolute(folder).unwrap(),
            None => build_commands(),
        };
        // The first command to run makes the name `racewarden-c++`.
        Command::new(folder.join("racewarden"))
            .arg("--version")
            .run()
            .ok();
        folder
    });
    &FOLDER
}

/// Cargo does not build one package's executables for the tests of another, so this asks it to.
fn build_commands() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(repository());
    cargo.args([
        "build",
        "--package",
        "racewarden",
        "--message-format=json-render-diagnostics",
    ]);
    cargo.args((!cfg!(debug_assertions)).then_some("--release"));
    let built = Running::start(&mut cargo, "")
        .finish_within(Duration::from_secs(1800))
        .ok();
    let executable = built.stdout.lines().find_map(|line| {
        let message: serde_json::Value = serde_json::from_str(line).ok()?;
        message["executable"].as_str().map(PathBuf::from)
    });
    executable
        .expect("cargo built no executable")
        .parent()
        .unwrap()
        .into()
}

fn is_installed(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path).any(|folder| folder.join(program).is_file())
}

/// Whether an optional program is installed. If it is not, this says that the test is skipped, or
/// fails the test when `CI` is `true`.
pub fn is_usable(program: &str) -> bool {
    is_installed(program) || skip_for_lack_of(program)
}

/// The same for a package that has no program, but has `file`.
pub fn has_package(name: &str, file: &str) -> bool {
    Path::new(file).exists() || skip_for_lack_of(name)
}

/// The same for a Python module. It gives an interpreter that has it: the first on the `PATH` need
/// not see the system's packages.
pub fn is_usable_python_module(module: &str) -> Option<&'static str> {
    let import = format!("import {module}");
    let has_it = |python: &&str| {
        let tried = Command::new(python).args(["-c", &import]).output();
        tried.is_ok_and(|it| it.status.success())
    };
    let found = ["/usr/bin/python3", "python3"].into_iter().find(has_it);
    if found.is_none() {
        skip_for_lack_of(module);
    }
    found
}

/// The compiler's flags for some libraries, to go after the source. If one is not installed, this says
/// that the test is skipped, or fails the test when `CI` is `true`.
///
/// Each of the words in `needs` is a package of pkg-config's, `-lNAME` for a library, or `<FILE>` for
/// a header.
pub fn library_flags(needs: &str) -> Option<Vec<String>> {
    let answer = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).output().ok()?;
        (output.status.success()).then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let flags_of = |need: &str| {
        if let Some(name) = need.strip_prefix("-l") {
            let path = answer("gcc", &[&format!("-print-file-name=lib{name}.so")])?;
            path.starts_with('/').then(|| need.to_owned())
        } else if let Some(header) = need.strip_prefix('<') {
            let path = Path::new("/usr/include").join(header.trim_end_matches('>'));
            path.exists().then(String::new)
        } else {
            answer("pkg-config", &["--cflags", "--libs", need])
        }
    };
    let mut flags = Vec::new();
    for need in needs.split_whitespace() {
        let Some(words) = flags_of(need) else {
            skip_for_lack_of(need);
            return None;
        };
        flags.extend(words.split_whitespace().map(String::from));
    }
    Some(flags)
}

/// Whether the processor has AVX2. If not, this says that the test is skipped.
pub fn has_avx2() -> bool {
    is_x86_feature_detected!("avx2") || skip_for_lack_of("AVX2")
}

fn skip_for_lack_of(program: &str) -> bool {
    assert!(
        env::var("CI").as_deref() != Ok("true"),
        "{program} is not installed, and CI=true"
    );
    // Unlike `eprintln!`, this is shown for a test that passes.
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    let notice = format!("{test}: skipped what needs {program}, which is not installed\n");
    io::stderr().write_all(notice.as_bytes()).unwrap();
    false
}

/// A C compiler and its C++ twin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compiler {
    /// `gcc` or `clang`.
    pub family: &'static str,
    /// The C compiler's command.
    pub cc: &'static str,
    /// The C++ compiler's command.
    pub cxx: &'static str,
}

impl Compiler {
    /// gcc, which the tests require.
    pub const GCC: Self = Self {
        family: "gcc",
        cc: "gcc",
        cxx: "g++",
    };

    /// clang 22, or else the default clang. It may not be installed.
    pub fn clang() -> Self {
        let (cc, cxx) = match is_installed("clang-22") {
            true => ("clang-22", "clang++-22"),
            false => ("clang", "clang++"),
        };
        Self {
            family: "clang",
            cc,
            cxx,
        }
    }
}

/// gcc, and clang if it [`is_usable`].
pub fn compilers() -> Vec<Compiler> {
    let clang = Some(Compiler::clang()).filter(|clang| is_usable(clang.cc));
    [Compiler::GCC].into_iter().chain(clang).collect()
}
