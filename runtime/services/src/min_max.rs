//! Rust's `fetch_max` and `fetch_min`, which LLVM's ThreadSanitizer pass leaves as instructions.
//!
//! Another pass puts a call before each, with only the address. Its size and order are read from
//! the debug information. The write is checked, and releases, in that call. The acquire must follow
//! the instruction, so it is taken when the thread next enters the runtime.

use racewarden_detect::atomic::{self, Atomic, Orders};
use racewarden_detect::thread::Thread;
use racewarden_engine::{LoadOrder, Order};
use racewarden_symbolize::Frame;
use racewarden_sys::cache::Cache;
use racewarden_sys::pending::Pending;
use racewarden_sys::warning::Warning;

use crate::rust_locks::frames;

/// `core` has a function for each operation, which matches on the order in this sequence.
const ARMS: [Order; 5] = [
    Order::Relaxed,
    Order::Acquire,
    Order::Release,
    Order::AcqRel,
    Order::SeqCst,
];

/// How many lines the first arm lies below the function's name.
const FIRST_ARM: u32 = 4;

/// One thread's calls of these operations.
#[derive(Default)]
pub struct MinMax {
    /// The size and the order of the operation at a pc.
    sites: Cache<usize, Option<(u8, Order)>, { 1 << 10 }>,
    /// The address and the order of a load that has yet to be taken.
    load: Option<(usize, LoadOrder)>,
}

fn size_and_order(frame: &Frame) -> Option<(u8, Order)> {
    let (name, integer) = frame.declared_name.as_deref()?.split_once('<')?;
    ["atomic_max", "atomic_min", "atomic_umax", "atomic_umin"]
        .contains(&name)
        .then_some(())?;
    let size = match integer.strip_prefix(['i', 'u'])?.strip_suffix('>')? {
        "size" => size_of::<usize>() as u8,
        bits => bits.parse::<u8>().ok()? / 8,
    };
    let arm = frame.line?.checked_sub(frame.function_line? + FIRST_ARM)?;
    Some((size, *ARMS.get(arm as usize)?))
}

impl MinMax {
    /// Comes before the operation at `pc`.
    pub(crate) fn before(&mut self, thread: &mut Thread, pc: usize, address: usize) {
        let known = (self.sites).get(pc, |pc| size_and_order(&frames::innermost(pc)?));
        let (size, order) = known.unwrap_or_else(|| {
            Warning::UnknownOrder.raise();
            (1, Order::SeqCst)
        });
        let order = match racewarden_sys::options::FORCES_SEQ_CST.is_on() {
            true => Order::SeqCst,
            false => order,
        };
        let operation = Atomic {
            pc,
            address,
            size: size.into(),
            passes_lock: false,
        };
        let orders = Orders {
            load: order.load(),
            store: order.store(),
            on_failure: LoadOrder::Relaxed,
        };
        atomic::modify(thread, operation, orders, &mut || true);
        self.load = Some((address, order.load()));
        Pending::Load.set();
    }

    /// Takes what was released between that call and the instruction.
    pub(crate) fn finish(&mut self, thread: &mut Thread) {
        if let Some((address, order)) = self.load.take() {
            atomic::observe(thread, address, order);
        }
    }
}
