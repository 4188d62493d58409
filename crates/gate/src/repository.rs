//! Finds the top folder of the checkout, to which the paths in reports are relative.

use std::env;
use std::path::PathBuf;

/// Where GitHub Actions and GitLab CI put the checkout, which need not have a `.git`.
const CI_VARIABLES: [&str; 2] = ["GITHUB_WORKSPACE", "CI_PROJECT_DIR"];

/// The nearest folder at or above the current one that has a `.git`, or else the CI job's checkout,
/// or else the current folder.
pub fn root() -> Option<PathBuf> {
    let here = env::current_dir().ok()?;
    let git = here.ancestors().find(|folder| folder.join(".git").exists());
    let job = || {
        let folders = CI_VARIABLES.into_iter().filter_map(env::var_os);
        folders
            .map(PathBuf::from)
            .find(|folder| folder.is_absolute())
    };
    let root = git.map(PathBuf::from).or_else(job).unwrap_or(here);
    root.parent().is_some().then_some(root)
}
