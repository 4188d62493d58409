//! Tells ccache, when it runs the wrapper, which compiler is behind it.
//!
//! ccache takes the wrapper's file for the compiler, and does not look at `RACEWARDEN_CC`. It does
//! hash the preprocessor's output, with the name of each header. So the wrapper has the preprocessor
//! include a header that is named after the compiler.

use std::env;
use std::ffi::OsString;

use anyhow::Result;

use super::compiler::Compiler;
use crate::cache;

/// ccache sets this for the compiler that it runs.
const MARK_VARIABLE: &str = "CCACHE_DISABLE";

/// In its direct mode ccache would not run the preprocessor again. It leaves that mode for a file that
/// includes a header with this word in it.
const HEADER: &str = "/* __TIME__ */\n";

/// The flags to add to a call that only preprocesses.
pub fn preprocessor_flags(compiler: &Compiler) -> Result<Vec<OsString>> {
    if env::var_os(MARK_VARIABLE).is_none() {
        return Ok(Vec::new());
    }
    let name = format!("compiler-{:016x}.h", compiler.identity());
    let header = cache::with_folder(|it| cache::ensure_file(it, &name, HEADER.as_bytes()))?;
    Ok(vec!["-include".into(), header.into()])
}
