//! Reads a crate's modules, less what is under `#[cfg(test)]`, and resolves the paths in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use quote::ToTokens;
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit, Meta};

use crate::paths::{Usage, WrittenPath, paths_in};

/// The path of a module or an item from the crate's root.
pub type Name = Vec<String>;

/// An item or a module names another of the same crate.
pub struct Reference {
    pub from: Name,
    pub to: Name,
    /// `file:line`.
    pub place: String,
}

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// In the order of their declarations.
    children: Vec<String>,
    items: BTreeSet<String>,
    macros: BTreeSet<String>,
    /// Each with the item that it is written in, if that has a name.
    paths: Vec<(Option<String>, WrittenPath)>,
}

#[derive(Default)]
pub struct Crate {
    modules: BTreeMap<Name, Module>,
}

impl Crate {
    /// Reads the crate whose `lib.rs` or `main.rs` is `root`.
    pub fn read(root: &Path) -> Self {
        let mut read = Self::default();
        read.add_file(Vec::new(), root, root.parent().unwrap());
        read
    }

    /// The files of the module's children are in `folder`.
    fn add_file(&mut self, name: Name, file: &Path, folder: &Path) {
        let shown = file.display();
        let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{shown}: {error}"));
        let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{shown}: {error}"));
        self.add(name, &parsed.items, file, folder);
    }

    fn add(&mut self, name: Name, items: &[Item], file: &Path, folder: &Path) {
        let mut module = Module {
            file: file.into(),
            ..Module::default()
        };
        for item in items {
            let (attributes, defined) = describe(item);
            if attributes.iter().any(is_cfg_test) {
                continue;
            }
            match item {
                Item::Mod(child) => {
                    module.children.push(child.ident.to_string());
                    self.add_child(&name, child, file, folder);
                    continue;
                }
                Item::Macro(_) => module.macros.extend(defined.clone()),
                Item::Impl(_) => {}
                _ => module.items.extend(defined.clone()),
            }
            let paths = paths_in(item.to_token_stream()).into_iter();
            module.paths.extend(paths.map(|it| (defined.clone(), it)));
        }
        self.modules.insert(name, module);
    }

    fn add_child(&mut self, parent: &[String], child: &ItemMod, file: &Path, folder: &Path) {
        let name = within(parent, &child.ident.to_string());
        let own_folder = folder.join(child.ident.to_string());
        if let Some((_, items)) = &child.content {
            self.add(name, items, file, &own_folder);
        } else if let Some(path) = child.attrs.iter().find_map(path_attribute) {
            let file = file.with_file_name(path);
            self.add_file(name, &file, file.parent().unwrap());
        } else if own_folder.join("mod.rs").exists() {
            self.add_file(name, &own_folder.join("mod.rs"), &own_folder);
        } else {
            self.add_file(name, &own_folder.with_extension("rs"), &own_folder);
        }
    }

    /// The modules that `parent` declares, in order.
    pub fn children(&self, parent: &[String]) -> &[String] {
        let module = self.modules.get(parent);
        &module.expect("there is no such module").children
    }

    /// Every module's name.
    pub fn modules(&self) -> impl Iterator<Item = &Name> {
        self.modules.keys()
    }

    /// Every reference. One that goes through re-exports is also a reference to each of them.
    pub fn references(&self) -> Vec<Reference> {
        let mut references = Vec::new();
        for (name, module) in &self.modules {
            for (item, path) in &module.paths {
                let mut targets = Vec::new();
                self.resolve(name, &path.segments, &mut targets, &mut BTreeSet::new());
                if path.usage == Usage::MacroCall && targets.is_empty() {
                    targets = self.macros_called(name, path.segments.last().unwrap());
                }
                // A word by itself that is also a module's name is a variable or a field.
                let is_word = path.usage == Usage::Other && path.segments.len() == 1;
                if is_word && targets.iter().any(|it| self.modules.contains_key(it)) {
                    continue;
                }
                references.extend(targets.into_iter().map(|to| Reference {
                    from: name.iter().chain(item).cloned().collect(),
                    to,
                    place: format!("{}:{}", module.file.display(), path.line),
                }));
            }
        }
        references
    }

    /// `#[macro_use]` and `#[macro_export]` put a macro in scope without an import.
    fn macros_called(&self, caller: &Name, name: &str) -> Vec<Name> {
        if self.modules[caller].macros.contains(name) {
            return vec![within(caller, name)];
        }
        let definers = self.modules.iter().filter(|it| it.1.macros.contains(name));
        definers.map(|it| within(it.0, name)).collect()
    }

    /// Adds what `path` leads to from the module `scope`. `tried` ends a loop of globs.
    fn resolve(
        &self,
        scope: &[String],
        path: &[String],
        targets: &mut Vec<Name>,
        tried: &mut BTreeSet<(Name, Name)>,
    ) {
        let Some((first, rest)) = path.split_first().filter(|it| it.0 != "*") else {
            return targets.push(scope.into());
        };
        if !tried.insert((scope.into(), path.into())) {
            return;
        }
        let module = &self.modules[scope];
        let next = match first.as_str() {
            "crate" => Some(Vec::new()),
            "self" => Some(scope.into()),
            "super" => scope.split_last().map(|it| it.1.into()),
            _ => module
                .children
                .contains(first)
                .then(|| within(scope, first)),
        };
        if let Some(next) = next {
            let before = targets.len();
            self.resolve(&next, rest, targets, tried);
            // A macro may have defined the item.
            if targets.len() == before && module.children.contains(first) {
                targets.push(next);
            }
            return;
        }
        let is_imported = module.imports(first).next().is_some();
        if is_imported || module.items.contains(first) {
            targets.push(within(scope, first));
            // `use name::name` imports from another crate.
            for import in module.imports(first).filter(|it| it[0] != *first) {
                self.resolve(scope, &[import, rest].concat(), targets, tried);
            }
            return;
        }
        for glob in module.imports("*") {
            let mut sources = Vec::new();
            self.resolve(scope, glob, &mut sources, &mut tried.clone());
            for source in sources.iter().filter(|it| self.modules.contains_key(*it)) {
                self.resolve(source, path, targets, tried);
            }
        }
    }
}

impl Module {
    /// The paths that are imported as `name`, even if only within a function.
    fn imports<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [String]> {
        let paths = self.paths.iter().map(|it| &it.1);
        paths
            .filter(move |path| matches!(&path.usage, Usage::ImportedAs(it) if it == name))
            .map(|path| &path.segments[..])
    }
}

fn within(module: &[String], name: &str) -> Name {
    [module, &[name.into()]].concat()
}

/// An item's attributes and its name. An `impl` goes by the name of its type.
fn describe(item: &Item) -> (&[Attribute], Option<String>) {
    let (attributes, name) = match item {
        Item::Const(it) => (&it.attrs, Some(&it.ident)),
        Item::Enum(it) => (&it.attrs, Some(&it.ident)),
        Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
        Item::Impl(it) => match &*it.self_ty {
            syn::Type::Path(of) => (&it.attrs, of.path.segments.last().map(|it| &it.ident)),
            _ => (&it.attrs, None),
        },
        Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
        Item::Mod(it) => (&it.attrs, Some(&it.ident)),
        Item::Static(it) => (&it.attrs, Some(&it.ident)),
        Item::Struct(it) => (&it.attrs, Some(&it.ident)),
        Item::Trait(it) => (&it.attrs, Some(&it.ident)),
        Item::Type(it) => (&it.attrs, Some(&it.ident)),
        Item::Union(it) => (&it.attrs, Some(&it.ident)),
        Item::Use(it) => (&it.attrs, None),
        _ => return (&[], None),
    };
    (attributes, name.map(ToString::to_string))
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    matches!(&attribute.meta, Meta::List(it) if it.path.is_ident("cfg") && it.tokens.to_string() == "test")
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    let setting = attribute.meta.require_name_value().ok()?;
    match &setting.value {
        Expr::Lit(ExprLit {
            lit: Lit::Str(text),
            ..
        }) if setting.path.is_ident("path") => Some(text.value()),
        _ => None,
    }
}
