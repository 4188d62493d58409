//! Whether a rule covers a finding.
//!
//! As in ThreadSanitizer, a pattern is tried on the function, file and module of each frame of the
//! problem's own stacks, and on the name and module of its global. The stacks that allocated the
//! memory or started the threads do not count, except that a leaked thread is known by its start.

use super::rule::{Rule, Type};
use crate::{Finding, Frame, Kind, Memory, Stack};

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
        let fits = |name: &str| matches(&self.pattern, name);
        let fits_frame = |frame: &Frame| {
            let names = [&frame.function, &frame.file, &frame.module];
            names.into_iter().flatten().any(|name| fits(name))
        };
        let holds = finding
            .waiters
            .iter()
            .flat_map(|it| it.holds.iter().copied());
        let mut stacks = finding.events().chain(finding.stacks_at(holds));
        match (self.applies_to, type_of(finding.kind)) {
            (_, None) => false,
            (Type::CalledFromLib, _) => stacks.filter_map(calling_module).any(fits),
            (Type::RaceTop, Some(Type::Race)) => stacks
                .filter_map(|stack| stack.frames.first())
                .any(fits_frame),
            (wanted, Some(actual)) if wanted == actual => {
                stacks.any(|stack| stack.frames.iter().any(fits_frame))
                    || names_of_globals(finding).any(fits)
            }
            _ => false,
        }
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

/// The module that called the intercepted function in which the event happened.
fn calling_module(stack: &Stack) -> Option<&str> {
    match &stack.frames[..] {
        [intercepted, caller, ..] if intercepted.library && intercepted.offset.is_none() => {
            caller.module.as_deref()
        }
        _ => None,
    }
}

fn names_of_globals(finding: &Finding) -> impl Iterator<Item = &str> {
    let objects = finding
        .events()
        .filter_map(|stack| stack.object.as_ref()?.place());
    let names = finding
        .place
        .iter()
        .chain(objects)
        .flat_map(|place| match &place.memory {
            Memory::Global { name, module, .. } => [Some(name), module.as_ref()],
            Memory::Module { module, .. } => [None, Some(module)],
            _ => [None, None],
        });
    names.flatten().map(String::as_str)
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
