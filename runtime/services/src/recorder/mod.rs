//! Writes the recording for `racewarden analyze`, from the events in the trace buffer.

mod file;
mod names;
mod writer;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use racewarden_detect::record;
use racewarden_detect::thread::{Thread, ThreadNumber};
use racewarden_input::schedule;
use racewarden_recording::{FILE_VARIABLE, Note};
use racewarden_report::{Finding, Kind};
use racewarden_store::trace::{self, BUFFER, is_on};
use racewarden_sys::lock::Mutex;
use racewarden_sys::options::{self, LockOrder};
use racewarden_sys::signals::with_signals_blocked;
use racewarden_sys::{modules, rank};

use crate::sink::{self, SINK};
use crate::symbols;
use writer::{Ending, TraceWriter};

pub static WRITER: Mutex<Option<TraceWriter>, { rank::TRACE_WRITER }> = Mutex::new(None);

/// Called once the options are known, and before any thread has its state.
pub fn start<'a>(variable: impl Fn(&str) -> Option<&'a [u8]>) {
    let variable = |name| variable(name).filter(|value| !value.is_empty());
    let (options, ordered) = (options::get(), variable(FILE_VARIABLE));
    let path = Path::new(OsStr::from_bytes(
        ordered.unwrap_or(options.trace.as_bytes()),
    ));
    if path.as_os_str().is_empty() {
        return;
    }
    if variable(schedule::SCHEDULE_VARIABLE).is_some() {
        return SINK
            .lock()
            .warn("an explored schedule is not recorded, as a trace has no stale loads");
    }
    let lock_order = match options.lock_order {
        Some(LockOrder::Feasible) => "feasible",
        Some(LockOrder::Strict) => "strict",
        None => "off",
    };
    let preamble = [
        Note::Analyses {
            lockset: options.lockset,
            lock_order: lock_order.into(),
        },
        Note::Suppressions {
            rules: SINK.lock().own_rules.clone(),
        },
    ];
    with_signals_blocked(|| {
        let first = std::path::absolute(path).unwrap_or_else(|_| path.into());
        *WRITER.lock() = Some(TraceWriter::new(first.clone(), &preamble));
        trace::set_on(true);
        note_modules();
        let mut own = None;
        with_writer(|writer| own = writer.open().map(Path::to_owned));
        // Under the command this is a further process. Otherwise the file may be an earlier run's.
        if let Some(own) = own.filter(|own| ordered.is_none() && *own != first) {
            let (first, own) = (first.display(), own.display());
            sink::print(&format!(
                "racewarden: {first} is taken; recording in {own}\n"
            ));
        }
    });
}

/// Runs `task` on the writer, once that has all the events so far. If the file cannot be written any
/// more, says so and stops recording.
fn with_writer(task: impl FnOnce(&mut TraceWriter)) {
    let mut guard = WRITER.lock();
    guard.iter_mut().for_each(TraceWriter::take_buffer);
    let mut has_modules = false;
    while guard
        .as_mut()
        .is_some_and(|writer| !writer.catch_up(has_modules))
    {
        // The loader's lock comes before the writer's.
        drop(guard);
        let mut loaded = Default::default();
        with_signals_blocked(|| loaded = (symbols::modules(), modules::read_only_pages()));
        guard = WRITER.lock();
        if let Some(writer) = guard.as_mut() {
            writer.add_modules(loaded.0, &loaded.1);
        }
        has_modules = true;
    }
    let Some(writer) = guard.as_mut() else { return };
    task(writer);
    if let Some(message) = writer.failure.take() {
        trace::set_on(false);
        *guard = None;
        drop(guard);
        SINK.lock().warn(&message);
    }
}

/// Empties the trace buffer. The caller is in the runtime.
pub fn drain() {
    if is_on() {
        with_writer(|_| {});
    }
}

/// Records the modules that are new, with their globals. The loader's lock comes before the writer's.
pub fn note_modules() {
    if is_on() {
        with_signals_blocked(|| {
            let (modules, constants) = (symbols::modules(), modules::read_only_pages());
            with_writer(|writer| writer.add_modules(modules, &constants));
        });
    }
}

pub fn thread_name(number: ThreadNumber, name: &str) {
    if is_on() && !name.is_empty() {
        let (thread, name) = (Note::thread_key(number), name.into());
        with_writer(|writer| writer.note(&Note::ThreadName { thread, name }));
    }
}

pub fn warning(message: &str) {
    if is_on() {
        let message = message.into();
        with_writer(|writer| {
            writer.note(&Note::Warning { message });
            writer.write();
        });
    }
}

/// The events that led to a finding reach the file at once, in case the process is killed. The
/// finding itself does too, unless the analysis will find it again.
pub fn finding(finding: &Finding) {
    use Kind::{DataRace, DoubleFree, LockOrderInversion, LocksetViolation, UseAfterFree};
    if !is_on() {
        return;
    }
    with_writer(|writer| {
        match finding.kind {
            DataRace | UseAfterFree | DoubleFree | LockOrderInversion | LocksetViolation => {}
            Kind::Snapshot => {}
            _ => writer.note(&Note::Finding {
                finding: Box::new(finding.clone()),
            }),
        }
        if finding.kind == Kind::Deadlock {
            writer.ending = Some(Ending::Exit);
        }
        writer.write();
    });
}

/// Writes what has been recorded so far. The caller is in the runtime.
pub fn flush() {
    if is_on() {
        with_writer(TraceWriter::flush);
    }
}

/// The process is about to exit, so its recording is complete.
pub(crate) fn exits() {
    end(Ending::Exit);
}

/// `thread` is about to make the process another program, unless that fails.
pub fn execs(thread: ThreadNumber) {
    end(Ending::Exec(thread as u32));
}

fn end(ending: Ending) {
    if is_on() {
        with_writer(|writer| {
            BUFFER.lock().is_urgent = ending != Ending::Exit;
            writer.ending = Some(ending);
            writer.write();
        });
    }
}

/// The child of a fork starts a file of its own, before it does anything else.
pub fn forked(survivor: &Thread) {
    if is_on() {
        BUFFER.lock().start_child();
        WRITER.lock().iter_mut().for_each(TraceWriter::start_child);
        record::held_locks(survivor);
        drain();
    }
}
