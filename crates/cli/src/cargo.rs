//! `cargo racewarden`.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail};
use clap::{Args as _, CommandFactory, Parser};
use racewarden_toolchain::cargo::shims::Shim;
use racewarden_toolchain::cargo::{Args, Project};
use racewarden_toolchain::rust::TARGET;

use crate::session::{Cargo, Options, Session};
use crate::{commands, exit, launches};

const EXAMPLES: &str = "\
Arguments that are not listed go to Cargo.

Examples:
  cargo racewarden test
  cargo racewarden test --json races.json --workspace --release -- --test-threads 2
  cargo racewarden test --explore 500 queue
  cargo racewarden nextest -E 'test(queue)'
  cargo racewarden run --example server -- --port 8080";

const HOW_TO_INSTRUMENT: &str = "Cargo ran no instrumented program. If the build failed, its errors \
    are above; the tests of a procedural macro are not checked";

/// The subcommands of nextest that run tests, and those that only build them.
const NEXTEST_RUNS: [&str; 3] = ["run", "r", "bench"];
const NEXTEST_BUILDS: [&str; 2] = ["list", "archive"];

/// Finds data races in a Cargo project, on the stable toolchain
#[derive(Parser)]
#[command(name = "cargo-racewarden", bin_name = "cargo racewarden", version)]
#[command(after_help = EXAMPLES)]
enum Subcommand {
    /// Check the tests, as `cargo test` runs them
    #[command(after_help = EXAMPLES)]
    Test(Checked),
    /// Check the tests, as `cargo nextest run` runs them
    #[command(after_help = EXAMPLES)]
    Nextest(Checked),
    /// Check a program, as `cargo run` runs it
    #[command(after_help = EXAMPLES)]
    Run(Checked),
    /// Build instrumented programs in target/racewarden, to be run later
    #[command(after_help = EXAMPLES)]
    Build(Unchecked),
}

#[derive(clap::Args)]
#[command(override_usage = "cargo racewarden test|nextest|run [OPTIONS] [CARGO ARGS] [-- ARGS]")]
struct Checked {
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Args)]
#[command(override_usage = "cargo racewarden build [CARGO ARGS]")]
struct Unchecked {}

/// Runs the whole command line, which is a shim's if that is what its first word names.
pub fn dispatch(mut line: Vec<OsString>) -> Result<ExitCode> {
    if let Some(shim) = line.first().and_then(|program| Shim::named(program)) {
        let status = shim.run(line.split_off(1))?;
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        return Ok(code.map_or(exit::UNUSABLE, |code| code as u8).into());
    }
    if line
        .get(1)
        .is_some_and(|word| word == launches::RUNNER_FLAG)
    {
        return launches::note(&line[2..]);
    }
    // Cargo passes on the name of the subcommand.
    if line.get(1).is_some_and(|word| word == "racewarden") {
        line.remove(1);
    }
    let (ours, mut args) = divide(line.split_off(line.len().min(2)));
    let has_options = !ours.is_empty();
    line.extend(ours);
    if let Some(command) = line
        .get(1)
        .and_then(|name| Subcommand::command().find_subcommand(name).cloned())
    {
        line = [&line[..1], &commands::with_settings(&command, &line[1..])?].concat();
    }
    let (subcommand, options, runs) = match Subcommand::parse_from(line) {
        Subcommand::Build(_) => return build(&["build"], &args),
        Subcommand::Run(Checked { options }) => (vec!["run"], options, true),
        Subcommand::Test(Checked { options }) => (vec!["test"], options, true),
        Subcommand::Nextest(Checked { options }) => {
            let mut known = NEXTEST_RUNS.into_iter().chain(NEXTEST_BUILDS);
            let given = known.find(|word| args.0.first().is_some_and(|first| first == word));
            args.0.drain(..usize::from(given.is_some()));
            let word = given.unwrap_or("run");
            (vec!["nextest", word], options, NEXTEST_RUNS.contains(&word))
        }
    };
    if runs && (subcommand == ["run"] || !args.has("--no-run")) {
        check(&subcommand, &args, &options)
    } else if has_options {
        bail!("this command only builds, so Racewarden's options would have no effect")
    } else {
        build(&subcommand, &args)
    }
}

/// Tells our options from Cargo's arguments, in whatever order they come before `--`.
fn divide(line: Vec<OsString>) -> (Vec<OsString>, Args) {
    let known = Options::augment_args(clap::Command::new("options"));
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    let mut rest = line.into_iter();
    while let Some(arg) = rest.next() {
        let text = arg.to_string_lossy().into_owned();
        let (name, is_joined) = text
            .split_once('=')
            .map_or((&*text, false), |it| (it.0, true));
        let long = name.strip_prefix("--");
        let option = long.and_then(|_| known.get_arguments().find(|it| it.get_long() == long));
        if text == "--" {
            theirs.push(arg);
            theirs.extend(&mut rest);
        } else if option.is_some() || text == "--help" || text == "-h" {
            ours.push(arg);
            if !is_joined && option.is_some_and(|it| it.get_action().takes_values()) {
                ours.extend(rest.next());
            }
        } else {
            theirs.push(arg);
        }
    }
    (ours, Args(theirs))
}

/// Becomes Cargo, and so returns only an error.
fn build(subcommand: &[&str], args: &Args) -> Result<ExitCode> {
    Err(Project::prepare(args)?.command(subcommand, args).exec()).context("cannot run Cargo")
}

fn check(subcommand: &[&str], args: &Args, options: &Options) -> Result<ExitCode> {
    // Before the session takes over Ctrl-C. An error is still the session's to record.
    let project = Project::prepare(args);
    Session::conduct(options, HOW_TO_INSTRUMENT, |session| {
        let project = project?;
        if options.exploration.is_on() {
            launches::check(subcommand, args)?;
            session.build(&mut without_running(&project, subcommand, args))?;
            let subjects = launches::subjects(session, &project, subcommand, args)?;
            return session.explore(subjects);
        }
        if options.timeout.is_some() {
            session.build(&mut without_running(&project, subcommand, args))?;
        }
        if subcommand != ["run"] {
            session.tests_with(Cargo::new(subcommand != ["test"], &args.0));
        }
        session.check(&mut project.command(subcommand, args))
    })
}

/// A command that builds what the real one will run, so that a time limit is for the run alone.
fn without_running(project: &Project, subcommand: &[&str], args: &Args) -> Command {
    let runner = format!("target.{TARGET}.runner='true'");
    let added: &[&str] = match subcommand {
        ["run"] => &["--config", &runner],
        // Doctests are compiled as they are run, so this builds the library for them.
        ["test"] if args.has("--doc") => {
            let mut listing = args.clone();
            listing
                .0
                .extend((!args.0.contains(&"--".into())).then(|| "--".into()));
            listing.0.push("--list".into());
            return project.command(subcommand, &listing);
        }
        ["nextest", word] => {
            return project.command(&["nextest", word, "--no-run"], &args.for_nextest_build());
        }
        _ => &["--no-run"],
    };
    project.command(&[subcommand, added].concat(), args)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_options_are_taken_from_among_cargos() {
        Subcommand::command().debug_assert();
        let line = "--lib --json a -p b --lockset name --history=9 -- --json c";
        let (ours, theirs) = divide(line.split(' ').map(Into::into).collect());
        assert_eq!(ours, ["--json", "a", "--lockset", "--history=9"]);
        assert_eq!(theirs.0, ["--lib", "-p", "b", "name", "--", "--json", "c"]);
    }
}
