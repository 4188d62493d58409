//! What Cargo would run, as subjects for exploration: each test by itself.
//!
//! Cargo is given this program as its runner, which writes down each launch and runs nothing. So a
//! schedule has the folder and the environment that Cargo gives a test, without Cargo's own time.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use racewarden_toolchain::cargo::{Args, Project};
use racewarden_toolchain::rust::TARGET;

use crate::session::{Session, Subject};

/// The runner's first argument. The folder for its notes follows, and then the launch.
pub const RUNNER_FLAG: &str = "--note-launch";

/// Cargo's options that choose targets. Without one, `cargo test` runs the doctests too.
const TARGET_OPTIONS: [&str; 10] = [
    "--lib",
    "--bin",
    "--bins",
    "--test",
    "--tests",
    "--example",
    "--examples",
    "--bench",
    "--benches",
    "--all-targets",
];

/// An option that only the standard test harness has.
const LIBTEST_MARK: &[u8] = b"exclude-should-panic";

const DOCTESTS: &str =
    "doctests are not explored; `cargo racewarden test --doc` checks them in one run";

/// The folder, the command line and the environment of a launch.
type Note = (OsString, Vec<OsString>, Vec<(OsString, OsString)>);

/// Is the runner. `line` is what follows [`RUNNER_FLAG`].
pub fn note(line: &[OsString]) -> Result<ExitCode> {
    let [folder, program, args @ ..] = line else {
        bail!("{RUNNER_FLAG} takes a folder and a command");
    };
    // nextest lists the tests through the runner too.
    if args.first().is_some_and(|it| it == "--list") && std::env::var_os(LISTS).is_some() {
        return Err(Command::new(program).args(args).exec()).context("cannot list the tests");
    }
    let note: Note = (
        std::env::current_dir()?.into(),
        line[1..].into(),
        std::env::vars_os().collect(),
    );
    let time = SystemTime::UNIX_EPOCH.elapsed()?.as_nanos();
    let path = Path::new(folder).join(format!("{time:020}-{}", std::process::id()));
    fs::write(&path, serde_json::to_vec(&note)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(ExitCode::SUCCESS)
}

/// Set if the runner is to pass on a request to list tests.
const LISTS: &str = "RACEWARDEN_CARGO_LISTS";

/// The subjects of `cargo SUBCOMMAND ARGS`, which has been built.
pub fn subjects(
    session: &mut Session,
    project: &Project,
    subcommand: &[&str],
    args: &Args,
) -> Result<Vec<Subject>> {
    let folder = session.scratch_folder()?.join("launches");
    fs::create_dir(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let this = std::env::current_exe().context("cannot find this executable")?;
    // A JSON list of strings is a TOML one too.
    let runner = serde_json::to_string(&[&this, Path::new(RUNNER_FLAG), &folder])?;
    let runner = format!("target.{TARGET}.runner={runner}");
    let mut added = vec!["--config", &runner];
    if subcommand == ["test"] && !chooses_targets(args) {
        added.push("--tests");
        session.warn(DOCTESTS);
    }
    let mut cargo = project.command(&[subcommand, &added].concat(), args);
    if subcommand[0] == "nextest" {
        cargo.env(LISTS, "1");
    }
    output_of(&mut cargo)?;

    let paths: BTreeSet<_> =
        (fs::read_dir(&folder)?.map(|it| Ok(it?.path()))).collect::<Result<_>>()?;
    let mut subjects = Vec::new();
    for path in paths {
        let (folder, mut line, environment): Note = serde_json::from_slice(&fs::read(path)?)?;
        let mut launch = Subject {
            args: line.split_off(1),
            // Cargo may name it from the launch's folder.
            program: Path::new(&folder).join(&line[0]).into(),
            environment,
            folder: Some(folder.into()),
            test: None,
        };
        match subcommand[0] {
            "test" if is_libtest(&launch)? => subjects.extend(tests_of(&launch)?),
            "run" => subjects.push(launch),
            "nextest" => {
                let name = launch
                    .args
                    .iter()
                    .find(|it| !it.as_bytes().starts_with(b"-"));
                launch.test = name.map(|name| name.to_string_lossy().into_owned());
                subjects.push(launch);
            }
            _ => {
                // A harness of its own is one test, named as its file is without Cargo's hash.
                let file = Path::new(&launch.program)
                    .file_name()
                    .unwrap_or_default()
                    .to_string_lossy();
                launch.test = Some(file.rsplit_once('-').map_or(&*file, |it| it.0).into());
                subjects.push(launch);
            }
        }
    }
    if subcommand[0] == "nextest" {
        subjects.sort_by(|a, b| (&a.program, &a.test).cmp(&(&b.program, &b.test)));
    }
    ensure!(!subjects.is_empty(), "there is no test to explore");
    Ok(subjects)
}

/// Refuses what cannot be explored.
pub fn check(subcommand: &[&str], args: &Args) -> Result<()> {
    ensure!(subcommand != ["test"] || !args.has("--doc"), DOCTESTS);
    Ok(())
}

fn chooses_targets(args: &Args) -> bool {
    let cargos = args.0.iter().take_while(|arg| *arg != "--");
    cargos
        .map(|arg| arg.to_string_lossy())
        .any(|arg| TARGET_OPTIONS.contains(&arg.split('=').next().unwrap_or_default()))
}

/// What a command that must succeed prints on standard output.
fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = (command.stdin(Stdio::null()).output())
        .with_context(|| format!("cannot run `{program}`"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "`{program}` failed ({}):\n{}",
        output.status,
        complaint.trim()
    );
    Ok(output.stdout)
}

fn is_libtest(launch: &Subject) -> Result<bool> {
    let program = Path::new(&launch.program);
    let bytes = fs::read(program).with_context(|| format!("cannot read {}", program.display()))?;
    Ok(memchr::memmem::find(&bytes, LIBTEST_MARK).is_some())
}

/// The tests that the launch would run.
fn tests_of(launch: &Subject) -> Result<Vec<Subject>> {
    let list = |more: &[&str]| -> Result<BTreeSet<OsString>> {
        let listing = output_of(launch.command().arg("--list").args(more))?;
        let lines = listing.split(|&byte| byte == b'\n');
        let names = lines.filter_map(|line| line.strip_suffix(b": test"));
        Ok(names.map(|name| OsString::from_vec(name.into())).collect())
    };
    let has = |flag: &str| launch.args.iter().any(|arg| arg == flag);
    let ignored = match has("--ignored") || has("--include-ignored") {
        true => BTreeSet::new(),
        false => list(&["--ignored"])?,
    };
    let shown = ["--nocapture", "--no-capture", "--show-output"]
        .into_iter()
        .filter(|it| has(it));
    let options = ["--exact", "--include-ignored", "--test-threads=1"]
        .into_iter()
        .chain(shown);
    let test = |name: &OsString| Subject {
        args: options
            .clone()
            .map(Into::into)
            .chain([name.clone()])
            .collect(),
        test: Some(name.to_string_lossy().into_owned()),
        ..launch.clone()
    };
    Ok(list(&[])?.difference(&ignored).map(test).collect())
}
