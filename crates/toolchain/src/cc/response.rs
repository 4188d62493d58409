//! Response files: `@FILE` on a compiler's command line stands for the arguments in that file.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use rustix::fs::{MemfdFlags, memfd_create};

/// Only a file that includes itself nests deeper than this.
const MAX_DEPTH: usize = 64;

/// Linux always accepts 128 KiB of arguments and environment together.
const MAX_COMMAND_LINE: usize = 64 << 10;

/// A command line without response files.
pub struct Expanded {
    pub args: Vec<OsString>,
    /// Whether some of `args` came from a file.
    pub read_files: bool,
}

/// Replaces each `@FILE` with what it holds. One that cannot be read stays as an ordinary argument,
/// which is the compilers' rule and what `-Xlinker @rpath` or `-o @name` relies on.
pub fn expand(args: Vec<OsString>) -> Result<Expanded> {
    let mut expanded = Expanded {
        args: Vec::new(),
        read_files: false,
    };
    expanded.append(args, 0)?;
    Ok(expanded)
}

impl Expanded {
    fn append(&mut self, args: Vec<OsString>, depth: usize) -> Result<()> {
        for arg in args {
            let path = arg
                .as_bytes()
                .strip_prefix(b"@")
                .map(OsStr::from_bytes)
                .map(Path::new);
            match path.and_then(|path| Some((path, fs::read(path).ok()?))) {
                Some((path, text)) => {
                    ensure!(
                        depth < MAX_DEPTH,
                        "response file {} includes itself",
                        path.display()
                    );
                    self.read_files = true;
                    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
                    self.append(split(text), depth + 1)?;
                }
                None => self.args.push(arg),
            }
        }
        Ok(())
    }
}

/// Splits at white space. Quotes of either kind group, and a backslash escapes any byte anywhere.
pub fn split(text: &[u8]) -> Vec<OsString> {
    let mut words = Vec::new();
    let mut word: Option<Vec<u8>> = None;
    let mut quote = None;
    let mut bytes = text.iter().copied();
    while let Some(byte) = bytes.next() {
        if quote.is_none() && byte.is_ascii_whitespace() {
            words.extend(word.take().map(OsString::from_vec));
            continue;
        }
        let word = word.get_or_insert_default();
        match byte {
            b'\\' => word.extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'"' | b'\'' if quote.is_none() => quote = Some(byte),
            _ => word.push(byte),
        }
    }
    words.extend(word.map(OsString::from_vec));
    words
}

fn join(args: &[OsString]) -> Vec<u8> {
    let mut text = Vec::new();
    for arg in args {
        text.push(b'"');
        for &byte in arg.as_bytes() {
            if matches!(byte, b'"' | b'\\') {
                text.push(b'\\');
            }
            text.push(byte);
        }
        text.extend(b"\"\n");
    }
    text
}

/// Moves arguments that may be too long for a command line back into a response file.
///
/// The file is an open descriptor with no name, which the compiler inherits: the wrapper becomes
/// the compiler, so nobody would be left to delete a named one.
pub fn shorten(args: Vec<OsString>) -> Result<Vec<OsString>> {
    let length: usize = args
        .iter()
        .map(|arg| arg.len() + 1 + size_of::<usize>())
        .sum();
    if length <= MAX_COMMAND_LINE {
        return Ok(args);
    }
    let failed = "cannot write a response file for the compiler";
    let mut file = File::from(memfd_create("arguments", MemfdFlags::empty()).context(failed)?);
    file.write_all(&join(&args)).context(failed)?;
    Ok(vec![
        format!("@/proc/self/fd/{}", file.into_raw_fd()).into(),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(path: &Path) -> String {
        format!("@{}", path.display())
    }

    #[test]
    fn quotes_group_and_backslashes_escape() {
        let words = split(b" a\r\n'b c' \"d 'e'\" f\\ g -DX=\\\"y\\\" '' h'i'j 'k\\'l' 'open");
        let expected = [
            "a",
            "b c",
            "d 'e'",
            "f g",
            "-DX=\"y\"",
            "",
            "hij",
            "k'l",
            "open",
        ];
        assert_eq!(words, expected);
    }

    #[test]
    fn files_nest_and_a_missing_one_stays() {
        let folder = tempfile::tempdir().unwrap();
        let (outer, inner) = (folder.path().join("outer"), folder.path().join("in ner"));
        fs::write(&outer, format!("-a '{}' -d", at(&inner))).unwrap();
        fs::write(&inner, "\u{feff}-b -c").unwrap();
        let expanded = expand(vec![at(&outer).into(), "@/missing".into()]).unwrap();
        assert_eq!(expanded.args, ["-a", "-b", "-c", "-d", "@/missing"]);
        assert!(expanded.read_files);
    }

    #[test]
    fn a_file_that_includes_itself_is_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, at(file.path())).unwrap();
        let error = expand(vec![at(file.path()).into()])
            .err()
            .unwrap()
            .to_string();
        assert_eq!(
            error,
            format!("response file {} includes itself", file.path().display())
        );
    }

    #[test]
    fn a_long_command_line_survives_being_shortened() {
        let odd = [&b"a b"[..], b"", b"\"'\\", b"\xff\n"].map(|arg| OsString::from_vec(arg.into()));
        assert_eq!(shorten(odd.to_vec()).unwrap(), odd);

        let long: Vec<_> = odd.iter().cycle().take(40_000).cloned().collect();
        let short = shorten(long.clone()).unwrap();
        assert_eq!(short.len(), 1);
        assert!(expand(short).unwrap().args == long);
    }
}
