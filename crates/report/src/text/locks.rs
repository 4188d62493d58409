//! The phrases about locks and waits. Everything that these functions return is escaped.

use super::words::Words;
use crate::{Edge, Finding, Object, Stack};

/// The most edges of a cycle, and the most locks of one thread, whose lines are shown.
const EDGES_SHOWN: usize = 12;
const HOLDS_SHOWN: usize = 6;

/// The stacks whose source lines a report shows, in order, and how many are left out.
pub fn shown(finding: &Finding) -> (Vec<&Stack>, usize) {
    let (mut indices, mut all) = (Vec::new(), 2 * finding.edges.len());
    for edge in finding.edges.iter().take(EDGES_SHOWN) {
        indices.extend([edge.wanted, edge.held]);
    }
    for waiter in &finding.waiters {
        indices.push(waiter.stack);
        indices.extend(waiter.holds.iter().take(HOLDS_SHOWN));
        all += 1 + waiter.holds.len();
    }
    match indices.len() {
        0 => (finding.events().collect(), 0),
        count => (finding.stacks_at(indices), all - count),
    }
}

/// Whether a waiting thread took a lock at `stack` in a function that it has not left since, so that the calls
/// of its wait say it all.
pub(super) fn is_on_the_way(finding: &Finding, stack: &Stack) -> bool {
    let own = |stack: &Stack| -> Vec<_> {
        let frames = stack.frames.iter().filter(|frame| !frame.library);
        frames.map(|it| (it.function.clone(), it.line)).collect()
    };
    let waits = finding.stacks_at(finding.waiters.iter().map(|it| it.stack));
    let wait = waits
        .iter()
        .find(|it| it.thread_number == stack.thread_number);
    let (Some(wait), true) = (wait, stack.context) else {
        return false;
    };
    let (waiting, locking) = (own(wait), own(stack));
    let Some(((function, _), callers)) = locking.split_first() else {
        return false;
    };
    let inner = waiting.strip_suffix(callers).and_then(<[_]>::last);
    inner.is_some_and(|it| it.0 == *function)
}

impl Words<'_> {
    /// What a thread takes or waits for.
    pub fn object(&self, object: &Object) -> String {
        let (noun, place) = match object {
            Object::Lock(lock) => return self.lock(lock),
            Object::Thread(number) => return format!("the end of thread {}", self.owner(*number)),
            Object::Condition(place) => ("condition", place),
            Object::Semaphore(place) => ("semaphore", place),
            Object::Barrier(place) => ("barrier", place),
            Object::Futex(place) => ("futex", place),
        };
        match self.named(noun, place) {
            name if name.starts_with('`') => format!("the {noun} {name}"),
            name => name,
        }
    }

    /// What happened at a stack, if that is about a lock, a wait or a thread.
    pub(super) fn lock_label(&self, stack: &Stack, action: &str, when: &str) -> Option<String> {
        let (thread, by) = (self.thread(stack), self.by_thread(stack));
        let object = stack.object.as_ref().map(|object| self.object(object));
        Some(match (action, object) {
            ("lock", Some(lock)) => match lock.strip_suffix(" for reading") {
                Some(lock) => format!("{lock} locked for reading {when} {by}"),
                None => format!("{lock} locked {when} {by}"),
            },
            ("unlock", Some(lock)) => format!("{lock} unlocked {when} {by}"),
            ("destroy", Some(lock)) => format!("{lock} destroyed {when} {by}"),
            ("free", Some(lock)) => format!("{lock} freed {when} {by}"),
            ("wait", Some(object)) => format!("thread `{thread}` waits here for {object}"),
            ("condition wait", Some(lock)) => format!("thread `{thread}` waits here with {lock}"),
            ("condition wait", None) => format!("thread `{thread}` waits here with another lock"),
            ("failure", _) => format!("thread `{thread}` failed here"),
            ("run", _) => format!("thread `{thread}` was last seen here"),
            ("thread end", _) => format!("thread `{thread}` ended here"),
            ("thread start", _) => format!("started here {by}"),
            _ => return None,
        })
    }

    /// The locks of an inversion in their order, or who waits for whom.
    pub fn cycle(&self) -> Option<(&'static str, String)> {
        let finding = self.finding;
        let name = |edge: &Edge| {
            let lock = finding.stacks.get(edge.held)?.lock()?;
            Some(self.named("lock", &lock.place))
        };
        if let Some(first) = finding.edges.first() {
            let shown = finding.edges.iter().take(EDGES_SHOWN);
            let mut names: Vec<_> = shown.filter_map(name).collect();
            names.extend((finding.edges.len() > EDGES_SHOWN).then(|| "...".into()));
            names.extend(name(first));
            return Some(("cycle", names.join(" -> ")));
        }
        let waits = finding.waiters.iter().filter_map(|waiter| {
            let thread = self.thread(finding.stacks.get(waiter.stack)?);
            let blockers: Vec<_> = waiter.blocked_by.iter().map(|&it| self.owner(it)).collect();
            (!blockers.is_empty()).then(|| format!("`{thread}` for {}", blockers.join(" and ")))
        });
        let waits: Vec<_> = waits.collect();
        (!waits.is_empty()).then(|| ("waiting", waits.join(", ")))
    }
}
