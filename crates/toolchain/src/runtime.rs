//! The runtime library. The commands carry it inside them, because `cargo install` installs
//! nothing but executables, and unpack it for the linker.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::{advice, cache};

const ARCHIVE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libracewarden.a"));
const EXPORTS: &str = include_str!(concat!(env!("OUT_DIR"), "/exports.list"));
const ANNOTATIONS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/annotations.o"));
const ADVICE: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/advice.o"));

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
                exports: cache::ensure_file(&folder, "exports.list", EXPORTS.as_bytes())?,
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

/// The names that the runtime exports.
pub(crate) fn exports() -> impl Iterator<Item = &'static str> {
    EXPORTS.lines().filter_map(|line| line.strip_suffix(';'))
}

/// The arguments that give a shared library its weak reference to [`advice::SYMBOL`].
pub(crate) fn library_link_args() -> Result<Vec<OsString>> {
    let unpack = |cache: &Path| {
        cache::ensure_file(&cache.join(format!("runtime-{HASH}")), "advice.o", ADVICE)
    };
    let mut args = vec![format!("-Wl,-u,{}", advice::REFERENCE).into()];
    args.extend(for_linker(cache::with_folder(unpack)?.into()));
    Ok(args)
}

/// The arguments that link the list through which the runtime wraps a static libstdc++.
pub(crate) fn static_cxx_object() -> Result<Vec<OsString>> {
    const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/static-cxx.o"));
    let object = cache::with_folder(|cache| {
        cache::ensure_file(
            &cache.join(format!("runtime-{HASH}")),
            "static-cxx.o",
            OBJECT,
        )
    })?;
    Ok(for_linker(object.into()))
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
