//! Sorting and searching. The program's own comparisons are checked as any of its code is.

use std::ffi::c_int;

use crate::intercept::table::{Bytes, Text};

/// The root stands for the whole tree.
type Tree = *const usize;
/// The first word of `struct hsearch_data` stands for the whole table.
type Table = *const usize;

const ENTER: c_int = 1;

table! { result;
    qsort qsort_r(items: Bytes, count: usize, size: usize) [] if count > 1 => [sets(items, count.saturating_mul(size))];
    lfind(_key: Bytes, _items: Bytes, count: *const usize) [get(count)];
    lsearch(key: Bytes, _items: Bytes, count: *const usize, size: usize) -> Bytes
        [value(count) -> old] if *count != old => [gets(key, size) sets(result, size) set(count)];

    tsearch tdelete(_key: Bytes, tree: Tree) [set(tree)];
    tfind(_key: Bytes, tree: Tree) [get(tree)];

    hcreate_r(_size: usize, table: Table) [set(table)];
    hdestroy_r(table: Table) [set(table)];
    hsearch_r(key: Text, _data: usize, action: c_int, found: *const usize, table: Table)
        [text(key) get(table) set(found)] if action == ENTER => [set(table)];
}
