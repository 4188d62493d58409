//! Accesses that keep having suppressed races. A rule that names a frame of one access covers every race
//! of that access, so there is nothing to find by checking or remembering it.

use std::sync::atomic::{AtomicU64, Ordering};

use racewarden_store::shadow::Short;
use racewarden_store::stacks::Site;
use racewarden_sys::cache::scatter;

use crate::thread::Thread;

const SLOTS: usize = 256;

/// The frame to look for in the stack of an access, by a hash of its return address, or 0. Two accesses may
/// share a slot, since the frame suppresses the races of any stack that has it.
static FRAMES: [AtomicU64; SLOTS] = [const { AtomicU64::new(0) }; SLOTS];

#[inline(always)]
fn slot(pc: u64) -> &'static AtomicU64 {
    &FRAMES[(scatter(pc) >> (u64::BITS - SLOTS.ilog2())) as usize]
}

/// The access at `pc` has had many races with `frame` in its stack, which suppresses them all.
pub fn learn(pc: u64, frame: u64) {
    // A rule may name the innermost frame only, so that one is inverted to match nowhere else.
    slot(pc).store(if frame == pc { !pc } else { frame }, Ordering::Relaxed);
}

/// Whether a hook's plain access can be left out.
#[inline(always)]
pub(crate) fn covers(thread: &Thread, pc: usize, address: usize, size: usize) -> bool {
    #[cold]
    fn is_below(thread: &Thread, frame: u64, pc: usize, access: Option<Short>) -> bool {
        let mut stack = thread.fast().calls().at(Site::hook(pc));
        (frame == !pc as u64 || stack.any(|it| it == frame))
            && access.is_some_and(|it| it.can_only_race(thread.state.clock()))
    }
    let frame = slot(pc as u64).load(Ordering::Relaxed);
    frame != 0 && is_below(thread, frame, pc, Short::new(address, size))
}
