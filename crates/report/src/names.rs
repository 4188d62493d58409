//! Shorter forms of function and file names.

/// The characters of C++'s operators, in which a bracket opens nothing.
const OPERATOR_SIGNS: &str = "<>=-+*/%&|^!~,";

/// The last component of a path.
pub fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// A function's qualified name without parameters, template arguments or anonymous namespaces:
/// `ns::Box<int>::put(int) const` gives `ns::Box::put`.
pub fn bare_function(function: &str) -> String {
    let function = function.replace("(anonymous namespace)::", "");
    let mut bare = String::new();
    let mut rest = function.as_str();
    while let Some(next) = rest.chars().next() {
        let after_operator = bare.ends_with("operator");
        let length = if after_operator && rest.starts_with("()") {
            2
        } else if after_operator && OPERATOR_SIGNS.contains(next) {
            rest.len()
                - rest
                    .trim_start_matches(|c| OPERATOR_SIGNS.contains(c))
                    .len()
        } else if next == '(' || (next == '<' && !bare.is_empty()) {
            // A leading `<` is Rust's `<Type as Trait>::method`, which is kept.
            rest = after_group(rest);
            for qualifier in [" const", " volatile", " &&", " &"] {
                rest = rest.strip_prefix(qualifier).unwrap_or(rest);
            }
            if next == '<' && bare.ends_with("::") {
                bare.truncate(bare.len() - 2);
            }
            continue;
        } else {
            next.len_utf8()
        };
        let (kept, after) = rest.split_at(length);
        bare.push_str(kept);
        rest = after;
    }
    bare.trim_end().to_owned()
}

/// What follows the bracketed group that `text` begins with.
fn after_group(text: &str) -> &str {
    let mut depth = 0usize;
    for (index, sign) in text.char_indices() {
        match sign {
            '<' | '(' => depth += 1,
            '>' if text[..index].ends_with('-') => {}
            '>' | ')' if depth <= 1 => return &text[index + 1..],
            '>' | ')' => depth -= 1,
            _ => {}
        }
    }
    ""
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_left_out() {
        for (function, bare) in [
            ("drain", "drain"),
            (
                "ns::Box<std::pair<int, int> >::put(int) const",
                "ns::Box::put",
            ),
            ("(anonymous namespace)::run(void (*)(int))", "run"),
            (
                "main::{lambda()#1}::operator()() const",
                "main::{lambda#1}::operator()",
            ),
            ("Log::operator<<(int)", "Log::operator<<"),
            ("Ptr<int>::operator->() const", "Ptr::operator->"),
            ("operator delete(void*)", "operator delete"),
            ("<a::B<T> as c::D>::run", "<a::B as c::D>::run"),
            ("a::call::<fn() -> u8>", "a::call"),
            ("é<(", "é"),
        ] {
            assert_eq!(bare_function(function), bare);
        }
    }
}
