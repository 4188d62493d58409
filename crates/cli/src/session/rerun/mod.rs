//! Works out the command that runs a finding's test again.

mod cargo;
mod ctest;

use std::path::{Path, PathBuf};

use racewarden_report::raw::{CtestChild, Harness, RawProcess};
use racewarden_report::{Finding, Rerun};

use super::signals::Signals;
pub use cargo::Cargo;

/// What a run's commands depend on.
pub struct Reruns {
    /// The folder in which the run was started.
    base: PathBuf,
    /// The run's options that decide what is found.
    options: Vec<String>,
    cargo: Option<Cargo>,
    ctest: ctest::Lists,
    signals: Signals,
}

impl Reruns {
    pub(super) fn new(options: Vec<String>, cargo: Option<Cargo>, signals: Signals) -> Self {
        Self {
            base: std::env::current_dir().unwrap_or_default(),
            options,
            cargo,
            ctest: ctest::Lists::default(),
            signals,
        }
    }

    /// Gives a finding of `process` its commands, and its test if only ctest knows that.
    pub(super) fn describe(&mut self, finding: &mut Finding, process: &RawProcess) {
        let rerun = |test: &str, command| Rerun {
            test: Some(test.into()),
            command,
        };
        if finding.test.is_some() {
            let of_test = |test: &String| rerun(test, self.of_test(test, process));
            finding.reruns = finding.tests.iter().map(of_test).collect();
        } else if let Some(child) = &process.under_ctest
            && let Some(test) = self.ctest.name(child, &self.signals)
        {
            finding.add_test(&test);
            finding.reruns = vec![rerun(&test, self.of_ctest(&test, child))];
        } else if process.parent != std::process::id() {
            // The run's own command goes without saying.
            finding.reruns = vec![Rerun {
                test: None,
                command: self.of_process(process),
            }];
        }
    }

    fn of_test(&self, test: &str, process: &RawProcess) -> String {
        let harness = process.test.as_ref().filter(|it| it.1 == test);
        let has = |word: &str| process.arguments.iter().any(|it| it == word);
        let filter = match harness.map(|it| it.0) {
            Some(Harness::Pytest) => return self.of_pytest(test, process),
            Some(Harness::Catch2) => vec![escaped(test, "\\,[]\"~*")],
            Some(Harness::GoogleTest) => {
                let disabled = test.contains("DISABLED_");
                let disabled = disabled.then(|| "--gtest_also_run_disabled_tests".into());
                [format!("--gtest_filter={test}")]
                    .into_iter()
                    .chain(disabled)
                    .collect()
            }
            Some(Harness::Nextest) | None => {
                let is_ignored = has("--ignored") || has("--include-ignored");
                match &self.cargo {
                    Some(cargo) => return joined(&cargo.command(test, is_ignored, &self.options)),
                    None => cargo::libtest_filter(test, is_ignored),
                }
            }
        };
        self.running(&process.folder, &process.executable, &filter)
    }

    /// A name starts with the path of its file from pytest's root, which is above a folder or file that
    /// pytest was given.
    fn of_pytest(&self, test: &str, process: &RawProcess) -> String {
        let (file, folder) = (test.split("::").next().unwrap_or(test), &process.folder);
        let starts = [self.base.clone(), folder.into()].into_iter();
        let given = process
            .arguments
            .iter()
            .map(|it| Path::new(folder).join(it));
        let root = starts.chain(given).find_map(|start| {
            let root = start.ancestors().find(|it| it.join(file).is_file())?;
            Some(root.to_owned())
        });
        let test = root.map_or(test.into(), |root| self.relative(&root.join(test)));
        let usual = ["python3", "-m", "pytest"].map(String::from);
        self.racewarden(&[process.pytest().unwrap_or(&usual), &[test]].concat())
    }

    fn of_ctest(&self, test: &str, child: &CtestChild) -> String {
        let folder = self.relative(child.build_folder.as_ref());
        let pattern = format!("^{}$", escaped(test, "\\^$.[]()*+?|"));
        let mut words = vec!["ctest"];
        if !folder.is_empty() {
            words.extend(["--test-dir", &folder]);
        }
        words.extend(child.configuration.iter().flat_map(|name| ["-C", name]));
        words.extend(["-R", &pattern]);
        self.racewarden(&words.into_iter().map(Into::into).collect::<Vec<_>>())
    }

    fn of_process(&self, process: &RawProcess) -> String {
        let arguments = process.arguments.get(1..).unwrap_or_default();
        self.running(&process.folder, &process.executable, arguments)
    }

    /// The command that checks `program` in `folder`.
    fn running(&self, folder: &str, program: &str, arguments: &[String]) -> String {
        let inside = Path::new(program).strip_prefix(folder);
        let program = inside.map_or(program.into(), |it| format!("./{}", it.display()));
        let command = self.racewarden(&[&[program], arguments].concat());
        match self.relative(folder.as_ref()) {
            folder if folder.is_empty() => command,
            folder => format!("(cd {} && {command})", quoted(&folder)),
        }
    }

    fn racewarden(&self, command: &[String]) -> String {
        let start = ["racewarden", "run"].map(String::from);
        joined(&[&start[..], &self.options, &["--".into()], command].concat())
    }

    fn relative(&self, path: &Path) -> String {
        let path = path.strip_prefix(&self.base).unwrap_or(path);
        path.to_string_lossy().into_owned()
    }
}

/// `text` with a backslash before each of the `special` characters.
fn escaped(text: &str, special: &str) -> String {
    let with_backslash = |sign| {
        special
            .contains(sign)
            .then_some('\\')
            .into_iter()
            .chain([sign])
    };
    text.chars().flat_map(with_backslash).collect()
}

/// One word for a shell. shlex would also quote the `=` of an option, and change quotes within a word.
fn quoted(word: &str) -> String {
    let is_plain = |sign: char| sign.is_ascii_alphanumeric() || "_-+=.,/:@%".contains(sign);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.into(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

fn joined(words: &[String]) -> String {
    let words: Vec<_> = words.iter().map(|word| quoted(word)).collect();
    words.join(" ")
}
