//! `racewarden completions`.

use std::process::ExitCode;

use anyhow::Result;
use clap_complete::Shell;

use crate::console;

pub const HELP: &str = "\
Examples:
  racewarden completions bash > ~/.local/share/bash-completion/completions/racewarden
  racewarden completions zsh > ~/.zfunc/_racewarden
  racewarden completions fish > ~/.config/fish/completions/racewarden.fish";

#[derive(clap::Args)]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn execute(args: &Args, mut commands: clap::Command) -> Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut commands, "racewarden", &mut script);
    console::output(&String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}
