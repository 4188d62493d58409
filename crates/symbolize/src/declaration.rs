//! Finds the line on which a function begins.

use gimli::{AttributeValue, DebugInfoOffset, Dwarf, UnitOffset, UnitRef};

use crate::elf::Reader;

/// An inlined call refers to its function, and that to its declaration. Longer chains are loops.
const MAX_REFERENCES: u8 = 8;

/// The first line of the function or inlined call that `entry` describes.
pub fn line(unit: UnitRef<'_, Reader>, entry: UnitOffset) -> Option<u32> {
    follow(unit, entry, MAX_REFERENCES)
}

fn follow(unit: UnitRef<'_, Reader>, entry: UnitOffset, budget: u8) -> Option<u32> {
    let budget = budget.checked_sub(1)?;
    let entry = unit.entry(entry).ok()?;
    if let Some(line) = entry.attr_value(gimli::DW_AT_decl_line) {
        return line.udata_value()?.try_into().ok();
    }
    let origin = entry
        .attr_value(gimli::DW_AT_abstract_origin)
        .or_else(|| entry.attr_value(gimli::DW_AT_specification))?;
    match origin {
        AttributeValue::UnitRef(entry) => follow(unit, entry, budget),
        AttributeValue::DebugInfoRef(entry) => in_other_unit(unit.dwarf, entry, budget),
        AttributeValue::DebugInfoRefSup(entry) => in_other_unit(unit.dwarf.sup()?, entry, budget),
        _ => None,
    }
}

fn in_other_unit(dwarf: &Dwarf<Reader>, entry: DebugInfoOffset, budget: u8) -> Option<u32> {
    let mut headers = dwarf.units();
    while let Some(header) = headers.next().ok()? {
        if let Some(entry) = entry.to_unit_offset(&header) {
            return follow(dwarf.unit(header).ok()?.unit_ref(dwarf), entry, budget);
        }
    }
    None
}
