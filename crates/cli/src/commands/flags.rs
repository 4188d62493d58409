//! `racewarden flags`.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::process::ExitCode;

use anyhow::{Context, Result};
use racewarden_toolchain::cc::{self, Family, Language};
use racewarden_toolchain::shared_runtime;

pub const HELP: &str = "\
The flags suit the compiler in RACEWARDEN_CC (default: cc), and the C++ compiler of its family.

Examples:
  cc -g $(racewarden flags compile) -c app.c
  cc app.o $(racewarden flags link) -o app
  LD_PRELOAD=$(racewarden flags preload) python3 script.py";

#[derive(clap::Args)]
pub struct Args {
    /// The step
    step: Step,

    /// The family of compilers, if not that of RACEWARDEN_CC
    #[arg(long = "for", value_name = "FAMILY")]
    family: Option<Named>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Named {
    Gcc,
    Clang,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Step {
    /// Compiling a source file
    Compile,
    /// Linking an executable; the flags go after its objects and libraries
    Link,
    /// Starting a plain program that loads instrumented libraries: the path for LD_PRELOAD
    Preload,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let family = args.family.map(|named| match named {
        Named::Gcc => Family::Gcc,
        Named::Clang => Family::Clang,
    });
    let flags = match (args.step, family) {
        (Step::Compile, None) => cc::compile_flags(language())?,
        (Step::Link, None) => cc::link_flags(language())?,
        (Step::Compile, Some(family)) => family.compile_flags()?,
        (Step::Link, Some(family)) => family.link_flags()?,
        (Step::Preload, _) => vec![shared_runtime::unpack()?.into()],
    };
    let words: Vec<_> = flags.iter().map(|flag| quoted(flag)).collect();
    let mut line = words.join(OsStr::new(" "));
    line.push("\n");
    io::stdout()
        .write_all(line.as_bytes())
        .context("cannot print the flags")?;
    Ok(ExitCode::SUCCESS)
}

/// A project in C++ alone may have chosen only its C++ compiler.
fn language() -> Language {
    let chosen = |language: Language| std::env::var_os(language.variable()).is_some();
    if chosen(Language::Cxx) && !chosen(Language::C) {
        Language::Cxx
    } else {
        Language::C
    }
}

/// Escapes what a shell would take apart in a path, as `pkg-config` does.
fn quoted(flag: &OsStr) -> OsString {
    let mut word = Vec::new();
    for &byte in flag.as_bytes() {
        if b" \t\"'\\$`&;|<>()*?[#".contains(&byte) {
            word.push(b'\\');
        }
        word.push(byte);
    }
    OsString::from_vec(word)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_special_characters_are_escaped() {
        assert_eq!(
            super::quoted("-Wl,--a=/b c/d's".as_ref()),
            r"-Wl,--a=/b\ c/d\'s"
        );
    }
}
