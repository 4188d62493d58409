//! Finding the real compiler, and telling gcc from clang.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::response;

/// Lists, one a line, the compilers that wrappers above this process have started. It is found
/// set when such a compiler turns out to be a script that calls the wrapper again.
const CHAIN_VARIABLE: &str = "RACEWARDEN_COMPILER_CHAIN";

/// Which compiler driver is wrapped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Language {
    /// `RACEWARDEN_CC`, or `cc`.
    C,
    /// `RACEWARDEN_CXX`, or `c++`.
    Cxx,
}

impl Language {
    /// The environment variable that chooses the compiler.
    pub fn variable(self) -> &'static str {
        match self {
            Self::C => "RACEWARDEN_CC",
            Self::Cxx => "RACEWARDEN_CXX",
        }
    }

    fn default_compiler(self) -> &'static str {
        match self {
            Self::C => "cc",
            Self::Cxx => "c++",
        }
    }
}

/// Compilers that take the same flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// GNU's.
    Gcc,
    /// LLVM's.
    Clang,
}

/// The compiler that the user chose.
pub struct Compiler {
    /// The words before the first option: a launcher such as `ccache`, if any, then the driver.
    words: Vec<OsString>,
    /// The rest of the user's setting, as in `gcc -m64`.
    options: Vec<OsString>,
    /// The driver's file, unless only the launcher knows it, as in `zig cc`.
    driver: Option<PathBuf>,
    chain: OsString,
}

impl Compiler {
    /// Reads the user's choice and looks it up on `PATH`, passing over the wrapper itself.
    pub fn find(language: Language) -> Result<Self> {
        let variable = language.variable();
        let mut words = split_setting(&env::var_os(variable).unwrap_or_default());
        let first_option = words
            .iter()
            .position(|word| word.as_bytes().starts_with(b"-"));
        let options = words.split_off(first_option.unwrap_or(words.len()));
        if words.is_empty() {
            words.push(language.default_compiler().into());
        }

        let chain = env::var_os(CHAIN_VARIABLE).unwrap_or_default();
        let search_path = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        let last = words.len() - 1;
        let found = executables_named(&words[last], &search_path);
        let driver = found
            .iter()
            .find(|path| !leads_to_wrapper(path, &chain))
            .cloned();
        let name = words[last].display();
        match &driver {
            Some(path) => words[last] = path.into(),
            None if !found.is_empty() => {
                bail!("the compiler `{name}` is Racewarden itself; set {variable} to gcc or clang")
            }
            None if last == 0 => {
                bail!(
                    "cannot find the compiler `{name}`; install it, or name another in {variable}"
                )
            }
            None => {}
        }
        Ok(Self {
            words,
            options,
            driver,
            chain,
        })
    }

    /// Options that are part of the user's setting, to be treated like the first arguments.
    pub fn options(&self) -> &[OsString] {
        &self.options
    }

    /// Whether a wrapper above this one has already rewritten the arguments.
    pub fn is_below_wrapper(&self) -> bool {
        !self.chain.is_empty()
    }

    /// The compiler's command, without [`Self::options`].
    pub fn command(&self) -> Command {
        let mut chain = self.chain.clone();
        chain.push(self.driver.as_deref().unwrap_or(Path::new(&self.words[0])));
        chain.push("\n");
        let mut command = Command::new(&self.words[0]);
        command.args(&self.words[1..]).env(CHAIN_VARIABLE, chain);
        command
    }

    /// A hash that changes with the user's choice, and when the driver's file is replaced.
    pub fn identity(&self) -> u64 {
        let file = self.driver.as_ref().and_then(|it| fs::metadata(it).ok());
        let version = file.map(|file| (file.len(), file.modified().ok()));
        let mut hasher = DefaultHasher::new();
        (&self.words, &self.options, version).hash(&mut hasher);
        hasher.finish()
    }

    /// Tells the family from the driver's file if it can, since asking takes clang 20 ms.
    pub fn family(&self) -> Result<Family> {
        match self.driver.as_deref().and_then(family_of_file) {
            Some(family) => Ok(family),
            None => self.ask_family(),
        }
    }

    fn ask_family(&self) -> Result<Family> {
        let name = self.words.join(OsStr::new(" "));
        let name = name.display();
        let output = self
            .command()
            .args(["-E", "-dM", "-x", "c", "/dev/null"])
            .stdin(Stdio::null())
            .output()
            .with_context(|| format!("cannot run the compiler `{name}`"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "the compiler `{name}` failed: {}",
            complaint.trim()
        );
        family_of_macros(&String::from_utf8_lossy(&output.stdout))
            .with_context(|| format!("the compiler `{name}` is neither gcc nor clang"))
    }
}

/// The words of a setting. The path of an existing file is one word even if it has spaces.
fn split_setting(setting: &OsStr) -> Vec<OsString> {
    if Path::new(setting).is_file() {
        vec![setting.into()]
    } else {
        response::split(setting.as_bytes())
    }
}

fn executables_named(name: &OsStr, search_path: &OsStr) -> Vec<PathBuf> {
    let mut paths = if name.as_bytes().contains(&b'/') {
        vec![PathBuf::from(name)]
    } else {
        // An empty entry means the current folder.
        env::split_paths(search_path)
            .map(|dir| Path::new(".").join(dir).join(name))
            .collect()
    };
    paths.retain(|path| {
        fs::metadata(path)
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    });
    paths
}

fn leads_to_wrapper(path: &Path, chain: &OsStr) -> bool {
    let mut started = chain.as_bytes().split(|&byte| byte == b'\n');
    started.any(|earlier| earlier == path.as_os_str().as_bytes())
        || fs::canonicalize(path).is_ok_and(|real| {
            let name = real.file_name().unwrap_or_default();
            ["racewarden", "racewarden-cc", "racewarden-cxx"]
                .iter()
                .any(|ours| name == *ours)
                || env::current_exe().is_ok_and(|this| this == real)
        })
}

/// The name at the end of the symbolic links is trusted if the file is machine code. A script
/// called `gcc` may run anything.
fn family_of_file(path: &Path) -> Option<Family> {
    let real = fs::canonicalize(path).ok()?;
    let mut magic = [0; 4];
    File::open(&real).ok()?.read_exact(&mut magic).ok()?;
    family_of_name(real.file_name()?.to_str()?).filter(|_| &magic == b"\x7fELF")
}

fn family_of_name(name: &str) -> Option<Family> {
    name.split('-').find_map(|part| match part {
        "gcc" | "g++" => Some(Family::Gcc),
        "clang" | "clang++" => Some(Family::Clang),
        _ => None,
    })
}

fn family_of_macros(macros: &str) -> Option<Family> {
    // clang defines `__GNUC__` too.
    [
        ("#define __clang__ ", Family::Clang),
        ("#define __GNUC__ ", Family::Gcc),
    ]
    .into_iter()
    .find_map(|(definition, family)| macros.contains(definition).then_some(family))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_tell_the_family_only_when_they_are_clear() {
        assert_eq!(family_of_name("x86_64-linux-gnu-g++-12"), Some(Family::Gcc));
        assert_eq!(family_of_name("clang-22"), Some(Family::Clang));
        for unclear in ["cc", "c++", "ccache", "mpicc", "colorgcc"] {
            assert_eq!(family_of_name(unclear), None);
        }
    }

    #[test]
    fn links_are_followed_and_scripts_are_not_trusted() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name| folder.path().join(name);
        fs::write(path("clang-22"), b"\x7fELF").unwrap();
        std::os::unix::fs::symlink("clang-22", path("gcc")).unwrap();
        fs::write(path("g++"), "#!/bin/sh").unwrap();
        assert_eq!(family_of_file(&path("gcc")), Some(Family::Clang));
        assert_eq!(family_of_file(&path("g++")), None);
    }

    #[test]
    fn clang_is_not_taken_for_gcc() {
        let gcc = "#define __GNUC__ 4\n";
        assert_eq!(family_of_macros(gcc), Some(Family::Gcc));
        assert_eq!(
            family_of_macros(&format!("{gcc}#define __clang__ 1\n")),
            Some(Family::Clang)
        );
        assert_eq!(family_of_macros("#define __TINYC__ 1\n"), None);
    }

    #[test]
    fn a_setting_is_a_file_or_words() {
        let file = tempfile::NamedTempFile::with_prefix("my cc").unwrap();
        assert_eq!(split_setting(file.path().as_os_str()), [file.path()]);
        assert_eq!(
            split_setting("ccache '/a b/gcc' -m64".as_ref()),
            ["ccache", "/a b/gcc", "-m64"]
        );
    }
}
