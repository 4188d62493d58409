//! The events that start and end threads.

use racewarden_recording::{Event, Op};

use super::locks;
use super::process::Process;
use super::reports::Reports;
use super::threads::Pause;
use crate::error::quoted;
use crate::names::Names;

/// Readies a thread for its next event.
#[cold]
pub(super) fn resume(
    process: &mut Process,
    reports: &mut Reports,
    thread: u32,
    names: &Names,
) -> Result<(), String> {
    match process.threads.resume(thread)?.pause.take().map(|it| *it) {
        Some(Pause::Sending(channel)) => Err(format!(
            "thread {} goes on before its send on the unbuffered channel {} is received",
            quoted(&*names.thread_title(thread)),
            names.shown(channel)
        )),
        Some(Pause::Waiting(holds)) => {
            locks::end_wait(process, reports, thread, holds, names);
            Ok(())
        }
        Some(Pause::Requesting(_)) | None => Ok(()),
    }
}

pub(super) fn fork(process: &mut Process, event: &Event) -> Result<(), String> {
    let child = event.target as u32;
    process.threads.fork(event.thread, child, event.at)?;
    update_scope(process, event.thread);
    update_scope(process, child);
    Ok(())
}

pub(super) fn join(process: &mut Process, event: &Event) {
    process.threads.join(event.thread, event.target as u32);
    update_scope(process, event.thread);
}

pub(super) fn exit(process: &mut Process, thread: u32) {
    let ended = process.threads.exit(thread);
    let unjoined = ended.and_then(|state| state.unjoined_epoch());
    if let Some((graph, epoch)) = process.graph.as_mut().zip(unjoined) {
        graph.mark_unjoined(epoch);
    }
}

pub(super) fn outlive_all(process: &mut Process, thread: u32) {
    process.threads.outlive_all(thread);
    update_scope(process, thread);
}

pub(super) fn scope(process: &mut Process, event: &Event) {
    let count = process.objects.at(event.target);
    let state = &mut process.threads.get(event.thread).state;
    match event.op {
        Op::ScopeFork => state.spawn_next_in_scope(event.target as usize, count),
        _ => state.join_scope(count),
    }
    update_scope(process, event.thread);
}

/// Follows a change of the thread's fork/join clock.
fn update_scope(process: &mut Process, thread: u32) {
    let state = &process.threads.get(thread).state;
    if let Some(count) = (state.scope()).and_then(|it| process.objects.existing(it as u64)) {
        state.update_scope(count);
    }
}
