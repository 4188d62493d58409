//! The entries of a module's DWARF, and the references between them, which may cross units.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use gimli::{
    AttributeValue, DebugInfoOffset, DebuggingInformationEntry, DwAt, DwTag, Dwarf, Expression,
    LocationListEntry, LocationLists, Reader as _, Unit, UnitHeader, UnitOffset, UnitRef,
};

use crate::catalogue::{Catalogue, without_arguments};
use crate::elf::{Elf, Reader};

/// A longer chain of references is a loop.
pub const MAX_REFERENCES: usize = 32;

/// A module's units. Each is parsed and catalogued when it is first needed.
pub struct Units {
    pub dwarf: Arc<Dwarf<Reader>>,
    file: Elf,
    own: OnceCell<Vec<Slot>>,
    supplementary: OnceCell<Vec<Slot>>,
    /// By the address of the unit's bytes.
    catalogues: RefCell<BTreeMap<usize, Arc<Catalogue>>>,
    locations: OnceCell<LocationLists<Reader>>,
}

struct Slot {
    header: UnitHeader<Reader>,
    unit: OnceCell<Option<Unit<Reader>>>,
}

fn slots(dwarf: &Dwarf<Reader>) -> Vec<Slot> {
    let mut headers = dwarf.units();
    let slot = |header| Slot {
        header,
        unit: OnceCell::new(),
    };
    std::iter::from_fn(|| headers.next().ok()?.map(slot)).collect()
}

impl Slot {
    fn unit<'a>(&'a self, dwarf: &'a Dwarf<Reader>) -> Option<UnitRef<'a, Reader>> {
        let unit = (self.unit).get_or_init(|| dwarf.unit(self.header.clone()).ok());
        Some(unit.as_ref()?.unit_ref(dwarf))
    }
}

impl Units {
    pub fn new(dwarf: Arc<Dwarf<Reader>>, file: &Elf) -> Self {
        Self {
            dwarf,
            file: file.clone(),
            own: OnceCell::new(),
            supplementary: OnceCell::new(),
            catalogues: RefCell::default(),
            locations: OnceCell::new(),
        }
    }

    /// The units of the module's own file.
    pub fn all(&self) -> impl Iterator<Item = UnitRef<'_, Reader>> {
        let slots = self.own.get_or_init(|| slots(&self.dwarf));
        slots.iter().filter_map(|slot| slot.unit(&self.dwarf))
    }

    /// The unit that covers `offset` in `dwarf`, which is the module's own or its supplement.
    pub fn covering<'a>(
        &'a self,
        dwarf: &'a Dwarf<Reader>,
        offset: usize,
    ) -> Option<UnitRef<'a, Reader>> {
        let table = match std::ptr::eq(dwarf, &*self.dwarf) {
            true => &self.own,
            false => std::ptr::eq(dwarf, self.dwarf.sup()?).then_some(&self.supplementary)?,
        };
        let slots = table.get_or_init(|| slots(dwarf));
        let after = slots.partition_point(|it| it.header.offset().0 <= offset);
        slots[..after].last()?.unit(dwarf)
    }

    pub fn entry<'a>(&'a self, unit: UnitRef<'a, Reader>, offset: UnitOffset) -> Option<Entry<'a>> {
        Some(Entry {
            units: self,
            unit,
            data: unit.entry(offset).ok()?,
        })
    }

    pub fn catalogue(&self, unit: UnitRef<'_, Reader>) -> Arc<Catalogue> {
        let bytes = unit.header.range_from(unit.header.root_offset()..);
        let key = bytes.map_or(0, |it| it.bytes().as_ptr() as usize);
        let mut catalogues = self.catalogues.borrow_mut();
        let catalogue = catalogues.entry(key);
        Arc::clone(catalogue.or_insert_with(|| Arc::new(Catalogue::of(unit))))
    }

    /// What `unit` declares under `name`, with any template arguments, if its tag is `wanted`.
    pub fn named<'a>(
        &'a self,
        unit: UnitRef<'a, Reader>,
        name: &str,
        wanted: impl Fn(DwTag) -> bool,
    ) -> Vec<Entry<'a>> {
        let catalogue = self.catalogue(unit);
        let entries = catalogue.candidates(name).filter(|it| wanted(it.1));
        (entries.filter_map(|it| self.entry(unit, it.0)))
            .filter(|it| it.name().is_some_and(|it| without_arguments(&it) == name))
            .collect()
    }
}

/// A function, variable, type or the like.
#[derive(Clone)]
pub struct Entry<'a> {
    pub units: &'a Units,
    pub unit: UnitRef<'a, Reader>,
    data: DebuggingInformationEntry<Reader>,
}

impl<'a> Entry<'a> {
    pub fn tag(&self) -> DwTag {
        self.data.tag()
    }

    pub fn is(&self, other: &Self) -> bool {
        self.data.offset() == other.data.offset()
            && std::ptr::eq(self.unit.dwarf, other.unit.dwarf)
            && self.unit.header.offset() == other.unit.header.offset()
    }

    /// An attribute of this very entry.
    pub fn value(&self, name: DwAt) -> Option<AttributeValue<Reader>> {
        self.data.attr_value(name)
    }

    pub fn number(&self, name: DwAt) -> Option<u64> {
        self.value(name)?.udata_value()
    }

    pub fn has(&self, name: DwAt) -> bool {
        self.data.has_attr(name)
    }

    fn reference(&self, name: DwAt) -> Option<Self> {
        let far = |dwarf, offset: DebugInfoOffset| {
            let unit = self.units.covering(dwarf, offset.0)?;
            self.units.entry(unit, offset.to_unit_offset(&unit.header)?)
        };
        match self.value(name)? {
            AttributeValue::UnitRef(offset) => self.units.entry(self.unit, offset),
            AttributeValue::DebugInfoRef(offset) => far(self.unit.dwarf, offset),
            AttributeValue::DebugInfoRefSup(offset) => far(self.unit.dwarf.sup()?, offset),
            _ => None,
        }
    }

    /// This entry, and then those that it is an instance or a definition of.
    pub fn origins(&self) -> impl Iterator<Item = Self> + use<'a> {
        let origin = |entry: &Self| {
            (entry.reference(gimli::DW_AT_abstract_origin))
                .or_else(|| entry.reference(gimli::DW_AT_specification))
        };
        std::iter::successors(Some(self.clone()), origin).take(MAX_REFERENCES)
    }

    fn with(&self, name: DwAt) -> Option<Self> {
        self.origins().find(|it| it.has(name))
    }

    pub fn name(&self) -> Option<String> {
        let entry = self.with(gimli::DW_AT_name)?;
        text(entry.unit, entry.value(gimli::DW_AT_name)?)
    }

    /// The type of a variable, or the one that a type is made from, or a function's result.
    pub fn type_of(&self) -> Option<Self> {
        self.with(gimli::DW_AT_type)?.reference(gimli::DW_AT_type)
    }

    /// The path of the file that declares it, as the compiler was given it.
    pub fn file(&self) -> Option<String> {
        let entry = self.with(gimli::DW_AT_decl_file)?;
        let AttributeValue::FileIndex(index) = entry.value(gimli::DW_AT_decl_file)? else {
            return None;
        };
        let header = entry.unit.line_program.as_ref()?.header();
        let file = header.file(index)?;
        let name = text(entry.unit, file.path_name())?;
        Some(match file.directory(header) {
            Some(folder) if !name.starts_with('/') => text(entry.unit, folder)? + "/" + &name,
            _ => name,
        })
    }

    pub fn children(&self) -> Vec<Self> {
        let mut children = Vec::new();
        if let Ok(mut tree) = self.unit.entries_tree(Some(self.data.offset()))
            && let Ok(root) = tree.root()
        {
            let mut nodes = root.children();
            while let Ok(Some(node)) = nodes.next() {
                children.push(Self {
                    units: self.units,
                    unit: self.unit,
                    data: node.entry().clone(),
                });
            }
        }
        children
    }

    /// The namespaces, types and functions that it is declared in, innermost first.
    pub fn scopes(&self) -> Vec<Self> {
        let declared = self.origins().last().unwrap_or_else(|| self.clone());
        let catalogue = self.units.catalogue(declared.unit);
        let scopes = catalogue.scopes(declared.data.offset());
        (scopes.filter_map(|offset| self.units.entry(declared.unit, offset))).collect()
    }

    /// Whether the code of this function or block includes `address`.
    pub fn covers(&self, address: u64) -> bool {
        let Ok(mut ranges) = self.unit.die_ranges(&self.data) else {
            return false;
        };
        std::iter::from_fn(|| ranges.next().ok()?).any(|it| (it.begin..it.end).contains(&address))
    }

    /// The expression that a location attribute has for the instruction at `address`.
    pub fn expression(&self, name: DwAt, address: u64) -> Option<Expression<Reader>> {
        if let Some(expression) = self.value(name)?.exprloc_value() {
            return Some(expression);
        }
        let mut list = self.location_list(name)?;
        Some((list.find(|it| (it.range.begin..it.range.end).contains(&address)))?.data)
    }

    /// The entries of a location attribute that changes from one instruction to another.
    pub fn location_list(
        &self,
        name: DwAt,
    ) -> Option<impl Iterator<Item = LocationListEntry<Reader>>> {
        let (value, unit) = (self.value(name)?, self.unit);
        let mut list = if std::ptr::eq(unit.dwarf, &*self.units.dwarf) {
            // These sections are left out at first, as they can be large to decompress.
            let lists = self.units.locations.get_or_init(|| {
                let section = |name| self.units.file.section(Some(name));
                LocationLists::new(
                    section(".debug_loc").into(),
                    section(".debug_loclists").into(),
                )
            });
            let (encoding, addresses) = (unit.encoding(), &unit.dwarf.debug_addr);
            let offset = match value {
                AttributeValue::LocationListsRef(offset) => offset,
                AttributeValue::DebugLocListsIndex(index) => {
                    lists.get_offset(encoding, unit.loclists_base, index).ok()?
                }
                _ => return None,
            };
            (lists.locations(offset, encoding, unit.low_pc, addresses, unit.addr_base)).ok()?
        } else {
            unit.attr_locations(value).ok()??
        };
        Some(std::iter::from_fn(move || list.next().ok()?))
    }
}

fn text(unit: UnitRef<'_, Reader>, value: AttributeValue<Reader>) -> Option<String> {
    let bytes = unit.attr_string(value).ok()?;
    Some(bytes.to_string_lossy().ok()?.into_owned())
}
