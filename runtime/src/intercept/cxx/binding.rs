//! Points the calls of the library's functions at wrappers.
//!
//! Nothing can race before there is a second thread, so that is when this is first done, and a program
//! starts at no cost. Only the words through which modules call are changed.

use std::ffi::{CStr, c_char};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use racewarden_services::entry;
use racewarden_sys::arch::contexts::Registers;
use racewarden_sys::arch::thunks::Target;
use racewarden_sys::arch::tls;
use racewarden_sys::dynamic::{Symbol, Symbols};
use racewarden_sys::modules::{self, Loaded};
use racewarden_sys::redirect::{Reference, with_settled_modules};
use racewarden_sys::warning::Warning;
use racewarden_sys::{detour_function, weak_function, wrapper_stub};

use super::accesses;
use super::ownership::{self, Helpers};
use super::rules::{EXCEPTIONS, Object, Rule, Share, Task};
use crate::intercept::Call;

const SONAMES: [&[u8]; 3] = [b"libstdc++", b"libc++.", b"libc++abi."];

static HAS_STARTED: AtomicBool = AtomicBool::new(false);

/// What a thunk's context points at. It is never freed, since the thunk is not.
struct Binding {
    rule: Rule,
    helpers: Helpers,
    stub: extern "C" fn(),
}

/// The thread has just come through one of the stubs, from a thunk whose context is a [`Binding`]. It
/// makes the rule's accesses, and gets the real function and the binding.
unsafe fn arrive(arguments: &Registers) -> (usize, &'static Binding) {
    // SAFETY: the caller's promise. The arguments are those of the function that the rule is for.
    unsafe {
        let target = *(tls::target::get() as *const Target);
        let binding = &*(target.context as *const Binding);
        if binding.rule.accesses[0].is_some() {
            let call = Call::new(binding.stub);
            call.with_thread(|thread, site| accesses::make(thread, site, &binding.rule, arguments));
        }
        (target.real, binding)
    }
}

unsafe extern "C" fn before(arguments: &mut Registers) -> usize {
    // SAFETY: only the stubs come here.
    unsafe { arrive(arguments).0 }
}

detour_function!(detour, before);

/// A function with a task takes integers in registers, and gives one or nothing.
unsafe extern "C" fn around(a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> usize {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> usize;
    let arguments = [a, b, c, d, e, f];
    // SAFETY: only the stub comes here, and the real function ignores the registers that it does not take.
    unsafe {
        let (real, &Binding { rule, helpers, .. }) = arrive(&arguments);
        let real = || std::mem::transmute::<usize, Function>(real)(a, b, c, d, e, f);
        match rule.task {
            Some(task) => ownership::perform(task, rule.family, helpers, &arguments, real),
            None => real(),
        }
    }
}

/// Stacks show a stub's name in place of the function's.
macro_rules! stubs {
    ($($stub:ident: $name:literal => $body:ident;)*) => {$(
        wrapper_stub!(concat!("__racewarden_wrapper_", $name, "/", stringify!($stub)), $body);
        unsafe extern "C" {
            #[link_name = concat!("__racewarden_wrapper_", $name, "/", stringify!($stub))]
            safe fn $stub();
        }
    )*};
}

stubs! {
    string: "std::basic_string" => detour;
    stream: "std::basic_ios" => detour;
    buffer: "std::basic_streambuf" => detour;
    tree: "std::_Rb_tree" => detour;
    list: "std::list" => detour;
    task: "std::basic_string" => around;
}

/// A thunk for `real`, unless the library lacks a helper that `find` is asked for.
fn thunk(rule: Rule, real: usize, find: impl Fn(&str) -> Option<usize>) -> Option<usize> {
    let mut helpers = Helpers::default();
    let names = rule.task.map_or(&[][..], |it| it.helpers(rule.family));
    for (helper, name) in helpers.iter_mut().zip(names) {
        *helper = find(name)?;
    }
    let stub: extern "C" fn() = match rule.accesses[0]
        .filter(|_| rule.task.is_none())
        .map(|it| it.object)
    {
        None => task,
        Some(Object::String | Object::OldString) => string,
        Some(Object::Stream) => stream,
        Some(Object::Buffer(_) | Object::File(_) | Object::AnyBuffer) => buffer,
        Some(Object::Tree) => tree,
        Some(Object::NextNode | Object::LeavingNode) => list,
    };
    let context = Box::into_raw(Box::new(Binding {
        rule,
        helpers,
        stub,
    })) as usize;
    let thunk = Target {
        routine: stub as usize,
        real,
        context,
    }
    .into_thunk();
    thunk.or_else(|| {
        Warning::LibraryNotBound.raise();
        None
    })
}

fn is_library(module: &Loaded<'_>) -> bool {
    SONAMES.iter().any(|it| module.soname().starts_with(it))
}

/// The C++ libraries that are loaded and not instrumented.
#[derive(Default)]
struct Libraries {
    extents: Vec<Range<usize>>,
    /// The exceptions' destructors, sorted. They are the only functions that are wrapped in virtual tables.
    destructors: Vec<usize>,
}

impl Libraries {
    fn add(&mut self, module: &Loaded<'_>) {
        // Linkers put the few imports first, which spares a look at thousands of relocations.
        let is_prebuilt = |symbols: &Symbols<'_>| {
            let mut imports = symbols.all().take_while(|it| !it.is_defined());
            !imports.any(|it| it.name() == b"__tsan_init")
        };
        let Some(symbols) = module
            .symbols()
            .filter(|it| is_library(module) && is_prebuilt(it))
        else {
            return;
        };
        self.extents.push(module.extent());
        for class in EXCEPTIONS.split(' ') {
            for variant in 0..2 {
                let name = format!("_ZNSt{}{class}D{variant}Ev", class.len());
                self.destructors
                    .extend(symbols.matching(&name).map(Symbol::address));
            }
        }
        self.destructors.sort_unstable();
    }
}

/// Of a name with several versions or in several libraries, only the loader knows which is meant.
fn only_definition(libraries: &[Range<usize>], name: &str) -> Option<usize> {
    let (mut found, mut is_only) = (None, true);
    modules::for_each(|module| {
        if is_library_at(libraries, &module) {
            for symbol in module
                .symbols()
                .into_iter()
                .flat_map(|it| it.matching(name))
            {
                is_only &= *found.get_or_insert(symbol.address()) == symbol.address();
            }
        }
    });
    found.filter(|_| is_only)
}

fn is_library_at(libraries: &[Range<usize>], module: &Loaded<'_>) -> bool {
    libraries.contains(&module.extent())
}

fn bind_module(
    module: &Loaded<'_>,
    Libraries {
        extents: libraries,
        destructors,
    }: &Libraries,
) {
    let (extent, is_library) = (module.extent(), is_library_at(libraries, module));
    let is_instrumented = !is_library && (module.has_runtime() || module.calls_hooks());
    let choose = |Reference {
                      symbol,
                      value,
                      is_call,
                  }: Reference<'_>| {
        let is_bound = !is_call || !extent.contains(&value);
        let is_elsewhere = is_bound && !libraries.iter().any(|it| it.contains(&value));
        if is_elsewhere || symbol.is_defined() && !(is_library && symbol.is_function()) {
            return None;
        }
        let name = symbol.name();
        // Programs compare manipulators such as `std::endl`, so only members may change their addresses.
        let rule = Rule::of(
            name,
            is_instrumented && (is_call || name.starts_with(b"_ZN")),
        )?;
        // The library's own strings are seldom shared, and its calls for them are many.
        if is_library && matches!(rule.task, Some(Task::GivesUp(Share::Text(0), _))) {
            return None;
        }
        // The runtime exports these two, which only a static library can take from it.
        if matches!(rule.task, Some(Task::EndsCatch | Task::ReleasesException)) {
            return None;
        }
        let real = if is_bound {
            value
        } else {
            only_definition(libraries, str::from_utf8(name).ok()?)?
        };
        let home = std::slice::from_ref(libraries.iter().find(|it| it.contains(&real))?);
        thunk(rule, real, |helper| only_definition(home, helper))
    };
    if !module.replace_references(destructors, choose) {
        Warning::LibraryNotBound.raise();
    }
}

/// An entry of the list that the linker is given with `-static-libstdc++`. The last has no name.
#[repr(C)]
struct Slot {
    /// The program's calls go through this word. It is 0 if the library has no such function.
    function: AtomicUsize,
    name: *const c_char,
}

fn bind_static_library() {
    let Some(first) = weak_function!("__racewarden_static_cxx") else {
        return;
    };
    // SAFETY: the symbol is that of the list, which is read up to its last entry.
    let slots = (0..).map(|index| unsafe { &*(first as *const Slot).add(index) });
    let functions: Vec<_> = (slots.take_while(|it| !it.name.is_null()))
        .map(|it| {
            (
                // SAFETY: each name is a C string.
                unsafe { CStr::from_ptr(it.name) }.to_bytes(),
                it.function.load(Ordering::Relaxed),
                it,
            )
        })
        .filter(|&(_, real, _)| real != 0)
        .collect();
    let find = |name: &str| {
        functions
            .iter()
            .find(|it| it.0 == name.as_bytes())
            .map(|it| it.1)
    };
    for &(name, real, slot) in &functions {
        if let Some(thunk) = Rule::of(name, true).and_then(|rule| thunk(rule, real, find)) {
            slot.function.store(thunk, Ordering::Release);
        }
    }
}

/// The process is about to have more than one thread.
pub(crate) fn start() {
    if !HAS_STARTED.load(Ordering::Relaxed) && !HAS_STARTED.swap(true, Ordering::Relaxed) {
        entry::try_with(|_| bind_static_library());
        catch_up();
    }
}

/// Binds the modules that have been loaded since the last call.
pub(crate) fn catch_up() {
    static LOADS: AtomicU64 = AtomicU64::new(0);
    let bind = || {
        let mut libraries = Libraries::default();
        modules::for_each(|module| libraries.add(&module));
        modules::for_each(|module| {
            let is_user = module
                .needed()
                .any(|name| SONAMES.iter().any(|it| name.starts_with(it)));
            if is_user || is_library(&module) || module.name.is_empty() {
                bind_module(&module, &libraries);
            }
        });
    };
    if HAS_STARTED.load(Ordering::Relaxed) {
        entry::try_with(|_| {
            let (loads, mut is_needed) = (modules::loads(), false);
            if LOADS.swap(loads, Ordering::Relaxed) != loads {
                modules::for_each(|module| is_needed |= is_library(&module));
            }
            if is_needed {
                with_settled_modules(bind);
            }
        });
    }
}

/// An instrumented file's constructor is running.
pub(crate) fn module_started() {
    static IS_FIRST: AtomicBool = AtomicBool::new(true);
    // An executable without the runtime may have had threads long before.
    let mut is_hosted = false;
    if IS_FIRST.swap(false, Ordering::Relaxed) {
        entry::try_with(|_| {
            modules::for_each(|it| is_hosted |= it.has_runtime() && !it.name.is_empty())
        });
    }
    if is_hosted { start() } else { catch_up() }
}
