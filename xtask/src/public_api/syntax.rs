//! Writes rustdoc's types and generics as Rust that another crate can compile.
//!
//! It knows the forms that the release uses. Any other is written as a `compile_error!`.

use std::collections::HashMap;
use std::fmt::Debug;

use rustdoc_types::{
    AssocItemConstraint, AssocItemConstraintKind, Crate, GenericArg, GenericArgs, GenericBound,
    GenericParamDef, GenericParamDefKind, Generics, Path, Term, TraitBoundModifier, Type,
    WherePredicate,
};

/// A public path for each item of the workspace, by the path of its definition.
pub type PublicPaths = HashMap<Vec<String>, String>;

/// Where a type was written.
#[derive(Clone, Copy)]
pub struct Scope<'a> {
    pub library: &'a Crate,
    pub public_paths: &'a PublicPaths,
    /// What `Self` stands for.
    pub self_type: &'a str,
    /// What an elided lifetime stands for.
    pub elided: &'a str,
}

/// The texts of `items`, with `separator` between them.
pub fn join<T>(
    items: impl IntoIterator<Item = T>,
    separator: &str,
    text: impl FnMut(T) -> String,
) -> String {
    let texts: Vec<_> = items.into_iter().map(text).collect();
    texts.join(separator)
}

/// Stands for a form that cannot be written.
pub fn unknown(form: impl Debug) -> String {
    format!("compile_error!({:?})", format!("cannot write {form:?}"))
}

impl Scope<'_> {
    pub fn of_type(self, of: &Type) -> String {
        match of {
            Type::ResolvedPath(path) => self.path(path),
            Type::Generic(name) if name == "Self" => self.self_type.into(),
            Type::Primitive(name) if name == "never" => "!".into(),
            Type::Generic(name) | Type::Primitive(name) => name.clone(),
            Type::Tuple(parts) => {
                let part = |it| format!("{},", self.of_type(it));
                format!("({})", join(parts, " ", part))
            }
            Type::Slice(element) => format!("[{}]", self.of_type(element)),
            Type::Array { type_, len } => format!("[{}; {len}]", self.of_type(type_)),
            Type::ImplTrait(bounds) => format!("(impl {})", self.bounds(bounds)),
            Type::DynTrait(object) => {
                let traits = join(&object.traits, " + ", |it| self.path(&it.trait_));
                let lifetime = join(&object.lifetime, "", |it| format!(" + {it}"));
                format!("(dyn {traits}{lifetime})")
            }
            Type::BorrowedRef {
                lifetime,
                is_mutable,
                type_,
            } => {
                let lifetime = self.lifetime(lifetime.as_deref().unwrap_or("'_"));
                let mutability = if *is_mutable { "mut " } else { "" };
                format!("&{lifetime} {mutability}{}", self.of_type(type_))
            }
            other => unknown(other),
        }
    }

    fn lifetime(self, name: &str) -> String {
        if name == "'_" { self.elided } else { name }.into()
    }

    pub fn path(self, path: &Path) -> String {
        let arguments = join(&path.args, "", |it| self.arguments(it));
        let Some(summary) = self.library.paths.get(&path.id) else {
            return unknown(path);
        };
        // rustdoc gives the defining module, which is often private. Most crates export what the
        // release uses from their roots, but std and proptest do from their top-level modules.
        let name = match (self.public_paths.get(&summary.path), &summary.path[..]) {
            (Some(public), _) => public.clone(),
            (_, [root, module, .., name]) if ["core", "alloc", "std"].contains(&root.as_str()) => {
                format!("std::{module}::{name}")
            }
            (_, [root, module, .., name]) if root == "proptest" => {
                format!("{root}::{module}::{name}")
            }
            (_, [root, .., name]) => format!("{root}::{name}"),
            _ => unknown(summary),
        };
        name + &arguments
    }

    fn arguments(self, arguments: &GenericArgs) -> String {
        match arguments {
            GenericArgs::AngleBracketed { args, constraints } => {
                let args = args.iter().map(|argument| match argument {
                    GenericArg::Lifetime(name) => self.lifetime(name),
                    GenericArg::Type(of) => self.of_type(of),
                    other => unknown(other),
                });
                let constraints = constraints.iter().map(|it| self.constraint(it));
                format!("<{}>", join(args.chain(constraints), ", ", |it| it))
            }
            GenericArgs::Parenthesized { inputs, output } => {
                // A closure's elided lifetimes are its own.
                let own = Self {
                    elided: "'_",
                    ..self
                };
                let output = join(output, "", |it| format!(" -> {}", own.of_type(it)));
                format!("({}){output}", join(inputs, ", ", |it| own.of_type(it)))
            }
            other => unknown(other),
        }
    }

    fn constraint(self, constraint: &AssocItemConstraint) -> String {
        match &constraint.binding {
            AssocItemConstraintKind::Equality(Term::Type(of)) => {
                format!("{} = {}", constraint.name, self.of_type(of))
            }
            other => unknown(other),
        }
    }

    fn bounds(self, bounds: &[GenericBound]) -> String {
        join(bounds, " + ", |bound| match bound {
            GenericBound::TraitBound {
                trait_, modifier, ..
            } => match modifier {
                TraitBoundModifier::Maybe => format!("?{}", self.path(trait_)),
                _ => self.path(trait_),
            },
            GenericBound::Outlives(name) => self.lifetime(name),
            // Without it the type may capture more, so the use asks for less.
            GenericBound::Use(_) => "Sized".into(),
        })
    }

    /// The parameters of all of `generics` with their bounds, lifetimes first, each with a comma.
    pub fn parameters(self, generics: &[&Generics]) -> String {
        let mut parameters: Vec<_> = generics.iter().flat_map(|it| declared(it)).collect();
        parameters.sort_by_key(|it| !it.name.starts_with('\''));
        join(
            parameters,
            " ",
            |GenericParamDef { name, kind }| match kind {
                GenericParamDefKind::Lifetime { outlives } => {
                    format!("{name}: {},", outlives.join("+"))
                }
                GenericParamDefKind::Type { bounds, .. } => {
                    format!("{name}: {},", self.bounds(bounds))
                }
                other => unknown(other),
            },
        )
    }

    /// The `where` clause of all of `generics`, which may be empty.
    pub fn predicates(self, generics: &[&Generics]) -> String {
        let predicates = generics.iter().flat_map(|it| &it.where_predicates);
        let list = join(predicates, ", ", |predicate| match predicate {
            WherePredicate::BoundPredicate { type_, bounds, .. } => {
                format!("{}: {}", self.of_type(type_), self.bounds(bounds))
            }
            other => unknown(other),
        });
        format!("where {list}")
    }
}

/// The parameters that are written out, unlike those that `impl Trait` stands for.
pub fn declared(generics: &Generics) -> impl Iterator<Item = &GenericParamDef> {
    generics.params.iter().filter(
        |it| !matches!(it.kind, GenericParamDefKind::Type { is_synthetic, .. } if is_synthetic),
    )
}
