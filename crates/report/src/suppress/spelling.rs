//! Respells a demangled C++ name, so that a rule copied from a ThreadSanitizer report matches it.
//!
//! Racewarden, gcc's ThreadSanitizer and clang's each have their own demangler. The tests show how
//! they differ.

/// The casts that Racewarden puts before an integer in a template's arguments, and the suffix that
/// the other two put after it.
const INTEGERS: [(&str, &str); 5] = [
    ("(unsigned int)", "u"),
    ("(long)", "l"),
    ("(unsigned long)", "ul"),
    ("(long long)", "ll"),
    ("(unsigned long long)", "ull"),
];

/// What an empty parameter pack leaves in Racewarden's names, and what the other two have.
const EMPTY_PACKS: [(&str, &str); 4] = [(", ,", ","), (", >", ">"), (", &&)", ")"), ("(&&)", "()")];

/// `name` as Racewarden, GNU's demangler and LLVM's spell it. These may be equal.
pub(super) fn spellings(name: &str) -> Vec<String> {
    if !name.contains(['<', '{']) && !name.contains("nullptr") {
        return vec![name.into()];
    }
    let mut common = name.to_owned();
    for (cast, suffix) in INTEGERS {
        common = rewrite(&common, cast, |rest| {
            let (sign, rest) = rest.split_at(usize::from(rest.starts_with('-')));
            let (digits, rest) = split_digits(rest)?;
            Some((format!("{sign}{digits}{suffix}"), rest))
        });
    }
    for (ours, theirs) in EMPTY_PACKS {
        common = replace_overlapping(&common, ours, theirs);
    }
    let gnu = common.replace("std::nullptr_t", "decltype(nullptr)");
    vec![name.into(), gnu, as_llvm_spells(&common)]
}

fn as_llvm_spells(name: &str) -> String {
    let name = replace_overlapping(name, "> >", ">>").replace("< <", "<<");
    let name = rewrite(&name, "auto:", |rest| {
        Some(("auto".into(), split_digits(rest)?.1))
    });
    let mut name = rewrite(&name, "{unnamed type#", |rest| {
        let (number, rest) = llvm_number(rest)?;
        Some((format!("'unnamed{number}'"), rest))
    });
    // From the right, since a lambda's parameters may name another lambda.
    let mut end = name.len();
    while let Some(start) = name[..end].rfind("{lambda(") {
        let parts = name[start + "{lambda".len()..].split_once(")#");
        if let Some((parameters, rest)) = parts
            && let Some((number, rest)) = llvm_number(rest)
        {
            name = format!("{}'lambda{number}'{parameters}){rest}", &name[..start]);
        }
        end = start;
    }
    name
}

/// Reads the `1}` of `{lambda()#1}`. LLVM gives the first no number, and counts the others from 0.
fn llvm_number(text: &str) -> Option<(String, &str)> {
    let (digits, rest) = split_digits(text)?;
    let number = digits.parse::<u64>().ok()?.checked_sub(2);
    let number = number.map(|number| number.to_string()).unwrap_or_default();
    Some((number, rest.strip_prefix('}')?))
}

fn split_digits(text: &str) -> Option<(&str, &str)> {
    let rest = text.trim_start_matches(|it: char| it.is_ascii_digit());
    (rest.len() < text.len()).then(|| text.split_at(text.len() - rest.len()))
}

/// Replaces `from`, whose last character may be the first of its next occurrence.
fn replace_overlapping(text: &str, from: &str, to: &str) -> String {
    text.replace(from, to).replace(from, to)
}

/// Passes the text after each `marker` to `parse`. If that gives a replacement and the text that it
/// did not consume, the replacement stands for the marker and what was consumed.
fn rewrite(text: &str, marker: &str, parse: impl Fn(&str) -> Option<(String, &str)>) -> String {
    let mut pieces = text.split(marker);
    let mut result = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match parse(piece) {
            Some((replacement, rest)) => result.extend([&replacement, rest]),
            None => result.extend([marker, piece]),
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::spellings;

    #[test]
    fn a_name_is_spelt_as_racewarden_gnu_and_llvm_do() {
        for names in [
            [
                "f(A<B<C<int> > > const&)",
                "f(A<B<C<int> > > const&)",
                "f(A<B<C<int>>> const&)",
            ],
            [
                "f<(unsigned long)4, (long)-1, (E)1>(void (*)(long))",
                "f<4ul, -1l, (E)1>(void (*)(long))",
                "f<4ul, -1l, (E)1>(void (*)(long))",
            ],
            [
                "f()::{lambda(auto:1&&)#1}::g({lambda({lambda()#2})#12})",
                "f()::{lambda(auto:1&&)#1}::g({lambda({lambda()#2})#12})",
                "f()::'lambda'(auto&&)::g('lambda10'('lambda0'()))",
            ],
            [
                "S::{unnamed type#2}::g(std::nullptr_t)",
                "S::{unnamed type#2}::g(decltype(nullptr))",
                "S::'unnamed0'::g(std::nullptr_t)",
            ],
            ["make<S, , >(S*, &&)", "make<S>(S*)", "make<S>(S*)"],
            [
                "S::operator<< <int>(int)",
                "S::operator<< <int>(int)",
                "S::operator<<<int>(int)",
            ],
        ] {
            assert_eq!(spellings(names[0]), names);
        }
    }

    #[test]
    fn other_names_stay_as_they_are() {
        for name in ["f", "a::{{closure}}", "{lambda(é", "{lambda()#", "<(long)é"] {
            assert!(spellings(name).iter().all(|it| it == name), "{name}");
        }
    }
}
