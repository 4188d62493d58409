//! What does not fail a run, as its processes need to know it: one that is to halt on a finding, or
//! to change its status for one, must not do so for a finding that the command lets pass.
//!
//! The files lie beside the journal's folder. Each is absent if it would be empty.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::suppress::Rule;
use crate::{Finding, Kind};

/// The findings that a run reports and does not fail on.
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Accepted {
    /// Those of the baseline.
    pub fingerprints: BTreeSet<String>,
    /// The kinds that were not chosen to fail.
    pub kinds: Vec<Kind>,
}

impl Accepted {
    /// Whether `finding` is among them.
    pub fn covers(&self, finding: &Finding) -> bool {
        self.kinds.contains(&finding.kind) || self.fingerprints.contains(&finding.fingerprint)
    }
}

fn path(folder: &Path, name: &str) -> PathBuf {
    folder.with_extension(format!("{name}-{}", super::VERSION))
}

/// Leaves the command's suppressions and what it accepts for the processes that write to `folder`.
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

/// A process that cannot read a file is only stricter than it need be.
fn read<T: DeserializeOwned + Default>(folder: &Path, name: &str) -> T {
    let json = fs::read(path(folder, name)).unwrap_or_default();
    serde_json::from_slice(&json).unwrap_or_default()
}

/// The suppressions that were published for `folder`.
pub fn rules(folder: &Path) -> Vec<Rule> {
    read(folder, "rules")
}

/// What was published as accepted for `folder`.
pub fn accepted(folder: &Path) -> Accepted {
    read(folder, "accepted")
}
