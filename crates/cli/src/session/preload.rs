//! Preloads the shared runtime into the programs of a run. It sleeps in those that load no instrumented
//! library.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::Result;
use racewarden_toolchain::shared_runtime::{self, FILE_NAME, SEPARATORS};

pub const VARIABLE: &str = "LD_PRELOAD";

/// The value for [`VARIABLE`].
pub fn value() -> Result<OsString> {
    let users = std::env::var_os(VARIABLE).unwrap_or_default();
    Ok(with_first(&shared_runtime::unpack()?, &users))
}

/// The runtime goes first, to come before any other allocator, and replaces that of an outer run.
fn with_first(runtime: &Path, users: &OsStr) -> OsString {
    let is_kept =
        |path: &&[u8]| !path.is_empty() && !Path::new(OsStr::from_bytes(path)).ends_with(FILE_NAME);
    let mut paths = vec![runtime.as_os_str().as_bytes()];
    paths.extend(
        users
            .as_bytes()
            .split(|byte| SEPARATORS.contains(byte))
            .filter(is_kept),
    );
    OsString::from_vec(paths.join(&b':'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_users_libraries_follow_and_an_outer_runtime_goes() {
        let value = |users: &str| with_first("/new/rt.so".as_ref(), users.as_ref());
        assert_eq!(value(""), "/new/rt.so");
        assert_eq!(
            value("a.so /old/libracewarden.so:b.so"),
            "/new/rt.so:a.so:b.so"
        );
    }
}
