//! `racewarden convert`.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, ensure};
use racewarden_trace::Converted;

use crate::session::results_file;
use crate::traces::{self, Source};

pub const HELP: &str = "\
Exit codes:
  0  all of the trace was converted
  2  bad usage, a bad record or an empty trace, and FILE is left as it was; or a truncated trace,
     which is converted as far as it goes

Examples:
  racewarden convert app.trace -o app.jsonl
  racewarden convert benchmark.data.gz | grep '\"lock\"'";

#[derive(clap::Args)]
pub struct Args {
    /// A trace in any format that `analyze` reads; `-` is standard input
    trace: PathBuf,

    /// Write here [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn execute(args: &Args) -> Result<ExitCode> {
    let source = Source::open(&args.trace)?;
    let name = source.name.clone();
    let converted = match args.output.as_deref().filter(|&path| path != "-") {
        Some(path) => {
            traces::spare(std::slice::from_ref(&args.trace), path)?;
            to_file(source, path).with_context(|| format!("cannot write {}", path.display()))?
        }
        None => match convert(source, io::stdout().lock()) {
            // A reader that has had enough is no failure.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(ExitCode::SUCCESS),
            outcome => outcome.context("cannot write to standard output")?,
        },
    }?;
    ensure!(
        !converted.is_truncated,
        "{name} is truncated; its first {} events were converted",
        converted.events
    );
    Ok(ExitCode::SUCCESS)
}

/// The outer error is the output's, and the inner one the trace's.
fn convert(mut source: Source, mut output: impl Write) -> io::Result<Result<Converted>> {
    let name = source.name.clone();
    Ok(match racewarden_trace::convert(&mut source, &mut output)? {
        Ok(it) if it.events == 0 && !it.is_truncated => Err(anyhow!("{name}: the trace is empty")),
        outcome => outcome.map_err(|error| anyhow!(error.in_file(&name))),
    })
}

/// A file is replaced only by a whole conversion.
fn to_file(source: Source, path: &Path) -> io::Result<Result<Converted>> {
    if results_file::is_stream(path) {
        return convert(source, File::options().append(true).open(path)?);
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut draft = tempfile::Builder::new()
        .prefix(".racewarden-")
        .permissions(Permissions::from_mode(0o666))
        .tempfile_in(path.parent().unwrap_or(&path))?;
    let outcome = convert(source, draft.as_file_mut())?;
    if outcome.is_ok() {
        draft.persist(path)?;
    }
    Ok(outcome)
}
