//! Finds debug information that is kept outside the module, in the places where gdb looks.
//!
//! A candidate is used only when its build id or checksum matches: a stale file would give wrong
//! lines, which is worse than none.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gimli::Reader as _;
use object::Object;

use crate::elf::Elf;

/// The kernel's own limit on a chain of symbolic links.
const MAX_LINKS: usize = 40;

/// The file that `objcopy --only-keep-debug` made of `module`.
pub fn separate(module: &Elf, roots: &[PathBuf]) -> Option<Elf> {
    let by_id = module.build_id().and_then(|id| {
        build_id_paths(id, roots)
            .filter_map(|path| Elf::open(&path))
            .find(|file| file.build_id() == Some(id))
    });
    by_id.or_else(|| by_debuglink(module, roots))
}

fn by_debuglink(module: &Elf, roots: &[PathBuf]) -> Option<Elf> {
    let (name, checksum) = module.headers()?.gnu_debuglink().ok()??;
    let name = OsStr::from_bytes(name);
    let real = follow_links(&module.path);
    let folder = real.parent()?;
    let below_root = folder.strip_prefix("/").unwrap_or(folder);
    [folder.to_owned(), folder.join(".debug")]
        .into_iter()
        .chain(roots.iter().map(|root| root.join(below_root)))
        .filter_map(|folder| Elf::open(&folder.join(name)))
        .find(|file| crc32fast::hash(&file.bytes) == checksum)
}

/// The file into which `dwz` moved what `debug` shares with other modules.
pub fn supplementary(debug: &Elf, roots: &[PathBuf]) -> Option<Elf> {
    let (name, id) = match debug.headers()?.gnu_debugaltlink() {
        Ok(Some((name, id))) => (name.to_vec(), id.to_vec()),
        _ => debug_sup(debug)?,
    };
    let named = follow_links(&debug.path)
        .parent()?
        .join(OsStr::from_bytes(&name));
    std::iter::once(named)
        .chain(build_id_paths(&id, roots))
        .filter_map(|path| Elf::open(&path))
        .find(|file| {
            file.build_id() == Some(&id) || debug_sup(file).is_some_and(|(_, own)| own == id)
        })
}

/// The file name and checksum in `.debug_sup` (DWARF 5, section 7.3.6).
fn debug_sup(file: &Elf) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut section = file.section(Some(".debug_sup"));
    let _version = section.read_u16().ok()?;
    let _is_supplementary = section.read_u8().ok()?;
    let name = section.read_null_terminated_slice().ok()?;
    let length = section.read_uleb128().ok()?.try_into().ok()?;
    let checksum = section.split(length).ok()?;
    Some((name.bytes().to_vec(), checksum.bytes().to_vec()))
}

/// The package of split units beside `module`. Its units are matched by id when they are used.
pub fn package(module: &Path) -> Option<Elf> {
    [module.to_owned(), follow_links(module)]
        .into_iter()
        .find_map(|path| Elf::open(&path.with_added_extension("dwp")))
}

fn build_id_paths<'a>(id: &[u8], roots: &'a [PathBuf]) -> impl Iterator<Item = PathBuf> + use<'a> {
    let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let (folder, rest) = hex.split_at_checked(2).unwrap_or_default();
    let relative = format!(".build-id/{folder}/{rest}.debug");
    roots.iter().map(move |root| root.join(&relative))
}

/// The file that `path` leads to. `fs::canonicalize` would call the checked program's `malloc`.
fn follow_links(path: &Path) -> PathBuf {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = path.read_link() else { break };
        path.pop();
        path.push(target);
    }
    path
}
