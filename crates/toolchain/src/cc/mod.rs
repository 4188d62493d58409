//! The C and C++ compiler wrapper.
//!
//! One call of the wrapper is one call of the compiler, with the user's inputs and outputs as they
//! were given. Dependency files, split debug information and saved temporaries therefore land where
//! the plain compiler puts them.

mod ccache;
mod compiler;
mod flags;
mod invocation;
mod response;
mod static_cxx;
mod intrinsics;

use std::ffi::OsString;
use std::process::Command;

use anyhow::Result;

use compiler::Compiler;
pub use compiler::{Family, Language};
use flags::GccSpecs;
use invocation::{Invocation, Product};

use crate::job::Job;
use crate::runtime::Runtime;

/// The compiler's command for `args`, with instrumentation and the runtime added.
pub fn command(language: Language, args: Vec<OsString>) -> Result<Command> {
    command_that_warns(language, args, &mut |_| {})
}

/// The same, after giving `warn` a message for each thing that the compiler will leave unchecked.
#[doc(hidden)]
pub fn command_that_warns(
    language: Language,
    args: Vec<OsString>,
    warn: &mut dyn FnMut(&str),
) -> Result<Command> {
    Ok(job(language, args, warn)?.command)
}

/// That command, with the step that lets a plain program link against the library that it makes.
#[doc(hidden)]
pub fn job(language: Language, args: Vec<OsString>, warn: &mut dyn FnMut(&str)) -> Result<Job> {
    let compiler = Compiler::find(language)?;
    let mut command = compiler.command();
    if compiler.is_below_wrapper() {
        command.args(args);
        return Ok(Job {
            command,
            library: None,
        });
    }
    let expanded = response::expand([compiler.options(), &args].concat())?;
    let invocation = Invocation::parse(expanded.args)?;
    if invocation.may_generate_code() && invocation.product != Product::Text {
        for source in &invocation.sources {
            intrinsics::warning(source, compiler.family()?).inspect(|it| warn(it));
        }
    }
    let is_executable = invocation.product == Product::Executable;
    let runtime = is_executable.then(Runtime::unpack).transpose()?;
    let mut args = (runtime.as_ref()).map_or_else(Vec::new, Runtime::leading_link_args);
    args.extend(invocation.with_added(added_args(&compiler, &invocation, runtime)?));
    command.args(if expanded.read_files {
        response::shorten(args)?
    } else {
        args
    });
    let library = invocation.instrumented_library().map(Into::into);
    Ok(Job { command, library })
}

/// The compiler's command for `args`, with nothing added.
pub(crate) fn plain_command(language: Language, args: Vec<OsString>) -> Result<Command> {
    let compiler = Compiler::find(language)?;
    let mut command = compiler.command();
    command.args(compiler.options()).args(args);
    Ok(command)
}

fn added_args(
    compiler: &Compiler,
    invocation: &Invocation,
    runtime: Option<Runtime>,
) -> Result<Vec<OsString>> {
    let mut added = Vec::new();
    if invocation.may_generate_code() {
        added = match compiler.family()? {
            Family::Gcc => flags::for_gcc(invocation, &GccSpecs::unpack()?),
            Family::Clang => flags::for_clang(invocation),
        };
    }
    if invocation.only_preprocesses {
        added.extend(ccache::preprocessor_flags(compiler)?);
    }
    if invocation.instrumented_library().is_some() {
        added.extend(crate::runtime::library_link_args()?);
    }
    if let Some(runtime) = runtime {
        if invocation.has_static_cxx {
            added.extend(static_cxx::link_args(compiler, invocation)?);
        }
        added.extend(runtime.link_args());
        if invocation.omits_libc {
            added.extend(["-lgcc_s".into(), "-lc".into()]);
        }
    }
    Ok(added)
}

/// The flags that instrument a source file. They are harmless in a command that also links.
pub fn compile_flags(language: Language) -> Result<Vec<OsString>> {
    Compiler::find(language)?.family()?.compile_flags()
}

/// The flags that link the runtime into an executable. They go after the program's own inputs.
pub fn link_flags(language: Language) -> Result<Vec<OsString>> {
    Compiler::find(language)?.family()?.link_flags()
}

impl Family {
    /// [`compile_flags`] for a compiler that need not be installed.
    pub fn compile_flags(self) -> Result<Vec<OsString>> {
        Ok(match self {
            Self::Gcc => flags::gcc_instrumentation(&GccSpecs::unpack()?),
            Self::Clang => flags::clang_for_any_processor(),
        })
    }

    /// The same for [`link_flags`].
    pub fn link_flags(self) -> Result<Vec<OsString>> {
        let mut args = match self {
            Self::Gcc => flags::gcc_code_generation(&GccSpecs::unpack()?),
            Self::Clang => Vec::new(),
        };
        args.extend(Runtime::unpack()?.link_args());
        Ok(args)
    }
}

#[cfg(test)]
fn words(line: &str) -> Vec<OsString> {
    line.split_whitespace().map(OsString::from).collect()
}
