//! One call of a compiler, and what has to follow it.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};

use crate::library;

/// A compiler's command.
pub struct Job {
    /// The call itself.
    pub command: Command,
    /// The shared library that it links, if any.
    pub(crate) library: Option<PathBuf>,
}

impl Job {
    /// Becomes the compiler, unless there is more to do after it. `compiler` is what an error calls it.
    pub fn run(mut self, compiler: &str) -> Result<ExitStatus> {
        match self.library {
            Some(_) => self.wait(compiler),
            None => {
                let error = self.command.exec();
                self.explain(Err(error), compiler)
            }
        }
    }

    /// Runs the compiler as a child.
    pub(crate) fn wait(mut self, compiler: &str) -> Result<ExitStatus> {
        let status = self.command.status();
        let status = self.explain(status, compiler)?;
        if let Some(path) = self.library.filter(|_| status.success()) {
            library::finish(&path)?;
        }
        Ok(status)
    }

    fn explain(&self, status: io::Result<ExitStatus>, compiler: &str) -> Result<ExitStatus> {
        let program = self.command.get_program().display();
        status.with_context(|| format!("cannot run {compiler} `{program}`"))
    }
}
