//! Builds the runtime that the commands carry.
//!
//! The runtime crate is compiled with its own profile, whatever this one is, and made into a single
//! object. Only the hooks and the interceptors are global in it, so its `std` neither clashes with
//! nor binds to a Rust program's. Its own calls of intercepted functions reach the real ones.

#[path = "src/advice.rs"]
mod advice;
#[path = "build/sources.rs"]
mod sources;
#[path = "build/shared.rs"]
mod shared;
#[path = "build/static_cxx.rs"]
mod static_cxx;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

const TARGET: &str = "x86_64-unknown-linux-gnu";

/// A target folder is among this many ancestors of `PROFILE/build/PACKAGE/out`, which is the first.
const MOST_DEPTH: usize = 5;

const PRODUCTS: [&str; 5] = [
    "libracewarden.a",
    "libracewarden.so",
    "exports.list",
    "annotations.o",
    "advice.o",
];

/// C++ exceptions unwind through interceptors, and a cancellation or a profiler from any instruction.
const UNWINDING_FLAGS: [&str; 2] = [
    "-Cforce-unwind-tables=yes",
    // LLVM's branch folder hoists an `add rsp` that two epilogues share above their branch, and
    // leaves its CFI behind. Unwinding from in between then reads a wild return address.
    "-Cllvm-args=-disable-branch-fold",
];

/// An interceptor's symbol has this before its name until the runtime's own calls are bound.
const PUBLIC_PREFIX: &str = "__racewarden_public_";

/// The prefixes of the symbols that are exported under the names that they have.
const EXPORTED_PREFIXES: [&str; 2] = ["__tsan_", "__interceptor_"];

/// The prefixes of the stubs that stand for calls in stacks.
const STUB_PREFIXES: [&str; 3] = [
    "__interceptor_",
    "__racewarden_wrapper_",
    "__racewarden_callback_",
];

/// Each function and variable is compiled into a section of its own, and so many double the time of
/// linking a small program. The stubs keep theirs, since their distances from each other name them.
const MERGING_SCRIPT: &str = "SECTIONS {
  .text.racewarden_interceptors : { *(.text.racewarden_interceptors) }
  .text : { *(.text .text.*) }
  .rodata : { *(.rodata .rodata.*) }
  .data.rel.ro : { *(.data.rel.ro .data.rel.ro.*) }
  .data : { *(.data .data.*) }
  .bss : { *(.bss .bss.*) }
  .gcc_except_table : { *(.gcc_except_table .gcc_except_table.*) }
}
";

fn main() -> Result<()> {
    let out = PathBuf::from(env::var_os("OUT_DIR").context("OUT_DIR is not set")?);
    let workspace = sources::workspace(&out)?;
    let library = compile(&workspace, &out)?;
    isolate(&library, &out)?;
    fs::write(out.join("static-cxx.list"), static_cxx::list())?;
    assemble("static-cxx", &static_cxx::assembly(), &out)?;

    let mut hasher = DefaultHasher::new();
    for product in PRODUCTS {
        fs::read(out.join(product))?.hash(&mut hasher);
    }
    println!(
        "cargo::rustc-env=RACEWARDEN_RUNTIME_HASH={:016x}",
        hasher.finish()
    );
    Ok(())
}

/// Gives what the command printed.
fn run(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{program} failed:\n{errors}");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Gives the path of the runtime crate as a static library.
fn compile(workspace: &Path, out: &Path) -> Result<PathBuf> {
    // Profiles share a build, and so does `cargo racewarden`, whose folder lies within
    // Cargo's. Cargo leaves the first file at the top of each, but only when its first build ends.
    let has = |name: &'static str| move |folder: &&Path| folder.join(name).exists();
    let top = out.ancestors().filter(has(".rustc_info.json")).last();
    let top = top.or_else(|| out.ancestors().take(MOST_DEPTH).find(has("CACHEDIR.TAG")));
    let target_dir = top.unwrap_or(out).join("runtime-build");
    // A debug build of the commands carries a runtime that checks the order of its own locks.
    let (target_dir, features) = match env::var("PROFILE").as_deref() {
        Ok("debug") => (target_dir.join("checked"), "--features=check-lock-ranks"),
        _ => (target_dir, "--features="),
    };
    let mut cargo = Command::new(env::var_os("CARGO").context("CARGO is not set")?);
    cargo
        .args([
            "rustc",
            "--package",
            "racewarden-runtime",
            "--crate-type",
            "staticlib",
        ])
        .args(["--profile", "runtime", "--target", TARGET, "--target-dir"])
        .arg(&target_dir)
        .arg(features)
        .current_dir(workspace)
        .env("CARGO_ENCODED_RUSTFLAGS", UNWINDING_FLAGS.join("\x1f"))
        .env_remove("RUSTC_WORKSPACE_WRAPPER");
    // The wrapper of `cargo racewarden` would configure rustix otherwise, and so build the runtime again.
    if let Some(users) = env::var_os("RACEWARDEN_CARGO_RUSTC_WRAPPER") {
        cargo.env("RUSTC_WRAPPER", users);
        cargo.env_remove("CARGO_CFG_RUSTIX_USE_LIBC");
    }
    run(&mut cargo)?;
    Ok(target_dir
        .join(TARGET)
        .join("runtime/libracewarden_runtime.a"))
}

/// The names of the global symbols that `nm` lists with `filter`.
fn symbols(file: &Path, filter: &str) -> Result<BTreeSet<String>> {
    // Naming the format keeps `nm` from handing the embedded bitcode to a linker plugin.
    let options = [
        "--target=elf64-x86-64",
        "--portability",
        "--extern-only",
        filter,
    ];
    let listing = run(Command::new("nm").args(options).arg(file))?;
    Ok(listing
        .lines()
        .filter_map(|line| Some(line.split_once(' ')?.0.to_owned()))
        .collect())
}

fn isolate(library: &Path, out: &Path) -> Result<()> {
    let defined = symbols(library, "--defined-only")?;
    let intercepted: Vec<&str> = defined
        .iter()
        .filter_map(|name| name.strip_prefix(PUBLIC_PREFIX))
        .collect();
    let is_exported = |name: &&str| {
        EXPORTED_PREFIXES
            .iter()
            .any(|prefix| name.starts_with(prefix))
    };
    let hooks: Vec<&str> = defined
        .iter()
        .map(String::as_str)
        .filter(is_exported)
        .collect();
    ensure!(
        !intercepted.is_empty() && !hooks.is_empty(),
        "{} has no hooks",
        library.display()
    );
    // A stack names an interceptor by its distance from another, in 12 bits with a sign.
    let stubs = defined
        .iter()
        .filter(|it| STUB_PREFIXES.iter().any(|prefix| it.starts_with(prefix)));
    ensure!(stubs.count() < 1 << 11, "there are too many interceptors");
    let exported = [&hooks[..], &intercepted].concat();

    let (object, script) = (out.join("racewarden.o"), out.join("merging.ld"));
    fs::write(&script, MERGING_SCRIPT)?;
    run(Command::new("ld")
        .args(["--relocatable", "--force-group-allocation", "--strip-debug"])
        .arg("--script")
        .arg(&script)
        // Without link-time optimisation they are spread over the members of the library.
        .args(hooks.iter().map(|name| format!("--undefined={name}")))
        .args(
            (defined.iter().filter(|it| it.starts_with(shared::PREFIX)))
                .map(|name| format!("--undefined={name}")),
        )
        .args(intercepted.iter().map(|name| format!("--wrap={name}")))
        .arg(library)
        .arg("-o")
        .arg(&object))?;
    run(Command::new("objcopy")
        .args(["--remove-section=.llvmbc", "--remove-section=.llvmcmd"])
        // This is how the runtime tells that a program has Rust code of its own.
        .arg("--remove-section=.comment")
        .arg(&object))?;
    let functions = shared::Functions {
        hooks: (hooks.iter().copied())
            .filter(|name| name.starts_with("__tsan_"))
            .collect(),
        intercepted: &intercepted,
        defined: &defined,
    };
    shared::link(&object, &functions, out)?;

    // Interceptors are weak, so that a program may define its own `malloc` or `operator new`.
    run(Command::new("objcopy")
        .arg(format!("--add-symbol={}=.rodata:0,global", advice::SYMBOL))
        .args(
            intercepted
                .iter()
                .map(|name| format!("--redefine-sym={PUBLIC_PREFIX}{name}={name}")),
        )
        .args(
            intercepted
                .iter()
                .map(|name| format!("--weaken-symbol={name}")),
        )
        .args(
            exported
                .iter()
                .map(|name| format!("--keep-global-symbol={name}")),
        )
        .arg(&object))?;

    let archive = out.join("libracewarden.a");
    if archive.exists() {
        fs::remove_file(&archive)?;
    }
    run(Command::new("ar").arg("rcsD").arg(&archive).arg(&object))?;
    fs::write(
        out.join("exports.list"),
        format!(
            "{{\n{};\n\"{}\";\n}};\n",
            exported.join(";\n"),
            advice::SYMBOL
        ),
    )?;
    let (symbol, reference) = (advice::SYMBOL, advice::REFERENCE);
    let text = format!(
        ".section .data.rel.ro,\"aw\"\n.balign 8\n.globl {reference}\n.hidden {reference}\n\
         .weak \"{symbol}\"\n{reference}: .quad \"{symbol}\"\n"
    );
    assemble("advice", &text, out)?;
    let has_effect = |name: &&str| {
        name.contains("Annotate") && defined.contains(&format!("__interceptor_{name}"))
    };
    assemble_annotations(intercepted.iter().copied().filter(has_effect), out)
}

/// Makes an object with a weak copy of each annotation's entry, to go first in a link.
///
/// Programs bring empty stand-ins for these functions, weak or in an archive, and count on the
/// detector's being found before them. The runtime itself has to come last.
fn assemble_annotations<'a>(names: impl Iterator<Item = &'a str>, out: &Path) -> Result<()> {
    let entry = |name| {
        let code = format!(".cfi_startproc\njmp __interceptor_{name}@PLT\n.cfi_endproc");
        format!(".weak {name}\n.type {name},@function\n{name}:\n{code}\n")
    };
    assemble("annotations", &names.map(entry).collect::<String>(), out)
}

/// Makes `NAME.o` of `text`.
fn assemble(name: &str, text: &str, out: &Path) -> Result<()> {
    let (source, object) = (format!("{name}.s"), format!("{name}.o"));
    let stack = ".section .note.GNU-stack,\"\",@progbits\n";
    fs::write(out.join(&source), [text, stack].concat())?;
    let mut assembler = Command::new("as");
    assembler.args(["--64", &source, "-o", &object]);
    run(assembler.current_dir(out)).map(drop)
}
