//! The bytes on which the program has declared races harmless.

use std::sync::atomic::{AtomicBool, Ordering};

use racewarden_engine::time::Epoch;
use racewarden_engine::{BenignBytes, Bytes};
use racewarden_recording::Op;
use racewarden_store::blocks::Block;
use racewarden_store::map::mappable;
use racewarden_store::stacks::StackId;
use racewarden_store::trace;
use racewarden_sys::lock::Mutex;
use racewarden_sys::rank;

/// Tells one allocation of a heap block from the next.
type Allocation = Option<(Epoch, StackId)>;

pub static DECLARED: Mutex<BenignBytes<Allocation>, { rank::BENIGN_BYTES }> =
    Mutex::new(BenignBytes::new());
static ANY: AtomicBool = AtomicBool::new(false);

fn allocation_at(address: usize) -> Allocation {
    Block::holding(address).map(|block| (block.allocated().epoch, block.allocated().stack))
}

pub fn declare(address: usize, size: usize) {
    trace::on_memory(Op::Benign, mappable(address, size));
    DECLARED
        .lock()
        .declare(mappable(address, size), allocation_at);
    ANY.store(true, Ordering::Release);
}

/// See [`BenignBytes::covers`].
pub(crate) fn covers(word: usize, bytes: Bytes) -> bool {
    ANY.load(Ordering::Acquire) && DECLARED.lock().covers(word, bytes, allocation_at)
}
