//! Names a problem in a way that outlasts the build. `docs/reports.md` specifies the hash; users
//! keep fingerprints in their repositories, so whatever changes here, a finding must still carry the
//! fingerprint that their baselines hold (see [`former`]).
//!
//! A site with a source line is described by that line alone and not by the memory it touched. One
//! line can race on several variables and only the first is reported, so the variable would make
//! the fingerprint depend on the schedule.

use std::hash::Hasher;

use fnv::FnvHasher;

use crate::dependency::is_in_package;
use crate::identity::{Class, site_frames};
use crate::names::{bare_function, file_name};
use crate::source::SourceFile;
use crate::{Finding, Frame, Memory, Stack};

/// The fingerprint of a finding, from its stacks and the source files that they name.
pub fn of(finding: &Finding) -> String {
    hash(finding, true)
}

/// The fingerprint without the user's own frames, if it is different: a site is in a dependency.
pub fn former(finding: &Finding) -> Option<String> {
    let mut stacks = finding.stacks.iter();
    let former = (stacks.any(has_caller_field)).then(|| hash(finding, false));
    former.filter(|former| *former != finding.fingerprint)
}

/// A site in a package that the user's code did not call has the field too, empty. Otherwise its
/// fingerprint would be the former one of every other finding there, and would accept them all.
fn has_caller_field(stack: &Stack) -> bool {
    stack.own_caller().is_some() || stack.site().is_some_and(is_in_package)
}

fn hash(finding: &Finding, with_own_callers: bool) -> String {
    let variable = match finding.place.as_ref().map(|place| &place.memory) {
        Some(Memory::Global { name, .. }) => name.as_str(),
        _ => "",
    };
    let site = |stack| {
        let describe = |frame| describe(frame, variable);
        let mut fields: Vec<_> = site_frames(stack).map(describe).collect();
        if with_own_callers && has_caller_field(stack) {
            fields.push(stack.own_caller().map(describe).unwrap_or_default());
        }
        fields.join("\t")
    };
    let event = |stack| match finding.class_of(stack) {
        Some(Class::Global(name)) => format!("{}\t{name}", site(stack)),
        Some(Class::AllocatedBy(allocation)) => format!("{}\t{}", site(stack), site(allocation)),
        None => site(stack),
    };
    let mut sites: Vec<_> = finding.events().map(event).collect();
    finding.normalise(&mut sites);
    of_text(&format!("{}\n{}", finding.kind, sites.join("\n")))
}

/// The 64-bit FNV-1a hash of `text`, in hexadecimal.
pub fn of_text(text: &str) -> String {
    let mut hasher = FnvHasher::default();
    hasher.write(text.as_bytes());
    format!("{:016x}", hasher.finish())
}

fn describe(frame: &Frame, variable: &str) -> String {
    let function = frame.function.as_deref().map(bare_function);
    let Some((file, line)) = frame.file.as_deref().zip(frame.line) else {
        return match function {
            Some(function) => format!("{function}\t{variable}"),
            None => {
                let module = frame.module.as_deref().map(file_name);
                // An address outside every module differs from run to run.
                let offset = module.and(frame.offset).unwrap_or(0);
                format!("{}\t{offset:#x}", module.unwrap_or(""))
            }
        };
    };
    // Compilers number closures by position, so the whole file stands in for such a function.
    let (function, first_line) = match function.filter(|name| !is_closure(name)) {
        Some(name) => (name, frame.function_line.filter(|&first| first <= line)),
        None => (String::new(), None),
    };
    let first_line = first_line.unwrap_or(1);
    let position = SourceFile::of(frame)
        .and_then(|source| by_text(&source, first_line, line))
        .unwrap_or_else(|| format!("+{}", line.saturating_sub(first_line)));
    format!("{}\t{function}\t{position}", file_name(file))
}

fn is_closure(function: &str) -> bool {
    function.ends_with("operator()") || function.contains(['{', '$'])
}

/// The line's code, and how many lines from `first_line` on have the same before it.
fn by_text(source: &SourceFile, first_line: u32, line: u32) -> Option<String> {
    let wanted = code(source.line(line)?);
    let earlier = source.lines().take(line.saturating_sub(1) as usize);
    let twins = earlier
        .skip(first_line.saturating_sub(1) as usize)
        .filter(|other| code(other) == wanted)
        .count();
    Some(format!("{}\t{twins}", String::from_utf8_lossy(&wanted)))
}

/// A line without its white space and comments.
fn code(mut line: &[u8]) -> Vec<u8> {
    let mut code = Vec::new();
    let mut in_string = false;
    loop {
        line = match line {
            [] => return code,
            [b'/', b'/', ..] if !in_string => return code,
            [b'/', b'*', rest @ ..] if !in_string => {
                let end = rest.windows(2).position(|pair| pair == b"*/");
                end.map_or(&[], |end| &rest[end + 2..])
            }
            [b'\\', escaped @ (b'"' | b'\\'), rest @ ..] => {
                code.extend([b'\\', *escaped]);
                rest
            }
            [byte, rest @ ..] => {
                in_string ^= *byte == b'"';
                if !byte.is_ascii_whitespace() {
                    code.push(*byte);
                }
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_fnv1a() {
        assert_eq!(of_text("foobar"), "85944171f73967e8");
    }

    #[test]
    fn layout_and_comments_are_not_code() {
        for (line, expected) in [
            ("\tx  += 1; // why\r", "x+=1;"),
            ("x /* a */ = y; /* b", "x=y;"),
            (r#"s = "a\"//b"; // c"#, r#"s="a\"//b";"#),
        ] {
            assert_eq!(code(line.as_bytes()), expected.as_bytes());
        }
    }
}
