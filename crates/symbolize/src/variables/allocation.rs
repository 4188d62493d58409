//! Finds the type of a heap block from the calls that allocated it.
//!
//! A standard container or smart pointer has the type as a template argument. Other C and C++ has
//! it in the statement: after `new`, or as the type of the pointer that is assigned.

use super::scope;
use super::statement::{Call, Statement, Step};
use super::types::{Type, is_record, type_argument};
use crate::catalogue::without_arguments;
use crate::dwarf::Function;
use crate::entries::Entry;

/// A compiler may turn one of these into another.
const ALLOCATORS: [&str; 7] = [
    "malloc",
    "calloc",
    "realloc",
    "reallocarray",
    "aligned_alloc",
    "memalign",
    "valloc",
];

/// The length that `new[]` stores before elements that have a destructor.
const COOKIE_BYTES: u64 = 8;

/// How far out the frames of `std::allocator`, and of wrappers of `malloc`, are looked for.
const MOST_WRAPPERS: usize = 4;

/// What a block holds.
pub enum Contents<'a> {
    /// One object at its start.
    Object(Type<'a>),
    /// An array, from this offset.
    Array(Type<'a>, u64),
}

impl<'a> Contents<'a> {
    /// The object that holds the byte at `offset`, and the byte's offset in that.
    pub fn at(self, offset: u64) -> Option<(Type<'a>, u64)> {
        match self {
            Self::Object(kind) => Some((kind, offset)),
            Self::Array(kind, start) => {
                let offset = offset.checked_sub(start)?.checked_rem(kind.size()?)?;
                Some((kind, offset))
            }
        }
    }

    fn object(kind: Type<'a>, size: u64) -> Option<Self> {
        let kind = kind.defined()?;
        (kind.size()? == size).then_some(Self::Object(kind))
    }

    fn array(kind: Type<'a>, start: u64, size: u64) -> Option<Self> {
        let kind = kind.defined()?;
        let rest = size.checked_sub(start)?.checked_rem(kind.size()?)?;
        (rest == 0).then_some(Self::Array(kind, start))
    }
}

/// The contents of a block of `size` bytes. `callers` are those of the function `allocator`,
/// innermost first, with `None` for code that has no debug information.
pub fn contents<'a>(
    allocator: &str,
    callers: &[Option<Function<'a>>],
    size: u64,
) -> Option<Contents<'a>> {
    let first = callers.iter().flatten().next()?;
    if file(first).ends_with(".rs") {
        rust(callers, size)
    } else if allocator.starts_with("operator new") {
        standard_allocator(callers, size)
            .or_else(|| new_expression(callers.first()?.as_ref()?, allocator, size))
    } else {
        assigned(allocator, callers, size)
    }
}

fn file<'f>(function: &'f Function<'_>) -> &'f str {
    function.frame.file.as_deref().unwrap_or("")
}

fn bare_name(function: &Function<'_>) -> String {
    without_arguments(&function.entry.name().unwrap_or_default()).to_owned()
}

fn statement(function: &Function<'_>) -> Option<Statement> {
    Statement::read(file(function), function.frame.line?)
}

fn rust<'a>(callers: &[Option<Function<'a>>], size: u64) -> Option<Contents<'a>> {
    let is_in = |function: &Function<'_>, path: &str| file(function).contains(path);
    let is_plumbing = |it: &&Function<'_>| is_in(it, "/src/alloc.rs") || is_in(it, "/sys/alloc/");
    let mut callers = callers.iter().flatten().skip_while(is_plumbing).peekable();
    if is_in(callers.peek()?, "/alloc/src/raw_vec") {
        // The optimiser merges the inner functions of vectors whose elements have the same size.
        let vector = callers
            .take_while(|it| is_in(it, "/alloc/src/raw_vec") || is_in(it, "/alloc/src/vec/mod.rs"));
        let element = vector.filter_map(|it| type_argument(&it.entry)).last()?;
        return Contents::array(element, 0, size);
    }
    let mut boxed = callers.take_while(|it| is_in(it, "/alloc/src/boxed.rs"));
    Contents::object(boxed.find_map(|it| type_argument(&it.entry))?, size)
}

fn standard_allocator<'a>(callers: &[Option<Function<'a>>], size: u64) -> Option<Contents<'a>> {
    let headers = callers.iter().take(MOST_WRAPPERS).map_while(Option::as_ref);
    let mut headers = headers.take_while(|it| file(it).contains("/c++/"));
    headers.find_map(|function| {
        let is_allocator =
            ["/new_allocator.h", "/allocator.h"].map(|it| file(function).ends_with(it));
        match bare_name(function).as_str() {
            "allocate" if is_allocator.contains(&true) => {
                Contents::array(Type::of(&function.entry)?.pointee()?, 0, size)
            }
            "make_unique" => Contents::object(type_argument(&function.entry)?, size),
            _ => None,
        }
    })
}

fn new_expression<'a>(caller: &Function<'a>, allocator: &str, size: u64) -> Option<Contents<'a>> {
    let (statement, mut fitting) = (statement(caller)?, Vec::new());
    let is_array = allocator.contains('[');
    for (name, _) in (statement.new_expressions()?.into_iter()).filter(|it| it.1 == is_array) {
        for kind in Type::named(&caller.entry, name)? {
            fitting.extend(match is_array {
                false => Contents::object(kind, size),
                true => Contents::array(kind.clone(), 0, size)
                    .or_else(|| Contents::array(kind, COOKIE_BYTES, size)),
            });
        }
    }
    let identity = |(Contents::Object(kind) | Contents::Array(kind, _)): &Contents<'_>| {
        let scopes: Vec<_> = kind.entry.scopes().iter().map(Entry::name).collect();
        (kind.name.clone(), scopes)
    };
    let last = fitting.pop()?;
    (fitting.iter().all(|it| identity(it) == identity(&last))).then_some(last)
}

/// Follows the block out through functions that return plain memory, to the first typed pointer.
fn assigned<'a>(
    allocator: &str,
    callers: &[Option<Function<'a>>],
    size: u64,
) -> Option<Contents<'a>> {
    let mut callee = Some(allocator.to_owned());
    for (depth, caller) in callers.iter().take(MOST_WRAPPERS).enumerate() {
        let Some(caller) = caller else {
            callee = None;
            continue;
        };
        let is_callee = |name: &str| {
            callee.as_deref() == Some(name) || depth == 0 && ALLOCATORS.contains(&name)
        };
        let statement = statement(caller)?;
        let calls = statement.calls();
        let call = match (statement.count(is_callee), &calls[..]) {
            (1, _) => calls.iter().find(|it| is_callee(it.callee)),
            (0, [only]) => Some(only),
            _ => None,
        };
        if let Some(call) = call
            && let Some(kind) = destination(caller, call).and_then(|it| it.pointee())
            && is_record(kind.entry.tag())
        {
            let mentions = |word: &str| call.arguments.iter().any(|it| it == word);
            return match is_callee(call.callee) {
                true if depth == 0 => allocated_directly(kind.defined()?, call, size),
                // A wrapper may add a header, or carve the object out of a larger block.
                true => Contents::object(kind, size),
                // A macro, such as `g_new(Job, 1)`.
                false if mentions("sizeof") || kind.name.as_deref().is_some_and(mentions) => {
                    Contents::object(kind, size)
                }
                false => None,
            };
        }
        let result = Type::of(&caller.entry).filter(Type::is_pointer)?;
        if result.pointee().is_some_and(|it| it.size() != Some(1)) {
            return None;
        }
        callee = Some(bare_name(caller));
    }
    None
}

fn allocated_directly<'a>(kind: Type<'a>, call: &Call<'_>, size: u64) -> Option<Contents<'a>> {
    let count = |word: &str| call.arguments.iter().filter(|it| *it == word).count();
    // A sum is the size of a header and of something else.
    if count("sizeof") == 1 && count("+") == 0 && !kind.is_open_ended() {
        return Contents::array(kind, 0, size);
    }
    (kind.size()? <= size).then_some(Contents::Object(kind))
}

/// The type of what receives the result of `call`.
fn destination<'a>(caller: &Function<'a>, call: &Call<'_>) -> Option<Type<'a>> {
    let Some((variable, steps)) = &call.destination else {
        return Type::of(&caller.entry);
    };
    let step = |kind: Type<'a>, step: &Step<'_>| {
        let kind = if kind.is_reference() {
            kind.pointee()?
        } else {
            kind
        };
        match step {
            Step::Member(name) => member(kind, name),
            Step::Element if kind.is_array() && kind.lengths().len() == 1 => Type::of(&kind.entry),
            Step::Element => kind.pointee(),
        }
    };
    steps
        .iter()
        .try_fold(variable_type(caller, variable)?, step)
}

fn member<'a>(record: Type<'a>, name: &str) -> Option<Type<'a>> {
    let mut members = record.defined()?.members().into_iter();
    Type::of(
        &members
            .find(|it| it.entry.name().as_deref() == Some(name))?
            .entry,
    )
}

/// Looks `name` up as the compiler would: among the locals, the members of `this`, and the globals.
fn variable_type<'a>(function: &Function<'a>, name: &str) -> Option<Type<'a>> {
    let (entry, address) = (&function.entry, function.address);
    // An inlined call may leave out the variables that were optimised away.
    let locals: Vec<_> = (entry.origins().flat_map(|it| scope::in_scope(&it, address))).collect();
    let local = |name: &str| locals.iter().find(|it| it.name().as_deref() == Some(name));
    if let Some(local) = local(name) {
        return Type::of(local);
    }
    let is_hidden = |it: &Entry<'_>| it.name().as_deref() == Some(name);
    if (entry.origins().flat_map(|it| it.children()))
        .filter(|it| it.tag() == gimli::DW_TAG_lexical_block)
        .any(|block| scope::anywhere(&block).iter().any(is_hidden))
    {
        return None;
    }
    if let Some(member) = local("this").and_then(|it| member(Type::of(it)?.pointee()?, name)) {
        return Some(member);
    }
    let unit = entry.origins().last()?.unit;
    match &(entry.units).named(unit, name, |tag| tag == gimli::DW_TAG_variable)[..] {
        [global] => Type::of(global),
        _ => None,
    }
}
