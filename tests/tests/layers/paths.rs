//! Finds the paths in a piece of code. It reads tokens, so it sees into macros and their calls.

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path as it is written. `$crate` is given as `crate`, and a glob ends in `*`.
#[derive(Clone, Debug)]
pub struct WrittenPath {
    pub segments: Vec<String>,
    pub usage: Usage,
    pub line: usize,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Usage {
    /// A `use` brings it into scope under this name.
    ImportedAs(String),
    MacroCall,
    Other,
}

/// Every path in `code`, with grouped imports taken apart.
pub fn paths_in(code: TokenStream) -> Vec<WrittenPath> {
    let mut found = Vec::new();
    scan(code, &mut found);
    found
}

fn scan(code: TokenStream, found: &mut Vec<WrittenPath>) {
    let tokens: Vec<_> = code.into_iter().collect();
    let mut rest = &tokens[..];
    while let [first, after @ ..] = rest {
        rest = match (first, after) {
            (TokenTree::Group(group), _) => {
                scan(group.stream(), found);
                after
            }
            (TokenTree::Ident(word), _) if word == "use" => read(after, Vec::new(), true, found),
            (TokenTree::Ident(word), [name, end, ..]) if word == "mod" && is(end, ';') => {
                panic!("cannot follow `mod {name};` inside a macro or a function")
            }
            (TokenTree::Ident(_), _) => read(rest, Vec::new(), false, found),
            (_, [second, after @ ..]) if is(first, '.') && is(second, '.') => after,
            // A field, a method or a lifetime.
            (_, [TokenTree::Ident(_), after @ ..]) if is(first, '.') || is(first, '\'') => after,
            _ => after,
        };
    }
}

/// Reads the path at the start of `tokens`, which continues `segments`, and gives what follows it.
fn read<'a>(
    mut tokens: &'a [TokenTree],
    mut segments: Vec<String>,
    is_import: bool,
    found: &mut Vec<WrittenPath>,
) -> &'a [TokenTree] {
    let line = tokens.first().map_or(0, |it| it.span().start().line);
    while let [first, after @ ..] = tokens {
        match first {
            TokenTree::Group(group) if is_import && group.delimiter() == Delimiter::Brace => {
                let inside: Vec<_> = group.stream().into_iter().collect();
                for part in inside.split(|it| is(it, ',')).filter(|it| !it.is_empty()) {
                    read(part, segments.clone(), true, found);
                }
                return after;
            }
            TokenTree::Ident(word) if word == "self" && !segments.is_empty() => {}
            TokenTree::Ident(word) => segments.push(word.to_string().replace("r#", "")),
            _ if is(first, '*') => segments.push("*".into()),
            _ if is(first, '$') => {
                tokens = after;
                continue;
            }
            _ => break,
        }
        tokens = after;
        match tokens {
            [one, two, after @ ..] if is(one, ':') && is(two, ':') => tokens = after,
            _ => break,
        }
    }
    let Some(last) = segments.last() else {
        return tokens;
    };
    let usage = match tokens {
        [TokenTree::Ident(word), name, ..] if is_import && word == "as" => {
            Usage::ImportedAs(name.to_string())
        }
        _ if is_import => Usage::ImportedAs(last.clone()),
        [bang, TokenTree::Group(_), ..] if is(bang, '!') => Usage::MacroCall,
        _ => Usage::Other,
    };
    found.push(WrittenPath {
        segments,
        usage,
        line,
    });
    tokens
}

fn is(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(it) if it.as_char() == character)
}
