//! Imports run one way: among the crates, and among the modules of each.
//!
//! A top-level module may use only those that its crate's root declares before it. These checks read
//! paths and know no types, so they do not see a call of a method that another module has added with
//! an `impl` of its own.

mod modules;
mod paths;
mod planted;
mod rules;

use std::path::{Path, PathBuf};
use std::process::Command;

use racewarden_tests::{Run, repository};
use serde_json::Value;

use modules::Crate;

/// The runtime's crates from the bottom up, each with the crates that it is the first to use. A layer
/// may use the layers below it, and whatever they may.
const RUNTIME_LAYERS: [(&str, &[&str]); 5] = [
    ("runtime/sys", &[]),
    ("runtime/store", &["crates/engine", "crates/recording"]),
    ("runtime/detect", &[]),
    (
        "runtime/services",
        &["crates/input", "crates/report", "crates/symbolize"],
    ),
    ("runtime", &[]),
];

/// The crates with a top-level module within which there may be no cycle either. `*` is each of them.
const CHECKED_WITHIN: [(&str, &str); 2] = [("crates/report", "*"), ("crates/trace", "*")];

fn is_runtime(package: &str) -> bool {
    Path::new(package).starts_with("runtime")
}

/// A member of the workspace. Packages go by their folders.
struct Package {
    folder: String,
    /// The root files of its library and executables.
    roots: Vec<PathBuf>,
    /// The members that it uses outside its tests and its build script.
    dependencies: Vec<String>,
    /// The members that it uses anywhere.
    all_dependencies: Vec<String>,
}

fn packages(workspace: &Path) -> Vec<Package> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
    let printed = cargo.current_dir(workspace).run().ok().stdout;
    let metadata: Value = serde_json::from_str(&printed).unwrap();
    let list = |value: &Value| value.as_array().unwrap().clone().into_iter();
    let path = |value: &Value| PathBuf::from(value.as_str().unwrap());
    let root = path(&metadata["workspace_root"]);
    let relative = |folder: &Path| folder.strip_prefix(&root).unwrap().display().to_string();
    let is_shipped = |target: &Value| {
        let kind = target["kind"][0].as_str().unwrap();
        !["test", "bench", "example", "custom-build"].contains(&kind)
    };
    let members = |package: &Value, is_wanted: fn(&Value) -> bool| {
        list(&package["dependencies"])
            .filter(|it| it["path"].is_string() && is_wanted(it))
            .map(|it| relative(&path(&it["path"])))
            .collect()
    };
    let package = |package: Value| Package {
        folder: relative(path(&package["manifest_path"]).parent().unwrap()),
        roots: list(&package["targets"])
            .filter(is_shipped)
            .map(|target| path(&target["src_path"]))
            .collect(),
        dependencies: members(&package, |it| it["kind"].is_null()),
        all_dependencies: members(&package, |_| true),
    };
    list(&metadata["packages"]).map(package).collect()
}

/// What breaks the rules in the crate whose root file is `root`, and within its module `folder`.
fn breaches(root: &Path, folder: Option<&str>) -> Vec<String> {
    let read = Crate::read(root);
    let references = read.references();
    let mut found = rules::cycles(&read, &references, &[]);
    // A cycle has an upward import too, and is the better message.
    if found.is_empty() {
        found = rules::upward_imports(&read, &references);
    }
    if let Some(folder) = folder {
        let is_asked = |top: &String| folder == "*" || folder == top;
        assert!(read.children(&[]).iter().any(is_asked), "no {folder}");
        for module in read.modules().filter(|it| it.first().is_some_and(is_asked)) {
            let cycles = rules::cycles(&read, &references, module).into_iter();
            found.extend(cycles.map(|cycle| format!("in {}, {cycle}", module.join("::"))));
        }
    }
    found
}

/// The cycles among crates. Cargo itself allows one that passes through a crate's tests.
fn crate_cycles(packages: &[Package]) -> Vec<String> {
    let edges = packages.iter().flat_map(|package| {
        let used = package.all_dependencies.iter();
        used.map(|used| (package.folder.as_str(), used.as_str()))
    });
    let cycles = rules::strongly_connected(edges).into_iter();
    cycles.map(|it| it.join(", ")).collect()
}

/// Which of its `dependencies` a crate of the runtime may not have.
fn dependency_breaches(package: &str, dependencies: &[impl AsRef<str>]) -> Vec<String> {
    let Some(rank) = RUNTIME_LAYERS.iter().position(|it| it.0 == package) else {
        return vec![format!("{package} is not among the runtime's layers")];
    };
    let is_allowed = |used: &str| {
        let mut layers = RUNTIME_LAYERS[..=rank].iter();
        layers.any(|(layer, crates)| *layer == used || crates.contains(&used))
    };
    let used = dependencies.iter().map(AsRef::as_ref);
    used.filter(|used| !is_allowed(used))
        .map(|used| format!("{package} depends on {used}"))
        .collect()
}

fn module_breaches(package: &Package) -> Vec<String> {
    let folder = &package.folder;
    let within = CHECKED_WITHIN.iter().find(|it| it.0 == folder);
    let roots = package.roots.iter();
    roots
        .flat_map(|root| breaches(root, within.map(|it| it.1)))
        .map(|breach| format!("{folder}: {breach}"))
        .collect()
}

#[track_caller]
fn assert_none(breaches: impl IntoIterator<Item = String>) {
    let found: Vec<_> = breaches.into_iter().collect();
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

#[test]
fn crates_import_one_way() {
    let packages = packages(repository());
    assert_none(crate_cycles(&packages));
    let layers = packages.iter().filter(|it| is_runtime(&it.folder));
    assert_none(layers.flat_map(|it| dependency_breaches(&it.folder, &it.dependencies)));
}

#[test]
fn modules_import_one_way() {
    let packages = packages(repository());
    assert!(!packages.is_empty());
    assert_none(packages.iter().flat_map(module_breaches));
}
