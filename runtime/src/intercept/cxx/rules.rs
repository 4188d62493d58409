//! What a function of the C++ library does, judged by its name.
//!
//! A `const` member reads its object and any other writes it, but for those that only give access to
//! the elements (C++20 [res.on.data.races], [container.requirements.dataraces]).

use super::mangled::{Family, Member, OLD_STRING, identifier};

/// What an argument points at.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Object {
    String,
    /// libstdc++'s copy-on-write string.
    OldString,
    /// A stream on which input or output is done.
    Stream,
    /// It holds a file's or a string's stream buffer at this offset.
    Buffer(u8),
    /// It holds a file's stream buffer at this offset, of which only the file is meant.
    File(u8),
    /// A stream buffer of any class.
    AnyBuffer,
    /// The header of a map or a set.
    Tree,
    /// The node of a list before which another is put.
    NextNode,
    /// A node that is taken out of a list.
    LeavingNode,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) struct Access {
    pub object: Object,
    /// Counted in registers, so a result that is returned in memory comes first.
    pub argument: usize,
    pub writes: bool,
}

/// An object of which the function may give up its share.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Share {
    /// The characters of an exception or an old string, whose pointer lies at this offset.
    Text(u8),
    /// The header of those characters.
    TextHeader,
    Locale,
    /// The state behind libc++'s promises and futures.
    State,
}

/// How a function orders threads, or what it fills in lazily.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) enum Task {
    /// The share is that of this argument.
    GivesUp(Share, usize),
    ReleasesException,
    EndsCatch,
    ReleasesWeakly,
    DefersReadiness,
    MakesReady,
    Arrives,
    /// Sets or gets the default memory resource.
    ExchangesResource {
        sets: bool,
    },
    GivesCharacterFacet,
    FillsCharacterFacet,
    InstallsCache,
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(super) struct Rule {
    pub family: Family,
    pub accesses: [Option<Access>; 2],
    pub task: Option<Task>,
}

/// The classes whose objects share their texts.
pub(super) const EXCEPTIONS: &str = "logic_error domain_error invalid_argument length_error out_of_range \
                                     runtime_error range_error overflow_error underflow_error";

type Accesses = [Option<Access>; 2];

fn is_among(name: &[u8], names: &str) -> bool {
    names.split(' ').any(|it| it.as_bytes() == name)
}

fn access(object: Object, argument: usize, writes: bool) -> Option<Access> {
    Some(Access {
        object,
        argument,
        writes,
    })
}

impl Rule {
    /// `None` if the function needs no wrapper. A caller that is not instrumented may order its calls by
    /// unseen means, so those make no accesses.
    pub fn of(symbol: &[u8], is_instrumented: bool) -> Option<Self> {
        let (family, (accesses, task)) = if let Some(rest) = symbol.strip_prefix(b"_ZSt") {
            (Family::Gnu, gnu_function(rest))
        } else if symbol == b"__cxa_end_catch" {
            (Family::Gnu, ([None; 2], Some(Task::EndsCatch)))
        } else if let Some(effects) = symbol.strip_prefix(b"_ZNSt3__1").and_then(llvm_function) {
            (Family::Llvm, effects)
        } else {
            let member = Member::parse(symbol)?;
            let accesses = is_instrumented.then(|| accesses_of(member));
            (
                member.family,
                (accesses.unwrap_or_default(), task_of(member)),
            )
        };
        let accesses = accesses.map(|it| it.filter(|_| is_instrumented));
        (accesses != [None; 2] || task.is_some()).then_some(Self {
            family,
            accesses,
            task,
        })
    }
}

fn gnu_function(text: &[u8]) -> (Accesses, Option<Task>) {
    let (name, rest) = identifier(text)
        .or_else(|| text.split_at_checked(2))
        .unwrap_or_default();
    let has = |part: &[u8]| rest.windows(part.len()).any(|it| it == part);
    let stream = access(Object::Stream, 0, true);
    match name {
        b"ls" | b"rs" | b"getline" if rest.starts_with(b"I") => {
            let writes = name != b"ls";
            if has(b"basic_string") {
                ([stream, access(Object::String, 1, writes)], None)
            } else if has(b"SbI") {
                let task = writes.then_some(Task::GivesUp(Share::Text(0), 1));
                ([stream, access(Object::OldString, 1, writes)], task)
            } else {
                ([stream, None], None)
            }
        }
        b"__ostream_insert" | b"__istream_extract" | b"endl" | b"ends" | b"flush" | b"ws" => {
            ([stream, None], None)
        }
        b"_Rb_tree_insert_and_rebalance" => ([access(Object::Tree, 3, true), None], None),
        b"_Rb_tree_rebalance_for_erase" => ([access(Object::Tree, 1, true), None], None),
        b"use_facet" | b"__try_use_facet" if rest.starts_with(b"ISt5ctypeIcEE") => {
            ([None; 2], Some(Task::GivesCharacterFacet))
        }
        _ => ([None; 2], None),
    }
}

fn llvm_function(text: &[u8]) -> Option<(Accesses, Option<Task>)> {
    let reads = |argument| Some(([access(Object::String, argument, false), None], None));
    match identifier(text) {
        Some((b"__arrive_barrier_algorithm_base", _)) => Some(([None; 2], Some(Task::Arrives))),
        Some((name, _)) if is_among(name, "stoi stol stoul stoll stoull stof stod stold") => {
            reads(0)
        }
        // The one `operator+` that it has takes a C string and then a string.
        None if text.starts_with(b"plI") => reads(2),
        _ => None,
    }
}

/// Which argument is a string's `this`. `None` for a static member.
fn this_of_string(member: Member<'_>) -> Option<usize> {
    let has_result_in_memory = is_among(
        member.name,
        "substr get_allocator rbegin rend crbegin crend",
    );
    (!member.name.starts_with(b"_S_") && member.inner().is_none())
        .then_some(has_result_in_memory.into())
}

fn string_accesses(member: Member<'_>, object: Object) -> Accesses {
    const NON_MODIFYING: &str = "begin end rbegin rend front back data at ix _M_local_data _M_use_local_data \
                                 _M_get_allocator _M_create _M_leak _M_leak_hard";
    let Some(this) = this_of_string(member) else {
        return [None; 2];
    };
    let writes = !member.is_const && !is_among(member.name, NON_MODIFYING);
    let other = member.other_string();
    [
        access(object, this, writes),
        other.and_then(|(index, may_change)| access(object, this + 1 + index, may_change)),
    ]
}

/// For a class that has a file's or a string's buffer at `offset`.
fn buffer_accesses(member: Member<'_>, offset: u8) -> Accesses {
    let (buffer, file) = (Object::Buffer(offset), Object::File(offset));
    match member.name {
        b"rdbuf" | b"get_allocator" => [None; 2],
        _ if member.inner().is_some() => [None; 2],
        b"is_open" => [access(file, 0, false), None],
        b"open" | b"close" => [access(buffer, 0, true), access(file, 0, true)],
        b"str" if member.rest == b"Ev" => [access(buffer, 1, !member.is_const), None],
        _ => [access(buffer, 0, !member.is_const), None],
    }
}

fn accesses_of(member: Member<'_>) -> Accesses {
    let is_special =
        member.is_constructor() || member.is_destructor() || is_among(member.name, "aS swap");
    let only = |object, argument| [access(object, argument, !member.is_const), None];
    match member.class {
        b"basic_string" => string_accesses(member, Object::String),
        OLD_STRING => string_accesses(member, Object::OldString),
        b"basic_ostream" | b"basic_istream" => match member.inner() {
            Some(sentry) if sentry.is_constructor() => only(Object::Stream, 1),
            None if !is_special && !member.is_const => only(Object::Stream, 0),
            _ => [None; 2],
        },
        b"basic_streambuf" if !is_special && !is_among(member.name, "getloc pubimbue") => {
            only(Object::AnyBuffer, 0)
        }
        b"basic_filebuf" | b"basic_stringbuf" => buffer_accesses(member, 0),
        b"basic_ofstream" | b"basic_ostringstream" => buffer_accesses(member, 8),
        b"basic_ifstream" | b"basic_istringstream" => buffer_accesses(member, 16),
        b"basic_fstream" | b"basic_stringstream" => buffer_accesses(member, 24),
        b"__detail" => match member.inner().map(|it| (it.class, it.name)) {
            Some((b"_List_node_base", b"_M_hook")) => only(Object::NextNode, 1),
            Some((b"_List_node_base", b"_M_unhook")) => only(Object::LeavingNode, 0),
            _ => [None; 2],
        },
        _ => [None; 2],
    }
}

fn task_of(member: Member<'_>) -> Option<Task> {
    let ends_share = member.is_destructor() || member.name == b"aS";
    let is_llvm = member.family == Family::Llvm;
    let inner = member.inner().map(|it| it.name);
    Some(match (member.class, member.name, inner) {
        (OLD_STRING, b"_Rep", Some(b"_M_dispose")) => Task::GivesUp(Share::TextHeader, 0),
        // The header's constructors call `_M_data` while the string has no characters yet.
        (OLD_STRING, name, None)
            if !member.is_const && !member.is_constructor() && name != b"_M_data" =>
        {
            Task::GivesUp(Share::Text(0), this_of_string(member)?)
        }
        (b"locale", _, None) if ends_share => Task::GivesUp(Share::Locale, 0),
        (b"locale", b"_Impl", Some(b"_M_install_cache")) => Task::InstallsCache,
        (b"ctype", b"_M_widen_init" | b"_M_narrow_init", _) => Task::FillsCharacterFacet,
        (b"promise" | b"future" | b"shared_future", name, _)
            if is_llvm && (ends_share || name == b"get") =>
        {
            Task::GivesUp(Share::State, 0)
        }
        (b"__shared_weak_count", b"__release_weak", _) => Task::ReleasesWeakly,
        (b"__assoc_sub_state", b"__make_ready", _) => Task::MakesReady,
        (b"__future_base", b"_State_baseV2", Some(b"_Make_ready"))
            if member.rest.ends_with(b"6_M_setEv") =>
        {
            Task::DefersReadiness
        }
        (b"__exception_ptr", b"exception_ptr", Some(b"_M_release")) => Task::ReleasesException,
        (b"pmr", b"set_default_resource", _) => Task::ExchangesResource { sets: true },
        (b"pmr", b"get_default_resource", _) => Task::ExchangesResource { sets: false },
        (class, ..) if ends_share && is_among(class, EXCEPTIONS) => {
            Task::GivesUp(Share::Text(8), 0)
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effects(symbol: &str) -> Option<Vec<(usize, bool)>> {
        let accesses = Rule::of(symbol.as_bytes(), true)?
            .accesses
            .into_iter()
            .flatten();
        Some(accesses.map(|it| (it.argument, it.writes)).collect())
    }

    #[test]
    fn a_member_of_a_string_is_judged_by_its_name() {
        for (qualifier, member, expected) in [
            ("K", "4sizeEv", Some(vec![(0, false)])),
            ("K", "6substrEmm", Some(vec![(1, false)])),
            ("", "ixEm", Some(vec![(0, false)])),
            ("", "6insertEmRKS4_", Some(vec![(0, true), (2, false)])),
            ("", "C1EOS4_", Some(vec![(0, true), (1, true)])),
            ("", "C1ERKS3_", Some(vec![(0, true)])),
            ("", "7_S_copyEPcPKcm", None),
            ("", "12_Alloc_hiderC1EPcRKS3_", None),
            ("", "4nposE", None),
        ] {
            let class = "St7__cxx1112basic_stringIcSt11char_traitsIcESaIcEE";
            assert_eq!(
                effects(&format!("_ZN{qualifier}{class}{member}")),
                expected,
                "{member}"
            );
        }
    }

    #[test]
    fn other_names_have_no_rule() {
        for symbol in [
            "",
            "main",
            "_ZN",
            "_ZNSt99a",
            "_ZSt4cout",
            "_ZNSt3__14coutE",
            "_ZNSo6sentryD1Ev",
        ] {
            assert_eq!(effects(symbol), None, "{symbol}");
        }
    }
}
