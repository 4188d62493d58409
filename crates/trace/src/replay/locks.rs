//! The events of locks, and what follows for lock order and deadlock.
//!
//! No use of a lock is a misuse here. A Java trace leaves out its waits, so it shows a lock taken that
//! another thread holds, and Go lets one thread unlock for another.

use std::ops::Range;

use racewarden_engine::lock_order::Precedence;
use racewarden_engine::wait_for::{Need, WaitFor, Waiter};
use racewarden_engine::{Held, LockKind, LockRequest, LockSite};
use racewarden_recording::{Event, Flags, Op};

use super::process::Process;
use super::reports::Reports;
use super::threads::Pause;
use crate::names::Names;

fn site_of(event: &Event) -> LockSite<u32> {
    LockSite {
        address: event.target as usize,
        stack: event.at,
    }
}

/// The locks of a recorded process follow the rules that they did in its run.
#[inline(always)]
fn kind_of(address: u64, flags: Flags, names: &Names) -> LockKind {
    match flags.has(Flags::UNORDERED) {
        true => LockKind::Rust,
        false if names.is_variable(address) => LockKind::Traced,
        false => LockKind::Posix,
    }
}

#[inline(never)]
pub(super) fn lock(process: &mut Process, reports: &mut Reports, event: &Event, names: &Names) {
    let request = LockRequest {
        mode: event.mode(),
        waits: event.op != Op::TryLock,
        precedence: match event.flags.has(Flags::WRITERS_FIRST) {
            true => Precedence::Writers,
            false => Precedence::Readers,
        },
        kind: kind_of(event.target, event.flags, names),
    };
    take(
        process,
        reports,
        event.thread,
        site_of(event),
        request,
        names,
    );
}

#[inline(always)]
fn take(
    process: &mut Process,
    reports: &mut Reports,
    thread: u32,
    site: LockSite<u32>,
    mut request: LockRequest,
    names: &Names,
) {
    request.waits &= process.graph.is_some();
    let sync = process.objects.at(site.address as u64);
    let (state, id) = (process.threads.get(thread).change_locks(), sync.lock.id());
    let acquired = state.lock(sync, site, request, || id);
    let found = state.hold(acquired, |new| Some(new.add_to(process.graph.as_mut()?)));
    if let Some(Some(found)) = found {
        reports.cycles(process, found, names);
    }
}

#[inline(never)]
pub(super) fn unlock(process: &mut Process, event: &Event) {
    let state = process.threads.get(event.thread).change_locks();
    let Some(index) = state.index_of(event.target as usize) else {
        return unlock_for_another(process, event);
    };
    let hands_over = !event.flags.has(Flags::UNORDERED);
    state.unlock(index, process.objects.at(event.target), hands_over);
}

#[cold]
fn unlock_for_another(process: &mut Process, event: &Event) {
    let holder = process.objects.at(event.target).lock.holder();
    let revoked = holder.and_then(|it| revoke(process, it.thread as u32, event.target));
    let mode = revoked.map_or(event.mode(), |held| held.mode);
    let state = &mut process.threads.get(event.thread).state;
    state.ignore_sync_depth = event.flags.has(Flags::UNORDERED).into();
    state.unlock_for_another(process.objects.at(event.target), mode);
    state.ignore_sync_depth = 0;
}

/// Takes a hold of the lock at `address` off the thread's list.
pub(super) fn revoke(process: &mut Process, thread: u32, address: u64) -> Option<Held<u32>> {
    let state = process.threads.find(thread)?.change_locks();
    let held = state.revoke(state.index_of(address as usize)?)?;
    // Any other kind of lock stops counting the hold in the event that revokes it.
    if let Some(sync) = process.objects.existing(address)
        && (sync.lock.kind(), sync.lock.id()) == (LockKind::Traced, held.lock)
    {
        sync.lock.revoke_one();
    }
    Some(held)
}

pub(super) fn convert(process: &mut Process, event: &Event) {
    let state = process.threads.get(event.thread).change_locks();
    if let Some(index) = state.index_of(event.target as usize) {
        state.convert(index, process.objects.existing(event.target), event.mode());
    }
}

pub(super) fn make_monitor(process: &mut Process, event: &Event) {
    if let Some(sync) = process.objects.existing(event.target) {
        process.threads.get(event.thread).state.make_monitor(sync);
    }
}

/// Java's wait gives up the lock however often the thread has taken it.
pub(super) fn wait(process: &mut Process, event: &Event) {
    make_monitor(process, event);
    let (thread, mut holds) = (process.threads.get(event.thread), Vec::new());
    while let Some(index) = thread.state.index_of(event.target as usize) {
        let sync = process.objects.at(event.target);
        holds.push(thread.change_locks().unlock(index, sync, true).held);
    }
    if !holds.is_empty() {
        thread.pause = Some(Box::new(Pause::Waiting(holds)));
    }
}

/// Takes back the `holds` that a wait gave up.
pub(super) fn end_wait(
    process: &mut Process,
    reports: &mut Reports,
    thread: u32,
    holds: Vec<Held<u32>>,
    names: &Names,
) {
    for held in holds.into_iter().rev() {
        let request = LockRequest {
            mode: held.mode,
            waits: true,
            precedence: Precedence::Readers,
            kind: kind_of(held.site.address as u64, Flags::NONE, names),
        };
        take(process, reports, thread, held.site, request, names);
    }
}

pub(super) fn request(process: &mut Process, event: &Event) {
    let lock = process.objects.at(event.target).lock;
    let thread = process.threads.get(event.thread);
    if !lock.is_held() || thread.state.index_of(event.target as usize).is_none() {
        thread.pause = Some(Box::new(Pause::Requesting(Held {
            lock: lock.id(),
            mode: event.mode(),
            site: site_of(event),
        })));
    }
}

/// A request that the trace never grants counts for lock order, and a cycle of them is a deadlock.
pub(super) fn judge_requests(process: &mut Process, reports: &mut Reports, names: &Names) {
    let requests = process.threads.live().filter_map(|(number, thread)| {
        let Pause::Requesting(wanted) = **thread.pause.as_ref()? else {
            return None;
        };
        let holds = thread.state.held().iter();
        let waiter = Waiter {
            thread: number.into(),
            needs: Need::Lock(wanted.lock.0, wanted.mode),
            holds: holds.map(|held| (held.lock.0, held.mode)).collect(),
        };
        Some((thread.state.epoch().thread(), ((number, wanted), waiter)))
    });
    // Unlike their numbers, the threads' ids do not depend on the trace's format.
    let mut requests: Vec<_> = requests.collect();
    requests.sort_by_key(|&(id, _)| id);
    let (requests, waiters): (Vec<_>, Vec<_>) = requests.into_iter().map(|it| it.1).unzip();
    for &(thread, wanted) in &requests {
        let state = &mut process.threads.get(thread).state;
        if let Some(graph) = &mut process.graph
            && let Some(dependency) = state.wait_for(wanted, Precedence::Readers)
        {
            let found = dependency.add_to(graph);
            reports.cycles(process, found, names);
        }
    }
    search_lock_order(process, reports, names);
    let graph = WaitFor::new(&waiters);
    if let Some(members) = graph.cycle() {
        reports.deadlock(process, &requests, &members, &graph, names);
    }
}

/// Reports the cycles that the graph has put off.
pub(super) fn search_lock_order(process: &mut Process, reports: &mut Reports, names: &Names) {
    if let Some(found) = process.graph.as_mut().map(|graph| graph.finish()) {
        reports.cycles(process, found, names);
    }
}

/// Ends the locks, atomics and barriers that start in `bytes`.
#[inline(never)]
pub(super) fn end_in(
    process: &mut Process,
    reports: &mut Reports,
    bytes: Range<u64>,
    names: &Names,
) {
    while let Some(sync) = process.objects.remove_first(bytes.clone()) {
        if let Some(graph) = &mut process.graph {
            let found = graph.end(sync.lock.id());
            reports.cycles(process, found, names);
        }
    }
}
