//! liburcu, in each of its flavours, and its queues, stacks and hash table.
//!
//! A read-side section either ends before a grace period does, or begins after that has begun. So the
//! end of a section releases to the end of later grace periods, and the start of a grace period to
//! later sections. Sections never order each other. Under QSBR a section is the time between a thread's
//! quiescent states, and `rcu_read_lock` does nothing.

use super::call::Wrapped;

/// The ends of read-side sections.
const READERS: usize = 0;
/// The starts of grace periods.
const UPDATERS: usize = 1;
/// The ends of callbacks.
const CALLBACKS: usize = 2;

impl Wrapped {
    /// Publishing a pointer releases to what it points at, as only that is ordered for its readers.
    fn publishes(self, pointer: usize) {
        if pointer != 0 {
            self.releases(pointer);
        }
    }

    fn follows(self, pointer: usize) -> usize {
        self.acquires(pointer);
        pointer
    }

    fn begins_reading(self) {
        self.acquires(self.key(UPDATERS));
    }

    fn ends_reading(self) {
        self.releases(self.key(READERS));
    }

    fn awaits_readers(self, wait: impl FnOnce()) {
        self.releases(self.key(UPDATERS));
        self.in_frame(wait);
        self.acquires(self.key(READERS));
    }

    fn awaits_callbacks(self, wait: impl FnOnce()) {
        self.in_frame(wait);
        self.acquires(self.key(CALLBACKS));
    }
}

callbacks! { call, real;
    fn after_grace_period(data: usize) {
        call.acquires(data);
        call.acquires(call.key(READERS));
        real(data);
        call.releases(call.key(CALLBACKS));
    }

    fn compares_key(node: usize, key: usize) -> i32 {
        real(call.follows(node), key)
    }
}

library! {
    URCU, sonames: ["liburcu.", "liburcu-"], own_calls: Unchecked,
    bypassed: ("urcu_*_reader", "`_LGPL_SOURCE`");
    call, real;

    fn rcu_read_lock[
        "urcu_m*b_read_lock", "urcu_signal_read_lock", "urcu_bp_read_lock",
        "urcu_qsbr_thread_online", "urcu_qsbr_register_thread",
    ]() {
        real();
        call.begins_reading();
    }

    fn rcu_read_unlock[
        "urcu_m*b_read_unlock", "urcu_signal_read_unlock", "urcu_bp_read_unlock",
        "urcu_qsbr_thread_offline", "urcu_qsbr_unregister_thread",
    ]() {
        call.ends_reading();
        real();
    }

    fn rcu_quiescent_state["urcu_qsbr_quiescent_state"]() {
        call.ends_reading();
        real();
        call.begins_reading();
    }

    fn start_poll_synchronize_rcu["urcu_*_start_poll_synchronize_rcu"]() -> usize {
        call.releases(call.key(UPDATERS));
        real()
    }

    fn poll_state_synchronize_rcu["urcu_*_poll_state_synchronize_rcu"](state: usize) -> bool {
        let is_over = real(state);
        if is_over {
            call.acquires(call.key(READERS));
        }
        is_over
    }

    /// A QSBR thread goes offline while it waits.
    fn synchronize_rcu["urcu_qsbr_synchronize_rcu"]() {
        call.ends_reading();
        call.awaits_readers(real);
        call.begins_reading();
    }

    fn rcu_barrier["urcu_qsbr_barrier"]() {
        call.ends_reading();
        call.awaits_callbacks(real);
        call.begins_reading();
    }

    fn synchronize_rcu["urcu_*_synchronize_rcu"]() {
        call.awaits_readers(real);
    }

    fn rcu_barrier["urcu_*_barrier", "urcu_*_defer_barrier_thread", "urcu_*_defer_unregister_thread"]() {
        call.awaits_callbacks(real);
    }

    /// Waits for a thread that runs callbacks to stop.
    fn call_rcu_data_free["urcu_*_call_rcu_data_free"](worker: usize) {
        call.awaits_callbacks(|| real(worker));
    }

    fn call_rcu["urcu_*_call_rcu"](head: usize, function: usize) {
        call.releases(head);
        real(head, call.wrap(after_grace_period, function));
    }

    fn defer_rcu["urcu_*_defer_rcu"](function: usize, data: usize) {
        call.releases(data);
        real(call.wrap(after_grace_period, function), data);
    }

    fn rcu_dereference["rcu_dereference_sym", "urcu_bp_dereference_sym"](pointer: usize) -> usize {
        call.follows(real(pointer))
    }

    fn rcu_set_pointer["rcu_set_pointer_sym", "urcu_bp_set_pointer_sym"](place: usize, new: usize) -> usize {
        call.publishes(new);
        real(place, new)
    }

    fn rcu_xchg_pointer["rcu_xchg_pointer_sym", "urcu_bp_xchg_pointer_sym"](place: usize, new: usize) -> usize {
        call.publishes(new);
        call.follows(real(place, new))
    }

    fn rcu_cmpxchg_pointer["rcu_cmpxchg_pointer_sym", "urcu_bp_cmpxchg_pointer_sym"](
        place: usize, old: usize, new: usize,
    ) -> usize {
        call.publishes(new);
        call.follows(real(place, old, new))
    }
}

library! { URCU_STRUCTURES, sonames: ["liburcu-cds", "liburcu-common"], own_calls: Unchecked; call, real;
    fn cds_wfcq_enqueue(head: usize, tail: usize, node: usize) -> bool {
        call.publishes(node);
        real(head, tail, node)
    }

    fn cds_enqueue["cds_wfq_enqueue", "cds_lfq_enqueue_rcu"](queue: usize, node: usize) {
        call.publishes(node);
        real(queue, node);
    }

    /// Each takes up to three pointers, and gives a node.
    fn cds_dequeue[
        "*cds_wfcq_dequeue_*blocking", "__cds_wfcq_first_*", "__cds_wfcq_next_*",
        "*cds_wfq_dequeue_blocking", "cds_lfq_dequeue_rcu",
    ](a: usize, b: usize, c: usize) -> usize {
        call.follows(real(a, b, c))
    }

    /// Each push exchanges the same word, so whoever pops comes after them all.
    fn cds_push["cds_wfs_push", "cds_lfs_push", "cds_lfs_push_rcu"](stack: usize, node: usize) -> usize {
        call.releases(stack);
        real(stack, node)
    }

    fn cds_pop[
        "*cds_wfs_pop_*blocking", "__cds_wfs_pop_all",
        "cds_lfs_pop_*blocking", "__cds_lfs_pop*", "cds_lfs_pop_rcu",
    ](stack: usize, state: usize) -> usize {
        let node = real(stack, state);
        if node != 0 {
            call.acquires(stack);
        }
        node
    }

    fn cds_lfht_add(table: usize, hash: usize, node: usize) {
        call.publishes(node);
        real(table, hash, node);
    }

    fn cds_lfht_add_unique["cds_lfht_add_unique", "cds_lfht_add_replace"](
        table: usize, hash: usize, matches: usize, key: usize, node: usize,
    ) -> usize {
        call.publishes(node);
        call.follows(real(table, hash, call.wrap(compares_key, matches), key, node))
    }

    fn cds_lfht_replace(table: usize, old: usize, hash: usize, matches: usize, key: usize, node: usize) -> i32 {
        call.publishes(node);
        real(table, old, hash, matches, key, node)
    }

    fn cds_lfht_lookup(table: usize, hash: usize, matches: usize, key: usize, cursor: usize) {
        real(table, hash, call.wrap(compares_key, matches), key, cursor);
    }

    fn cds_lfht_next_duplicate(table: usize, matches: usize, key: usize, cursor: usize) {
        real(table, call.wrap(compares_key, matches), key, cursor);
    }

    /// A cursor begins with its node.
    fn cds_lfht_next["cds_lfht_first", "cds_lfht_next"](table: usize, cursor: *const usize) {
        real(table, cursor);
        call.follows(*cursor);
    }
}
