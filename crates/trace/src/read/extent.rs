//! The limits on an event's address and size.

use racewarden_recording::{Event, MOST_ACCESS_BYTES, Op, Operand};

use crate::limits;
use crate::names::NAMED;

/// The field that holds the event's `size`.
pub(crate) fn size_field(op: Op) -> Option<&'static str> {
    match op {
        Op::Channel => Some("capacity"),
        Op::Arrive => Some("parties"),
        Op::Descriptor => Some("number"),
        _ => (op.operand() == Operand::Bytes).then_some("size"),
    }
}

/// Refuses an event whose address or size is past a limit.
#[inline(always)]
pub(super) fn check_extent(event: &Event) -> Result<(), String> {
    let (least, most) = match (event.op, event.op.operand()) {
        (Op::Read | Op::Write | Op::Load | Op::Store | Op::Rmw, _) => (1, MOST_ACCESS_BYTES),
        (_, Operand::Bytes) => (0, limits::REGION_BYTES),
        (Op::Arrive, _) => (1, limits::CAPACITY),
        _ => (0, limits::CAPACITY),
    };
    if !(least..=most).contains(&event.size) {
        return Err(out_of_range(event.op, event.size, least, most));
    }
    // The last addresses are left out so that the end of a word or page is an address too.
    let end = event
        .target
        .saturating_add(event.size + u64::from(event.slack));
    if end > u64::MAX - 4096 || event.target < NAMED.end && end >= NAMED.start {
        return Err(reserved(event.target));
    }
    Ok(())
}

#[cold]
fn out_of_range(op: Op, size: u64, least: u64, most: u64) -> String {
    let field = size_field(op).unwrap_or("size");
    format!("`{field}` is {size}, and the limits are {least} and {most}")
}

#[cold]
fn reserved(address: u64) -> String {
    format!("the address {address:#x} is reserved")
}
