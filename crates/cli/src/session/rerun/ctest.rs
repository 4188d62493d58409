//! Finds the name of the test that ctest has started a process for.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use racewarden_report::raw::CtestChild;
use serde_json::Value;

use crate::session::signals::Signals;

/// A test in ctest's list.
#[derive(Default)]
struct Test {
    name: String,
    command: Vec<String>,
    folder: String,
    environment: Vec<String>,
}

/// The tests of each build folder and configuration that has had a finding.
#[derive(Default)]
pub struct Lists(BTreeMap<(String, Option<String>), Vec<Test>>);

impl Lists {
    /// The name of the child's test, if just one fits.
    pub fn name(&mut self, child: &CtestChild, signals: &Signals) -> Option<String> {
        let key = (child.build_folder.clone(), child.configuration.clone());
        let tests = (self.0.entry(key)).or_insert_with(|| list(child, signals).unwrap_or_default());
        choose(tests, child).map(|test| test.name.clone())
    }
}

/// ctest overwrites its log even when it only lists the tests, so it is run in a folder of its own.
fn list(child: &CtestChild, signals: &Signals) -> Option<Vec<Test>> {
    let folder = tempfile::tempdir().ok()?;
    let file = format!("subdirs([======[{}]======])\n", child.build_folder);
    fs::write(folder.path().join("CTestTestfile.cmake"), file).ok()?;
    let mut command = Command::new(&child.ctest);
    command.arg("--show-only=json-v1");
    command.args(child.configuration.iter().flat_map(|name| ["-C", name]));
    command.current_dir(&folder).stdin(Stdio::null());
    signals.unblock_in(&mut command);
    let listing: Value = serde_json::from_slice(&command.output().ok()?.stdout).ok()?;
    Some(listing["tests"].as_array()?.iter().map(parse).collect())
}

fn parse(test: &Value) -> Test {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let texts = |value: &Value| value.as_array().into_iter().flatten().map(text).collect();
    let property = |name: &str| {
        let mut properties = test["properties"].as_array().into_iter().flatten();
        (properties.find(|it| it["name"] == name)).map_or(&Value::Null, |it| &it["value"])
    };
    Test {
        name: text(&test["name"]),
        command: texts(&test["command"]),
        folder: text(property("WORKING_DIRECTORY")),
        environment: texts(property("ENVIRONMENT")),
    }
}

fn choose<'a>(tests: &'a [Test], child: &CtestChild) -> Option<&'a Test> {
    let line = format!(" {}", child.arguments.join(" "));
    // A script gains its interpreter, and `env` or a shell may have become the program that it ran.
    let is_wrapped = |test: &&Test| {
        !test.command.is_empty()
            && (child.arguments.ends_with(&test.command) || test.command.join(" ").ends_with(&line))
    };
    let has_environment = |test: &&Test| {
        let is_set = |entry: &String| child.environment.contains(&CtestChild::hash(entry));
        test.environment.iter().all(is_set)
    };
    let is_in_folder = |test: &&Test| {
        (Path::new(&test.folder).canonicalize()).is_ok_and(|it| it == Path::new(&child.folder))
    };
    let fits = |test: &&Test| test.command == child.arguments || is_wrapped(test);
    let mut left: Vec<_> = tests.iter().filter(fits).collect();
    for is_wanted in [&has_environment as &dyn Fn(&&Test) -> bool, &is_in_folder] {
        if left.iter().any(is_wanted) {
            left.retain(is_wanted);
        }
    }
    // Of tests that differ only in their variables, the one that explains most of them fits best.
    let most = left.iter().map(|test| test.environment.len()).max()?;
    left.retain(|test| test.environment.len() == most);
    match left[..] {
        [test] => Some(test),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(line: &str) -> Vec<String> {
        line.split_whitespace().map(Into::into).collect()
    }

    #[test]
    fn a_test_is_named_only_if_no_other_fits() {
        let tests = [
            ("plain", "/app a", ""),
            ("with_variable", "/app a", "MODE=1"),
            ("script", "/run.sh b", ""),
            ("wrapped", "/bin/env X=1 /app c", ""),
            ("twin", "/app d", ""),
            ("other_twin", "/app d", ""),
            ("not_built", "", ""),
        ];
        let tests = tests.map(|(name, command, environment)| Test {
            name: name.into(),
            command: words(command),
            environment: words(environment),
            ..Test::default()
        });
        for (line, variable, expected) in [
            ("/app a", "MODE=2", Some("plain")),
            ("/app a", "MODE=1", Some("with_variable")),
            ("/bin/sh /run.sh b", "", Some("script")),
            ("/app c", "X=1", Some("wrapped")),
            ("/app d", "", None),
            ("/app", "", None),
        ] {
            let child = CtestChild {
                arguments: words(line),
                environment: vec![CtestChild::hash(variable)],
                ..CtestChild::default()
            };
            let name = choose(&tests, &child).map(|test| test.name.as_str());
            assert_eq!(name, expected, "{line}");
        }
    }
}
