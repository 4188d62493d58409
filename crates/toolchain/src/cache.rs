//! The folder where Racewarden keeps files that it can make again.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// The environment variable that names the cache folder.
pub const DIR_VARIABLE: &str = "RACEWARDEN_CACHE_DIR";

/// Calls `fill` on the user's cache folder, or on a private temporary folder if that fails.
///
/// A folder named by [`DIR_VARIABLE`] has no fallback, since the user asked for it.
pub fn with_folder<T>(fill: impl Fn(&Path) -> io::Result<T>) -> Result<T> {
    if let Some(chosen) = std::env::var_os(DIR_VARIABLE).filter(|value| !value.is_empty()) {
        return std::path::absolute(&chosen)
            .and_then(|folder| fill(&folder))
            .with_context(|| format!("cannot use {} ({DIR_VARIABLE})", chosen.display()));
    }
    let usual = user_folder(std::env::var_os("XDG_CACHE_HOME"), std::env::var_os("HOME"));
    if let Some(Ok(filled)) = usual.map(|folder| fill(&folder)) {
        return Ok(filled);
    }
    let user = rustix::process::geteuid().as_raw();
    let fallback = std::env::temp_dir().join(format!("racewarden-cache-{user}"));
    make_private(&fallback, user)
        .and_then(|()| fill(&std::path::absolute(&fallback)?))
        .with_context(|| {
            let fallback = fallback.display();
            format!("no usable cache folder; set {DIR_VARIABLE}. Last tried {fallback}")
        })
}

/// A folder in the temporary one that every user can read, and only this one can change.
pub(crate) fn public_folder() -> io::Result<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let folder = std::env::temp_dir().join(format!("racewarden-public-{user}"));
    make_private(&folder, user)?;
    open_to_all(&folder)?;
    std::path::absolute(folder)
}

/// Makes `folder` if it is missing, and lets every user read it.
pub(crate) fn open_to_all(folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::set_permissions(folder, Permissions::from_mode(0o755))
}

/// The folder that the XDG base directory rules give. They say to ignore relative paths.
fn user_folder(cache_home: Option<OsString>, home: Option<OsString>) -> Option<PathBuf> {
    let absolute = |value: Option<OsString>| value.map(PathBuf::from).filter(|p| p.is_absolute());
    let base = absolute(cache_home).or_else(|| Some(absolute(home)?.join(".cache")))?;
    Some(base.join("racewarden"))
}

/// Makes a folder in a shared place. What it holds is linked into programs, so one that another
/// user made or can change is refused.
fn make_private(folder: &Path, user: u32) -> io::Result<()> {
    match DirBuilder::new().mode(0o700).create(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    let found = fs::symlink_metadata(folder)?;
    if found.is_dir() && found.uid() == user && found.mode() & 0o022 == 0 {
        Ok(())
    } else {
        Err(io::Error::other("it is not a private folder of this user"))
    }
}

/// Makes `folder/name` hold `content`, and leaves it untouched if it already does.
///
/// The file appears by a rename, so builds that run at once never see a part of it.
pub fn ensure_file(folder: &Path, name: &str, content: &[u8]) -> io::Result<PathBuf> {
    let path = folder.join(name);
    if !holds(&path, content).unwrap_or(false) {
        fs::create_dir_all(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(content)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o644))?;
        file.persist(&path)?;
    }
    Ok(path)
}

fn holds(path: &Path, content: &[u8]) -> io::Result<bool> {
    let mut file = File::open(path)?;
    if file.metadata()?.len() != content.len() as u64 {
        return Ok(false);
    }
    let mut buffer = [0; 1 << 16];
    for expected in content.chunks(buffer.len()) {
        let found = &mut buffer[..expected.len()];
        file.read_exact(found)?;
        if found != expected {
            return Ok(false);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn xdg_comes_before_home_and_relative_paths_are_ignored() {
        let folder = |xdg: &str, home: &str| user_folder(Some(xdg.into()), Some(home.into()));
        assert_eq!(folder("/x", "/h"), Some("/x/racewarden".into()));
        assert_eq!(folder("x", "/h"), Some("/h/.cache/racewarden".into()));
        assert_eq!(folder("", ""), None);
        assert_eq!(user_folder(None, None), None);
    }

    #[test]
    fn an_intact_file_is_kept_and_a_damaged_one_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let content = vec![7; 200_000];
        let ensure = || ensure_file(&folder.path().join("new"), "file", &content).unwrap();
        let inode = |path: PathBuf| fs::metadata(path).unwrap().ino();
        assert_eq!(inode(ensure()), inode(ensure()));

        let mut flipped = content.clone();
        flipped[150_000] = 8;
        for damaged in [&flipped[..], &content[..10], &[]] {
            fs::write(ensure(), damaged).unwrap();
            assert!(fs::read(ensure()).unwrap() == content);
        }
    }

    #[test]
    fn writers_at_once_all_see_the_whole_file() {
        let folder = tempfile::tempdir().unwrap();
        let content = vec![1; 1 << 20];
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| {
                    let path = ensure_file(folder.path(), "file", &content).unwrap();
                    assert!(fs::read(path).unwrap() == content);
                });
            }
        });
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_fallback_that_others_control_is_refused() {
        let parent = tempfile::tempdir().unwrap();
        let (folder, link) = (parent.path().join("cache"), parent.path().join("link"));
        let user = rustix::process::geteuid().as_raw();
        make_private(&folder, user).unwrap();
        make_private(&folder, user).unwrap();
        assert!(make_private(&folder, user + 1).is_err());

        std::os::unix::fs::symlink(&folder, &link).unwrap();
        assert!(make_private(&link, user).is_err());

        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        assert!(make_private(&folder, user).is_err());
    }
}
