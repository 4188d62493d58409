//! Records the run for `racewarden analyze`: what `Thread`'s methods give the engine, in the order
//! in which they do.
//!
//! All threads append to one buffer under one lock, and a step on an atomic is appended under its
//! object's lock too, so the order is one in which the run could have happened. An access that the
//! shadow already stands for is left out: its thread has released nothing since the one that is
//! recorded, and holds at least the locks that it held then.
//!
//! While nothing is recorded, a hook here is one load and one branch, and the leaf functions have
//! none.

mod events;
mod file;
mod names;
mod tape;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_engine::lock_order::Cycles;
use racewarden_recording::{Event, FILE_VARIABLE, Note};
use racewarden_report::raw::ThreadNumber;
use racewarden_report::{Finding, Kind, replay};

pub(crate) use events::{block, forget, memory, reset};
pub(crate) use racewarden_recording::Op;

use crate::stacks::StackId;
use crate::sys::lock::Mutex;
use crate::sys::modules;
use crate::sys::switch::Switch;
use crate::thread::Thread;
use crate::{options, report};
use tape::{Ending, Tape};

static RECORDING: Switch = Switch::off();

pub(crate) static TAPE: Mutex<Option<Tape>> = Mutex::new(None);

/// Events that arise where the tape's lock cannot be taken, as inside the heap or the tape itself.
/// They go on the tape before whatever is recorded next.
pub(crate) static QUEUE: Mutex<Vec<Event>> = Mutex::new(Vec::new());
static HAS_QUEUE: AtomicBool = AtomicBool::new(false);

#[inline(always)]
pub(crate) fn is_on() -> bool {
    RECORDING.is_on()
}

/// Called once the options are known, and before any thread has its state.
pub(crate) fn start<'a>(variable: impl Fn(&str) -> Option<&'a [u8]>) {
    let variable = |name| variable(name).filter(|value| !value.is_empty());
    let (options, ordered) = (options::get(), variable(FILE_VARIABLE));
    let path = Path::new(OsStr::from_bytes(
        ordered.unwrap_or(options.trace.as_bytes()),
    ));
    if path.as_os_str().is_empty() {
        return;
    }
    if variable(replay::SCHEDULE_VARIABLE).is_some() {
        return report::warn("an explored schedule is not recorded, as a trace has no stale loads");
    }
    let lock_order = match options.lock_order {
        Some(Cycles::Feasible) => "feasible",
        Some(Cycles::Strict) => "strict",
        None => "off",
    };
    let preamble = [
        Note::Analyses {
            lockset: options.lockset,
            lock_order: lock_order.into(),
        },
        Note::Suppressions {
            rules: report::own_suppressions(),
        },
    ];
    report::unobserved(|| {
        let first = std::path::absolute(path).unwrap_or_else(|_| path.into());
        *TAPE.lock() = Some(Tape::new(first.clone(), &preamble));
        RECORDING.set(true);
        note_modules();
        let mut own = None;
        with_tape(|tape| own = tape.open().map(Path::to_owned));
        // Under the command this is a further process. Otherwise the file may be an earlier run's.
        if let Some(own) = own.filter(|own| ordered.is_none() && *own != first) {
            let (first, own) = (first.display(), own.display());
            report::print(&format!(
                "racewarden: {first} is taken; recording in {own}\n"
            ));
        }
    });
}

/// Runs `task` on the tape. If that cannot be written any more, says so and stops recording.
#[inline(always)]
fn with_tape(task: impl FnOnce(&mut Tape)) {
    let mut guard = TAPE.lock();
    let Some(tape) = guard.as_mut() else { return };
    if HAS_QUEUE.load(Ordering::Acquire) {
        let mut queue = QUEUE.lock();
        HAS_QUEUE.store(false, Ordering::Relaxed);
        let events = std::mem::take(&mut *queue);
        drop(queue);
        (events.into_iter()).for_each(|event| tape.append(event, StackId::ROOT));
    }
    task(tape);
    if let Some(message) = tape.failure.take() {
        RECORDING.set(false);
        *guard = None;
        drop(guard);
        report::warn(&message);
    }
}

/// Records what a busy thread does at `stack`.
#[inline(never)]
fn put(thread: ThreadNumber, stack: StackId, mut event: Event) {
    event.thread = thread as u32;
    let mut has_modules = true;
    with_tape(|tape| {
        has_modules = tape.names.has_modules_of(stack);
        if has_modules {
            tape.append(event, stack);
        }
    });
    if !has_modules {
        note_modules();
        with_tape(|tape| tape.append(event, stack));
    }
}

/// Records an event from anywhere.
#[inline(never)]
fn enqueue(event: Event) {
    let mut queue = QUEUE.lock();
    queue.push(event);
    HAS_QUEUE.store(true, Ordering::Release);
}

/// Records the modules that are new, with their globals. The loader's lock comes before the tape's.
pub(crate) fn note_modules() {
    if is_on() {
        report::unobserved(|| {
            let (modules, constants) = (modules::list(), modules::read_only_pages());
            with_tape(|tape| tape.add_modules(modules, &constants));
        });
    }
}

pub(crate) fn thread_name(number: ThreadNumber, name: &str) {
    if is_on() && !name.is_empty() {
        let (thread, name) = (Note::thread_key(number), name.into());
        with_tape(|tape| tape.note(&Note::ThreadName { thread, name }));
    }
}

pub(crate) fn warning(message: &str) {
    if is_on() {
        let message = message.into();
        with_tape(|tape| {
            tape.note(&Note::Warning { message });
            tape.write();
        });
    }
}

/// The events that led to a finding reach the file at once, in case the process is killed. The
/// finding itself does too, unless the analysis will find it again.
pub(crate) fn finding(finding: &Finding) {
    use Kind::{DataRace, DoubleFree, LockOrderInversion, LocksetViolation, UseAfterFree};
    if !is_on() {
        return;
    }
    with_tape(|tape| {
        match finding.kind {
            DataRace | UseAfterFree | DoubleFree | LockOrderInversion | LocksetViolation => {}
            Kind::Snapshot => {}
            _ => tape.note(&Note::Finding {
                finding: Box::new(finding.clone()),
            }),
        }
        if finding.kind == Kind::Deadlock {
            tape.ending = Some(Ending::Exit);
        }
        tape.write();
    });
}

/// Writes what has been recorded so far. The caller is busy.
pub(crate) fn flush() {
    if is_on() {
        with_tape(Tape::flush);
    }
}

/// The process is about to exit, so its recording is complete.
pub(crate) fn exits() {
    end(|_| Ending::Exit);
}

/// The process is about to become another program, unless that fails.
pub(crate) fn execs() {
    end(|thread| Ending::Exec(thread.identity.number as u32));
}

fn end(ending: impl FnOnce(&Thread) -> Ending) {
    if is_on() {
        Thread::try_with(|thread| {
            with_tape(|tape| {
                tape.ending = Some(ending(thread));
                tape.write();
            });
        });
    }
}

/// The child of a fork starts a file of its own, before it does anything else.
pub(crate) fn forked(survivor: &mut Thread) {
    if is_on() {
        QUEUE.lock().clear();
        with_tape(Tape::start_child);
        survivor.record_holds();
    }
}
