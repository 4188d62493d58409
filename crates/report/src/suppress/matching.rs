//! Whether a rule covers a finding.

use super::names::names_of_frame;
use super::rule::{Rule, Type};
use crate::{Finding, Frame, Kind, MatchedNames};

impl Rule {
    /// Whether it is a `called_from_lib` rule.
    pub fn is_about_library(&self) -> bool {
        self.applies_to == Type::CalledFromLib
    }

    /// Whether it is a `called_from_lib` rule for the module at `path`.
    pub fn names_library(&self, path: &str) -> bool {
        self.is_about_library() && matches(&self.pattern, path)
    }

    /// Whether the rule suppresses `finding`.
    pub fn covers(&self, finding: &Finding) -> bool {
        self.covers_names(finding.kind, &MatchedNames::of(finding))
    }

    /// Whether the rule suppresses every data race that has `frame` in one of its stacks.
    #[doc(hidden)]
    pub fn covers_races_in(&self, frame: &Frame, is_innermost: bool) -> bool {
        (self.applies_to == Type::Race || self.applies_to == Type::RaceTop && is_innermost)
            && names_of_frame(frame).any(|name| matches(&self.pattern, &name))
    }

    /// Whether the rule suppresses every finding of this kind that has these names.
    pub(super) fn covers_names(&self, kind: Kind, names: &MatchedNames) -> bool {
        let names = match (self.applies_to, type_of(kind)) {
            (Type::CalledFromLib, Some(_)) => &names.calling_modules,
            (Type::RaceTop, Some(Type::Race)) => &names.innermost,
            (wanted, Some(actual)) if wanted == actual => &names.all,
            _ => return false,
        };
        names.iter().any(|name| matches(&self.pattern, name))
    }
}

fn type_of(kind: Kind) -> Option<Type> {
    Some(match kind {
        Kind::DataRace | Kind::UseAfterFree | Kind::DoubleFree | Kind::LocksetViolation => {
            Type::Race
        }
        Kind::LockOrderInversion | Kind::Deadlock => Type::Deadlock,
        Kind::LockMisuse => Type::Mutex,
        Kind::ThreadLeak => Type::Thread,
        Kind::SignalUnsafeCall => Type::Signal,
        Kind::ProgramFailure | Kind::Snapshot => return None,
    })
}

/// Whether `pattern` is found in `name`. `*` stands for any text, a leading `^` for the start of
/// the name, and `$` for its end; what follows a `$` is ignored.
fn matches(pattern: &str, name: &str) -> bool {
    let (pattern, to_end) = pattern
        .split_once('$')
        .map_or((pattern, false), |(it, _)| (it, true));
    let (pattern, from_start) = pattern
        .strip_prefix('^')
        .map_or((pattern, false), |it| (it, true));
    let mut pieces = pattern.split('*');
    let mut rest = Some(name).filter(|name| !name.is_empty());
    if from_start {
        let first = pieces.next().unwrap_or_default();
        rest = rest.and_then(|rest| rest.strip_prefix(first));
    }
    if to_end {
        rest = match pieces.next_back() {
            Some(last) => rest.and_then(|rest| rest.strip_suffix(last)),
            None => rest.filter(|rest| rest.is_empty()),
        };
    }
    let found =
        rest.and_then(|rest| pieces.try_fold(rest, |rest, it| Some(rest.split_once(it)?.1)));
    found.is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn patterns_are_substrings_with_wildcards_and_anchors() {
        for (pattern, fitting, others) in [
            (
                "put",
                &["put", "ns::output(int)"][..],
                &["Put", "pu", ""][..],
            ),
            ("^put", &["put", "putc"], &["output"]),
            ("put$", &["output", "put_output"], &["putc"]),
            ("^put$", &["put"], &["putput", "putc"]),
            ("a*c", &["ac", "xabbcx"], &["ca"]),
            ("^a*a$", &["aa", "aba"], &["a", "baa"]),
            ("^*b*$", &["abc"], &["ac"]),
            ("*", &["a"], &[""]),
            ("a$b", &["ba"], &["a$b"]),
            ("a.c", &["a.c"], &["abc"]),
        ] {
            assert!(
                fitting.iter().all(|name| matches(pattern, name)),
                "{pattern}"
            );
            assert!(
                !others.iter().any(|name| matches(pattern, name)),
                "{pattern}"
            );
        }
    }
}
