//! Compiling C and C++ through a cache of objects, and linking.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, thread};

use anyhow::{Context, Result};

use crate::process::{output_of, version_of};

/// A source file and the flags that it needs under any compiler.
pub struct Unit {
    /// The C or C++ file.
    pub source: PathBuf,
    /// Definitions and include paths.
    pub flags: Vec<String>,
}

impl From<PathBuf> for Unit {
    fn from(source: PathBuf) -> Self {
        let flags = Vec::new();
        Self { source, flags }
    }
}

/// A compiler driver and the flags that it compiles with.
#[derive(Hash)]
pub struct Compiler {
    driver: String,
    /// Whatever else decides the generated code: the version, and the flags a wrapper adds.
    identity: String,
    flags: Vec<String>,
    racewarden: Option<PathBuf>,
}

impl Compiler {
    /// The installed compiler named `driver`.
    pub fn new(driver: &str, flags: &[&str]) -> Result<Self> {
        Ok(Self {
            driver: driver.to_owned(),
            identity: version_of(driver)?,
            flags: flags.iter().map(|&flag| flag.to_owned()).collect(),
            racewarden: None,
        })
    }

    /// The same C compiler behind `racewarden cc`.
    pub fn wrapped_by(mut self, racewarden: &Path) -> Result<Self> {
        self.identity += &output_of(
            Command::new(racewarden)
                .args(["flags", "compile"])
                .env("RACEWARDEN_CC", &self.driver),
        )?;
        self.racewarden = Some(racewarden.to_owned());
        Ok(self)
    }

    /// One object for each unit, compiling on every core those that `cache` lacks.
    pub fn objects(&self, units: &[Unit], cache: &Path) -> Result<Vec<PathBuf>> {
        let objects = units
            .iter()
            .map(|unit| Ok(cache.join(self.object_name(unit)?)))
            .collect::<Result<Vec<_>>>()?;
        let missing: Vec<_> = (units.iter().zip(&objects))
            .filter(|(_, object)| !object.exists())
            .collect();
        let next = AtomicUsize::new(0);
        let work = || {
            while let Some((unit, object)) = missing.get(next.fetch_add(1, Ordering::Relaxed)) {
                self.compile(unit, object)?;
            }
            anyhow::Ok(())
        };
        thread::scope(|scope| {
            let cores = thread::available_parallelism().map_or(1, NonZero::get);
            let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().expect("compiling does not panic"))
        })?;
        Ok(objects)
    }

    /// Links `objects`, followed by the arguments that bring in a `runtime`, into `program`.
    pub fn link(&self, objects: &[PathBuf], runtime: &[OsString], program: &Path) -> Result<()> {
        let mut command = self.command();
        command.args(objects).args(runtime);
        output_of(command.args(["-pthread", "-lm", "-o"]).arg(program)).map(drop)
    }

    /// Names an object after the compiler, the flags, the source and the headers beside it.
    /// Headers of other folders belong to a pinned crate, whose version is in its include path.
    fn object_name(&self, unit: &Unit) -> Result<String> {
        let mut hasher = DefaultHasher::new();
        (self, &unit.source, &unit.flags).hash(&mut hasher);
        let headers = files_in(&unit.source.with_file_name(""), "h")?;
        for file in headers.iter().chain([&unit.source]) {
            fs::read(file)
                .with_context(|| format!("cannot read {}", file.display()))?
                .hash(&mut hasher);
        }
        let stem = unit.source.file_stem().unwrap_or_default().display();
        Ok(format!("{stem}-{:016x}.o", hasher.finish()))
    }

    fn compile(&self, unit: &Unit, object: &Path) -> Result<()> {
        // An interrupted compiler must not leave half an object under the cached name.
        let partial = object.with_extension(format!("{}.partial", std::process::id()));
        let mut command = self.command();
        command.args(&self.flags).args(&unit.flags).arg("-pthread");
        output_of(command.arg("-c").arg(&unit.source).arg("-o").arg(&partial))?;
        Ok(fs::rename(partial, object)?)
    }

    fn command(&self) -> Command {
        let Some(racewarden) = &self.racewarden else {
            return Command::new(&self.driver);
        };
        let mut command = Command::new(racewarden);
        command.arg("cc").env("RACEWARDEN_CC", &self.driver);
        command
    }
}

/// The files of `folder` that have this extension, sorted.
pub fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut files = fs::read_dir(folder)
        .with_context(|| format!("cannot list {}", folder.display()))?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    files.retain(|file| file.extension().is_some_and(|found| found == extension));
    files.sort();
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_is_reused_until_its_source_header_or_flags_change() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let write = |name, text| fs::write(folder.path().join(name), text);
        let units = [Unit::from(folder.path().join("answer.c"))];
        let build = |flag| {
            let objects = Compiler::new("cc", &[flag])?.objects(&units, folder.path())?;
            anyhow::Ok((objects[0].clone(), objects[0].metadata()?.modified()?))
        };
        write("answer.h", "#define ANSWER 1\n")?;
        write("answer.c", "#include \"answer.h\"\nint a = ANSWER;\n")?;

        let first = build("-O0")?;
        assert_eq!(build("-O0")?, first);
        assert_ne!(build("-O1")?.0, first.0);
        write("answer.h", "#define ANSWER 2\n")?;
        let second = build("-O0")?;
        assert_ne!(second.0, first.0);
        write("answer.c", "#include \"answer.h\"\nint b = ANSWER;\n")?;
        assert_ne!(build("-O0")?.0, second.0);
        Ok(())
    }
}
