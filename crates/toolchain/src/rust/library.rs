//! Instruments one `.rlib` of the standard library.
//!
//! Each object in it carries its bitcode, for link-time optimisation. The toolchain's own linker
//! reads that bitcode, runs the passes that it is given and writes an object.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use object::read::archive::ArchiveFile;
use object::{Object, ObjectSection};

use super::passes::Passes;
use super::thread_lock;
use super::toolchain::Toolchain;

/// Whether `rlib` is the crate `std`.
pub fn is_std(rlib: &Path) -> bool {
    let name = rlib.file_name().unwrap_or_default();
    name.as_encoded_bytes().starts_with(b"libstd-")
}

/// Writes an instrumented copy of `rlib` into `folder`, under the same name.
pub fn instrument(toolchain: &Toolchain, rlib: &Path, folder: &Path) -> Result<()> {
    let bytes = fs::read(rlib)?;
    let scratch = tempfile::tempdir_in(folder)?;
    let scratch = scratch.path();
    let mut objects = Vec::new();
    let mut found_thread_lock = false;
    let archive = ArchiveFile::parse(&*bytes).context("it is not an archive")?;
    for member in archive.members() {
        let member = member?;
        let name = String::from_utf8_lossy(member.name()).into_owned();
        if !name.ends_with(".rcgu.o") {
            continue;
        }
        ensure!(!name.contains('/'), "its member `{name}` has a path");
        let object = object::File::parse(member.data(&*bytes)?)
            .with_context(|| format!("{name} is not an object file"))?;
        let bitcode = object.section_by_name(".llvmbc").with_context(|| {
            format!("{name} has no bitcode; the toolchains that rustup installs do")
        })?;
        let lock_users = thread_lock::users(&object)?;
        found_thread_lock |= !lock_users.is_empty();
        compile(toolchain, scratch, bitcode.data()?, &lock_users, &name)?;
        if object.section_by_name(".debug_info").is_some() {
            add_index(toolchain, scratch, &name)?;
        }
        objects.push(scratch.join(name));
    }
    ensure!(!objects.is_empty(), "it has no Rust object file");
    ensure!(
        found_thread_lock || !is_std(rlib) || toolchain.is_before(thread_lock::FIRST_VERSION),
        "cannot find the lock that std takes when a thread starts and ends \
         (`stack_overflow::thread_info::LOCK`), which would hide races; this version of Rust is \
         not supported"
    );
    let copy = folder.join(rlib.file_name().unwrap_or_default());
    fs::write(&copy, &bytes)?;
    run(Command::new("ar").arg("rsD").arg(copy).args(objects))
}

/// Compiles `bitcode` to the file `name` in `scratch`.
fn compile(
    toolchain: &Toolchain,
    scratch: &Path,
    bitcode: &[u8],
    lock_users: &[String],
    name: &str,
) -> Result<()> {
    let link = |input: &str, passes: &str, llvm_args: Vec<String>, output: &str| {
        let mut command = Command::new(toolchain.linker());
        command
            .current_dir(scratch)
            .args(["-flavor", "gnu", "--relocatable", input, "-o", output])
            .arg(format!("--lto-newpm-passes={passes}"))
            .args(llvm_args.iter().map(|arg| format!("--mllvm={arg}")))
            // As rustc has them. The first lets a symboliser find a unit without reading them all.
            .args([
                "--mllvm=-generate-arange-section",
                "--mllvm=-trap-unreachable",
            ]);
        command
    };
    fs::write(scratch.join("in.bc"), bitcode)?;
    let passes = Passes::for_llvm(toolchain.llvm)?;
    let (pipeline, mut args) = (passes.pipeline(), passes.options());
    if lock_users.is_empty() {
        return run(&mut link("in.bc", &pipeline, args, name));
    }
    args.extend(thread_lock::args_to_skip(lock_users));
    run(link("in.bc", &pipeline, args, "rest.bc").arg("--lto-emit-llvm"))?;
    let args = thread_lock::args_to_finish(lock_users, scratch)?;
    run(&mut link(
        "rest.bc",
        "forceattrs,function(tsan)",
        args,
        name,
    ))?;
    thread_lock::verify(&fs::read(scratch.join(name))?, lock_users)
}

/// Adds an index of its functions to the object `name` in `scratch`. The runtime recognises Rust's locks by
/// their names, and would otherwise parse the library's debug information in every process.
fn add_index(toolchain: &Toolchain, scratch: &Path, name: &str) -> Result<()> {
    // Debug information has no addresses until it is linked.
    run(Command::new(toolchain.linker()).current_dir(scratch).args([
        "-flavor",
        "gnu",
        "--shared",
        "--noinhibit-exec",
        name,
        "-o",
        "linked",
    ]))?;
    // Most inlined functions are `core`'s, which has no lock.
    let wanted = |function: &str| !function.trim_start_matches('<').starts_with("core::");
    let index = racewarden_symbolize::make_index(&scratch.join("linked"), wanted);
    fs::write(
        scratch.join("index"),
        index.context("cannot read its debug information")?,
    )?;
    let section = format!(
        "--add-section={}=index",
        racewarden_symbolize::INDEX_SECTION
    );
    run(Command::new("objcopy")
        .current_dir(scratch)
        .args([&section, name]))
}

fn run(command: &mut Command) -> Result<()> {
    let program: OsString = command.get_program().into();
    let output = command
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run `{}`", program.display()))?;
    ensure!(
        output.status.success(),
        "`{}` failed ({}): {}",
        program.display(),
        output.status,
        String::from_utf8_lossy(&output.stderr).trim_end()
    );
    Ok(())
}
