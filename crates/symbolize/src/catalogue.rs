//! Where one unit declares its types and its static variables.

use gimli::{AttributeValue, DwTag, Operation, Reader as _, UnitOffset, UnitRef};

use crate::elf::Reader;

/// The result of one pass over a unit.
#[derive(Default)]
pub struct Catalogue {
    /// In the order of their offsets.
    items: Vec<Item>,
    /// The variables with fixed addresses.
    statics: Vec<(u64, UnitOffset)>,
}

/// A type, a namespace, a function's body, or a variable outside any function.
struct Item {
    offset: UnitOffset,
    tag: DwTag,
    /// The index of the item that it is declared in.
    parent: Option<u32>,
    /// The hash of its name without template arguments.
    name: u32,
}

/// `Queue` for `Queue<int>`.
pub fn without_arguments(name: &str) -> &str {
    name.split('<').next().unwrap_or(name)
}

fn hash(name: &[u8]) -> u32 {
    let bare = name.iter().take_while(|&&byte| byte != b'<');
    bare.fold(0, |hash, &byte| hash.wrapping_mul(31) ^ u32::from(byte))
}

fn is_listed(tag: DwTag) -> bool {
    matches!(
        tag,
        gimli::DW_TAG_namespace
            | gimli::DW_TAG_structure_type
            | gimli::DW_TAG_class_type
            | gimli::DW_TAG_union_type
            | gimli::DW_TAG_enumeration_type
            | gimli::DW_TAG_base_type
            | gimli::DW_TAG_typedef
            | gimli::DW_TAG_template_type_parameter
            | gimli::DW_TAG_variable
    )
}

impl Catalogue {
    /// Reads `unit`, as far as it is intact.
    pub fn of(unit: UnitRef<'_, Reader>) -> Self {
        let mut catalogue = Self::default();
        _ = catalogue.read(unit);
        catalogue
    }

    fn read(&mut self, unit: UnitRef<'_, Reader>) -> gimli::Result<()> {
        let mut entries = unit.entries_raw(None)?;
        // The depth and index of each enclosing item, and whether it is in a function.
        let mut open: Vec<(isize, u32, bool)> = Vec::new();
        while !entries.is_empty() {
            let (offset, depth) = (entries.next_offset(), entries.next_depth());
            let Some(abbreviation) = entries.read_abbreviation()? else {
                continue;
            };
            while open.pop_if(|it| it.0 >= depth).is_some() {}
            let (tag, parent) = (abbreviation.tag(), open.last().copied());
            let is_function = tag == gimli::DW_TAG_subprogram;
            let is_local = parent.is_some_and(|it| it.2);
            let is_local_variable = is_local && tag == gimli::DW_TAG_variable;
            let mut name = 0;
            if is_listed(tag) {
                for &specification in abbreviation.attributes() {
                    let attribute = entries.read_attribute(specification)?;
                    match attribute.name() {
                        gimli::DW_AT_name if !is_local_variable => {
                            let text = unit.attr_string(attribute.value());
                            name = text.map_or(0, |text| hash(text.bytes()));
                        }
                        gimli::DW_AT_location => {
                            let address = fixed_address(unit, attribute.value());
                            self.statics.extend(address.map(|it| (it, offset)));
                        }
                        _ => {}
                    }
                }
            } else {
                entries.skip_attributes(abbreviation.attributes())?;
            }
            if is_function || is_listed(tag) && !is_local_variable {
                open.push((depth, self.items.len() as u32, is_local || is_function));
                self.items.push(Item {
                    offset,
                    tag,
                    parent: parent.map(|it| it.1),
                    name,
                });
            }
        }
        Ok(())
    }

    /// The variable that starts at `address`.
    pub fn variable_at(&self, address: u64) -> Option<UnitOffset> {
        let mut statics = self.statics.iter();
        statics.find(|it| it.0 == address).map(|it| it.1)
    }

    /// The items that may be called `name`, with any template arguments. Hashes can collide.
    pub fn candidates(&self, name: &str) -> impl Iterator<Item = (UnitOffset, DwTag)> {
        let name = hash(name.as_bytes());
        let items = self.items.iter().filter(move |it| it.name == name);
        items.map(|it| (it.offset, it.tag))
    }

    /// The namespaces, types and functions around the item at `offset`, innermost first.
    pub fn scopes(&self, offset: UnitOffset) -> impl Iterator<Item = UnitOffset> {
        let index = self.items.binary_search_by_key(&offset, |it| it.offset);
        let parent = |item: &&Item| self.items.get(item.parent? as usize);
        let items = std::iter::successors(index.ok().map(|it| &self.items[it]), parent);
        items.skip(1).map(|it| it.offset)
    }
}

/// A variable that the optimiser has split or narrowed has more than one operation.
fn fixed_address(unit: UnitRef<'_, Reader>, location: AttributeValue<Reader>) -> Option<u64> {
    let mut bytes = location.exprloc_value()?.0;
    let operation = Operation::parse(&mut bytes, unit.encoding()).ok()?;
    match operation {
        _ if !bytes.is_empty() => None,
        Operation::Address { address } => Some(address),
        Operation::AddressIndex { index } => unit.address(index).ok(),
        _ => None,
    }
}
