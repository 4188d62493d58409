//! Has the linker send the calls of a static libstdc++'s principal functions through the runtime's list.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;

use super::compiler::Compiler;
use super::invocation::Invocation;
use crate::runtime;

/// One on each line.
const FUNCTIONS: &str = include_str!(concat!(env!("OUT_DIR"), "/static-cxx.list"));

/// The names in an archive's index, each with a NUL after it. The index is its first member: a count, so
/// many offsets, and then the names.
fn read_index(mut archive: impl Read) -> Option<Vec<u8>> {
    let mut header = [0; 68];
    archive.read_exact(&mut header).ok()?;
    header.starts_with(b"!<arch>\n/ ").then_some(())?;
    let size = str::from_utf8(&header[56..66]).ok()?.trim().parse().ok()?;
    let mut index = Vec::new();
    archive.take(size).read_to_end(&mut index).ok()?;
    let count = u32::from_be_bytes(*index.first_chunk()?) as usize;
    Some(index.get(4 + 4 * count..)?.into())
}

/// The index of the libstdc++ that the call links. The flag alone does not tell: a C compiler ignores it,
/// and clang takes it for libc++ too.
fn linked_index(compiler: &Compiler, invocation: &Invocation) -> Option<Vec<u8>> {
    let ask = |question: &str| {
        let args = invocation.with_added(vec![question.into()]);
        compiler.command().args(args).output().ok()
    };
    let plan = ask("-###")?.stderr;
    String::from_utf8_lossy(&plan)
        .contains("-lstdc++")
        .then_some(())?;
    let path = ask("-print-file-name=libstdc++.a")?.stdout;
    read_index(File::open(OsStr::from_bytes(path.trim_ascii_end())).ok()?)
}

/// The arguments to add to the link of an executable that has `-static-libstdc++`.
pub fn link_args(compiler: &Compiler, invocation: &Invocation) -> Result<Vec<OsString>> {
    let Some(index) = linked_index(compiler, invocation) else {
        return Ok(Vec::new());
    };
    let defined: HashSet<_> = index.split(|&byte| byte == 0).collect();
    // The list's weak references take nothing from the archive, and `-u` of an absent name is an error.
    let functions = FUNCTIONS
        .lines()
        .filter(|it| defined.contains(it.as_bytes()));
    let mut args: Vec<_> = functions
        .map(|it| format!("-Wl,--wrap={it},-u,{it}").into())
        .collect();
    args.extend(runtime::static_cxx_object()?);
    Ok(args)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_index_is_read() {
        let header = format!("!<arch>\n{:48}{:10}`\n", "/", 12);
        let archive = [header.as_bytes(), b"\0\0\0\x01\0\0\0\0abc\0rest"].concat();
        assert_eq!(read_index(&archive[..]).unwrap(), b"abc\0");
        assert_eq!(read_index(&archive[..72]), None);
        assert_eq!(read_index(&archive[1..]), None);
    }
}
