//! Finds the calls that a thread's own list lacks.
//!
//! That list has the return address of each instrumented function. When such a function calls a prebuilt
//! library, which calls an interceptor, the list has the function's caller but not the function. The
//! machine's stack has both, but is too slow to read at every call.

use racewarden_symbolize::Position;
use racewarden_sys::arch::frames;
use racewarden_sys::modules::{self, Loaded};
use racewarden_sys::os;

/// How many frames of the runtime and of libraries are searched.
const MOST_FRAMES: usize = 64;
/// A frame that seems to lie further from the first has wrong call frame information.
const MOST_BYTES: u64 = 1 << 20;

/// The position of the calling function. It can be unwound from until that returns.
#[inline(always)]
pub(crate) fn here() -> Position {
    let [pc, sp, fp] = frames::registers().map(|it| it as u64);
    Position { pc, sp, fp }
}

/// The calling thread's `stack`, which starts with an interceptor, with the calls that it lacks if there are any.
#[inline(never)]
pub(crate) fn own_stack(stack: &[u64]) -> Option<Vec<u64>> {
    // SAFETY: the call frame information of a live frame of this thread says that a register is saved there.
    let read = |address: u64| Some(unsafe { (address as *const u64).read_unaligned() });
    let mut unwound = None;
    let position = here();
    modules::with_all(|modules| unwound = complete(modules, stack, position, &read));
    unwound
}

/// The same for a thread that is blocked below `position`. It may wake meanwhile.
pub(crate) fn other_stack(stack: &[u64], position: Position) -> Option<Vec<u64>> {
    let read = |address: u64| os::peek(address as usize, size_of::<u64>());
    let mut unwound = None;
    modules::with_all(|modules| unwound = complete(modules, stack, position, &read));
    unwound
}

fn complete(
    modules: &[Loaded<'_>],
    stack: &[u64],
    start: Position,
    read: &dyn Fn(u64) -> Option<u64>,
) -> Option<Vec<u64>> {
    let (inner @ [_, library], outer) = stack.split_first_chunk()?;
    // OpenMP's tool lists calls from address 0.
    let known = *outer.iter().find(|&&pc| pc != 0)?;
    let read = |address: u64| read(Some(address).filter(|it| it - start.sp < MOST_BYTES)?);
    let caller = |position: &Position| {
        let holds = |it: &&Loaded<'_>| it.extent().contains(&(position.pc as usize));
        let (header, segment) = modules.iter().find(holds)?.call_frame_information()?;
        (position.caller(header, segment, read)).filter(|caller| caller.sp > position.sp)
    };
    let calls = std::iter::successors(Some(start), caller).take(MOST_FRAMES);
    let mut missing = Vec::new();
    for Position { pc, .. } in calls.skip_while(|it| it.pc != *library).skip(1) {
        if pc == known {
            return (!missing.is_empty()).then(|| [inner, &missing[..], outer].concat());
        }
        missing.push(pc);
    }
    None
}
