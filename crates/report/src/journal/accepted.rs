//! Tells checked processes which findings do not fail the run. A process that is to halt on a
//! finding, or to change its exit status, must not do so for one that the command accepts.
//!
//! The files lie beside the journal's folder. Each is absent if it would be empty.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::de::DeserializeOwned;

use super::record::VERSION;
pub use crate::standing::Accepted;
use crate::suppress::Rule;

fn path(folder: &Path, name: &str) -> PathBuf {
    folder.with_extension(format!("{name}-{VERSION}"))
}

/// Writes the command's suppressions and accepted findings, for the processes that use the journal
/// in `folder`.
pub fn publish(folder: &Path, rules: &[Rule], accepted: &Accepted) -> io::Result<()> {
    let write = |name, json: Vec<u8>| {
        fs::write(path(folder, name), json)?;
        // A process may have changed its user.
        fs::set_permissions(path(folder, name), fs::Permissions::from_mode(0o644))
    };
    if !rules.is_empty() {
        write("rules", serde_json::to_vec(rules)?)?;
    }
    if *accepted != Accepted::default() {
        write("accepted", serde_json::to_vec(accepted)?)?;
    }
    Ok(())
}

/// A file that cannot be read counts as empty, which only makes the process stricter.
fn read_json<T: DeserializeOwned + Default>(folder: &Path, name: &str) -> T {
    let json = fs::read(path(folder, name)).unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

/// The suppressions that were published for `folder`.
pub fn read_rules(folder: &Path) -> Vec<Rule> {
    read_json(folder, "rules")
}

/// What was published as accepted for `folder`.
pub fn read(folder: &Path) -> Accepted {
    read_json(folder, "accepted")
}
