//! Finds what the declaration of a function says.

use gimli::{AttributeValue, DebugInfoOffset, DwAt, Dwarf, Reader as _, UnitOffset, UnitRef};

use crate::elf::Reader;

/// An inlined call refers to its function, and that to its declaration. Longer chains are loops.
const MAX_REFERENCES: u8 = 8;

/// An attribute, and how to read its value.
type Query<T> = (
    DwAt,
    fn(UnitRef<'_, Reader>, AttributeValue<Reader>) -> Option<T>,
);

/// The first line of the function or inlined call that `entry` describes.
pub fn line(unit: UnitRef<'_, Reader>, entry: UnitOffset) -> Option<u32> {
    let query: Query<u32> = (gimli::DW_AT_decl_line, |_, line| {
        line.udata_value()?.try_into().ok()
    });
    follow(unit, entry, query, MAX_REFERENCES)
}

/// Its name, without its scope.
pub fn name(unit: UnitRef<'_, Reader>, entry: UnitOffset) -> Option<String> {
    let query: Query<String> = (gimli::DW_AT_name, |unit, name| {
        Some(
            unit.attr_string(name)
                .ok()?
                .to_string_lossy()
                .ok()?
                .into_owned(),
        )
    });
    follow(unit, entry, query, MAX_REFERENCES)
}

fn follow<T>(
    unit: UnitRef<'_, Reader>,
    entry: UnitOffset,
    query: Query<T>,
    budget: u8,
) -> Option<T> {
    let budget = budget.checked_sub(1)?;
    let entry = unit.entry(entry).ok()?;
    if let Some(value) = entry.attr_value(query.0) {
        return query.1(unit, value);
    }
    let origin = entry
        .attr_value(gimli::DW_AT_abstract_origin)
        .or_else(|| entry.attr_value(gimli::DW_AT_specification))?;
    match origin {
        AttributeValue::UnitRef(entry) => follow(unit, entry, query, budget),
        AttributeValue::DebugInfoRef(entry) => in_other_unit(unit.dwarf, entry, query, budget),
        AttributeValue::DebugInfoRefSup(entry) => {
            in_other_unit(unit.dwarf.sup()?, entry, query, budget)
        }
        _ => None,
    }
}

fn in_other_unit<T>(
    dwarf: &Dwarf<Reader>,
    entry: DebugInfoOffset,
    query: Query<T>,
    budget: u8,
) -> Option<T> {
    let mut headers = dwarf.units();
    while let Some(header) = headers.next().ok()? {
        if let Some(entry) = entry.to_unit_offset(&header) {
            return follow(
                dwarf.unit(header).ok()?.unit_ref(dwarf),
                entry,
                query,
                budget,
            );
        }
    }
    None
}
