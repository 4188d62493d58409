//! Builds and runs the programs in `tests/programs`, which print addresses to ask about.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use racewarden_symbolize::{Code, Global, Module, Symbolizer};
use tempfile::TempDir;

/// Whether `tool` is installed. In CI it has to be.
pub fn have(tool: &str) -> bool {
    let found = Command::new(tool).arg("--version").output().is_ok();
    if !found {
        assert_ne!(
            std::env::var("CI").as_deref(),
            Ok("true"),
            "CI needs {tool}"
        );
        eprintln!("skipped: {tool} is not installed");
    }
    found
}

/// gcc, and clang where it is installed.
pub fn compilers() -> Vec<&'static str> {
    std::iter::once("gcc")
        .chain(have("clang-22").then_some("clang-22"))
        .collect()
}

/// A folder with the sources, in which `app` has been built and run.
pub struct Program {
    folder: TempDir,
    script: String,
    addresses: BTreeMap<String, u64>,
    modules: Vec<Module>,
}

impl Program {
    /// Builds `app` with a shell script, and runs it.
    pub fn build(script: &str) -> Self {
        let mut program = Self {
            folder: TempDir::new().unwrap(),
            script: script.to_owned(),
            addresses: BTreeMap::new(),
            modules: Vec::new(),
        };
        let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs");
        for source in sources.read_dir().unwrap().map(Result::unwrap) {
            std::fs::copy(
                source.path(),
                program.folder.path().join(source.file_name()),
            )
            .unwrap();
        }
        program.shell(script);
        for line in program.shell("\"$PWD/app\"").lines() {
            match line.splitn(5, ' ').collect::<Vec<_>>()[..] {
                ["address", name, address] => {
                    program
                        .addresses
                        .insert(name.into(), address.parse().unwrap());
                }
                ["module", bias, start, end, path] => program.modules.push(Module {
                    path: path.into(),
                    bias: bias.parse().unwrap(),
                    start: start.parse().unwrap(),
                    end: end.parse().unwrap(),
                }),
                _ => panic!("unexpected output: {line}"),
            }
        }
        program
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().canonicalize().unwrap().join(name)
    }

    /// Runs a script in the folder, and gives its output.
    pub fn shell(&self, script: &str) -> String {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.path(""));
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{script}\n{errors}");
        String::from_utf8(output.stdout).unwrap()
    }

    fn ask<T>(&self, mark: &str, question: fn(&mut Symbolizer, &Module, u64) -> T) -> T {
        let address = self.addresses[mark];
        let module = self.modules.iter().find(|it| it.contains(address)).unwrap();
        let mut symbolizer = Symbolizer::with_debug_roots(vec![self.path("root")]);
        question(&mut symbolizer, module, address)
    }

    pub fn code(&self, mark: &str) -> Code {
        self.ask(mark, Symbolizer::code)
    }

    pub fn global(&self, mark: &str) -> Option<Global> {
        self.ask(mark, Symbolizer::global)
    }

    /// Compares the frames at a mark, each as `function file:line from first-line`.
    #[track_caller]
    pub fn check_frames(&self, mark: &str, expected: &[&str]) {
        let folder = self.path("").display().to_string();
        let describe = |frame: racewarden_symbolize::Frame| {
            let mut text = frame.function.unwrap_or("?".into());
            if let Some((file, line)) = frame.file.zip(frame.line) {
                text += &format!(" {}:{line}", file.strip_prefix(&folder).unwrap_or(&file));
            }
            if let Some(first) = frame.function_line {
                text += &format!(" from {first}");
            }
            text
        };
        let frames: Vec<_> = self.code(mark).frames.into_iter().map(describe).collect();
        assert_eq!(frames, expected, "built by: {}", self.script);
    }

    #[track_caller]
    pub fn check_global(&self, mark: &str, name: &str, size: u64, offset: u64) {
        let name = name.to_owned();
        let expected = Some(Global { name, size, offset });
        assert_eq!(self.global(mark), expected, "built by: {}", self.script);
    }
}
