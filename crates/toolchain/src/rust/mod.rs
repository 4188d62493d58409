//! Instrumenting Rust on the stable toolchain.
//!
//! rustc runs LLVM's ThreadSanitizer pass on the user's crates when `-Cpasses` names it. The
//! standard library comes from a copy of the sysroot, compiled again from the bitcode that it
//! ships with.

mod flags;
mod invocation;
mod library;
mod passes;
mod sysroot;
mod thread_lock;
mod toolchain;

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

pub(crate) use flags::{CHECKED, CRATE_SWITCHES, expect_checked};
pub use invocation::Invocation;
pub use sysroot::instrumented_sysroot;
pub use toolchain::Toolchain;

use crate::job::Job;
use crate::runtime::Runtime;

/// The only target that can be checked.
pub const TARGET: &str = "x86_64-unknown-linux-gnu";

/// Changes whenever the same source would be compiled differently, so that nothing stale is used.
pub const RECIPE: u32 = 3;

/// The environment variable that chooses the compiler.
pub const COMPILER_VARIABLE: &str = "RACEWARDEN_RUSTC";

/// The compiler's command for `args`, with instrumentation and the runtime added.
pub fn command(args: Vec<OsString>) -> Result<Command> {
    Ok(job(args)?.command)
}

/// That command, with the step that lets a plain program link against the library that it makes.
#[doc(hidden)]
pub fn job(mut args: Vec<OsString>) -> Result<Job> {
    let chosen = std::env::var_os(COMPILER_VARIABLE).filter(|name| !name.is_empty());
    let mut compiler = vec![chosen.unwrap_or_else(|| "rustc".into())];
    // rustup takes `+TOOLCHAIN` only as the first argument.
    if args
        .first()
        .is_some_and(|arg| arg.as_encoded_bytes().starts_with(b"+"))
    {
        compiler.push(args.remove(0));
    }
    let invocation = Invocation::parse(args.clone())?;
    let library = invocation
        .c_library()
        .filter(|_| invocation.is_for_checking());
    if invocation.is_for_checking() {
        invocation.ensure_supported()?;
        let toolchain = Toolchain::ask(&compiler, invocation.sysroot.as_deref())?;
        args = instrumented_args(invocation, &instrumented_sysroot(&toolchain)?)?;
    }
    let mut command = Command::new(&compiler[0]);
    command.args(&compiler[1..]).args(args);
    Ok(Job { command, library })
}

/// The arguments of `invocation`, and after them those that instrument it and link the runtime.
pub fn instrumented_args(invocation: Invocation, sysroot: &Path) -> Result<Vec<OsString>> {
    invocation.ensure_supported()?;
    let mut added = flags::instrumentation(&invocation, sysroot);
    if invocation.links_executable() {
        added.extend(flags::link(Runtime::unpack()?.link_args()));
    } else if invocation.c_library().is_some() {
        added.extend(flags::link(crate::runtime::library_link_args()?));
    }
    Ok(invocation.with_added(added))
}

/// The arguments that instrument a crate, for a build that links a runtime of its own choice.
pub fn compile_flags(invocation: &Invocation, sysroot: &Path) -> Vec<OsString> {
    flags::instrumentation(invocation, sysroot)
}
