//! The flags that make rustc instrument a crate. They go last, where they override the user's.

use std::ffi::OsString;
use std::path::Path;

use super::Invocation;
use super::passes::Passes;
use crate::vectorizer;

/// rustc runs extra passes before link-time optimisation, its automatic ThinLTO included. A
/// function that was inlined after that would record its caller's call a second time.
const NO_LINK_TIME_OPTIMISATION: [&str; 3] =
    ["-Clto=off", "-Clinker-plugin-lto=no", "-Cembed-bitcode=no"];

const KEEP_DEBUG_INFO: [&str; 2] = ["-Cstrip=none", "-Csplit-debuginfo=off"];

/// These make published crates use what can be seen. portable-atomic would make 16-byte atomics of
/// inline assembly, and rustix would make system calls past the C library.
pub const CRATE_SWITCHES: [&str; 2] = [
    "--cfg=portable_atomic_sanitize_thread",
    "--cfg=rustix_use_libc",
];

/// Tells a crate that it is being checked.
pub const CHECKED: &str = "--cfg=racewarden";

/// The flag by which rustc expects [`CHECKED`], unless it would turn on a check that `args` leave off.
pub fn expect_checked(args: &[OsString]) -> Option<&'static str> {
    let checks = |arg: &OsString| arg.as_encoded_bytes().starts_with(b"--check-cfg");
    args.iter()
        .any(checks)
        .then_some("--check-cfg=cfg(racewarden)")
}

/// What rustc needs to compile `invocation` against the instrumented `sysroot`.
pub fn instrumentation(invocation: &Invocation, sysroot: &Path) -> Vec<OsString> {
    let mut flags = vec!["--sysroot".into(), sysroot.into()];
    if !invocation.has_thread_pass {
        let (pipeline, options) = Passes::of_sysroot(sysroot).for_crates();
        flags.push(format!("-Cpasses={pipeline}").into());
        let options = (options.into_iter()).chain(vectorizer::LLVM_OPTIONS.map(Into::into));
        flags.extend(options.map(|option| format!("-Cllvm-args={option}").into()));
    }
    if invocation.may_use_avx {
        flags.extend(["-Cno-vectorize-loops", "-Cno-vectorize-slp"].map(Into::into));
    }
    flags.extend(CRATE_SWITCHES.map(Into::into));
    flags.push(CHECKED.into());
    flags.extend(expect_checked(&invocation.args).map(Into::into));
    flags.extend(NO_LINK_TIME_OPTIMISATION.map(Into::into));
    flags.extend(KEEP_DEBUG_INFO.map(Into::into));
    // `line-tables-only` would name an inlined function without its path.
    if !invocation.has_full_debug_info {
        flags.push("-Cdebuginfo=limited".into());
    }
    // Without ThinLTO, nothing is inlined from one unit into another.
    if invocation.optimises && !invocation.chooses_units {
        flags.push("-Ccodegen-units=1".into());
    }
    flags
}

/// Has rustc pass `args` to the C compiler that it links with.
pub fn link(args: Vec<OsString>) -> impl Iterator<Item = OsString> {
    args.into_iter().map(|arg| {
        let mut flag = OsString::from("-Clink-arg=");
        flag.push(arg);
        flag
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn adds(line: &str, flag: &str) -> bool {
        let invocation = Invocation::parse(line.split(' ').map(Into::into).collect()).unwrap();
        let added = instrumentation(&invocation, Path::new("/s"));
        added.iter().any(|it| it.to_string_lossy().contains(flag))
    }

    #[test]
    fn debug_info_is_raised_but_never_lowered() {
        assert!(adds("a.rs", "debuginfo=limited"));
        assert!(adds("a.rs -g -C debuginfo=0", "debuginfo=limited"));
        assert!(adds(
            "a.rs -Cdebuginfo=line-tables-only",
            "debuginfo=limited"
        ));
        assert!(!adds("a.rs -g", "debuginfo=limited"));
        assert!(!adds("a.rs --codegen debuginfo=2", "debuginfo=limited"));
    }

    #[test]
    fn an_optimised_crate_is_one_unit_unless_the_user_chose() {
        assert!(adds("a.rs -O", "codegen-units"));
        assert!(!adds("a.rs -Copt-level=0", "codegen-units"));
        assert!(!adds("a.rs -O -Ccodegen-units=4", "codegen-units"));
        assert!(!adds("a.rs -O -C incremental=x", "codegen-units"));
    }

    #[test]
    fn the_pass_runs_once() {
        assert!(adds("a.rs -Cpasses=lint", "-Cpasses"));
        assert!(!adds("a.rs -Cpasses=function(tsan)", "-Cpasses"));
    }

    #[test]
    fn code_is_vectorised_unless_it_may_use_avx() {
        assert!(adds("a.rs -Ctarget-cpu=native", "no-vectorize"));
        assert!(adds("a.rs -Ctarget-feature=+aes,+avx2", "no-vectorize"));
        assert!(!adds("a.rs -Ctarget-feature=+aes,-avx2", "no-vectorize"));
        assert!(!adds("a.rs -Ctarget-cpu=x86-64-v2", "no-vectorize"));
    }
}
