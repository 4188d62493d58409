//! Answers questions about addresses, from the best source that each module has.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::call_frames::CallFrames;
use crate::demangle::{demangle, demangle_variable, is_mangled, signature};
use crate::dwarf::DebugInfo;
use crate::elf::{Elf, Reader};
use crate::symbols::Symbols;
use crate::{Frame, Module, debug_file, index};

/// Where distributions install separate debug files.
const SYSTEM_DEBUG_ROOT: &str = "/usr/lib/debug";

/// What is known of one instruction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    /// Innermost first, and never empty. All but the last were inlined into the one after.
    pub frames: Vec<Frame>,
    /// The linker's names for the enclosing function, with all its aliases, not demangled.
    pub symbols: Vec<String>,
    /// Whether the module has lost its symbol table.
    pub stripped: bool,
}

/// A variable with static storage.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Global {
    /// Its demangled name.
    pub name: String,
    /// Its size in bytes.
    pub size: u64,
    /// How far into it the address lies.
    pub offset: u64,
}

/// Names addresses. A module is opened when first asked about, and then kept.
#[derive(Default)]
pub struct Symbolizer {
    extra_debug_roots: Vec<PathBuf>,
    images: BTreeMap<Vec<u8>, Option<Image>>,
}

impl Symbolizer {
    /// A symboliser that has opened nothing yet.
    pub const fn new() -> Self {
        Self::with_debug_roots(Vec::new())
    }

    /// One that looks for separate debug files below `roots` before `/usr/lib/debug`.
    pub const fn with_debug_roots(roots: Vec<PathBuf>) -> Self {
        Self {
            extra_debug_roots: roots,
            images: BTreeMap::new(),
        }
    }

    /// Describes the instruction at `address`. To describe a call, pass its return address less 1.
    pub fn code(&mut self, module: &Module, address: u64) -> Code {
        match self.image(module) {
            Some(image) => image.code(module.offset(address)),
            None => Code {
                frames: vec![Frame::default()],
                symbols: Vec::new(),
                stripped: true,
            },
        }
    }

    /// The frames at `address` with nothing but their names, if the module has an [index](make_index) of that
    /// code. This reads no DWARF.
    #[doc(hidden)]
    pub fn indexed_frames(&mut self, module: &Module, address: u64) -> Option<Vec<Frame>> {
        let (image, address) = (self.image(module)?, module.offset(address));
        let section =
            (image.index).get_or_init(|| image.debug_file().section(Some(index::SECTION)));
        (image.symbols.covering(address).iter())
            .find_map(|it| index::frames(section.bytes(), &it.name, it.size, address - it.start))
    }

    /// The variable that covers `address`.
    pub fn global(&mut self, module: &Module, address: u64) -> Option<Global> {
        let address = module.offset(address);
        let symbols = self.image(module)?.symbols.covering(address);
        symbols.first().map(|symbol| Global {
            name: demangle_variable(&symbol.name),
            size: symbol.size,
            offset: address - symbol.start,
        })
    }

    /// Where the variable with this linker's name lies, if `module` defines it.
    #[doc(hidden)]
    pub fn variable_address(&mut self, module: &Module, symbol: &str) -> Option<u64> {
        let start = self.image(module)?.symbols.variable(symbol)?;
        Some(start.wrapping_add(module.bias))
    }

    /// The module's variables whose addresses pass `test`, each with its address.
    pub fn globals(&mut self, module: &Module, test: impl Fn(u64) -> bool) -> Vec<(u64, Global)> {
        let starts = self
            .image(module)
            .into_iter()
            .flat_map(|it| it.symbols.variables());
        let mut addresses: Vec<_> = starts.map(|it| it.wrapping_add(module.bias)).collect();
        addresses.dedup();
        (addresses.into_iter().filter(|&address| test(address)))
            .filter_map(|address| Some((address, self.global(module, address)?)))
            .filter(|(_, global)| global.offset == 0)
            .collect()
    }

    /// The module's GNU build id, in hexadecimal.
    #[doc(hidden)]
    pub fn build_id(&mut self, module: &Module) -> Option<String> {
        let id = self.image(module)?.file.build_id()?;
        Some(id.iter().map(|byte| format!("{byte:02x}")).collect())
    }

    /// The module's files, if [`Self::image`] has opened them.
    pub(crate) fn opened(&self, module: &Module) -> Option<&Image> {
        self.images.get(&module.path)?.as_ref()
    }

    pub(crate) fn image(&mut self, module: &Module) -> Option<&Image> {
        let image = self.images.entry(module.path.clone()).or_insert_with(|| {
            let mut roots = self.extra_debug_roots.clone();
            roots.push(SYSTEM_DEBUG_ROOT.into());
            Some(Image::new(Elf::open(module.file())?, roots))
        });
        image.as_ref()
    }
}

/// The contents of an index section for the object that was linked into the file at `path`. Functions whose
/// names are not `wanted` are left out.
pub fn make_index(path: &Path, wanted: impl Fn(&str) -> bool) -> Option<Vec<u8>> {
    let (image, mut writer) = (
        Image::new(Elf::open(path)?, Vec::new()),
        index::Writer::default(),
    );
    let (info, mut starts): (_, Vec<u64>) =
        (image.debug_info()?, image.symbols.functions().collect());
    starts.dedup();
    // Demangling takes most of the time, and the same functions are inlined again and again.
    let mut names = BTreeMap::new();
    let mut named = |mut frame: Frame| {
        let name = (names.entry(frame.function.take()?))
            .or_insert_with_key(|name: &String| Some(demangle(name)).filter(|it| wanted(it)));
        frame.function = Some(name.clone()?);
        Some(frame)
    };
    for start in starts {
        if let Some(symbol) = image.symbols.covering(start).first() {
            let mut frames = |row| {
                info.frames(row)
                    .into_iter()
                    .filter_map(&mut named)
                    .collect()
            };
            let rows = info.rows(symbol.start..symbol.start + symbol.size);
            writer.add(
                &symbol.name,
                symbol.size,
                rows.map(|row| (row - symbol.start, frames(row))),
            );
        }
    }
    Some(writer.finish())
}

/// One module's files.
pub(crate) struct Image {
    file: Elf,
    separate: Option<Elf>,
    debug_roots: Vec<PathBuf>,
    symbols: Symbols,
    debug_info: OnceCell<Option<DebugInfo>>,
    index: OnceCell<Reader>,
    call_frames: OnceCell<Option<CallFrames>>,
    /// The names found for parts of globals, by their address and size and whether they are locks.
    pub parts: RefCell<BTreeMap<(u64, u64, bool), Option<String>>>,
}

impl Image {
    fn new(file: Elf, debug_roots: Vec<PathBuf>) -> Self {
        let separate = (!file.has_dwarf())
            .then(|| debug_file::separate(&file, &debug_roots))
            .flatten();
        Self {
            symbols: Symbols::load(&file, separate.as_ref()),
            file,
            separate,
            debug_roots,
            debug_info: OnceCell::new(),
            index: OnceCell::new(),
            call_frames: OnceCell::new(),
            parts: RefCell::default(),
        }
    }

    fn debug_file(&self) -> &Elf {
        self.separate.as_ref().unwrap_or(&self.file)
    }

    pub fn call_frames(&self) -> Option<&CallFrames> {
        let load = || CallFrames::load(&self.file);
        self.call_frames.get_or_init(load).as_ref()
    }

    pub fn debug_info(&self) -> Option<&DebugInfo> {
        let load = || DebugInfo::load(&self.file.path, self.debug_file(), &self.debug_roots);
        self.debug_info.get_or_init(load).as_ref()
    }

    fn code(&self, address: u64) -> Code {
        let symbols = self.symbols.covering(address);
        let symbols: Vec<_> = symbols.into_iter().map(|symbol| symbol.name).collect();
        let described = self.debug_info().map(|info| info.frames(address));
        let mut frames = described.unwrap_or_default();
        let mut outermost = frames.pop().unwrap_or_default();
        // gcc describes a C++ function with internal linkage by its bare name alone.
        if let Some(symbol) = symbols.first()
            && (outermost.function.as_deref())
                .is_none_or(|name| !is_mangled(name) && is_mangled(symbol))
        {
            outermost.function = Some(symbol.clone());
        }
        frames.push(outermost);
        for frame in &mut frames {
            // A bare name such as `call<lambda at a.cpp:3>` must keep its dots.
            if let Some(symbol) = frame.function.take_if(|name| !name.contains('<')) {
                let name = demangle(&symbol);
                frame.signature = signature(&symbol).filter(|signature| *signature != name);
                frame.function = Some(name);
            }
        }
        Code {
            frames,
            symbols,
            stripped: self.symbols.stripped,
        }
    }
}
