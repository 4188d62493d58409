//! The instrumented copy of a toolchain's sysroot, in the cache.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write as _};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::passes::Passes;
use super::toolchain::{Toolchain, target_folder};
use super::{RECIPE, library};
use crate::cache;

/// The file that lists what a finished sysroot holds.
const MANIFEST: &str = "manifest";

/// These libraries are arithmetic and the profiler's runtime, partly in C. They are used as they
/// are, like the C library.
const UNINSTRUMENTED: [&str; 2] = ["libcompiler_builtins-", "libprofiler_builtins-"];

/// Gives the folder to pass as `--sysroot`, first making it if it is missing or damaged.
pub fn instrumented_sysroot(toolchain: &Toolchain) -> Result<PathBuf> {
    find_or_make(toolchain).with_context(|| {
        format!(
            "cannot instrument the standard library of Rust {} in {}",
            toolchain.release,
            toolchain.sysroot.display()
        )
    })
}

fn find_or_make(toolchain: &Toolchain) -> Result<PathBuf> {
    let originals = toolchain.libraries();
    let listed =
        listing(&originals).with_context(|| format!("cannot read {}", originals.display()))?;
    let mut hasher = DefaultHasher::new();
    (RECIPE, &originals, toolchain.tools(), listed).hash(&mut hasher);
    let name = format!("rust-{}-{:016x}", toolchain.release, hasher.finish());

    let (folder, lock) = cache::with_folder(|cache| {
        let folder = cache.join(&name);
        if is_intact(&folder) {
            return Ok((folder, None));
        }
        fs::create_dir_all(cache)?;
        let lock = File::create(cache.join(format!("{name}.lock")))?;
        Ok((folder, Some(lock)))
    })?;
    let Some(lock) = lock else {
        return Ok(folder);
    };
    if lock.try_lock().is_err() {
        tell("waiting for another build to instrument the standard library");
        lock.lock().context("cannot lock the cache")?;
    }
    if !is_intact(&folder) {
        // Under the lock the name is ours, and the next build clears what a killed one left.
        let partial = folder.with_file_name(format!("{name}.partial"));
        remove(&partial)?;
        make(toolchain, &partial).inspect_err(|_| drop(remove(&partial)))?;
        remove(&folder)?;
        fs::rename(&partial, &folder)?;
    }
    Ok(folder)
}

fn tell(message: &str) {
    // A closed stream is no reason to stop the build.
    let _ = writeln!(io::stderr(), "racewarden: {message}");
}

fn remove(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", folder.display())),
    }
}

/// The name, size and time of change of each file in `folder`.
fn listing(folder: &Path) -> io::Result<String> {
    let mut text = String::new();
    for path in files(folder)? {
        let file = fs::metadata(&path)?;
        let name = path.file_name().unwrap_or_default().display();
        let (size, seconds, nanos) = (file.len(), file.mtime(), file.mtime_nsec());
        let _ = writeln!(text, "{name} {size} {seconds}.{nanos}");
    }
    Ok(text)
}

fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.path()));
    let mut paths = entries.collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

fn is_intact(sysroot: &Path) -> bool {
    let target = target_folder(sysroot);
    let recorded = fs::read_to_string(sysroot.join(MANIFEST));
    let unchanged = matches!((recorded, listing(&target.join("lib"))), (Ok(a), Ok(b)) if a == b);
    unchanged && target.join("bin").is_dir()
}

fn make(toolchain: &Toolchain, sysroot: &Path) -> Result<()> {
    let passes = Passes::for_llvm(toolchain.llvm)?;
    let linker = toolchain.linker();
    ensure!(
        linker.is_file(),
        "the toolchain has no {}; those that rustup installs do",
        linker.display()
    );
    let libraries = target_folder(sysroot).join("lib");
    fs::create_dir_all(&libraries)
        .with_context(|| format!("cannot make {}", libraries.display()))?;
    symlink(toolchain.tools(), target_folder(sysroot).join("bin"))?;

    let mut rlibs = Vec::new();
    for original in files(&toolchain.libraries())? {
        let name = original.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with(".rlib") && !UNINSTRUMENTED.iter().any(|it| name.starts_with(it)) {
            rlibs.push((fs::metadata(&original)?.len(), original));
        } else if !name.ends_with(".so") {
            // Without the shared std, which has no bitcode, `-Cprefer-dynamic` takes the rlib.
            symlink(&original, libraries.join(&*name))?;
        }
    }
    ensure!(
        rlibs.iter().any(|(_, path)| library::is_std(path)),
        "{} has no libstd rlib",
        toolchain.libraries().display()
    );
    tell(&format!(
        "instrumenting the standard library of Rust {}, once for this toolchain",
        toolchain.release
    ));
    instrument_all(toolchain, rlibs, &libraries)?;
    passes.note_in(sysroot)?;
    Ok(fs::write(sysroot.join(MANIFEST), listing(&libraries)?)?)
}

/// Works on every processor, largest library first. `rlibs` has the size of each.
fn instrument_all(
    toolchain: &Toolchain,
    mut rlibs: Vec<(u64, PathBuf)>,
    into: &Path,
) -> Result<()> {
    let style = ProgressStyle::with_template("  [{bar:40}] {percent}% {elapsed}")?;
    let bar = ProgressBar::new(rlibs.iter().map(|(size, _)| size).sum())
        .with_style(style.progress_chars("=> "));
    bar.enable_steady_tick(std::time::Duration::from_millis(250));
    rlibs.sort();
    let queue = Mutex::new(rlibs);
    let work = || -> Result<()> {
        while let Some((size, rlib)) = queue.lock().ok().and_then(|mut queue| queue.pop()) {
            library::instrument(toolchain, &rlib, into)
                .with_context(|| rlib.file_name().unwrap_or_default().display().to_string())?;
            bar.inc(size);
        }
        Ok(())
    };
    let outcome = std::thread::scope(|scope| {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..count.min(8)).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| {
            worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    });
    bar.finish_and_clear();
    outcome
}
