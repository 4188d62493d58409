//! Other compilers and libraries than the machine's, for `cargo xtask fixtures`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::process::{output_of, write_script};
use crate::workspace;

/// A toolchain at an end of the supported range.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Toolchain {
    /// gcc 16 with its libstdc++ and glibc 2.28, from conda-forge
    #[value(name = "gcc-16")]
    Gcc16,
    /// clang 22 with libc++, whose headers must be installed
    #[value(name = "libc++")]
    Libcxx,
    /// Rust 1.85, from conda-forge
    #[value(name = "rust-1.85")]
    Rust185,
}

impl Toolchain {
    /// Parts of the names of the builds that do not use it, or cannot.
    pub fn other_builds(self) -> &'static [&'static str] {
        match self {
            Self::Gcc16 => &[
                ".rs::",
                "::clang",
                // These call functions that glibc 2.28 does not have.
                "libc/descriptor_race.c",
                "locks/slow_timed_wait_clean.c",
                "locks/thread_never_joined.c",
                "process/signal_storm_keeps_order_clean.c",
                "sync/condvar_timed_waits_clean.c",
                "sync/failed_attempts_race.c",
                "sync/mutex_clocklock_clean.c",
                "sync/rwlock_try_timed_clock_clean.c",
                "sync/semaphore_try_timed_clock_clean.c",
                "sync/timed_joins_clean.c",
            ],
            Self::Libcxx => &[
                ".rs::",
                ".c::",
                "::gcc",
                // libc++'s `shared_mutex` takes a mutex, which orders its readers.
                "sync/read_unlock_then_read_lock_race.cpp",
                // Its condition waits in the library, so no stack has the line that called it.
                "explore/spurious_wake_up.cpp",
            ],
            // parking_lot 0.13 needs a later Rust.
            Self::Rust185 => &[".c::", ".cpp::", "::parking_lot-0.13"],
        }
    }

    /// Installs it if need be. Gives a folder of commands that stand in for the usual ones.
    pub fn install(self) -> Result<PathBuf> {
        match self {
            Self::Gcc16 => gcc_16(),
            Self::Libcxx => {
                let folder = workspace::output_folder("toolchains/libc++")?;
                let found = output_of(Command::new("sh").args(["-c", "command -v clang++-22"]))?;
                // The machine's shared libc++ may be older than its headers.
                let libraries = from_conda("libcxx-22", &["libcxx-devel=22"])?.join("lib");
                let path = libraries.display();
                let line = format!(
                    "'{}' -stdlib=libc++ '-L{path}' '-Wl,--disable-new-dtags,-rpath,{path}' \"$@\"",
                    found.trim_end()
                );
                write_script(&folder.join("clang++-22"), &line)?;
                Ok(folder)
            }
            Self::Rust185 => {
                let std = "rust-std-x86_64-unknown-linux-gnu=1.85";
                Ok(from_conda("rust-1.85", &["--no-deps", "rust=1.85", std])?.join("bin"))
            }
        }
    }
}

fn gcc_16() -> Result<PathBuf> {
    let packages = ["gxx_impl_linux-64=16", "sysroot_linux-64=2.28"];
    let prefix = from_conda("gcc-16", &packages)?;
    let prefix = prefix.display();
    let libc = format!("{prefix}/x86_64-conda-linux-gnu/sysroot/lib64");
    // Programs are to run on that glibc and libstdc++, and not only to be built against them.
    let loader = format!("--dynamic-linker={libc}/ld-2.28.so");
    let libraries = format!("--disable-new-dtags,-rpath,{libc}:{prefix}/lib");
    let folder = workspace::output_folder("toolchains/gcc-16-commands")?;
    for name in ["gcc", "g++"] {
        let compiler = format!("{prefix}/bin/x86_64-conda-linux-gnu-{name}");
        let line = format!("'{compiler}' \"$@\" '-Wl,{loader},{libraries},-lrt'");
        write_script(&folder.join(name), &line)?;
    }
    Ok(folder)
}

fn from_conda(name: &str, arguments: &[&str]) -> Result<PathBuf> {
    let prefix = workspace::output_folder("toolchains")?.join(name);
    let mark = prefix.join("installed");
    if !mark.exists() {
        let mut create = Command::new("micromamba");
        create.args(["create", "--yes", "--quiet", "--channel", "conda-forge"]);
        output_of(create.arg("--prefix").arg(&prefix).args(arguments))?;
        fs::write(mark, "")?;
    }
    Ok(prefix)
}
