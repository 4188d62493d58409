//! Code that uses each public item of some libraries, and compiles only while the item fits it.
//!
//! No use names every field of a struct or matches every variant of an enum, since they may gain
//! members.

use rustdoc_types::{
    Crate, Function, Generics, Id, Impl, Item, ItemEnum, StructKind, Trait, Type, VariantKind,
};

use super::exports;
use super::syntax::{PublicPaths, Scope, declared, join, unknown};

/// The traits that the compiler implements and that a user can rely on.
const AUTO_TRAITS: [&str; 2] = ["Send", "Sync"];

const NO_GENERICS: &Generics = &Generics {
    params: Vec::new(),
    where_predicates: Vec::new(),
};

/// Items to put in a module of their own.
pub struct Use {
    /// The path of what is used.
    pub item: String,
    pub code: String,
}

/// The uses of all that `libraries` export.
pub fn of(libraries: &[Crate]) -> Vec<Use> {
    let mut public_paths = PublicPaths::new();
    for library in libraries {
        for (path, item) in exports::of(library) {
            let defined = library.paths.get(&item.id).map(|it| it.path.clone());
            public_paths.extend(defined.map(|defined| (defined, path)));
        }
    }
    let mut uses = Vec::new();
    for library in libraries {
        let scope = Scope {
            library,
            public_paths: &public_paths,
            self_type: "Self",
            elided: "'_",
        };
        for (path, item) in exports::of(library) {
            let mut writer = Writer {
                scope,
                path: &path,
                uses: &mut uses,
            };
            writer.item(item);
        }
    }
    uses
}

/// Writes the uses of the item at `path`.
struct Writer<'a> {
    scope: Scope<'a>,
    path: &'a str,
    uses: &'a mut Vec<Use>,
}

impl<'a> Writer<'a> {
    fn add(&mut self, member: &str, code: String) {
        let item = format!("{}{member}", self.path);
        self.uses.push(Use { item, code });
    }

    fn get(&self, id: &Id) -> &'a Item {
        &self.scope.library.index[id]
    }

    fn item(&mut self, item: &Item) {
        let (scope, path) = (self.scope, self.path);
        self.add("", format!("use {path} as _;"));
        match &item.inner {
            ItemEnum::Module(_) | ItemEnum::Use(_) => {}
            ItemEnum::Function(function) => self.add("", call(scope, path, NO_GENERICS, function)),
            ItemEnum::Constant { type_, .. } => self.add("", constant(scope, path, type_)),
            ItemEnum::TypeAlias(alias) => {
                let (name, meaning) = (self.applied(&alias.generics), scope.of_type(&alias.type_));
                let signature = format!("(it: {name}) -> {meaning}");
                self.add("", function(scope, &[&alias.generics], &signature, "it"));
            }
            ItemEnum::Struct(it) => {
                self.fields("", &it.generics, &it.kind);
                it.impls.iter().for_each(|id| self.implementation(id));
            }
            ItemEnum::Enum(it) => {
                (it.variants.iter()).for_each(|id| self.variant(&it.generics, id));
                it.impls.iter().for_each(|id| self.implementation(id));
            }
            ItemEnum::Trait(it) => self.implement(it),
            other => self.add("", unknown(other) + ";"),
        }
    }

    /// The item's path, with its own parameters as arguments.
    fn applied(&self, generics: &Generics) -> String {
        let names = join(declared(generics), ", ", |it| it.name.clone());
        format!("{}<{names}>", self.path)
    }

    fn variant(&mut self, generics: &Generics, id: &Id) {
        let item = self.get(id);
        let ItemEnum::Variant(variant) = &item.inner else {
            return;
        };
        let kind = match variant.kind.clone() {
            VariantKind::Plain => StructKind::Unit,
            VariantKind::Tuple(fields) => StructKind::Tuple(fields),
            VariantKind::Struct {
                fields,
                has_stripped_fields,
            } => StructKind::Plain {
                fields,
                has_stripped_fields,
            },
        };
        self.fields(&member(item), generics, &kind);
    }

    /// Reads each field of a struct or of its `variant`, and calls the constructor if it has one.
    fn fields(&mut self, variant: &str, generics: &Generics, kind: &StructKind) {
        let name = self.applied(generics);
        let scope = Scope {
            self_type: &name,
            ..self.scope
        };
        let ids = match kind {
            StructKind::Unit => Vec::new(),
            StructKind::Tuple(fields) => fields.iter().flatten().collect(),
            StructKind::Plain { fields, .. } => fields.iter().collect(),
        };
        let path = format!("{}{variant}", self.path);
        let mut types = Vec::new();
        for field in ids {
            let field = self.get(field);
            let (Some(field), ItemEnum::StructField(of)) = (&field.name, &field.inner) else {
                continue;
            };
            let of = scope.of_type(of);
            let body = format!("if let {path} {{ {field}: it, .. }} = it {{ let _: {of} = *it; }}");
            let code = function(scope, &[generics], &format!("(it: &{name})"), &body);
            self.add(&format!("{variant}.{field}"), code);
            types.push(of);
        }
        // The alias of a renamed type needs a function or a constant beside it for this.
        let made = match kind {
            StructKind::Unit => path,
            StructKind::Tuple(all) if all.len() == types.len() => {
                format!("{path}({})", arguments(types.len()))
            }
            _ => return,
        };
        let signature = format!("({}) -> {name}", parameters(types));
        self.add(variant, function(scope, &[generics], &signature, &made));
    }

    fn implementation(&mut self, id: &Id) {
        let ItemEnum::Impl(block) = &self.get(id).inner else {
            return;
        };
        let name = self.scope.of_type(&block.for_);
        let scope = Scope {
            self_type: &name,
            ..self.scope
        };
        if let Some(implemented) = &block.trait_ {
            if is_promised(block, &implemented.path) {
                let bound = scope.path(implemented);
                let signature = format!("(it: {name}) -> impl {bound}");
                let code = function(scope, &[&block.generics], &signature, "it");
                self.add(&format!(" as {bound}"), code);
            }
            return;
        }
        for id in &block.items {
            let item = self.get(id);
            let path = format!("<{name}>{}", member(item));
            let code = match &item.inner {
                ItemEnum::Function(function) => call(scope, &path, &block.generics, function),
                ItemEnum::AssocConst { type_, .. } => {
                    let signature = format!("() -> {}", static_scope(scope).of_type(type_));
                    function(scope, &[&block.generics], &signature, &path)
                }
                other => unknown(other) + ";",
            };
            self.add(&member(item), code);
        }
    }

    /// Implements a trait, once with the methods that it requires and once with all.
    fn implement(&mut self, definition: &Trait) {
        for with_provided in [false, true] {
            let items = join(&definition.items, " ", |id| match &self.get(id).inner {
                ItemEnum::Function(it) if it.has_body && !with_provided => String::new(),
                ItemEnum::Function(it) => {
                    let name = self.get(id).name.as_deref().unwrap_or_default();
                    stub(self.scope, name, it)
                }
                other => unknown(other) + ";",
            });
            let code = format!("struct It; impl {} for It {{ {items} }}", self.path);
            self.add("", code);
        }
    }
}

fn member(item: &Item) -> String {
    format!("::{}", item.name.as_deref().unwrap_or_default())
}

/// Whether users may count on the implementation `block` of the trait `name`.
fn is_promised(block: &Impl, name: &str) -> bool {
    let is_unstable = ["StructuralPartialEq", "TrivialClone"].contains(&name);
    let is_incidental = block.is_synthetic && !AUTO_TRAITS.contains(&name);
    !(block.is_negative || block.blanket_impl.is_some() || is_unstable || is_incidental)
}

fn static_scope(scope: Scope) -> Scope {
    Scope {
        elided: "'static",
        ..scope
    }
}

fn constant(scope: Scope, path: &str, of: &Type) -> String {
    format!("const IT: {} = {path};", static_scope(scope).of_type(of))
}

fn parameters(types: Vec<String>) -> String {
    let numbered = types.into_iter().enumerate();
    join(numbered, ", ", |(number, of)| format!("a{number}: {of}"))
}

fn arguments(count: usize) -> String {
    join(0..count, ", ", |number| format!("a{number}"))
}

/// A function that may use the lifetime `'receiver`.
fn function(scope: Scope, generics: &[&Generics], signature: &str, body: &str) -> String {
    let (declared, predicates) = (scope.parameters(generics), scope.predicates(generics));
    format!("fn it<'receiver, {declared}>{signature} {predicates} {{ {body} }}")
}

/// A function with the signature of `callee`, which passes its arguments on to `path`.
fn call(scope: Scope, path: &str, outer: &Generics, callee: &Function) -> String {
    let inputs = &callee.sig.inputs;
    let borrows_self = |(name, of): &(String, Type)| {
        name == "self" && matches!(of, Type::BorrowedRef { lifetime: None, .. })
    };
    // Outside an `impl`, an elided lifetime of the result is no longer that of `&self`.
    let receiver = Scope {
        elided: match inputs.first().is_some_and(borrows_self) {
            true => "'receiver",
            false => "'_",
        },
        ..scope
    };
    let types = inputs.iter().map(|input| match borrows_self(input) {
        true => receiver.of_type(&input.1),
        false => scope.of_type(&input.1),
    });
    let output = join(&callee.sig.output, "", |it| {
        format!(" -> {}", receiver.of_type(it))
    });
    let signature = format!("({}){output}", parameters(types.collect()));
    let named = declared(&callee.generics).filter(|it| !it.name.starts_with('\''));
    let named = join(named, ", ", |it| it.name.clone());
    let body = format!("{path}::<{named}>({})", arguments(inputs.len()));
    let code = function(scope, &[outer, &callee.generics], &signature, &body);
    match (callee.header.is_unsafe, callee.header.is_const) {
        (true, _) => format!("unsafe {code}"),
        (_, true) => format!("const {code}"),
        _ => code,
    }
}

/// A trait's method that never returns.
fn stub(scope: Scope, name: &str, method: &Function) -> String {
    let inputs = join(&method.sig.inputs, ", ", |(name, of)| {
        format!("{name}: {}", scope.of_type(of))
    });
    let output = join(&method.sig.output, "", |it| {
        format!(" -> {}", scope.of_type(it))
    });
    let generics = [&method.generics];
    let (declared, predicates) = (scope.parameters(&generics), scope.predicates(&generics));
    format!("fn {name}<{declared}>({inputs}){output} {predicates} {{ loop {{}} }}")
}
