//! Spells the way from an object to some of its bytes, as in `jobs[2].size`.
//!
//! The way ends where the next step is not certain: at a union or a Rust enum, or where the bytes
//! span several parts. The members of a library's type are never spelt. The way goes on through
//! them only to the value that the type wraps, as with `Mutex<T>` and `std::array`.

use super::types::{IsLibrary, Member, Type, is_record, type_argument};
use crate::catalogue::without_arguments;

const MOST_STEPS: usize = 64;

/// Library types whose bytes are those of their type argument, although no member says so.
const STORAGE: [&str; 3] = ["MaybeUninit", "__aligned_buffer", "__aligned_membuf"];

/// How the names of lock types end, in lower case. `Block` and `Clock` must not match.
const LOCK_ENDINGS: [&str; 5] = ["mutex", "_lock", "rwlock", "spinlock", "condvar"];

/// The memory to be named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    /// Its first byte.
    pub address: u64,
    /// Its length in bytes, which is 1 for a lock.
    pub size: u64,
    /// Whether it is a lock, a condition or the like.
    pub is_lock: bool,
}

/// The name of `target`, which lies `offset` bytes into an object of type `kind`. If the object is
/// no `variable`, the name starts at the outermost of the user's classes, as in `Account::balance`.
pub fn spell(
    variable: Option<&str>,
    kind: Type<'_>,
    offset: u64,
    target: Target,
    is_library: IsLibrary,
) -> Option<String> {
    let mut walk = Walk {
        text: variable.map(String::from),
        offset,
        target,
        is_library,
        wrapped: None,
    };
    let mut kind = Some(kind);
    for _ in 0..MOST_STEPS {
        kind = kind.and_then(|kind| walk.step(kind));
    }
    walk.text
}

struct Walk<'a> {
    text: Option<String>,
    /// Where the target lies in the part that has been reached.
    offset: u64,
    target: Target,
    is_library: IsLibrary,
    /// Inside a library's type: the type that it wraps and, in a `std::array`, the index so far.
    wrapped: Option<(Type<'a>, Option<String>)>,
}

impl<'a> Walk<'a> {
    /// Goes into the part of `kind` that holds the target, and gives its type.
    fn step(&mut self, kind: Type<'a>) -> Option<Type<'a>> {
        if let Some((_, indices)) = self.wrapped.take_if(|it| it.0.is(&kind)) {
            self.append(&indices.unwrap_or_default());
        }
        if kind.is_array() {
            return self.element(&kind);
        }
        let name = kind.name.clone().unwrap_or_default();
        let name = without_arguments(&name);
        if STORAGE.contains(&name) {
            return type_argument(&kind.entry);
        }
        // rustc describes a pointer to a slice as a record.
        if !is_record(kind.entry.tag()) || name.starts_with(['&', '*']) {
            return None;
        }
        let is_library = kind.is_library(self.is_library);
        if self.wrapped.is_none() && is_library && name != "pair" {
            let indices = (name == "array").then(String::new);
            self.wrapped = Some((type_argument(&kind.entry)?, indices));
        }
        let kind = kind.defined()?;
        let members = kind.members();
        let is_lock = self.target.is_lock && is_lock_name(name);
        if is_lock && (self.offset == 0 || members.len() == 1) {
            return None;
        }
        let member = self.member(&members)?;
        let is_inherited = !member.owner.entry.is(&kind.entry);
        if self.wrapped.is_none() {
            if is_inherited && !is_library && member.owner.is_library(self.is_library) {
                return None;
            }
            self.name_member(member, is_library)?;
        }
        self.offset -= member.start;
        Type::of(&member.entry)
    }

    fn append(&mut self, step: &str) {
        if let Some(text) = &mut self.text {
            text.push_str(step);
        }
    }

    fn element(&mut self, array: &Type<'a>) -> Option<Type<'a>> {
        let element = Type::of(&array.entry)?.defined()?;
        let lengths = array.lengths();
        for inner in 1..=lengths.len() {
            let stride = (lengths[inner..].iter())
                .try_fold(element.size()?, |size, &length| size.checked_mul(length?))?;
            let (index, offset) = (self.offset.checked_div(stride)?, self.offset % stride);
            let length = lengths[inner - 1].filter(|&length| length > 0);
            if self.target.size > stride - offset || length.is_some_and(|it| index >= it) {
                return None;
            }
            self.offset = offset;
            match &mut self.wrapped {
                Some((_, indices)) => *indices.as_mut()? += &format!("[{index}]"),
                None => self.append(&format!("[{index}]")),
            }
        }
        Some(element)
    }

    /// The member that holds all of the target, if no other holds any of it.
    fn member<'m>(&self, members: &'m [Member<'a>]) -> Option<&'m Member<'a>> {
        let (start, end) = (self.offset, self.offset.checked_add(self.target.size)?);
        let end_of = |member: &Member<'_>| match member.size {
            Some(size) => member.start.saturating_add(size),
            None => (members.iter().map(|it| it.start))
                .filter(|&next| next > member.start)
                .min()
                .unwrap_or(u64::MAX),
        };
        let mut touched = (members.iter()).filter(|it| it.start < end && start < end_of(it));
        let member = touched.next().filter(|_| touched.next().is_none())?;
        // What follows a class of unknown size may be a virtual base, which is not listed.
        let size = || Type::of(&member.entry)?.defined()?.size();
        let is_past = member.size.is_none()
            && size().is_some_and(|it| it > 0 && member.start.saturating_add(it) < end);
        (member.start <= start && end <= end_of(member) && !is_past).then_some(member)
    }

    fn name_member(&mut self, member: &Member<'a>, is_library: bool) -> Option<()> {
        let Some(name) = member.entry.name() else {
            return Some(());
        };
        if name.starts_with("_vptr") {
            return None;
        }
        // rustc calls a tuple's fields `__0` and so on.
        let index = (name.strip_prefix("__")).filter(|it| it.parse::<u32>().is_ok());
        let name = index.unwrap_or(&name);
        let class = member.owner.name.as_deref().map(without_arguments);
        // Closures and tuples have no name that the source could use.
        let is_written =
            |class: &&str| class.starts_with(|it: char| it.is_alphabetic() || it == '_');
        match (&self.text, class.filter(is_written)) {
            (None, Some(class)) if !is_library => self.text = Some(format!("{class}::{name}")),
            _ => self.append(&format!(".{name}")),
        }
        Some(())
    }
}

fn is_lock_name(name: &str) -> bool {
    let name = name.trim_end_matches("_t");
    let lower = name.to_lowercase();
    name.ends_with("Lock") || LOCK_ENDINGS.iter().any(|it| lower.ends_with(it))
}
