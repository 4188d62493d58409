//! Source lines and inlined calls from DWARF, whole or split.

use std::cell::OnceCell;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use addr2line::{Context, LookupContinuation, LookupResult, SplitDwarfLoad};
use gimli::{Dwarf, DwarfPackage, SectionId, UnitRef};

use crate::elf::{Elf, Reader};
use crate::entries::{Entry, Units};
use crate::{Frame, debug_file, declaration, source_path};

/// Deeper than any real chain of inlined calls.
const MAX_INLINED: usize = 1024;

/// A function at one of its instructions. It may have been inlined.
pub struct Function<'a> {
    pub entry: Entry<'a>,
    /// The instruction's address in the file.
    pub address: u64,
    /// The source location, without the function's name.
    pub frame: Frame,
}

/// The debug information of one module. Each unit is parsed when an address first falls in it.
pub struct DebugInfo {
    context: Context<Reader>,
    pub units: Units,
    module: PathBuf,
    package: OnceCell<Option<DwarfPackage<Reader>>>,
}

impl DebugInfo {
    /// Opens the DWARF in `debug`, which describes the module at `module`.
    pub fn load(module: &Path, debug: &Elf, roots: &[PathBuf]) -> Option<Self> {
        let mut dwarf = sections(debug, |id| Some(id.name()));
        if let Some(shared) = debug_file::supplementary(debug, roots) {
            dwarf.set_sup(sections(&shared, |id| Some(id.name())));
        }
        let dwarf = Arc::new(dwarf);
        Some(Self {
            context: Context::from_arc_dwarf(Arc::clone(&dwarf)).ok()?,
            units: Units::new(dwarf, debug),
            module: module.to_owned(),
            package: OnceCell::new(),
        })
    }

    /// The frames at `address`, innermost first, with their functions still mangled.
    pub fn frames(&self, address: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        if let Ok(mut found) = self.complete(self.context.find_frames(address)) {
            let unit = self.complete(self.context.find_dwarf_and_unit(address));
            while frames.len() < MAX_INLINED
                && let Ok(Some(frame)) = found.next()
            {
                let name = frame.function.as_ref().and_then(|it| it.raw_name().ok());
                let entry = unit.zip(frame.dw_die_offset);
                frames.push(Frame {
                    function: name.map(String::from),
                    function_line: entry.and_then(|(unit, entry)| declaration::line(unit, entry)),
                    declared_name: entry.and_then(|(unit, entry)| declaration::name(unit, entry)),
                    ..located(frame.location)
                });
            }
        }
        // The line table can outlive the rest, as when a supplementary file is gone.
        if frames.is_empty()
            && let Ok(location @ Some(_)) = self.context.find_location(address)
        {
            frames.push(located(location));
        }
        frames
    }

    /// The entries of the functions at `address`, innermost first.
    pub fn functions(&self, address: u64) -> Vec<Function<'_>> {
        let unit = self.complete(self.context.find_dwarf_and_unit(address));
        let mut frames = self.complete(self.context.find_frames(address)).ok();
        let next = || {
            let frame = frames.as_mut()?.next().ok()??;
            Some(Function {
                entry: self.units.entry(unit?, frame.dw_die_offset?)?,
                address,
                frame: located(frame.location),
            })
        };
        std::iter::from_fn(next).take(MAX_INLINED).collect()
    }

    /// `unit`, or the split unit that it is the skeleton of. That is found through its code.
    pub fn in_full<'a>(&'a self, unit: UnitRef<'a, Reader>) -> Option<UnitRef<'a, Reader>> {
        if unit.dwo_id.is_none() {
            return Some(unit);
        }
        let mut ranges = unit.unit_ranges().ok()?;
        std::iter::from_fn(|| ranges.next().ok()?)
            .filter_map(|range| self.complete(self.context.find_dwarf_and_unit(range.begin)))
            .find(|split| split.dwo_id == unit.dwo_id)
    }

    /// The addresses in `code` at which the line table has a row.
    pub fn rows(&self, code: Range<u64>) -> impl Iterator<Item = u64> {
        let rows = self.context.find_location_range(code.start, code.end);
        (rows.into_iter().flatten()).map(move |(address, ..)| address.max(code.start))
    }

    /// Runs a lookup to its end, loading the split units that it asks for.
    fn complete<L: LookupContinuation<Buf = Reader>>(
        &self,
        mut step: LookupResult<L>,
    ) -> L::Output {
        loop {
            step = match step {
                LookupResult::Output(output) => return output,
                LookupResult::Load { load, continuation } => {
                    let unit = self.packaged_unit(&load).or_else(|| self.loose_unit(&load));
                    continuation.resume(unit.map(Arc::new))
                }
            };
        }
    }

    fn packaged_unit(&self, load: &SplitDwarfLoad<Reader>) -> Option<Dwarf<Reader>> {
        let package = self.package.get_or_init(|| {
            let file = debug_file::package(&self.module)?;
            let section = |id| Ok::<_, gimli::Error>(section(&file, id, SectionId::dwo_name));
            DwarfPackage::load(section, file.section(None)).ok()
        });
        package.as_ref()?.find_cu(load.dwo_id, &load.parent).ok()?
    }

    /// A `.dwo` file, where the compiler wrote it or else beside the module.
    fn loose_unit(&self, load: &SplitDwarfLoad<Reader>) -> Option<Dwarf<Reader>> {
        let path = |text: &Reader| PathBuf::from(OsStr::from_bytes(text.bytes()));
        let name = path(load.path.as_ref()?);
        let written = load.comp_dir.as_ref().map(path).unwrap_or_default();
        let beside = self.module.with_file_name(name.file_name()?);
        [written.join(name), beside].iter().find_map(|candidate| {
            let mut dwarf = sections(&Elf::open(candidate)?, SectionId::dwo_name);
            dwarf.make_dwo(&load.parent);
            let unit = dwarf.unit(dwarf.units().next().ok()??).ok()?;
            (unit.dwo_id == Some(load.dwo_id)).then_some(dwarf)
        })
    }
}

type Naming = fn(SectionId) -> Option<&'static str>;

fn sections(file: &Elf, naming: Naming) -> Dwarf<Reader> {
    let Ok(dwarf) = Dwarf::load(|id| Ok::<_, Infallible>(section(file, id, naming)));
    dwarf
}

/// Leaves out the sections about variables and macros, which can be large to decompress. A
/// package's index refers to them, so split files keep them.
fn section(file: &Elf, id: SectionId, naming: Naming) -> Reader {
    use SectionId::{DebugLoc, DebugLocLists, DebugMacinfo, DebugMacro, DebugTypes};
    let unused = [
        DebugLoc,
        DebugLocLists,
        DebugMacinfo,
        DebugMacro,
        DebugTypes,
    ]
    .contains(&id);
    file.section(naming(id).filter(|name| !unused || name.ends_with(".dwo")))
}

fn located(location: Option<addr2line::Location<'_>>) -> Frame {
    location.map_or_else(Frame::default, |location| Frame {
        file: location.file.map(source_path::tidy),
        line: location.line.filter(|&line| line != 0),
        column: location.column.filter(|&column| column != 0),
        ..Frame::default()
    })
}
