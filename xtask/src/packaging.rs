//! `cargo xtask packaging`: each way to install Racewarden does the main job outside the checkout.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::dist;
use crate::process::output_of;
use crate::workspace::{self, root};

const RACY_C: &str = "fixtures/races/global_counter_race.c";
const CLEAN_CXX: &str = "fixtures/sync/local_static_and_call_once_clean.cpp";
const RACY_RUST: &str = "fixtures/rust/static_mut_race.rs";

/// A library that uses the header, and a program that races in it.
const CMAKE_PROJECT: [(&str, &str); 3] = [
    (
        "CMakeLists.txt",
        "cmake_minimum_required(VERSION 3.18)
project(app C CXX)
find_package(Racewarden 0.1 REQUIRED)
add_library(count SHARED count.cpp)
target_link_libraries(count PUBLIC Racewarden::Racewarden)
add_executable(app app.c)
target_link_libraries(app PRIVATE count)
enable_testing()
add_test(NAME app COMMAND Racewarden::racewarden run -- $<TARGET_FILE:app>)
",
    ),
    (
        "count.cpp",
        "#include <racewarden.h>
int counter;
extern \"C\" void *count(void *) { RACEWARDEN_THREAD_NAME(\"counting\"); counter++; return 0; }
",
    ),
    (
        "app.c",
        "#include <pthread.h>
#include <sched.h>
void *count(void *);
static int done;
static void *first(void *it) { count(it); __atomic_store_n(&done, 1, __ATOMIC_RELAXED); return 0; }
int main(void) {
  pthread_t thread;
  pthread_create(&thread, 0, first, 0);
  while (!__atomic_load_n(&done, __ATOMIC_RELAXED)) sched_yield();
  count(0);
  return pthread_join(thread, 0);
}
",
    ),
];

#[derive(clap::Args)]
pub struct Options {
    /// The ways to check [default: all]
    ways: Vec<Way>,

    #[command(flatten)]
    build: dist::Options,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Way {
    /// The archive of `cargo xtask dist`, with its pkg-config and CMake files
    Archive,
    /// `cargo install --git` of the last commit
    Git,
    /// The crates that `cargo package` makes
    Crates,
}

pub fn run(options: &Options) -> Result<()> {
    let all = [Way::Archive, Way::Git, Way::Crates];
    let ways = match &options.ways[..] {
        [] => &all[..],
        chosen => chosen,
    };
    for way in ways {
        let site = Site::new()?;
        match way {
            Way::Archive => site.unpack_archive(options.build)?,
            Way::Git => site.install_from_git(options.build)?,
            Way::Crates => site.install_from_crates(options.build)?,
        }
        site.check_commands()?;
        if let Way::Archive = way {
            site.check_build_files()?;
        }
        println!("{way:?}: ok");
    }
    Ok(())
}

/// A temporary folder with an installation, an empty cache and some programs.
struct Site(TempDir);

impl Site {
    fn new() -> Result<Self> {
        let site = Self(TempDir::with_prefix("racewarden-packaging-")?);
        for (name, fixture) in [
            ("racy.c", RACY_C),
            ("clean.cpp", CLEAN_CXX),
            ("racy.rs", RACY_RUST),
        ] {
            fs::copy(root().join(fixture), site.path(name))?;
        }
        Ok(site)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn prefix(&self) -> PathBuf {
        self.path("installed here")
    }

    fn unpack_archive(&self, options: dist::Options) -> Result<()> {
        unpack(&dist::build(options)?, self.0.path())?;
        Ok(fs::rename(self.path(&dist::name()), self.prefix())?)
    }

    /// The builds share a target folder, so that they compile their dependencies once.
    fn cargo_install(&self, options: dist::Options) -> Result<Command> {
        let mut cargo = workspace::cargo();
        cargo.current_dir(self.0.path());
        cargo.args(["install", "--root"]).arg(self.prefix());
        cargo.arg("--target-dir");
        cargo.arg(workspace::output_folder("packaging")?);
        cargo.args(options.debug.then_some("--debug"));
        Ok(cargo)
    }

    fn install_from_git(&self, options: dist::Options) -> Result<()> {
        let git = |args: &[&str]| output_of(Command::new("git").args(args).current_dir(root()));
        let repository = git(&["rev-parse", "--path-format=absolute", "--git-common-dir"])?;
        let (url, commit) = (
            format!("file://{}", repository.trim()),
            git(&["rev-parse", "HEAD"])?,
        );
        let mut install = self.cargo_install(options)?;
        install.args(["--locked", "--git", &url, "--rev", commit.trim()]);
        output_of(install.arg("racewarden")).map(drop)
    }

    /// The packages find each other as they would in a registry, and are deleted afterwards.
    fn install_from_crates(&self, options: dist::Options) -> Result<()> {
        let target = self.path("packaged");
        output_of(
            workspace::cargo()
                .args(["package", "--workspace", "--no-verify", "--allow-dirty"])
                .args(["--exclude=xtask", "--exclude=racewarden-tests"])
                .arg("--target-dir")
                .arg(&target),
        )?;
        let (mut install, crates) = (self.cargo_install(options)?, target.join("unpacked"));
        fs::create_dir(&crates)?;
        for entry in target.join("package").read_dir()? {
            let package = entry?.path();
            if package.extension().is_some_and(|it| it == "crate") {
                unpack(&package, &crates)?;
            }
        }
        for entry in crates.read_dir()? {
            let folder = entry?.path();
            let versioned = folder.file_name().unwrap_or_default().to_string_lossy();
            match versioned
                .rsplit_once('-')
                .context("a crate has no version")?
            {
                ("racewarden", _) => install.arg("--path").arg(&folder),
                (name, _) => install
                    .arg("--config")
                    .arg(format!("patch.crates-io.{name}.path={folder:?}")),
            };
        }
        output_of(&mut install)?;
        Ok(fs::remove_dir_all(target)?)
    }

    /// Runs shell commands, of which the last must exit with `code`, and any may print `text`.
    fn expect(&self, script: &str, code: i32, text: &str) -> Result<()> {
        let others = env::var_os("PATH").unwrap_or_default();
        let folders = [self.prefix().join("bin")].into_iter();
        let Output {
            status,
            stdout,
            stderr,
        } = Command::new("sh")
            .args(["-ec", script])
            .current_dir(self.0.path())
            .env(
                "PATH",
                env::join_paths(folders.chain(env::split_paths(&others)))?,
            )
            .env("PREFIX", self.prefix())
            .env("PKG_CONFIG_PATH", self.prefix().join("lib/pkgconfig"))
            .env("RACEWARDEN_CACHE_DIR", self.path("cache"))
            .env_remove("CARGO_TARGET_DIR")
            .output()?;
        let printed = String::from_utf8_lossy(&[stdout, stderr].concat()).into_owned();
        ensure!(
            status.code() == Some(code) && printed.contains(text),
            "expected {text:?} and exit code {code}, not {status}, from\n{script}\n{printed}"
        );
        Ok(())
    }

    fn check_commands(&self) -> Result<()> {
        let race = "error[data-race]";
        self.expect("command -v racewarden", 0, "/installed here/bin/")?;
        self.expect("racewarden run racy.c", 66, race)?;
        self.expect("racewarden-cc -g racy.c; ./a.out", 66, "racy.c:")?;
        let clean = "racewarden-c++ -std=c++20 clean.cpp; racewarden run -- ./a.out";
        self.expect(clean, 0, "no findings in 1 process")?;
        let hosted = "racewarden-cc -g -shared -fPIC racy.c -o libracy.so; cc ./libracy.so -o host
            racewarden run -- ./host";
        self.expect(hosted, 66, race)?;
        let cargo = "cargo new --quiet --vcs none --edition 2021 app; cp racy.rs app/src/main.rs
            cd app; cargo racewarden run";
        self.expect(cargo, 66, race)
    }

    /// These builds have neither the wrappers nor the cache.
    fn check_build_files(&self) -> Result<()> {
        fs::remove_dir_all(self.path("cache"))?;
        for (name, text) in CMAKE_PROJECT {
            fs::write(self.path(name), text)?;
        }
        let clang = "$(command -v clang-22 || command -v clang)";
        let clang_xx = "$(command -v clang++-22 || command -v clang++)";
        for (package, cc, cxx) in [
            ("racewarden", "gcc", "g++"),
            ("racewarden-clang", clang, clang_xx),
        ] {
            let by_hand = format!(
                "eval \"{cc} -g -c racy.c $(pkg-config --cflags {package})\"
                eval \"{cc} racy.o -o racy $(pkg-config --libs {package})\"
                ./racy"
            );
            self.expect(&by_hand, 66, "racy.c:")?;
            let cmake = format!(
                "CC={cc} CXX={cxx} cmake -B {package} -DCMAKE_PREFIX_PATH=\"$PREFIX\" \
                    -DCMAKE_BUILD_TYPE=RelWithDebInfo
                cmake --build {package}
                cd {package}; ! RACEWARDEN_CACHE_DIR=run-cache ctest --output-on-failure"
            );
            self.expect(&cmake, 0, "by thread `counting")?;
        }
        ensure!(!self.path("cache").exists(), "a build used the cache");
        Ok(())
    }
}

fn unpack(archive: &Path, folder: &Path) -> Result<()> {
    let mut tar = Command::new("tar");
    output_of(tar.arg("-xzf").arg(archive).current_dir(folder)).map(drop)
}
