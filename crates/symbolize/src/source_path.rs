//! Gives a source file one spelling, however each compilation reached it.

use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

/// Removes `.` and `..` from a path, unless a symbolic link makes that a different file.
pub fn tidy(path: &str) -> String {
    let mut short = PathBuf::new();
    for component in Path::new(path).components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if short.file_name().is_some() => {
                short.pop();
            }
            other => short.push(other),
        }
    }
    let inode = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    if path.contains("..") && inode(path.as_ref()).is_some_and(|file| Some(file) != inode(&short)) {
        return path.to_owned();
    }
    short.to_string_lossy().into_owned()
}
