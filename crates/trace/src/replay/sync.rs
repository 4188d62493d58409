//! The events of atomics, barriers and channels.

use racewarden_engine::{AccessKind, AtomicStep, Channel, Impossible};
use racewarden_recording::{Event, Flags, Op};

use super::access;
use super::process::Process;
use super::reports::Reports;
use super::threads::Pause;
use crate::names::Names;

/// The operation's own access comes after its reading half, and before its writing half.
pub(super) fn atomic(process: &mut Process, reports: &mut Reports, event: &Event, names: &Names) {
    if event.op != Op::Store {
        acquire(process, event);
    }
    let kind = AccessKind::new(event.op != Op::Load, true);
    access::play(process, reports, event, kind, names);
    if event.op != Op::Load {
        release(process, event, event.op == Op::Store);
    }
}

pub(super) fn acquire(process: &mut Process, event: &Event) {
    step(process, event, AtomicStep::Load(event.order.load()));
}

/// A release that `replaces` is a store, and any other continues the release sequences.
pub(super) fn release(process: &mut Process, event: &Event, replaces: bool) {
    match replaces {
        true => step(process, event, AtomicStep::Store(event.order.store())),
        false => step(process, event, AtomicStep::Modify(event.order.store())),
    }
}

#[inline(always)]
fn step(process: &mut Process, event: &Event, step: AtomicStep) {
    let sync = process.objects.at(event.target);
    let state = &mut process.threads.get(event.thread).state;
    state.step(sync, step, event.flags.has(Flags::PASSES_LOCK));
}

/// The parties do nothing until the last has arrived, so they all leave then.
pub(super) fn arrive(process: &mut Process, event: &Event) {
    let sync = process.objects.at(event.target);
    if sync.barrier_parties().is_none() {
        sync.init_barrier(event.size as u32);
    }
    let is_ignored = event.flags.has(Flags::UNORDERED);
    let state = &mut process.threads.get(event.thread).state;
    state.ignore_sync_depth = is_ignored.into();
    let phase = state.arrive(sync);
    state.ignore_sync_depth = 0;
    let waiting = &mut sync.attachment().at_barrier;
    waiting.extend((!is_ignored).then_some(event.thread));
    let Some(phase) = phase else { return };
    for party in waiting.drain(..) {
        if let Some(party) = process.threads.find(party) {
            party.state.leave(&phase);
        }
    }
}

pub(super) fn channel(process: &mut Process, event: &Event, names: &Names) -> Result<(), String> {
    let fault = |cause: &str| {
        let (op, channel) = (event.op.name(), names.shown(event.target));
        format!("`{op}` of the channel {channel}, which {cause}")
    };
    let channels = &mut process.objects.at(event.target).attachment().channel;
    if event.op == Op::Channel {
        *channels = Some(Box::new([0; 2].map(|_| Channel::new(event.size))));
        return Ok(());
    }
    let channels = (channels.as_mut()).ok_or_else(|| fault("has not been declared"))?;
    let blocks = event.op == Op::Send && channels[0].is_unbuffered();
    let mut meetings = Vec::new();
    let thread = process.threads.get(event.thread);
    for (clocks, channel) in thread.state.each_order().zip(channels.iter_mut()) {
        let outcome = match event.op {
            Op::Send => channel.send(clocks, event.thread),
            Op::Recv => channel.receive(clocks).map(|it| meetings.extend(it)),
            _ => channel.close(clocks),
        };
        outcome.map_err(|impossible| match impossible {
            Impossible::Closed => fault("is closed"),
            Impossible::Full => fault("is full"),
            Impossible::Empty => fault("is empty and not closed"),
        })?;
    }
    if blocks {
        thread.pause = Some(Box::new(Pause::Sending(event.target)));
    }
    if let Some(sender) = meetings.first().and_then(|it| process.threads.find(it.0)) {
        sender.pause.take_if(|it| matches!(**it, Pause::Sending(_)));
        (sender.state.each_order().zip(&meetings)).for_each(|(clocks, it)| clocks.acquire(&it.1));
    }
    Ok(())
}
