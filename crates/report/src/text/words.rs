//! The phrases of a text report. Everything that these functions return is escaped.

use std::path::{Path, PathBuf};

use racewarden_input::escape::clip;

use crate::names::{bare_function, file_name};
use crate::raw::ThreadNumber;
use crate::{Finding, Frame, HeldLock, Kind, Memory, Object, Place, Stack};

const NAME_LIMIT: usize = 100;
const PATH_LIMIT: usize = 240;
const MESSAGE_LIMIT: usize = 240;
const LOCKS_SHOWN: usize = 6;

/// A count with its noun: `1 byte`, `4 bytes`.
pub fn counted(count: u64, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

fn bytes(count: u64) -> String {
    counted(count, "byte", "bytes")
}

/// Describes the parts of one finding.
pub struct Words<'a> {
    pub(super) finding: &'a Finding,
    /// Files below this folder are shown relative to it.
    base: Option<PathBuf>,
}

impl<'a> Words<'a> {
    /// Shows files below the current folder relative to it.
    pub fn new(finding: &'a Finding) -> Self {
        let base = std::env::current_dir().ok();
        Self {
            finding,
            base: base.filter(|folder| folder.parent().is_some()),
        }
    }

    /// The message, with the source's names for the memory or the locks, and the size of the access.
    pub fn headline(&self) -> String {
        let message = match &self.finding.place {
            Some(place) => {
                let subject = place.memory.subject();
                // The whole block is freed, and only the earlier access is to the member.
                let is_free = (self.finding.stacks.first()).is_some_and(|it| it.role == "free");
                let variable = place.variable.as_ref().filter(|_| !is_free);
                let mut name = variable.map_or_else(|| subject.clone(), |it| format!("`{it}`"));
                name.extend((self.finding.access_size).map(|size| format!(" ({})", bytes(size))));
                let mut message = self.finding.message.replacen(&subject, &name, 1);
                let member = place.variable.as_ref().filter(|_| is_free);
                message.extend(member.map(|it| format!(" of `{it}`")));
                message
            }
            None => self.with_lock_names(&self.finding.message),
        };
        clip(&message, MESSAGE_LIMIT)
    }

    /// The places of the locks and the like that the finding mentions.
    fn objects(&self) -> impl Iterator<Item = &Place> {
        self.finding.stacks.iter().flat_map(|stack| {
            let held = stack.locks.iter().flatten().map(|lock| &lock.place);
            held.chain(stack.object.as_ref().and_then(Object::place))
        })
    }

    /// The name of the object at `place`, and whether another in the finding has the same.
    fn variable<'p>(&self, place: &'p Place) -> Option<(&'p str, bool)> {
        let is_namesake = |it: &Place| it.variable == place.variable && it.address != place.address;
        Some((place.variable.as_ref()?, self.objects().any(is_namesake)))
    }

    /// Puts `` `server.mu` `` for each `` `server`+8 `` in a message about locks.
    fn with_lock_names(&self, mut message: &str) -> String {
        let is_of_locks = matches!(
            self.finding.kind,
            Kind::LockOrderInversion | Kind::LockMisuse
        );
        let mut text = String::new();
        while let Some(start) = message.find('`').filter(|_| is_of_locks) {
            let (before, rest) = message.split_at(start);
            let globals = self
                .objects()
                .filter_map(|it| Some((it.global_name()?, it)));
            let mentioned = globals.filter(|it| rest.starts_with(&it.0));
            let Some((old, place)) = mentioned.max_by_key(|it| it.0.len()) else {
                break;
            };
            text += before;
            text += &match self.variable(place) {
                Some((name, false)) => format!("`{name}`"),
                _ => old.clone(),
            };
            message = &rest[old.len()..];
        }
        text + message
    }

    /// `file:line`, or `module+offset` without debug information.
    pub fn location(&self, frame: &Frame) -> Option<String> {
        if let Some(file) = &frame.file {
            let base = self.base.as_ref();
            let relative = base.and_then(|base| Path::new(file).strip_prefix(base).ok()?.to_str());
            let file = clip(relative.unwrap_or(file), PATH_LIMIT);
            return Some(match frame.line {
                Some(line) => format!("{file}:{line}"),
                None => file,
            });
        }
        let offset = frame.offset?;
        Some(match &frame.module {
            Some(module) => in_module(module, offset),
            None => format!("{offset:#x}"),
        })
    }

    /// `function (file:line)`, or whichever half is known.
    pub fn frame(&self, frame: &Frame) -> String {
        let short = |it: String| crate::dependency::in_registry(&it).map_or(it.clone(), Into::into);
        match (function(frame), self.location(frame).map(short)) {
            (Some(function), Some(location)) => format!("{function} ({location})"),
            (Some(half), None) | (None, Some(half)) => half,
            (None, None) => "an unknown function".into(),
        }
    }

    /// The name of the stack's thread.
    pub fn thread(&self, stack: &Stack) -> String {
        self.distinct_name(&stack.thread, stack.thread_number)
    }

    fn distinct_name(&self, name: &str, number: Option<ThreadNumber>) -> String {
        let namesakes = self.finding.threads.iter().filter(|it| it.name == name);
        match number.filter(|_| namesakes.count() > 1) {
            Some(number) => format!("{} (T{number})", clip(name, NAME_LIMIT)),
            None => clip(name, NAME_LIMIT),
        }
    }

    pub(super) fn by_thread(&self, stack: &Stack) -> String {
        if stack.thread_number.is_none() && stack.thread == "unknown" {
            return "by a thread that has ended".into();
        }
        format!("by thread `{}`", self.thread(stack))
    }

    /// `started at file:line`, for the stack's thread.
    pub fn start(&self, stack: &Stack) -> Option<String> {
        let mut threads = self.finding.threads.iter();
        let thread = threads.find(|thread| Some(thread.number) == stack.thread_number)?;
        let start = self.finding.stacks.get(thread.start?)?;
        // Where the harness starts a test's thread says nothing of the test.
        let site = start
            .site()
            .filter(|_| !crate::rust::is_harness(&start.frames));
        let location = self.location(site?)?;
        Some(match start.thread_number {
            Some(0) | None => format!("started at {location}"),
            Some(_) => format!("started at {location} {}", self.by_thread(start)),
        })
    }

    /// ``written earlier by thread `producer`, holding `queue_lock` ``.
    pub fn label(&self, stack: &Stack) -> String {
        if stack.is_blamed() {
            let is_sure = self.finding.cause.as_ref().is_some_and(|it| !it.tentative);
            let verb = if is_sure { "is" } else { "may be" };
            return format!(
                "the order of this operation {} {verb} too weak",
                self.by_thread(stack)
            );
        }
        let (action, when) = match stack.role.strip_prefix("earlier ") {
            Some(action) => (action, "earlier"),
            None => (stack.role.as_str(), "here"),
        };
        let done = match action {
            "write" => "written",
            "atomic read" => "read atomically",
            "atomic write" => "written atomically",
            "allocation" => "allocated",
            "free" => "freed",
            "use" => "used",
            "opening" => "opened",
            "close" => "closed",
            "opening or close" => "opened or closed",
            other => other,
        };
        let label = self.lock_label(stack, action, when).unwrap_or_else(|| {
            let done = clip(done, NAME_LIMIT);
            format!("{done} {when} {}", self.by_thread(stack))
        });
        match stack.locks.as_deref() {
            None => label,
            Some([]) => format!("{label}, holding no lock"),
            Some(locks) => format!("{label}, holding {}", self.locks(locks)),
        }
    }

    fn locks(&self, locks: &[HeldLock]) -> String {
        let shown = locks.iter().take(LOCKS_SHOWN);
        let mut names: Vec<_> = shown.map(|lock| self.lock(lock)).collect();
        if locks.len() > LOCKS_SHOWN {
            names.push(format!("{} more", locks.len() - LOCKS_SHOWN));
        }
        let last = names.pop().unwrap_or_default();
        if names.is_empty() {
            return last;
        }
        format!("{} and {last}", names.join(", "))
    }

    pub(super) fn lock(&self, lock: &HeldLock) -> String {
        let mode = if lock.shared { " for reading" } else { "" };
        self.named("lock", &lock.place) + mode
    }

    /// The name of the object at `place`, or else `noun` and where it lies.
    pub fn named(&self, noun: &str, place: &Place) -> String {
        match self.variable(place) {
            Some((name, false)) => format!("`{}`", clip(name, NAME_LIMIT)),
            Some((name, true)) => format!("`{}` at {:#x}", clip(name, NAME_LIMIT), place.address),
            None => self.unnamed(noun, place),
        }
    }

    fn unnamed(&self, noun: &str, place: &Place) -> String {
        let anonymous = format!("the {noun} at {:#x}", place.address);
        match &place.memory {
            Memory::Global { name, offset, .. } => match offset {
                0 => format!("`{}`", clip(name, NAME_LIMIT)),
                _ => format!("`{}`+{offset}", clip(name, NAME_LIMIT)),
            },
            Memory::Module { module, offset } => {
                format!("the {noun} at {}", in_module(module, *offset))
            }
            Memory::Heap { allocation, .. } => {
                let site = self.finding.stacks.get(*allocation).and_then(Stack::site);
                match site
                    .filter(|it| !it.library)
                    .and_then(|site| self.location(site))
                {
                    Some(location) => format!("{anonymous} (allocated at {location})"),
                    None => anonymous,
                }
            }
            Memory::Stack { thread } => {
                format!("{anonymous} (on the stack of {})", self.owner(*thread))
            }
            Memory::Descriptor { .. } | Memory::Mapping => anonymous,
        }
    }

    /// The name of a thread, in backquotes.
    pub fn owner(&self, number: ThreadNumber) -> String {
        match self.finding.threads.iter().find(|it| it.number == number) {
            Some(thread) => format!("`{}`", self.distinct_name(&thread.name, Some(number))),
            None => format!("`T{number}`"),
        }
    }

    /// What the memory is, unless the headline has said all there is.
    pub fn place(&self) -> Option<String> {
        let place = self.finding.place.as_ref()?;
        let address = place.address;
        let within = |offset| match offset {
            0 => "at the start of".to_owned(),
            _ => format!("{} into", bytes(offset)),
        };
        Some(match &place.memory {
            Memory::Global { size: 0, .. } => return None,
            Memory::Global { size, .. } if Some(*size) == self.finding.access_size => return None,
            Memory::Global {
                name, size, offset, ..
            } => {
                let (within, name) = (within(*offset), clip(name, NAME_LIMIT));
                format!("{within} the global `{name}` of {}", bytes(*size))
            }
            Memory::Module { module, offset } => {
                format!("a global at {}", in_module(module, *offset))
            }
            Memory::Heap { size, offset, .. } => {
                format!("{} a heap block of {}", within(*offset), bytes(*size))
            }
            Memory::Stack { thread } => format!(
                "{address:#x}, in the stack or thread-local storage of thread {}",
                self.owner(*thread)
            ),
            Memory::Descriptor { .. } => return None,
            Memory::Mapping => format!("{address:#x}, in a mapping"),
        })
    }

    /// The making of the heap block or descriptor that the finding is about, with a heading for it.
    pub fn allocation(&self) -> Option<(String, &'a Stack)> {
        let (made, index) = match self.finding.place.as_ref()?.memory {
            Memory::Heap { allocation, .. } => ("allocated", allocation),
            Memory::Descriptor { opening, .. } => ("opened", opening?),
            _ => return None,
        };
        let stack = self.finding.stacks.get(index)?;
        Some((format!("{made} {}", self.by_thread(stack)), stack))
    }
}

/// The frame's function, without its arguments.
pub fn function(frame: &Frame) -> Option<String> {
    let bare = bare_function(frame.function.as_ref()?);
    (!bare.is_empty()).then(|| clip(&bare, NAME_LIMIT))
}

fn in_module(module: &str, offset: u64) -> String {
    format!("{}+{offset:#x}", clip(file_name(module), NAME_LIMIT))
}
