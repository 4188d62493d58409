//! The subcommands of `racewarden`, one a file.

mod analyze;
pub mod cc;
mod completions;
mod convert;
mod doctor;
mod flags;
mod gate;
mod report;
mod run;
mod rustc;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use racewarden_toolchain::cc::Language;

use crate::settings::{self, Settings};

const EXAMPLES: &str = "\
Examples:
  racewarden run app.c                                  Build one file and check it
  racewarden cc -g app.c && racewarden run -- ./a.out   The same in two steps
  make CC=racewarden-cc CXX=racewarden-c++              Instrument a whole project
  racewarden run --json races.json -- make check        Check every process of its tests
  racewarden gate --baseline races.baseline races.json  Fail only on new findings
  racewarden report -o races.html races.json            Browse them";

/// Finds data races in unmodified programs
#[derive(Parser)]
#[command(name = "racewarden", version, after_help = EXAMPLES)]
enum Command {
    /// Run the C compiler, with instrumentation and the runtime added
    #[command(after_help = cc::C_HELP, disable_help_flag = true)]
    Cc(cc::Args),
    /// Run the C++ compiler, with instrumentation and the runtime added
    #[command(name = "c++", after_help = cc::CXX_HELP, disable_help_flag = true)]
    Cxx(cc::Args),
    /// Run the Rust compiler, with instrumentation and the runtime added
    #[command(after_help = rustc::HELP, disable_help_flag = true)]
    Rustc(cc::Args),
    /// Print the compiler flags, for a build that cannot use the wrappers
    #[command(after_help = flags::HELP)]
    Flags(flags::Args),
    /// Run a command, or one source file, and report what its processes find
    #[command(after_help = run::HELP, override_usage = run::USAGE)]
    Run(run::Args),
    /// Analyse traces: recordings, JSON Lines, STD, RapidBin or RoadRunner logs
    #[command(after_help = analyze::HELP)]
    Analyze(analyze::Args),
    /// Write a trace as JSON Lines
    #[command(after_help = convert::HELP)]
    Convert(convert::Args),
    /// Merge results files, and fail on the findings that are not in the baseline
    #[command(after_help = gate::HELP)]
    Gate(gate::Args),
    /// Merge results files, and write them as text, JSON, SARIF, JUnit, annotations, HTML or dot
    #[command(after_help = report::HELP)]
    Report(report::Args),
    /// Say what works on this machine, and what to install
    #[command(after_help = doctor::HELP)]
    Doctor(doctor::Args),
    /// Print a script that completes these commands in a shell
    #[command(after_help = completions::HELP)]
    Completions(completions::Args),
}

/// A subcommand's `line`, with the project's settings. A mistake in those does not keep the help back.
pub fn with_settings(command: &clap::Command, line: &[OsString]) -> Result<Vec<OsString>> {
    let mut options = line.iter().take_while(|word| *word != "--");
    if options.any(|word| word == "--help" || word == "-h") {
        return Ok(line.into());
    }
    Settings::find(&Command::command())?
        .map_or_else(|| Ok(line.into()), |it| it.apply(command, line))
}

/// Runs the subcommand that a whole command line names.
pub fn dispatch(mut line: Vec<OsString>) -> Result<ExitCode> {
    // Everything after a compiler's name is the compiler's, `--help` and `--` included.
    if line
        .get(1)
        .is_some_and(|name| name == "cc" || name == "c++" || name == "rustc")
    {
        line.insert(2, "--".into());
    }
    let racewarden = Command::command();
    let name = line
        .get(1)
        .and_then(|it| it.to_str())
        .filter(|it| settings::COMMANDS.contains(it));
    if let Some(command) = name.and_then(|name| racewarden.find_subcommand(name)) {
        line = [&line[..1], &with_settings(command, &line[1..])?].concat();
    }
    match Command::parse_from(line) {
        Command::Cc(args) => cc::execute(Language::C, args.args),
        Command::Cxx(args) => cc::execute(Language::Cxx, args.args),
        Command::Rustc(args) => rustc::execute(args.args),
        Command::Flags(args) => flags::execute(&args),
        Command::Run(args) => run::execute(&args),
        Command::Analyze(args) => analyze::execute(&args),
        Command::Convert(args) => convert::execute(&args),
        Command::Gate(args) => gate::execute(&args),
        Command::Report(args) => report::execute(&args),
        Command::Doctor(args) => doctor::execute(&args),
        Command::Completions(args) => completions::execute(&args, Command::command()),
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_command_has_examples() {
        super::Command::command().debug_assert();
        for command in super::Command::command().get_subcommands() {
            let help = command.get_after_help().unwrap().to_string();
            assert!(help.contains("Examples:"), "{}", command.get_name());
        }
    }
}
