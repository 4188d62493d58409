//! The LLVM passes that instrument Rust code, and their options.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Result, ensure};

use super::toolchain::target_folder;

/// The first LLVM that can give every function an attribute, and split a vector into smaller ones.
const OLDEST_LLVM: u32 = 17;

/// From this version on the scalarizer has parameters in place of options.
const SCALARIZER_PARAMETERS_LLVM: u32 = 20;

/// The pass checks the accesses only of functions with this attribute. It also keeps the optimiser
/// from adding loads that the source does not make.
const SANITIZE_EVERY_FUNCTION: &str = "-force-attribute=sanitize_thread";

/// The ThreadSanitizer pass leaves `fetch_max` and `fetch_min` as instructions. With these options the
/// memory profiler's pass, run after it, calls `__tsan_store` before each and does nothing else.
/// `dce` drops its load of the address of its own shadow.
const MIN_MAX_PASSES: &str = "function(memprof,dce)";
const MIN_MAX_OPTIONS: [&str; 5] = [
    "-memprof-use-callbacks",
    "-memprof-instrument-reads=0",
    "-memprof-instrument-writes=0",
    "-memprof-instrument-stack",
    "-memprof-memory-access-callback-prefix=__tsan_",
];

/// The passes for one version of LLVM.
///
/// The ThreadSanitizer pass leaves out an access that is wider than 16 bytes, so the scalarizer
/// first splits each wide vector into parts of that size.
#[derive(Clone, Copy, Debug)]
pub struct Passes {
    llvm: u32,
}

impl Passes {
    /// The passes for the major version `llvm`.
    pub fn for_llvm(llvm: u32) -> Result<Self> {
        ensure!(
            llvm >= OLDEST_LLVM,
            "it has LLVM {llvm}, and Racewarden needs LLVM {OLDEST_LLVM} or later"
        );
        Ok(Self { llvm })
    }

    /// Notes in `sysroot` which passes it was made with, for the builds that use it.
    pub fn note_in(self, sysroot: &Path) -> io::Result<()> {
        fs::write(note(sysroot), self.llvm.to_string())
    }

    /// The passes that `sysroot` was made with, or else those of the latest LLVM.
    pub fn of_sysroot(sysroot: &Path) -> Self {
        let noted = fs::read_to_string(note(sysroot)).ok();
        let llvm = noted.and_then(|it| it.parse().ok()).unwrap_or(u32::MAX);
        Self { llvm }
    }

    /// The passes, in the syntax of LLVM's pass manager.
    pub fn pipeline(self) -> String {
        let parameters = match self.llvm >= SCALARIZER_PARAMETERS_LLVM {
            true => "<load-store;min-bits=128>",
            false => "",
        };
        format!("forceattrs,function(scalarizer{parameters}),tsan-module,function(tsan)")
    }

    /// The passes and options for the user's crates. The standard library has no `fetch_max` of its
    /// own, and some atomics there must stay without a hook.
    pub fn for_crates(self) -> (String, Vec<String>) {
        let options = [self.options(), MIN_MAX_OPTIONS.map(Into::into).into()].concat();
        (format!("{},{MIN_MAX_PASSES}", self.pipeline()), options)
    }

    /// LLVM's options for the [`pipeline`](Self::pipeline).
    pub fn options(self) -> Vec<String> {
        let mut options = vec![SANITIZE_EVERY_FUNCTION.into()];
        if self.llvm < SCALARIZER_PARAMETERS_LLVM {
            options.extend(["-scalarize-load-store", "-scalarize-min-bits=128"].map(Into::into));
        }
        options
    }
}

fn note(sysroot: &Path) -> PathBuf {
    target_folder(sysroot).join("lib/llvm-version")
}
