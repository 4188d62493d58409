//! The rules that combine a thread's orders, its held locks and the state of an address.

use crate::lock_order::{Cycles, LockOrder, Precedence};
use crate::thread::LAST_TIMESTAMP;
use crate::time::{Epoch, Timestamp};
use crate::{
    Acquired, AtomicStep, Holder, IdPool, Lease, LoadOrder, LockId, LockKind, LockMode,
    LockRequest, LockSite, MisuseKind, Order, StoreOrder, SyncState, ThreadId, ThreadState,
    VectorClock,
};
use LockKind::{Annotated, Posix, Robust, Rust, Traced};
use LockMode::{Exclusive, Shared};

type Thread = ThreadState<u32>;

/// An address of synchronisation.
struct Var {
    address: usize,
    kind: LockKind,
    sync: SyncState<u32>,
}

impl Var {
    fn new(address: usize, kind: LockKind) -> Self {
        let sync = SyncState::default();
        Self {
            address,
            kind,
            sync,
        }
    }

    fn acquire(&mut self, thread: &mut Thread, mode: LockMode) -> Acquired<u32> {
        let (address, kind, precedence) = (self.address, self.kind, Precedence::Readers);
        let request = LockRequest {
            mode,
            waits: true,
            precedence,
            kind,
        };
        let site = LockSite { address, stack: 7 };
        thread.lock(&mut self.sync, site, request, || LockId(address as u64))
    }

    fn lock(&mut self, thread: &mut Thread, mode: LockMode) -> Acquired<u32> {
        let acquired = self.acquire(thread, mode);
        thread.hold(acquired, |_| {});
        acquired
    }

    fn unlock(&mut self, thread: &mut Thread) -> bool {
        let index = thread.index_of(self.address).unwrap();
        thread.unlock(index, &mut self.sync, true).orders
    }

    fn pass(&mut self, thread: &mut Thread) {
        let _ = self.lock(thread, Exclusive);
        self.unlock(thread);
    }

    fn step(&mut self, thread: &mut Thread, step: AtomicStep) -> Option<AtomicStep> {
        thread.step(&mut self.sync, step, false)
    }
}

/// Threads that nothing orders.
fn unrelated<const N: usize>(ids: &mut IdPool, has_lockset: bool) -> [Thread; N] {
    std::array::from_fn(|number| {
        let lease = ids.lease(&VectorClock::new()).unwrap();
        Thread::new(lease, number as u64, has_lockset)
    })
}

fn threads<const N: usize>() -> [Thread; N] {
    unrelated(&mut IdPool::new(), true)
}

/// A thread's epochs in happens-before and in the lockset order.
fn now(thread: &Thread) -> [Epoch; 2] {
    [thread.epoch(), thread.lockset_clocks().unwrap().epoch()]
}

/// Whether `then` comes before the thread's next step, in each of those two orders.
fn sees(thread: &Thread, then: [Epoch; 2]) -> [bool; 2] {
    let lockset = thread.lockset_clocks().unwrap().clock();
    [
        then[0].happens_before(thread.clock()),
        then[1].happens_before(lockset),
    ]
}

#[test]
fn an_address_takes_little_room() {
    assert!(size_of::<SyncState<u32>>() <= 112);
}

#[test]
fn an_atomic_operation_on_a_lock_neither_erases_its_clock_nor_acquires_it() {
    for step in [AtomicStep::ACQUIRE, AtomicStep::Store(StoreOrder::Relaxed)] {
        let ([mut first, mut second], mut var) = (threads(), Var::new(8, Posix));
        let then = first.epoch();
        var.pass(&mut first);
        var.step(&mut second, step);
        assert!(!then.happens_before(second.clock()));
        var.pass(&mut second);
        assert!(then.happens_before(second.clock()));
    }
}

#[test]
fn a_release_outlasts_every_other_use_of_its_address() {
    let mut ids = IdPool::new();
    let [mut first, mut other, mut last] = unrelated(&mut ids, false);
    let (mut var, then) = (Var::new(8, Posix), first.epoch());
    var.step(&mut first, AtomicStep::RELEASE);
    var.pass(&mut other);
    assert_eq!(var.sync.release_epoch(), then);
    var.sync.init_barrier(1);
    let phase = other.arrive(&mut var.sync).unwrap();
    other.leave(&phase);
    var.sync.start_wait(16, Holder::default());
    var.sync.signal();
    assert!(!then.happens_before(other.clock()));
    assert!(
        !last
            .clocks()
            .has_observed(var.sync.release_epoch(), LoadOrder::Acquire)
    );
    var.step(&mut last, AtomicStep::ACQUIRE);
    assert!(then.happens_before(last.clock()));
}

#[test]
fn the_end_of_an_address_forgets_its_releases_and_names_a_lock_that_is_held() {
    let ([mut first, mut second], mut var) = (threads(), Var::new(8, Posix));
    let then = now(&first);
    var.step(&mut first, AtomicStep::RELEASE);
    var.pass(&mut first);
    assert_eq!(var.sync.end(), None);
    var.step(&mut second, AtomicStep::ACQUIRE);
    let _ = var.lock(&mut second, Exclusive);
    assert_eq!(sees(&second, then), [false, false]);
    let misuse = var.sync.end().unwrap().check_free().unwrap();
    assert_eq!(misuse.kind, MisuseKind::FreeHeld);
    assert_eq!(
        misuse.holder,
        Some(Holder {
            thread: 1,
            stack: 7
        })
    );
}

#[test]
fn a_store_ends_a_release_sequence_unless_an_annotation_keeps_it() {
    for keeps in [false, true] {
        let ([mut first, mut other, mut last], mut var) = (threads(), Var::new(8, Posix));
        let then = now(&first);
        if keeps {
            var.sync.keep_releases();
        }
        var.step(&mut first, AtomicStep::RELEASE);
        let taken = var.step(&mut other, AtomicStep::Store(StoreOrder::Relaxed));
        assert_eq!(matches!(taken, Some(AtomicStep::Modify(_))), keeps);
        var.step(&mut last, AtomicStep::ACQUIRE);
        assert_eq!(sees(&last, then), [keeps; 2]);
    }
}

#[test]
fn no_synchronisation_orders_if_either_side_ignores_it() {
    type HandOver = fn(&mut Thread, &mut Thread, &mut Var);
    let hand_overs: [HandOver; 6] = [
        |from, to, var| {
            var.step(from, AtomicStep::RELEASE);
            var.step(to, AtomicStep::ACQUIRE);
        },
        |from, to, var| {
            from.fence(Order::Release);
            var.step(from, AtomicStep::Store(StoreOrder::Relaxed));
            var.step(to, AtomicStep::Load(LoadOrder::Relaxed));
            to.fence(Order::Acquire);
        },
        |from, to, var| {
            var.step(from, AtomicStep::RELEASE);
            to.load_stale(&var.sync.releases(), LoadOrder::Acquire, false);
        },
        |from, to, var| {
            var.pass(from);
            var.pass(to);
        },
        |from, to, var| {
            from.unlock_for_another(&mut var.sync, Exclusive);
            var.pass(to);
        },
        |from, to, var| {
            var.sync.init_barrier(2);
            assert!(from.arrive(&mut var.sync).is_none());
            let phase = to.arrive(&mut var.sync).unwrap();
            to.leave(&phase);
        },
    ];
    for (index, hand_over) in hand_overs.into_iter().enumerate() {
        for depths in [(0, 0), (1, 0), (0, 2)] {
            let [mut from, mut to] = threads();
            (from.ignore_sync_depth, to.ignore_sync_depth) = depths;
            let then = now(&from);
            hand_over(&mut from, &mut to, &mut Var::new(8, Posix));
            assert_eq!(sees(&to, then)[0], depths == (0, 0), "{index} {depths:?}");
        }
    }
}

#[test]
fn only_a_monitor_orders_the_lockset_analysis() {
    let ([mut first, mut second], mut var) = (threads(), Var::new(8, Posix));
    let then = now(&first);
    var.pass(&mut first);
    assert_eq!(first.signalled_mutex(), 8);
    let _ = var.lock(&mut second, Exclusive);
    assert_eq!(sees(&second, then), [true, false]);
    second.make_monitor(&mut var.sync);
    assert_eq!(sees(&second, then), [true, true]);
}

#[test]
fn the_atomics_of_a_rust_lock_order_for_it_and_not_for_the_lockset_analysis() {
    let ([mut first, mut second], mut var) = (threads(), Var::new(8, Rust));
    let then = now(&first);
    assert!(!var.lock(&mut first, Exclusive).orders);
    first.unlock(0, &mut var.sync, false);
    first.step(&mut var.sync, AtomicStep::RELEASE, true);
    let _ = var.lock(&mut second, Exclusive);
    assert_eq!(sees(&second, then), [false, false]);
    second.step(&mut var.sync, AtomicStep::ACQUIRE, true);
    assert_eq!(sees(&second, then), [true, false]);
}

#[test]
fn a_recursive_lock_waits_for_nobody_and_only_a_traced_one_keeps_its_inner_unlock_to_itself() {
    for kind in [Posix, Annotated, Traced] {
        let ([mut first, mut second], mut var) = (threads(), Var::new(8, kind));
        let then = now(&first);
        assert!(var.lock(&mut first, Exclusive).waits);
        let inner = var.lock(&mut first, Exclusive);
        assert!(!inner.waits && !inner.revokes);
        var.unlock(&mut first);
        assert_ne!(first.epoch(), then[0]);
        assert_eq!(var.lock(&mut second, Exclusive).revokes, kind != Traced);
        assert_eq!(sees(&second, then)[0], kind != Traced);
        assert!(!var.sync.lock.backs(&inner.held, first.number()));
    }
}

#[test]
fn a_reader_that_takes_the_lock_for_writing_comes_after_the_other_readers() {
    for kind in [Annotated, Traced] {
        let ([mut reader, mut writer, mut last], mut var) = (threads(), Var::new(8, kind));
        let (read, written) = (now(&reader), now(&writer));
        let _ = (var.lock(&mut writer, Shared), var.lock(&mut reader, Shared));
        var.unlock(&mut reader);
        var.pass(&mut writer);
        let _ = var.lock(&mut last, Shared);
        assert!(sees(&writer, read)[0] && sees(&last, written)[0]);
    }
}

#[test]
fn what_a_thread_that_ends_holding_a_lock_leaves_depends_on_the_kind() {
    for (kind, orders, is_misuse) in [
        (Posix, true, true),
        (Robust, true, false),
        (Annotated, false, false),
        (Rust, false, false),
    ] {
        let ([mut first, mut second], mut var) = (threads(), Var::new(8, kind));
        let then = now(&first);
        let _ = var.lock(&mut first, Exclusive);
        let (unlocked, misuse) = first.abandon(0, &mut var.sync);
        assert_eq!((unlocked.orders, misuse.is_some()), (orders, is_misuse));
        assert!(!var.lock(&mut second, Exclusive).revokes);
        assert_eq!(sees(&second, then)[0], orders);
    }
}

#[test]
fn an_annotated_lock_gives_its_first_misuse_only() {
    for (held, unlocked, is_own, expected) in [
        (Some(Exclusive), Exclusive, true, None),
        (
            Some(Exclusive),
            Exclusive,
            false,
            Some(MisuseKind::UnlockOtherThreads),
        ),
        (
            Some(Exclusive),
            Shared,
            true,
            Some(MisuseKind::WrongUnlockMode),
        ),
        (
            Some(Shared),
            Exclusive,
            true,
            Some(MisuseKind::WrongUnlockMode),
        ),
        (Some(Shared), Shared, false, None),
        (None, Exclusive, false, Some(MisuseKind::UnlockNotHeld)),
    ] {
        let ([mut thread], mut var) = (threads(), Var::new(8, Annotated));
        let _ = held.map(|mode| var.lock(&mut thread, mode));
        let mut check = || var.sync.lock.check_annotated_unlock(unlocked, is_own);
        assert_eq!((check().map(|it| it.kind), check()), (expected, None));
    }
}

#[test]
fn a_condition_is_tied_to_a_mutex_until_a_signal_or_the_end_of_that_wait() {
    let waiter = |thread| Holder { thread, stack: 7 };
    let mut condition = SyncState::<u32>::default();
    assert_eq!(condition.start_wait(8, waiter(1)), None);
    condition.signal();
    assert_eq!(condition.start_wait(16, waiter(2)), None);
    condition.end_wait(1);
    let misuse = condition.start_wait(8, waiter(3)).unwrap();
    assert_eq!(misuse.holder, Some(waiter(2)));
    condition.end_wait(3);
    assert_eq!(condition.start_wait(16, waiter(1)), None);
}

/// Takes two locks in turn and gives them up. Tells how many cycles that closes.
fn nest(thread: &mut Thread, graph: &mut LockOrder<LockSite<u32>>, addresses: [usize; 2]) -> usize {
    let (mut vars, mut cycles) = (addresses.map(|it| Var::new(it, Posix)), 0);
    for var in &mut vars {
        let acquired = var.acquire(thread, Exclusive);
        thread.hold(acquired, |new| cycles += new.add_to(graph).cycles.len());
    }
    vars.iter_mut().for_each(|var| _ = var.unlock(thread));
    cycles + graph.finish().cycles.len()
}

#[test]
fn a_join_or_the_end_of_a_scope_rules_a_lock_cycle_out_and_an_atomic_does_not() {
    type Wait = fn(&mut Thread, &mut Thread, &mut Var);
    let waits: [(Wait, usize); 3] = [
        (|parent, child, _| parent.join(child), 0),
        (|parent, _, count| parent.join_scope(&mut count.sync), 0),
        (
            |parent, child, count| {
                count.step(child, AtomicStep::RELEASE);
                count.step(parent, AtomicStep::ACQUIRE);
            },
            1,
        ),
    ];
    for (wait, cycles) in waits {
        let (mut ids, mut graph) = (IdPool::new(), LockOrder::new(Cycles::Feasible));
        let ([mut parent], mut count) = (unrelated(&mut ids, false), Var::new(32, Posix));
        parent.spawn_next_in_scope(32, &mut count.sync);
        let mut child = parent.spawn(ids.lease(parent.clock()).unwrap(), 1);
        assert_eq!((parent.scope(), child.scope()), (None, Some(32)));
        child.update_scope(&mut count.sync);
        assert_eq!(nest(&mut child, &mut graph, [8, 16]), 0);
        wait(&mut parent, &mut child, &mut count);
        assert_eq!(nest(&mut parent, &mut graph, [16, 8]), cycles);
    }
}

#[test]
fn an_unjoined_thread_gives_its_id_early_only_if_no_analysis_would_be_misled() {
    for (has_lockset, has_spawned, is_reused) in [
        (false, false, true),
        (false, true, false),
        (true, false, false),
    ] {
        let (mut ids, mut graph) = (IdPool::new(), LockOrder::new(Cycles::Feasible));
        let [mut ended, mut other] = unrelated(&mut ids, has_lockset);
        if has_spawned {
            ended.spawn(ids.lease(ended.clock()).unwrap(), 2);
        }
        nest(&mut ended, &mut graph, [8, 16]);
        let mut var = Var::new(24, Posix);
        var.pass(&mut ended);
        var.pass(&mut other);
        ended.retire(&mut ids, true);
        ended
            .unjoined_epoch()
            .into_iter()
            .for_each(|it| graph.mark_unjoined(it));
        let mut next = other.spawn(ids.lease(other.clock()).unwrap(), 3);
        assert_eq!(next.epoch().thread() == ended.epoch().thread(), is_reused);
        assert_eq!(nest(&mut next, &mut graph, [16, 8]), 1);
    }
}

#[test]
fn a_reused_id_starts_after_its_last_timestamp_in_the_lockset_order_too() {
    let (mut ids, mut var) = (IdPool::new(), Var::new(8, Posix));
    let [mut parent, mut ended] = unrelated(&mut ids, true);
    ended.ignore_sync_depth = 1;
    (0..5).for_each(|_| var.pass(&mut ended));
    parent.join(&ended);
    ended.retire(&mut ids, false);
    let next = parent.spawn(ids.lease(parent.clock()).unwrap(), 2);
    assert_eq!(next.epoch().thread(), ended.epoch().thread());
    assert_eq!(sees(&parent, now(&next)), [false, false]);
}

#[test]
fn with_no_id_left_only_the_new_thread_gets_invented_edges() {
    let mut ids = IdPool::with_limit(2);
    let [mut parent, ended] = unrelated(&mut ids, true);
    assert!(ids.lease(parent.clock()).is_none());
    ended.retire(&mut ids, false);
    let lease = ids.lease(parent.clock()).unwrap();
    assert!(lease.invents_edges());
    let child = parent.spawn(lease, 2);
    assert!(sees(&child, now(&ended))[0] && !sees(&parent, now(&ended))[0]);
}

#[test]
fn a_thread_changes_its_id_when_the_lockset_order_alone_runs_out_of_timestamps() {
    let start = Epoch::new(ThreadId(9), Timestamp(LAST_TIMESTAMP.0 - 1));
    let mut thread = Thread::new(Lease::unchecked(start), 0, true);
    thread.ignore_sync_depth = 1;
    Var::new(8, Posix).pass(&mut thread);
    assert!(thread.is_out_of_timestamps());
    let then = now(&thread);
    thread.reassign_tid(IdPool::new().lease(thread.clock()).unwrap());
    assert!(!thread.is_out_of_timestamps());
    assert_eq!(sees(&thread, then), [true, true]);
}
