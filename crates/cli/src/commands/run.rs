//! `racewarden run`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail};
use racewarden_toolchain::cc::{self, Language};

use crate::session::{Options, Session};

pub const USAGE: &str = "\
racewarden run [OPTIONS] -- COMMAND...
       racewarden run [OPTIONS] FILE [-- ARGS...]";

pub const HELP: &str = "\
Exit codes:
  0      checked, and nothing that fails
  66     at least one finding that fails
  2      bad usage, or nothing was checked
  124    --timeout stopped the run, with no such finding
  other  otherwise the command's own status (128 + signal if it was killed)

Examples:
  racewarden run app.c -- input.txt
  racewarden run -- ./app --threads 4
  racewarden run --json races.json -- ctest -j8
  racewarden run --baseline races.baseline --timeout 600 -- make check";

const HOW_TO_INSTRUMENT: &str = "build the program, or a library that it loads, with \
    `racewarden cc` or `racewarden c++` (under make, CMake or configure: CC=racewarden-cc CXX=racewarden-c++), `racewarden rustc` or \
    `cargo racewarden build`, then run it again";

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,

    /// A .c, .cpp or .rs file to build and run
    #[arg(required_unless_present = "command")]
    file: Option<PathBuf>,

    /// The command to run or, after FILE, the program's arguments
    #[arg(last = true)]
    command: Vec<OsString>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    Session::conduct(&args.options, HOW_TO_INSTRUMENT, |session| {
        let (program, program_args) = match (&args.file, &args.command[..]) {
            (Some(source), rest) => (build(session, source)?.into(), rest),
            (None, [program, rest @ ..]) => (program.clone(), rest),
            (None, []) => bail!("no command to run"),
        };
        session.check(Command::new(program).args(program_args))
    })
}

/// Builds one source file, without optimisation so that every access in it is made.
fn build(session: &mut Session, source: &Path) -> Result<PathBuf> {
    let name = source.display();
    let (language, flags): (_, &[&str]) = match source.extension().and_then(OsStr::to_str) {
        Some("c") => (Language::C, &[]),
        Some("cpp" | "cc" | "cxx" | "c++" | "C") => (Language::Cxx, &["-std=gnu++20"]),
        Some("rs") => return super::rustc::build_file(session, source),
        _ => {
            bail!("{name} is not a .c, .cpp or .rs file; a command goes after `--`: run -- {name}")
        }
    };
    File::open(source).with_context(|| format!("cannot read {name}"))?;

    let program = session
        .scratch_folder()?
        .join(source.file_stem().unwrap_or_default());
    let mut args: Vec<OsString> = flags
        .iter()
        .chain(&["-g", "-pthread"])
        .map(Into::into)
        .collect();
    args.extend([
        source.into(),
        "-lm".into(),
        "-o".into(),
        program.clone().into(),
    ]);
    session
        .build(&mut cc::command(language, args)?)
        .with_context(|| format!("cannot build {name}"))?;
    Ok(program)
}
