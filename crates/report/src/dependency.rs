//! Tells the source files of a program's dependencies from the user's own, by their paths.

use crate::{Frame, Stack};

/// Where Cargo keeps the crates of registries and of Git repositories.
const CARGO_REGISTRIES: &str = "/registry/src/";
const CARGO_CHECKOUTS: &str = "/git/checkouts/";

/// Where CMake's FetchContent, Conan and vcpkg keep the packages that they fetch.
const PACKAGE_FOLDERS: [&str; 6] = [
    "/_deps/",
    "/.conan/data/",
    "/.conan2/p/",
    "/vcpkg_installed/",
    "/vcpkg/installed/",
    "/vcpkg/buildtrees/",
];

/// What projects call the folder in which they keep copies of other projects.
const VENDOR_FOLDERS: [&str; 4] = ["vendor", "third_party", "third-party", "subprojects"];

/// The path of a file from a registry, from its crate's folder on: `tokio-1.0.0/src/lib.rs`.
pub(crate) fn in_registry(file: &str) -> Option<&str> {
    let (_, rest) = file.split_once(CARGO_REGISTRIES)?;
    let (registry, path) = rest.split_once('/')?;
    // Cargo ends the folder's name with a hash, which a project's own `registry` crate would not.
    let (_, hash) = registry.rsplit_once('-')?;
    (hash.len() == 16).then_some(path)
}

fn file(frame: &Frame) -> &str {
    frame.file.as_deref().unwrap_or("")
}

/// Whether the frame is in a crate that Cargo fetched.
pub(crate) fn is_in_fetched_crate(frame: &Frame) -> bool {
    in_registry(file(frame)).is_some() || file(frame).contains(CARGO_CHECKOUTS)
}

/// Whether the frame is in code that a package manager fetched.
pub(crate) fn is_in_package(frame: &Frame) -> bool {
    is_in_fetched_crate(frame) || PACKAGE_FOLDERS.iter().any(|it| file(frame).contains(it))
}

pub(crate) fn is_in_dependency(frame: &Frame) -> bool {
    let mut folders = file(frame).split('/').rev().skip(1);
    is_in_package(frame) || folders.any(|folder| VENDOR_FOLDERS.contains(&folder))
}

impl Stack {
    /// If the [site](Self::site) lies in a dependency, the innermost frame of the user's own code.
    /// Unrelated bugs that race inside one dependency differ only in this frame.
    pub fn own_caller(&self) -> Option<&Frame> {
        self.site().filter(|site| is_in_dependency(site))?;
        let callers = self.frames.iter().skip(self.site_index());
        let mut own = callers.filter(|frame| !frame.library && !is_in_dependency(frame));
        // A frame without a file may be a dependency's, so it is the second choice.
        let with_file = own.clone().find(|frame| frame.file.is_some());
        with_file.or_else(|| own.next())
    }
}
