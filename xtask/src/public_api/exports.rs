//! The paths by which a crate's items can be named from outside it.

use rustdoc_types::{Crate, Id, Item, ItemEnum};

/// Every item of `library` that has a public path, once for each such path.
pub fn of(library: &Crate) -> Vec<(String, &Item)> {
    let root = &library.index[&library.root];
    let mut found = Vec::new();
    add(
        library,
        root,
        root.name.clone().unwrap_or_default(),
        &mut found,
    );
    found
}

fn add<'a>(library: &'a Crate, item: &'a Item, path: String, found: &mut Vec<(String, &'a Item)>) {
    let members: &[Id] = match &item.inner {
        ItemEnum::Module(module) => &module.items,
        _ => &[],
    };
    for member in members.iter().map(|id| &library.index[id]) {
        let (name, target) = match &member.inner {
            ItemEnum::Use(import) => {
                let target = import.id.and_then(|id| library.index.get(&id));
                // Another crate's item is known only by its re-export.
                (Some(&import.name), target.unwrap_or(member))
            }
            _ => (member.name.as_ref(), member),
        };
        if let Some(name) = name {
            add(library, target, format!("{path}::{name}"), found);
        }
    }
    found.push((path, item));
}
