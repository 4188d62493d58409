//! The rules for the children of one module. Each gives a message for each breach.

use std::collections::BTreeMap;

use petgraph::algo::tarjan_scc;
use petgraph::graphmap::DiGraphMap;

use crate::modules::{Crate, Reference};

/// Which of the modules and items in `parent` refers to which other, and the first place where.
fn edges<'a>(references: &'a [Reference], parent: &[String]) -> BTreeMap<[&'a str; 2], &'a str> {
    let member = |name: &'a [String]| Some(name.strip_prefix(parent)?.first()?.as_str());
    let mut edges = BTreeMap::new();
    for Reference { from, to, place } in references {
        if let Some((from, to)) = member(from).zip(member(to)).filter(|it| it.0 != it.1) {
            edges.entry([from, to]).or_insert(place.as_str());
        }
    }
    edges
}

/// Each group of two or more names that all lead to each other, sorted.
pub fn strongly_connected<'a>(
    edges: impl Iterator<Item = (&'a str, &'a str)>,
) -> Vec<Vec<&'a str>> {
    let mut groups = tarjan_scc(&DiGraphMap::<_, ()>::from_edges(edges));
    groups.retain(|group| group.len() > 1);
    groups.iter_mut().for_each(|group| group.sort_unstable());
    groups
}

/// The cycles among the children of `parent`. At the root, one may also pass through the items that
/// the root itself defines.
pub fn cycles(of: &Crate, references: &[Reference], parent: &[String]) -> Vec<String> {
    let is_module = |name: &&str| of.children(parent).iter().any(|it| it == name);
    let mut edges = edges(references, parent);
    edges.retain(|ends, _| parent.is_empty() || ends.iter().all(is_module));
    let mut groups = strongly_connected(edges.keys().map(|&[from, to]| (from, to)));
    groups.retain(|group| group.iter().any(is_module));
    let describe = |group: Vec<&str>| {
        let mut message = format!("a cycle among {}", group.join(", "));
        for ([from, to], place) in &edges {
            if group.contains(from) && group.contains(to) {
                message += &format!("\n    {from} uses {to} at {place}");
            }
        }
        message
    };
    groups.into_iter().map(describe).collect()
}

/// The top-level modules that use one that is declared after them.
pub fn upward_imports(of: &Crate, references: &[Reference]) -> Vec<String> {
    let rank = |name| of.children(&[]).iter().position(|it| it == name);
    edges(references, &[])
        .into_iter()
        .filter(|&([from, to], _)| rank(from).is_some() && rank(from) < rank(to))
        .map(|([from, to], place)| format!("{from} uses the later {to}\n    at {place}"))
        .collect()
}
