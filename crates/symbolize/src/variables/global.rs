//! Finds the description of a global without reading every unit.
//!
//! A unit that defines the variable has its address as eight bytes, either among its entries or in
//! its part of `.debug_addr`. Searching for those is far quicker than parsing.

use gimli::Section as _;
use memchr::memmem;

use crate::dwarf::DebugInfo;
use crate::entries::Entry;

/// The variable that starts at `address`.
pub fn variable_at(info: &DebugInfo, address: u64) -> Option<Entry<'_>> {
    let (units, bytes) = (&info.units, address.to_le_bytes());
    let operation = [&[gimli::DW_OP_addr.0][..], &bytes].concat();
    let direct = memmem::find_iter(units.dwarf.debug_info.reader().bytes(), &operation)
        .filter_map(|offset| units.covering(&units.dwarf, offset));
    let table = units.dwarf.debug_addr.reader().bytes();
    let indexed = memmem::find_iter(table, &bytes).filter_map(|offset| {
        let before = units.all().filter(|unit| unit.addr_base.0 <= offset);
        before.max_by_key(|unit| (unit.addr_base.0, unit.dwo_id.is_some()))
    });
    indexed.chain(direct).find_map(|unit| {
        let unit = info.in_full(unit)?;
        units.entry(unit, units.catalogue(unit).variable_at(address)?)
    })
}
