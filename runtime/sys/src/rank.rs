//! The order in which the runtime's sleeping locks nest.
//!
//! A thread may wait for a lock only while all that it holds have lower ranks, so the runtime cannot
//! deadlock on them. `fork` takes the global ones in the same order. Debug builds check every
//! acquisition, and other builds compile the check away.

use crate::arch::tls;
use crate::os;

const IS_CHECKED: bool = cfg!(any(debug_assertions, feature = "check-lock-ranks"));

/// A lock's place in the order. Locks of one rank never nest.
pub type Rank = u32;

macro_rules! ranks {
    ($($name:ident),* $(,)?) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Position { $($name),* }
        $(pub const $name: Rank = Position::$name as Rank;)*
        const NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

ranks! {
    IO_RINGS,
    LOCK_ORDER_GRAPH,
    RUST_FRAMES,
    RUST_SYMBOLIZER,
    HEADER_FRAMES,
    REPORTER,
    THREAD_TABLE,
    REGISTRY,
    WAIT_SLOT,
    HISTORY,
    REPORT_SINK,
    SCHEDULER,
    TRACE_WRITER,
    UNLOADED_MODULES,

    LARGE_BLOCKS,
    SMALL_BLOCKS,
    TRACE_BUFFER,
    STACK_DEPOT,
    LOCKSET_POOL,
    SYNC_POOL,
    BENIGN_BYTES,
    EPOLL_SETS,
    ALIASES,
    LOADER_WALKS,
    ALLOCATOR,
}

const _: () = assert!(NAMES.len() <= usize::BITS as usize);

/// The highest of the `held` ranks, if that forbids waiting for a lock of `rank`.
fn obstacle(held: usize, rank: Rank) -> Option<Rank> {
    held.checked_ilog2().filter(|&highest| highest >= rank)
}

/// Aborts unless the calling thread may wait for a lock of `rank`.
#[inline(always)]
pub(crate) fn check(rank: Rank) {
    if IS_CHECKED && let Some(held) = obstacle(tls::held_ranks::get(), rank) {
        // The allocator's lock may be the one that is held, so nothing is formatted.
        let [wanted, held] = [rank, held].map(|rank| NAMES[rank as usize]);
        [
            "racewarden: internal error: the lock ",
            wanted,
            " is taken while ",
            held,
            " is held\n",
        ]
        .into_iter()
        .for_each(os::print);
        std::process::abort();
    }
}

/// The calling thread has taken a lock of `rank`, or has given it up.
#[inline(always)]
pub(crate) fn note(rank: Rank, is_held: bool) {
    if IS_CHECKED {
        tls::held_ranks::set(tls::held_ranks::get() & !(1 << rank) | usize::from(is_held) << rank);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lock::Mutex;

    #[test]
    fn a_held_lock_forbids_its_own_rank_and_the_lower_ones() {
        let (outer, inner) = (
            Mutex::<(), REGISTRY>::new(()),
            Mutex::<(), STACK_DEPOT>::new(()),
        );
        let obstacles = || {
            [REPORTER, REGISTRY, HISTORY, ALLOCATOR]
                .map(|rank| obstacle(tls::held_ranks::get(), rank))
        };
        let outer = outer.lock();
        assert_eq!(obstacles(), [Some(REGISTRY), Some(REGISTRY), None, None]);
        let inner = inner.lock();
        drop(outer);
        let depot = Some(STACK_DEPOT);
        assert_eq!(obstacles(), [depot, depot, depot, None]);
        drop(inner);
        assert_eq!(obstacles(), [None; 4]);
    }

    #[test]
    fn taking_two_locks_in_the_wrong_order_aborts() {
        const IN_CHILD: &str = "RACEWARDEN_TEST_INVERT_RANKS";
        if std::env::var_os(IN_CHILD).is_some() {
            let (first, second) = (
                Mutex::<(), HISTORY>::new(()),
                Mutex::<(), REGISTRY>::new(()),
            );
            let _both = (first.lock(), second.lock());
            return;
        }
        let output = std::process::Command::new(std::env::current_exe().unwrap())
            .arg("taking_two_locks_in_the_wrong_order_aborts")
            .env(IN_CHILD, "1")
            .output()
            .unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success());
        assert!(
            errors.contains("the lock REGISTRY is taken while HISTORY is held"),
            "{errors}"
        );
    }
}
