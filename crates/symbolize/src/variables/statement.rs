//! Reads a C or C++ statement far enough to tell what it allocates, and where it puts the result.
//!
//! DWARF does not say which of the pointers in scope gets a new block. The source does.

use std::path::Path;

use crate::Bytes;

/// How many lines on each side of its own a statement is followed for.
const REACH: usize = 8;
/// More text than this is generated code.
const MOST_BYTES: usize = 1 << 14;

/// The tokens of the statements that touch one line.
pub struct Statement(Vec<String>);

/// A step from a value to one of its parts.
#[derive(Debug, PartialEq)]
pub enum Step<'a> {
    Member(&'a str),
    /// `[i]`, `*`, or the first half of `->`.
    Element,
}

/// A call whose result is stored or returned as it is, but for a cast.
#[derive(Debug, PartialEq)]
pub struct Call<'a> {
    /// A variable and the steps from there. `None` if the result is returned.
    pub destination: Option<(&'a str, Vec<Step<'a>>)>,
    pub callee: &'a str,
    pub arguments: &'a [String],
}

fn is_word(token: &str) -> bool {
    token.starts_with(|it: char| it.is_alphanumeric() || it == '_')
}

/// The length of the token or comment that `text` starts with, and whether it counts.
fn token(text: &str, first: char) -> (usize, bool) {
    let through = |end: &str, from: usize| {
        (text[from..].find(end)).map_or(text.len(), |at| from + at + end.len())
    };
    match first {
        '/' if text.starts_with("/*") => (through("*/", 2), false),
        '/' if text.starts_with("//") => (through("\n", 0), false),
        '#' => (through("\n", 0), false),
        '"' | '\'' => {
            let mut is_escaped = false;
            let end = text[1..].find(|it| {
                let is_end = it == '\n' || it == first && !is_escaped;
                is_escaped = it == '\\' && !is_escaped;
                is_end
            });
            (end.map_or(text.len(), |at| at + 2), false)
        }
        _ if text.starts_with("->") || text.starts_with("::") => (2, true),
        _ if is_word(text) => {
            let end = text.find(|it: char| !it.is_alphanumeric() && it != '_');
            (end.unwrap_or(text.len()), true)
        }
        _ => (first.len_utf8(), !first.is_whitespace()),
    }
}

impl Statement {
    pub fn read(file: &str, line: u32) -> Option<Self> {
        Self::at(&Bytes::map(Path::new(file))?, line as usize)
    }

    fn at(source: &[u8], line: usize) -> Option<Self> {
        let skipped = line.saturating_sub(REACH + 1);
        let lines = source.split_inclusive(|&byte| byte == b'\n');
        let lines: Vec<_> = lines.take(line + REACH).skip(skipped).collect();
        if lines.iter().map(|it| it.len()).sum::<usize>() > MOST_BYTES {
            return None;
        }
        let text = String::from_utf8_lossy(&lines.concat()).into_owned();
        let (mut rest, mut number) = (text.as_str(), skipped + 1);
        let (mut tokens, mut current, mut touches) = (Vec::new(), Vec::new(), false);
        while let Some(first) = rest.chars().next() {
            let (length, counts) = token(rest, first);
            let (token, after) = rest.split_at(length);
            if counts {
                current.push(token.to_owned());
                touches |= number == line;
            }
            if matches!(token, ";" | "{" | "}") || after.is_empty() {
                let statement = std::mem::take(&mut current);
                if std::mem::take(&mut touches) {
                    tokens.extend(statement);
                }
            }
            (rest, number) = (after, number + token.matches('\n').count());
        }
        Some(Self(tokens))
    }

    fn token(&self, index: usize) -> &str {
        self.0.get(index).map_or("", String::as_str)
    }

    fn before(&self, index: usize) -> &str {
        self.token(index.wrapping_sub(1))
    }

    /// The index after the bracket that closes the one at `index`.
    fn after_group(&self, index: usize, [open, close]: [&str; 2]) -> Option<usize> {
        let mut depth = 0;
        let end = (index..self.0.len()).find(|&at| {
            depth += i32::from(self.token(at) == open) - i32::from(self.token(at) == close);
            depth == 0
        });
        Some(end? + 1)
    }

    pub fn count(&self, test: impl Fn(&str) -> bool) -> usize {
        self.0.iter().filter(|it| test(it)).count()
    }

    /// Whether it takes a member of `variable`, or of what that points to.
    pub fn selects_from(&self, variable: &str) -> bool {
        let selects = |token| matches!(token, "->" | ".");
        (0..self.0.len()).any(|at| {
            self.token(at) == variable && selects(self.token(at + 1)) && !selects(self.before(at))
        })
    }

    /// The class that each `new` makes, without its scope or template arguments, and whether it
    /// makes an array. `None` if one of them makes anything else, such as pointers.
    pub fn new_expressions(&self) -> Option<Vec<(&str, bool)>> {
        let made = |mut at: usize| {
            if self.token(at) == "(" {
                at = self.after_group(at, ["(", ")"])?;
            }
            let mut name = None;
            loop {
                at = match self.token(at) {
                    "::" | "const" | "struct" | "class" | "typename" => at + 1,
                    "<" => self.after_group(at, ["<", ">"])?,
                    "*" => return None,
                    word if is_word(word) => {
                        name = Some(word);
                        at + 1
                    }
                    next => return Some((name?, next == "[")),
                };
            }
        };
        let starts = (0..self.0.len()).filter(|&at| self.token(at) == "new");
        starts.map(|at| made(at + 1)).collect()
    }

    pub fn calls(&self) -> Vec<Call<'_>> {
        (0..self.0.len()).filter_map(|at| self.call(at)).collect()
    }

    /// The call that follows the `=` or `return` at `index`.
    fn call(&self, index: usize) -> Option<Call<'_>> {
        let destination = match self.token(index) {
            "=" => Some(self.destination(index)?),
            "return" => None,
            _ => return None,
        };
        let mut at = index + 1;
        if self.token(at) == "(" {
            at = self.after_group(at, ["(", ")"])?;
        } else if self.token(at).ends_with("_cast") {
            at = self.after_group(at + 1, ["<", ">"])? + 1;
        }
        while matches!(self.token(at), "std" | "::") {
            at += 1;
        }
        if !is_word(self.token(at)) || self.token(at + 1) != "(" {
            return None;
        }
        let end = self.after_group(at + 1, ["(", ")"])?;
        let mut rest = (end..).map(|at| self.token(at));
        let next = rest.find(|&token| token != ")")?;
        let is_whole = !matches!(next, "+" | "-" | "->" | "[" | "." | "?");
        is_whole.then(|| Call {
            destination,
            callee: self.token(at),
            arguments: &self.0[at + 2..end - 1],
        })
    }

    /// Reads backwards from the `=` at `at`.
    fn destination(&self, mut at: usize) -> Option<(&str, Vec<Step<'_>>)> {
        let mut steps = Vec::new();
        let variable = loop {
            if self.before(at) == "]" {
                let closes_here = |&open: &usize| {
                    self.token(open) == "[" && self.after_group(open, ["[", "]"]) == Some(at)
                };
                at = (0..at).rfind(closes_here)?;
                steps.push(Step::Element);
                continue;
            }
            let name = Some(self.before(at)).filter(|it| is_word(it))?;
            at -= 1;
            match self.before(at) {
                "." => steps.push(Step::Member(name)),
                "->" => steps.extend([Step::Member(name), Step::Element]),
                "::" => return None,
                _ => break name,
            }
            at -= 1;
        };
        steps.reverse();
        let stars = self.0[..at].iter().rev().take_while(|it| *it == "*");
        let stars = stars.count();
        let declares = match self.before(at - stars) {
            "else" | "do" => false,
            token => is_word(token) || matches!(token, ">" | ","),
        };
        if !declares {
            steps.extend((0..stars).map(|_| Step::Element));
        }
        Some((variable, steps))
    }
}

#[cfg(test)]
mod tests {
    use super::Step::{Element, Member};
    use super::*;

    fn statement(source: &str, line: usize) -> Statement {
        Statement::at(source.as_bytes(), line).unwrap()
    }

    #[test]
    fn the_destination_of_a_call_is_found() {
        for (source, expected) in [
            ("struct a *p = malloc(8);", Some(("p", vec![]))),
            ("if (!(p = (a *)malloc(8))) return;", Some(("p", vec![]))),
            (
                "auto p = static_cast<a<b> *>(std::malloc(8));",
                Some(("p", vec![])),
            ),
            (
                "if (x) *out = malloc(8); // q = f()",
                Some(("out", vec![Element])),
            ),
            (
                "s->all[i[0]].job =\n  malloc(8);",
                Some(("s", vec![Element, Member("all"), Element, Member("job")])),
            ),
            ("p = (a *)malloc(8) + 1;", None),
            ("(*p)->next = malloc(8);", None),
            ("a b = {.p = malloc(8)};", None),
            ("puts(\"\\\" p = malloc(8)\"); /* p = malloc(8); */", None),
            ("p = malloc(8", None),
        ] {
            let statement = statement(source, 1);
            let found = statement.calls().pop().and_then(|it| it.destination);
            assert_eq!(found, expected, "{source}");
        }
    }

    #[test]
    fn only_the_statements_on_the_line_count() {
        let source =
            "a = new A;\nb = new (std::nothrow) n::B<int>(\n  new C[4]);\nd = new D *[2];\n";
        let made = [("B", false), ("C", true)];
        assert_eq!(statement(source, 3).new_expressions().unwrap(), made);
        assert_eq!(statement(source, 4).new_expressions(), None);
        assert!(statement(source, 90).calls().is_empty());
    }
}
