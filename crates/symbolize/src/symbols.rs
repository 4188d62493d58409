//! A module's symbol table, sorted by address.

use object::{Object, ObjectSymbol, ObjectSymbolTable, SymbolIndex, SymbolKind};

use crate::elf::Elf;

/// The functions and variables of `.symtab`, or failing that of `.dynsym`.
pub struct Symbols {
    file: Elf,
    /// Whether only the exported symbols are left.
    pub stripped: bool,
    entries: Vec<Entry>,
}

struct Entry {
    start: u64,
    size: u64,
    /// The highest end of this entry and of all before it, which bounds the search backwards.
    reach: u64,
    index: SymbolIndex,
    is_variable: bool,
}

/// A symbol that covers an address.
pub struct Symbol {
    pub name: String,
    pub start: u64,
    pub size: u64,
}

impl Symbols {
    /// Reads the fullest table that the module or its separate debug file has.
    pub fn load(module: &Elf, debug: Option<&Elf>) -> Self {
        let has_symtab = |file: &&Elf| file.headers().is_some_and(|it| it.symbol_table().is_some());
        let full = debug.into_iter().chain([module]).find(has_symtab);
        let mut symbols = Self {
            file: full.unwrap_or(module).clone(),
            stripped: full.is_none(),
            entries: Vec::new(),
        };
        symbols.entries = symbols.sorted_entries().unwrap_or_default();
        symbols
    }

    fn sorted_entries(&self) -> Option<Vec<Entry>> {
        let headers = self.file.headers()?;
        let table = headers.symbol_table().or(headers.dynamic_symbol_table())?;
        let mut entries: Vec<_> = table
            .symbols()
            .filter(|symbol| symbol.section_index().is_some())
            .filter(|symbol| matches!(symbol.kind(), SymbolKind::Text | SymbolKind::Data))
            .map(|symbol| Entry {
                start: symbol.address(),
                size: symbol.size(),
                reach: 0,
                index: symbol.index(),
                is_variable: symbol.kind() == SymbolKind::Data,
            })
            .collect();
        entries.sort_unstable_by_key(|entry| (entry.start, entry.index.0));
        let mut reach = 0;
        for entry in &mut entries {
            reach = entry.start.saturating_add(entry.size).max(reach);
            entry.reach = reach;
        }
        Some(entries)
    }

    /// Where the variables start, in order. Aliases are repeated.
    pub fn variables(&self) -> impl Iterator<Item = u64> {
        let variables = self.entries.iter().filter(|entry| entry.is_variable);
        variables.map(|entry| entry.start)
    }

    /// Where the variable with this name starts.
    pub fn variable(&self, name: &str) -> Option<u64> {
        let headers = self.file.headers()?;
        let table = headers.symbol_table().or(headers.dynamic_symbol_table())?;
        let has_name = |entry: &&Entry| {
            let symbol = table.symbol_by_index(entry.index);
            symbol.is_ok_and(|it| it.name_bytes() == Ok(name.as_bytes()))
        };
        let mut variables = self.entries.iter().filter(|entry| entry.is_variable);
        variables.find(has_name).map(|entry| entry.start)
    }

    /// Where the functions start, in order. Aliases are repeated.
    pub fn functions(&self) -> impl Iterator<Item = u64> {
        let functions = self.entries.iter().filter(|entry| !entry.is_variable);
        functions.map(|entry| entry.start)
    }

    /// The symbols that cover `address`, best name first: the innermost, and among aliases the
    /// one with the fewest leading underscores.
    pub fn covering(&self, address: u64) -> Vec<Symbol> {
        let Some(headers) = self.file.headers() else {
            return Vec::new();
        };
        let Some(table) = headers.symbol_table().or(headers.dynamic_symbol_table()) else {
            return Vec::new();
        };
        let after = self.entries.partition_point(|entry| entry.start <= address);
        let mut found: Vec<_> = self.entries[..after]
            .iter()
            .rev()
            .take_while(|entry| entry.reach > address)
            .filter(|entry| address - entry.start < entry.size)
            .filter_map(|entry| {
                let name = table.symbol_by_index(entry.index).ok()?.name_bytes().ok()?;
                Some(Symbol {
                    name: String::from_utf8_lossy(name).into_owned(),
                    start: entry.start,
                    size: entry.size,
                })
            })
            .collect();
        found.sort_by_key(|symbol| {
            let underscores = symbol.name.bytes().take_while(|&byte| byte == b'_');
            (symbol.size, underscores.count())
        });
        found
    }
}
