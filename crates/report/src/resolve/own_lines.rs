//! Puts the user's own line into the stacks that lack it, and takes out frames that stand for no code.
//!
//! An instrumented function's line is known only when it calls another such function or the runtime. So
//! it is missing where it calls a prebuilt library, unless the process could unwind its stack. That
//! depends on the schedule, so this comes after the fingerprint has been made.

use super::lookup::Names;
use crate::raw::Live;
use crate::{Finding, Frame, Stack, source};

pub(super) fn add_unwound(finding: &mut Finding, live: &Live, names: &mut dyn Names) {
    for (&number, unwound) in &live.unwound_events {
        let mut events = finding.stacks.iter_mut().filter(|it| !it.context);
        if let Some(stack) = events.find(|it| it.thread_number == Some(number)) {
            fill_in(stack, names.frames(unwound));
        }
    }
    for index in 0..finding.threads.len() {
        let thread = &finding.threads[index];
        let Some((start, unwound)) = thread.start.zip(live.unwound_starts.get(&thread.number))
        else {
            continue;
        };
        let mut stack = finding.stacks[start].clone();
        if !fill_in(&mut stack, names.frames(unwound)) {
            continue;
        }
        // Threads that were started on different lines have looked alike until now.
        let sharers = finding.threads.iter().filter(|it| it.start == Some(start));
        if sharers.count() == 1 {
            finding.stacks[start] = stack;
        } else {
            finding.threads[index].start = Some(finding.stacks.len());
            finding.stacks.push(stack);
        }
    }
}

/// Gives `stack` the frames that only `full` has, if it ends in an interceptor and one of them is the user's.
fn fill_in(stack: &mut Stack, mut full: Vec<Frame>) -> bool {
    let is_same = |(a, b): &(&Frame, &Frame)| (a.offset, &a.function) == (b.offset, &b.function);
    let first = stack.frames.iter().zip(&full).take_while(is_same).count();
    let count = full.len().saturating_sub(stack.frames.len());
    let is_intercepted = stack.frames.first().is_some_and(|it| it.offset.is_none());
    let added = &mut full[first..first + count];
    if !is_intercepted || added.iter().all(|it| it.library) {
        return false;
    }
    added.iter_mut().for_each(|frame| frame.unwound = true);
    stack.frames = full;
    update_source(stack);
    true
}

/// OpenMP's tool and hand-made fibers give 0 as the return address of their outermost call.
pub(super) fn drop_null_frames(finding: &mut Finding) {
    let is_null = |frame: &Frame| frame.module.is_none() && frame.offset == Some(0);
    for stack in &mut finding.stacks {
        if stack.frames.iter().any(is_null) {
            stack.frames.retain(|frame| !is_null(frame));
            update_source(stack);
        }
    }
}

fn update_source(stack: &mut Stack) {
    if !stack.context || stack.source.is_some() {
        stack.source = stack.site().and_then(source::excerpt);
    }
}
