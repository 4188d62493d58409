//! What DWARF says of a type: its size, its members, and whether it is a library's.

use std::ops::Range;

use gimli::{AttributeValue, DwTag, UnitRef};

use crate::catalogue::without_arguments;
use crate::elf::Reader;
use crate::entries::{Entry, MAX_REFERENCES, Units};

/// How many bytes of other units are searched for a class. This bounds the time of a report.
const MOST_SEARCHED: usize = 64 << 20;

/// How many base classes of one class are followed.
const MOST_BASES: usize = 256;

/// rustc does not say which file declares a type, so its libraries go by their names.
const LIBRARY_CRATES: [&str; 11] = [
    "std",
    "core",
    "alloc",
    "hashbrown",
    "lock_api",
    "parking_lot",
    "crossbeam_utils",
    "once_cell",
    "spin",
    "tokio",
    "portable_atomic",
];

/// Tells whether a source file or a module belongs to the system or to a standard library.
pub type IsLibrary = fn(&str) -> bool;

/// A type without its typedefs and qualifiers.
#[derive(Clone)]
pub struct Type<'a> {
    pub entry: Entry<'a>,
    /// Its own name, or else that of the nearest typedef.
    pub name: Option<String>,
}

/// A data member, which may be inherited.
pub struct Member<'a> {
    pub entry: Entry<'a>,
    /// The class that declares it.
    pub owner: Type<'a>,
    pub start: u64,
    /// `None` for a flexible array, and for a class that this unit only declares.
    pub size: Option<u64>,
}

pub fn is_record(tag: DwTag) -> bool {
    matches!(tag, gimli::DW_TAG_structure_type | gimli::DW_TAG_class_type)
}

/// The units that are searched for a class which another only declares. Only C++ promises that a
/// name means the same in all of them.
fn cpp_units(units: &Units) -> impl Iterator<Item = UnitRef<'_, Reader>> {
    let mut searched = 0;
    let units = units.all().filter(move |&unit| is_cpp(units, unit));
    units.take_while(move |unit| {
        searched += unit.header.unit_length();
        searched <= MOST_SEARCHED
    })
}

fn is_cpp(units: &Units, unit: UnitRef<'_, Reader>) -> bool {
    let root = units.entry(unit, unit.header.root_offset());
    matches!(
        root.and_then(|it| it.value(gimli::DW_AT_language)),
        Some(AttributeValue::Language(language))
            if language.static_string().is_some_and(|it| it.contains("C_plus_plus"))
    )
}

impl<'a> Type<'a> {
    /// The type of a variable or member, or the result of a function. `None` for `void`.
    pub fn of(entry: &Entry<'a>) -> Option<Self> {
        Self::new(entry.type_of()?)
    }

    pub fn new(mut entry: Entry<'a>) -> Option<Self> {
        let mut alias = None;
        for _ in 0..MAX_REFERENCES {
            match entry.tag() {
                gimli::DW_TAG_typedef => alias = entry.name(),
                gimli::DW_TAG_const_type
                | gimli::DW_TAG_volatile_type
                | gimli::DW_TAG_restrict_type
                | gimli::DW_TAG_atomic_type
                | gimli::DW_TAG_template_type_parameter => {}
                _ => {
                    let name = entry.name().or(alias);
                    return Some(Self { entry, name });
                }
            }
            entry = entry.type_of()?;
        }
        None
    }

    /// Every type that `name` may stand for in the unit of `user`. `None` if one is not known.
    pub fn named(user: &Entry<'a>, name: &str) -> Option<Vec<Self>> {
        let is_type = |tag| !matches!(tag, gimli::DW_TAG_variable | gimli::DW_TAG_namespace);
        let unit = user.origins().last()?.unit;
        let mut entries = user.units.named(unit, name, is_type);
        if entries.is_empty() {
            // clang leaves out a class that the unit only constructs.
            let units = cpp_units(user.units);
            entries.extend(units.flat_map(|unit| user.units.named(unit, name, is_record)));
        }
        let types = entries.into_iter().filter_map(Self::new);
        let types: Option<Vec<_>> = types.map(Self::defined).collect();
        types.filter(|types| !types.is_empty())
    }

    pub fn is_declaration(&self) -> bool {
        self.entry.has(gimli::DW_AT_declaration)
    }

    /// The definition. Compilers describe a class only where its constructors or its vtable are.
    pub fn defined(self) -> Option<Self> {
        if !self.is_declaration() {
            return Some(self);
        }
        let (units, name) = (self.entry.units, self.entry.name()?);
        let scopes = |entry: &Entry<'_>| -> Option<Vec<_>> {
            entry.scopes().iter().map(Entry::name).collect()
        };
        let wanted = scopes(&self.entry).filter(|_| is_cpp(units, self.entry.unit))?;
        let entry = cpp_units(units)
            .flat_map(|unit| units.named(unit, without_arguments(&name), is_record))
            .filter(|it| !it.has(gimli::DW_AT_declaration) && it.name().as_ref() == Some(&name))
            .find(|it| scopes(it).as_ref() == Some(&wanted))?;
        Some(Self { entry, ..self })
    }

    pub fn is(&self, other: &Self) -> bool {
        self.entry.is(&other.entry)
            || self.name.is_some() && self.name == other.name && self.size() == other.size()
    }

    pub fn is_pointer(&self) -> bool {
        self.entry.tag() == gimli::DW_TAG_pointer_type || self.is_reference()
    }

    /// Whether it is sure to refer to a whole object, as a reference of C++ or Rust does.
    pub fn is_reference(&self) -> bool {
        match self.entry.tag() {
            gimli::DW_TAG_reference_type | gimli::DW_TAG_rvalue_reference_type => true,
            gimli::DW_TAG_pointer_type => self.name.as_ref().is_some_and(|it| it.starts_with('&')),
            _ => false,
        }
    }

    pub fn is_array(&self) -> bool {
        self.entry.tag() == gimli::DW_TAG_array_type
    }

    pub fn pointee(&self) -> Option<Self> {
        Self::of(&self.entry).filter(|_| self.is_pointer())
    }

    /// The lengths of an array, outermost first. That of a flexible array is `None`.
    pub fn lengths(&self) -> Vec<Option<u64>> {
        let length = |range: &Entry<'_>| {
            (range.number(gimli::DW_AT_count))
                .or_else(|| range.number(gimli::DW_AT_upper_bound)?.checked_add(1))
        };
        let ranges = self.entry.children();
        (ranges.iter())
            .filter(|it| it.tag() == gimli::DW_TAG_subrange_type)
            .map(length)
            .collect()
    }

    pub fn size(&self) -> Option<u64> {
        let (mut element, mut count) = (self.clone(), 1u64);
        for _ in 0..MAX_REFERENCES {
            if let Some(size) = element.entry.number(gimli::DW_AT_byte_size) {
                return count.checked_mul(size);
            } else if element.is_pointer() {
                return count.checked_mul(8);
            } else if !element.is_array() {
                break;
            }
            let mut lengths = element.lengths().into_iter();
            count = lengths.try_fold(count, |count, length| count.checked_mul(length?))?;
            element = Self::of(&element.entry)?;
        }
        None
    }

    pub fn is_library(&self, is_library: IsLibrary) -> bool {
        if self.entry.file().is_some_and(|file| is_library(&file)) {
            return true;
        }
        let is_namespace = |it: &Entry<'_>| it.tag() == gimli::DW_TAG_namespace;
        let outermost = self.entry.scopes().pop().filter(is_namespace);
        outermost.and_then(|it| it.name()).is_some_and(|name| {
            match is_cpp(self.entry.units, self.entry.unit) {
                true => name == "std",
                false => LIBRARY_CRATES.contains(&name.as_str()),
            }
        })
    }

    /// The data members of a record and of its base classes. Those of a virtual base are left out,
    /// as their place depends on the most derived class.
    pub fn members(&self) -> Vec<Member<'a>> {
        let (mut members, mut classes) = (Vec::new(), vec![(self.clone(), 0u64)]);
        for _ in 0..MOST_BASES {
            let Some((owner, base)) = classes.pop() else {
                break;
            };
            for entry in owner.entry.children() {
                let Some(extent) = extent(&entry) else {
                    continue;
                };
                let (start, kind) = (base.saturating_add(extent.start), Self::of(&entry));
                if entry.tag() == gimli::DW_TAG_inheritance {
                    classes.extend(kind.and_then(Self::defined).map(|it| (it, start)));
                    continue;
                }
                let size = match kind {
                    _ if !extent.is_empty() => Some(extent.end - extent.start),
                    Some(kind) if kind.is_empty() => continue,
                    Some(kind) => kind.size().filter(|&size| size > 0),
                    None => None,
                };
                let owner = owner.clone();
                members.push(Member {
                    entry,
                    owner,
                    start,
                    size,
                });
            }
        }
        members
    }

    /// Whether it has no data, and so may share its address with something that has.
    fn is_empty(&self) -> bool {
        let has_data = |it: &Entry<'_>| {
            it.tag() == gimli::DW_TAG_variant_part
                || it.tag() == gimli::DW_TAG_member && extent(it).is_some()
        };
        match self.size() {
            Some(0) => !self.is_array(),
            Some(1) => is_record(self.entry.tag()) && !self.entry.children().iter().any(has_data),
            _ => false,
        }
    }

    /// Whether its last member is an array that may run past its end: one of length 0, 1 or none.
    pub fn is_open_ended(&self) -> bool {
        let last = self.members().into_iter().max_by_key(|it| it.start);
        (last.and_then(|it| Self::of(&it.entry)))
            .is_some_and(|it| it.is_array() && it.lengths().first() <= Some(&Some(1)))
    }
}

/// The bytes of a bit-field, or an empty range at the start of any other member or base class.
fn extent(entry: &Entry<'_>) -> Option<Range<u64>> {
    let is_part = matches!(
        entry.tag(),
        gimli::DW_TAG_member | gimli::DW_TAG_inheritance
    );
    if !is_part || entry.has(gimli::DW_AT_declaration) {
        return None;
    }
    let bits = entry.number(gimli::DW_AT_bit_size);
    if let Some(first) = entry.number(gimli::DW_AT_data_bit_offset) {
        return Some(first / 8..first.checked_add(bits?)?.div_ceil(8));
    }
    let start = entry.number(gimli::DW_AT_data_member_location)?;
    let size = bits.and(entry.number(gimli::DW_AT_byte_size));
    Some(start..start.checked_add(size.unwrap_or(0))?)
}

/// The main type argument of a generic type or function: the one called `T`, or else the first.
pub fn type_argument<'a>(generic: &Entry<'a>) -> Option<Type<'a>> {
    let parameters: Vec<_> = (generic.origins().flat_map(|it| it.children()))
        .filter(|it| it.tag() == gimli::DW_TAG_template_type_parameter)
        .collect();
    let main = (parameters.iter()).find(|it| it.name().as_deref() == Some("T"));
    Type::of(main.or(parameters.first())?)
}
