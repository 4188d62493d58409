//! What a call of rustc or rustdoc asks for.

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::TARGET;
use crate::{libtsan, vectorizer};

/// The options that are read here or whose value could be taken for an input or an option.
const OPTIONS_WITH_VALUE: [&str; 26] = [
    "-A",
    "-C",
    "-D",
    "-F",
    "-L",
    "-W",
    "-Z",
    "-l",
    "-o",
    "--cap-lints",
    "--cfg",
    "--check-cfg",
    "--codegen",
    "--crate-name",
    "--crate-type",
    "--edition",
    "--emit",
    "--error-format",
    "--explain",
    "--extern",
    "--out-dir",
    "--print",
    "--sysroot",
    "--target",
    "--test-args",
    "--test-runtool-arg",
];

/// A command line, without the compiler's name.
#[derive(Debug, Default)]
pub struct Invocation {
    /// The arguments, less `--sysroot`, which may be given only once.
    pub(super) args: Vec<OsString>,
    /// It asks a question, which the compiler answers in place of compiling.
    is_query: bool,
    crate_types: Vec<String>,
    crate_name: Option<String>,
    extra_filename: String,
    /// The value of `-o`.
    output: Option<PathBuf>,
    /// The file that is compiled.
    input: Option<PathBuf>,
    /// The kinds of output, if they are not the default.
    emits: Vec<String>,
    links_statically: bool,
    /// The option that brings in a sanitizer's own runtime.
    sanitizer: Option<String>,
    /// `--test` is given.
    pub is_test: bool,
    /// The value of `--target`.
    pub target: Option<String>,
    /// The value of `--out-dir`.
    pub out_dir: Option<PathBuf>,
    /// The value of `--sysroot`.
    pub sysroot: Option<PathBuf>,
    pub(super) has_full_debug_info: bool,
    pub(super) has_thread_pass: bool,
    pub(super) optimises: bool,
    pub(super) chooses_units: bool,
    pub(super) may_use_avx: bool,
    /// It prints the settings of `cfg`, from which Cargo chooses dependencies.
    pub(crate) prints_cfg: bool,
}

impl Invocation {
    /// Reads the arguments, and the files that they name with `@`.
    pub fn parse(args: Vec<OsString>) -> Result<Self> {
        let mut invocation = Self::default();
        let mut expanded = Vec::new();
        for arg in &args {
            expanded.extend(expand(arg)?);
        }
        let mut kept = Vec::new();
        let mut rest = expanded.into_iter();
        while let Some(arg) = rest.next() {
            let text = arg.to_string_lossy().into_owned();
            let (name, joined) = split_option(&text);
            let takes_next = joined.is_none() && OPTIONS_WITH_VALUE.contains(&name);
            let next = takes_next.then(|| rest.next()).flatten();
            let separate = next.as_deref().map(|next| next.to_string_lossy());
            invocation.note(name, joined.or(separate.as_deref()).unwrap_or(""));
            if name != "--sysroot" {
                kept.push(arg);
                kept.extend(next);
            }
        }
        // A file of arguments stays one if it can: it is there because the line is too long.
        invocation.args = match invocation.sysroot {
            Some(_) => kept,
            None => args,
        };
        Ok(invocation)
    }

    fn note(&mut self, name: &str, value: &str) {
        let list = || value.split(',').map(str::to_owned);
        match name {
            "-C" | "--codegen" => self.note_codegen(value),
            "-Z" if value.starts_with("sanitizer=") => self.sanitizer = Some(format!("-Z{value}")),
            // The value is `[KIND=]NAME`.
            "-l" => self.note_link_args(&format!("-l{}", value.rsplit('=').next().unwrap_or(""))),
            "-g" => self.has_full_debug_info = true,
            "-O" => self.optimises = true,
            "-V" | "--version" | "-h" | "--help" | "--explain" => self.is_query = true,
            // These two are printed while compiling.
            "--print" if value.starts_with("link-args") || value.starts_with("native-static") => {}
            "--print" => {
                self.is_query = true;
                self.prints_cfg |= value == "cfg";
            }
            "--test" => self.is_test = true,
            "--crate-type" => self.crate_types.extend(list()),
            "--crate-name" => self.crate_name = Some(value.to_owned()),
            "--emit" => self.emits.extend(list()),
            "-o" => self.output = Some(value.into()),
            "--out-dir" => self.out_dir = Some(value.into()),
            "--sysroot" => self.sysroot = Some(value.into()),
            "--target" => self.target = Some(value.to_owned()),
            _ if name == "-" || !name.starts_with('-') => self.input = Some(name.into()),
            _ => {}
        }
    }

    fn note_codegen(&mut self, option: &str) {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        match name.replace('_', "-").as_str() {
            "debuginfo" => self.has_full_debug_info = matches!(value, "2" | "full"),
            "opt-level" => self.optimises = value != "0",
            "codegen-units" | "incremental" => self.chooses_units = true,
            "passes" => self.has_thread_pass |= value.contains("function(tsan)"),
            "extra-filename" => value.clone_into(&mut self.extra_filename),
            "link-arg" | "link-args" => self.note_link_args(value),
            "target-cpu" => self.may_use_avx |= vectorizer::may_have_avx(value),
            "target-feature" => {
                let mut enabled = value.split(',').filter_map(|it| it.strip_prefix('+'));
                self.may_use_avx |= enabled.any(vectorizer::may_imply_avx);
                for feature in value.split(',').filter(|it| it.ends_with("crt-static")) {
                    self.links_statically = feature.starts_with('+');
                }
            }
            _ => {}
        }
    }

    fn note_link_args(&mut self, words: &str) {
        let is_runtime = |word: &&str| libtsan::is_linked_by(word) || *word == "-fsanitize=thread";
        if let Some(word) = words.split([' ', ',']).find(is_runtime) {
            self.sanitizer = Some(word.to_owned());
        }
    }

    /// Whether it compiles code for the checked program. A procedural macro runs in the compiler.
    pub fn is_for_checking(&self) -> bool {
        self.input.is_some() && !self.is_query && !self.has_crate_type("proc-macro")
    }

    /// Whether its product, if it is linked, is a program. A library gets the runtime from that.
    pub fn links_executable(&self) -> bool {
        self.is_test || self.crate_types.is_empty() || self.has_crate_type("bin")
    }

    /// Where it puts a library for programs in other languages, if it makes one.
    pub(crate) fn c_library(&self) -> Option<PathBuf> {
        if !self.has_crate_type("cdylib") || self.links_executable() {
            return None;
        }
        let stem = |path: &PathBuf| Some(path.file_stem()?.to_string_lossy().replace('-', "_"));
        let name = (self.crate_name.clone()).or_else(|| stem(self.input.as_ref()?))?;
        let file = format!("lib{name}{}.so", self.extra_filename);
        let by_name = || self.out_dir.clone().unwrap_or_default().join(file);
        Some(self.output.clone().unwrap_or_else(by_name))
    }

    fn has_crate_type(&self, wanted: &str) -> bool {
        self.crate_types.iter().any(|kind| kind == wanted)
    }

    /// Where the list of its inputs is written, for a call in the form that Cargo makes.
    pub fn dependency_file(&self) -> Option<PathBuf> {
        self.emits.iter().find(|kind| *kind == "dep-info")?;
        let name = format!("{}{}.d", self.crate_name.as_ref()?, self.extra_filename);
        Some(self.out_dir.as_ref()?.join(name))
    }

    /// Refuses what would give a program that is not checked, or is checked only in part.
    pub fn ensure_supported(&self) -> Result<()> {
        if let Some(target) = self.target.as_deref().filter(|target| *target != TARGET) {
            bail!("cannot check the target `{target}`; only {TARGET} is supported");
        }
        if self.links_statically {
            bail!(
                "cannot check a program built with `+crt-static`: the runtime intercepts calls of \
                 the shared C library"
            );
        }
        if let Some(sanitizer) = &self.sanitizer {
            bail!("`{sanitizer}` links another runtime; leave it out");
        }
        Ok(())
    }

    /// The arguments, then `added`.
    pub(super) fn with_added(mut self, added: Vec<OsString>) -> Vec<OsString> {
        self.args.extend(added);
        self.args
    }
}

/// Splits `--name=value` and `-Xvalue`.
fn split_option(arg: &str) -> (&str, Option<&str>) {
    if arg.starts_with("--") {
        return arg
            .split_once('=')
            .map_or((arg, None), |(name, value)| (name, Some(value)));
    }
    match arg.split_at_checked(2) {
        Some((name, value)) if !value.is_empty() && OPTIONS_WITH_VALUE.contains(&name) => {
            (name, Some(value))
        }
        _ => (arg, None),
    }
}

/// `@FILE` stands for the file's lines.
fn expand(arg: &OsString) -> Result<Vec<OsString>> {
    let Some(path) = arg.to_str().and_then(|arg| arg.strip_prefix('@')) else {
        return Ok(vec![arg.clone()]);
    };
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read the arguments in {path}"))?;
    Ok(text.lines().map(Into::into).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Invocation {
        Invocation::parse(line.split(' ').map(Into::into).collect()).unwrap()
    }

    #[test]
    fn questions_and_macros_are_left_alone() {
        for line in [
            "-vV",
            "--print sysroot",
            "- --print=cfg",
            "-C help",
            "a.rs --crate-type proc-macro",
        ] {
            assert!(!parse(line).is_for_checking(), "{line}");
        }
        for line in ["a.rs", "- -o a", "a.rs --print link-args"] {
            assert!(parse(line).is_for_checking(), "{line}");
        }
    }

    #[test]
    fn only_programs_get_the_runtime() {
        assert!(parse("a.rs").links_executable());
        assert!(parse("a.rs --crate-type lib --test").links_executable());
        assert!(!parse("a.rs --crate-type=rlib,cdylib").links_executable());
    }

    #[test]
    fn the_users_sysroot_is_taken_out() {
        for line in ["--sysroot /s a.rs", "a.rs --sysroot=/s"] {
            let invocation = parse(line);
            assert_eq!(invocation.sysroot, Some("/s".into()));
            assert_eq!(invocation.args, ["a.rs"]);
        }
    }

    #[test]
    fn a_file_of_arguments_is_read_and_kept() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let lines = "--crate-name\na\n--emit=dep-info,link\n-C\nextra-filename=-1\n--out-dir\n/o p";
        fs::write(&file, lines).unwrap();
        let arg = format!("@{}", file.path().display());
        assert_eq!(parse(&arg).dependency_file(), Some("/o p/a-1.d".into()));
        assert_eq!(parse(&arg).args, [arg.as_str()]);
    }

    #[test]
    fn what_cannot_be_checked_is_named() {
        for (line, cause) in [
            ("--target wasm32-wasip1", "wasm32-wasip1"),
            ("-Ctarget-feature=+avx,+crt-static", "crt-static"),
            ("-Z sanitizer=thread", "sanitizer=thread"),
            ("-l dylib=tsan", "-ltsan"),
            ("-Clink-arg=-Wl,-ltsan", "-ltsan"),
        ] {
            let error = parse(line).ensure_supported().unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
        let undone = "-Ctarget-feature=+crt-static -Ctarget-feature=-crt-static";
        parse(undone).ensure_supported().unwrap();
    }
}
