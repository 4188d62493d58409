//! The runtime library. The commands carry it inside them, because `cargo install` installs
//! nothing but executables, and unpack it for the linker.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;

use crate::cache;

const ARCHIVE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libracewarden.a"));
const EXPORTS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/exports.list"));
const ANNOTATIONS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/annotations.o"));

/// A hash of the runtime's files, in hexadecimal.
pub const HASH: &str = env!("RACEWARDEN_RUNTIME_HASH");

/// The runtime's files on disk. The paths are absolute.
#[derive(Clone, Debug)]
pub struct Runtime {
    /// The static library with the hooks and the interceptors.
    pub archive: PathBuf,
    /// Their names as a `--dynamic-list`, so that shared libraries bind to the executable's copy.
    pub exports: PathBuf,
    /// An object that goes before the program's own, to win over its stand-ins for annotations.
    annotations: PathBuf,
}

impl Runtime {
    /// Finds the runtime in the cache, first writing whatever is missing or damaged.
    pub fn unpack() -> Result<Self> {
        cache::with_folder(|cache| {
            let folder = cache.join(format!("runtime-{HASH}"));
            Ok(Self {
                archive: cache::ensure_file(&folder, "libracewarden.a", ARCHIVE)?,
                exports: cache::ensure_file(&folder, "exports.list", EXPORTS)?,
                annotations: cache::ensure_file(&folder, "annotations.o", ANNOTATIONS)?,
            })
        })
    }

    /// The arguments that make a C compiler link the runtime into an executable. They go last, so
    /// that the program's own definitions of intercepted functions are found first.
    pub fn link_args(&self) -> Vec<OsString> {
        let mut exports = OsString::from("--dynamic-list=");
        exports.push(&self.exports);
        let mut args = vec!["-Wl,-u,__tsan_init".into()];
        args.extend(for_linker(exports));
        args.extend(for_linker(self.archive.clone().into()));
        args.extend(["-lpthread".into(), "-ldl".into()]);
        args
    }

    /// The arguments that go before the program's inputs, where that can be arranged.
    pub(crate) fn leading_link_args(&self) -> Vec<OsString> {
        for_linker(self.annotations.clone().into())
    }
}

/// As a plain input, a file would be compiled if the user has given `-x LANGUAGE`.
fn for_linker(arg: OsString) -> Vec<OsString> {
    if arg.as_encoded_bytes().contains(&b',') {
        return vec!["-Xlinker".into(), arg];
    }
    let mut joined = OsString::from("-Wl,");
    joined.push(arg);
    vec![joined]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_in_a_path_does_not_split_it() {
        let runtime = Runtime {
            archive: "/a,b/rt.a".into(),
            exports: "/c/list".into(),
            annotations: PathBuf::new(),
        };
        let args = runtime.link_args();
        assert_eq!(
            args[1..4],
            ["-Wl,--dynamic-list=/c/list", "-Xlinker", "/a,b/rt.a"]
        );
    }
}
